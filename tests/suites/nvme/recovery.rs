//! Controllers that lie, stall, fail and vanish.

use std::time::Duration;

use blkring::{ErrorKind, Request};
use blkring_drivers::nvme::passthrough;
use blkring_drivers::nvme::spec::{Command, Status, admin, io};
use blkring_tests::nvme_model::Config;

use crate::rig::{Rig, TIMEOUT, kind};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn stale_and_invented_ids_complete_nothing() {
    let rig = Rig::default();
    let mut queue = rig.queue(1);
    assert_eq!(rig.run(&mut queue, rig.read(0)).result, Ok(0));
    let stale = rig.model.lock().seen.last_io.cid.get();
    rig.stall(&mut queue, rig.read(0));
    let (qid, cid) = rig.model.lock().held()[0];
    assert_ne!(cid, stale);
    for invented in (0..=u16::MAX).filter(|&id| id != cid) {
        rig.model.lock().post(qid, invented, Status::SUCCESS, 0);
        assert!(!queue.poll(), "id {invented} completed the request with id {cid}");
    }
    rig.model.lock().release();
    rig.model.lock().post(qid, cid, Status::INTERNAL_ERROR, 0);
    assert_eq!(rig.next(&mut queue).result, Ok(0));
    assert!(rig.within(&mut queue, SECOND).is_none());
}

#[test]
fn a_stray_admin_completion_is_skipped() {
    let rig = Rig::default();
    rig.model.lock().post(0, 0x1234, Status::INTERNAL_ERROR, 0);
    assert_eq!(rig.controller.identify().unwrap().model(), "blkring model");
}

#[test]
fn a_slow_command_is_left_alone_until_its_timeout() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.stall(&mut queue, rig.read(0));
    assert!(rig.within(&mut queue, TIMEOUT - SECOND).is_none());
    rig.model.lock().release();
    assert_eq!(rig.next(&mut queue).result, Ok(0));
    let seen = rig.model.lock().seen.clone();
    assert_eq!((seen.aborts, seen.resets), (0, 0));
}

#[test]
fn late_commands_are_aborted_without_a_reset_where_that_works() {
    let rig = Rig::default();
    let mut queue = rig.queue(8);
    rig.model.lock().faults.abort_works = true;
    (0..8).for_each(|_| rig.stall(&mut queue, rig.read(0)));
    for _ in 0..8 {
        let error = rig.next(&mut queue).result.unwrap_err();
        assert_eq!(
            (error.kind(), error.status()),
            (ErrorKind::TimedOut, Some(blkring::Status::Nvme(7)))
        );
    }
    assert!(rig.now() < TIMEOUT * 3 / 2);
    let seen = rig.model.lock().seen.clone();
    assert_eq!((seen.aborts, seen.resets), (8, 0));
}

#[test]
fn a_buffer_comes_back_only_after_the_reset_that_follows_a_vain_abort() {
    for shadow_doorbells in [false, true] {
        let rig = Rig::new(Config { shadow_doorbells, ..Config::default() });
        let mut queue = rig.queue(4);
        rig.read_many(&mut queue, 9);
        rig.stall(&mut queue, rig.read(0));
        while rig.model.lock().seen.aborts == 0 {
            assert!(rig.within(&mut queue, SECOND).is_none());
        }
        assert_eq!(rig.model.lock().seen.resets, 0);
        let completion = rig.next(&mut queue);
        assert_eq!(kind(completion.result), Some(ErrorKind::TimedOut));
        assert_eq!(rig.model.lock().seen.resets, 1);
        assert_eq!(rig.model.lock().held(), []);
        rig.round_trip(&mut queue, 0, completion.into_buffer().unwrap());
        rig.read_many(&mut queue, 300);
    }
}

#[test]
fn an_abort_that_is_never_answered_leads_to_a_reset_too() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.model.lock().faults.lose_admin = Some(admin::ABORT);
    rig.stall(&mut queue, rig.read(0));
    assert_eq!(kind(rig.next(&mut queue).result), Some(ErrorKind::TimedOut));
    assert_eq!(rig.model.lock().seen.resets, 1);
    rig.read_many(&mut queue, 10);
}

#[test]
fn other_queues_survive_a_reset_and_repeat_only_what_is_harmless() {
    let rig = Rig::default();
    let (mut guilty, mut busy, mut idle) = (rig.queue(4), rig.queue(4), rig.queue(4));
    rig.read_many(&mut idle, 5);
    rig.stall(&mut guilty, rig.read(0));
    assert!(rig.within(&mut guilty, TIMEOUT - SECOND).is_none());
    let (mut data, raw) = (rig.buffer(512), Command::new(io::FLUSH, 1));
    data.fill(9);
    rig.stall(&mut busy, Request::write(0, data).user_data(1));
    // SAFETY: the command outlives the request, and has no data.
    rig.stall(&mut busy, unsafe { passthrough(&raw, None) }.user_data(2));
    assert_eq!(kind(rig.next(&mut guilty).result), Some(ErrorKind::TimedOut));

    let outcomes =
        [(); 2].map(|()| rig.next(&mut busy)).map(|done| (done.user_data, kind(done.result)));
    assert_eq!(outcomes, [(2, Some(ErrorKind::Aborted)), (1, None)]);
    assert_eq!(rig.model.lock().disk()[511], 9);
    let before = rig.model.lock().seen.io_commands;
    rig.read_many(&mut idle, 4);
    let seen = rig.model.lock().seen.clone();
    assert_eq!((seen.io_commands - before, seen.resets), (4, 1));
}

