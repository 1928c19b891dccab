//! The arguments of a `blkioq_*` request function, before translation into a blkring request.

#![allow(unsafe_code, reason = "reads the iovec array that C passes")]

use std::ffi::c_int;
use std::ptr::NonNull;

use blkring::zone::Zone;
use blkring::{Flags, Op};
use libc::iovec;

use crate::error::CompletionError;

/// `struct blkio_zone`.
pub(crate) type ZoneRecord = [u8; Zone::RECORD_BYTES];

/// The memory that a request refers to.
#[derive(Clone, Copy)]
pub(crate) enum Memory {
    /// No buffer. The value is the length in bytes of the range on the device.
    NoBuffer(u64),
    Single(*mut u8, usize),
    Vector(*const iovec, c_int),
    /// The buffer of a zone append, and where to store the offset at which it was written.
    ZoneAppend(*mut u8, usize, Option<NonNull<u64>>),
    /// The array for a zone report, and its number of entries.
    Zones(*mut ZoneRecord, u32),
}

/// One request as C passed it.
#[derive(Clone, Copy)]
pub(crate) struct RequestArgs {
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) memory: Memory,
    pub(crate) user_data: u64,
    pub(crate) flags: u32,
}

impl RequestArgs {
    /// Validates and converts the flags. libblkio and blkring use the same bit values.
    #[inline(always)]
    pub(super) fn flags(&self) -> Result<Flags, CompletionError> {
        let allowed = match self.op {
            Op::WriteZeroes => Flags::FUA | Flags::NO_UNMAP | Flags::NO_FALLBACK,
            Op::Write | Op::Append => Flags::FUA,
            _ => Flags::empty(),
        };
        if self.flags & !u32::from(allowed.bits()) != 0 {
            return Err(CompletionError(libc::EINVAL, c"a flag does not apply to this request"));
        }
        Ok(Flags::from_bits_retain(self.flags as u8))
    }

    /// Returns the buffer of a read or a write that has exactly one.
    ///
    /// # Safety
    /// The iovec pointer of a vectored request must be NULL, or valid for its stated length.
    #[inline(always)]
    pub(super) unsafe fn single_buffer(&self) -> Option<(*mut u8, usize)> {
        match self.memory {
            Memory::Single(start, len) => Some((start, len)),
            // SAFETY: the caller guarantees that `list` is NULL or points to one valid iovec.
            Memory::Vector(list, 1) => unsafe { list.as_ref() }.map(buffer_of),
            _ => None,
        }
    }
}

#[inline(always)]
pub(super) fn buffer_of(entry: &iovec) -> (*mut u8, usize) {
    (entry.iov_base.cast(), entry.iov_len)
}
