//! What the polled path does not do, and how seldom it rings.

use blkring::Request;
use blkring_tests::allocations;
use blkring_tests::nvme_model::Config;

use crate::rig::{Queue, Rig};

/// Sends `size` reads in one poll, and takes their completions.
fn batch(rig: &Rig, queue: &mut Queue, size: usize) {
    (0..size).for_each(|_| queue.submit(rig.read(0)).unwrap());
    queue.poll();
    (0..size).for_each(|_| assert_eq!(rig.next(queue).result, Ok(0)));
}

#[test]
fn a_batch_rings_once_and_reads_no_register() {
    let rig = Rig::default();
    let mut queue = rig.queue(32);
    let reads = rig.model.lock().seen.register_reads;
    for rung in 1..=48 {
        batch(&rig, &mut queue, 32);
        assert_eq!(rig.model.lock().seen.sq_doorbells, rung);
    }
    (0..1000).for_each(|_| assert!(!queue.poll()));
    let seen = rig.model.lock().seen.clone();
    assert_eq!((seen.sq_doorbells, seen.cq_doorbells, seen.register_reads), (48, 16, reads));
}

#[test]
fn at_depth_one_the_head_doorbell_is_rung_once_per_ring() {
    let rig = Rig::default();
    rig.read_many(&mut rig.queue(1), 1270);
    assert_eq!(rig.model.lock().seen.cq_doorbells, 10);
}

#[test]
fn no_request_allocates() {
    for sgls in [false, true] {
        let rig = Rig::new(Config { sgls, mapped_doorbells: true, ..Config::default() });
        let mut queue = rig.queue(8);
        let requests = [
            rig.read(0),
            Request::write(0, rig.buffer(1 << 20)),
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
            rig.model.work();
        }
        assert!(completions.iter().all(|completion| completion.result.is_ok()));
        assert_eq!(count, 0);
    }
}

#[test]
fn shadow_doorbells_are_rung_only_while_the_controller_asks() {
    let rig = Rig::new(Config { shadow_doorbells: true, ..Config::default() });
    let mut queue = rig.queue(8);
    for rung in 1..=40 {
        (0..7).for_each(|_| queue.submit(rig.read(0)).unwrap());
        // The model works only when it is rung, so a lost ring would leave nothing to pop.
        queue.poll();
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), 7);
        assert_eq!(rig.model.lock().seen.sq_doorbells, rung);
    }
    rig.model.lock().faults.polls_shadow = true;
    rig.model.work();
    (0..64).for_each(|_| batch(&rig, &mut queue, 7));
    // What remains is one ring each time that the tail wraps.
    assert_eq!(rig.model.lock().seen.sq_doorbells, 40 + 7);
}
