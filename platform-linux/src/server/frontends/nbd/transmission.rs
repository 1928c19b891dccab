//! The transmission phase. Each pass of the loop makes at most one read from the socket, one poll
//! of the device and one vectored write.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use blkring_drivers::nbd::wire::{
    CommandFlags, CommandType, CompactRequest, REQUEST_MAGIC, Status,
};
use rustix::event::PollFlags;
use zerocopy::{FromBytes, FromZeros};

use super::NegotiatedOptions;
use super::replies::ReplyQueue;
use crate::server::frontends::connection::SocketConnection;
use crate::server::worker::{QUEUE_DEPTH, RETRY_INTERVAL, Worker};
use crate::server::{ServerState, buffers};
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::wire::violation;
use crate::{Buffer, Completion, Device, ErrorKind, Extent, Flags, Request, RequestError, Result};

/// Large enough for 63 writes of 4 KiB with their headers.
const RECEIVE_BUFFER_BYTES: usize = 256 << 10;
const HEADER_BYTES: usize = size_of::<CompactRequest>();
/// Large enough for 1024 extents, the most that one block status reply reports.
const EXTENT_BUFFER_BYTES: usize = 16 << 10;
/// How long a client may leave a payload unfinished, or its replies unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stopping server waits for a client to read its last replies.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// A request that has been parsed and has its buffer, but has not been submitted.
struct PendingRequest {
    header: CompactRequest,
    buffer: Option<Buffer>,
    /// The part of `buffer` that the client has yet to send.
    missing: Range<usize>,
}

struct Session<'a> {
    server: &'a ServerState,
    stop_event: BorrowedFd<'a>,
    transport: &'a mut Transport,
    worker: Worker<'a>,
    options: NegotiatedOptions,
    /// The export's size in bytes when it was last checked.
    capacity: u64,
    receive_buffer: Box<[u8]>,
    /// The part of `receive_buffer` that has been received and not yet parsed.
    unparsed: Range<usize>,
    pending: Option<PendingRequest>,
    /// The headers of the requests in flight, indexed by `user_data`.
    headers: [CompactRequest; QUEUE_DEPTH],
    free_slots: Vec<usize>,
    replies: ReplyQueue,
    /// Whether the next request is waiting for buffer memory.
    needs_buffer: bool,
    /// Once this is set, no more requests are started.
    is_closing: bool,
    /// Whether the client has sent `NBD_CMD_DISC`, or receiving has failed.
    is_disconnected: bool,
    /// When a stopping server gives up on sending the last replies.
    shutdown_deadline: Option<Deadline<'static>>,
}

pub(super) fn run(
    connection: &SocketConnection<'_>,
    transport: &mut Transport,
    device: Device,
    options: NegotiatedOptions,
) -> Result<()> {
    let mut session = Session {
        server: connection.server,
        stop_event: connection.stop_event,
        transport,
        capacity: device.capacity(),
        worker: Worker::new(connection.server, &connection.guard, device),
        options,
        receive_buffer: vec![0; RECEIVE_BUFFER_BYTES].into(),
        unparsed: 0..0,
        pending: None,
        headers: [CompactRequest::new_zeroed(); QUEUE_DEPTH],
        free_slots: (0..QUEUE_DEPTH).rev().collect(),
        replies: ReplyQueue::new(options.structured_replies),
        needs_buffer: false,
        is_closing: false,
        is_disconnected: false,
        shutdown_deadline: None,
    };
    while !session.is_finished()? {
        let had_work = session.poll_once()?;
        if let Some(idle_time) = session.worker.track_idle(had_work) {
            session.sleep(idle_time)?;
        }
    }
    session.discard_remaining();
    Ok(())
}

/// Splits off a request header, or returns `None` if it has not fully arrived.
#[inline]
fn split_header(unparsed: &[u8]) -> Result<Option<(CompactRequest, &[u8])>> {
    match CompactRequest::read_from_prefix(unparsed).ok() {
        Some((header, _)) if header.magic != REQUEST_MAGIC => {
            Err(violation("an NBD request has the wrong magic number"))
        }
        parts => Ok(parts),
    }
}

