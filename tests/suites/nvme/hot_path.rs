//! The polled path reads no register, allocates nothing and writes few doorbells.

use blkring::Request;
use blkring_tests::allocations;
use blkring_tests::nvme_model::Config;

use crate::fixture::{Fixture, Queue};

/// Sends `size` reads in one poll, and takes their completions.
fn batch(fixture: &Fixture, queue: &mut Queue, size: usize) {
    (0..size).for_each(|_| queue.submit(fixture.read(0)).unwrap());
    queue.poll();
    (0..size).for_each(|_| assert_eq!(fixture.next_completion(queue).result, Ok(0)));
}

#[test]
fn a_batch_writes_one_doorbell_and_reads_no_register() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(32);
    let reads = fixture.model.lock().stats.register_reads;
    for doorbell_writes in 1..=48 {
        batch(&fixture, &mut queue, 32);
        assert_eq!(fixture.model.lock().stats.sq_doorbells, doorbell_writes);
    }
    (0..1000).for_each(|_| assert!(!queue.poll()));
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.sq_doorbells, stats.cq_doorbells, stats.register_reads), (48, 16, reads));
}

#[test]
fn at_depth_one_the_head_doorbell_is_written_once_per_wrap() {
    let fixture = Fixture::default();
    fixture.read_many(&mut fixture.queue(1), 630);
    assert_eq!(fixture.model.lock().stats.cq_doorbells, 10);
}

#[test]
fn no_request_allocates() {
    for sgls in [false, true] {
        let fixture = Fixture::new(Config { sgls, mapped_doorbells: true, ..Config::default() });
        let mut queue = fixture.queue(8);
        let requests = [
            fixture.read(0),
            Request::write(0, fixture.buffer(1 << 20)),
            Request::write_zeroes(0, 4096),
            Request::discard(0, 4096),
            Request::flush(),
        ];
        let mut completions = Vec::with_capacity(requests.len());
        let mut count = allocations::during(|| {
            requests.into_iter().for_each(|request| queue.submit(request).unwrap())
        });
        while queue.outstanding() > 0 {
            count += allocations::during(|| {
                queue.poll();
                queue.tick();
                completions.extend(queue.pop());
            });
            fixture.model.work();
        }
        assert!(completions.iter().all(|completion| completion.result.is_ok()));
        assert_eq!(count, 0);
    }
}

#[test]
fn with_shadow_doorbells_the_register_is_written_only_as_event_idx_requires() {
    let fixture = Fixture::new(Config { shadow_doorbells: true, ..Config::default() });
    let mut queue = fixture.queue(8);
    for doorbell_writes in 1..=40 {
        (0..7).for_each(|_| queue.submit(fixture.read(0)).unwrap());
        // The model runs only on a doorbell write, so a missed write would leave nothing to pop.
        queue.poll();
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), 7);
        assert_eq!(fixture.model.lock().stats.sq_doorbells, doorbell_writes);
    }
    fixture.model.lock().faults.polls_shadow = true;
    fixture.model.work();
    (0..64).for_each(|_| batch(&fixture, &mut queue, 7));
    // The only further doorbell writes are one for each time that the tail wraps.
    assert_eq!(fixture.model.lock().stats.sq_doorbells, 40 + 7);
}
