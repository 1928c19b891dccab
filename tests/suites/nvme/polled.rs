//! Recovery and admin commands never block a poll.

#![allow(unsafe_code, reason = "submits raw admin commands")]

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use blkring::nvme::Controller;
use blkring::{AsyncQueue, ErrorKind, Request};
use blkring_drivers::nvme::spec::{Command, admin, cns};
use blkring_drivers::nvme::{self, PendingAdmin, Quirks};
use blkring_tests::conformance::{TEST_TIMEOUT, Waiting, eventually, outcome};
use blkring_tests::nvme_model::{Config, Model, ModelHal};

use crate::fixture::{CheckedModel, Fixture, TIMEOUT, kind};

/// A controller that is allowed five minutes to become ready.
fn slow_to_start() -> Config {
    Config { crwmt: 600, ..Config::default() }
}

fn identify(fixture: &Fixture) -> Result<PendingAdmin<'_, Model, ModelHal>, blkring::RequestError> {
    let command = Command::identify(cns::CONTROLLER, 0, 0);
    // SAFETY: Identify writes only its 4096 bytes, and changes no state of the controller.
    unsafe { fixture.controller.submit_admin(command, &[0; 4096], TIMEOUT) }
}

/// The simulated clock advances only when the driver pauses, so a poll that waited would move it.
#[test]
fn no_poll_waits_at_any_step_from_the_timeout_to_the_new_queue() {
    let quirks = Quirks::DELAY_AFTER_DISABLE | Quirks::DELAY_AFTER_CREATE_QUEUE;
    let model = CheckedModel::new(Config { quirks, mapped_doorbells: true, ..slow_to_start() });
    let mut config = nvme::Config::default();
    config.quirks_on = quirks;
    let fixture = Fixture { controller: model.controller(config).unwrap(), model };
    let mut queue = fixture.queue(4);
    fixture.model.lock().faults.hold_io = 1;
    fixture.model.lock().faults.drop_admin_opcode = Some(admin::ABORT);
    queue.submit(fixture.read(0)).unwrap();
    let mut outcomes = Vec::new();
    while outcomes.len() < 2 {
        let before = fixture.now();
        queue.poll();
        assert!(fixture.now() == before && before < 2 * TIMEOUT);
        if let Some(completion) = queue.pop() {
            outcomes.push(kind(completion.result));
            queue.submit(fixture.read(0)).unwrap();
        }
        blkring_drivers::hal::Hal::pause(fixture.controller.hal());
    }
    assert_eq!(outcomes, [Some(ErrorKind::TimedOut), None]);
    assert_eq!(fixture.model.lock().stats.resets, 1);
}

#[test]
fn a_second_drive_on_the_same_thread_completes_requests_while_the_first_is_reset() {
    let (sick, healthy) =
        (CheckedModel::new(slow_to_start()), CheckedModel::new(Config::default()));
    let mut first = sick.open("").unwrap().poll_queue(4).unwrap();
    let mut second = healthy.open("").unwrap().poll_queue(4).unwrap();
    (sick.lock().faults.fatal, sick.lock().faults.never_ready) = (true, true);
    first.submit(Request::flush()).unwrap();
    // The first drive becomes ready only once this thread has got past all these polls.
    let mut completed_during_reset = 0;
    while completed_during_reset < 1000 {
        assert!(!first.poll());
        assert_eq!(outcome(&mut second, Request::flush()), Ok(0));
        completed_during_reset += u32::from(sick.lock().is_enabling());
    }
    sick.lock().become_ready();
    assert_eq!(Waiting::Poll.next(&mut first).result, Ok(0));
    assert_eq!(sick.lock().stats.resets, 1);
}

#[test]
fn every_way_of_waiting_advances_a_reset() {
    let model = CheckedModel::new(Config::default());
    let device = model.open("").unwrap();
    let (controller, mut queue) = (Controller::of(&device).unwrap(), device.queue(4).unwrap());
    for waiting in Waiting::ALL {
        controller.start_reset();
        queue.submit(Request::flush()).unwrap();
        assert_eq!(waiting.next(&mut queue).result, Ok(0));
    }
    controller.start_reset();
    let queue = AsyncQueue::new(queue).unwrap();
    let (mut future, mut context) =
        (pin!(queue.submit(Request::flush())), Context::from_waker(Waker::noop()));
    eventually(|| future.as_mut().poll(&mut context).map(|done| done.result.unwrap()).is_ready());
    controller.start_reset();
    device.flush().unwrap();
    controller.start_reset();
    eventually(|| controller.poll_reset() == Poll::Ready(Ok(())));
    assert_eq!(model.lock().stats.resets, 6);
}

#[test]
fn a_waiting_thread_sleeps_through_a_reset_on_a_timer() {
    let model = CheckedModel::new(slow_to_start());
    let device = model.open("").unwrap();
    let mut queue = device.queue(4).unwrap();
    model.lock().faults.never_ready = true;
    Controller::of(&device).unwrap().start_reset();
    queue.submit(Request::flush()).unwrap();
    queue.completion_fd().unwrap();
    assert!(!queue.wait(Duration::from_millis(20)));
    eventually(|| !queue.poll() && model.lock().is_enabling());
    let mut wakers = Vec::new();
    queue.core().driver().channel.wakers(&mut wakers);
    assert!(!queue.core().is_runnable() && wakers.len() == 2);
    model.lock().become_ready();
    assert_eq!(Waiting::CompletionFd.next(&mut queue).result, Ok(0));
}