impl Session<'_> {
    fn has_output(&self) -> bool {
        self.replies.len() != 0 || self.transport.wants_to_send()
    }

    fn is_finished(&mut self) -> Result<bool> {
        if self.server.is_stopping() {
            self.is_closing = true;
            // The client's time starts only once the device has completed every request.
            match &self.shutdown_deadline {
                Some(deadline) if self.worker.outstanding() == 0 => deadline.check()?,
                _ => self.shutdown_deadline = Some(shutdown_deadline()),
            }
        }
        Ok(self.is_closing && self.worker.outstanding() == 0 && !self.has_output())
    }

    /// Makes one pass of the loop, and returns whether it found any work.
    fn poll_once(&mut self) -> Result<bool> {
        let mut had_work = self.wants_input() && self.receive();
        while !self.is_closing && self.start_next()? {
            had_work = true;
        }
        if self.worker.poll() {
            while let Some(completion) = self.worker.pop() {
                self.complete(completion);
            }
            had_work = true;
        }
        Ok(self.replies.send(self.transport, &mut self.worker)? || had_work)
    }

    /// The socket is read only when the next request is incomplete. That applies back pressure to a
    /// client that outpaces the device or does not read its replies.
    fn wants_input(&self) -> bool {
        !self.is_closing
            && match &self.pending {
                Some(pending) => !pending.missing.is_empty(),
                None => self.unparsed.len() < HEADER_BYTES,
            }
    }

    /// Reads from the socket, and returns whether that made progress. The rest of a write's payload
    /// goes directly into its buffer, and any further bytes into `receive_buffer`.
    fn receive(&mut self) -> bool {
        self.receive_buffer.copy_within(self.unparsed.clone(), 0);
        self.unparsed = 0..self.unparsed.len();
        let payload = match &mut self.pending {
            Some(PendingRequest { buffer: Some(buffer), missing, .. }) => {
                &mut buffer[missing.clone()]
            }
            _ => &mut [],
        };
        let payload_bytes = payload.len();
        let Ok(bytes) =
            self.transport.receive(payload, &mut self.receive_buffer[self.unparsed.end..])
        else {
            (self.is_closing, self.is_disconnected) = (true, true);
            return true;
        };
        if let Some(pending) = &mut self.pending {
            pending.missing.start += bytes.min(payload_bytes);
        }
        self.unparsed.end += bytes.saturating_sub(payload_bytes);
        bytes != 0
    }

    /// Starts the next request if it has fully arrived and the queue can take it. Unsent replies
    /// count against the queue depth.
    #[inline]
    fn start_next(&mut self) -> Result<bool> {
        let pending = match self.pending.take() {
            None => self.parse_request()?,
            waiting => waiting,
        };
        let Some(pending) = pending else { return Ok(false) };
        if !pending.missing.is_empty()
            || self.replies.len() >= self.free_slots.len()
            || !self.worker.can_submit()?
        {
            self.pending = Some(pending);
            return Ok(false);
        }
        self.start(&pending.header, pending.buffer);
        Ok(true)
    }

    #[inline]
    fn parse_request(&mut self) -> Result<Option<PendingRequest>> {
        let Some((header, rest)) = split_header(&self.receive_buffer[self.unparsed.clone()])?
        else {
            return Ok(None);
        };
        let len = header.length.get() as usize;
        let buffer_len = match header.command {
            CommandType::READ | CommandType::WRITE if len <= buffers::MAX_BUFFER_BYTES => Some(len),
            CommandType::WRITE => {
                return Err(violation(format_args!("an NBD write of {len} bytes is too large")));
            }
            // The device stops looking for extents when the buffer is full.
            CommandType::BLOCK_STATUS if header.flags.get() & CommandFlags::REQ_ONE.bits() != 0 => {
                Some(Extent::RECORD_BYTES)
            }
            CommandType::BLOCK_STATUS => Some(EXTENT_BUFFER_BYTES),
            CommandType::DISC => {
                (self.is_closing, self.is_disconnected) = (true, true);
                return Ok(None);
            }
            _ => None,
        };
        let mut buffer = buffer_len.map_or(Ok(None), |len| self.worker.alloc_buffer(len))?;
        self.needs_buffer = buffer.is_none() && buffer_len.is_some();
        if self.needs_buffer {
            return Ok(None);
        }
        let mut missing = 0..0;
        if let (CommandType::WRITE, Some(buffer)) = (header.command, &mut buffer) {
            missing = len.min(rest.len())..len;
            buffer[..missing.start].copy_from_slice(&rest[..missing.start]);
        }
        self.unparsed.start += HEADER_BYTES + missing.start;
        Ok(Some(PendingRequest { header, buffer, missing }))
    }

    #[inline]
    fn start(&mut self, header: &CompactRequest, mut buffer: Option<Buffer>) {
        match self.translate(header, &mut buffer) {
            Ok(request) => {
                let slot = self.free_slots.pop().expect("`start_next` has checked for a free slot");
                self.headers[slot] = *header;
                self.worker.submit(request.user_data(slot as u64));
            }
            Err(status) => {
                self.worker.recycle_buffer(buffer);
                self.replies.failure(header.cookie.get(), status);
            }
        }
    }

    /// Converts an NBD request to a device request. Alignment and write permission are left to the
    /// queue to check.
    #[inline]
    fn translate(
        &mut self,
        header: &CompactRequest,
        buffer: &mut Option<Buffer>,
    ) -> Result<Request, Status> {
        let (command, offset, len) =
            (header.command, header.offset.get(), header.length.get().into());
        let requested = CommandFlags::from_bits_retain(header.flags.get());
        let allowed = match command {
            CommandType::READ => CommandFlags::DF,
            CommandType::WRITE_ZEROES => CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO,
            CommandType::BLOCK_STATUS => CommandFlags::REQ_ONE,
            _ => CommandFlags::empty(),
        };
        if !(allowed | CommandFlags::FUA).contains(requested) {
            return Err(Status::EINVAL);
        }
        if command == CommandType::FLUSH {
            return Ok(Request::flush());
        }
        if len == 0 || offset.saturating_add(len) > self.capacity {
            self.check_range(header)?;
        }
        let mut flags = Flags::empty();
        flags.set(Flags::FUA, requested.contains(CommandFlags::FUA) && command.modifies());
        flags.set(Flags::NO_UNMAP, requested.contains(CommandFlags::NO_HOLE));
        flags.set(Flags::NO_FALLBACK, requested.contains(CommandFlags::FAST_ZERO));
        let mut buffer = || buffer.take().ok_or(Status::EOVERFLOW);
        let request = match command {
            CommandType::READ => Request::read(offset, buffer()?),
            CommandType::WRITE => Request::write(offset, buffer()?),
            CommandType::TRIM => Request::discard(offset, len),
            CommandType::WRITE_ZEROES => Request::write_zeroes(offset, len),
            CommandType::CACHE => Request::prefetch(offset, len),
            CommandType::BLOCK_STATUS if self.options.block_status => {
                Request::extents(offset, len, buffer()?)
            }
            _ => return Err(Status::EINVAL),
        };
        Ok(request.flags(flags))
    }

    /// Checks the range against the current size, because the volume may have grown. The queue's
    /// own check is not enough, because it lets a write extend a file.
    #[cold]
    fn check_range(&mut self, header: &CompactRequest) -> Result<(), Status> {
        self.capacity = self.worker.device.capacity();
        let end = header.offset.get().saturating_add(header.length.get().into());
        match header.command {
            _ if header.length == 0 => Err(Status::EINVAL),
            _ if end <= self.capacity => Ok(()),
            CommandType::WRITE | CommandType::WRITE_ZEROES => Err(Status::ENOSPC),
            _ => Err(Status::EINVAL),
        }
    }

    #[inline]
    fn complete(&mut self, completion: Completion) {
        let (slot, result) = (completion.user_data as usize, completion.result);
        self.free_slots.push(slot);
        let header = &self.headers[slot];
        let cookie = header.cookie.get();
        match (header.command, result, completion.into_buffer()) {
            (CommandType::READ, Ok(_), Some(data)) => {
                self.replies.data(cookie, header.offset.get(), data)
            }
            (CommandType::BLOCK_STATUS, Ok(count @ 1..), Some(records)) => {
                self.replies.extents(cookie, header.length.get(), records, count as usize);
            }
            (_, result, buffer) => {
                self.worker.recycle_buffer(buffer);
                match result {
                    // A reply needs at least one extent, but there is none if the volume has shrunk
                    // below the range.
                    Ok(_) if header.command == CommandType::BLOCK_STATUS => {
                        self.replies.failure(cookie, Status::EINVAL)
                    }
                    Ok(_) => self.replies.success(cookie),
                    Err(error) => self.replies.failure(cookie, error_status(header, error)),
                }
            }
        }
    }

    /// Discards the requests that a stopping server has not started, because closing a TCP socket
    /// with unread data would reset it and lose the last replies.
    ///
    /// "Terminating the transmission phase" suggests answering them with `NBD_ESHUTDOWN`. But QEMU
    /// and Linux pass that on as an I/O error, whereas they resend a request that is unanswered.
    #[cold]
    fn discard_remaining(&mut self) {
        let deadline = shutdown_deadline();
        while !self.is_disconnected && !deadline.has_expired() {
            (self.pending, self.unparsed) = (None, 0..0);
            if !self.receive() {
                break;
            }
        }
    }

    fn sleep(&mut self, idle_time: Duration) -> Result<()> {
        let is_mid_payload = self.wants_input() && self.pending.is_some();
        let is_stalled = self.has_output() || is_mid_payload;
        if is_stalled && idle_time > STALL_TIMEOUT {
            let awaited = match is_mid_payload {
                true => "the client to finish a write",
                false => "the client to read its replies",
            };
            return Err(Deadline::after(STALL_TIMEOUT).waiting_for(awaited).timeout_error());
        }
        let timeout = match self.needs_buffer && !self.has_output() {
            true => Some(RETRY_INTERVAL),
            false => is_stalled.then_some(Duration::from_secs(1)),
        };
        let mut events = PollFlags::empty();
        events.set(PollFlags::IN, self.wants_input());
        events.set(PollFlags::OUT, self.has_output());
        let needs_queue = self.worker.needs_queue();
        let ready =
            self.worker.sleep(self.transport.socket.as_fd(), events, self.stop_event, timeout)?;
        if ready.intersects(PollFlags::HUP | PollFlags::ERR) && !self.wants_input() {
            if !needs_queue {
                return Err(ErrorKind::Gone.into());
            }
            // Requests that were sent before the hang-up still run once a queue is free. `poll`
            // reports a hang-up at once, so it cannot be used to wait for that.
            std::thread::sleep(RETRY_INTERVAL);
        }
        Ok(())
    }
}

fn shutdown_deadline() -> Deadline<'static> {
    Deadline::after(SHUTDOWN_TIMEOUT).waiting_for("the client of a stopping server")
}

/// Maps a failed request's error to an NBD error, following "Error values".
#[cold]
fn error_status(request: &CompactRequest, error: RequestError) -> Status {
    let is_fast = request.flags.get() & CommandFlags::FAST_ZERO.bits() != 0;
    let writes = matches!(request.command, CommandType::WRITE | CommandType::WRITE_ZEROES);
    match error.kind() {
        ErrorKind::ReadOnly | ErrorKind::PermissionDenied => Status::EPERM,
        ErrorKind::NoSpace => Status::ENOSPC,
        ErrorKind::OutOfRange if writes => Status::ENOSPC,
        _ if error.errno() == libc::EFBIG => Status::ENOSPC,
        ErrorKind::OutOfMemory => Status::ENOMEM,
        ErrorKind::Unsupported if is_fast => Status::ENOTSUP,
        ErrorKind::Unsupported => Status::EINVAL,
        kind if matches!(kind.errno(), libc::EINVAL | libc::EOVERFLOW) => Status::EINVAL,
        _ => Status::EIO,
    }
}
