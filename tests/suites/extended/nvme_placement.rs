//! Flexible Data Placement against the NVMe controller of QEMU 10, which the usual guest's QEMU is
//! too old for.

use blkring::Device;
use blkring::nvme::{self, Admin, LogPage, request};
use blkring_tests::conformance::{assert_same, buffer_with, complete, outcome, pattern};
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};

use crate::qtest;

/// The log page FDP Statistics, which starts with the bytes that the host has written.
const LOG_STATISTICS: u8 = 0x22;
const WRITE_BYTES: usize = 3 * 4096;

#[test]
fn placed_writes_reach_their_reclaim_units() {
    if guest::inside() {
        check(&blkring::open("nvme-uring:/dev/ng0n1").unwrap());
        guest::shell(&format!("to-vfio {}", SLOTS[0]));
        return check(&blkring::open(format!("nvme-pci:{}", SLOTS[0])).unwrap());
    }
    let mut guest = Guest::new();
    guest.with_qemu(&qtest::qemu_root());
    guest.qemu_arguments([
        "-device",
        "nvme-subsys,id=s,nqn=s,fdp=on,fdp.nruh=8,fdp.nrg=1,fdp.runs=8M",
    ]);
    let disk = guest.image("disk", 64 << 20);
    guest.nvme("subsys=s", &[(&disk, &format!("{BLOCKS_4K},fdp.ruhs=0-3"))]);
    guest.setup("load nvme; until [ -e /dev/ng0n1 ]; do sleep 0.1; done");
    guest.run_this_test();
}

/// Each placement identifier, and how many blocks its reclaim unit has left.
fn placements(device: &Device) -> Vec<(u16, u64)> {
    let request = request::placement_status(device.buffer(4096).unwrap());
    let status = complete(&mut device.queue(1).unwrap(), request).try_into_buffer().unwrap();
    request::placements(&status).map(|it| (it.pid.get(), it.ruamw.get())).collect()
}

fn written_bytes(device: &Device) -> u64 {
    let (mut page, mut bytes) = (LogPage::new(LOG_STATISTICS), [0; 8]);
    page.specific_id = 1;
    Admin::of(device).unwrap().log_page(page, &mut bytes).unwrap();
    u64::from_le_bytes(bytes)
}

fn check(device: &Device) {
    assert!(nvme::namespace(device).unwrap().command_limits().placement);
    let (mut expected, before) = (placements(device), written_bytes(device));
    assert_eq!(expected.len(), 4);
    let data = pattern(before, WRITE_BYTES);
    let write = request::write_placed(4096, buffer_with(device, &data), expected[2].0);
    assert_eq!(outcome(&mut device.queue(1).unwrap(), write), Ok(0));
    expected[2].1 -= 3;
    assert_eq!(placements(device), expected);
    assert_eq!(written_bytes(device), before + WRITE_BYTES as u64);
    let mut found = vec![0; WRITE_BYTES];
    device.read_at(4096, &mut found).unwrap();
    assert_same(&found, &data, "the placed blocks");
}
