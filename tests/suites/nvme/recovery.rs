//! Controllers that post spurious completions, stall, fail or are removed.

use std::time::Duration;

use blkring::{ErrorKind, Request};
use blkring_drivers::nvme::passthrough;
use blkring_drivers::nvme::spec::{Command, Status, admin, io};
use blkring_tests::nvme_model::Config;

use crate::fixture::{Fixture, TIMEOUT, kind};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn stale_and_unknown_command_ids_complete_nothing() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(1);
    assert_eq!(fixture.run(&mut queue, fixture.read(0)).result, Ok(0));
    let stale = fixture.model.lock().stats.last_io.cid.get();
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    let (qid, cid) = fixture.model.lock().held()[0];
    assert_ne!(cid, stale);
    for unknown in (0..=u16::MAX).filter(|&id| id != cid) {
        fixture.model.lock().post(qid, unknown, Status::SUCCESS, 0);
        assert!(!queue.poll(), "id {unknown} completed the request with id {cid}");
    }
    fixture.model.lock().release_held();
    fixture.model.lock().post(qid, cid, Status::INTERNAL_ERROR, 0);
    assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
    assert!(fixture.poll_for(&mut queue, SECOND).is_none());
}

#[test]
fn a_stray_admin_completion_is_skipped() {
    let fixture = Fixture::default();
    fixture.model.lock().post(0, 0x1234, Status::INTERNAL_ERROR, 0);
    assert_eq!(fixture.controller.identify().unwrap().model(), "blkring model");
}

#[test]
fn a_slow_command_is_left_alone_until_its_timeout() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    assert!(fixture.poll_for(&mut queue, TIMEOUT - SECOND).is_none());
    fixture.model.lock().release_held();
    assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.aborts, stats.resets), (0, 0));
}

#[test]
fn timed_out_commands_are_aborted_without_a_reset_if_abort_works() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(8);
    fixture.model.lock().faults.abort_works = true;
    (0..8).for_each(|_| fixture.submit_and_hold(&mut queue, fixture.read(0)));
    for _ in 0..8 {
        let error = fixture.next_completion(&mut queue).result.unwrap_err();
        assert_eq!(
            (error.kind(), error.status()),
            (ErrorKind::TimedOut, Some(blkring::Status::Nvme(7)))
        );
    }
    assert!(fixture.now() < TIMEOUT * 3 / 2);
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.aborts, stats.resets), (8, 0));
}

#[test]
fn after_a_failed_abort_the_buffer_is_returned_only_after_the_reset() {
    for shadow_doorbells in [false, true] {
        let fixture = Fixture::new(Config { shadow_doorbells, ..Config::default() });
        let mut queue = fixture.queue(4);
        fixture.read_many(&mut queue, 9);
        fixture.submit_and_hold(&mut queue, fixture.read(0));
        while fixture.model.lock().stats.aborts == 0 {
            assert!(fixture.poll_for(&mut queue, SECOND).is_none());
        }
        assert_eq!(fixture.model.lock().stats.resets, 0);
        let completion = fixture.next_completion(&mut queue);
        assert_eq!(kind(completion.result), Some(ErrorKind::TimedOut));
        assert_eq!(fixture.model.lock().stats.resets, 1);
        assert_eq!(fixture.model.lock().held(), []);
        fixture.round_trip(&mut queue, 0, completion.into_buffer().unwrap());
        fixture.read_many(&mut queue, 300);
    }
}

#[test]
fn an_abort_that_is_never_answered_leads_to_a_reset_too() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.model.lock().faults.drop_admin_opcode = Some(admin::ABORT);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    assert_eq!(kind(fixture.next_completion(&mut queue).result), Some(ErrorKind::TimedOut));
    assert_eq!(fixture.model.lock().stats.resets, 1);
    fixture.read_many(&mut queue, 10);
}

