//! On "shm", the server's device is given the same pages that `ovs_allocate` returned.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blkring::devices::RamDisk;
use blkring::driver::{Driver, Jobs};
use blkring::server::{Config, Server};
use blkring::volume::{self, FormatOptions};
use blkring::{Device, Limits};
use blkring_tests::c_library::converse;

use crate::*;

/// The length of the program's transfers, and of no others.
const TRANSFER_BYTES: usize = 3 * 4096;
const DISK_BYTES: usize = 8 << 20;

/// A disk that records the buffer address of the last transfer of that length.
#[derive(Clone)]
struct AddressRecorder {
    disk: RamDisk<Arc<[AtomicUsize]>>,
    seen: Arc<AtomicUsize>,
}

// SAFETY: it never dereferences a job's memory, and passes every job unchanged to the disk.
unsafe impl Driver for AddressRecorder {
    fn limits(&self) -> Limits {
        self.disk.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if let Some(job) = jobs.start() {
            let memory = job.segments().find(|part| part.len() == TRANSFER_BYTES);
            memory.inspect(|part| self.seen.store(part.as_ptr().addr(), Relaxed));
            job.put_back();
        }
        self.disk.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.disk.stop(jobs)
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
    let words = (0..DISK_BYTES / size_of::<usize>()).map(|_| AtomicUsize::new(0));
    let recorder = AddressRecorder { disk: RamDisk::new(words.collect()), seen: Arc::default() };
    let seen = recorder.seen.clone();
    let disk = Device::from_driver(move || recorder.clone()).unwrap();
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
