//! Error handling, for the faults that QEMU can inject.

use std::fs::File;
use std::os::unix::fs::FileExt;

use blkring::nvme::Controller;
use blkring::{ErrorKind, Request, Status};
use blkring_tests::conformance::{self, Waiting, assert_holds, next_completion, outcome, pattern};
use blkring_tests::guest;

use super::{BAD_SECTOR, DAMAGED, MAIN, STALLING, Trace};
use crate::routes::{self, Disk};
use crate::{is_bus_master, open};

const STALLING_DISK: Disk =
    Disk { address: STALLING, image: "stalling", ..routes::disks("container")[0] };

const UNRECOVERED_READ_ERROR: Status = Status::Nvme(0x281);
const WRITE_FAULT: Status = Status::Nvme(0x280);

pub(super) fn media_errors_fail_only_their_request() {
    let device = open(DAMAGED, "");
    let mut queue = device.queue(8).unwrap();
    let bad = BAD_SECTOR * 512;
    for offset in [0, bad - 512, bad, bad + 512] {
        queue.submit(Request::read(offset, device.buffer(512).unwrap()).user_data(offset)).unwrap();
    }
    for completion in (0..4).map(|_| next_completion(&mut queue)) {
        let failure = completion.result.err().map(|error| (error.kind(), error.status()));
        let expected = (ErrorKind::Media, Some(UNRECOVERED_READ_ERROR));
        assert_eq!(failure, (completion.user_data == bad).then_some(expected));
    }
    // This write is split into several commands, of which only one fails.
    let write = Request::write(0, device.buffer(2 << 20).unwrap());
    assert_eq!(outcome(&mut queue, write).unwrap_err().status(), Some(WRITE_FAULT));
    assert_eq!(device.read_at(bad + 7, &mut [0]).unwrap_err().kind(), ErrorKind::Media);
}

/// QEMU completes an Abort command without aborting anything, so the driver must escalate to a
/// controller reset.
pub(super) fn a_stall_leads_to_abort_and_reset() {
    let device = open(STALLING, "?timeout=2s");
    let (mut queue, mut other_queue) = (device.queue(4).unwrap(), device.queue(4).unwrap());
    for (waiting, seed) in [(Waiting::Block, 1), (Waiting::CompletionFd, 2)] {
        let mut trace = Trace::start();
        STALLING_DISK.stall_reads(&device, &mut queue, 1);
        let completion = waiting.next(&mut queue);
        guest::stall("stalling", false);
        let events = trace.events();
        let (aborted, reset) = (events.find("CMD_ABORT"), events.find("mmio_stopped"));
        assert!(aborted.is_some() && aborted < reset, "{events}");
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::TimedOut);

        let mut buffer = completion.into_buffer().expect("the buffer is returned after the reset");
        buffer.copy_from_slice(&pattern(seed, 4096));
        outcome(&mut other_queue, Request::write(8192, buffer)).unwrap();
        outcome(&mut queue, Request::flush()).unwrap();
        assert_holds(&device, 8192, &pattern(seed, 4096));
    }
}

pub(super) fn a_reset_under_load_loses_nothing() {
    let device = open(MAIN, "");
    device.write_at(0, &pattern(4, 1 << 20)).unwrap();
    let mut queue = device.queue(16).unwrap();
    for (buffer, index) in device.buffers(16, 64 << 10).unwrap().into_iter().zip(0..) {
        queue.submit(Request::read(index << 16, buffer).user_data(index << 16)).unwrap();
    }
    queue.poll();
    Controller::of(&device).unwrap().reset().unwrap();
    let expected = pattern(4, 1 << 20);
    for completion in (0..16).map(|_| next_completion(&mut queue)) {
        completion.result.unwrap();
        let wanted = &expected[completion.user_data as usize..][..64 << 10];
        conformance::assert_same(completion.bytes().unwrap(), wanted, "a read across a reset");
    }
}

/// Clears Memory Space Enable through sysfs, without VFIO's knowledge. The controller's registers
/// then read as zeros.
pub(super) fn an_unresponsive_controller_fails_every_request() {
    let device = open(STALLING, "");
    let mut queue = device.queue(4).unwrap();
    STALLING_DISK.stall_reads(&device, &mut queue, 3);
    let config =
        File::options().write(true).open(format!("/sys/bus/pci/devices/{STALLING}/config"));
    config.unwrap().write_all_at(&[4], 4).unwrap();
    let mut buffers = Vec::new();
    for completion in (0..3).map(|_| next_completion(&mut queue)) {
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::Gone);
        assert!(!is_bus_master(STALLING));
        buffers.push(completion.into_buffer().unwrap());
    }
    buffers.iter_mut().for_each(|buffer| buffer.fill(0xAA));
    guest::stall("stalling", false);
    assert_eq!(outcome(&mut queue, Request::flush()).unwrap_err().kind(), ErrorKind::Gone);
    drop((queue, device));
    open(STALLING, "").flush().unwrap();
    let is_untouched = |buffer: &blkring::Buffer| buffer.iter().all(|byte| *byte == 0xAA);
    assert!(
        buffers.iter().all(is_untouched),
        "the device wrote to a buffer after it had been returned"
    );
}
