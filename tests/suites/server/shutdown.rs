//! What clients see, and what data survives, when the server is stopped or killed.

use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use blkring::Request;
use blkring::nbd::Framing;
use blkring_tests::conformance::{buffer_with, next_completion};
use blkring_tests::nbd::script::{Offer, Script};

use crate::bad_nbd::{READ, RawClient, WRITE, request};
use crate::daemon::{Daemon, create_pool};
use crate::*;

const BLOCK_BYTES: usize = 4096;
const DEPTH: u64 = 16;

/// Spreads blocks over clusters, so that writes change the volume's map.
fn offset_of(block: u64) -> u64 {
    block * 5 * BLOCK_BYTES as u64 % (64 * MIB)
}

/// Writes `DEPTH` blocks from `first` on, and calls `interrupt` while the writes are in flight.
/// Returns the blocks whose writes succeeded.
fn write_batch(device: &Device, first: u64, interrupt: impl FnOnce()) -> Vec<u64> {
    let mut queue = device.queue(DEPTH as usize).unwrap();
    for block in first..first + DEPTH {
        let buffer = buffer_with(device, &pattern(block, BLOCK_BYTES));
        queue.submit(Request::write(offset_of(block), buffer).user_data(block)).unwrap();
    }
    queue.poll();
    interrupt();
    let completions = (0..DEPTH).map(|_| next_completion(&mut queue));
    completions.filter(|it| it.result.is_ok()).map(|it| it.user_data).collect()
}

#[track_caller]
fn assert_blocks_written(device: &Device, blocks: &[u64]) {
    blocks
        .iter()
        .for_each(|&block| assert_holds(device, offset_of(block), &pattern(block, BLOCK_BYTES)));
}

#[test]
fn sigterm_keeps_every_acknowledged_write() {
    let (directory, mut acknowledged) = (create_pool(), Vec::new());
    for (keys, first) in [("", 0), ("transport=nbd", 100)] {
        let daemon = Daemon::start(directory.path());
        let device = open(&*daemon.pool(keys), "v");
        acknowledged.extend(write_batch(&device, first, || {}));
        acknowledged
            .extend(write_batch(&device, first + DEPTH, || assert!(daemon.terminate().success())));
        assert!(device.flush().is_err() && !directory.path().join("s").exists());
    }
    assert!(acknowledged.len() as u64 >= 2 * DEPTH);
    assert_blocks_written(
        &open(&*volume::open(directory.path().join("pool")).unwrap(), "v"),
        &acknowledged,
    );
}

#[test]
fn a_hundred_kills_lose_nothing_that_was_flushed() {
    let (directory, mut flushed) = (create_pool(), Vec::new());
    for round in 0..100 {
        let daemon = Daemon::start(directory.path());
        let device = open(&*daemon.pool(["", "transport=nbd"][round as usize % 2]), "v");
        assert_blocks_written(&device, &flushed[flushed.len().saturating_sub(DEPTH as usize)..]);
        flushed.extend(write_batch(&device, round * 2 * DEPTH, || {}));
        device.flush().unwrap();
        write_batch(&device, (round * 2 + 1) * DEPTH, || {
            std::thread::sleep(Duration::from_micros(round * 10));
            drop(daemon);
        });
        assert!(device.read_at(0, &mut [0]).is_err());
    }
    assert_eq!(flushed.len() as u64, 100 * DEPTH);
    assert_eq!(volume::check(directory.path().join("pool")).unwrap().damage, []);
    assert_blocks_written(
        &open(&*volume::open(directory.path().join("pool")).unwrap(), "v"),
        &flushed,
    );
}

#[test]
fn a_reconnecting_client_survives_a_kill() {
    let directory = create_pool();
    let mut daemon = Some(Daemon::start(directory.path()));
    let pool = daemon.as_ref().unwrap().pool("reconnect=on");
    let device = open(&*pool, "v");
    for round in 1..4 {
        round_trip(&device, round);
        device.flush().unwrap();
        pool.resize("v", (64 + round) * MIB).unwrap();
        drop(daemon.take());
        daemon = Some(Daemon::start(directory.path()));
        assert_holds(&device, 4096, &pattern(round, 8192));
        assert_eq!(device.capacity(), (64 + round) * MIB);
    }
}

