//! Time-outs, resets, and changes while the device runs.

use std::time::Duration;

use blkring::ErrorKind;
use blkring_drivers::virtio::Config;

use crate::rig::{Queue, Rig, drain, formats, kind, kinds, run};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Lets `time` pass, with a poll and a tick each second.
fn pass(rig: &Rig, queue: &mut Queue<'_>, time: Duration) {
    for _ in 0..time.as_secs() {
        queue.poll();
        queue.tick();
        rig.hal.advance(Duration::from_secs(1));
    }
}

fn stall(rig: &Rig, queue: &mut Queue<'_>) {
    rig.model.lock().is_stalled = true;
    rig.start_reads(queue, 2);
}

#[test]
fn a_time_out_resets_the_device_and_every_queue_goes_on() {
    for config in formats() {
        let rig = Rig::new(config);
        let (mut slow, mut other) = (rig.queue(4), rig.queue(4));
        rig.device.set_write_cache(false).unwrap();
        stall(&rig, &mut slow);
        pass(&rig, &mut slow, TIMEOUT);
        assert!(!slow.poll(), "a request timed out early");
        rig.start_reads(&mut other, 1);
        pass(&rig, &mut slow, TIMEOUT / 2);
        assert_eq!(kinds(&drain(&mut slow)), [Err(ErrorKind::TimedOut); 2]);

        // The other queue has not seen the reset when the device starts again.
        rig.model.lock().is_stalled = false;
        rig.assert_works(&mut slow);
        assert_eq!(kinds(&drain(&mut other)), [Err(ErrorKind::TimedOut)]);
        rig.assert_works(&mut other);
        assert_eq!(rig.model.lock().seen.resets, 2);
        assert_eq!(rig.device.write_cache(), Ok(false));
    }
}

#[test]
fn an_idle_queue_does_not_notice_a_reset() {
    let rig = Rig::new(formats().last().unwrap());
    let (mut slow, mut idle) = (rig.queue(4), rig.queue(4));
    stall(&rig, &mut slow);
    pass(&rig, &mut slow, 2 * TIMEOUT);
    rig.model.lock().is_stalled = false;
    rig.assert_works(&mut idle);
}

#[test]
fn buffers_come_back_only_once_the_reset_has_ended() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(4);
    stall(&rig, &mut queue);
    rig.model.lock().reset_delay = u64::MAX;
    pass(&rig, &mut queue, TIMEOUT * 3 / 2);
    assert!(!queue.poll() && rig.model.lock().unanswered() == 2);

    queue.submit(rig.read(0).user_data(9)).unwrap();
    queue.poll();
    let never_sent = queue.pop().unwrap();
    assert_eq!((never_sent.user_data, kind(&never_sent)), (9, Err(ErrorKind::TimedOut)));

    rig.model.lock().reset_delay = 1;
    let reads = drain(&mut queue);
    assert!(reads.len() == 2 && reads.iter().all(|read| read.bytes().is_some()));
}

#[test]
fn buffers_are_leaked_to_a_device_that_cannot_be_reset() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(4);
    stall(&rig, &mut queue);
    rig.model.lock().reset_delay = u64::MAX;
    pass(&rig, &mut queue, 3 * TIMEOUT);
    let reads = drain(&mut queue);
    assert_eq!(kinds(&reads), [Err(ErrorKind::TimedOut); 2]);
    assert!(reads.iter().all(|read| read.bytes().is_none()));
    assert!(!queue.close());

    // It would crash now if the buffers, the tables or the ring had been unmapped.
    let Rig { device, model, hal } = rig;
    drop((device, hal));
    model.lock().is_stalled = false;
    model.work();
    assert_eq!(model.lock().unanswered(), 0);
}

#[test]
fn closing_a_queue_resets_a_device_that_keeps_its_requests() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(4);
    stall(&rig, &mut queue);
    assert!(queue.close());
    assert_eq!(rig.model.lock().unanswered(), 0);
    rig.model.lock().is_stalled = false;
    rig.assert_works(&mut rig.queue(1));
}

#[test]
fn a_device_that_needs_a_reset_gets_one() {
    for (status, words) in [(15 | 64, "asked to be reset"), (0, "stopped by itself")] {
        let rig = Rig::new(Config::default());
        let mut queue = rig.queue(4);
        stall(&rig, &mut queue);
        rig.model.lock().status = status;
        pass(&rig, &mut queue, Duration::from_secs(1));
        assert!(
            drain(&mut queue).iter().all(|read| read.result.unwrap_err().message().contains(words))
        );
        rig.model.lock().is_stalled = false;
        rig.assert_works(&mut queue);
    }
}

#[test]
fn a_device_that_vanishes_or_changes_is_gone_for_good() {
    for (status, block) in [(0xff, 512), (15 | 64, 4096)] {
        let rig = Rig::new(Config::default());
        let mut queue = rig.queue(4);
        stall(&rig, &mut queue);
        rig.model.lock().status = status;
        rig.model.lock().disk.geometry.block = block;
        pass(&rig, &mut queue, Duration::from_secs(1));
        assert!(
            drain(&mut queue).iter().all(|read| read.result.is_err() && read.bytes().is_some())
        );
        for _ in 0..2 {
            assert_eq!(kind(&run(&mut queue, rig.read(0))), Err(ErrorKind::Gone));
        }
        assert!(queue.close());
    }
}

#[test]
fn the_capacity_follows_the_device() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(1);
    assert_eq!(kind(&run(&mut queue, rig.read(1 << 20))), Err(ErrorKind::OutOfRange));
    rig.model.lock().resize(2 << 20);
    assert_eq!(kind(&run(&mut queue, rig.read(1 << 20))), Ok(0));
    rig.model.lock().resize(4096);
    pass(&rig, &mut queue, Duration::from_secs(2));
    assert_eq!((queue.limits().capacity, rig.device.limits().capacity), (4096, 4096));
    assert_eq!(kind(&run(&mut queue, rig.read(4096))), Err(ErrorKind::OutOfRange));
}

/// The specification suggests just such a device, to keep its generation from wrapping.
#[test]
fn a_new_capacity_is_seen_even_if_the_generation_waits_for_a_read() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(1);
    rig.model.lock().disk.geometry.capacity = 4096;
    pass(&rig, &mut queue, Duration::from_secs(1));
    assert_eq!((queue.limits().capacity, rig.device.limits().capacity), (4096, 4096));
}
