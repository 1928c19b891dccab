//! Executes any command with blocking system calls, and turns the kernel's result into a
//! completion.

#![allow(unsafe_code, reason = "makes slices of a job's raw segments")]

use std::io::{IoSlice, IoSliceMut};
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise, fdatasync};
use rustix::io::{self, ReadWriteFlags, retry_on_intr};

use super::OpenFile;
use super::geometry::MAX_SEGMENTS;
use crate::driver::{Jobs, Tag};
use crate::raw::Segments;
use crate::sys::os_error;
use crate::{Command, ErrorKind, Flags, Op, RequestError};

/// The number of bytes transferred by a read or a write, or the result value of any other command.
pub(super) type CommandResult = Result<u64, RequestError>;

impl OpenFile {
    /// Executes a command, and blocks until it is done.
    ///
    /// # Safety
    /// `memory` is the segments of the job that `command` comes from, and that job stays in flight
    /// during the call.
    pub(super) unsafe fn execute(
        &self,
        command: Command,
        mut memory: Segments<'_>,
    ) -> CommandResult {
        let Command { op, offset, len, .. } = command;
        // SAFETY: a job in flight has exclusive use of its segments, and those of an extents
        // request or a zone report are writable.
        let mut records = || memory.next().map_or(&mut [][..], |it| unsafe { it.as_mut_slice() });
        let result = match op {
            Op::Read | Op::Write => {
                self.check_zone_boundary(command)?;
                // SAFETY: the command is a read or a write, and the caller keeps its job in flight.
                let outcome = retry_on_intr(|| unsafe { self.transfer(command, memory.clone()) });
                return outcome
                    .map(|len| len as u64)
                    .map_err(|errno| self.decode_errno(command, errno));
            }
            Op::Extents => return self.extents(offset, len, records().as_chunks_mut().0),
            Op::ZoneReport => return self.report_zones(offset, records().as_chunks_mut().0),
            Op::Zone(action) => return self.manage_zone(action, offset).map(|()| 0),
            Op::AllZones(action) => return self.manage_all_zones(action).map(|()| 0),
            Op::Flush => retry_on_intr(|| fdatasync(&self.fd)),
            Op::Discard => retry_on_intr(|| self.discard(offset, len)),
            Op::WriteZeroes => retry_on_intr(|| self.write_zeroes(command)),
            Op::Prefetch => fadvise(&self.fd, offset, NonZeroU64::new(len), Advice::WillNeed),
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        result.map(|()| 0).map_err(os_error)
    }

    /// Makes one read or write system call, which may be short.
    ///
    /// # Safety
    /// The requirements of [`execute`](Self::execute) hold, and the command is a read or a write.
    unsafe fn transfer(&self, command: Command, mut memory: Segments<'_>) -> io::Result<usize> {
        let (fd, offset) = (&self.fd, command.offset);
        let is_fua = command.flags.contains(Flags::FUA);
        let contiguous = memory.clone().next().filter(|first| first.len() as u64 == command.len);
        // SAFETY: a job in flight has exclusive use of its segments. They do not overlap, and those
        // of a read are writable.
        unsafe {
            match (command.op, contiguous) {
                (Op::Read, Some(contiguous)) => io::pread(fd, contiguous.as_mut_slice(), offset),
                (Op::Read, None) => {
                    let count = memory.clone().count().min(MAX_SEGMENTS);
                    let mut slices: [_; MAX_SEGMENTS] = std::array::from_fn(|_| {
                        IoSliceMut::new(memory.next().map_or(&mut [], |it| it.as_mut_slice()))
                    });
                    io::preadv(fd, &mut slices[..count], offset)
                }
                (_, Some(contiguous)) if !is_fua => io::pwrite(fd, contiguous.as_slice(), offset),
                _ => {
                    let count = memory.clone().count().min(MAX_SEGMENTS);
                    let slices: [_; MAX_SEGMENTS] = std::array::from_fn(|_| {
                        IoSlice::new(memory.next().map_or(&[], |it| it.as_slice()))
                    });
                    let mut flags = ReadWriteFlags::empty();
                    flags.set(ReadWriteFlags::DSYNC, is_fua);
                    io::pwritev2(fd, &slices[..count], offset, flags)
                }
            }
        }
    }

    /// Finishes a job with the kernel's result. After a short transfer, it stages the remainder
    /// instead.
    pub(super) fn complete(&self, jobs: &mut Jobs, tag: Tag, outcome: CommandResult) {
        let Some(job) = jobs.get(tag) else { return };
        let Command { op, len, .. } = job.command();
        let done_bytes = match outcome {
            Ok(done_bytes) if matches!(op, Op::Read | Op::Write) => done_bytes,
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
        let Some(mut job) = jobs.get(tag) else { return };
        let limits = &self.geometry.limits;
        let is_last_block =
            done_bytes != 0 && job.command().len == u64::from(limits.request_alignment);
        if limits.can_grow || is_last_block {
            let mut skip = done_bytes as usize;
            for bytes in job.bytes_mut() {
                let kept = skip.min(bytes.len());
                bytes[kept..].fill(0);
                skip -= kept;
            }
            return job.finish(Ok(0));
        }
        job.finish(Err(RequestError::new(ErrorKind::OutOfRange, &"the device has shrunk")));
        if let Ok(size) = self.size() {
            jobs.set_capacity(size);
        }
    }
}