#[test]
#[allow(unsafe_code, reason = "submits a passthrough command")]
fn other_queues_survive_a_reset_and_retry_only_idempotent_commands() {
    let fixture = Fixture::default();
    let (mut stalled, mut busy, mut idle) = (fixture.queue(4), fixture.queue(4), fixture.queue(4));
    fixture.read_many(&mut idle, 5);
    fixture.submit_and_hold(&mut stalled, fixture.read(0));
    assert!(fixture.poll_for(&mut stalled, TIMEOUT - SECOND).is_none());
    let (mut data, raw) = (fixture.buffer(512), Command::new(io::FLUSH, 1));
    data.fill(9);
    fixture.submit_and_hold(&mut busy, Request::write(0, data).user_data(1));
    // SAFETY: the command outlives the request, and has no data.
    fixture.submit_and_hold(&mut busy, unsafe { passthrough(&raw, None) }.user_data(2));
    assert_eq!(kind(fixture.next_completion(&mut stalled).result), Some(ErrorKind::TimedOut));

    let outcomes = [(); 2]
        .map(|()| fixture.next_completion(&mut busy))
        .map(|done| (done.user_data, kind(done.result)));
    assert_eq!(outcomes, [(2, Some(ErrorKind::Aborted)), (1, None)]);
    assert_eq!(fixture.model.lock().disk()[511], 9);
    let before = fixture.model.lock().stats.io_commands;
    fixture.read_many(&mut idle, 4);
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.io_commands - before, stats.resets), (4, 1));
}

#[test]
fn what_completed_before_a_reset_is_not_repeated() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    fixture.model.lock().release_held();
    fixture.controller.reset().unwrap();
    assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
    assert_eq!(fixture.model.lock().stats.io_commands, 1);
}

#[test]
fn a_fatal_status_is_noticed_early_and_cleared_by_a_reset() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.model.lock().faults.fatal = true;
    assert_eq!(fixture.run(&mut queue, fixture.read(0)).result, Ok(0));
    assert!(fixture.now() < 3 * SECOND);
    assert_eq!(fixture.model.lock().stats.resets, 1);
}

#[test]
fn a_fatal_status_that_is_slow_to_clear_is_waited_for() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.model.lock().faults.fatal_for_reads = 10;
    fixture.controller.reset().unwrap();
    fixture.read_many(&mut queue, 8);

    // If CFS never clears, it is reported as the error. The controller was disabled successfully,
    // so it need not be isolated.
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    fixture.model.lock().faults.fatal_for_reads = u32::MAX;
    let error = fixture.next_completion(&mut queue).result.unwrap_err();
    assert_eq!(error.message(), "the controller reports a fatal status");
    assert!(!fixture.model.lock().stats.isolated);
}

#[test]
fn a_command_that_kills_the_controller_is_not_repeated_for_ever() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    queue.submit(fixture.read(0)).unwrap();
    fixture.model.lock().faults.hold_io = usize::MAX;
    for _ in 0..1000 {
        if let Some(completion) = fixture.poll_for(&mut queue, SECOND / 10) {
            assert_eq!(kind(completion.result), Some(ErrorKind::Aborted));
            return assert_eq!(fixture.model.lock().stats.io_commands, 2);
        }
        let mut model = fixture.model.lock();
        model.faults.fatal |= !model.held().is_empty();
    }
    panic!("the request never completed");
}

#[test]
fn surprise_removal_fails_every_request_promptly() {
    for value in [u32::MAX, 0] {
        let fixture = Fixture::new(Config { mqes: 2, ..Config::default() });
        let mut queues = [fixture.queue(4), fixture.queue(4)];
        fixture.model.lock().faults.removed_value = Some(value);
        for queue in &mut queues {
            (0..4).for_each(|_| queue.submit(fixture.read(0)).unwrap());
            queue.poll();
        }
        for queue in &mut queues {
            for _ in 0..4 {
                let completion = fixture.next_completion(queue);
                assert_eq!(kind(completion.result), Some(ErrorKind::Gone));
                assert!(completion.into_buffer().is_some());
            }
            assert_eq!(kind(fixture.run(queue, Request::flush()).result), Some(ErrorKind::Gone));
        }
        assert!(fixture.now() < 3 * SECOND && fixture.model.lock().stats.isolated);
        assert_eq!(kind(fixture.controller.health()), Some(ErrorKind::Gone));
        assert!(queues.into_iter().all(|queue| queue.close()));
    }
}

#[test]
fn a_controller_that_is_not_ready_after_a_reset_fails_every_request() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(4);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    fixture.model.lock().faults.never_ready = true;
    let completion = fixture.next_completion(&mut queue);
    let error = completion.result.unwrap_err();
    assert_eq!(
        error.message(),
        "the controller did not become ready within its time-out (CAP.TO or CRTO)"
    );
    assert!(completion.into_buffer().is_some());
    assert_eq!(fixture.run(&mut queue, fixture.read(0)).result, Err(error));
}

