//! The queue that uses io_uring. Plain reads and writes take an inlined fast path through `poll`,
//! and everything else goes to [`SlowPath`].

#![allow(
    unsafe_code,
    reason = "writes SQEs that point to job memory, and implements the unsafe Driver trait"
)]

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use linux_raw_sys::io_uring::io_uring_op::{
    self, IORING_OP_READ, IORING_OP_READ_FIXED, IORING_OP_READV, IORING_OP_WRITE,
    IORING_OP_WRITE_FIXED, IORING_OP_WRITEV,
};
use rustix::io::Errno;

use super::OpenFile;
use super::timeouts::{TIMED_OUT, Timeouts};
use super::worker_pool::WorkerPool;
use super::workers::Workers;
use crate::backend::{Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::memory::io_uring::{BufferRegistration, RegisteredBuffers, Scratch};
use crate::raw::Segment;
use crate::sys::io_uring::{Cursor, RequestRing, Ring, Sqe};
use crate::sys::os_error;
use crate::{Command, Context, Domain, ErrorKind, Flags, Limits, Op, RequestError, Result};

pub(super) struct UringChannel<R = Ring> {
    /// Declared before `ring`, so that it is dropped first. A shared ring has none.
    _buffers: Option<BufferRegistration>,
    /// The domain of the buffers that are registered with the ring.
    registered: Domain,
    ring: R,
    /// Whether writes go through the ring. They do not on a zoned device, because the kernel may
    /// reorder the SQEs of a ring.
    writes_use_ring: bool,
    /// After jobs have been abandoned, how many of their CQEs have yet to arrive.
    abandoned_cqes: Option<usize>,
    slow: SlowPath,
}

/// The state that only the slow path needs.
struct SlowPath {
    workers: Workers,
    scratch: Scratch,
    timeouts: Option<Timeouts>,
    file: Arc<OpenFile>,
    depth: usize,
}

/// Only a block device with O_DIRECT gets writes with FUA.
#[inline]
fn rw_flags(command: Command) -> u32 {
    if command.flags.contains(Flags::FUA) { libc::RWF_DSYNC as u32 } else { 0 }
}

impl UringChannel {
    pub(super) fn new(
        file: Arc<OpenFile>,
        options: QueueOptions,
        buffers: &Arc<RegisteredBuffers>,
    ) -> Result<Self> {
        let ring = Ring::new(file.fd.as_fd(), options.depth, options.polled);
        let ring = ring.context("cannot set up an io_uring")?;
        let buffers = buffers.register_with(ring.shared_fd().clone());
        let pool = WorkerPool::for_queue(options.depth)?;
        let workers = Workers::new(pool, file.clone(), options.depth, None);
        Self::with_ring(ring, Some(buffers), workers, file, options.depth)
    }
}

impl<R: RequestRing> UringChannel<R> {
    pub(super) fn with_ring(
        ring: R,
        buffers: Option<BufferRegistration>,
        workers: Workers,
        file: Arc<OpenFile>,
        depth: usize,
    ) -> Result<Self> {
        let limits = file.geometry.limits;
        let scratch = Scratch::new(depth, limits.max_segments)?;
        Ok(Self {
            registered: buffers.as_ref().map_or_else(Domain::unique, |buffers| buffers.domain),
            _buffers: buffers,
            ring,
            writes_use_ring: limits.zones.is_none(),
            abandoned_cqes: None,
            slow: SlowPath {
                workers,
                scratch,
                timeouts: file.timeout.map(Timeouts::new),
                file,
                depth,
            },
        })
    }

    /// Writes an SQE for each staged plain read or write. Stops at the first job of another kind,
    /// and returns its tag.
    // The loop calls no function, so that its variables stay in registers.
    #[inline]
    fn push_plain(&mut self, jobs: &mut Jobs) -> Option<Tag> {
        let (registered, writes_use_ring) = (self.registered, self.writes_use_ring);
        let mut sq = self.ring.sq_cursor();
        let other = loop {
            let Some(job) = jobs.start() else { break None };
            let command = job.command();
            let mut push = |[fixed, unregistered]: [io_uring_op; 2], flags, memory: Segment<'_>| {
                // SAFETY: each job has at most one SQE in flight, so the ring is not full. The job
                // keeps its memory until that SQE completes.
                let sqe = unsafe { sq.next_sqe() };
                sqe.set_offset(command.offset);
                sqe.set_user_data(job.ticket());
                sqe.set_buffer(memory.as_ptr().expose_provenance() as u64, memory.len() as u32);
                sqe.set_op_flags(flags);
                sqe.set_opcode(fixed);
                sqe.set_buffer_index(memory.key() as u16);
                if memory.domain() != registered {
                    sqe.set_opcode(unregistered);
                    sqe.set_buffer_index(0);
                }
            };
            match (job.plain_segment(), command.op) {
                (Some(memory), Op::Read) => push([IORING_OP_READ_FIXED, IORING_OP_READ], 0, memory),
                (Some(memory), Op::Write) if writes_use_ring => {
                    push([IORING_OP_WRITE_FIXED, IORING_OP_WRITE], rw_flags(command), memory);
                }
                _ => break Some(job.tag()),
            }
        };
        self.ring.commit(sq);
        other
    }

    /// Handles SQEs that the kernel did not consume. After a permanent failure of `io_uring_enter`
    /// their jobs go to the worker threads; otherwise the next poll submits them again.
    #[cold]
    fn handle_unsubmitted(&mut self, jobs: &mut Jobs, has_failed: bool) {
        if has_failed {
            self.ring.withdraw_unsubmitted(|ticket| {
                // SAFETY: each SQE's user data is its job's ticket. This SQE was withdrawn, so no
                // CQE will redeem the ticket again.
                let tag = unsafe { jobs.redeem(ticket) }.tag();
                self.slow.workers.submit(jobs, tag);
            });
        }
        jobs.poll_again();
    }

    /// Polls a queue that has abandoned jobs. New jobs fail until the kernel has ended those, so
    /// that an old command is not taken for a new one, and cannot land on top of it.
    #[cold]
    fn poll_abandoned(&mut self, jobs: &mut Jobs, mut cqes: usize) {
        _ = self.ring.submit();
        self.ring.reap(|ticket, _| {
            cqes -= 1;
            // A job on raw memory has stayed in flight.
            for index in 0..jobs.depth() {
                if let Some(job) = jobs.at(index).filter(|job| job.ticket() == ticket) {
                    job.finish(Err(TIMED_OUT));
                }
            }
        });
        self.slow.workers.reap(jobs);
        if cqes == 0 && self.slow.workers.job_count() == 0 {
            self.abandoned_cqes = None;
            jobs.poll_again();
        } else {
            self.abandoned_cqes = Some(cqes);
            jobs.fail_staged(TIMED_OUT);
        }
    }
}

