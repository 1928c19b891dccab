//! Servers that are stopped or killed.

use std::os::unix::fs::MetadataExt;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use blkring::Request;
use blkring::nbd::Framing;
use blkring_tests::conformance::{buffer_with, next_completion};
use blkring_tests::nbd::script::{Offer, Script};

use crate::bad_nbd::{READ, Raw, WRITE, request};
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

/// Returns once the server has begun to stop.
fn begin_stopping(rig: Rig) -> JoinHandle<()> {
    let socket = rig.path("s");
    let stopping = thread::spawn(move || rig.server.stop().unwrap());
    eventually(|| !socket.exists());
    stopping
}

#[test]
fn a_stopping_server_refuses_options_until_the_client_aborts() {
    const SHUTTING_DOWN: u32 = 1 << 31 | 7;
    let rig = Rig::new();
    let mut client = Raw::greeted(&rig.path("s"));
    client.option(3, b"");
    assert_eq!(client.verdict(), 1);
    let stopping = begin_stopping(rig);
    for (option, data, verdict) in
        [(3, &b""[..], SHUTTING_DOWN), (7, b"\0\0\0\x01v\0\0", SHUTTING_DOWN), (2, b"", 1)]
    {
        client.option(option, data);
        assert_eq!(client.verdict(), verdict, "option {option}");
    }
    client.assert_dropped();
    stopping.join().unwrap();
}

#[test]
fn a_stopping_server_answers_what_is_in_flight_and_refuses_the_rest() {
    let ((started, has_started), (release, is_released)) = (mpsc::channel(), mpsc::channel());
    let offer = Offer { flags: 1, size: 64 * MIB, ..Offer::new(Framing::Simple) };
    let device = Script::serve(offer, move |peer| {
        let request = peer.request();
        started.send(()).unwrap();
        is_released.recv().unwrap();
        peer.send(&request.status(0));
    });
    let rig = Rig::device(blkring::open(device.uri()).unwrap());
    let [mut client, idle] = [(); 2].map(|()| Raw::ready(&rig.path("s")));
    client.request(WRITE, 0, 0, 512);
    client.send(&[1; 512]);
    has_started.recv().unwrap();
    // The stop comes in the middle of a payload, and another is larger than the server's inbox.
    client.request(WRITE, 0, 0, 512);
    client.send(&[2; 100]);
    let stopping = begin_stopping(rig);
    idle.assert_dropped();
    release.send(()).unwrap();
    assert_eq!(client.status(), 0);
    client
        .send(&[&[2; 412][..], &request(READ, 0, 0, 512), &request(WRITE, 0, 0, 1 << 20)].concat());
    client.send(&vec![3; 1 << 20]);
    assert_eq!([(); 3].map(|()| client.status()), [libc::ESHUTDOWN; 3]);
    client.assert_dropped();
    stopping.join().unwrap();
}

#[test]
fn a_client_that_reconnects_outlasts_sigterm_under_load() {
    let home = home();
    let mut daemon = Some(Daemon::start(home.path()));
    let device = open(&*daemon.as_ref().unwrap().pool("reconnect=on"), "v");
    // More than the socket takes at once, so the server stops with a write half sent.
    let data = pattern(1, 8 * MIB as usize);
    let mut queue = device.queue(2).unwrap();
    for offset in [0, 8 * MIB] {
        queue.submit(Request::write(offset, buffer_with(&device, &data))).unwrap();
    }
    queue.poll();
    // The server removes its socket when it begins to stop, which this second name shows.
    let old_socket = home.path().join("old");
    std::fs::hard_link(home.path().join("s"), &old_socket).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            assert!(daemon.take().unwrap().terminate().success());
            daemon = Some(Daemon::start(home.path()));
        });
        eventually(|| std::fs::metadata(&old_socket).is_ok_and(|it| it.nlink() == 1));
        (0..2).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0)));
    });
    drop(queue);
    [0, 8 * MIB].into_iter().for_each(|offset| assert_holds(&device, offset, &data));
}
