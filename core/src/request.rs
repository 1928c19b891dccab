//! Requests and their operations. Offsets and lengths are in bytes.

use core::fmt;
use core::time::Duration;

use crate::buffer::{Buffer, BufferList, Payload, Segment};
use crate::nvme_op::NvmeOp;
use crate::queue::{NEVER, nanoseconds};
use crate::zone::ZoneAction;

/// The kind of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// Fills the buffer from the device.
    Read,
    /// Stores the buffer.
    Write,
    /// Stores the buffer at a zone's write pointer.
    Append,
    /// Makes completed writes durable.
    Flush,
    /// Deallocates a range (TRIM, or UNMAP).
    Discard,
    /// Makes a range read as zeros.
    WriteZeroes,
    /// Hints that a range will be read.
    Prefetch,
    /// Tells which parts of a range hold data.
    Extents,
    /// Describes zones.
    ZoneReport,
    /// Changes the state of one zone.
    Zone(ZoneAction),
    /// Changes the state of every zone that allows it.
    AllZones(ZoneAction),
    /// A command that is specific to one driver, such as a raw NVMe command.
    Passthrough,
    /// A typed NVMe request.
    #[doc(hidden)]
    Nvme(NvmeOp),
}

impl Op {
    /// Whether the operation changes the device's contents or zones.
    pub fn modifies(self) -> bool {
        use Op::{AllZones, Append, Discard, Write, WriteZeroes, Zone};
        matches!(self, Write | Append | Discard | WriteZeroes | Zone(_) | AllZones(_))
            || matches!(self, Self::Nvme(op) if op.modifies())
    }
}

bitflags::bitflags! {
    /// Options of a request.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// Complete only once the change is durable. For writes, appends, zeroes and discards.
        const FUA = 1;
        /// Keep zeroed space allocated.
        const NO_UNMAP = 2;
        /// Fail with `Unsupported` where zeroing would be no faster than writing.
        const NO_FALLBACK = 4;
    }
}

/// A request without its memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// How to do it.
    pub flags: Flags,
    /// Where, in bytes.
    pub offset: u64,
    /// How many bytes.
    pub len: u64,
}

impl Command {
    pub(crate) const FLUSH: Self = Self::new(Op::Flush, 0, 0);

    /// A command with no flags, for example to check against a
    /// [`ZoneTable`](crate::zone::ZoneTable).
    #[inline]
    pub const fn new(op: Op, offset: u64, len: u64) -> Self {
        Self { op, flags: Flags::empty(), offset, len }
    }
}

/// One operation, with the memory it needs. Requests in flight together may complete in any order.
#[must_use = "a request does nothing until it is submitted"]
pub struct Request {
    pub(crate) command: Command,
    pub(crate) payload: Payload,
    pub(crate) user_data: u64,
    pub(crate) timeout_ns: u64,
}

impl Request {
    #[inline]
    fn bare(op: Op, offset: u64, len: u64) -> Self {
        Self {
            command: Command::new(op, offset, len),
            payload: Payload::NONE,
            user_data: 0,
            timeout_ns: NEVER,
        }
    }

    #[inline]
    pub(crate) fn transfer(op: Op, offset: u64, payload: Payload) -> Self {
        Self {
            command: Command::new(op, offset, payload.len()),
            payload,
            user_data: 0,
            timeout_ns: NEVER,
        }
    }

    /// Fills all of `buffer` from `offset`.
    #[inline]
    pub fn read(offset: u64, buffer: Buffer) -> Self {
        Self::transfer(Op::Read, offset, buffer.into())
    }

    /// Stores all of `buffer` at `offset`.
    #[inline]
    pub fn write(offset: u64, buffer: Buffer) -> Self {
        Self::transfer(Op::Write, offset, buffer.into())
    }

    /// Fills each of `buffers` in turn from `offset`.
    pub fn read_vectored(offset: u64, buffers: BufferList) -> Self {
        Self::transfer(Op::Read, offset, buffers.into())
    }

    /// Stores each of `buffers` in turn at `offset`.
    pub fn write_vectored(offset: u64, buffers: BufferList) -> Self {
        Self::transfer(Op::Write, offset, buffers.into())
    }

    /// Makes durable every write that completed, on any queue, before this is submitted.
    #[inline]
    pub fn flush() -> Self {
        Self::bare(Op::Flush, 0, 0)
    }

    /// Lets the device free a range, whose contents are unspecified afterwards.
    pub fn discard(offset: u64, len: u64) -> Self {
        Self::bare(Op::Discard, offset, len)
    }

    /// Makes a range read as zeros, by writing them if the device has no faster way.
    pub fn write_zeroes(offset: u64, len: u64) -> Self {
        Self::bare(Op::WriteZeroes, offset, len)
    }

    /// Hints that a range will be read soon. A device with no use for that does nothing.
    pub fn prefetch(offset: u64, len: u64) -> Self {
        Self::bare(Op::Prefetch, offset, len)
    }

    /// Asks which parts of a range hold data; see [`Completion::extents`](crate::Completion::extents).
    /// The answer starts at `offset` and may end early, but is not empty unless the range is.
    pub fn extents(offset: u64, len: u64, records: Buffer) -> Self {
        Self {
            command: Command::new(Op::Extents, offset, len),
            payload: records.into(),
            user_data: 0,
            timeout_ns: NEVER,
        }
    }

    /// Describes zones from the one that holds `offset`; see
    /// [`Completion::zones`](crate::Completion::zones). It may report fewer than fit in `records`,
    /// but at least one unless `offset` is at or beyond the end.
    pub fn zone_report(offset: u64, records: Buffer) -> Self {
        Self::transfer(Op::ZoneReport, offset, records.into())
    }

