//! Tasks: the unfinished parts of jobs that take the slow path.

#![allow(unsafe_code, reason = "tasks refer to their job's memory without a lifetime")]

use alloc::vec::Vec;
use core::{mem, ptr, slice};

use blkring_core::driver::Job;
use blkring_core::raw::Segment;
use blkring_core::{Op, Request};

use super::flush::FlushBarrier;
use super::partial::PartialWrite;

/// Identifies a job: a handle of the backing queue, and the job's index in that handle's queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct JobId {
    pub(super) handle_id: u32,
    pub(super) index: u16,
}

/// The operation that a task performs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Read,
    Write,
    /// Writes zeros as data, allocating clusters where necessary.
    WriteZeroes,
    /// Unmaps whole clusters, and writes zeros to the partial clusters at either end if they are
    /// mapped.
    UnmapOrZero,
    /// Unmaps whole clusters, and leaves partial ones unchanged.
    Discard,
    /// Flushes the device.
    Flush,
    /// Has flushed the device, and waits for the results of the flushes that ran concurrently.
    AwaitFlushes(FlushBarrier),
    /// Only waits for a commit.
    WaitOnly,
}

/// A commit that a task waits for.
#[derive(Clone, Copy)]
pub(super) struct CommitWait {
    pub(super) generation: u64,
    /// Whether to wait, beyond the commit being durable, until the space that it freed is reusable.
    pub(super) for_release: bool,
}

/// A byte range of one job. A task has at most one command at the device, so a job is split into
/// several tasks to have more.
pub(super) struct Task {
    pub(super) job_id: JobId,
    pub(super) work: Work,
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) memory: JobMemory,
    pub(super) wait: Option<CommitWait>,
    /// Set while the task has a cluster locked, in order to write part of a device block.
    pub(super) partial: Option<PartialWrite>,
    /// How many times it has waited for freed space since it last made progress.
    pub(super) reclaim_waits: u8,
}

/// The outcome of one step of a task.
pub(super) enum Step {
    /// The task can take another step at once.
    Continue(Task),
    /// The task must wait until the next poll.
    Defer(Task),
    /// The task has ended, or now belongs to a command at the device.
    Consumed,
}

impl Task {
    pub(super) fn new(job_id: JobId, work: Work) -> Self {
        Self {
            job_id,
            work,
            offset: 0,
            len: 0,
            memory: JobMemory::None,
            wait: None,
            partial: None,
            reclaim_waits: 0,
        }
    }

    /// Keeps the first `len` bytes, and returns a task for the rest.
    pub(super) fn split_off(&mut self, len: u64) -> Self {
        let rest_len = mem::replace(&mut self.len, len) - len;
        let memory = self.memory.split_off(len as usize);
        Self {
            offset: self.offset + len,
            len: rest_len,
            memory,
            ..Self::new(self.job_id, self.work)
        }
    }

    /// Advances past the first `len` bytes, which are done.
    pub(super) fn skip(&mut self, len: u64) {
        *self = self.split_off(len);
    }
}

/// A task's part of its job's data buffer. The job stays in flight, and so owns the memory, until
/// all of its tasks have ended.
///
/// The memory may be a guest's, which can change it at any time or name a page twice. So it is
/// accessed only through raw pointers.
pub(super) enum JobMemory {
    None,
    One(Segment<'static>),
    Several(Vec<Segment<'static>>),
}

impl JobMemory {
    /// # Safety
    /// `job` must not be finished while the result, or any part split from it, exists or is in use
    /// by the device.
    pub(super) unsafe fn from_job(job: &Job<'_>) -> Self {
        // SAFETY: the job keeps the segments' regions alive, and the caller keeps the job in flight
        // for as long as the segments are used.
        let detach = |segment: Segment<'_>| unsafe { segment.detach() };
        match job.contiguous() {
            Some(segment) => Self::One(detach(segment)),
            None => Self::Several(job.segments().map(detach).collect()),
        }
    }

    pub(super) fn segments(&self) -> &[Segment<'static>] {
        match self {
            Self::None => &[],
            Self::One(segment) => slice::from_ref(segment),
            Self::Several(segments) => segments,
        }
    }

    fn split_off(&mut self, mut at: usize) -> Self {
        match self {
            Self::None => Self::None,
            Self::One(segment) => {
                Self::One(mem::replace(segment, segment.slice(0, at)).slice(at, usize::MAX))
            }
            Self::Several(segments) => {
                let mut rest = Vec::new();
                segments.retain_mut(|segment| {
                    rest.extend((at < segment.len()).then(|| segment.slice(at, usize::MAX)));
                    *segment = segment.slice(0, at);
                    at -= segment.len();
                    !segment.is_empty()
                });
                Self::Several(rest)
            }
        }
    }

    /// # Safety
    /// This must be the memory of a read, and no command at the device may be using it.
    pub(super) unsafe fn fill_zeros(&self) {
        for segment in self.segments() {
            // SAFETY: the job owns the memory, and a read's memory is writable.
            unsafe { segment.as_ptr().write_bytes(0, segment.len()) };
        }
    }

    /// Fills a read's memory from the start of `source`.
    ///
    /// # Safety
    /// As for [`fill_zeros`](Self::fill_zeros).
    pub(super) unsafe fn copy_from(&self, mut source: &[u8]) {
        for segment in self.segments() {
            let part = source.split_off(..segment.len()).expect("the source covers the task");
            // SAFETY: the job owns the memory, and a read's memory is writable. `part` is as long
            // as the segment, and belongs to a bounce buffer, which is never a job's memory.
            unsafe { ptr::copy_nonoverlapping(part.as_ptr(), segment.as_ptr(), part.len()) };
        }
    }

    /// Copies a write's data to `target`, or zeros if there is no data.
    pub(super) fn copy_to(&self, mut target: &mut [u8]) {
        for segment in self.segments() {
            let part =
                target.split_off_mut(..segment.len()).expect("the target is as long as the task");
            // SAFETY: the job owns the memory. `part` is as long as the segment, and belongs to a
            // bounce buffer, which is never a job's memory.
            unsafe { ptr::copy_nonoverlapping(segment.as_ptr(), part.as_mut_ptr(), part.len()) };
        }
        target.fill(0);
    }

    /// Builds a request that transfers this memory at the device offset `offset`.
    ///
    /// # Safety
    /// `op` must be the job's own read or write, and `self` must be kept unchanged until the
    /// request completes.
    pub(super) unsafe fn request(&self, op: Op, offset: u64) -> Request {
        // SAFETY: the job owns the memory until its tasks have ended. The caller keeps `self`, and
        // the segment array is on the heap, so it stays in place when the task is moved.
        unsafe {
            match self {
                Self::One(segment) => Request::raw(op, offset, *segment),
                _ => Request::raw_vectored(op, offset, self.segments()),
            }
        }
    }
}
