//! Tests the driver against a device that returns invalid completions.

use std::time::Duration;

use blkring::devices::Random;
use blkring::{ErrorKind, Request, Status};
use blkring_drivers::virtio::{Config, Features};
use blkring_tests::virtio_model::Fault;

use crate::fixture::{Fixture, drain, kind, kinds, ring_configs, run};

const PROTOCOL_ERROR: Result<u64, ErrorKind> = Err(ErrorKind::Protocol);

/// Runs three reads, and injects `fault` into the second. Returns their results, and whether the
/// driver reset the device.
fn three_reads(config: Config, fault: Fault) -> (Vec<Result<u64, ErrorKind>>, bool) {
    let fixture = Fixture::new(config);
    let mut queue = fixture.queue(8);
    fixture.model.lock().faults.extend([Fault::None, fault]);
    fixture.start_reads(&mut queue, 3);
    let mut reads = drain(&mut queue);
    reads.sort_by_key(|read| read.user_data);
    assert!(reads.iter().all(|read| read.bytes().is_some()));
    fixture.assert_works(&mut queue);
    (kinds(&reads), fixture.model.lock().observed.resets == 2)
}

#[test]
fn a_wrong_id_resets_the_device() {
    for config in ring_configs() {
        for id in [0, 5, 8, 255, 256, 0xffff, u32::MAX] {
            assert_eq!(
                three_reads(config, Fault::Id(id)),
                (vec![Ok(0), PROTOCOL_ERROR, PROTOCOL_ERROR], true),
                "{id}"
            );
        }
    }
}

#[test]
fn the_same_id_twice_resets_the_device() {
    for config in ring_configs() {
        let (results, was_reset) = three_reads(config, Fault::Twice);
        assert!(was_reset && results[2] == PROTOCOL_ERROR, "{results:?}");
    }
}

/// The driver sees the same thing when a device repeats an ID that has since been reused for
/// another request.
#[test]
fn a_completion_without_a_status_resets_the_device() {
    for config in ring_configs() {
        assert_eq!(
            three_reads(config, Fault::NoStatus),
            (vec![Ok(0), PROTOCOL_ERROR, PROTOCOL_ERROR], true)
        );
        let fixture = Fixture::new(config);
        let mut queue = fixture.queue(1);
        for request in [fixture.read(0), Request::flush(), Request::write(0, fixture.buffer(512))] {
            fixture.assert_works(&mut queue);
            fixture.model.lock().faults.push_back(Fault::NoStatus);
            assert_eq!(kind(&run(&mut queue, request)), PROTOCOL_ERROR);
        }
    }
}

#[test]
fn a_used_index_overrun_resets_the_device() {
    for config in ring_configs().filter(|config| !config.features.contains(Features::RING_PACKED)) {
        for extra in [1, 256, 0x8000] {
            assert_eq!(
                three_reads(config, Fault::SkipUsed(extra)),
                (vec![PROTOCOL_ERROR; 3], true)
            );
        }
    }
}

#[test]
fn a_wrong_length_fails_only_its_request() {
    for config in ring_configs() {
        for len in [0, 1, 4095, 4098, u32::MAX] {
            assert_eq!(
                three_reads(config, Fault::Length(len)),
                (vec![Ok(0), PROTOCOL_ERROR, Ok(0)], false)
            );
        }
        assert_eq!(three_reads(config, Fault::Length(4096)), (vec![Ok(0); 3], false));
        let fixture = Fixture::new(config);
        for request in [Request::write(0, fixture.buffer(512)), Request::flush()] {
            fixture.model.lock().faults.push_back(Fault::Length(600));
            assert_eq!(kind(&run(&mut fixture.queue(1), request)), PROTOCOL_ERROR);
        }
    }
}

#[test]
fn each_status_has_its_error() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(1);
    for (status, kind) in
        [(1, ErrorKind::Io), (2, ErrorKind::Unsupported), (77, ErrorKind::Protocol)]
    {
        fixture.model.lock().faults.push_back(Fault::Status(status));
        let error = run(&mut queue, fixture.read(0)).result.unwrap_err();
        assert_eq!((error.kind(), error.status()), (kind, Some(Status::Virtio(status))));
    }
    assert_eq!(fixture.model.lock().observed.resets, 1);
}

/// The model cannot parse rings that it has corrupted, so each round ends with a reset.
#[test]
fn every_request_completes_once_despite_corrupted_rings() {
    for mut config in ring_configs() {
        config.queue_size = 16;
        let (fixture, mut random) = (Fixture::new(config), Random::new(9));
        let mut queue = fixture.queue(5);
        fixture.model.set_manual_processing();
        for _ in 0..300 {
            fixture.start_reads(&mut queue, 4);
            queue.poll();
            fixture.model.process_queues();
            queue.submit(fixture.read(0).user_data(4)).unwrap();
            for _ in 0..4 {
                fixture.model.lock().corrupt_rings(&mut random);
                queue.poll();
            }
            let needs_reset = if fixture.model.lock().status == 0 { 0 } else { 64 };
            fixture.model.lock().status |= needs_reset;
            fixture.hal.advance(Duration::from_secs(1));
            queue.tick();
            let mut ended: Vec<_> = drain(&mut queue).iter().map(|read| read.user_data).collect();
            ended.sort_unstable();
            assert_eq!(ended, [0, 1, 2, 3, 4]);
        }
    }
}
