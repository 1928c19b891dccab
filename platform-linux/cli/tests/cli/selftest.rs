//! `blkring selftest`.

use std::fs::{self, File};

use serde_json::Value;

use crate::shell::{MIB, Shell, assert_same, random_bytes};

fn outcome<'a>(report: &'a Value, name: &str) -> &'a Value {
    let checks = report["checks"].as_array().unwrap();
    &checks.iter().find(|check| check["name"] == name).unwrap()["outcome"]
}

#[test]
fn only_force_writes_and_only_where_the_report_says() {
    let shell = Shell::new();
    let before = random_bytes(1000, 5 * MIB);
    shell.put("disk", &before);
    let report = shell.json("blkring selftest disk");
    assert_same(&shell.get("disk"), &before);
    assert_eq!(report["overwrites"], "nothing");
    assert_eq!(report["properties"]["read-only"], true);
    assert_eq!(outcome(&report, "reads::sizes"), "passed");
    assert_eq!(outcome(&report, "transfers::zeroes"), "not-applicable");
    assert!(report["passed"].as_u64().unwrap() >= 14, "{report:#}");

    let report = shell.json("blkring selftest disk --force");
    assert_eq!(report["overwrites"], "the first 4 MiB and the last block");
    assert_eq!(outcome(&report, "transfers::zeroes"), "passed");
    let (after, kept) = (shell.get("disk"), 4 * MIB..5 * MIB - 4096);
    assert_same(&after[kept.clone()], &before[kept]);
    assert!(after[..512] != before[..512] && after.len() == before.len());
    assert!(shell.ok("blkring selftest --help").contains("DESTROYS the first 4 MiB"));
}

#[test]
fn the_report_describes_the_machine_and_the_device() {
    let shell = Shell::new();
    let line = "blkring selftest 'mem:?size=2M&zone-size=128k' --force";
    let (report, text) = (shell.json(line), shell.ok(line));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    assert_eq!(report["kernel"], kernel.trim());
    assert_eq!(report["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(report["overwrites"], "every zone");
    assert_eq!(report["properties"]["zone_size"], 128 << 10);
    assert_eq!(report["limits"]["max-zone-capacity"], 128 << 10);
    assert_eq!(outcome(&report, "zoned::writes::append_many_at_once"), "passed");
    for part in
        [kernel.trim(), "131072 (128 KiB)", "not applicable: the device is zoned", " 0 failed"]
    {
        assert!(text.contains(part), "{part} is not in:\n{text}");
    }
}

#[test]
fn the_report_has_no_key_and_no_path() {
    let shell = Shell::new();
    shell.put("private.img", &random_bytes(1, MIB));
    shell.put("private.key", b"private bytes of an AES-128 key!");
    for format in ["", "--json"] {
        let uri = "crypt:?device=private.img&key-file=private.key";
        let report = shell.ok(&format!("blkring selftest '{uri}' {format}"));
        assert!(report.contains("aes-xts-plain64") && !report.contains("private"), "{report}");
    }
}

/// The null device completes a read without filling its buffer.
#[test]
fn a_failed_check_is_reported_and_fails_the_command() {
    let shell = Shell::new();
    let printed = shell.exits_with(1, "blkring selftest null: --json", "checks failed");
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(outcome(&report, "reads::sizes"), "failed");
    let line = "blkring selftest null: --only reads::sizes";
    let printed = shell.exits_with(1, line, "1 of 1 checks failed");
    assert!(printed.contains("FAILED: a second read at 0: 512 of 512 bytes"), "{printed}");
}

#[test]
fn bad_input_and_storage_in_use_are_refused() {
    let shell = Shell::new();
    shell.exits_with(2, "blkring selftest mem: --only nothing", "no check's name contains");
    shell.exits_with(2, "blkring selftest mem: --timeout 0", "cannot be zero");
    shell.fails("blkring selftest mem:?read-only=on --force", "read-only");

    let before = random_bytes(1, 4 * MIB);
    shell.put("disk", &before);
    let holder = File::open(shell.path("disk")).unwrap();
    holder.lock().unwrap();
    shell.fails("blkring selftest disk", "it is in use");
    shell.fails("blkring selftest disk --force", "it is in use");
    shell.ok("blkring selftest disk?exclusive=off");
    assert_same(&shell.get("disk"), &before);
}
