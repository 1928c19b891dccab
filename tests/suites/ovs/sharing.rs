//! On "shm", the server's device is given the same pages that `ovs_allocate` returned.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use blkring::backend::{Backend, Channel, QueueOptions, Waker};
use blkring::driver::{Driver, Jobs};
use blkring::server::{Config, Server};
use blkring::volume::{self, FormatOptions};
use blkring::{Device, Limits, Op};
use blkring_tests::c_library::converse;

use crate::*;

/// The length of the program's transfers, and of no others.
const TRANSFER_BYTES: usize = 3 * 4096;
const DISK_BYTES: usize = 8 << 20;

/// A RAM disk that records the buffer address of the last transfer of that length. Like the kernel,
/// it makes no slice of a transfer's memory, so the server may give it a client's.
#[derive(Clone)]
struct AddressRecorder {
    data: Arc<Mutex<Vec<u8>>>,
    seen: Arc<AtomicUsize>,
}

// SAFETY: it writes a job's memory only for a read, and finishes each job in the `poll` that starts
// it.
unsafe impl Driver for AddressRecorder {
    fn limits(&self) -> Limits {
        Limits::new(DISK_BYTES as u64, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut data = self.data.lock().unwrap();
        while let Some(job) = jobs.start() {
            let mut rest = &mut data[job.command().offset as usize..];
            for part in job.segments() {
                if part.len() == TRANSFER_BYTES {
                    self.seen.store(part.as_ptr().addr(), Relaxed);
                }
                let stored = rest.split_off_mut(..part.len()).unwrap().as_mut_ptr();
                let is_read = job.command().op == Op::Read;
                let (from, to) =
                    if is_read { (stored, part.as_ptr()) } else { (part.as_ptr(), stored) };
                // SAFETY: both ranges are as long as the segment, and only one is in `data`.
                unsafe { to.copy_from_nonoverlapping(from, part.len()) };
            }
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for AddressRecorder {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}

impl Backend for AddressRecorder {
    fn driver(&self) -> &'static str {
        "recorder"
    }

    fn limits(&self) -> Limits {
        Driver::limits(self)
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> blkring::Result<Box<dyn Channel>> {
        Ok(Box::new(Self::clone(&self)))
    }

    fn needs_private_memory(&self) -> bool {
        false
    }
}

/// The inode and the offset behind an address, if that is in a shared mapping.
fn backing(process: &str, address: usize) -> Option<(String, usize)> {
    let maps = std::fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    maps.lines().find_map(|line| {
        let [range, mode, offset, _, inode, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        let is_it = mode.ends_with('s') && (hex(start)..hex(end)).contains(&address);
        is_it.then(|| (inode.into(), hex(offset) + address - hex(start)))
    })
}

fn hex(text: &str) -> usize {
    usize::from_str_radix(text, 16).unwrap()
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn allocated_buffers_reach_the_device_without_a_copy() {
    let prefix = Prefix::install("ovs");
    let (data, seen) = (Arc::new(Mutex::new(vec![0; DISK_BYTES])), Arc::new(AtomicUsize::new(0)));
    let recorder = Arc::new(AddressRecorder { data, seen: seen.clone() });
    let disk = Device::from_backend(recorder, false).unwrap();
    volume::format_device(&disk, FormatOptions::default()).unwrap();
    let (pool, mut config) = (volume::open_device(disk).unwrap(), Config::default());
    pool.create("v", 1 << 20).unwrap();
    config.socket = Some(prefix.path().join("s"));
    let server = Server::pool(pool, &config).unwrap();

    let mut program = Command::new(build(&prefix, "sharing"));
    program.args(["shm", "", "0"]).env("BLKRING_SOCKET", server.socket().unwrap());
    let mut answers = 0;
    converse(&mut program, |request| {
        let [expectation, process, address] = request.split(' ').collect::<Vec<_>>()[..] else {
            panic!("unknown request from the program: {request:?}");
        };
        let ours = backing("self", seen.swap(0, Relaxed));
        assert!(ours.is_some(), "the server used memory of its own");
        assert_eq!(ours == backing(process, hex(address)), expectation == "shared", "{request}");
        answers += 1;
    });
    assert_eq!(answers, 12);
}