/// Returns once the server has begun to stop.
fn begin_stopping(fixture: TestServer) -> JoinHandle<()> {
    let socket = fixture.path("s");
    let stopping = thread::spawn(move || fixture.server.stop().unwrap());
    eventually(|| !socket.exists());
    stopping
}

#[test]
fn a_stopping_server_refuses_options_until_the_client_aborts() {
    const SHUTTING_DOWN: u32 = 1 << 31 | 7;
    let fixture = TestServer::new();
    let mut client = RawClient::after_greeting(&fixture.path("s"));
    client.option(3, b"");
    assert_eq!(client.reply_type(), 1);
    let stopping = begin_stopping(fixture);
    for (option, data, reply_type) in
        [(3, &b""[..], SHUTTING_DOWN), (7, b"\0\0\0\x01v\0\0", SHUTTING_DOWN), (2, b"", 1)]
    {
        client.option(option, data);
        assert_eq!(client.reply_type(), reply_type, "option {option}");
    }
    client.assert_disconnected();
    stopping.join().unwrap();
}

#[test]
fn a_stopping_server_answers_what_is_in_flight_and_leaves_the_rest_unanswered() {
    let ((started, has_started), (release, is_released)) = (mpsc::channel(), mpsc::channel());
    let offer = Offer { flags: 1, size: 64 * MIB, ..Offer::new(Framing::Simple) };
    let device = Script::serve(offer, move |peer| {
        let request = peer.request();
        started.send(()).unwrap();
        is_released.recv().unwrap();
        peer.send(&request.status(0));
    });
    let fixture = TestServer::device(blkring::open(device.uri()).unwrap());
    let [mut client, idle] = [(); 2].map(|()| RawClient::in_transmission(&fixture.path("s")));
    client.request(WRITE, 0, 0, 512);
    client.send(&[1; 512]);
    has_started.recv().unwrap();
    // The server stops in the middle of this payload. A later payload is larger than the server's
    // receive buffer.
    client.request(WRITE, 0, 0, 512);
    client.send(&[2; 100]);
    let stopping = begin_stopping(fixture);
    idle.assert_disconnected();
    release.send(()).unwrap();
    assert_eq!(client.status(), 0);
    client
        .send(&[&[2; 412][..], &request(READ, 0, 0, 512), &request(WRITE, 0, 0, 1 << 20)].concat());
    client.send(&vec![3; 1 << 20]);
    // QEMU and Linux send an unanswered request again, but pass any error on to the application.
    assert_eq!(client.0.read(&mut [0; 16]).unwrap_or(0), 0);
    client.assert_disconnected();
    stopping.join().unwrap();
}

#[test]
fn a_reconnecting_client_survives_sigterm_under_load() {
    let directory = create_pool();
    let mut daemon = Some(Daemon::start(directory.path()));
    let device = open(&*daemon.as_ref().unwrap().pool("reconnect=on"), "v");
    // The writes exceed the socket buffer, so the server stops with one of them half sent.
    let data = pattern(1, 8 * MIB as usize);
    let mut queue = device.queue(2).unwrap();
    for offset in [0, 8 * MIB] {
        queue.submit(Request::write(offset, buffer_with(&device, &data))).unwrap();
    }
    queue.poll();
    // The server unlinks its socket when it begins to stop. The link count of a hard link shows
    // that, even after the next server has created a new socket.
    let old_socket = directory.path().join("old");
    std::fs::hard_link(directory.path().join("s"), &old_socket).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            assert!(daemon.take().unwrap().terminate().success());
            daemon = Some(Daemon::start(directory.path()));
        });
        eventually(|| std::fs::metadata(&old_socket).is_ok_and(|it| it.nlink() == 1));
        (0..2).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0)));
    });
    drop(queue);
    [0, 8 * MIB].into_iter().for_each(|offset| assert_holds(&device, offset, &data));
}
