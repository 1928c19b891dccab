//! Tests time-outs, resets, and configuration changes while the device is running.

use std::time::Duration;

use blkring::ErrorKind;
use blkring_drivers::virtio::Config;

use crate::fixture::{Fixture, Queue, drain, kind, kinds, ring_configs, run};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Advances the clock by `time`, with a poll and a tick each second.
fn run_for(fixture: &Fixture, queue: &mut Queue<'_>, time: Duration) {
    for _ in 0..time.as_secs() {
        queue.poll();
        queue.tick();
        fixture.hal.advance(Duration::from_secs(1));
    }
}

fn stall(fixture: &Fixture, queue: &mut Queue<'_>) {
    fixture.model.lock().is_stalled = true;
    fixture.start_reads(queue, 2);
}

#[test]
fn a_time_out_resets_the_device_and_every_queue_recovers() {
    for config in ring_configs() {
        let fixture = Fixture::new(config);
        let (mut slow, mut other) = (fixture.queue(4), fixture.queue(4));
        fixture.device.set_write_cache(false).unwrap();
        stall(&fixture, &mut slow);
        run_for(&fixture, &mut slow, TIMEOUT);
        assert!(!slow.poll(), "a request timed out early");
        fixture.start_reads(&mut other, 1);
        run_for(&fixture, &mut slow, TIMEOUT / 2);
        assert_eq!(kinds(&drain(&mut slow)), [Err(ErrorKind::TimedOut); 2]);

        // The other queue has not seen the reset when the device starts again.
        fixture.model.lock().is_stalled = false;
        fixture.assert_works(&mut slow);
        assert_eq!(kinds(&drain(&mut other)), [Err(ErrorKind::TimedOut)]);
        fixture.assert_works(&mut other);
        assert_eq!(fixture.model.lock().observed.resets, 2);
        assert_eq!(fixture.device.write_cache(), Ok(false));
    }
}

#[test]
fn an_idle_queue_does_not_notice_a_reset() {
    let fixture = Fixture::new(ring_configs().last().unwrap());
    let (mut slow, mut idle) = (fixture.queue(4), fixture.queue(4));
    stall(&fixture, &mut slow);
    run_for(&fixture, &mut slow, 2 * TIMEOUT);
    fixture.model.lock().is_stalled = false;
    fixture.assert_works(&mut idle);
}

#[test]
fn buffers_are_returned_only_after_the_reset_completes() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(4);
    stall(&fixture, &mut queue);
    fixture.model.lock().reset_delay = u64::MAX;
    run_for(&fixture, &mut queue, TIMEOUT * 3 / 2);
    assert!(!queue.poll() && fixture.model.lock().in_flight() == 2);

    queue.submit(fixture.read(0).user_data(9)).unwrap();
    queue.poll();
    let never_sent = queue.pop().unwrap();
    assert_eq!((never_sent.user_data, kind(&never_sent)), (9, Err(ErrorKind::TimedOut)));

    fixture.model.lock().reset_delay = 1;
    let reads = drain(&mut queue);
    assert!(reads.len() == 2 && reads.iter().all(|read| read.bytes().is_some()));
}

#[test]
fn buffers_are_leaked_to_a_device_that_cannot_be_reset() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(4);
    stall(&fixture, &mut queue);
    fixture.model.lock().reset_delay = u64::MAX;
    run_for(&fixture, &mut queue, 3 * TIMEOUT);
    let reads = drain(&mut queue);
    assert_eq!(kinds(&reads), [Err(ErrorKind::TimedOut); 2]);
    assert!(reads.iter().all(|read| read.bytes().is_none()));
    assert!(!queue.close());

    // The model now completes the old requests. It would crash if the buffers, the indirect tables
    // or the ring had been unmapped.
    let Fixture { device, model, hal } = fixture;
    drop((device, hal));
    model.lock().is_stalled = false;
    model.process_queues();
    assert_eq!(model.lock().in_flight(), 0);
}

#[test]
fn closing_a_queue_resets_a_device_that_keeps_its_requests() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(4);
    stall(&fixture, &mut queue);
    assert!(queue.close());
    assert_eq!(fixture.model.lock().in_flight(), 0);
    fixture.model.lock().is_stalled = false;
    fixture.assert_works(&mut fixture.queue(1));
}

#[test]
fn a_device_that_needs_a_reset_gets_one() {
    for (status, message) in [(15 | 64, "set DEVICE_NEEDS_RESET"), (0, "cleared DRIVER_OK")] {
        let fixture = Fixture::new(Config::default());
        let mut queue = fixture.queue(4);
        stall(&fixture, &mut queue);
        fixture.model.lock().status = status;
        run_for(&fixture, &mut queue, Duration::from_secs(1));
        assert!(
            drain(&mut queue).iter().all(|read| read
                .result
                .unwrap_err()
                .message()
                .contains(message))
        );
        fixture.model.lock().is_stalled = false;
        fixture.assert_works(&mut queue);
    }
}

#[test]
fn a_device_that_is_removed_or_changes_fails_permanently() {
    for (status, block) in [(0xff, 512), (15 | 64, 4096)] {
        let fixture = Fixture::new(Config::default());
        let mut queue = fixture.queue(4);
        stall(&fixture, &mut queue);
        fixture.model.lock().status = status;
        fixture.model.lock().disk.geometry.block = block;
        run_for(&fixture, &mut queue, Duration::from_secs(1));
        assert!(
            drain(&mut queue).iter().all(|read| read.result.is_err() && read.bytes().is_some())
        );
        for _ in 0..2 {
            assert_eq!(kind(&run(&mut queue, fixture.read(0))), Err(ErrorKind::Gone));
        }
        assert!(queue.close());
    }
}

#[test]
fn the_capacity_follows_the_device() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(1);
    assert_eq!(kind(&run(&mut queue, fixture.read(1 << 20))), Err(ErrorKind::OutOfRange));
    fixture.model.lock().resize(2 << 20);
    assert_eq!(kind(&run(&mut queue, fixture.read(1 << 20))), Ok(0));
    fixture.model.lock().resize(4096);
    run_for(&fixture, &mut queue, Duration::from_secs(2));
    assert_eq!((queue.limits().capacity, fixture.device.limits().capacity), (4096, 4096));
    assert_eq!(kind(&run(&mut queue, fixture.read(4096))), Err(ErrorKind::OutOfRange));
}

/// The specification suggests that a device change its generation only when the changed field is
/// read, to keep the 8-bit counter from wrapping.
#[test]
fn a_new_capacity_is_seen_even_if_the_generation_waits_for_a_read() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(1);
    fixture.model.lock().disk.geometry.capacity = 4096;
    run_for(&fixture, &mut queue, Duration::from_secs(1));
    assert_eq!((queue.limits().capacity, fixture.device.limits().capacity), (4096, 4096));
}
