//! The blocking calls on `Device`, from several threads.

use std::io::Read;
use std::thread;
use std::time::Instant;

use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{Device, ErrorKind, Request, RequestError};
use blkring_tests::conformance::{TEST_TIMEOUT, assert_holds, eventually, pattern};
use blkring_tests::nbd::Server;

use crate::gate::{Gate, Queues};
use crate::trace::{self, Trace, section};
use crate::{file_with, open_file};

/// Runs `call` on eight threads, while the gate holds every request until all eight have arrived.
fn on_eight_threads(gate: &Gate, call: impl Fn(u64) + Sync) {
    gate.close_for(8);
    let (call, start) = (&call, Instant::now());
    thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|index| scope.spawn(move || call(index))).collect();
        while !threads.iter().all(|it| it.is_finished()) && start.elapsed() < TEST_TIMEOUT {
            thread::sleep(TEST_TIMEOUT / 10_000);
        }
        gate.open();
    });
    assert!(start.elapsed() < TEST_TIMEOUT, "the eight requests were never in flight together");
}

#[test]
fn eight_calls_are_in_flight_at_once() {
    for queues in [Queues::One, Queues::Cheap] {
        let (gate, device) = Gate::device(queues);
        on_eight_threads(&gate, |index| {
            device.write_at(index * 512, &pattern(index, 512)).unwrap()
        });
        on_eight_threads(&gate, |index| assert_holds(&device, index * 512, &pattern(index, 512)));
        on_eight_threads(&gate, |_| assert_holds(&device, 0, &pattern(0, 512)));
        on_eight_threads(&gate, |index| {
            let done = device.execute(Request::flush().user_data(index + 100)).unwrap();
            assert_eq!((done.user_data, done.result), (index + 100, Ok(0)));
        });
    }
}

#[test]
fn a_device_with_one_queue_gives_it_up_only_between_calls() {
    let (gate, device) = Gate::device(Queues::One);
    gate.close();
    thread::scope(|scope| {
        scope.spawn(|| device.flush().unwrap());
        eventually(|| gate.state().arrivals == 1);
        let refusal = device.queue(1).map(drop).map_err(|error| error.kind());
        gate.open();
        assert_eq!(refusal, Err(ErrorKind::Busy));
    });
    let queue = device.queue(1).unwrap();
    assert_eq!(device.flush().unwrap_err().kind(), ErrorKind::Busy);
    drop(queue);
    device.flush().unwrap();
}

/// More threads than run at once write their own bytes of the same blocks, and read them back.
fn check_neighbours_keep_their_bytes(device: &blkring::Device) {
    const THREADS: u8 = 40;
    thread::scope(|scope| {
        for index in 0..THREADS {
            scope.spawn(move || {
                for round in (0..10).rev() {
                    let (offset, bytes) = (u64::from(index) * 101, [index + round; 101]);
                    device.write_at(offset, &bytes).unwrap();
                    assert_holds(device, offset, &bytes);
                }
            });
        }
    });
    assert_holds(device, 0, &(0..THREADS).flat_map(|index| [index; 101]).collect::<Vec<_>>());
}

#[test]
fn unaligned_writes_to_one_block_do_not_undo_each_other() {
    check_neighbours_keep_their_bytes(&Gate::device(Queues::One).1);
    check_neighbours_keep_their_bytes(&blkring::open("mem:?size=1M").unwrap());
    let file = file_with(&[]);
    check_neighbours_keep_their_bytes(&open_file(&file, "direct=on&can-grow=on"));
    assert_eq!(file.as_file().metadata().unwrap().len(), 4040);
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn threads_share_one_nbd_connection() {
    let server = Server::nbdkit(&["--filter=limit", "memory", "1M", "limit=1"]);
    check_neighbours_keep_their_bytes(&blkring::open(server.uri()).unwrap());
}

#[test]
fn a_read_sees_all_of_a_write_or_none() {
    const LEN: usize = 600 << 10;
    let device = blkring::open("mem:?size=1M").unwrap();
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..100).for_each(|it| device.write_at(1, &vec![it; LEN]).unwrap()));
        let mut bytes = vec![0; LEN];
        while !writer.is_finished() {
            device.read_at(1, &mut bytes).unwrap();
            assert_eq!(bytes[0], bytes[LEN - 1]);
        }
    });
}

