//! Zoned namespaces.

use blkring::zone::{ZoneAction, ZoneState};
use blkring::{ErrorKind, Request, RequestError};
use blkring_drivers::nvme::spec::{Command, version};
use blkring_drivers::nvme::{AdminQueue, Namespace};
use blkring_tests::conformance::outcome;
use blkring_tests::nvme_model::{Config, NamespaceConfig, ZoneConfig};

use crate::fixture::{CheckedModel, Fixture, TIMEOUT, kind, with_namespace};

const ZONE_BYTES: u64 = 1 << 20;
const ZONE_CAPACITY_BYTES: u64 = 768 << 10;
const ZONES: ZoneConfig = ZoneConfig {
    size_blocks: ZONE_BYTES / 4096,
    capacity_blocks: ZONE_CAPACITY_BYTES / 4096,
    max_open: 2,
    max_active: 3,
    reads_cross_zones: false,
};

fn zoned(zones: ZoneConfig, blocks: u64) -> Config {
    let namespace = NamespaceConfig { blocks, lbads: 12, zones: Some(zones), ..Default::default() };
    Config { zasl: 3, ..with_namespace(namespace) }
}

pub(crate) fn twelve_zones() -> Config {
    zoned(ZONES, 12 * ZONES.size_blocks)
}

#[test]
fn conformance_with_prps_and_with_sgls() {
    for sgls in [false, true] {
        let zones = ZoneConfig { reads_cross_zones: sgls, ..ZONES };
        let model = CheckedModel::new(Config { sgls, ..zoned(zones, 12 * ZONES.size_blocks) });
        blkring_tests::zoned::conformance(&model.open("").unwrap());
    }
}

#[test]
fn the_limits_distinguish_open_from_active_and_zasl_from_mdts() {
    let limits = CheckedModel::new(twelve_zones()).open("").unwrap().limits();
    let zones = limits.zones.unwrap();
    assert_eq!(
        (zones.size, zones.count, zones.max_capacity),
        (ZONE_BYTES, 12, ZONE_CAPACITY_BYTES)
    );
    assert_eq!((zones.max_open, zones.max_active), (2, 3));
    assert_eq!((zones.max_append, limits.max_transfer), (32 << 10, 128 << 10));

    let unlimited = zoned(ZoneConfig { max_open: 0, max_active: 0, ..ZONES }, 3 * 256 + 5);
    let limits = CheckedModel::new(Config { zasl: 0, ..unlimited }).open("").unwrap().limits();
    let zones = limits.zones.unwrap();
    assert_eq!((zones.max_open, zones.max_active, zones.max_append), (0, 0, 128 << 10));
    assert_eq!(limits.capacity, 3 * ZONE_BYTES);
}

#[test]
fn an_append_above_its_limit_is_refused_and_not_split() {
    let fixture = Fixture::new(twelve_zones());
    let mut queue = fixture.queue(2);
    let mut append =
        |len| fixture.run(&mut queue, Request::append(ZONE_BYTES, fixture.buffer(len))).result;
    assert_eq!(append(4096), Ok(ZONE_BYTES));
    assert_eq!(append(32 << 10), Ok(ZONE_BYTES + 4096));
    assert_eq!(kind(append(36 << 10)), Some(ErrorKind::TooLarge));
    assert_eq!(fixture.model.lock().stats.io_commands, 2);
    for lba in [0, 2 * 256, u64::MAX] {
        fixture.model.lock().faults.next_result = Some(lba);
        assert_eq!(kind(append(4096)), Some(ErrorKind::Protocol));
    }
    // It starts in the zone's last block, and would end in the next zone.
    fixture.model.lock().faults.next_result = Some(2 * 256 - 1);
    assert_eq!(kind(append(8192)), Some(ErrorKind::Protocol));
}

#[test]
fn append_is_offered_only_where_the_controller_has_it() {
    for (append, max_append, error_kind) in
        [(true, 128 << 10, None), (false, 0, Some(ErrorKind::Unsupported))]
    {
        let fixture =
            Fixture::new(Config { append, zasl: 0, version: version(2, 0), ..twelve_zones() });
        let mut queue = fixture.queue(1);
        assert_eq!(queue.limits().zones.unwrap().max_append, max_append);
        assert_eq!(
            kind(fixture.run(&mut queue, Request::append(0, fixture.buffer(4096))).result),
            error_kind
        );
        assert_eq!(fixture.model.lock().stats.io_commands, u64::from(append));
    }
}

#[test]
fn a_torn_completion_counts_only_once_its_phase_has_arrived() {
    let fixture = Fixture::new(Config { mqes: 2, ..twelve_zones() });
    let mut queue = fixture.queue(1);
    // The queue wraps three times, which covers both values of the phase tag.
    for block in 0..9 {
        fixture.submit_and_hold(&mut queue, Request::append(0, fixture.buffer(4096)));
        let (qid, cid) = fixture.model.lock().held()[0];
        // Everything except the status and the phase tag, with a wrong result.
        let early = [&[0xee; 12][..], &cid.to_le_bytes()].concat();
        for len in 1..=early.len() {
            fixture.model.lock().post_partial(qid, &early[..len]);
            assert!(!queue.poll(), "{len} bytes completed the request");
        }
        fixture.model.lock().release_held();
        assert_eq!(fixture.next_completion(&mut queue).result, Ok(block * 4096));
    }
}

