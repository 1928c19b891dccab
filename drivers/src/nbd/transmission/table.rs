//! The table of requests in flight, and the send queue of those that are not yet fully sent.

use blkring_core::{Error, ErrorKind};

use super::coverage::Coverage;
use super::header::{self, RequestBytes};
use super::{Owner, Request};
use crate::nbd::error::violation;
use crate::nbd::wire::{CommandFlags, CommandType};
use crate::nbd::{Export, Framing, MAX_PAYLOAD_BYTES};

/// From this size, receiving a read's data with its own system call is cheaper than copying it.
const LARGE_READ_BYTES: u64 = 32 << 10;
/// How many times a request is resent before it is assumed to be what breaks the connection.
const MAX_REPLAYS: u8 = 3;
/// The low 16 bits of a cookie are the slot's index, and the rest are a sequence number.
const COOKIE_STEP: u64 = 1 << 16;

pub(super) const BUFFER_TOO_SHORT: Error =
    Error::new(ErrorKind::InvalidInput, &"a request's memory is shorter than its length");
const WRITES_LOST: Error = Error::new(
    ErrorKind::Io,
    &"the NBD connection was lost with writes unflushed, so they may be gone",
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Free,
    /// In the send queue, or held back from it.
    Sending,
    AwaitingReply,
}

/// How much of a request's reply has arrived.
#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    pub(super) coverage: Coverage,
    /// The first error that the server reported.
    pub(super) error: Option<Error>,
    pub(super) error_chunks: u16,
    pub(super) extents_kept: u32,
    /// One bit for each metadata context whose extents have arrived.
    pub(super) contexts: u8,
}

impl Progress {
    const NONE: Self = Self {
        coverage: Coverage::NONE,
        error: None,
        error_chunks: 0,
        extents_kept: 0,
        contexts: 0,
    };
}

/// Storage for the state of one request in flight.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    header: RequestBytes,
    cookie: u64,
    pub(super) request: Request,
    pub(super) progress: Progress,
    /// For a flush: `Table::acked_writes` when it was submitted, which is what it makes durable.
    covered_writes: u64,
    /// When a time-out check first saw the request.
    first_seen_ns: Option<u64>,
    pub(super) id: u16,
    /// The next slot in the send queue.
    next: u16,
    replays: u8,
    phase: Phase,
}

impl Slot {
    /// An empty slot.
    pub const fn new() -> Self {
        let flags = CommandFlags::empty();
        Self {
            header: [0; _],
            cookie: 0,
            request: Request { command: CommandType::READ, flags, offset: 0, length: 0 },
            progress: Progress::NONE,
            covered_writes: 0,
            first_seen_ns: None,
            id: 0,
            next: 0,
            replays: 0,
            phase: Phase::Free,
        }
    }

    /// Keeps a request that the server has refused to start, so that a new connection resends it.
    pub(super) fn hold(&mut self) {
        self.phase = Phase::Sending;
    }

    fn payload_bytes(&self) -> usize {
        if self.request.command == CommandType::WRITE { self.request.length as usize } else { 0 }
    }

    fn is_large_read(&self) -> bool {
        self.request.command == CommandType::READ && self.request.length >= LARGE_READ_BYTES
    }
}

impl Default for Slot {
    fn default() -> Self {
        Self::new()
    }
}

/// The counters and the send queue for a connection's slots.
#[derive(Debug)]
pub(super) struct Table {
    pub(super) framing: Framing,
    pub(super) in_flight: u32,
    pub(super) large_reads: u32,
    /// The length of the send queue, which is linked through the slots from `first` to `last`.
    pub(super) unsent: u32,
    first: u16,
    last: u16,
    /// How many bytes of the first slot's header and payload have been sent.
    pub(super) sent_bytes: usize,
    sequence: u64,
    /// The number of acknowledged writes, trims and write zeroes without FUA. Only a flush makes
    /// them durable.
    acked_writes: u64,
    /// How many of `acked_writes` a completed flush has covered.
    flushed_writes: u64,
    writes_lost: bool,
}

impl Table {
    pub(super) fn new(framing: Framing) -> Self {
        Self {
            framing,
            in_flight: 0,
            large_reads: 0,
            unsent: 0,
            first: 0,
            last: 0,
            sent_bytes: 0,
            sequence: 0,
            acked_writes: 0,
            flushed_writes: 0,
            writes_lost: false,
        }
    }