#[test]
fn the_calls_follow_a_file_that_grows_and_shrinks() {
    for keys in ["", "direct=on", "io-uring=off"] {
        let (file, data) = (file_with(&[1; 4096]), pattern(1, 20_000));
        let device = open_file(&file, keys);
        assert_holds(&device, 0, &[1; 4096]);
        std::fs::write(&file, &data).unwrap();
        assert_holds(&device, 0, &data);
        file.as_file().set_len(8192).unwrap();
        let mut rest = Vec::new();
        device.cursor().read_to_end(&mut rest).unwrap();
        assert!(rest == data[..8192], "{keys}");
        file.as_file().set_len(4096).unwrap();
        assert_eq!(device.read_at(4096, &mut [0]).unwrap_err().kind(), ErrorKind::OutOfRange);
        file.as_file().set_len(1 << 20).unwrap();
        device.write_at(1 << 19, b"far").unwrap();
    }
}

#[test]
#[ignore = "needs strace and qemu-nbd; run tests/run"]
fn a_call_makes_no_fstat() {
    const KEYS: [&str; 3] = ["direct=off", "direct=on", "can-grow=on"];
    let Some(uri) = trace::argument() else {
        let image = file_with(&[0; 4096]);
        let server = Server::qemu_nbd(image.path(), &[]);
        let trace = Trace::of_this_test(&server.uri());
        let calls = trace.calls("nbd");
        // On a slow machine, some waits end at a tick rather than with the reply.
        assert!(calls.named("send") == 100 && calls.total() <= 320, "{calls:?}");
        for keys in KEYS {
            assert_eq!(trace.calls(&format!("{keys} reads")).named("stat"), 0);
            assert_eq!(trace.calls(&format!("{keys} writes")).named("stat"), 0);
        }
        assert_eq!(trace.calls("direct=off reads").total(), 100);
        return assert_eq!(trace.calls("cursor").total(), 100);
    };
    let remote = blkring::open(uri).unwrap();
    let read = |_| remote.read_at(0, &mut [0; 4096]).unwrap();
    read(0);
    section("nbd", || (0..100).for_each(read));
    let file = file_with(&pattern(1, 1 << 20));
    for keys in KEYS {
        let device = open_file(&file, keys);
        let read = |index: u64| device.read_at(index * 4096 + 1, &mut [0; 100]).unwrap();
        (0..2).for_each(read);
        section(&format!("{keys} reads"), || (0..100).for_each(read));
        if keys == "direct=off" {
            let mut cursor = device.cursor();
            section("cursor", || (0..100).for_each(|_| cursor.read_exact(&mut [0; 99]).unwrap()));
        }
        let write = |index: u64| device.write_at(index * 4096 + 1, &[0; 100]).unwrap();
        section(&format!("{keys} writes"), || (0..20).for_each(write));
    }
}

struct Passthrough;

impl Layer for Passthrough {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "passthrough"
    }

    fn queue(&self, _: usize) -> blkring::Result<Self> {
        Ok(Self)
    }
}

impl LayerQueue for Passthrough {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        io.forward(0, io.command().offset)
    }
}

#[test]
fn calls_through_a_layer_work_again_after_an_abandoned_flush() {
    for queues in [Queues::One, Queues::Cheap] {
        let (gate, beneath) = Gate::device(queues);
        let device = Device::from_layer(Passthrough, vec![beneath]).unwrap();
        gate.close();
        gate.state().abandons = true;
        assert_eq!(device.flush().unwrap_err().kind(), ErrorKind::TimedOut);

        gate.state().abandons = false;
        gate.open();
        device.flush().unwrap();
        assert_eq!(gate.state().flushes, 1);
    }
}
