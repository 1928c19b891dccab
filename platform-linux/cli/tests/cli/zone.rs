//! `blkring zone`. A RAM disk lasts for only one command, so sequences of commands are tested in
//! the guest.

use serde_json::json;

use crate::shell::Shell;

const ZONED: &str = "'mem:?size=4M&zone-size=1M&zone-capacity=768k'";

#[test]
fn the_report_lists_every_zone() {
    let shell = Shell::new();
    let report = shell.json(&format!("blkring zone report {ZONED}"));
    let second = json!({
        "start": 1 << 20, "len": 1 << 20, "capacity": 768 << 10, "write-pointer": 1 << 20,
        "type": "sequential-required", "state": "empty",
    });
    assert_eq!((report.as_array().unwrap().len(), &report[1]), (4, &second));
    assert!(shell.ok(&format!("blkring zone report {ZONED}")).ends_with("4 zones: 4 empty\n"));
    let many = shell.json("blkring zone report 'mem:?size=1G&zone-size=256k'");
    assert_eq!(many[4095]["start"], 4095 << 18);
}

#[test]
fn actions_and_appends_reach_the_zone() {
    let shell = Shell::new();
    for action in ["open", "finish", "reset"] {
        shell.ok(&format!("blkring zone {action} {ZONED} --offset 1M"));
        shell.fails(&format!("blkring zone {action} {ZONED} --offset 4k"), "start of a zone");
    }
    shell.ok(&format!("blkring zone close {ZONED} --all"));
    let append = format!("blkring zone append {ZONED} --offset 2M");
    assert_eq!(shell.ok(&format!("head -c 4096 /dev/zero | {append}")), "2097152\n");
    shell.fails(&format!("echo | {append}"), "multiple of the block size");
    shell.fails(&append, "0 bytes");
    shell.fails(&format!("{append} </dev/zero"), "longer than the largest append");
}

#[test]
fn an_ordinary_device_has_no_zones() {
    for command in ["report mem: --json", "reset mem: --all", "append mem: --offset 0"] {
        assert_eq!(Shell::new().fails(&format!("blkring zone {command}"), "not zoned"), "");
    }
}
