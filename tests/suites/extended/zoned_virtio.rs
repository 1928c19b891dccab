//! Tests the virtio driver against QEMU's zoned virtio-blk. QEMU passes through only the zones of a
//! kernel block device, so it runs inside the guest, over a zoned null_blk.

use blkring::zone::ZoneAction;
use blkring::{Device, ErrorKind, Request};
use blkring_tests::checks;
use blkring_tests::guest::{self, BLOCKS_4K, Guest};
use blkring_tests::zoned::{self, Controller, ZoneTester};

use crate::qtest;

const ROOT_VARIABLE: &str = "QEMU_ROOT";
const ZONE_BYTES: u64 = 2 << 20;
const ZONES: u64 = 14;

#[test]
fn zoned_virtio_blk_of_qemu() {
    if guest::inside() {
        return checks![
            conforms,
            an_append_that_lands_in_the_next_zone_fails,
            agrees_with_the_table
        ];
    }
    let mut guest = Guest::new();
    guest.qemu_arguments(["-smp", "1"]);
    guest.setup(&format!("export {ROOT_VARIABLE}='/host{}'", qtest::qemu_root().display()));
    guest.setup("load null_blk nr_devices=0; mount -t configfs none /sys/kernel/config");
    guest.run_this_test();
}

/// QEMU's device over a new null_blk, whose zones hold half of their size. The first two are
/// conventional. `setup` runs in the null_blk's configfs directory once it is on.
fn open(name: &str, setup: &str, properties: &str) -> Device {
    let (size_mib, zone_mib) = ((ZONES * ZONE_BYTES) >> 20, ZONE_BYTES >> 20);
    guest::shell(&format!(
        "mkdir /sys/kernel/config/nullb/{name}; cd /sys/kernel/config/nullb/{name}
         for setting in memory_backed=1 blocksize=4096 size={size_mib} zoned=1 \
           zone_size={zone_mib} zone_capacity=1 zone_nr_conv=2 zone_max_open=3 zone_max_active=5 \
           power=1
         do echo ${{setting#*=}} >${{setting%=*}}; done
         {setup}"
    ));
    let root = std::env::var(ROOT_VARIABLE).unwrap();
    qtest::open(&root, &format!("/dev/{name}"), &format!("{BLOCKS_4K},{properties}"))
}

fn conforms() {
    // The suite appends to zone 3 when it is full, and to the read-only zone. QEMU passes such an
    // append on to the next zone, so that one must refuse it. The next check covers the other case.
    let [read_only, offline] = [4, 5].map(|zone| zone * ZONE_BYTES / 512);
    let wear = format!("echo {read_only} >zone_readonly; echo {offline} >zone_offline");
    let device = open("worn", &wear, "packed=off");
    let zones = device.limits().zones.expect("QEMU offers zones");
    assert_eq!((zones.size, zones.count, zones.max_capacity), (ZONE_BYTES, ZONES, 1 << 20));
    assert_eq!((zones.max_open, zones.max_active, zones.write_granularity), (3, 5, 4096));
    assert!(zones.host_managed && zones.max_append != 0);
    zoned::conformance(&device);
}

/// QEMU 10.0 does not refuse an append to a full zone, but writes it at the zone's end.
fn an_append_that_lands_in_the_next_zone_fails() {
    let mut tester = ZoneTester::on_empty_zones(&open("overrun", "", "packed=on"));
    let [full, next] = [2, 3].map(|index| tester.report()[index]);
    tester.act(ZoneAction::Finish, full);
    let error = tester.run(Request::append(full.start, tester.data(0, 4096))).result.unwrap_err();
    if tester.report()[3] == next {
        assert_eq!(error.kind(), ErrorKind::ZoneFull);
    } else {
        assert_eq!(error.kind(), ErrorKind::Protocol);
        assert!(error.message().contains("into the next zone"), "{error}");
    }
}

fn agrees_with_the_table() {
    use ErrorKind::*;
    const REQUESTS: u32 = 1500;
    let device = open("differential", "", "packed=on");
    let coverage = zoned::differential(&device, Controller::QemuOverNullBlk, 2024, REQUESTS);
    println!("{coverage:?}");
    for kind in [OffWritePointer, ZoneFull, ZoneTransition, TooManyOpenZones, TooManyActiveZones] {
        assert!(coverage.refused.contains_key(&kind), "no request met {kind:?}");
    }
    assert!(coverage.accepted > REQUESTS / 3 && coverage.deviations < REQUESTS / 5);
}
