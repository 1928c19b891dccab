//! Namespaces with metadata and protection information.

use blkring::nvme::spec::{oncs, version};
use blkring::nvme::{BlockFormat, Checks, Guard, Protection, ProtectionType};
use blkring::{ErrorKind, Request};
use blkring_tests::conformance::{self, pattern};
use blkring_tests::nvme_commands as checks;
use blkring_tests::nvme_model::{Config, MetadataConfig, NamespaceConfig, ZoneConfig};

use crate::fixture::{CheckedModel, Fixture, kind, with_namespace};

const FIRST: u8 = 8;
const GUARD_64: u32 = MetadataConfig::GUARD_64;

/// A controller with every optional command, and one namespace of 8 MiB.
pub(crate) fn config(
    lbads: u8,
    metadata_bytes: u16,
    interleaved: bool,
    dps: u8,
    elbaf: u32,
) -> Config {
    let metadata = MetadataConfig { interleaved, dps, elbaf };
    let blocks = 8 << 20 >> lbads;
    let namespace =
        NamespaceConfig { blocks, lbads, metadata_bytes, metadata, ..Default::default() };
    Config {
        version: version(2, 0),
        oncs: Config::default().oncs | oncs::COMPARE | oncs::VERIFY | oncs::COPY,
        placement: true,
        ..with_namespace(namespace)
    }
}

/// Runs `check` for every layout, protection type, position and guard, with PRPs and SGLs in turn.
fn for_each_format(check: impl Fn(Config)) {
    let unprotected = [(9, 8, 0, 0), (12, 64, 0, 0), (16, 8, 0, 0)];
    let sizes = [
        (9, 8, 0, 0),
        (9, 16, 0, 0),
        (12, 64, FIRST, 0),
        (12, 16, 0, GUARD_64),
        (12, 64, 0, GUARD_64),
    ];
    let protected = (1..=3)
        .flat_map(|kind| sizes.map(|(lbads, ms, first, elbaf)| (lbads, ms, first | kind, elbaf)));
    for (index, (lbads, ms, dps, elbaf)) in unprotected.into_iter().chain(protected).enumerate() {
        for interleaved in [false, true] {
            println!(
                "LBADS {lbads}, MS {ms}, DPS {dps}, ELBAF {elbaf}, interleaved: {interleaved}"
            );
            check(Config {
                sgls: index % 2 == 0,
                mdts: 7,
                ..config(lbads, ms, interleaved, dps, elbaf)
            });
        }
    }
}

#[test]
fn conformance_with_separate_and_with_interleaved_metadata() {
    for (sgls, interleaved) in [(false, false), (true, true)] {
        let model = CheckedModel::new(Config { sgls, ..config(9, 16, interleaved, 1, 0) });
        conformance::run(&model.open("").unwrap());
    }
}

#[test]
fn every_format_serves_ordinary_requests_and_a_programs_own_metadata() {
    for_each_format(|config| {
        let model = CheckedModel::new(config);
        let device = model.open("").unwrap();
        let data = pattern(9, 256 << 10);
        let mut back = vec![0; data.len()];
        device.write_at(1 << 20, &data).unwrap();
        device.read_at(1 << 20, &mut back).unwrap();
        assert!(back == data && model.lock().disk()[1 << 20..][..data.len()] == data);
        let format = checks::format_of(&device);
        if format.protection.is_some() {
            checks::wrong_protection_is_reported(&device);
        }
        // These transfer several blocks in one command.
        if format.block_bytes <= 4096 {
            checks::metadata_round_trips(&device);
            checks::compare_and_verify(&device);
            checks::copy(&device);
        }
    });
}

#[test]
fn appends_get_the_reference_tags_of_where_they_land() {
    for (metadata_bytes, interleaved, dps) in [(8, false, 1), (16, true, 2), (16, false, 3)] {
        let mut config = Config { zasl: 3, ..config(12, metadata_bytes, interleaved, dps, 0) };
        config.namespaces[0].blocks = 12 * 64;
        config.namespaces[0].zones = Some(ZoneConfig {
            size_blocks: 64,
            capacity_blocks: 48,
            max_open: 2,
            max_active: 3,
            reads_cross_zones: false,
        });
        blkring_tests::zoned::conformance(&CheckedModel::new(config).open("").unwrap());
    }
}

#[test]
fn the_no_std_driver_needs_no_typed_commands_to_detect_damage() {
    let fixture = Fixture::new(config(12, 64, true, 1, GUARD_64));
    let mut queue = fixture.queue(4);
    fixture.round_trip(&mut queue, 8192, fixture.buffer(200 << 10));
    fixture.model.lock().disk()[3 * 4096 + 5] ^= 1;
    fixture.model.lock().metadata()[5 * 64 - 1] ^= 1;
    let mut read = |block: u64| kind(fixture.run(&mut queue, fixture.read(block * 4096)).result);
    let damaged = Some(ErrorKind::Protection);
    assert_eq!([2, 3, 4, 5].map(&mut read), [None, damaged, damaged, None]);
}

#[test]
fn a_queue_with_bounce_buffers_has_a_bounded_size() {
    let model = CheckedModel::new(config(12, 64, true, 0, 0));
    let device = model.open("").unwrap();
    assert_eq!(device.limits().max_transfer, 15 * 4096);
    let mut queue = device.queue(blkring::MAX_DEPTH).unwrap();
    assert_eq!(queue.depth(), 1024);
    let read = Request::read(0, device.buffer(1 << 20).unwrap());
    assert_eq!(conformance::outcome(&mut queue, read), Ok(0));
}

#[test]
fn formats_that_cannot_be_served_are_refused_by_name() {
    let cases = [
        (config(12, 16, false, 1, 1 << 7), "neither 16 nor 64"),
        (config(12, 16, false, 1, GUARD_64 | 16), "storage tag"),
        (config(12, 8, false, 1, GUARD_64), "too small"),
        (config(12, 8, false, 4, 0), "protection type"),
        (config(9, 6, true, 0, 0), "multiple of 4"),
    ];
    for (config, cause) in cases {
        let error = Fixture::new(config).controller.namespace(1).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(cause),
            "{error}"
        );
    }
}

/// The NVM Command Set Specification gives these guards for blocks of 4 KiB.
#[test]
fn the_64_bit_guard_matches_the_specifications_examples() {
    let mut format = BlockFormat::new(4096);
    format.metadata_bytes = 16;
    format.protection = Some(Protection::new(ProtectionType::Type1, Guard::Crc64));
    for (fill, guard) in [(0, 0x6482_d367_eb22_b64e_u64), (0xff, 0xc0dd_ba73_02ec_a3ac)] {
        let mut block = vec![fill; 4096 + 16];
        format.protect(0x0102_0304_0506 * 4096, &mut block, 0xabcd).unwrap();
        assert_eq!(block[4096..][..8], guard.to_be_bytes());
        assert_eq!(block[4104..], [0xab, 0xcd, 1, 2, 3, 4, 5, 6]);
    }
    assert_eq!(kind(format.protect(0, &mut [0; 4096], 0)), Some(ErrorKind::Misaligned));
    assert_eq!(kind(format.check(512, &[0; 4112], Checks::STANDARD)), Some(ErrorKind::Misaligned));
    assert_eq!(kind(BlockFormat::new(0).check(0, &[], Checks::NONE)), Some(ErrorKind::Misaligned));
}