    #[inline]
    pub(super) fn insert(
        &mut self,
        slots: &mut [Slot],
        index: u16,
        id: u16,
        request: Request,
    ) -> Result<(), Error> {
        let max_length = match request.command {
            CommandType::READ | CommandType::WRITE => MAX_PAYLOAD_BYTES.into(),
            _ => self.framing.max_length(),
        };
        if request.length > max_length {
            return Err(Error::new(ErrorKind::TooLarge, &"the request is too long for NBD"));
        }
        let slot = slots.get_mut(usize::from(index)).filter(|slot| slot.phase == Phase::Free);
        let slot = slot.ok_or(Error::new(ErrorKind::Busy, &"the NBD slot is not free"))?;
        self.sequence = self.sequence.wrapping_add(COOKIE_STEP);
        slot.cookie = self.sequence | u64::from(index);
        slot.header = header::encode(&request, slot.cookie, self.framing);
        (slot.request, slot.id, slot.covered_writes, slot.replays) =
            (request, id, self.acked_writes, 0);
        self.in_flight += 1;
        self.large_reads += u32::from(slot.is_large_read());
        self.enqueue(slots, index);
        Ok(())
    }

    #[inline]
    fn enqueue(&mut self, slots: &mut [Slot], index: u16) {
        let slot = &mut slots[usize::from(index)];
        (slot.phase, slot.progress, slot.first_seen_ns) = (Phase::Sending, Progress::NONE, None);
        match self.unsent {
            0 => self.first = index,
            _ => slots[usize::from(self.last)].next = index,
        }
        self.last = index;
        self.unsent += 1;
    }

