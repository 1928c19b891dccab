//! A descriptor chain, translated to segments of the client's memory, and copies to and from it.
//!
//! Every segment here comes from [`Memory::segment`], and is valid only until the memory regions
//! next change. The disk waits for all requests before it removes a region.

#![allow(unsafe_code, reason = "copies to and from the client's shared memory")]

use std::ptr;

use super::memory::Memory;
use crate::Result;
use crate::raw::Segment;
use crate::wire::violation;

/// The maximum number of descriptors in a chain, and of segments: 1024 for data, plus the header
/// and the status.
pub(super) const MAX_CHAIN_LEN: usize = 1026;

/// The segments of one request, in order.
#[derive(Default)]
pub(super) struct Chain {
    pub(super) parts: Vec<Segment<'static>>,
    /// The number of device-readable segments. The device-writable ones follow them.
    pub(super) readable: usize,
}

impl Chain {
    /// Appends a descriptor's buffer. It becomes several segments if it spans memory regions.
    ///
    /// # Safety
    /// The segments are not used after a region has been removed from `memory`, or it is dropped.
    #[inline]
    pub(super) unsafe fn add(
        &mut self,
        memory: &Memory,
        mut address: u64,
        mut len: u32,
        is_writable: bool,
    ) -> Result<()> {
        while len != 0 {
            if self.parts.len() == MAX_CHAIN_LEN
                || (!is_writable && self.readable != self.parts.len())
            {
                return Err(violation(
                    "a request has too many segments, or a readable one after a writable one",
                ));
            }
            let part = memory.segment(address, len)?;
            (address, len) = (address.wrapping_add(part.len() as u64), len - part.len() as u32);
            // SAFETY: the caller does not use the segment after its region has been released.
            self.parts.push(unsafe { part.detach() });
            self.readable += usize::from(!is_writable);
        }
        Ok(())
    }

    /// Removes the last writable byte, which holds the status, and returns its address.
    #[inline]
    pub(super) fn split_off_status(&mut self) -> Option<*mut u8> {
        let last = self.parts[self.readable..].last_mut()?;
        let status = last.slice(last.len() - 1, 1).as_ptr();
        *last = last.slice(0, last.len() - 1);
        self.parts.pop_if(|last| last.is_empty());
        Some(status)
    }

    /// Zeroes the device-writable segments, and returns their total length. If that exceeds
    /// `max_bytes`, it writes nothing and returns `None`. A chain can name the same memory a
    /// thousand times, and zeroing it all would stall the connection for minutes.
    ///
    /// # Safety
    /// The segments lie in regions of the client's memory that are still mapped.
    #[cold]
    pub(super) unsafe fn zero_writable(&self, max_bytes: u32) -> Option<u32> {
        let writable = &self.parts[self.readable..];
        let total: u64 = writable.iter().map(|part| part.len() as u64).sum();
        let total = u32::try_from(total).ok().filter(|total| *total <= max_bytes)?;
        for part in writable {
            // SAFETY: the segment lies in a region of the client's memory that is still mapped, so
            // it overlaps no Rust object, and the access stays within its length.
            unsafe { part.as_ptr().write_bytes(0, part.len()) };
        }
        Some(total)
    }
}

/// Fills `bytes` from the start of `parts`, and returns the remaining segments, or `None` if
/// `parts` is too short.
///
/// # Safety
/// `parts` lie in regions of the client's memory that are still mapped.
#[inline]
pub(super) unsafe fn gather<'a>(
    mut parts: &'a mut [Segment<'static>],
    mut bytes: &mut [u8],
) -> Option<&'a mut [Segment<'static>]> {
    while !bytes.is_empty() {
        let part = parts.first_mut()?;
        let len = part.len().min(bytes.len());
        // SAFETY: the segment lies in a region of the client's memory that is still mapped, so it
        // overlaps no Rust object, and the access stays within its length.
        unsafe { ptr::copy_nonoverlapping(part.as_ptr(), bytes.as_mut_ptr(), len) };
        (*part, bytes) = (part.slice(len, usize::MAX), &mut bytes[len..]);
        if part.is_empty() {
            parts = &mut parts[1..];
        }
    }
    Some(parts)
}

/// Copies as much of `bytes` as fits into `parts`, and returns the number of bytes copied.
///
/// # Safety
/// `parts` lie in regions of the client's memory that are still mapped.
pub(super) unsafe fn scatter(bytes: &[u8], parts: &[Segment<'_>]) -> usize {
    parts.iter().fold(0, |done, part| {
        let len = part.len().min(bytes.len() - done);
        // SAFETY: the segment lies in a region of the client's memory that is still mapped, so it
        // overlaps no Rust object, and the access stays within its length.
        unsafe { ptr::copy_nonoverlapping(bytes[done..].as_ptr(), part.as_ptr(), len) };
        done + len
    })
}
