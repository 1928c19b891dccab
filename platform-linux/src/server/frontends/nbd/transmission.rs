//! The transmission phase. Each turn makes one read, one poll of the device and one vectored write.

use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use blkring_drivers::nbd::wire::{
    CommandFlags, CommandType, CompactRequest, REQUEST_MAGIC, Status,
};
use rustix::event::PollFlags;
use zerocopy::{FromBytes, FromZeros};

use super::outbox::Outbox;
use super::{Terms, status_of};
use crate::server::engine::{DEPTH, Engine, RETRY};
use crate::server::{Shared, buffers};
use crate::sys::clock::now;
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::wire::violation;
use crate::{Buffer, Completion, Device, Error, ErrorKind, Flags, Request, Result};

/// Holds 63 writes of 4 KiB.
const INBOX_BYTES: usize = 256 << 10;
const HEADER_BYTES: usize = size_of::<CompactRequest>();
/// Holds the 1024 extents that one block status request reports at most.
const EXTENT_BYTES: usize = 16 << 10;
/// How long a client may leave a payload unfinished, or its replies unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stopping server waits for a client to take its replies, and then its refusals.
const PARTING_TIMEOUT: Duration = Duration::from_secs(5);

/// A request whose header has been read and whose buffer has been found.
struct Arrival {
    header: CompactRequest,
    buffer: Option<Buffer>,
    /// The part of `buffer` that the client has yet to send.
    missing: Range<usize>,
}

struct Session<'a> {
    shared: &'a Shared,
    transport: &'a mut Transport,
    engine: Engine<'a>,
    terms: Terms,
    capacity: u64,
    inbox: Box<[u8]>,
    unread: Range<usize>,
    arrival: Option<Arrival>,
    /// The requests in flight, by their `user_data`.
    headers: [CompactRequest; DEPTH],
    free_slots: Vec<usize>,
    outbox: Outbox,
    /// Whether the last attempt to start a request found no memory.
    lacks_memory: bool,
    /// No more requests are started.
    is_closing: bool,
    /// The client has disconnected, or sends no more.
    has_left: bool,
    parting_deadline: Option<Duration>,
}

pub(super) fn run(
    shared: &Shared,
    transport: &mut Transport,
    device: Device,
    terms: Terms,
) -> Result<()> {
    let mut session = Session {
        shared,
        transport,
        capacity: device.capacity(),
        engine: Engine::new(shared, device),
        terms,
        inbox: vec![0; INBOX_BYTES].into(),
        unread: 0..0,
        arrival: None,
        headers: [CompactRequest::new_zeroed(); DEPTH],
        free_slots: (0..DEPTH).rev().collect(),
        outbox: Outbox::new(terms.structured_replies),
        lacks_memory: false,
        is_closing: false,
        has_left: false,
        parting_deadline: None,
    };
    while !session.is_over()? {
        let had_work = session.turn()?;
        if let Some(quiet) = session.engine.pace(had_work) {
            session.sleep(quiet)?;
        }
    }
    session.refuse_the_rest()
}

/// A request's header, if all of it has arrived, and what follows.
#[inline]
fn split_header(unread: &[u8]) -> Result<Option<(CompactRequest, &[u8])>> {
    match CompactRequest::read_from_prefix(unread).ok() {
        Some((header, _)) if header.magic != REQUEST_MAGIC => {
            Err(violation("it sent something other than an NBD request"))
        }
        parts => Ok(parts),
    }
}