    /// Fills `parts` with the unsent headers and payloads, in order, until it is full.
    #[inline]
    pub(super) fn gather<'a, const N: usize>(
        &self,
        slots: &'a [Slot],
        owner: &'a impl Owner,
        parts: &mut heapless::Vec<&'a [u8], N>,
    ) -> Result<(), Error> {
        let header_bytes = header::request_bytes(self.framing);
        let (mut index, mut skip) = (self.first, self.sent_bytes);
        for _ in 0..self.unsent {
            let slot = &slots[usize::from(index)];
            if skip < header_bytes && parts.push(&slot.header[skip..header_bytes]).is_err() {
                break;
            }
            let (mut at, end) = (skip.saturating_sub(header_bytes), slot.payload_bytes());
            while at < end {
                let segment = owner.source(slot.id, at);
                if segment.is_empty() {
                    return Err(BUFFER_TOO_SHORT);
                }
                if parts.push(&segment[..segment.len().min(end - at)]).is_err() {
                    return Ok(());
                }
                at += segment.len();
            }
            (index, skip) = (slot.next, 0);
        }
        Ok(())
    }

    /// Records that the first `bytes` of what [`gather`](Self::gather) returned have been sent.
    #[inline]
    pub(super) fn sent(&mut self, slots: &mut [Slot], bytes: usize) {
        let header_bytes = header::request_bytes(self.framing);
        self.sent_bytes += bytes;
        while self.unsent > 0 {
            let slot = &mut slots[usize::from(self.first)];
            let whole_bytes = header_bytes + slot.payload_bytes();
            let Some(beyond) = self.sent_bytes.checked_sub(whole_bytes) else { break };
            slot.phase = Phase::AwaitingReply;
            (self.first, self.sent_bytes) = (slot.next, beyond);
            self.unsent -= 1;
        }
    }

    /// The slot of the request that a reply with `cookie` answers.
    #[inline]
    pub(super) fn find(slots: &mut [Slot], cookie: u64) -> Result<&mut Slot, Error> {
        match slots.get_mut(usize::from(cookie as u16)).filter(|slot| slot.cookie == cookie) {
            Some(slot) if slot.phase == Phase::AwaitingReply => Ok(slot),
            Some(slot) if slot.phase == Phase::Sending => {
                Err(violation(&"the NBD server replied to a request that was still being sent"))
            }
            _ => Err(violation(&"the NBD server sent a reply with an unknown cookie")),
        }
    }

    /// Completes a request, which must not be in the send queue.
    #[inline]
    pub(super) fn finish(
        &mut self,
        slot: &mut Slot,
        owner: &mut impl Owner,
        mut result: Result<u64, Error>,
    ) {
        let Request { command, flags, .. } = slot.request;
        if command != CommandType::READ && result.is_ok() {
            match command {
                CommandType::FLUSH if self.writes_lost => result = Err(WRITES_LOST),
                CommandType::FLUSH => {
                    self.flushed_writes = self.flushed_writes.max(slot.covered_writes)
                }
                _ if command.modifies() && !flags.contains(CommandFlags::FUA) => {
                    self.acked_writes += 1
                }
                _ => {}
            }
        }
        slot.phase = Phase::Free;
        self.in_flight -= 1;
        self.large_reads -= u32::from(slot.is_large_read());
        owner.finish(slot.id, &slot.request, result);
    }

    pub(super) fn fail_all(&mut self, slots: &mut [Slot], owner: &mut impl Owner, error: Error) {
        (self.unsent, self.sent_bytes) = (0, 0);
        for slot in slots.iter_mut().filter(|slot| slot.phase != Phase::Free) {
            self.finish(slot, owner, Err(error));
        }
    }

    /// Takes the request at `index` out of the send queue, and returns whether the server cannot
    /// know of it. With `is_stream_lost`, that holds for every request.
    pub(super) fn withdraw(
        &mut self,
        slots: &mut [Slot],
        index: u16,
        is_stream_lost: bool,
    ) -> bool {
        let is_partly_sent = self.sent_bytes > 0 && self.first == index;
        match slots.get(usize::from(index)).map(|slot| slot.phase) {
            None | Some(Phase::Free) => return false,
            Some(Phase::AwaitingReply) => return is_stream_lost,
            Some(Phase::Sending) if is_partly_sent && !is_stream_lost => return false,
            Some(Phase::Sending) if is_partly_sent => self.sent_bytes = 0,
            Some(Phase::Sending) => {}
        }
        // A request that is held back is not found here.
        let (mut previous, mut current) = (None, self.first);
        for _ in 0..self.unsent {
            let next = slots[usize::from(current)].next;
            if current == index {
                match previous {
                    Some(previous) => slots[usize::from(previous)].next = next,
                    None => self.first = next,
                }
                self.last = previous.filter(|_| self.last == index).unwrap_or(self.last);
                self.unsent -= 1;
                break;
            }
            (previous, current) = (Some(current), next);
        }
        true
    }

    /// Empties the send queue, except for a request that is partly sent.
    pub(super) fn hold_unsent(&mut self) {
        self.unsent = u32::from(self.sent_bytes > 0);
    }

    /// If only held requests are in flight, queues them and returns true.
    pub(super) fn release_held(&mut self, slots: &mut [Slot]) -> bool {
        if self.unsent > 0 || slots.iter().any(|slot| slot.phase == Phase::AwaitingReply) {
            return false;
        }
        for index in (0..=u16::MAX).take(slots.len()) {
            if slots[usize::from(index)].phase == Phase::Sending {
                self.enqueue(slots, index);
            }
        }
        true
    }

    /// Queues every request in flight for a new connection. One that has been resent `MAX_REPLAYS`
    /// times fails with `cause` instead.
    pub(super) fn replay(
        &mut self,
        slots: &mut [Slot],
        owner: &mut impl Owner,
        export: &Export,
        cause: Error,
    ) {
        self.writes_lost |= export.can_flush() && self.flushed_writes != self.acked_writes;
        (self.unsent, self.sent_bytes) = (0, 0);
        for index in (0..=u16::MAX).take(slots.len()) {
            let slot = &mut slots[usize::from(index)];
            match slot.phase {
                Phase::Free => {}
                _ if slot.replays == MAX_REPLAYS => self.finish(slot, owner, Err(cause)),
                _ => {
                    slot.replays += 1;
                    self.enqueue(slots, index);
                }
            }
        }
    }

    /// Whether a request that modifies the export has been wholly or partly sent, and not answered.
    pub(super) fn has_changes_in_doubt(&self, slots: &[Slot]) -> bool {
        let partly_sent = (self.sent_bytes > 0).then(|| &slots[usize::from(self.first)]);
        let sent = slots.iter().filter(|slot| slot.phase == Phase::AwaitingReply);
        sent.chain(partly_sent).any(|slot| slot.request.command.modifies())
    }

    /// Whether any request has exceeded its time-out, measured from when this function first saw
    /// it.
    pub(super) fn has_timed_out(slots: &mut [Slot], now_ns: u64, timeout_ns: u64) -> bool {
        slots.iter_mut().filter(|slot| slot.phase != Phase::Free).any(|slot| {
            let Request { command, length, .. } = slot.request;
            let gibibytes = if command == CommandType::BLOCK_STATUS { 0 } else { length >> 30 };
            let waited_ns = now_ns.saturating_sub(*slot.first_seen_ns.get_or_insert(now_ns));
            waited_ns >= timeout_ns.saturating_mul(1 + gibibytes)
        })
    }
}
