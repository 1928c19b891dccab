//! The operations of the NVMe drivers' typed requests, which `blkring_drivers::nvme` makes.
//!
//! The queue checks only that the device takes them, that it is writable if they modify it, and
//! that it can reach their buffer. The driver checks the rest against its own namespace, so no such
//! request can do harm on a queue that it was not meant for.

use crate::{Buffer, Command, Op, Request};

/// An NVMe operation that other devices lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NvmeOp {
    /// Compares blocks with the buffer.
    Compare,
    /// Reads blocks inside the controller, without transferring them.
    Verify,
    /// Reads blocks with their metadata.
    ReadWithMetadata,
    /// Reads the namespace's placement identifiers.
    PlacementStatus,
    /// Writes blocks with their metadata.
    WriteWithMetadata,
    /// Writes blocks with a placement identifier.
    WritePlaced,
    /// Copies the ranges that the buffer lists.
    Copy,
    /// Discards the ranges that the buffer lists.
    DiscardRanges,
}

impl NvmeOp {
    /// Whether the operation changes the device's contents.
    pub fn modifies(self) -> bool {
        use NvmeOp::{Copy, DiscardRanges, WritePlaced, WriteWithMetadata};
        matches!(self, WriteWithMetadata | WritePlaced | Copy | DiscardRanges)
    }
}

impl Request {
    /// A typed NVMe request. The driver receives all of `buffer`, and `argument` as
    /// [`Command::len`].
    #[doc(hidden)]
    pub fn nvme(op: NvmeOp, offset: u64, argument: u64, buffer: Option<Buffer>) -> Self {
        let mut request = buffer.map_or_else(Self::flush, |buffer| Self::read(0, buffer));
        request.command = Command::new(Op::Nvme(op), offset, argument);
        request
    }
}