impl Session<'_> {
    fn has_output(&self) -> bool {
        self.outbox.len() != 0 || self.transport.wants_to_send()
    }

    fn is_over(&mut self) -> Result<bool> {
        if self.shared.is_stopping() {
            self.is_closing = true;
            let deadline = self.parting_deadline.get_or_insert_with(|| now() + PARTING_TIMEOUT);
            if self.engine.outstanding() != 0 {
                *deadline = now() + PARTING_TIMEOUT;
            } else if now() > *deadline {
                return Err(Error::new(ErrorKind::TimedOut, "it does not take its last replies"));
            }
        }
        Ok(self.is_closing && self.engine.outstanding() == 0 && !self.has_output())
    }

    /// Returns whether anything happened.
    fn turn(&mut self) -> Result<bool> {
        let mut had_work = self.wants_input() && self.receive();
        while !self.is_closing && self.advance()? {
            had_work = true;
        }
        if self.engine.poll() {
            while let Some(completion) = self.engine.pop() {
                self.finish(completion);
            }
            had_work = true;
        }
        Ok(self.outbox.send(self.transport, &mut self.engine)? || had_work)
    }

    /// A client that is ahead of the device, or does not read, is simply not read from.
    fn wants_input(&self) -> bool {
        !self.is_closing
            && match &self.arrival {
                Some(arrival) => !arrival.missing.is_empty(),
                None => self.unread.len() < HEADER_BYTES,
            }
    }

    /// The rest of a payload goes straight to its buffer, and what follows to the inbox.
    fn receive(&mut self) -> bool {
        self.inbox.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let payload = match &mut self.arrival {
            Some(Arrival { buffer: Some(buffer), missing, .. }) => &mut buffer[missing.clone()],
            _ => &mut [],
        };
        let room = payload.len();
        let Ok(bytes) = self.transport.receive(payload, &mut self.inbox[self.unread.end..]) else {
            (self.is_closing, self.has_left) = (true, true);
            return true;
        };
        if let Some(arrival) = &mut self.arrival {
            arrival.missing.start += bytes.min(room);
        }
        self.unread.end += bytes.saturating_sub(room);
        bytes != 0
    }

    /// Starts the next request, if it has arrived whole and there is room for it.
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        let arrival = match self.arrival.take() {
            None => self.next_arrival()?,
            waiting => waiting,
        };
        let Some(arrival) = arrival else { return Ok(false) };
        if !arrival.missing.is_empty()
            || self.outbox.len() >= self.free_slots.len()
            || !self.engine.has_room()?
        {
            self.arrival = Some(arrival);
            return Ok(false);
        }
        self.start(&arrival.header, arrival.buffer);
        Ok(true)
    }

    #[inline]
    fn next_arrival(&mut self) -> Result<Option<Arrival>> {
        let Some((header, rest)) = split_header(&self.inbox[self.unread.clone()])? else {
            return Ok(None);
        };
        let len = header.length.get() as usize;
        let buffer_len = match header.command {
            CommandType::READ | CommandType::WRITE if len <= buffers::MAX_BYTES => Some(len),
            CommandType::WRITE => {
                return Err(violation(format_args!("it writes {len} bytes at once")));
            }
            CommandType::BLOCK_STATUS => Some(EXTENT_BYTES),
            CommandType::DISC => {
                (self.is_closing, self.has_left) = (true, true);
                return Ok(None);
            }
            _ => None,
        };
        let mut buffer = buffer_len.map_or(Ok(None), |len| self.engine.take_buffer(len))?;
        self.lacks_memory = buffer.is_none() && buffer_len.is_some();
        if self.lacks_memory {
            return Ok(None);
        }
        let mut missing = 0..0;
        if let (CommandType::WRITE, Some(buffer)) = (header.command, &mut buffer) {
            missing = len.min(rest.len())..len;
            buffer[..missing.start].copy_from_slice(&rest[..missing.start]);
        }
        self.unread.start += HEADER_BYTES + missing.start;
        Ok(Some(Arrival { header, buffer, missing }))
    }

    #[inline]
    fn start(&mut self, header: &CompactRequest, mut buffer: Option<Buffer>) {
        match self.translate(header, &mut buffer) {
            Ok(request) => {
                let slot = self.free_slots.pop().expect("`advance` has seen a free slot");
                self.headers[slot] = *header;
                self.engine.submit(request.user_data(slot as u64));
            }
            Err(status) => {
                self.engine.give_buffer(buffer);
                self.outbox.failure(header.cookie.get(), status);
            }
        }
    }

    /// The queue checks the alignment, and whether the export may be written.
    #[inline]
    fn translate(
        &mut self,
        header: &CompactRequest,
        buffer: &mut Option<Buffer>,
    ) -> Result<Request, Status> {
        let (command, offset, len) =
            (header.command, header.offset.get(), header.length.get().into());
        let given = CommandFlags::from_bits_retain(header.flags.get());
        let allowed = match command {
            CommandType::READ => CommandFlags::DF,
            CommandType::WRITE_ZEROES => CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO,
            CommandType::BLOCK_STATUS => CommandFlags::REQ_ONE,
            _ => CommandFlags::empty(),
        };
        if !(allowed | CommandFlags::FUA).contains(given) {
            return Err(Status::EINVAL);
        }
        if command == CommandType::FLUSH {
            return Ok(Request::flush());
        }
        if len == 0 || offset.saturating_add(len) > self.capacity {
            self.check_range(header)?;
        }
        let mut flags = Flags::empty();
        flags.set(Flags::FUA, given.contains(CommandFlags::FUA) && command.modifies());
        flags.set(Flags::NO_UNMAP, given.contains(CommandFlags::NO_HOLE));
        flags.set(Flags::NO_FALLBACK, given.contains(CommandFlags::FAST_ZERO));
        let mut buffer = || buffer.take().ok_or(Status::EOVERFLOW);
        let request = match command {
            CommandType::READ => Request::read(offset, buffer()?),
            CommandType::WRITE => Request::write(offset, buffer()?),
            CommandType::TRIM => Request::discard(offset, len),
            CommandType::WRITE_ZEROES => Request::write_zeroes(offset, len),
            CommandType::CACHE => Request::prefetch(offset, len),
            CommandType::BLOCK_STATUS if self.terms.block_status => {
                Request::extents(offset, len, buffer()?)
            }
            _ => return Err(Status::EINVAL),
        };
        Ok(request.flags(flags))
    }

    /// The volume may have grown. A file is never let grow by a write.
    #[cold]
    fn check_range(&mut self, header: &CompactRequest) -> Result<(), Status> {
        self.capacity = self.engine.device.capacity();
        let end = header.offset.get().saturating_add(header.length.get().into());
        match header.command {
            _ if header.length == 0 => Err(Status::EINVAL),
            _ if end <= self.capacity => Ok(()),
            CommandType::WRITE | CommandType::WRITE_ZEROES => Err(Status::ENOSPC),
            _ => Err(Status::EINVAL),
        }
    }

    #[inline]
    fn finish(&mut self, completion: Completion) {
        let (slot, result) = (completion.user_data as usize, completion.result);
        self.free_slots.push(slot);
        let header = &self.headers[slot];
        let cookie = header.cookie.get();
        match (header.command, result, completion.into_buffer()) {
            (CommandType::READ, Ok(_), Some(data)) => {
                self.outbox.data(cookie, header.offset.get(), data)
            }
            (CommandType::BLOCK_STATUS, Ok(count @ 1..), Some(records)) => {
                let wants_one = header.flags.get() & CommandFlags::REQ_ONE.bits() != 0;
                let count = if wants_one { count.min(1) } else { count };
                self.outbox.extents(cookie, header.length.get(), records, count as usize);
            }
            (_, result, buffer) => {
                self.engine.give_buffer(buffer);
                match result {
                    // A reply must have an extent. There is none in a range that a resize has cut off.
                    Ok(_) if header.command == CommandType::BLOCK_STATUS => {
                        self.outbox.failure(cookie, Status::EINVAL)
                    }
                    Ok(_) => self.outbox.success(cookie),
                    Err(error) => self.outbox.failure(cookie, status_of(header, error)),
                }
            }
        }
    }

    /// "Terminating the transmission phase": a stopping server answers what it has not started with
    /// ESHUTDOWN. That comes after all other replies, since a client leaves when it hears it.
    #[cold]
    fn refuse_the_rest(&mut self) -> Result<()> {
        let patience = Deadline::after(PARTING_TIMEOUT).waiting_for("the client");
        let mut due = self.arrival.take().map(|it| (it.header.cookie.get(), it.missing.len()));
        while !self.has_left {
            patience.check()?;
            self.refuse_unread(&mut due)?;
            while self.has_output() {
                if !self.outbox.send(self.transport, &mut self.engine)? && self.has_output() {
                    patience.wait(self.transport.socket.as_fd(), PollFlags::OUT)?;
                }
            }
            if !self.has_left && !self.receive() {
                if due.is_none() && self.unread.is_empty() {
                    break;
                }
                patience.wait(self.transport.socket.as_fd(), PollFlags::IN)?;
            }
        }
        Ok(())
    }

    /// `due` is the cookie of a request whose header is gone, and how much of its payload is not.
    fn refuse_unread(&mut self, due: &mut Option<(u64, usize)>) -> Result<()> {
        loop {
            if let Some((cookie, missing_bytes)) = due.take() {
                let skipped = missing_bytes.min(self.unread.len());
                self.unread.start += skipped;
                if skipped < missing_bytes {
                    *due = Some((cookie, missing_bytes - skipped));
                    return Ok(());
                }
                self.outbox.failure(cookie, Status::ESHUTDOWN);
            }
            let Some((header, _)) = split_header(&self.inbox[self.unread.clone()])? else {
                return Ok(());
            };
            if header.command == CommandType::DISC {
                self.has_left = true;
                return Ok(());
            }
            let len = if header.command == CommandType::WRITE { header.length.get() } else { 0 };
            *due = Some((header.cookie.get(), len as usize));
            self.unread.start += HEADER_BYTES;
        }
    }

    fn sleep(&mut self, quiet: Duration) -> Result<()> {
        let owes_payload = self.wants_input() && self.arrival.is_some();
        let is_stalled = self.has_output() || owes_payload;
        if is_stalled && quiet > STALL_TIMEOUT {
            let message = "it does not read its replies, or does not finish a write";
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        let timeout = match self.lacks_memory && !self.has_output() {
            true => Some(RETRY),
            false => is_stalled.then_some(Duration::from_secs(1)),
        };
        let mut events = PollFlags::empty();
        events.set(PollFlags::IN, self.wants_input());
        events.set(PollFlags::OUT, self.has_output());
        let ready = self.engine.sleep(self.transport.socket.as_fd(), events, timeout)?;
        if ready.intersects(PollFlags::HUP | PollFlags::ERR) && !self.wants_input() {
            return Err(ErrorKind::Gone.into());
        }
        Ok(())
    }
}
