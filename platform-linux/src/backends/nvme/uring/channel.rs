//! A queue of NVMe commands on an io_uring.

#![allow(unsafe_code, reason = "`Driver` is an unsafe trait: it guarantees when DMA has ended")]

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use super::OpenNamespace;
use super::entries::{EntryBuilder, Payload};
use crate::backend::{Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::sys::io_uring::Ring;
use crate::{Context, Limits, RequestError, Result};

pub(super) struct NvmeRing {
    ring: Ring<Payload, [u64; 2]>,
    entries: EntryBuilder,
    depth: usize,
}

impl NvmeRing {
    pub(super) fn new(device: OpenNamespace, options: QueueOptions) -> Result<Self> {
        let ring = Ring::new(device.fd.as_fd(), options, device.buffers.clone())
            .context("cannot set up an io_uring for NVMe commands, which requires Linux 5.19")?;
        let entries = EntryBuilder::new(device, ring.registered, options.depth)?;
        Ok(Self { ring, entries, depth: options.depth })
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
        ring.keep(entries.fill(jobs, ring.batch()));
        match ring.submit() {
            Ok(true) => {}
            Ok(false) => jobs.poll_again(),
            Err(errno) => ring.retract(|user_data| {
                entries.finish(jobs, Tag(user_data as u16), Err(crate::sys::os_error(errno)));
            }),
        }
        ring.reap(|entry| entries.complete(jobs, entry.user_data, entry.result, entry.extra[0]));
    }

    fn depth(&self) -> usize {
        self.depth
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.ring.drain(&mut self.entries.scratch)
    }
}

impl Channel for NvmeRing {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::readable(&self.ring));
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.ring.announce_on(crate::sys::eventfd::event_fd().ok()?)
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
