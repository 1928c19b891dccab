//! A differential test: the same seeded calls on the `blkio` crate and on blkring's libblkio.so.1
//! must give the same results, except for the differences that docs/libblkio.md lists.

mod ours;
mod theirs;

use std::fs::File;
use std::path::Path;

use blkring::devices::Random;
use blkring_tests::c_library::Prefix;
use blkring_tests::virtio_model::Daemon;

use crate::{SIZE, VHOST_USER};

const REGION_BYTES: usize = 64 << 10;
const SEEDS: u64 = 25;

/// A value as text, or a negative errno.
type CallResult = Result<String, i32>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Type {
    Bool,
    Int,
    Uint64,
    Str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Op {
    Read,
    Write,
    Readv,
    Writev,
    Zeroes,
    Discard,
    Flush,
    ResetZone,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    op: Op,
    offset: u64,
    len: usize,
    flags: u32,
}

impl Request {
    /// An iovec array of the buffer's two halves, in reverse order.
    fn halves(&self, buffer: *mut u8) -> [libc::iovec; 2] {
        let iov_len = self.len / 2;
        [iov_len, 0].map(|at| libc::iovec { iov_base: buffer.wrapping_add(at).cast(), iov_len })
    }
}

#[derive(Clone, Debug)]
enum Call {
    Get(&'static str, Type),
    /// Sets a property to a number, converted to the given type. A string gets its decimal digits.
    Set(&'static str, Type, i32),
    SetText(&'static str, String),
    Connect,
    Start,
    AddQueue,
    /// Waits for one completion with no request outstanding.
    WaitWithNoRequests,
}

/// One instance of an implementation of libblkio.
trait Library {
    fn call(&mut self, call: &Call) -> CallResult;
    /// Allocates and maps a region of `REGION_BYTES`.
    fn region(&mut self) -> *mut u8;
    /// Executes a request on the first queue, and returns the `ret` of its completion.
    ///
    /// # Safety
    /// `buffer` must be the start of the region that [`region`](Self::region) returned.
    #[allow(unsafe_code, reason = "the request is given a raw buffer pointer")]
    unsafe fn execute(&mut self, request: Request, buffer: *mut u8) -> i32;
}

const FROM_CREATE: &str = "can-add-queues driver read-only direct nonsense";
const FROM_CONNECT: &str = "capacity max-queues num-queues num-poll-queues supports-poll-queues \
    needs-mem-regions needs-mem-region-fd optimal-io-alignment optimal-io-size request-alignment \
    flush-needed buf-alignment can-grow max-segments max-write-zeroes-len discard-alignment \
    discard-alignment-offset max-discard-len num-entries queue-size max-queue-size max-mem-regions \
    may-pin-mem-regions mem-region-alignment optimal-buf-alignment supports-fua-natively \
    max-segment-len max-transfer";

/// Whether the two implementations intentionally report different values for this property.
fn differs(driver: &str, name: &str) -> bool {
    let names = match driver {
        VHOST_USER => "flush-needed max-mem-regions mem-region-alignment optimal-buf-alignment",
        _ => "discard-alignment may-pin-mem-regions supports-fua-natively",
    };
    names.split(' ').any(|it| it == name)
}

fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    choices[random.below(choices.len() as u64) as usize]
}

fn random_call(random: &mut Random) -> Call {
    let names: Vec<_> = FROM_CREATE.split(' ').chain(FROM_CONNECT.split(' ')).collect();
    let settable = ["read-only", "num-queues", "num-poll-queues", "num-entries", "queue-size"];
    let name = if random.one_in(2) { pick(random, &names) } else { pick(random, &settable) };
    let kind = pick(random, &[Type::Bool, Type::Int, Type::Int, Type::Uint64, Type::Str]);
    match random.below(100) {
        0..2 => Call::Connect,
        2 => Call::Start,
        3 => Call::AddQueue,
        4..10 => {
            Call::SetText(name, pick(random, &["", "TRUE", "+1", " 1", "0x1", "false"]).into())
        }
        10..50 if name != "direct" => Call::Set(name, kind, pick(random, &[-1, 0, 1, 2, 3, 64])),
        _ => Call::Get(name, kind),
    }
}

fn random_request(random: &mut Random, is_writable: bool) -> Request {
    use Op::*;
    let op = pick(random, &[Read, Read, Write, Write, Readv, Writev, Zeroes, Flush, ResetZone]);
    // The data of a discarded range is unspecified, so that range is never read.
    let (op, start) = match random.below(20) {
        0 => (Discard, SIZE / 2),
        1 if matches!(op, Read | Readv | Write | Writev) => (op, SIZE - (32 << 10)),
        _ => (op, 0),
    };
    let flags = match op {
        _ if random.one_in(10) => pick(random, &[1, 2, 4, 8, 1 << 20]),
        Zeroes if is_writable => random.below(4) as u32,
        _ => 0,
    };
    let len = (1 + random.below(REGION_BYTES as u64 / 1024) as usize) * 1024;
    Request { op, offset: start + random.below(128) * 512, len, flags }
}

struct Pair<'a> {
    driver: &'a str,
    sides: [Box<dyn Library + 'a>; 2],
    is_connected: bool,
    mismatches: &'a mut Vec<String>,
}

impl Pair<'_> {
    fn call(&mut self, call: &Call) -> CallResult {
        let [ours, theirs] = self.sides.each_mut().map(|side| side.call(call));
        let is_intended = match *call {
            Call::Get(name, _) if !self.is_connected => {
                ours == Err(-libc::ENODEV) && theirs.is_ok() && FROM_CONNECT.contains(name)
            }
            Call::Get(name, _) => ours.is_ok() && theirs.is_ok() && differs(self.driver, name),
            _ => false,
        };
        if ours != theirs && !is_intended {
            self.mismatches.push(format!("{call:?}: ours {ours:?}, theirs {theirs:?}"));
        }
        self.is_connected |= matches!(call, Call::Connect) && ours.is_ok();
        ours
    }

    fn configure(&mut self, random: &mut Random) {
        for _ in 0..300 {
            let call = random_call(random);
            // The I/O phase needs a regular queue, and the crate hangs on a virtqueue that is too
            // small for one request.
            if matches!(call, Call::Start) && self.is_connected {
                let _ = self.call(&Call::Set("num-queues", Type::Int, 1));
                let _ = self.call(&Call::Set("queue-size", Type::Int, 64));
            }
            let _ = self.call(&call);
        }
        let counts = [("num-queues", 1), ("num-poll-queues", 0), ("queue-size", 64)];
        let counts = counts.map(|(name, count)| Call::Set(name, Type::Int, count));
        for call in [Call::Connect].iter().chain(&counts).chain(&[Call::Start]) {
            let _ = self.call(call);
        }
        for name in FROM_CONNECT.split(' ') {
            let _ = self.call(&Call::Get(name, Type::Str));
        }
    }

    #[allow(unsafe_code, reason = "fills and reads the libraries' memory regions")]
    fn transfer(&mut self, random: &mut Random) {
        let is_writable = self.call(&Call::Get("read-only", Type::Bool)) == Ok("false".into());
        let regions = self.sides.each_mut().map(|side| side.region());
        for _ in 0..60 {
            let (request, mut data) = (random_request(random, is_writable), vec![0; REGION_BYTES]);
            random.fill(&mut data);
            // SAFETY: each region is `REGION_BYTES` long, and its library accesses it only during
            // `execute`, which waits for the completion.
            let [ours, theirs] = [0, 1].map(|side| unsafe {
                regions[side].copy_from(data.as_ptr(), REGION_BYTES);
                let ret = self.sides[side].execute(request, regions[side]);
                (ret, (ret == 0).then(|| std::slice::from_raw_parts(regions[side], REGION_BYTES)))
            });
            // Most file systems do not support the fallocate mode with which the crate discards.
            let is_intended = request.op == Op::Discard
                && theirs.0 == -libc::ENOTSUP
                && ours.0 == if is_writable { 0 } else { -libc::EBADF };
            if ours != theirs && !is_intended {
                self.mismatches.push(format!("{request:?}: ours {}, theirs {}", ours.0, theirs.0));
            }
        }
        assert_eq!(self.call(&Call::WaitWithNoRequests), Err(-libc::EINVAL));
        assert!(self.call(&Call::Get("capacity", Type::Uint64)).is_ok());
    }
}

fn compare(prefix: &Prefix, driver: &str, paths: [&Path; 2]) {
    let (library, mut mismatches) = (prefix.lib().join("libblkio.so.1"), Vec::new());
    for seed in 1..=SEEDS {
        let mut sides: [Box<dyn Library>; 2] =
            [Box::new(ours::Ours::new(&library, driver)), Box::new(theirs::Theirs::new(driver))];
        for (side, path) in sides.iter_mut().zip(paths) {
            side.call(&Call::SetText("path", path.display().to_string())).unwrap();
        }
        let mut pair = Pair { driver, sides, is_connected: false, mismatches: &mut mismatches };
        let random = &mut Random::new(seed);
        pair.configure(random);
        pair.transfer(random);
    }
    mismatches.sort();
    mismatches.dedup();
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn io_uring_agrees() {
    let prefix = Prefix::install("blkio");
    let paths = ["ours", "theirs"].map(|name| prefix.path().join(name));
    paths.iter().for_each(|path| File::create(path).and_then(|it| it.set_len(SIZE)).unwrap());
    compare(&prefix, "io_uring", [&paths[0], &paths[1]]);
    assert!(std::fs::read(&paths[0]).unwrap() == std::fs::read(&paths[1]).unwrap());
}

#[test]
#[ignore = "needs a C compiler and qemu-storage-daemon; run tests/run"]
fn vhost_user_agrees() {
    let [ours, theirs] = [(); 2].map(|()| Daemon::with_image(SIZE, "num-queues=4"));
    compare(&Prefix::install("blkio"), VHOST_USER, [&ours.socket(), &theirs.socket()]);
    assert!(std::fs::read(ours.image()).unwrap() == std::fs::read(theirs.image()).unwrap());
}
