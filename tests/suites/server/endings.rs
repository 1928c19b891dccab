//! Servers that are stopped or killed.

use blkring::Request;
use blkring_tests::conformance::{buffer_with, next_completion};

use crate::daemon::{Daemon, home};
use crate::*;

const BLOCK: usize = 4096;
const DEPTH: u64 = 16;

/// Spreads blocks over clusters, so that writes change the volume's map.
fn place(block: u64) -> u64 {
    block * 5 * BLOCK as u64 % (64 * MIB)
}

/// Writes blocks from `first` on, and lets `interrupt` act while the queue is full.
/// Returns those whose writes succeeded.
fn write_through(device: &Device, first: u64, interrupt: impl FnOnce()) -> Vec<u64> {
    let mut queue = device.queue(DEPTH as usize).unwrap();
    for block in first..first + DEPTH {
        let buffer = buffer_with(device, &pattern(block, BLOCK));
        queue.submit(Request::write(place(block), buffer).user_data(block)).unwrap();
    }
    queue.poll();
    interrupt();
    let completions = (0..DEPTH).map(|_| next_completion(&mut queue));
    completions.filter(|it| it.result.is_ok()).map(|it| it.user_data).collect()
}

#[track_caller]
fn assert_has(device: &Device, blocks: &[u64]) {
    blocks.iter().for_each(|&block| assert_holds(device, place(block), &pattern(block, BLOCK)));
}

#[test]
fn sigterm_keeps_every_write_that_was_answered() {
    let (home, mut answered) = (home(), Vec::new());
    for (keys, first) in [("", 0), ("transport=nbd", 100)] {
        let daemon = Daemon::start(home.path());
        let device = open(&*daemon.pool(keys), "v");
        answered.extend(write_through(&device, first, || {}));
        answered.extend(write_through(&device, first + DEPTH, || {
            assert!(daemon.terminate().success())
        }));
        assert!(device.flush().is_err() && !home.path().join("s").exists());
    }
    assert!(answered.len() as u64 >= 2 * DEPTH);
    assert_has(&open(&*volume::open(home.path().join("pool")).unwrap(), "v"), &answered);
}

#[test]
fn a_hundred_kills_lose_nothing_that_was_flushed() {
    let (home, mut flushed) = (home(), Vec::new());
    for round in 0..100 {
        let daemon = Daemon::start(home.path());
        let device = open(&*daemon.pool(["", "transport=nbd"][round as usize % 2]), "v");
        assert_has(&device, &flushed[flushed.len().saturating_sub(DEPTH as usize)..]);
        flushed.extend(write_through(&device, round * 2 * DEPTH, || {}));
        device.flush().unwrap();
        write_through(&device, (round * 2 + 1) * DEPTH, || {
            std::thread::sleep(Duration::from_micros(round * 10));
            drop(daemon);
        });
        assert!(device.read_at(0, &mut [0]).is_err());
    }
    assert_eq!(flushed.len() as u64, 100 * DEPTH);
    assert_eq!(volume::check(home.path().join("pool")).unwrap().damage, []);
    assert_has(&open(&*volume::open(home.path().join("pool")).unwrap(), "v"), &flushed);
}

#[test]
fn a_client_that_reconnects_carries_on() {
    let home = home();
    let mut daemon = Some(Daemon::start(home.path()));
    let pool = daemon.as_ref().unwrap().pool("reconnect=on");
    let device = open(&*pool, "v");
    for round in 1..4 {
        round_trip(&device, round);
        device.flush().unwrap();
        pool.resize("v", (64 + round) * MIB).unwrap();
        drop(daemon.take());
        daemon = Some(Daemon::start(home.path()));
        assert_holds(&device, 4096, &pattern(round, 8192));
        assert_eq!(device.capacity(), (64 + round) * MIB);
    }
}
