//! The driver as a Linux device.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use blkring::nvme::Controller;
use blkring::nvme::spec::{Command, cns};
use blkring::{Device, ErrorKind, Queue, Request, Value};
use blkring_tests::conformance::{
    self, TEST_TIMEOUT, assert_holds, buffer_with, complete, outcome, pattern,
};
use blkring_tests::nvme_model::{Config, NamespaceConfig};

use crate::fixture::{CheckedModel, kind, with_namespace};

fn run_conformance(config: Config) {
    let model = CheckedModel::new(config);
    conformance::run(&model.open("").unwrap());
    let model = model.lock();
    assert_eq!((model.stats.shutdowns, model.mapped_regions()), (1, 0));
}

#[test]
fn conformance_with_prps() {
    run_conformance(Config::default());
}

#[test]
fn conformance_with_sgls_and_shadow_doorbells() {
    run_conformance(Config { sgls: true, shadow_doorbells: true, mdts: 0, ..Config::default() });
}

#[test]
fn conformance_on_a_minimal_controller() {
    let config = with_namespace(NamespaceConfig { lbads: 12, blocks: 4096, ..Default::default() });
    run_conformance(Config { mqes: 2, mdts: 1, oncs: 0, vectors: 0, dstrd: 2, ..config });
}

#[test]
fn conformance_when_read_only() {
    conformance::read_only(&CheckedModel::new(Config::default()).open("read-only=on").unwrap());
}

pub(crate) fn two_namespaces() -> CheckedModel {
    let namespace = |nsid, blocks| NamespaceConfig { nsid, blocks, ..Default::default() };
    CheckedModel::new(Config {
        namespaces: vec![namespace(2, 64), namespace(5, 128)],
        ..Config::default()
    })
}

#[test]
fn the_namespace_is_the_first_active_one_unless_it_is_named() {
    let model = two_namespaces();
    assert_eq!(model.open("").unwrap().capacity(), 64 * 512);
    let properties = model.open("nsid=5").unwrap().properties();
    assert!(properties.contains(&("nsid", Value::Number(5))));
    assert!(properties.contains(&("model", "blkring model".into())));
    let error = model.open("nsid=1").unwrap_err();
    assert_eq!(
        error.to_string(),
        "namespace 1: the controller has no active namespace with that id"
    );

    let error =
        CheckedModel::new(Config { namespaces: vec![], ..Config::default() }).open("").unwrap_err();
    assert_eq!(error.to_string(), "the controller has no active namespace");
}

#[test]
#[allow(unsafe_code, reason = "tests a raw admin command")]
fn the_controller_is_reachable_from_its_device() {
    let model = two_namespaces();
    let first = model.open("").unwrap();
    let controller = Controller::of(&first).unwrap();
    assert_eq!(controller.namespaces().unwrap(), [2, 5]);
    assert_eq!(controller.identity().serial(), "0001");

    let second = controller.open(5).unwrap();
    let write = Request::write(0, buffer_with(&first, &[3; 512]));
    assert_eq!(outcome(&mut second.queue(1).unwrap(), write), Ok(0));
    assert_holds(&first, 0, &[0; 512]);
    assert_holds(&second, 0, &[3; 512]);
    assert_eq!(controller.health().unwrap().host_read_commands, 2);

    let mut data = [0; 4096];
    // SAFETY: Identify writes the 4096 bytes of `data`, and changes no state of the controller.
    unsafe { controller.admin(Command::identify(cns::NAMESPACE, 0, 5), &mut data, TEST_TIMEOUT) }
        .unwrap();
    assert_eq!(data[0], 128);
    assert!(Controller::of(&blkring::open("null:").unwrap()).is_none());
}

#[test]
fn keys_turn_sgls_and_shadow_doorbells_off() {
    let model =
        CheckedModel::new(Config { sgls: true, shadow_doorbells: true, ..Config::default() });
    model.lock().faults.polls_shadow = true;
    assert_holds(&model.open("sgl=off&shadow-doorbells=off").unwrap(), 0, &[0; 64 << 10]);
    let stats = model.lock().stats.clone();
    assert_eq!((stats.sgls, stats.prp_lists, stats.sq_doorbells), (0, 1, 1));
}