/// Fails a job with `error` if it is waiting for a worker, and otherwise asks io_uring to cancel it.
fn cancel(
    ring: &mut impl RequestRing,
    workers: &mut Workers,
    jobs: &mut Jobs,
    tag: Tag,
    error: RequestError,
) {
    if !workers.withdraw(jobs, tag, error)
        && let Some(job) = jobs.get(tag)
    {
        ring.cancel(job.ticket());
    }
}

impl SlowPath {
    /// Starts a job that is not a plain read or write.
    #[cold]
    fn start(&mut self, jobs: &mut Jobs, tag: Tag, mut sq: Cursor<Sqe>) -> Cursor<Sqe> {
        let Some(job) = jobs.get(tag) else { return sq };
        let command = job.command();
        let (opcode, flags, (address, len)) = match command.op {
            Op::Read => (IORING_OP_READV, 0, self.scratch.write_iovecs(&job)),
            Op::Write if self.file.geometry.limits.zones.is_none() => {
                (IORING_OP_WRITEV, rw_flags(command), self.scratch.write_iovecs(&job))
            }
            _ => {
                self.workers.submit(jobs, tag);
                return sq;
            }
        };
        // SAFETY: each job has at most one SQE in flight, so the ring is not full. The job keeps
        // its memory and its `iovec` array until that SQE completes.
        let sqe = unsafe { sq.next_sqe() };
        sqe.set_opcode(opcode);
        sqe.set_op_flags(flags);
        sqe.set_buffer_index(0);
        sqe.set_offset(command.offset);
        sqe.set_buffer(address, len);
        sqe.set_user_data(job.ticket());
        sq
    }

