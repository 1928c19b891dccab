//! Zoned namespaces.

use blkring::zone::{ZoneAction, ZoneState};
use blkring::{ErrorKind, Request, RequestError};
use blkring_drivers::nvme::Namespace;
use blkring_drivers::nvme::spec::{Command, version};
use blkring_tests::conformance::outcome;
use blkring_tests::nvme_model::{Config, NamespaceConfig, ZoneConfig};

use crate::rig::{Checked, Rig, TIMEOUT, kind, with_namespace};

const ZONE: u64 = 1 << 20;
const CAPACITY: u64 = 768 << 10;
const ZONES: ZoneConfig = ZoneConfig {
    size_blocks: ZONE / 4096,
    capacity_blocks: CAPACITY / 4096,
    max_open: 2,
    max_active: 3,
    reads_cross_zones: false,
};

fn zoned(zones: ZoneConfig, blocks: u64) -> Config {
    let namespace = NamespaceConfig { blocks, lbads: 12, zones: Some(zones), ..Default::default() };
    Config { zasl: 3, ..with_namespace(namespace) }
}

fn twelve_zones() -> Config {
    zoned(ZONES, 12 * ZONES.size_blocks)
}

#[test]
fn conformance_with_prps_and_with_sgls() {
    for sgls in [false, true] {
        let zones = ZoneConfig { reads_cross_zones: sgls, ..ZONES };
        let model = Checked::new(Config { sgls, ..zoned(zones, 12 * ZONES.size_blocks) });
        blkring_tests::zoned::conformance(&model.open("").unwrap());
    }
}

#[test]
fn the_limits_tell_open_from_active_and_append_from_mdts() {
    let limits = Checked::new(twelve_zones()).open("").unwrap().limits();
    let zones = limits.zones.unwrap();
    assert_eq!((zones.size, zones.count, zones.max_capacity), (ZONE, 12, CAPACITY));
    assert_eq!((zones.max_open, zones.max_active), (2, 3));
    assert_eq!((zones.max_append, limits.max_transfer), (32 << 10, 128 << 10));

    let unlimited = zoned(ZoneConfig { max_open: 0, max_active: 0, ..ZONES }, 3 * 256 + 5);
    let limits = Checked::new(Config { zasl: 0, ..unlimited }).open("").unwrap().limits();
    let zones = limits.zones.unwrap();
    assert_eq!((zones.max_open, zones.max_active, zones.max_append), (0, 0, 128 << 10));
    assert_eq!(limits.capacity, 3 * ZONE);
}

#[test]
fn an_append_above_its_limit_is_refused_and_not_split() {
    let rig = Rig::new(twelve_zones());
    let mut queue = rig.queue(2);
    let mut append = |len| rig.run(&mut queue, Request::append(ZONE, rig.buffer(len))).result;
    assert_eq!(append(4096), Ok(ZONE));
    assert_eq!(append(32 << 10), Ok(ZONE + 4096));
    assert_eq!(kind(append(36 << 10)), Some(ErrorKind::TooLarge));
    assert_eq!(rig.model.lock().seen.io_commands, 2);
    for lba in [0, 2 * 256, u64::MAX] {
        rig.model.lock().faults.next_result = Some(lba);
        assert_eq!(kind(append(4096)), Some(ErrorKind::Protocol));
    }
    // It starts in the zone's last block, and would end in the next zone.
    rig.model.lock().faults.next_result = Some(2 * 256 - 1);
    assert_eq!(kind(append(8192)), Some(ErrorKind::Protocol));
}

#[test]
fn append_is_offered_only_where_the_controller_has_it() {
    for (append, max_append, refusal) in
        [(true, 128 << 10, None), (false, 0, Some(ErrorKind::Unsupported))]
    {
        let rig = Rig::new(Config { append, zasl: 0, version: version(2, 0), ..twelve_zones() });
        let mut queue = rig.queue(1);
        assert_eq!(queue.limits().zones.unwrap().max_append, max_append);
        assert_eq!(kind(rig.run(&mut queue, Request::append(0, rig.buffer(4096))).result), refusal);
        assert_eq!(rig.model.lock().seen.io_commands, u64::from(append));
    }
}

#[test]
fn a_torn_completion_counts_only_once_its_phase_has_arrived() {
    let rig = Rig::new(Config { mqes: 2, ..twelve_zones() });
    let mut queue = rig.queue(1);
    // Three times round the ring, and so in both phases.
    for block in 0..9 {
        rig.stall(&mut queue, Request::append(0, rig.buffer(4096)));
        let (qid, cid) = rig.model.lock().held()[0];
        // All but the status and the phase, with a result that is not yet the true one.
        let early = [&[0xee; 12][..], &cid.to_le_bytes()].concat();
        for len in 1..=early.len() {
            rig.model.lock().post_part(qid, &early[..len]);
            assert!(!queue.poll(), "{len} bytes completed the request");
        }
        rig.model.lock().release();
        assert_eq!(rig.next(&mut queue).result, Ok(block * 4096));
    }
}

