//! Cuts a request into commands that fit the device, and decides which flags each carries.

use crate::buffer::Segments;
use crate::nvme_op::NvmeOp;
use crate::{Command, Error, ErrorKind, Flags, Limits, Op};

/// Whether a flush must follow `request` to emulate its FUA flag. `as_op` is the operation that
/// carried it out, which is a write if zeroing was emulated.
pub(crate) fn needs_flush(limits: &Limits, request: Command, as_op: Op) -> bool {
    request.flags.contains(Flags::FUA) && limits.flush_needed && !has_fua(limits, as_op)
}

fn has_fua(limits: &Limits, op: Op) -> bool {
    match op {
        Op::Write | Op::Append => limits.native_fua,
        Op::Nvme(NvmeOp::WriteWithMetadata | NvmeOp::WritePlaced) => limits.native_fua,
        _ => limits.native_fua_zeroes,
    }
}

/// `request` without a FUA flag that the device would not honour.
pub(crate) fn native_flags(limits: &Limits, mut request: Command) -> Command {
    if !has_fua(limits, request.op) {
        request.flags.remove(Flags::FUA);
    }
    request
}

/// The first command for `rest`, the part of a request that is still to do.
/// `memory` is what a read or a write has left to transfer.
pub(crate) fn first_piece(
    limits: &Limits,
    rest: Command,
    memory: Segments<'_>,
) -> Result<Command, Error> {
    let len = match rest.op {
        Op::WriteZeroes => rest.len.min(limits.max_write_zeroes),
        Op::Prefetch => rest.len.min(limits.max_prefetch),
        Op::Discard => discard_len(limits, rest),
        _ => transfer_len(limits, rest, memory)?,
    };
    Ok(native_flags(limits, Command { len, ..rest }))
}

/// Ends a piece on the discard alignment where it can, so that no unit is left half freed.
fn discard_len(limits: &Limits, rest: Command) -> u64 {
    if rest.len <= limits.max_discard {
        return rest.len;
    }
    ending_on(limits.discard_alignment, limits, rest.offset, limits.max_discard)
}

/// Shortens the `len` bytes at `offset` to end on a multiple of `unit`, if they reach one.
fn ending_on(unit: u32, limits: &Limits, offset: u64, len: u64) -> u64 {
    let unit = u64::from(unit.max(1)).next_multiple_of(limits.request_alignment.into());
    let excess = (offset + len) % unit;
    if excess < len { len - excess } else { len }
}

/// The distance from `offset` to the next multiple of the transfer boundary, which is not 0.
pub(super) fn bytes_to_boundary(limits: &Limits, offset: u64) -> u64 {
    let boundary = u64::from(limits.transfer_boundary);
    boundary - (offset & (boundary - 1))
}

fn transfer_len(limits: &Limits, rest: Command, memory: Segments<'_>) -> Result<u64, Error> {
    let mut most = rest.len.min(limits.max_transfer.into());
    if let Some(zones) = limits.zones.filter(|zones| rest.op == Op::Read && !zones.reads_cross) {
        most = most.min(zones.size - rest.offset % zones.size);
    }
    if limits.transfer_boundary != 0 && rest.op != Op::Append {
        most = most.min(bytes_to_boundary(limits, rest.offset));
    }
    let boundary_mask = limits.segment_boundary as usize - 1;
    let (mut len, mut previous_end) = (0, None);
    for segment in memory.take(limits.max_segments as usize) {
        let start = segment.as_ptr().addr();
        if len >= most || previous_end.is_some_and(|end| (end | start) & boundary_mask != 0) {
            break;
        }
        len += segment.len() as u64;
        previous_end = Some(start + segment.len());
    }
    if len >= rest.len && most == rest.len {
        return Ok(rest.len);
    }
    match len.min(most) & !u64::from(limits.request_alignment - 1) {
        0 => Err(Error::new(
            ErrorKind::Misaligned,
            &"the buffers are too fragmented to fill one block",
        )),
        len => Ok(match limits.zones.filter(|_| rest.op == Op::Write) {
            Some(zones) => ending_on(zones.write_granularity, limits, rest.offset, len),
            None => len,
        }),
    }
}
