//! Refuses a bad request before any part of it reaches the device.

use crate::buffer::Segments;
use crate::zone::Zone;
use crate::{Command, Domain, Error, ErrorKind, Extent, Flags, Limits, Op, ZoneLimits};

type CheckResult = Result<(), Error>;

fn require(holds: bool, kind: ErrorKind, detail: &'static &'static str) -> CheckResult {
    if holds { Ok(()) } else { Err(Error::new(kind, detail)) }
}

/// Checks `command` and all of its `memory`.
pub(crate) fn request(limits: &Limits, command: Command, memory: Segments<'_>) -> CheckResult {
    support(limits, command)?;
    if limits.read_only && command.op.modifies() {
        return Err(ErrorKind::ReadOnly.into());
    }
    match command.op {
        Op::Flush | Op::AllZones(_) => Ok(()),
        Op::Passthrough | Op::Nvme(_) => reachable(limits, memory),
        Op::Read | Op::Write => range(limits, command).and_then(|()| buffers(limits, memory)),
        Op::Discard | Op::WriteZeroes | Op::Prefetch => range(limits, command),
        Op::Extents => range(limits, command).and_then(|()| records(memory, Extent::RECORD_BYTES)),
        Op::ZoneReport => {
            records(memory.clone(), Zone::RECORD_BYTES)?;
            reachable(limits, memory.clone())?;
            memory.take(1).try_for_each(|first| aligned(limits, first.as_ptr().addr()))
        }
        Op::Zone(_) => zone_start(limits, command.offset),
        Op::Append => {
            zone_start(limits, command.offset)?;
            let max = zones(limits)?.max_append.into();
            require(command.len != 0, ErrorKind::InvalidInput, &"an append cannot be empty")?;
            require(
                command.len <= max,
                ErrorKind::TooLarge,
                &"an append cannot be split, and this one exceeds the device's limit",
            )?;
            whole_blocks(limits, command)?;
            buffers(limits, memory)
        }
    }
}

fn support(limits: &Limits, Command { op, flags, .. }: Command) -> CheckResult {
    let allowed = match op {
        Op::WriteZeroes => Flags::all(),
        Op::Write | Op::Append | Op::Discard => Flags::FUA,
        Op::Nvme(op) if op.modifies() => Flags::FUA,
        _ => Flags::empty(),
    };
    require(
        allowed.contains(flags),
        ErrorKind::InvalidInput,
        &"a flag does not apply to this request",
    )?;
    let offered = |holds, detail| require(holds, ErrorKind::Unsupported, detail);
    match op {
        Op::ZoneReport | Op::Zone(_) | Op::AllZones(_) => zones(limits).map(drop),
        Op::Append => offered(zones(limits)?.max_append != 0, &"the device offers no append"),
        Op::Nvme(_) => offered(limits.nvme_commands, &"the device takes no NVMe commands"),
        // A read-only device may not advertise discard or write zeroes. `ReadOnly` is then the more
        // useful error, and the caller returns it.
        _ if limits.read_only => Ok(()),
        Op::Discard => offered(limits.max_discard != 0, &"the device offers no discard"),
        Op::WriteZeroes if flags.contains(Flags::NO_FALLBACK) => {
            offered(limits.max_write_zeroes != 0, &"the device has no fast way to write zeroes")
        }
        _ => Ok(()),
    }
}

fn zones(limits: &Limits) -> Result<&ZoneLimits, Error> {
    limits.zones.as_ref().ok_or(Error::new(ErrorKind::Unsupported, &"the device is not zoned"))
}

fn zone_start(limits: &Limits, offset: u64) -> CheckResult {
    if offset >= limits.capacity {
        return Err(ErrorKind::OutOfRange.into());
    }
    let is_start = offset.is_multiple_of(zones(limits)?.size);
    require(is_start, ErrorKind::Misaligned, &"the offset is not the start of a zone")
}

fn whole_blocks(limits: &Limits, Command { offset, len, .. }: Command) -> CheckResult {
    let block = limits.request_alignment.into();
    require(
        offset.is_multiple_of(block),
        ErrorKind::Misaligned,
        &"the offset is not a multiple of the request alignment",
    )?;
    require(
        len.is_multiple_of(block),
        ErrorKind::Misaligned,
        &"the length is not a multiple of the request alignment",
    )
}

fn range(limits: &Limits, command: Command) -> CheckResult {
    let end = command.offset.checked_add(command.len).filter(|end| *end <= i64::MAX as u64);
    let end = end.ok_or(ErrorKind::Overflow)?;
    whole_blocks(limits, command)?;
    let device_end = if command.op.modifies() {
        limits.capacity
    } else {
        limits.capacity.next_multiple_of(limits.request_alignment.into())
    };
    if end > device_end && !limits.can_grow {
        return Err(ErrorKind::OutOfRange.into());
    }
    Ok(())
}

/// Refuses a write that would fail in a later piece, after earlier pieces had advanced the write
/// pointer.
pub(crate) fn split_write(zones: &ZoneLimits, Command { offset, len, .. }: Command) -> CheckResult {
    let unit = zones.write_granularity.max(1).into();
    require(
        offset < zones.sequential_from || offset.is_multiple_of(unit) && len.is_multiple_of(unit),
        ErrorKind::Misaligned,
        &"the write is not a multiple of the zone's write granularity",
    )?;
    if zones.is_overrun_by(offset, len) {
        return Err(ErrorKind::ZoneBoundary.into());
    }
    Ok(())
}

fn reachable(limits: &Limits, mut memory: Segments<'_>) -> CheckResult {
    if limits.domain == Domain::HOST || memory.all(|segment| segment.domain() == limits.domain) {
        return Ok(());
    }
    Err(ErrorKind::ForeignBuffer.into())
}

fn aligned(limits: &Limits, value: usize) -> CheckResult {
    let holds = value.is_multiple_of(limits.buffer_alignment as usize);
    require(
        holds,
        ErrorKind::Misaligned,
        &"a buffer's address or length is not a multiple of the buffer alignment",
    )
}

fn buffers(limits: &Limits, mut memory: Segments<'_>) -> CheckResult {
    reachable(limits, memory.clone())?;
    memory.try_for_each(|segment| aligned(limits, segment.as_ptr().addr() | segment.len()))
}

fn records(mut memory: Segments<'_>, record_bytes: usize) -> CheckResult {
    let has_room = memory.next().is_some_and(|first| first.len() >= record_bytes);
    require(has_room, ErrorKind::InvalidInput, &"the buffer is too small for one record")
}