#[test]
fn a_sleeping_queue_times_out_and_then_works_again() {
    let model = CheckedModel::new(Config::default());
    let device = model.open("timeout=100ms").unwrap();
    let mut queue = device.queue(4).unwrap();
    model.lock().faults.hold_io = 1;
    assert_eq!(kind(outcome(&mut queue, Request::flush())), Some(ErrorKind::TimedOut));
    assert_eq!(outcome(&mut queue, Request::flush()), Ok(0));
}

#[test]
fn memory_in_flight_outlives_whatever_safe_code_does_to_its_owners() {
    type Disposal = fn(Queue);
    let unwind: Disposal = |queue| {
        let panics = AssertUnwindSafe(move || resume_unwind(Box::new(queue.outstanding())));
        catch_unwind::<_, ()>(panics).unwrap_err();
    };
    for (dispose, is_leaked) in
        [(drop as Disposal, false), (unwind, false), (std::mem::forget, true)]
    {
        let model = CheckedModel::new(Config::default());
        let device = model.open("").unwrap();
        let (mut queue, mut region) = (device.queue(1).unwrap(), device.region(1 << 20).unwrap());
        model.lock().faults.hold_io = 1;
        queue.submit(Request::read(0, region.take(64 << 10).unwrap())).unwrap();
        queue.poll();
        drop((region, device));
        dispose(queue);
        // If the read is still in flight, its memory must still be mapped, or the model records a
        // violation.
        let mut model = model.lock();
        assert_eq!((model.held().len() == 1, model.mapped_regions() > 0), (is_leaked, is_leaked));
        model.release_held();
    }
}

/// Writes and checks its own block until told to stop, counting what succeeds.
fn write_and_verify(device: &Device, offset: u64, stop: &AtomicBool, done: &AtomicU64) {
    let mut queue = device.queue(2).unwrap();
    let mut buffer = device.buffer(4096).unwrap();
    while !stop.load(Ordering::Relaxed) {
        let expected = pattern(offset + done.load(Ordering::Relaxed), 4096);
        buffer.copy_from_slice(&expected);
        for request in [Request::write, Request::read] {
            loop {
                let completion = complete(&mut queue, request(offset, buffer));
                let failure = kind(completion.result);
                buffer = completion.into_buffer().unwrap();
                match failure {
                    None => break,
                    // After resets in quick succession, the driver fails commands instead of
                    // retrying.
                    Some(kind) => assert_eq!(kind, ErrorKind::Aborted),
                }
            }
        }
        assert!(*buffer == *expected);
        done.fetch_add(1, Ordering::Relaxed);
        thread::yield_now();
    }
}

#[test]
fn threads_keep_working_across_resets() {
    for shadow_doorbells in [false, true] {
        let model = CheckedModel::new(Config { shadow_doorbells, ..Config::default() });
        let device = &model.open("").unwrap();
        let (stop, counts) = (&AtomicBool::new(false), [0; 3].map(AtomicU64::new));
        thread::scope(|scope| {
            let spawn = |(done, index)| {
                (scope.spawn(move || write_and_verify(device, index << 12, stop, done)), done)
            };
            let threads: Vec<_> = counts.iter().zip(0_u64..).map(spawn).collect();
            let resets = (0..30).try_for_each(|_| {
                for (thread, done) in &threads {
                    let before = done.load(Ordering::Relaxed);
                    while done.load(Ordering::Relaxed) == before && !thread.is_finished() {
                        thread::yield_now();
                    }
                }
                Controller::of(device).unwrap().reset()
            });
            stop.store(true, Ordering::Relaxed);
            resets.unwrap();
        });
        assert_eq!(model.lock().stats.resets, 30);
    }
}
