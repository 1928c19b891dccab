//! A device that lies.

use std::time::Duration;

use blkring::devices::Random;
use blkring::{ErrorKind, Request, Status};
use blkring_drivers::virtio::{Config, Features};
use blkring_tests::virtio_model::Fault;

use crate::rig::{Rig, drain, formats, kind, kinds, run};

const BROKEN: Result<u64, ErrorKind> = Err(ErrorKind::Protocol);

/// The results of three reads, of which the second meets `fault`, and whether that took a reset.
fn three_reads(config: Config, fault: Fault) -> (Vec<Result<u64, ErrorKind>>, bool) {
    let rig = Rig::new(config);
    let mut queue = rig.queue(8);
    rig.model.lock().faults.extend([Fault::None, fault]);
    rig.start_reads(&mut queue, 3);
    let mut reads = drain(&mut queue);
    reads.sort_by_key(|read| read.user_data);
    assert!(reads.iter().all(|read| read.bytes().is_some()));
    rig.assert_works(&mut queue);
    (kinds(&reads), rig.model.lock().seen.resets == 2)
}

#[test]
fn a_wrong_id_resets_the_device() {
    for config in formats() {
        for id in [0, 5, 8, 255, 256, 0xffff, u32::MAX] {
            assert_eq!(
                three_reads(config, Fault::Id(id)),
                (vec![Ok(0), BROKEN, BROKEN], true),
                "{id}"
            );
        }
    }
}

#[test]
fn the_same_id_twice_resets_the_device() {
    for config in formats() {
        let (results, was_reset) = three_reads(config, Fault::Twice);
        assert!(was_reset && results[2] == BROKEN, "{results:?}");
    }
}

/// So does an id that comes again after it has been given to the next request.
#[test]
fn an_answer_without_a_status_is_not_believed() {
    for config in formats() {
        assert_eq!(three_reads(config, Fault::Early), (vec![Ok(0), BROKEN, BROKEN], true));
        let rig = Rig::new(config);
        let mut queue = rig.queue(1);
        for request in [rig.read(0), Request::flush(), Request::write(0, rig.buffer(512))] {
            rig.assert_works(&mut queue);
            rig.model.lock().faults.push_back(Fault::Early);
            assert_eq!(kind(&run(&mut queue, request)), BROKEN);
        }
    }
}

#[test]
fn an_index_that_runs_ahead_resets_the_device() {
    for config in formats().filter(|config| !config.features.contains(Features::RING_PACKED)) {
        for more in [1, 256, 0x8000] {
            assert_eq!(three_reads(config, Fault::Jump(more)), (vec![BROKEN; 3], true));
        }
    }
}

#[test]
fn a_wrong_length_fails_its_request_alone() {
    for config in formats() {
        for len in [0, 1, 4095, 4098, u32::MAX] {
            assert_eq!(
                three_reads(config, Fault::Length(len)),
                (vec![Ok(0), BROKEN, Ok(0)], false)
            );
        }
        assert_eq!(three_reads(config, Fault::Length(4096)), (vec![Ok(0); 3], false));
        let rig = Rig::new(config);
        for request in [Request::write(0, rig.buffer(512)), Request::flush()] {
            rig.model.lock().faults.push_back(Fault::Length(600));
            assert_eq!(kind(&run(&mut rig.queue(1), request)), BROKEN);
        }
    }
}

#[test]
fn each_status_has_its_error() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(1);
    for (status, kind) in
        [(1, ErrorKind::Io), (2, ErrorKind::Unsupported), (77, ErrorKind::Protocol)]
    {
        rig.model.lock().faults.push_back(Fault::Status(status));
        let error = run(&mut queue, rig.read(0)).result.unwrap_err();
        assert_eq!((error.kind(), error.status()), (kind, Some(Status::Virtio(status))));
    }
    assert_eq!(rig.model.lock().seen.resets, 1);
}

/// The device never follows the rings that it has spoilt, so each round ends in a reset.
#[test]
fn rings_full_of_noise_end_every_request_once() {
    for mut config in formats() {
        config.queue_size = 16;
        let (rig, mut random) = (Rig::new(config), Random::new(9));
        let mut queue = rig.queue(5);
        rig.model.work_on_request_only();
        for _ in 0..300 {
            rig.start_reads(&mut queue, 4);
            queue.poll();
            rig.model.work();
            queue.submit(rig.read(0).user_data(4)).unwrap();
            for _ in 0..4 {
                rig.model.lock().scribble(&mut random);
                queue.poll();
            }
            let needs_reset = if rig.model.lock().status == 0 { 0 } else { 64 };
            rig.model.lock().status |= needs_reset;
            rig.hal.advance(Duration::from_secs(1));
            queue.tick();
            let mut ended: Vec<_> = drain(&mut queue).iter().map(|read| read.user_data).collect();
            ended.sort_unstable();
            assert_eq!(ended, [0, 1, 2, 3, 4]);
        }
    }
}