/// An admin queue that allows only the Identify commands that Linux allows an unprivileged user.
struct Unprivileged<'f>(&'f Fixture);

impl AdminQueue for Unprivileged<'_> {
    #[allow(unsafe_code, reason = "forwards Identify commands to the raw admin interface")]
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, RequestError> {
        match command.cdw10.get() {
            // SAFETY: Identify writes only `data`, and changes no state of the controller.
            0 | 1 | 5 | 6 | 8 => unsafe { self.0.controller.admin(command, data, TIMEOUT) },
            _ => Err(RequestError::from_errno(libc::EACCES)),
        }
    }

    fn min_page_bytes(&self) -> u32 {
        4096
    }
}

#[test]
fn zones_are_detected_with_only_unprivileged_identify_commands() {
    let zoned = Config { zasl: 0, ..twelve_zones() };
    for (config, expected) in [(zoned, Some((ZONE_BYTES, 128 << 10))), (Config::default(), None)] {
        let fixture = Fixture::new(config);
        let limits = Namespace::identify(&mut Unprivileged(&fixture), 1).unwrap().limits();
        assert_eq!(limits.zones.map(|zones| (zones.size, zones.max_append)), expected);
    }
}

#[test]
fn a_report_fills_buffers_of_every_size_whatever_count_the_controller_claims() {
    let fixture = Fixture::new(twelve_zones());
    let mut queue = fixture.queue(1);
    for claimed in [None, Some(12), Some(u64::MAX)] {
        fixture.model.lock().faults.reported_zones = claimed;
        for (records, expected) in [(1, 1), (2, 2), (7, 7), (9, 8), (1000, 10)] {
            let report = fixture.run(
                &mut queue,
                Request::zone_report(2 * ZONE_BYTES + 4096, fixture.buffer(64 * records)),
            );
            assert_eq!(report.result, Ok(expected));
            let found: Vec<_> = report.zones().map(|zone| (zone.start, zone.capacity)).collect();
            assert_eq!(
                found,
                Vec::from_iter(
                    (2..2 + expected).map(|zone| (zone * ZONE_BYTES, ZONE_CAPACITY_BYTES))
                )
            );
        }
    }
    fixture.model.lock().faults.reported_zones = Some(0);
    let empty = fixture.run(&mut queue, Request::zone_report(0, fixture.buffer(4096)));
    assert_eq!(kind(empty.result), Some(ErrorKind::Protocol));
}

#[test]
fn a_descriptor_that_contradicts_the_geometry_is_refused() {
    let namespace = Fixture::new(twelve_zones()).controller.namespace(1).unwrap();
    let decode = |at: usize, value: u8| {
        // One zone, sequential and implicitly open, of capacity 192, at block 256, written to 257.
        let mut report = [[0; 64]; 2];
        report[0][0] = 1;
        for (at, value) in [(0, 2), (1, 0x20), (8, 192), (17, 1), (24, 1), (25, 1), (at, value)] {
            report[1][at] = value;
        }
        namespace.decode_zones(ZONE_BYTES, &mut report)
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
    let model = CheckedModel::new(twelve_zones());
    for zone in 0..3 {
        model.lock().modify_zone(zone * ZONE_BYTES, |zone| {
            (zone.state, zone.write_pointer) = (ZoneState::Closed, zone.start + 4096);
        });
    }
    let mut queue = model.open("").unwrap().queue(1).unwrap();
    let mut open =
        |zone| kind(outcome(&mut queue, Request::zone(ZoneAction::Open, zone * ZONE_BYTES)));
    let expected =
        [Some(ErrorKind::TooManyActiveZones), None, None, Some(ErrorKind::TooManyOpenZones)];
    assert_eq!([3, 0, 1, 2].map(&mut open), expected);
}

#[test]
fn a_reset_repeats_no_write_to_a_zone() {
    let fixture = Fixture::new(twelve_zones());
    let mut queue = fixture.queue(2);
    fixture.submit_and_hold(&mut queue, Request::append(0, fixture.buffer(4096)));
    fixture.submit_and_hold(&mut queue, Request::write(ZONE_BYTES, fixture.buffer(4096)));
    fixture.controller.reset().unwrap();
    assert_eq!(
        [(); 2].map(|()| kind(fixture.next_completion(&mut queue).result)),
        [Some(ErrorKind::Aborted); 2]
    );
    assert_eq!(fixture.model.lock().stats.io_commands, 2);
}

#[test]
fn an_invalid_zone_size_is_refused() {
    let fixture = Fixture::new(zoned(ZoneConfig { size_blocks: 0, ..ZONES }, 256));
    assert_eq!(kind(fixture.controller.namespace(1)), Some(ErrorKind::Protocol));
}

#[test]
fn a_hundred_thousand_zones_take_one_command_per_full_buffer() {
    let fixture =
        Fixture::new(zoned(ZoneConfig { size_blocks: 1, capacity_blocks: 1, ..ZONES }, 100_000));
    let (mut queue, mut buffer) = (fixture.queue(1), fixture.buffer(64 << 10));
    let mut zones = 0;
    while zones < 100_000 {
        let report = fixture.run(&mut queue, Request::zone_report(zones * 4096, buffer));
        zones += report.result.unwrap();
        buffer = report.into_buffer().unwrap();
    }
    assert_eq!(
        (zones, fixture.model.lock().stats.io_commands),
        (100_000, 100_000_u64.div_ceil(1023))
    );
}
