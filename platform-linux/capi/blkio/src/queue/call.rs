//! A request as C has made it.

use std::ffi::c_int;
use std::ptr::NonNull;

use blkring::zone::Zone;
use blkring::{Flags, Op};
use libc::iovec;

use crate::error::Refusal;

/// `struct blkio_zone`.
pub(crate) type Record = [u8; Zone::RECORD_BYTES];

#[derive(Clone, Copy)]
pub(crate) enum Memory {
    /// None, and the length of the range on the device.
    Absent(u64),
    Single(*mut u8, usize),
    Vector(*const iovec, c_int),
    /// A buffer, and where to say at which offset it has landed.
    Appended(*mut u8, usize, Option<NonNull<u64>>),
    /// An array for a report, and its length.
    Zones(*mut Record, u32),
}

#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) memory: Memory,
    pub(crate) user_data: u64,
    pub(crate) flags: u32,
}

impl Call {
    /// The flags, which have the same values in both interfaces.
    #[inline(always)]
    pub(super) fn flags(&self) -> Result<Flags, Refusal> {
        let allowed = match self.op {
            Op::WriteZeroes => Flags::FUA | Flags::NO_UNMAP | Flags::NO_FALLBACK,
            Op::Write | Op::Append => Flags::FUA,
            _ => Flags::empty(),
        };
        if self.flags & !u32::from(allowed.bits()) != 0 {
            return Err(Refusal(libc::EINVAL, c"a flag does not apply to this request"));
        }
        Ok(Flags::from_bits_retain(self.flags as u8))
    }

    /// The buffer of a read or a write that has exactly one.
    ///
    /// # Safety
    /// The array of a vectored call is valid, or NULL.
    #[inline(always)]
    pub(super) unsafe fn plain_buffer(&self) -> Option<(*mut u8, usize)> {
        match self.memory {
            Memory::Single(start, len) => Some((start, len)),
            // SAFETY: the caller's promise.
            Memory::Vector(list, 1) => unsafe { list.as_ref() }.map(buffer_of),
            _ => None,
        }
    }
}

#[inline(always)]
pub(super) fn buffer_of(entry: &iovec) -> (*mut u8, usize) {
    (entry.iov_base.cast(), entry.iov_len)
}
