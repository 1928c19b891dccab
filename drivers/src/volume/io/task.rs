//! What is left to do of a request.

use alloc::vec::Vec;
use core::{mem, slice};

use blkring_core::driver::Job;
use blkring_core::raw::Segment;
use blkring_core::{Op, Request};

/// Whom a result is for: a port of the lane, and the index of one of its jobs.
#[derive(Clone, Copy)]
pub(super) struct Owner {
    pub(super) port: u32,
    pub(super) job: u16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Read,
    Write,
    /// Writes zeros, and keeps or takes the space for them.
    Clear,
    /// Unmaps whole clusters and writes zeros over the rest.
    Zero,
    /// Unmaps whole clusters.
    Discard,
    /// Flushes the device.
    Flush,
    /// Nothing, once its wait is over.
    Nothing,
}

/// A commit that a task waits for.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub(super) generation: u64,
    /// Whether to wait not only until it is durable, but until its space is back.
    pub(super) for_release: bool,
}

/// A range of one request. It has at most one command at the device, and splits to have more.
pub(super) struct Task {
    pub(super) owner: Owner,
    pub(super) work: Work,
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) memory: Memory,
    pub(super) wait: Option<Wait>,
    /// How often it has waited for space since it last made progress.
    pub(super) reclaims: u8,
}

/// What a task leaves to do after one step.
pub(super) enum Step {
    /// Another step, at once.
    Again(Task),
    /// Another step, in the next poll.
    Stall(Task),
    /// Nothing: it has ended, or is at the device.
    Gone,
}

impl Task {
    pub(super) fn new(owner: Owner, work: Work) -> Self {
        Self { owner, work, offset: 0, len: 0, memory: Memory::None, wait: None, reclaims: 0 }
    }

    /// Keeps the first `len` bytes, and returns a task for the rest.
    pub(super) fn split_off(&mut self, len: u64) -> Self {
        let rest_len = mem::replace(&mut self.len, len) - len;
        let memory = self.memory.split_off(len as usize);
        Self {
            offset: self.offset + len,
            len: rest_len,
            memory,
            ..Self::new(self.owner, self.work)
        }
    }

    /// Drops the first `len` bytes, which are done.
    pub(super) fn skip(&mut self, len: u64) {
        *self = self.split_off(len);
    }
}

/// The caller's memory. Its job stays in flight, and so owns it, until all the job's tasks end.
pub(super) enum Memory {
    None,
    One(Segment<'static>),
    Several(Vec<Segment<'static>>),
}

impl Memory {
    /// # Safety
    /// `job` is not ended while the result, or a part of it, exists or is at the device.
    pub(super) unsafe fn of(job: &Job<'_>) -> Self {
        // SAFETY: the caller's promise keeps the regions alive.
        let detach = |segment: Segment<'_>| unsafe { segment.detach() };
        match job.contiguous() {
            Some(segment) => Self::One(detach(segment)),
            None => Self::Several(job.segments().map(detach).collect()),
        }
    }

    fn segments(&self) -> &[Segment<'static>] {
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
    /// It is the memory of a read, and is not at the device.
    pub(super) unsafe fn clear(&self) {
        // SAFETY: the job owns it, a read's memory is writable, and tasks do not overlap.
        self.segments().iter().for_each(|segment| unsafe { segment.as_mut_slice() }.fill(0));
    }

    /// Copies a write's data to `target`, or zeros if there is no data.
    pub(super) fn copy_to(&self, mut target: &mut [u8]) {
        for segment in self.segments() {
            let part = target.split_off_mut(..segment.len()).expect("the target is as long");
            // SAFETY: the job owns it, and nothing writes the memory of a write.
            part.copy_from_slice(unsafe { segment.as_slice() });
        }
        target.fill(0);
    }

    /// # Safety
    /// `op` is the job's own, and `self` is kept, unchanged, until the request completes.
    pub(super) unsafe fn request(&self, op: Op, offset: u64) -> Request {
        // SAFETY: the job owns the memory, and the caller keeps the array, which is on the heap.
        unsafe {
            match self {
                Self::One(segment) => Request::raw(op, offset, *segment),
                _ => Request::raw_vectored(op, offset, self.segments()),
            }
        }
    }
}
