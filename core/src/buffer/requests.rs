//! Requests on a range of a buffer, and on shared buffers.

use core::ops::Range;

use super::{Buffer, Payload, SharedBuffer};
use crate::{Completion, Op, Request};

impl Request {
    /// Fills the bytes of `buffer` in `range` from `offset`, and leaves the others as they are. The
    /// completion has the whole buffer. The device's alignment rules apply to the range.
    ///
    /// # Panics
    /// If `range` is not within the buffer's length.
    #[inline]
    #[track_caller]
    pub fn read_range(offset: u64, buffer: Buffer, range: Range<usize>) -> Self {
        Self::transfer(Op::Read, offset, Payload::buffer_range(buffer, range))
    }

    /// Stores the bytes of `buffer` in `range` at `offset`. The completion has the whole buffer.
    ///
    /// # Panics
    /// If `range` is not within the buffer's length.
    #[inline]
    #[track_caller]
    pub fn write_range(offset: u64, buffer: Buffer, range: Range<usize>) -> Self {
        Self::transfer(Op::Write, offset, Payload::buffer_range(buffer, range))
    }

    /// Like [`append`](Self::append), with the bytes of `buffer` in `range`. The completion has the
    /// whole buffer.
    ///
    /// # Panics
    /// If `range` is not within the buffer's length.
    #[inline]
    #[track_caller]
    pub fn append_range(zone_start: u64, buffer: Buffer, range: Range<usize>) -> Self {
        Self::transfer(Op::Append, zone_start, Payload::buffer_range(buffer, range))
    }

    /// Stores all of `buffer` at `offset`. Its other clones can be read and written out meanwhile.
    #[inline]
    pub fn write_shared(offset: u64, buffer: SharedBuffer) -> Self {
        Self::transfer(Op::Write, offset, Payload::shared(buffer))
    }

    /// Like [`append`](Self::append), with a shared buffer.
    #[inline]
    pub fn append_shared(zone_start: u64, buffer: SharedBuffer) -> Self {
        Self::transfer(Op::Append, zone_start, Payload::shared(buffer))
    }

    /// Like [`write_range`](Self::write_range), with a shared buffer.
    ///
    /// # Panics
    /// If `range` is not within the buffer's length.
    #[inline]
    #[track_caller]
    pub fn write_shared_range(offset: u64, buffer: SharedBuffer, range: Range<usize>) -> Self {
        Self::transfer(Op::Write, offset, Payload::shared_range(buffer, range))
    }

    /// Like [`append_range`](Self::append_range), with a shared buffer.
    ///
    /// # Panics
    /// If `range` is not within the buffer's length.
    #[inline]
    #[track_caller]
    pub fn append_shared_range(zone_start: u64, buffer: SharedBuffer, range: Range<usize>) -> Self {
        Self::transfer(Op::Append, zone_start, Payload::shared_range(buffer, range))
    }

    /// Consumes the request and returns its whole buffer, if it has a shared one.
    pub fn into_shared(self) -> Option<SharedBuffer> {
        self.payload.into_shared()
    }
}

impl Completion {
    /// The request's whole buffer, if it had a shared one, whatever the result.
    /// [`into_buffer`](Self::into_buffer) returns `None` for such a request.
    #[inline]
    pub fn into_shared(self) -> Option<SharedBuffer> {
        self.payload.into_shared()
    }
}
