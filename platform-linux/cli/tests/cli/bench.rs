//! `blkring bench`.

use crate::shell::{MIB, Shell, assert_same, random_bytes};

const MODES: [&str; 5] = ["read", "write", "randread", "randwrite", "randrw"];

#[test]
fn without_a_uri_it_measures_a_temporary_file_and_removes_it() {
    let shell = Shell::new();
    let text = shell.ok("blkring bench --time 50ms --verify");
    for part in ["randread, 4 KiB, depth 32", "IOPS", "all verified", "p99.9", "█"] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
    assert!(!text.contains('\x1b') && shell.names().is_empty());
    let rows = text.lines().filter_map(|line| line.split_once('│')?.1.split_once('%'));
    let shares = rows.map(|(row, _)| row.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    assert!((shares.sum::<f64>() - 100.0).abs() < 0.2, "{text}");
    shell.fails("TMPDIR=missing blkring bench", "temporary file in missing");
}

#[test]
fn the_figures_agree_with_each_other() {
    let report = Shell::new().json("blkring bench null: --time 50ms --bs 8k");
    let number = |key: &str| report[key].as_f64().unwrap();
    assert!(number("seconds") >= 0.05 && number("cpu-seconds") > 0.0 && number("errors") == 0.0);
    assert!((number("iops") * number("seconds") - number("ios")).abs() < 1.0);
    assert!((number("iops") * 8192.0 - number("bytes-per-second")).abs() < 2.0);
    let latency = |key: &str| report["latency-ns"][key].as_u64().unwrap();
    assert!(["min", "p50", "p90", "p99", "p99.9", "max"].map(latency).is_sorted(), "{report}");
    assert!(["min", "mean", "max"].map(latency).is_sorted() && latency("max") > 0, "{report}");
}

#[test]
fn the_count_is_exact_in_every_mode() {
    let shell = Shell::new();
    shell.sparse("disk", MIB, &[]);
    for mode in MODES {
        for (count, options) in [
            (1001, "--no-latency"),
            (2, "--queues 3"),
            (101, "--depth 1 --poll"),
            (1000, "--verify --queues 3 --bs 1000"),
        ] {
            let line = format!("blkring bench disk --force --rw {mode} --count {count} {options}");
            let report = shell.json(&line);
            assert_eq!((&report["ios"], &report["errors"]), (&count.into(), &0.into()), "{line}");
            assert_eq!(report["latency-ns"].is_null(), options == "--no-latency");
        }
    }
}

#[test]
fn nothing_is_written_without_force_or_after_a_refusal() {
    let shell = Shell::new();
    let before = random_bytes(1, MIB);
    shell.put("disk", &before);
    for mode in ["write", "randwrite", "randrw"] {
        shell.fails(&format!("blkring bench disk --rw {mode}"), "--force");
    }
    shell.fails("blkring bench disk --verify --count 10", "differs from the pattern");
    shell.fails("blkring bench disk --verify --force --bs 2M", "larger than");
    shell.fails("blkring bench disk --verify --force --bs 1M --depth 4k --queues 2", "exceeds");
    shell.fails("blkring bench mem: --bs 100", "block size, 512");
    shell.ok("blkring bench disk --force --count 10");
    assert_same(&shell.get("disk"), &before);

    shell.ok("blkring bench disk --force --rw randwrite --count 500 --size 64k");
    let after = shell.get("disk");
    assert!(after.chunks(4096).zip(before.chunks(4096)).take(16).all(|(a, b)| a != b));
    assert_same(&after[64 << 10..], &before[64 << 10..]);
}

#[test]
fn verify_finds_one_wrong_byte_and_lost_writes() {
    let shell = Shell::new();
    shell.sparse("disk", MIB, &[]);
    shell.ok("blkring bench disk --rw write --bs 64k --count 16 --queues 2 --verify --force");
    let check = "blkring bench disk --rw read --count 256 --verify --json";
    shell.ok(check);
    let mut bytes = shell.get("disk");
    bytes[777_777] ^= 1;
    shell.put("disk", &bytes);
    assert!(shell.fails(check, "byte 777777 differs").contains("\"errors\": 1,"));
    for mode in MODES {
        let line = format!("blkring bench null:?size=4M --rw {mode} --verify --force --count 99");
        shell.fails(&line, "differs from the pattern");
    }
}

#[test]
fn zones_are_written_at_their_pointers_and_within_the_limits() {
    let shell = Shell::new();
    let uri = "'mem:?size=8M&zone-size=1M&zone-capacity=768k&max-open=3&max-active=4'";
    for mode in MODES {
        // Each run wraps around the device several times. 20k does not divide a zone's capacity.
        for options in ["--bs 16k", "--bs 20k --queues 2 --verify", "--depth 1 --bs 64k --verify"] {
            let line = format!("blkring bench {uri} --force --rw {mode} --count 1500 {options}");
            assert_eq!(shell.json(&line)["ios"], 1500, "{line}");
        }
    }
    assert_eq!(
        shell.json(&format!("blkring bench {uri} --force --rw write --count 9"))["depth"],
        3
    );
    shell.fails(&format!("blkring bench {uri} --force --rw write --queues 4"), "3 zones");
    shell.fails(&format!("blkring bench {uri} --bs 1M"), "larger than any usable zone");
}
