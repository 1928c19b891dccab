//! The guest harness itself, with the kernel's drivers.

use blkring_tests::guest::{self, Guest, SLOTS};
use serde_json::json;

#[test]
#[ignore = "needs the guest; run tests/run"]
fn both_halves_run_and_talk() {
    if guest::inside() {
        assert_eq!(guest::ask_host("ping"), "ping back");
        assert_eq!(guest::shell_output("ask-host a b"), "a b back");
        assert_eq!(guest::qmp("query-status", &json!({}))["running"], true);
        guest::stall("disk", false);
        guest::shell("load nvme; load virtio_blk; until [ -e /dev/nvme0n1 ]; do sleep 0.1; done");
        guest::shell("! dd if=/dev/vda of=/dev/null skip=800 count=1 iflag=direct");
        return guest::shell("dd if=/dev/vda of=/dev/nvme0n1 count=1 conv=fsync");
    }
    let mut guest = Guest::new();
    let disk = guest.image("disk", 16 << 20);
    let source = guest.image("source", 16 << 20).with_bad_sectors(&[800]);
    source.write(0, b"hello");
    assert_eq!(guest.nvme("", &[(&disk, "")]), SLOTS[0]);
    guest.virtio_blk(&source, "");
    guest.on_question(|_, question| format!("{question} back"));
    guest.run_this_test();
    assert_eq!(disk.read(0, 5), b"hello");
}