#[test]
fn another_threads_blocking_admin_command_does_not_hold_up_recovery() {
    let model = CheckedModel::new(Config::default());
    let device = model.open("timeout=100ms").unwrap();
    let (controller, mut queue) = (Controller::of(&device).unwrap(), device.queue(4).unwrap());
    model.lock().faults.drop_admin_opcode = Some(0xc0);
    thread::scope(|scope| {
        // SAFETY: the model ignores this command, which has no data.
        let blocked = scope
            .spawn(|| unsafe { controller.admin(Command::new(0xc0, 0), &mut [], Duration::MAX) });
        eventually(|| model.lock().faults.drop_admin_opcode.is_none());
        model.lock().faults.hold_io = 1;
        assert_eq!(kind(outcome(&mut queue, Request::flush())), Some(ErrorKind::TimedOut));
        assert_eq!(outcome(&mut queue, Request::flush()), Ok(0));
        assert_eq!(blocked.join().unwrap().unwrap_err().kind(), ErrorKind::Aborted);
    });
}

#[test]
fn queues_that_are_abandoned_halfway_through_recovery_hold_up_no_other() {
    let fixture = Fixture::new(Config { mapped_doorbells: true, ..Config::default() });
    for polls in 0..5 {
        let mut abandoned: Vec<_> = (0..8).map(|_| fixture.queue(1)).collect();
        let mut busy = fixture.queue(4);
        fixture.controller.reset().unwrap();
        for queue in &mut abandoned {
            for _ in 0..polls {
                fixture.model.work();
                queue.poll();
            }
        }
        fixture.read_many(&mut busy, 8);
        drop(abandoned);
        assert_eq!(fixture.model.lock().io_queues(), 1);
    }
    assert_eq!(fixture.model.lock().stats.resets, 5);
}

#[test]
fn requests_fail_if_their_queue_cannot_be_recreated() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.controller.reset().unwrap();
    fixture.model.lock().faults.drop_admin_opcode = Some(admin::CREATE_SQ);
    assert_eq!(kind(fixture.run(&mut queue, fixture.read(0)).result), Some(ErrorKind::TimedOut));
    fixture.read_many(&mut queue, 8);

    fixture.controller.reset().unwrap();
    fixture.model.lock().faults.failing_admin = (0x102, 2);
    let error = fixture.run(&mut queue, fixture.read(0)).result.unwrap_err();
    assert_eq!(error.message(), "invalid queue size");
}

#[test]
fn four_polled_admin_commands_can_be_outstanding_beside_a_blocking_one() {
    let fixture = Fixture::new(Config { mapped_doorbells: true, ..Config::default() });
    let before = fixture.now();
    let mut commands: Vec<_> = (0..4).map(|_| identify(&fixture).unwrap()).collect();
    assert_eq!(kind(identify(&fixture)), Some(ErrorKind::Busy));
    assert!(
        commands.iter_mut().all(|command| command.poll().is_pending() && command.data().is_empty())
    );
    assert_eq!(fixture.now(), before);
    fixture.controller.health().unwrap();
    for command in &mut commands {
        assert_eq!([command.poll(), command.poll()], [Poll::Ready(Ok(0)); 2]);
        assert!(command.data()[24..].starts_with(b"blkring model"));
    }
    // The model would report DMA to the freed memory of a command that was dropped in flight.
    (0..8).for_each(|_| drop(identify(&fixture).unwrap()));
    fixture.model.work();
}

#[test]
fn a_polled_admin_command_that_times_out_drives_the_reset_itself() {
    let fixture = Fixture::default();
    fixture.model.lock().faults.drop_admin_opcode = Some(admin::IDENTIFY);
    let mut command = identify(&fixture).unwrap();
    while command.poll().is_pending() {
        assert!(fixture.now() < 2 * TIMEOUT);
        fixture.controller.hal().advance(Duration::from_millis(100));
    }
    assert_eq!(command.poll().map(kind), Poll::Ready(Some(ErrorKind::TimedOut)));
    assert_eq!(fixture.model.lock().stats.resets, 1);
}

#[test]
fn a_polled_admin_command_keeps_its_linux_controller_open_and_waits_out_a_reset() {
    let model = CheckedModel::new(Config::default());
    let controller = Controller::of(&model.open("").unwrap()).unwrap();
    controller.start_reset();
    let command = Command::identify(cns::ACTIVE_NAMESPACES, 0, 0);
    // SAFETY: Identify writes only its 4096 bytes, and changes no state of the controller.
    let mut pending =
        unsafe { controller.submit_admin(command, &[9; 4096], TEST_TIMEOUT) }.unwrap();
    drop(controller);
    eventually(|| pending.poll() == Poll::Ready(Ok(0)));
    assert_eq!(pending.data()[..8], [1, 0, 0, 0, 0, 0, 0, 0]);
    drop(pending);
    assert_eq!(model.lock().stats.shutdowns, 1);
}