#[test]
fn zones_are_found_with_what_linux_tells_a_user_without_privileges() {
    let zoned = Config { zasl: 0, ..twelve_zones() };
    for (config, expected) in [(zoned, Some((ZONE, 128 << 10))), (Config::default(), None)] {
        let rig = Rig::new(config);
        let kernel = |command: Command, data: &mut [u8]| match command.cdw10.get() {
            // SAFETY: Identify fills `data` and changes nothing.
            0 | 1 | 5 | 6 | 8 => unsafe { rig.controller.admin(command, data, TIMEOUT) }.map(drop),
            _ => Err(RequestError::from_errno(libc::EACCES)),
        };
        let limits = Namespace::identify(1, 4096, kernel).unwrap().limits();
        assert_eq!(limits.zones.map(|zones| (zones.size, zones.max_append)), expected);
    }
}

#[test]
fn a_report_fills_buffers_of_every_size_whatever_count_the_controller_claims() {
    let rig = Rig::new(twelve_zones());
    let mut queue = rig.queue(1);
    for claimed in [None, Some(12), Some(u64::MAX)] {
        rig.model.lock().faults.reported_zones = claimed;
        for (records, expected) in [(1, 1), (2, 2), (7, 7), (9, 8), (1000, 10)] {
            let report = rig
                .run(&mut queue, Request::zone_report(2 * ZONE + 4096, rig.buffer(64 * records)));
            assert_eq!(report.result, Ok(expected));
            let found: Vec<_> = report.zones().map(|zone| (zone.start, zone.capacity)).collect();
            assert_eq!(
                found,
                Vec::from_iter((2..2 + expected).map(|zone| (zone * ZONE, CAPACITY)))
            );
        }
    }
    rig.model.lock().faults.reported_zones = Some(0);
    let empty = rig.run(&mut queue, Request::zone_report(0, rig.buffer(4096)));
    assert_eq!(kind(empty.result), Some(ErrorKind::Protocol));
}

#[test]
fn a_descriptor_that_contradicts_the_geometry_is_refused() {
    let namespace = Rig::new(twelve_zones()).controller.namespace(1).unwrap();
    let decode = |at: usize, value: u8| {
        // One zone, sequential and implicitly open, of capacity 192, at block 256, written to 257.
        let mut report = [[0; 64]; 2];
        report[0][0] = 1;
        for (at, value) in [(0, 2), (1, 0x20), (8, 192), (17, 1), (24, 1), (25, 1), (at, value)] {
            report[1][at] = value;
        }
        namespace.decode_zones(ZONE, &mut report)
    };
    assert_eq!(decode(63, 0), Ok(1));
    for (at, value) in
        [(0, 9), (1, 0x70), (9, 1), (15, 0xff), (17, 2), (24, 193), (25, 0), (31, 0xff)]
    {
        assert_eq!(kind(decode(at, value)), Some(ErrorKind::Protocol), "byte {at}");
    }
}

#[test]
fn zones_closed_before_the_start_count_as_active() {
    let model = Checked::new(twelve_zones());
    for zone in 0..3 {
        model.lock().change_zone(zone * ZONE, |zone| {
            (zone.state, zone.write_pointer) = (ZoneState::Closed, zone.start + 4096);
        });
    }
    let mut queue = model.open("").unwrap().queue(1).unwrap();
    let mut open = |zone| kind(outcome(&mut queue, Request::zone(ZoneAction::Open, zone * ZONE)));
    let expected =
        [Some(ErrorKind::TooManyActiveZones), None, None, Some(ErrorKind::TooManyOpenZones)];
    assert_eq!([3, 0, 1, 2].map(&mut open), expected);
}

#[test]
fn a_reset_repeats_no_write_to_a_zone() {
    let rig = Rig::new(twelve_zones());
    let mut queue = rig.queue(2);
    rig.stall(&mut queue, Request::append(0, rig.buffer(4096)));
    rig.stall(&mut queue, Request::write(ZONE, rig.buffer(4096)));
    rig.controller.reset().unwrap();
    assert_eq!([(); 2].map(|()| kind(rig.next(&mut queue).result)), [Some(ErrorKind::Aborted); 2]);
    assert_eq!(rig.model.lock().seen.io_commands, 2);
}

#[test]
fn an_impossible_zone_size_is_refused() {
    let rig = Rig::new(zoned(ZoneConfig { size_blocks: 0, ..ZONES }, 256));
    assert_eq!(kind(rig.controller.namespace(1)), Some(ErrorKind::Protocol));
}

#[test]
fn a_hundred_thousand_zones_take_one_command_per_full_buffer() {
    let rig = Rig::new(zoned(ZoneConfig { size_blocks: 1, capacity_blocks: 1, ..ZONES }, 100_000));
    let (mut queue, mut buffer) = (rig.queue(1), rig.buffer(64 << 10));
    let mut zones = 0;
    while zones < 100_000 {
        let report = rig.run(&mut queue, Request::zone_report(zones * 4096, buffer));
        zones += report.result.unwrap();
        buffer = report.into_buffer().unwrap();
    }
    assert_eq!((zones, rig.model.lock().seen.io_commands), (100_000, 100_000_u64.div_ceil(1023)));
}
