//! A queue of NVMe commands on an io_uring.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use super::Target;
use super::codec::{Codec, Payload};
use crate::backend::{Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::sys::io_uring::Ring;
use crate::{Context, Limits, RequestError, Result};

pub(super) struct NvmeRing {
    ring: Ring<Payload, [u64; 2]>,
    codec: Codec,
    depth: usize,
}

impl NvmeRing {
    pub(super) fn new(target: Target, options: QueueOptions) -> Result<Self> {
        let ring = Ring::new(target.fd.as_fd(), options, target.buffers.clone())
            .context("cannot set up an io_uring for NVMe commands, which takes Linux 5.19")?;
        let codec = Codec::new(target, ring.registered, options.depth)?;
        Ok(Self { ring, codec, depth: options.depth })
    }
}

// SAFETY: a job that has an entry ends only after that has completed, and `stop` waits for it.
unsafe impl Driver for NvmeRing {
    fn limits(&self) -> Limits {
        self.codec.target.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let Self { ring, codec, .. } = self;
        ring.keep(codec.fill(jobs, ring.batch()));
        match ring.submit() {
            Ok(true) => {}
            Ok(false) => jobs.poll_again(),
            Err(errno) => ring.retract(|user_data| {
                codec.finish(jobs, Tag(user_data as u16), Err(crate::sys::os_error(errno)));
            }),
        }
        ring.reap(|entry| codec.complete(jobs, entry.user_data, entry.result, entry.extra[0]));
    }

    fn depth(&self) -> usize {
        self.depth
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.ring.drain(&mut self.codec.scratch)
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
