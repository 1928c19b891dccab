//! Any command, carried out with system calls that block.

use std::io::{IoSlice, IoSliceMut};
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise, fdatasync};
use rustix::io::{self, ReadWriteFlags, retry_on_intr};

use super::Target;
use super::geometry::MAX_SEGMENTS;
use crate::driver::{Jobs, Tag};
use crate::raw::Segments;
use crate::sys::os_error;
use crate::{Command, ErrorKind, Flags, Op, RequestError};

/// The bytes that a read or a write has transferred, or the value of any other command.
pub(super) type Outcome = Result<u64, RequestError>;

impl Target {
    /// # Safety
    /// `memory` is that of a job with this command, which stays in flight during the call.
    pub(super) unsafe fn perform(&self, command: Command, mut memory: Segments<'_>) -> Outcome {
        let Command { op, offset, len, .. } = command;
        // SAFETY: the job owns its memory, which is writable for a report.
        let mut records = || memory.next().map_or(&mut [][..], |it| unsafe { it.as_mut_slice() });
        let done = match op {
            Op::Read | Op::Write => {
                self.check_zone_boundary(command)?;
                // SAFETY: the caller's promise.
                let outcome = retry_on_intr(|| unsafe { self.transfer(command, memory.clone()) });
                return outcome.map(|len| len as u64).map_err(|errno| self.explain(command, errno));
            }
            Op::Extents => return self.extents(offset, len, records().as_chunks_mut().0),
            Op::ZoneReport => return self.report(offset, records().as_chunks_mut().0),
            Op::Zone(action) => return self.manage_zone(action, offset).map(|()| 0),
            Op::AllZones(action) => return self.manage_all_zones(action).map(|()| 0),
            Op::Flush => retry_on_intr(|| fdatasync(&self.fd)),
            Op::Discard => retry_on_intr(|| self.discard(offset, len)),
            Op::WriteZeroes => retry_on_intr(|| self.write_zeroes(command)),
            Op::Prefetch => fadvise(&self.fd, offset, NonZeroU64::new(len), Advice::WillNeed),
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        done.map(|()| 0).map_err(os_error)
    }

    /// # Safety
    /// As for [`perform`](Self::perform), and the command is a read or a write.
    unsafe fn transfer(&self, command: Command, mut memory: Segments<'_>) -> io::Result<usize> {
        let (fd, offset) = (&self.fd, command.offset);
        let is_durable = command.flags.contains(Flags::FUA);
        let whole = memory.clone().next().filter(|first| first.len() as u64 == command.len);
        // SAFETY: the job owns its segments, which do not overlap and are writable for a read.
        unsafe {
            match (command.op, whole) {
                (Op::Read, Some(whole)) => io::pread(fd, whole.as_mut_slice(), offset),
                (Op::Read, None) => {
                    let count = memory.clone().count().min(MAX_SEGMENTS);
                    let mut slices: [_; MAX_SEGMENTS] = std::array::from_fn(|_| {
                        IoSliceMut::new(memory.next().map_or(&mut [], |it| it.as_mut_slice()))
                    });
                    io::preadv(fd, &mut slices[..count], offset)
                }
                (_, Some(whole)) if !is_durable => io::pwrite(fd, whole.as_slice(), offset),
                _ => {
                    let count = memory.clone().count().min(MAX_SEGMENTS);
                    let slices: [_; MAX_SEGMENTS] = std::array::from_fn(|_| {
                        IoSlice::new(memory.next().map_or(&[], |it| it.as_slice()))
                    });
                    let mut flags = ReadWriteFlags::empty();
                    flags.set(ReadWriteFlags::DSYNC, is_durable);
                    io::pwritev2(fd, &slices[..count], offset, flags)
                }
            }
        }
    }

    /// Ends a job with the kernel's answer. What a short transfer left is staged again.
    pub(super) fn conclude(&self, jobs: &mut Jobs, tag: Tag, outcome: Outcome) {
        let Some(job) = jobs.get(tag) else { return };
        let Command { op, len, .. } = job.command();
        let done = match outcome {
            Ok(done) if matches!(op, Op::Read | Op::Write) => done,
            _ => return job.finish(outcome),
        };
        // O_DIRECT can go on only from the start of a block.
        let whole_blocks = done & !u64::from(self.geometry.limits.request_alignment - 1);
        if done == len {
            job.finish(Ok(0));
        } else if whole_blocks != 0 || op == Op::Write {
            job.advance(whole_blocks);
        } else {
            self.conclude_at_end(jobs, tag, done);
        }
    }

    /// Ends a read that has met the end of the file after `done` bytes, less than one block.
    fn conclude_at_end(&self, jobs: &mut Jobs, tag: Tag, done: u64) {
        let Some(mut job) = jobs.get(tag) else { return };
        let limits = &self.geometry.limits;
        let is_last_block = done != 0 && job.command().len == u64::from(limits.request_alignment);
        if limits.can_grow || is_last_block {
            let mut skip = done as usize;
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
