//! A queue on an io_uring. A read goes from `poll` to the kernel and back without leaving it.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::Target;
use super::workers::Workers;
use crate::backend::{Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::raw::Segment;
use crate::sys::io_uring::{Buffers, Cursor, Ring, Scratch, Sqe, opcode};
use crate::sys::os_error;
use crate::{Command, Context, Flags, Limits, Op, RequestError, Result};

type Entry = Sqe<[u64; 2]>;

const FSYNC_DATASYNC: u32 = 1;

pub(super) struct RingChannel {
    ring: Ring<[u64; 2], ()>,
    /// False on a zoned device, as the kernel may reorder the entries of a ring.
    ring_writes: bool,
    slow: Slow,
}

/// What only the rare paths need.
struct Slow {
    workers: Workers,
    scratch: Scratch,
    target: Arc<Target>,
    options: QueueOptions,
}

#[inline]
fn transfer_flags(command: Command) -> u32 {
    if command.flags.contains(Flags::FUA) { libc::RWF_DSYNC as u32 } else { 0 }
}

impl RingChannel {
    pub(super) fn new(
        target: Arc<Target>,
        options: QueueOptions,
        buffers: Arc<Buffers>,
    ) -> Result<Self> {
        let limits = target.geometry.limits;
        let ring = Ring::new(target.fd.as_fd(), options, buffers);
        let ring = ring.context("cannot set up an io_uring")?;
        let workers = Workers::new(target.clone(), options.depth)?;
        let scratch = Scratch::new(options.depth, limits.max_segments)?;
        let slow = Slow { workers, scratch, target, options };
        Ok(Self { ring, ring_writes: limits.zones.is_none(), slow })
    }

    /// Writes entries for plain reads and writes, up to the first other job, which it returns.
    // Its loop makes no call, so that all it needs stays in registers.
    #[inline]
    fn push_plain(&mut self, jobs: &mut Jobs) -> Option<Tag> {
        let (registered, ring_writes) = (self.ring.registered, self.ring_writes);
        let mut batch = self.ring.batch();
        let other = loop {
            let Some(job) = jobs.start() else { break None };
            let command = job.command();
            let mut push = |[fixed, unregistered]: [u8; 2], flags, memory: Segment<'_>| {
                // SAFETY: a job has one entry at most, and owns its memory until that completes.
                let entry = unsafe { batch.push() };
                (entry.offset, entry.user_data) = (command.offset, job.ticket());
                entry.address = memory.as_ptr().expose_provenance() as u64;
                (entry.len, entry.op_flags) = (memory.len() as u32, flags);
                (entry.opcode, entry.buffer_index) = (fixed, memory.key() as u16);
                if memory.domain() != registered {
                    (entry.opcode, entry.buffer_index) = (unregistered, 0);
                }
            };
            match (job.plain_segment(), command.op) {
                (Some(memory), Op::Read) => push([opcode::READ_FIXED, opcode::READ], 0, memory),
                (Some(memory), Op::Write) if ring_writes => {
                    push([opcode::WRITE_FIXED, opcode::WRITE], transfer_flags(command), memory);
                }
                _ => break Some(job.tag()),
            }
        };
        self.ring.keep(batch);
        other
    }

    /// The kernel has not taken every entry. If it never will, threads do the work.
    #[cold]
    fn recover(&mut self, jobs: &mut Jobs, is_refused: bool) {
        if is_refused {
            self.ring.retract(|ticket| {
                // SAFETY: each entry carries its job's ticket, and this one will never complete.
                let tag = unsafe { jobs.redeem(ticket) }.tag();
                self.slow.workers.send(jobs, tag);
            });
        }
        jobs.poll_again();
    }
}

impl Slow {
    /// Starts a job that is not a plain read or write.
    #[cold]
    fn start(&mut self, jobs: &mut Jobs, tag: Tag, mut batch: Cursor<Entry>) -> Cursor<Entry> {
        let Some(job) = jobs.get(tag) else { return batch };
        let command = job.command();
        let (opcode, flags, (address, len)) = match command.op {
            Op::Read => (opcode::READV, 0, self.scratch.describe(&job)),
            Op::Write if self.target.geometry.limits.zones.is_none() => {
                (opcode::WRITEV, transfer_flags(command), self.scratch.describe(&job))
            }
            // A polled ring takes nothing but transfers.
            Op::Flush if !self.options.polled => (opcode::FSYNC, FSYNC_DATASYNC, (0, 0)),
            _ => {
                self.workers.send(jobs, tag);
                return batch;
            }
        };
        // SAFETY: a job has one entry at most, and owns its memory and its array until then.
        let entry = unsafe { batch.push() };
        (entry.opcode, entry.op_flags, entry.buffer_index) = (opcode, flags, 0);
        (entry.offset, entry.address, entry.len) = (command.offset, address, len);
        entry.user_data = job.ticket();
        batch
    }

    /// Deals with a short transfer or an error.
    #[cold]
    fn conclude(&mut self, jobs: &mut Jobs, tag: Tag, result: i32) {
        if let Ok(done) = u64::try_from(result) {
            return self.target.conclude(jobs, tag, Ok(done));
        }
        let is_flush = jobs.get(tag).is_some_and(|job| job.command().op == Op::Flush);
        match Errno::from_raw_os_error(-result) {
            // These speak of the ring, not of the file: the submitting thread has exited, or the
            // request could not be polled. A blocking call gives the true answer.
            Errno::CANCELED | Errno::INTR | Errno::FAULT | Errno::AGAIN | Errno::OPNOTSUPP => {
                self.workers.send(jobs, tag);
            }
            // It also looks at the zone to explain a failed read. A failed flush is never
            // repeated, as the kernel reports lost writes only once.
            _ if self.target.geometry.limits.zones.is_some() && !is_flush => {
                self.workers.send(jobs, tag);
            }
            errno => self.target.conclude(jobs, tag, Err(os_error(errno))),
        }
    }
}

// SAFETY: a job ends only after its entry has completed or its thread has answered, and `stop`
// waits for both.
unsafe impl Driver for RingChannel {
    fn limits(&self) -> Limits {
        self.slow.target.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(tag) = self.push_plain(jobs) {
            let batch = self.slow.start(jobs, tag, self.ring.batch());
            self.ring.keep(batch);
        }
        let submitted = self.ring.submit();
        if submitted != Ok(true) {
            self.recover(jobs, submitted.is_err());
        }
        self.ring.reap(|entry| {
            // SAFETY: each entry carries its job's ticket, and completes once.
            let job = unsafe { jobs.redeem(entry.user_data) };
            if job.command().len == entry.result as u64 {
                job.finish(Ok(0));
            } else {
                let tag = job.tag();
                self.slow.conclude(jobs, tag, entry.result);
            }
        });
        if self.slow.workers.is_busy() {
            self.slow.workers.collect(jobs);
        }
    }

    fn depth(&self) -> usize {
        self.slow.options.depth
    }

    fn capacity(&mut self) -> Option<u64> {
        self.slow.target.size().ok()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.slow.workers.stop() & self.ring.drain(&mut self.slow.scratch)
    }
}

impl Channel for RingChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend([Waker::readable(&self.ring), self.slow.workers.waker()]);
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.ring.announce_on(self.slow.workers.waker().event_fd()?)
    }

    fn sleep(
        &mut self,
        _: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        (!self.slow.workers.is_busy()).then(|| self.ring.sleep(timeout, mask))
    }
}