    /// Opens, closes, finishes or resets the zone that starts at `zone_start`.
    pub fn zone(action: ZoneAction, zone_start: u64) -> Self {
        Self::bare(Op::Zone(action), zone_start, 0)
    }

    /// Opens, closes, finishes or resets all zones; [`ZoneAction`] says which each affects.
    pub fn all_zones(action: ZoneAction) -> Self {
        Self::bare(Op::AllZones(action), 0, 0)
    }

    /// Stores `buffer` at the write pointer of the zone that starts at `zone_start`. The result
    /// is the offset at which it landed. An append is never split.
    #[inline]
    pub fn append(zone_start: u64, buffer: Buffer) -> Self {
        Self::transfer(Op::Append, zone_start, buffer.into())
    }

    /// Like [`append`](Self::append), with each of `buffers` in turn.
    pub fn append_vectored(zone_start: u64, buffers: BufferList) -> Self {
        Self::transfer(Op::Append, zone_start, buffers.into())
    }

    /// A read, write, append or zone report on memory that the caller manages.
    ///
    /// # Safety
    /// The memory is initialised and mapped as its region's header says. Both stay valid until
    /// the completion is taken, and until then nothing else writes the memory, or reads it if the
    /// device is to fill it. If no completion is taken, that holds until
    /// [`Queue::close`](crate::Queue::close) returns true, or else for ever. `op` is one of
    /// those four.
    #[inline]
    #[allow(unsafe_code, reason = "the caller manages the memory")]
    pub unsafe fn raw(op: Op, offset: u64, memory: Segment<'_>) -> Self {
        // SAFETY: the caller guarantees that the memory outlives the request.
        Self::transfer(op, offset, unsafe { Payload::raw(memory) })
    }

    /// Like [`raw`](Self::raw), with each of `memory` in turn.
    ///
    /// # Safety
    /// As for [`raw`](Self::raw), and the array itself stays valid and unchanged as long.
    #[allow(unsafe_code, reason = "the caller manages the memory")]
    pub unsafe fn raw_vectored(op: Op, offset: u64, memory: &[Segment<'_>]) -> Self {
        // SAFETY: the caller guarantees that the memory outlives the request.
        Self::transfer(op, offset, unsafe { Payload::raw_list(memory) })
    }

    /// Any command but a passthrough, on memory that the caller manages, for forwarding a job.
    ///
    /// # Safety
    /// As for [`raw`](Self::raw). `memory` is as long as the command for a transfer or a zone report,
    /// holds the records for an extents request, and is empty for any other.
    #[doc(hidden)]
    #[inline]
    #[allow(unsafe_code, reason = "the caller manages the memory")]
    pub unsafe fn from_command(command: Command, memory: Segment<'_>) -> Self {
        // SAFETY: the caller guarantees that the memory outlives the request.
        Self { command, payload: unsafe { Payload::raw(memory) }, user_data: 0, timeout_ns: NEVER }
    }

    /// A command that only its driver understands. The two `words` reach it unchecked, as
    /// [`Command::offset`] and [`Command::len`]. Drivers offer typed ways to make one.
    ///
    /// # Safety
    /// The request is submitted to the kind of driver it was made for, and keeps that driver's rules.
    #[allow(unsafe_code, reason = "the command is not validated")]
    pub unsafe fn passthrough(words: [u64; 2], buffer: Option<Buffer>) -> Self {
        let command = Command::new(Op::Passthrough, words[0], words[1]);
        Self {
            command,
            payload: buffer.map_or(Payload::NONE, Payload::from),
            user_data: 0,
            timeout_ns: NEVER,
        }
    }

    /// Sets the number that the completion carries back.
    #[inline]
    pub fn user_data(mut self, user_data: u64) -> Self {
        self.user_data = user_data;
        self
    }

    /// Sets the user data and returns the old value, for a wrapper that needs the field for itself.
    #[inline]
    pub fn replace_user_data(&mut self, user_data: u64) -> u64 {
        core::mem::replace(&mut self.user_data, user_data)
    }

    /// Sets the flags.
    #[inline]
    pub fn flags(mut self, flags: Flags) -> Self {
        self.command.flags = flags;
        self
    }

    /// Gives the request a deadline, `timeout` after it is submitted. The first poll after that
    /// [cancels](crate::Queue::cancel) it, and it fails with `TimedOut` unless it succeeds after
    /// all. It completes only when the device has finished with its memory, which may be later.
    ///
    /// A queue of the core needs a [clock](crate::Queue::set_clock) for this.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout_ns = nanoseconds(timeout);
        self
    }

    /// Removes the request's time-out, for a caller that holds requests back from a full queue.
    #[doc(hidden)]
    pub fn take_timeout(&mut self) -> Option<Duration> {
        let timeout_ns = core::mem::replace(&mut self.timeout_ns, NEVER);
        (timeout_ns != NEVER).then(|| Duration::from_nanos(timeout_ns))
    }

    /// The completion of a request that has failed before it was submitted.
    #[doc(hidden)]
    pub fn fail(self, error: crate::Error) -> crate::Completion {
        let Self { command, payload, user_data, .. } = self;
        crate::Completion { user_data, result: Err(error), payload, command }
    }

    /// What the request asks for.
    #[inline]
    pub fn command(&self) -> Command {
        self.command
    }

    /// Consumes the request and returns its buffer, if it has a single one.
    pub fn into_buffer(self) -> Option<Buffer> {
        self.payload.into_buffer()
    }

    /// Consumes the request and returns its buffers, if it is vectored.
    pub fn into_buffers(self) -> Option<BufferList> {
        self.payload.into_list()
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("command", &self.command)
            .field("user_data", &self.user_data)
            .finish_non_exhaustive()
    }
}