#[test]
fn a_controller_that_does_not_reset_is_isolated_or_its_memory_is_leaked() {
    for cannot_isolate in [false, true] {
        let fixture = Fixture::default();
        let mut queue = fixture.queue(4);
        fixture.submit_and_hold(&mut queue, fixture.read(0));
        fixture.model.lock().faults.never_resets = true;
        fixture.model.lock().faults.cannot_isolate = cannot_isolate;
        let completion = fixture.next_completion(&mut queue);
        assert_eq!(kind(completion.result), Some(ErrorKind::TimedOut));
        assert_eq!(completion.into_buffer().is_none(), cannot_isolate);
        assert_eq!(queue.close(), !cannot_isolate);
        drop(fixture.controller);
        // The late read must find its buffer and its completion queue still mapped.
        fixture.model.lock().release_held();
        assert_eq!(fixture.model.lock().mapped_regions() > 0, cannot_isolate);
    }
}

#[test]
fn dropping_a_queue_ends_its_commands_by_deletion_or_by_a_reset() {
    for (drop_admin_opcode, resets) in
        [(None, 0), (Some(admin::DELETE_SQ), 1), (Some(admin::DELETE_CQ), 1)]
    {
        let fixture = Fixture::default();
        let (mut queue, mut other) = (fixture.queue(4), fixture.queue(4));
        fixture.submit_and_hold(&mut queue, fixture.read(0));
        fixture.model.lock().faults.drop_admin_opcode = drop_admin_opcode;
        assert!(queue.close());
        assert_eq!(fixture.model.lock().held(), []);
        assert_eq!(fixture.model.lock().stats.resets, resets);
        fixture.read_many(&mut other, 8);
        fixture.read_many(&mut fixture.queue(4), 8);
    }
}

#[test]
fn a_lost_admin_command_does_not_fail_other_queues() {
    let fixture = Fixture::default();
    let namespace = fixture.controller.namespace(1).unwrap();
    let mut queue = fixture.queue(4);
    for opcode in [admin::CREATE_CQ, admin::CREATE_SQ] {
        fixture.model.lock().faults.drop_admin_opcode = Some(opcode);
        assert_eq!(kind(fixture.controller.queue(&namespace, 4, None)), Some(ErrorKind::TimedOut));
        fixture.read_many(&mut queue, 8);
        fixture.read_many(&mut fixture.queue(4), 8);
    }
    assert_eq!(fixture.model.lock().stats.resets, 2);
}

#[test]
fn cancelled_commands_are_aborted_and_not_retried() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(8);
    fixture.model.lock().faults.abort_works = true;
    (0..4).for_each(|_| fixture.submit_and_hold(&mut queue, fixture.read(0)));
    fixture.submit_and_hold(&mut queue, fixture.read(512));
    // This one is waiting for a retry, so the controller has nothing to abort.
    fixture.model.lock().faults.failing_io = (Status::NAMESPACE_NOT_READY.0, 1);
    queue.submit(fixture.read(0)).unwrap();
    queue.poll();
    assert!(queue.cancel(0));
    for _ in 0..5 {
        let completion = fixture.poll_for(&mut queue, SECOND).unwrap();
        assert_eq!((completion.user_data, kind(completion.result)), (0, Some(ErrorKind::Aborted)));
    }
    fixture.model.lock().release_held();
    assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.aborts, stats.io_commands, stats.resets), (4, 6, 0));
    fixture.read_many(&mut queue, 100);
}

#[test]
fn a_cancellation_that_the_controller_ignores_causes_no_reset() {
    for drop_admin_opcode in [None, Some(admin::ABORT)] {
        let fixture = Fixture::default();
        let mut queue = fixture.queue(4);
        fixture.model.lock().faults.drop_admin_opcode = drop_admin_opcode;
        fixture.submit_and_hold(&mut queue, fixture.read(0));
        assert!(queue.cancel(0));
        assert!(fixture.poll_for(&mut queue, TIMEOUT - SECOND).is_none());
        fixture.model.lock().release_held();
        assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
        assert!(fixture.poll_for(&mut queue, 2 * TIMEOUT).is_none());
        fixture.controller.health().unwrap();
        assert_eq!(fixture.model.lock().stats.resets, 0);
    }
}
