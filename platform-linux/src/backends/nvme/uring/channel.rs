//! A queue of NVMe commands on an io_uring.

#![allow(unsafe_code, reason = "`Driver` is an unsafe trait: it guarantees when DMA has ended")]

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use blkring_drivers::nvme::FormatLease;

use super::OpenNamespace;
use super::admin::SharedFormatLock;
use super::entries::EntryBuilder;
use crate::backend::{Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::memory::io_uring::BufferRegistration;
use crate::sys::io_uring::CommandRing;
use crate::{Context, Limits, RequestError, Result};

pub(super) struct NvmeRing {
    /// Declared before `ring`, so that it is dropped first.
    _buffers: BufferRegistration,
    ring: CommandRing,
    entries: EntryBuilder,
    depth: usize,
    /// Leaked if commands stay with the kernel after the queue has stopped.
    format_lease: Option<FormatLease<SharedFormatLock>>,
}

impl NvmeRing {
    pub(super) fn new(device: OpenNamespace, options: QueueOptions) -> Result<Self> {
        let format_lease = FormatLease::new(device.controller.formats.clone(), &device.namespace)?;
        let depth = options.depth.min(device.namespace.max_depth());
        let ring = CommandRing::new(device.controller.fd.as_fd(), depth, options.polled)
            .context("cannot set up an io_uring for NVMe commands, which requires Linux 5.19")?;
        let buffers = device.buffers.register_with(ring.shared_fd().clone());
        let entries = EntryBuilder::new(device, buffers.domain, depth)?;
        Ok(Self { _buffers: buffers, ring, entries, depth, format_lease: Some(format_lease) })
    }
}

// SAFETY: a job whose SQE has reached the kernel is finished only after its CQE, and `stop` waits
// for all such CQEs.
unsafe impl Driver for NvmeRing {
    fn limits(&self) -> Limits {
        self.entries.device.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let Self { ring, entries, .. } = self;
        ring.commit(entries.fill(jobs, ring.sq_cursor()));
        match ring.submit() {
            Ok(true) => {}
            Ok(false) => jobs.poll_again(),
            Err(errno) => ring.withdraw_unsubmitted(|user_data| {
                entries.finish(jobs, Tag(user_data as u16), Err(crate::sys::os_error(errno)));
            }),
        }
        ring.reap(|cqe| entries.complete(jobs, cqe.user_data(), cqe.result(), cqe.big_cqe[0]));
    }

    fn depth(&self) -> usize {
        self.depth
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        self.entries.cancel(jobs, tag, |user_data| self.ring.cancel(user_data));
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        let is_drained = self.entries.scratch.leak_unless(self.ring.drain());
        if !is_drained {
            std::mem::forget(self.format_lease.take());
        }
        is_drained
    }
}

impl Channel for NvmeRing {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::shared_readable(self.ring.shared_fd()));
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.ring.register_eventfd(crate::sys::eventfd::event_fd().ok()?)
    }

    fn sleep(
        &mut self,
        _: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        Some(self.ring.sleep(timeout, mask))
    }
}
