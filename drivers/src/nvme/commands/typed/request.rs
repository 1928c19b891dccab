//! Safe requests for the I/O commands that only NVMe has.
//!
//! Offsets and lengths are in bytes of data, as in any request. The queue that receives a request
//! builds its command, from its own namespace's format and the buffer's real length. Any other
//! kind of queue completes it with `Unsupported`.
//!
//! Each request is one command, and is never split: above its limit in
//! [`CommandLimits`](crate::nvme::CommandLimits) it fails with `TooLarge`. Those that modify the
//! namespace accept [`Flags::FUA`](blkring_core::Flags::FUA).

use core::ops::Range;

use blkring_core::driver::NvmeOp;
use blkring_core::{Buffer, Request};
use zerocopy::FromBytes;

use crate::nvme::commands::Checks;
use crate::nvme::spec::nvm::{PlacementDescriptor, PlacementHeader};

/// The bytes that each range of [`copy`] or [`discard`] takes in the request's buffer.
pub const RANGE_BYTES: usize = 16;

/// Compares the blocks at `offset` with `buffer`, and fails with `Miscompare` if they differ.
///
/// The controller compares metadata too, so if the namespace has any, this takes a buffer
/// [with metadata](crate::nvme::BlockFormat).
pub fn compare(offset: u64, buffer: Buffer) -> Request {
    Request::nvme(NvmeOp::Compare, offset, pack(Checks::STANDARD), Some(buffer))
}

/// Makes the controller read a range and check its protection information, without transferring it.
pub fn verify(offset: u64, len: u64) -> Request {
    Request::nvme(NvmeOp::Verify, offset, len, None)
}

/// Copies the `sources`, one after another, to `destination` inside the controller. They must not
/// overlap the destination.
///
/// `list` receives the ranges, and comes back in the completion. The request fails with
/// `InvalidInput` unless it has [`RANGE_BYTES`] for each.
pub fn copy(sources: &[Range<u64>], destination: u64, list: Buffer) -> Request {
    with_ranges(NvmeOp::Copy, destination, sources, list)
}

/// Discards all of `ranges` with one command. `list` is used as by [`copy`].
pub fn discard(ranges: &[Range<u64>], list: Buffer) -> Request {
    with_ranges(NvmeOp::DiscardRanges, 0, ranges, list)
}

/// An ordinary write that goes to the reclaim unit handle that `placement_id` names (Flexible Data
/// Placement). The controller chooses the handle if the identifier is not one of the namespace's.
pub fn write_placed(offset: u64, buffer: Buffer, placement_id: u16) -> Request {
    Request::nvme(NvmeOp::WritePlaced, offset, placement_id.into(), Some(buffer))
}

/// Reads the namespace's placement identifiers, for [`placements`]. The buffer needs 16 bytes, and
/// 32 more for each identifier.
pub fn placement_status(buffer: Buffer) -> Request {
    Request::nvme(NvmeOp::PlacementStatus, 0, 0, Some(buffer))
}

/// The descriptors in the buffer of a [`placement_status`] request that has succeeded.
pub fn placements(buffer: &[u8]) -> impl Iterator<Item = &PlacementDescriptor> {
    let parts = PlacementHeader::ref_from_prefix(buffer).ok();
    let (count, rest) =
        parts.map_or((0, &[][..]), |(header, rest)| (header.descriptors.get(), rest));
    let records = rest.chunks_exact(size_of::<PlacementDescriptor>()).take(count.into());
    records.filter_map(|record| PlacementDescriptor::ref_from_bytes(record).ok())
}

/// Fills a buffer [with metadata](crate::nvme::BlockFormat) from `offset`. The controller makes the
/// `checks`, and fails the request with `Protection` if one does not hold.
pub fn read_with_metadata(offset: u64, buffer: Buffer, checks: Checks) -> Request {
    Request::nvme(NvmeOp::ReadWithMetadata, offset, pack(checks), Some(buffer))
}

/// Stores a buffer [with metadata](crate::nvme::BlockFormat) at `offset`, after the controller has
/// made the `checks`. [`BlockFormat::protect`](crate::nvme::BlockFormat::protect) fills in the
/// protection information.
pub fn write_with_metadata(offset: u64, buffer: Buffer, checks: Checks) -> Request {
    Request::nvme(NvmeOp::WriteWithMetadata, offset, pack(checks), Some(buffer))
}

/// Stores as many of `ranges` as fit. The argument counts them all, so the driver notices the rest.
fn with_ranges(op: NvmeOp, offset: u64, ranges: &[Range<u64>], mut list: Buffer) -> Request {
    for (record, range) in list.as_chunks_mut::<RANGE_BYTES>().0.iter_mut().zip(ranges) {
        *record = zerocopy::transmute!([range.start, range.end]);
    }
    Request::nvme(op, offset, ranges.len() as u64, Some(list))
}

fn pack(checks: Checks) -> u64 {
    let application_tag = checks.application_tag.map_or(0, |tag| u64::from(tag) << 16 | 4);
    application_tag | u64::from(checks.reference_tag) << 1 | u64::from(checks.guard)
}

pub(super) fn unpack(argument: u64) -> Checks {
    Checks {
        guard: argument & 1 != 0,
        reference_tag: argument & 2 != 0,
        application_tag: (argument & 4 != 0).then_some((argument >> 16) as u16),
    }
}
