//! Zoned devices written elsewhere: QEMU's ZNS controller and the kernel's null_blk.

use blkring::zone::{ZoneAction, ZoneState};
use blkring::{Device, ErrorKind, Request};
use blkring_tests::checks;
use blkring_tests::conformance::next_completion;
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};
use blkring_tests::zoned::{self, Controller, ZoneTester};

use crate::{example, scale};

/// Transfers of up to 128 KiB, and appends of up to 16 KiB.
const CONTROLLER: &str = "mdts=5,zoned.zasl=2";
const ZONES: u64 = 12;
const RANDOM_REQUESTS: u32 = 5000;

/// The namespaces of each controller.
#[derive(Clone, Copy)]
enum Namespace {
    /// Zones in which writes are split.
    Large = 1,
    /// Zones that a few writes fill.
    Small = 2,
    /// 100,000 zones; only over VFIO.
    Many = 3,
}

#[test]
#[ignore = "needs the guest; run tests/run"]
fn real_devices_follow_the_rules() {
    if guest::inside() {
        return checks![
            vfio_conforms,
            vfio_agrees_with_the_table,
            vfio_reports_100_000_zones,
            vfio_runs_the_example,
            passthrough_conforms,
            passthrough_agrees_with_the_table,
            passthrough_starts_each_discard_range_on_a_page,
            null_blk_conforms,
            null_blk_closes_a_zone_to_open_all,
            null_blk_departs_from_zns_as_documented,
        ];
    }
    let mut guest = Guest::new();
    let zoned = |size: u64, capacity: u64| {
        format!(
            "{BLOCKS_4K},zoned=true,zoned.zone_size={size},zoned.zone_capacity={capacity},\
             zoned.max_open=3,zoned.max_active=5"
        )
    };
    let geometries =
        [(1 << 20, 768 << 10, ZONES), (64 << 10, 48 << 10, ZONES), (4096, 4096, 100_000)];
    for (name, count) in [("vfio", 3), ("kernel", 2)] {
        let namespace = |&(size, capacity, zones): &(u64, u64, u64)| {
            (guest.image(&format!("{name}{size}"), size * zones), zoned(size, capacity))
        };
        let owned: Vec<_> = geometries[..count].iter().map(namespace).collect();
        let namespaces: Vec<_> = owned.iter().map(|(image, text)| (image, text.as_str())).collect();
        guest.nvme(CONTROLLER, &namespaces);
    }
    guest.to_vfio(SLOTS[0]).setup("load nvme").link_namespaces(2).setup(
        "load null_blk memory_backed=1 gb=1 zoned=1 zone_size=4 zone_capacity=3 zone_nr_conv=2 \
         zone_max_open=3 zone_max_active=5",
    );
    guest.qemu_arguments(["-D", "trace", "-trace", "pci_nvme_map_prp"]);
    guest.run_this_test();
}

fn over_vfio(namespace: Namespace) -> Device {
    blkring::open(format!("nvme-pci:{}?nsid={}", SLOTS[0], namespace as u32)).unwrap()
}

fn over_passthrough(namespace: Namespace) -> Device {
    blkring::open(format!("nvme-uring:/dev/generic{}", namespace as u32)).unwrap()
}

fn null_blk() -> Device {
    blkring::open("file:/dev/nullb0?direct=on").unwrap()
}

fn conforms(device: &Device) {
    let limits = device.limits();
    let zones = limits.zones.unwrap();
    assert_eq!((zones.size, zones.count, zones.max_open, zones.max_active), (1 << 20, ZONES, 3, 5));
    assert_eq!((zones.max_append, limits.max_transfer), (16 << 10, 128 << 10));
    assert_eq!(ZoneTester::new(device).report()[0].capacity, 768 << 10);
    zoned::conformance(device);
}

fn agrees_with_the_table(device: &Device) {
    use ErrorKind::*;
    let coverage = zoned::differential(device, Controller::Qemu, 2024, RANDOM_REQUESTS);
    println!("{coverage:?}");
    let limits = [TooManyOpenZones, TooManyActiveZones, TooLarge];
    for kind in [OffWritePointer, ZoneBoundary, ZoneFull, ZoneTransition].iter().chain(&limits) {
        assert!(coverage.refused.contains_key(kind), "no request met {kind:?}");
    }
    assert!(coverage.accepted > RANDOM_REQUESTS / 3 && coverage.implicit_closes > 20);
    assert!(coverage.deviations < RANDOM_REQUESTS / 20);
}

fn vfio_conforms() {
    conforms(&over_vfio(Namespace::Large));
}

fn vfio_agrees_with_the_table() {
    agrees_with_the_table(&over_vfio(Namespace::Small));
}

fn vfio_reports_100_000_zones() {
    // Far fewer than there are pages. The number varies, since a queue's first sleep allocates.
    assert!(scale::allocations_of_report(&over_vfio(Namespace::Many), 100_000) < 20);
}

fn vfio_runs_the_example() {
    let device = over_vfio(Namespace::Large);
    drop(ZoneTester::on_empty_zones(&device));
    example::stores_every_record(&device);
}

fn passthrough_conforms() {
    conforms(&over_passthrough(Namespace::Large));
}

fn passthrough_agrees_with_the_table() {
    agrees_with_the_table(&over_passthrough(Namespace::Small));
}

/// Some drives fetch the whole page.
fn passthrough_starts_each_discard_range_on_a_page() {
    let mut queue = over_passthrough(Namespace::Small).queue(4).unwrap();
    (0..4).for_each(|block| queue.submit(Request::discard(block * 4096, 4096)).unwrap());
    (0..4).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0)));
    let trace = std::fs::read_to_string("/share/trace").unwrap();
    let ranges: Vec<_> = trace.lines().filter(|line| line.contains(" len 16 prp1 ")).collect();
    assert!(ranges.len() >= 4 && ranges.iter().all(|line| line.contains("000 prp2")), "{ranges:?}");
}

fn null_blk_conforms() {
    let device = null_blk();
    let zones = device.limits().zones.unwrap();
    assert_eq!((zones.size, zones.count, zones.max_open, zones.max_active), (4 << 20, 256, 3, 5));
    zoned::conformance(&device);
}

fn null_blk_closes_a_zone_to_open_all() {
    let mut tester = ZoneTester::on_empty_zones(&null_blk());
    tester.report()[2..6].iter().for_each(|zone| tester.write(zone.start, 4096));
    let mut table = tester.table();
    let open_all = Request::all_zones(ZoneAction::Open);
    table.apply(open_all.command()).unwrap();
    tester.run_ok(open_all);
    let after = tester.table();
    assert_eq!((after.open_count(), after.active_count()), (table.open_count(), 4));
}

fn null_blk_departs_from_zns_as_documented() {
    let mut tester = ZoneTester::on_empty_zones(&null_blk());
    let zones = tester.report().split_off(2);
    tester.act(ZoneAction::Open, zones[0]);
    tester.act(ZoneAction::Close, zones[0]);
    tester.assert_state(zones[0], ZoneState::Empty, 0);

    zones[..3].iter().for_each(|zone| tester.act(ZoneAction::Open, *zone));
    let finish = tester.run(Request::zone(ZoneAction::Finish, zones[3].start));
    assert_eq!(finish.result.unwrap_err().kind(), ErrorKind::TooManyOpenZones);
}
