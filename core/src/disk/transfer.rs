//! Cuts a range of bytes into aligned transfers that fit a bounce buffer.

use core::ops::Range;

use crate::Limits;

/// One aligned transfer, of which the caller's bytes are a part.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct AlignedTransfer {
    pub offset: u64,
    pub len: usize,
    /// Where the caller's bytes lie in the transfer.
    pub inner: Range<usize>,
    /// Where they lie in the caller's slice.
    pub outer: Range<usize>,
}

impl AlignedTransfer {
    /// The size of the smallest transfer, which is a power of two.
    #[inline]
    pub fn block_bytes(limits: &Limits) -> usize {
        limits.request_alignment.max(limits.buffer_alignment) as usize
    }

    /// The next transfer for the part `rest` of a slice that belongs at `offset`, unless `rest` is
    /// empty. A block that is covered only in part gets a transfer of its own. No transfer is longer
    /// than `max_bytes`, which must be at least `block_bytes`.
    #[inline]
    pub fn next(
        offset: u64,
        rest: Range<usize>,
        block_bytes: usize,
        max_bytes: usize,
    ) -> Option<Self> {
        let (position, left) = (offset + rest.start as u64, rest.len());
        let skip = position as usize & (block_bytes - 1);
        let whole = if skip == 0 { left.min(max_bytes) & !(block_bytes - 1) } else { 0 };
        let (len, used) =
            if whole == 0 { (block_bytes, left.min(block_bytes - skip)) } else { (whole, whole) };
        let (inner, outer) = (skip..skip + used, rest.start..rest.start + used);
        (used != 0).then_some(Self { offset: position - skip as u64, len, inner, outer })
    }

    /// Whether a write must read the block first.
    pub fn is_partial(&self) -> bool {
        self.inner.len() < self.len
    }
}
