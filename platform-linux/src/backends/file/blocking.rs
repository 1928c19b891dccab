//! Executes any command with blocking system calls, and turns the kernel's result into a
//! completion.

#![allow(unsafe_code, reason = "passes a job's raw segments to system calls")]

use std::io::IoSlice;
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, retry_on_intr};

use super::OpenFile;
use super::flush::FlushEpoch;
use super::geometry::MAX_SEGMENTS;
use crate::driver::{Jobs, Tag};
use crate::raw::{Segment, Segments};
use crate::sys::os_error;
use crate::{Command, ErrorKind, Flags, Op, RequestError};

/// The number of bytes transferred by a read or a write, or the result value of any other command.
pub(super) type CommandResult = Result<u64, RequestError>;

const SHRUNK: RequestError = RequestError::new(ErrorKind::OutOfRange, &"the device has shrunk");

impl OpenFile {
    /// Executes a command, and blocks until it is done. `epoch` was read after its job started.
    ///
    /// # Safety
    /// `memory` is the segments of the job that `command` comes from, and that job stays in flight
    /// during the call.
    pub(super) unsafe fn execute(
        &self,
        command: Command,
        mut memory: Segments<'_>,
        epoch: FlushEpoch,
    ) -> CommandResult {
        let Command { op, offset, len, .. } = command;
        // SAFETY: a job in flight has exclusive use of its segments, and those of an extents
        // request or a zone report are writable.
        let mut records = || memory.next().map_or(&mut [][..], |it| unsafe { it.as_mut_slice() });
        let result = match op {
            // SAFETY: the command is a read, and the caller keeps its job in flight.
            Op::Read => return unsafe { self.read(command, memory) },
            Op::Write => {
                // SAFETY: the caller keeps the job in flight.
                let written = unsafe { self.write(command, memory) }?;
                if command.flags.contains(Flags::FUA) {
                    self.flusher.flush(&self.fd, self.flusher.epoch())?;
                }
                return Ok(written);
            }
            Op::Extents => return self.extents(command, records().as_chunks_mut().0),
            Op::ZoneReport => return self.report_zones(offset, records().as_chunks_mut().0),
            Op::Zone(action) => return self.manage_zone(action, offset).map(|()| 0),
            Op::AllZones(action) => return self.manage_all_zones(action).map(|()| 0),
            Op::Flush => return self.flusher.flush(&self.fd, epoch).map(|()| 0),
            Op::Discard => retry_on_intr(|| self.discard(offset, len)),
            Op::WriteZeroes => {
                // `fallocate` would ignore the part past the end, and succeed.
                self.check_within(self.size()?, command)?;
                retry_on_intr(|| self.write_zeroes(command))
            }
            Op::Prefetch => fadvise(&self.fd, offset, NonZeroU64::new(len), Advice::WillNeed),
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        result.map(|()| 0).map_err(os_error)
    }

    /// Refuses a command that the queue accepted because it has not noticed that the device has
    /// shrunk to `size_bytes`.
    pub(super) fn check_within(
        &self,
        size_bytes: u64,
        command: Command,
    ) -> Result<(), RequestError> {
        let fits = self.geometry.limits.can_grow || command.offset + command.len <= size_bytes;
        if fits { Ok(()) } else { Err(SHRUNK) }
    }

    /// Makes one read system call, which may be short.
    ///
    /// # Safety
    /// The requirements of [`execute`](Self::execute) hold, and the command is a read.
    unsafe fn read(&self, command: Command, memory: Segments<'_>) -> CommandResult {
        let (fd, offset) = (self.fd.as_raw_fd(), command.offset as i64);
        // SAFETY: the segments of a read in flight are valid and writable.
        self.transfer(command, memory, |vectors| unsafe {
            match vectors {
                [only] => libc::pread64(fd, only.iov_base, only.iov_len, offset),
                _ => libc::preadv64(fd, vectors.as_ptr(), vectors.len() as i32, offset),
            }
        })
    }

    /// Writes without FUA. The write may be short.
    ///
    /// # Safety
    /// The requirements of [`execute`](Self::execute) hold.
    unsafe fn write(&self, command: Command, memory: Segments<'_>) -> CommandResult {
        if let Some(limits) = &self.geometry.zoned_write {
            self.check_zone_boundary(command)?;
            // SAFETY: a job in flight has exclusive use of its segments, because a zoned device
            // asks for private memory.
            let slice = |segment: Segment<'_>| IoSlice::new(unsafe { segment.detach().as_slice() });
            return self.write_zoned(limits, command, &mut memory.map(slice).collect::<Vec<_>>());
        }
        let (fd, offset) = (self.fd.as_raw_fd(), command.offset as i64);
        // SAFETY: the segments of a job in flight are valid.
        self.transfer(command, memory, |vectors| unsafe {
            match vectors {
                [only] => libc::pwrite64(fd, only.iov_base, only.iov_len, offset),
                _ => libc::pwritev64(fd, vectors.as_ptr(), vectors.len() as i32, offset),
            }
        })
    }

    /// Makes the system call `call` on `memory`. That may be a guest's, which can change or overlap,
    /// so no slice is made of it.
    fn transfer(
        &self,
        command: Command,
        mut memory: Segments<'_>,
        call: impl Fn(&[libc::iovec]) -> isize,
    ) -> CommandResult {
        let count = memory.clone().count().min(MAX_SEGMENTS);
        let mut next = |_| {
            let segment = memory.next().unwrap_or(Segment::EMPTY);
            libc::iovec { iov_base: segment.as_ptr().cast(), iov_len: segment.len() }
        };
        let run = |vectors: &[libc::iovec]| {
            let errno =
                || Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
            retry_on_intr(|| u64::try_from(call(vectors)).map_err(|_| errno()))
        };
        let result = match count {
            1 => run(&[next(0)]),
            _ => run(&std::array::from_fn::<_, MAX_SEGMENTS, _>(next)[..count]),
        };
        result.map_err(|errno| self.decode_errno(command, errno))
    }

    /// Finishes a job with the kernel's result. After a short transfer, it stages the remainder
    /// instead.
    pub(super) fn complete(&self, jobs: &mut Jobs, tag: Tag, outcome: CommandResult) {
        let Some(job) = jobs.get(tag) else { return };
        let Command { op, len, .. } = job.command();
        let done_bytes = match outcome {
            Ok(done_bytes) if matches!(op, Op::Read | Op::Write) => done_bytes,
            Err(error) if error == SHRUNK => return self.fail_as_shrunk(jobs, tag),
            _ => return job.finish(outcome),
        };
        // With O_DIRECT, the remainder must start on a block boundary.
        let aligned_bytes = done_bytes & !u64::from(self.geometry.limits.request_alignment - 1);
        if done_bytes == len {
            job.finish(Ok(0));
        } else if aligned_bytes != 0 || op == Op::Write {
            job.advance(aligned_bytes);
        } else {
            self.complete_read_at_eof(jobs, tag, done_bytes);
        }
    }

    /// Finishes a read that reached the end of the file after `done_bytes`, which is less than one
    /// block.
    fn complete_read_at_eof(&self, jobs: &mut Jobs, tag: Tag, done_bytes: u64) {
        let Some(job) = jobs.get(tag) else { return };
        let limits = &self.geometry.limits;
        let is_last_block =
            done_bytes != 0 && job.command().len == u64::from(limits.request_alignment);
        if limits.can_grow || is_last_block {
            let mut skip = done_bytes as usize;
            for segment in job.segments() {
                let rest = segment.slice(skip, usize::MAX);
                // SAFETY: the segments of a read in flight are valid and writable.
                unsafe { rest.as_ptr().write_bytes(0, rest.len()) };
                skip = skip.saturating_sub(segment.len());
            }
            return job.finish(Ok(0));
        }
        self.fail_as_shrunk(jobs, tag);
    }

    /// Fails a job, and tells its queue the new size.
    fn fail_as_shrunk(&self, jobs: &mut Jobs, tag: Tag) {
        let Some(job) = jobs.get(tag) else { return };
        job.finish(Err(SHRUNK));
        if let Ok(size) = self.size() {
            jobs.set_capacity(size);
        }
    }
}
