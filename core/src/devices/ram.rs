//! A disk in memory.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use core::ops::Deref;
use core::sync::atomic::AtomicUsize;

use super::words::{self, WORD_BYTES};
use crate::driver::{Driver, Jobs};
use crate::{ErrorKind, Limits, Op};

/// A disk of 512-byte blocks in `M`, such as a `&[AtomicUsize]` or an `Arc<[AtomicUsize]>`.
/// Each clone is another queue of the same disk.
#[derive(Clone, Debug)]
pub struct RamDisk<M> {
    memory: M,
}

impl<M: Deref<Target = [AtomicUsize]>> RamDisk<M> {
    /// A disk of as many whole blocks as `memory` holds, with its contents.
    pub fn new(memory: M) -> Self {
        Self { memory }
    }
}

// SAFETY: the driver accesses a job's memory only with the CPU, and only during `poll`.
unsafe impl<M: Deref<Target = [AtomicUsize]>> Driver for RamDisk<M> {
    fn limits(&self) -> Limits {
        let capacity = size_of_val(&*self.memory) as u64 & !511;
        Limits { buffer_alignment: WORD_BYTES as u32, ..super::volatile_limits(capacity, 512) }
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(mut job) = jobs.start() {
            let command = job.command();
            let range = || words::range(&self.memory, command.offset, command.len);
            match command.op {
                Op::Read => words::read(range(), &mut job),
                Op::Write => words::write(range(), &job),
                Op::WriteZeroes | Op::Discard => words::zero(range()),
                _ => {
                    job.finish(Err(ErrorKind::Unsupported.into()));
                    continue;
                }
            }
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}