    /// Handles a CQE that reports a short transfer or an error.
    #[cold]
    fn complete(&mut self, jobs: &mut Jobs, tag: Tag, result: i32) {
        if let Ok(done) = u64::try_from(result) {
            return self.file.complete(jobs, tag, Ok(done));
        }
        let Some(job) = jobs.get(tag) else { return };
        let is_overdue = || self.timeouts.as_ref().is_some_and(|it| it.is_overdue(&job));
        match Errno::from_raw_os_error(-result) {
            Errno::CANCELED | Errno::INTR if job.is_cancelled() => {
                job.finish(Err(ErrorKind::Aborted.into()));
            }
            Errno::CANCELED | Errno::INTR if is_overdue() => job.finish(Err(TIMED_OUT)),
            // These errors may come from io_uring rather than from the file: the submitting thread
            // has exited, or the request could not be polled. Repeat the command with a blocking
            // call to get its real result.
            Errno::CANCELED | Errno::INTR | Errno::FAULT | Errno::AGAIN | Errno::OPNOTSUPP => {
                self.workers.submit(jobs, tag);
            }
            // On a zoned device, repeat a failed read on a worker too, which also reports the zone
            // to find the specific error.
            _ if self.file.geometry.limits.zones.is_some() => {
                self.workers.submit(jobs, tag);
            }
            errno => self.file.complete(jobs, tag, Err(os_error(errno))),
        }
    }
}

// SAFETY: a job is finished only after its CQE has arrived or its worker thread has returned from
// the system call, and `stop` waits for both. A job that times out before that is abandoned, which
// leaks its buffer.
unsafe impl<R: RequestRing> Driver for UringChannel<R> {
    fn limits(&self) -> Limits {
        self.slow.file.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if let Some(cqes) = self.abandoned_cqes {
            return self.poll_abandoned(jobs, cqes);
        }
        while let Some(tag) = self.push_plain(jobs) {
            let sq = self.slow.start(jobs, tag, self.ring.sq_cursor());
            self.ring.commit(sq);
        }
        let submitted = self.ring.submit();
        if submitted != Ok(true) {
            self.handle_unsubmitted(jobs, submitted.is_err());
        }
        self.ring.reap(|ticket, result| {
            // SAFETY: each SQE's user data is its job's ticket, and the kernel posts one CQE for
            // it. The CQEs of abandoned jobs do not come here.
            let job = unsafe { jobs.redeem(ticket) };
            if job.command().len == result as u64 {
                job.finish(Ok(0));
            } else {
                let tag = job.tag();
                self.slow.complete(jobs, tag, result);
            }
        });
        if self.slow.workers.is_busy() {
            self.slow.workers.reap(jobs);
        }
    }

    fn depth(&self) -> usize {
        self.slow.depth
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        let SlowPath { timeouts: Some(timeouts), workers, .. } = &mut self.slow else { return };
        if self.abandoned_cqes.is_none()
            && timeouts
                .check(jobs, |jobs, tag| cancel(&mut self.ring, workers, jobs, tag, TIMED_OUT))
        {
            self.abandoned_cqes = Some(jobs.in_flight() - workers.job_count());
            jobs.abandon_in_flight(TIMED_OUT);
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        cancel(&mut self.ring, &mut self.slow.workers, jobs, tag, ErrorKind::Aborted.into());
    }

    fn request_capacity(&mut self) -> bool {
        self.slow.workers.request_capacity()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.slow.workers.stop() & self.slow.scratch.leak_unless(self.ring.drain())
    }
}

impl Channel for UringChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend([Waker::shared_readable(self.ring.shared_fd()), self.slow.workers.waker()]);
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.ring.register_eventfd(self.slow.workers.share_event_fd()?)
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