#[test]
fn what_completed_before_a_reset_is_not_repeated() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.stall(&mut queue, rig.read(0));
    rig.model.lock().release();
    rig.controller.reset().unwrap();
    assert_eq!(rig.next(&mut queue).result, Ok(0));
    assert_eq!(rig.model.lock().seen.io_commands, 1);
}

#[test]
fn a_fatal_status_is_noticed_early_and_mended_by_a_reset() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.model.lock().faults.fatal = true;
    assert_eq!(rig.run(&mut queue, rig.read(0)).result, Ok(0));
    assert!(rig.now() < 3 * SECOND);
    assert_eq!(rig.model.lock().seen.resets, 1);
}

#[test]
fn a_fatal_status_that_is_slow_to_clear_is_waited_for() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.model.lock().faults.fatal_for_reads = 10;
    rig.controller.reset().unwrap();
    rig.read_many(&mut queue, 8);

    // One that never clears is the cause, and the controller has let go all the same.
    rig.stall(&mut queue, rig.read(0));
    rig.model.lock().faults.fatal_for_reads = u32::MAX;
    let error = rig.next(&mut queue).result.unwrap_err();
    assert_eq!(error.message(), "the controller reports a fatal status");
    assert!(!rig.model.lock().seen.isolated);
}

#[test]
fn a_command_that_kills_the_controller_is_not_repeated_for_ever() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    queue.submit(rig.read(0)).unwrap();
    rig.model.lock().faults.hold_io = usize::MAX;
    for _ in 0..1000 {
        if let Some(completion) = rig.within(&mut queue, SECOND / 10) {
            assert_eq!(kind(completion.result), Some(ErrorKind::Aborted));
            return assert_eq!(rig.model.lock().seen.io_commands, 2);
        }
        let mut model = rig.model.lock();
        model.faults.fatal |= !model.held().is_empty();
    }
    panic!("the request never completed");
}

#[test]
fn a_controller_that_vanishes_fails_everything_soon() {
    for value in [u32::MAX, 0] {
        let rig = Rig::new(Config { mqes: 2, ..Config::default() });
        let mut queues = [rig.queue(4), rig.queue(4)];
        rig.model.lock().faults.gone = Some(value);
        for queue in &mut queues {
            (0..4).for_each(|_| queue.submit(rig.read(0)).unwrap());
            queue.poll();
        }
        for queue in &mut queues {
            for _ in 0..4 {
                let completion = rig.next(queue);
                assert_eq!(kind(completion.result), Some(ErrorKind::Gone));
                assert!(completion.into_buffer().is_some());
            }
            assert_eq!(kind(rig.run(queue, Request::flush()).result), Some(ErrorKind::Gone));
        }
        assert!(rig.now() < 3 * SECOND && rig.model.lock().seen.isolated);
        assert_eq!(kind(rig.controller.health()), Some(ErrorKind::Gone));
        assert!(queues.into_iter().all(|queue| queue.close()));
    }
}

#[test]
fn a_controller_that_does_not_come_back_fails_everything() {
    let rig = Rig::default();
    let mut queue = rig.queue(4);
    rig.stall(&mut queue, rig.read(0));
    rig.model.lock().faults.never_ready = true;
    let completion = rig.next(&mut queue);
    let error = completion.result.unwrap_err();
    assert_eq!(error.message(), "the controller did not become ready in time");
    assert!(completion.into_buffer().is_some());
    assert_eq!(rig.run(&mut queue, rig.read(0)).result, Err(error));
}

#[test]
fn a_controller_that_will_not_reset_is_cut_off_or_keeps_the_memory() {
    for cannot_isolate in [false, true] {
        let rig = Rig::default();
        let mut queue = rig.queue(4);
        rig.stall(&mut queue, rig.read(0));
        rig.model.lock().faults.never_resets = true;
        rig.model.lock().faults.cannot_isolate = cannot_isolate;
        let completion = rig.next(&mut queue);
        assert_eq!(kind(completion.result), Some(ErrorKind::TimedOut));
        assert_eq!(completion.into_buffer().is_none(), cannot_isolate);
        assert_eq!(queue.close(), !cannot_isolate);
        drop(rig.controller);
        // The late read must find its buffer and its completion queue still mapped.
        rig.model.lock().release();
        assert_eq!(rig.model.lock().mapped_regions() > 0, cannot_isolate);
    }
}

#[test]
fn dropping_a_queue_ends_its_commands_by_deletion_or_by_a_reset() {
    for (lose_admin, resets) in
        [(None, 0), (Some(admin::DELETE_SQ), 1), (Some(admin::DELETE_CQ), 1)]
    {
        let rig = Rig::default();
        let (mut queue, mut other) = (rig.queue(4), rig.queue(4));
        rig.stall(&mut queue, rig.read(0));
        rig.model.lock().faults.lose_admin = lose_admin;
        assert!(queue.close());
        assert_eq!(rig.model.lock().held(), []);
        assert_eq!(rig.model.lock().seen.resets, resets);
        rig.read_many(&mut other, 8);
        rig.read_many(&mut rig.queue(4), 8);
    }
}

#[test]
fn a_lost_admin_command_fails_alone() {
    let rig = Rig::default();
    let namespace = rig.controller.namespace(1).unwrap();
    let mut queue = rig.queue(4);
    for opcode in [admin::CREATE_CQ, admin::CREATE_SQ] {
        rig.model.lock().faults.lose_admin = Some(opcode);
        assert_eq!(kind(rig.controller.queue(&namespace, 4, None)), Some(ErrorKind::TimedOut));
        rig.read_many(&mut queue, 8);
        rig.read_many(&mut rig.queue(4), 8);
    }
    assert_eq!(rig.model.lock().seen.resets, 2);
}
