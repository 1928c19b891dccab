//! The client's memory that one request names, and copying to and from it.
//!
//! Every segment here comes from [`Memory::segment`], and is used only until the memory next changes.

use std::ptr;

use super::memory::Memory;
use crate::Result;
use crate::raw::Segment;
use crate::wire::violation;

/// The most descriptors in a request, and the most pieces of memory.
pub(super) const MAX_CHAIN: usize = 1026;

/// The memory of one request.
#[derive(Default)]
pub(super) struct Chain {
    pub(super) parts: Vec<Segment<'static>>,
    /// How many of `parts` the device reads. It writes those that follow.
    pub(super) readable: usize,
}

impl Chain {
    /// A descriptor may run on from one region into the next.
    #[inline]
    pub(super) fn add(
        &mut self,
        memory: &Memory,
        mut address: u64,
        mut len: u32,
        is_writable: bool,
    ) -> Result<()> {
        while len != 0 {
            if self.parts.len() == MAX_CHAIN || (!is_writable && self.readable != self.parts.len())
            {
                return Err(violation("a request has too many parts, or has them out of order"));
            }
            let part = memory.segment(address, len)?;
            (address, len) = (address.wrapping_add(part.len() as u64), len - part.len() as u32);
            self.parts.push(part);
            self.readable += usize::from(!is_writable);
        }
        Ok(())
    }

    /// Cuts off the last byte, which is for the status, if it is writable.
    #[inline]
    pub(super) fn cut_status(&mut self) -> Option<*mut u8> {
        let last = self.parts[self.readable..].last_mut()?;
        let status = last.slice(last.len() - 1, 1).as_ptr();
        *last = last.slice(0, last.len() - 1);
        self.parts.pop_if(|last| last.is_empty());
        Some(status)
    }

    /// Zeroes the parts that the device writes, and returns their length.
    #[cold]
    pub(super) fn zero_writable(&self) -> u32 {
        self.parts[self.readable..].iter().fold(0, |done: u32, part| {
            // SAFETY: the part is mapped, and is not the server's own memory.
            unsafe { part.as_ptr().write_bytes(0, part.len()) };
            done.saturating_add(part.len() as u32)
        })
    }
}

/// Copies the first bytes of `parts` to `bytes`, and returns the rest if there were enough.
#[inline]
pub(super) fn take<'a>(
    mut parts: &'a mut [Segment<'static>],
    mut bytes: &mut [u8],
) -> Option<&'a mut [Segment<'static>]> {
    while !bytes.is_empty() {
        let part = parts.first_mut()?;
        let len = part.len().min(bytes.len());
        // SAFETY: the part is mapped, and is not the server's own memory.
        unsafe { ptr::copy_nonoverlapping(part.as_ptr(), bytes.as_mut_ptr(), len) };
        (*part, bytes) = (part.slice(len, usize::MAX), &mut bytes[len..]);
        if part.is_empty() {
            parts = &mut parts[1..];
        }
    }
    Some(parts)
}

/// Copies as much of `bytes` as fits into `parts`, and returns how much that is.
pub(super) fn scatter(bytes: &[u8], parts: &[Segment<'_>]) -> usize {
    parts.iter().fold(0, |done, part| {
        let len = part.len().min(bytes.len() - done);
        // SAFETY: the part is mapped, and is not the server's own memory.
        unsafe { ptr::copy_nonoverlapping(bytes[done..].as_ptr(), part.as_ptr(), len) };
        done + len
    })
}
