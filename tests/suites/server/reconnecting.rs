//! A vhost-user client that reconnects gets each request served exactly once, on any of its rings.

#![allow(unsafe_code, reason = "implements `Driver` for a test device")]

use std::fs::File;
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use blkring::Limits;
use blkring::backend::event_fd;
use blkring::driver::{Driver, Jobs, Tag};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use zerocopy::{FromBytes, IntoBytes};

use crate::bad_vhost::{AVAILABLE, DATA, END, GOOD_READ, HEADER, NEXT, RawFrontend, USED, WRITE};
use crate::*;

/// A device that moves no data. It records the sector of each request, and holds back those for
/// sector 0 while `is_stalled`.
#[derive(Clone, Default)]
struct StallingDevice {
    is_stalled: Arc<AtomicBool>,
    sectors: Arc<Mutex<Vec<u64>>>,
    held: Vec<Tag>,
}

// SAFETY: the driver never accesses a job's memory.
unsafe impl Driver for StallingDevice {
    fn limits(&self) -> Limits {
        Limits::new(MIB, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            let offset = job.command().offset;
            self.sectors.lock().unwrap().push(offset / 512);
            if offset == 0 { self.held.push(job.tag()) } else { job.finish(Ok(0)) }
        }
        if !self.is_stalled.load(SeqCst) {
            self.held.drain(..).for_each(|tag| jobs.get(tag).unwrap().finish(Ok(0)));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl StallingDevice {
    fn serve(&self) -> (TestServer, RawFrontend) {
        let driver = self.clone();
        let fixture = TestServer::device(Device::from_driver(move || driver.clone()).unwrap());
        let frontend = RawFrontend::without_rings(&fixture.path("disk.sock"), 0);
        (fixture, frontend)
    }
}

/// Makes `count` reads available. Read `n` is of sector `n`, and starts at descriptor `2 * n`.
fn queue_reads(frontend: &RawFrontend, count: u16) {
    let mut chains = Vec::new();
    for n in 0..count {
        let header = HEADER + 16 * u64::from(n);
        frontend.write_memory(header, [0, u64::from(n)].as_bytes());
        frontend.write_memory(AVAILABLE + 4 + 2 * u64::from(n), (2 * n).as_bytes());
        chains.extend([(header, 16, NEXT, 2 * n + 1), (DATA, 513, WRITE, 0)]);
    }
    frontend.make_available(&chains, count);
}

fn wait_for_used(frontend: &RawFrontend, count: u16) {
    eventually(|| frontend.read_memory(USED + 2) == count.to_le_bytes());
}

/// Sends GET_INFLIGHT_FD and SET_INFLIGHT_FD for `queues` rings of eight entries.
fn share_inflight_log(frontend: &mut RawFrontend, queues: u64) -> File {
    frontend.send(15, &[], &[]);
    assert_ne!(frontend.raw.receive(20)[13] & 1 << 4, 0, "INFLIGHT_SHMFD is not offered");
    frontend.send(31, &[0, 0, 8 << 16 | queues], &[]);
    let (mut reply, mut space) =
        ([0; 36], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut parts = [IoSliceMut::new(&mut reply)];
    recvmsg(&frontend.raw.0, &mut parts, &mut control, RecvFlags::CMSG_CLOEXEC).unwrap();
    let Some(RecvAncillaryMessage::ScmRights(mut fds)) = control.drain().next() else {
        panic!("the reply has no descriptor")
    };
    let log = File::from(fds.next().unwrap());
    frontend.send(32, &<[u64; 3]>::read_from_bytes(&reply[12..]).unwrap(), &[log.as_fd()]);
    log
}

fn copy_file(from: &File, to: &File) {
    let mut bytes = vec![0; from.metadata().unwrap().len().min(END) as usize];
    from.read_exact_at(&mut bytes, 0).unwrap();
    to.write_all_at(&bytes, 0).unwrap();
}

#[test]
fn a_ring_resumes_at_its_used_index_whatever_base_is_sent() {
    // cloud-hypervisor sends the available index, and a client that has lost its state sends 0.
    for base in [3, 0] {
        let device = StallingDevice::default();
        let (_fixture, mut frontend) = device.serve();
        queue_reads(&frontend, 3);
        frontend.write_memory(USED + 2, &[1, 0]);
        frontend.send(10, &[base << 32], &[]);
        frontend.start_ring(0);
        wait_for_used(&frontend, 3);
        assert_eq!(*device.sectors.lock().unwrap(), [1, 2]);
    }
}

#[test]
fn requests_that_were_overtaken_before_a_crash_run_once_more() {
    let (before, after) = (StallingDevice::default(), StallingDevice::default());
    let (_first_server, mut old) = before.serve();
    let old_log = share_inflight_log(&mut old, 1);
    old.start_ring(0);
    before.is_stalled.store(true, SeqCst);
    queue_reads(&old, 3);
    wait_for_used(&old, 2);

    // A second server gets the shared memory as a crash of the first would have left it.
    let (_second_server, mut new) = after.serve();
    let new_log = share_inflight_log(&mut new, 1);
    copy_file(&old.memory, &new.memory);
    copy_file(&old_log, &new_log);
    before.is_stalled.store(false, SeqCst);
    queue_reads(&new, 4);
    new.send(10, &[4 << 32], &[]);
    new.start_ring(0);
    wait_for_used(&new, 4);
    assert_eq!(*after.sectors.lock().unwrap(), [0, 3]);
    let mut heads = [0, 1, 2, 3].map(|entry| new.read_memory::<1>(USED + 4 + 8 * entry)[0]);
    heads.sort_unstable();
    assert_eq!(heads, [0, 2, 4, 6]);
}

#[test]
fn a_ring_beyond_the_256th_is_kicked_and_notified() {
    let fixture = TestServer::new();
    for ring in [255, 511, 1023] {
        let mut frontend = RawFrontend::without_rings(&fixture.path("v.sock"), 0);
        frontend.send(17, &[], &[]);
        assert_eq!(frontend.raw.receive(20)[12..], *1024u64.as_bytes());
        share_inflight_log(&mut frontend, 1024);
        // As QEMU does, send the call eventfds of rings 255, 511, 767 and 1023 under one index.
        let calls: [OwnedFd; 4] = [(); 4].map(|()| event_fd().unwrap());
        calls.iter().for_each(|call| frontend.send(13, &[255], &[call.as_fd()]));
        frontend.start_ring(ring);
        let is_notified = || rustix::io::read(&calls[ring as usize / 256], &mut [0; 8]).is_ok();
        is_notified();
        assert_eq!(frontend.run(&GOOD_READ, 0, 0), 0);
        eventually(is_notified);
    }
}
