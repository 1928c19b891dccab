//! Sends requests and receives replies over a stream, batching both to save system calls.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::decoder::Decoder;
use super::table::{Slot, Table};
use super::{Owner, Request, header};
use crate::nbd::error::is_shutdown;
use crate::nbd::wire::{CommandFlags, CommandType};
use crate::nbd::{Export, MAX_SEND_PARTS, Stream};

/// The smallest receive buffer allowed. One that holds many replies saves calls to the stream.
pub const MIN_BUFFER_BYTES: usize = 128;

/// A connection's slots and receive buffer: a pair of arrays, slices, boxes or vectors.
pub trait Memory {
    /// Returns the slots and the buffer, which must be the same on every call.
    fn parts(&mut self) -> (&mut [Slot], &mut [u8]);
}

impl<S: AsMut<[Slot]>, B: AsMut<[u8]>> Memory for (S, B) {
    #[inline]
    fn parts(&mut self) -> (&mut [Slot], &mut [u8]) {
        (self.0.as_mut(), self.1.as_mut())
    }
}

/// The transmission phase of a client. It sends any request that NBD can express; see
/// [`Strict`](crate::nbd::Strict) for checks, and [`NbdDriver`](crate::nbd::NbdDriver) for a queue.
///
/// After an error from [`send`](Self::send) or [`receive`](Self::receive), the stream must not be
/// used again. The requests stay in flight until [`fail_all`](Self::fail_all) or
/// [`resume`](Self::resume) is called.
#[derive(Debug)]
pub struct Connection<M> {
    memory: M,
    depth: usize,
    table: Table,
    decoder: Decoder,
    /// The length of an incomplete header that is kept at the start of the receive buffer.
    partial_header_bytes: usize,
    /// How many bytes of the `NBD_CMD_DISC` request have been sent.
    disconnect_sent_bytes: usize,
    next_timeout_check: Duration,
}

impl<M: Memory> Connection<M> {
    /// Creates a connection to `export`. `seed` keys the check that the chunks of a read leave no
    /// gap. It should be random: a hostile server that guesses it can make a read succeed with part
    /// of its buffer unwritten.
    ///
    /// # Errors
    /// The buffer is smaller than [`MIN_BUFFER_BYTES`].
    pub fn new(export: Export, mut memory: M, seed: u64) -> Result<Self, Error> {
        let (slots, buffer) = memory.parts();
        if buffer.len() < MIN_BUFFER_BYTES {
            let detail = &"the NBD receive buffer is smaller than 128 bytes";
            return Err(Error::new(ErrorKind::InvalidInput, detail));
        }
        slots.fill(Slot::new());
        let depth = slots.len();
        let (table, decoder) = (Table::new(export.framing), Decoder::new(export, seed));
        Ok(Self {
            memory,
            depth,
            table,
            decoder,
            partial_header_bytes: 0,
            disconnect_sent_bytes: 0,
            next_timeout_check: Duration::ZERO,
        })
    }

    /// Makes a reply of `NBD_ESHUTDOWN` hold its request for the next stream, and makes
    /// [`receive`](Self::receive) return that error. The stream stays usable, but "Terminating the
    /// transmission phase" requires the client to disconnect.
    pub(in crate::nbd) fn disconnect_on_shutdown(&mut self) {
        self.decoder.disconnects_on_shutdown = true;
    }

    /// The export.
    pub fn export(&self) -> &Export {
        &self.decoder.export
    }

    /// The number of slots, which is the most requests that can be in flight.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// How many requests were submitted and have not finished.
    pub fn in_flight(&self) -> u32 {
        self.table.in_flight
    }

    /// Whether [`send`](Self::send) has something to do.
    pub fn wants_to_send(&self) -> bool {
        self.table.unsent > 0
    }

    /// Whether a request is partly sent, or a reply partly received.
    pub fn is_mid_message(&self) -> bool {
        self.table.sent_bytes > 0 || self.partial_header_bytes > 0 || self.decoder.is_mid_chunk()
    }

    /// Queues `request` for sending in the slot at `index`. Calls to the [`Owner`] identify it by
    /// `id`.
    ///
    /// # Errors
    /// The slot is in use or does not exist, a read or write exceeds 64 MiB, or another request is
    /// 4 GiB or longer without extended headers.
    #[inline]
    pub fn submit(&mut self, index: u16, id: u16, request: Request) -> Result<(), Error> {
        self.table.insert(self.memory.parts().0, index, id, request)
    }

    /// Sends as many queued requests as the stream accepts. Headers and write data go in one
    /// vectored send, and neither is copied.
    ///
    /// # Errors
    /// The stream has failed, or the owner supplied less data than a write's length.
    #[inline]
    pub fn send(&mut self, stream: &mut impl Stream, owner: &impl Owner) -> Result<(), Error> {
        let (slots, _) = self.memory.parts();
        while self.table.unsent > 0 {
            let mut parts = heapless::Vec::<_, MAX_SEND_PARTS>::new();
            self.table.gather(slots, owner, &mut parts)?;
            let offered_bytes = parts.iter().map(|part| part.len()).sum();
            let sent_bytes = stream.send(&parts)?.min(offered_bytes);
            drop(parts);
            self.table.sent(slots, sent_bytes);
            if sent_bytes < offered_bytes {
                break;
            }
        }
        Ok(())
    }

    /// Receives what has arrived, and finishes each request whose reply is complete.
    ///
    /// # Errors
    /// The stream has failed, the server has violated the protocol, or the owner supplied a buffer
    /// shorter than a read's length.
    #[inline]
    pub fn receive(
        &mut self,
        stream: &mut impl Stream,
        owner: &mut impl Owner,
    ) -> Result<(), Error> {
        let (slots, buffer) = self.memory.parts();
        loop {
            // While a large read is in flight, read ahead only far enough for a header, so that the
            // data can be received directly into the read's buffer. Otherwise receive many replies
            // in one call and copy their data.
            let end = if self.table.large_reads > 0 { MIN_BUFFER_BYTES } else { buffer.len() };
            let direct = self.decoder.direct_buffer(slots, owner);
            let ahead = &mut buffer[self.partial_header_bytes..end];
            let (direct_capacity, capacity) = (direct.len(), direct.len() + ahead.len());
            let bytes = stream.receive(direct, ahead)?.min(capacity);
            if bytes == 0 {
                return Ok(());
            }
            self.decoder.advance_direct(bytes.min(direct_capacity));

            let filled = self.partial_header_bytes + bytes.saturating_sub(direct_capacity);
            let mut input = &buffer[..filled];
            let decoded = self.decoder.feed(&mut input, &mut self.table, slots, owner);
            self.partial_header_bytes = input.len();
            buffer.copy_within(filled - self.partial_header_bytes..filled, 0);
            if let Err(error) = decoded {
                if !is_shutdown(error) {
                    self.partial_header_bytes = 0;
                }
                return Err(error);
            }
            if bytes < capacity || self.table.in_flight == 0 {
                return Ok(());
            }
        }
    }

    /// Sends `NBD_CMD_DISC` once no request is in flight. Returns whether all of it has been sent;
    /// call this again until it has.
    ///
    /// # Errors
    /// The stream has failed.
    pub fn disconnect(&mut self, stream: &mut impl Stream) -> Result<bool, Error> {
        Ok(self.table.in_flight == 0 && self.disconnect_now(stream)?)
    }

    /// Like [`disconnect`](Self::disconnect), but does not wait for the requests in flight. It
    /// sends nothing while a request is partly sent. No request may be sent afterwards.
    pub(in crate::nbd) fn disconnect_now(
        &mut self,
        stream: &mut impl Stream,
    ) -> Result<bool, Error> {
        let (command, flags) = (CommandType::DISC, CommandFlags::empty());
        let request = Request { command, flags, offset: 0, length: 0 };
        let bytes = header::encode(&request, 0, self.table.framing);
        let rest = &bytes[self.disconnect_sent_bytes..header::request_bytes(self.table.framing)];
        let sent_bytes = match self.table.sent_bytes {
            0 if !rest.is_empty() => stream.send(&[rest])?.min(rest.len()),
            _ => 0,
        };
        self.disconnect_sent_bytes += sent_bytes;
        Ok(sent_bytes == rest.len())
    }

    /// Checks whether a request has been in flight for `timeout`. `now` may come from any monotonic
    /// clock. A write zeroes, trim or cache gets another `timeout` for each whole GiB.
    ///
    /// A request is timed from the first check that sees it, so that submitting need not read the
    /// clock. The slots are scanned at most four times per `timeout`.
    ///
    /// # Errors
    /// A request has timed out. NBD can cancel it only by closing the stream.
    pub fn check_time(&mut self, now: Duration, timeout: Duration) -> Result<(), Error> {
        if self.table.in_flight == 0 || now < self.next_timeout_check {
            return Ok(());
        }
        let [now_ns, timeout_ns] = [now, timeout].map(|it| it.as_nanos().try_into().unwrap_or(!0));
        if !Table::has_timed_out(self.memory.parts().0, now_ns, timeout_ns) {
            self.next_timeout_check = now.saturating_add(timeout / 4);
            return Ok(());
        }
        Err(Error::new(ErrorKind::TimedOut, &"timed out waiting for a reply from the NBD server"))
    }

    /// Whether a write, trim or write zeroes has been sent, wholly or partly, and not answered. The
    /// server may still execute such a request.
    pub fn has_changes_in_doubt(&mut self) -> bool {
        self.table.has_changes_in_doubt(self.memory.parts().0)
    }

    /// Keeps [`send`](Self::send) from starting another request. None may be submitted until
    /// [`release_held`](Self::release_held) succeeds or [`resume`](Self::resume) is called.
    pub(in crate::nbd) fn hold_unsent(&mut self) {
        self.table.hold_unsent();
    }

    /// If every other request has been answered, queues the held ones again and returns true.
    pub(in crate::nbd) fn release_held(&mut self) -> bool {
        self.table.release_held(self.memory.parts().0)
    }

    /// Finishes the request at `index` with `Aborted` if none of it has been sent. With
    /// `is_stream_lost`, it does so in any case, and the stream must not be used again.
    pub(in crate::nbd) fn cancel(
        &mut self,
        index: u16,
        is_stream_lost: bool,
        owner: &mut impl Owner,
    ) {
        let (slots, _) = self.memory.parts();
        if self.table.withdraw(slots, index, is_stream_lost) {
            let slot = &mut slots[usize::from(index)];
            self.table.finish(slot, owner, Err(ErrorKind::Aborted.into()));
        }
    }

    /// Finishes every request in flight with `error`. The stream must not be used again.
    pub fn fail_all(&mut self, owner: &mut impl Owner, error: Error) {
        self.restart(*self.export());
        self.table.fail_all(self.memory.parts().0, owner, error);
    }

    /// Continues on a new stream, and queues the requests in flight to be sent again. A request
    /// that has already been resent three times fails with `cause`. If a write, trim or write
    /// zeroes was acknowledged but not flushed, every later flush fails.
    ///
    /// If there are [changes in doubt](Self::has_changes_in_doubt), call this only if the server
    /// closed the old stream unasked. Otherwise it may execute an old write on top of a newer one.
    ///
    /// # Errors
    /// `export` does not [match](Export::matches) the old one. The connection is left unchanged.
    pub fn resume(
        &mut self,
        export: Export,
        owner: &mut impl Owner,
        cause: Error,
    ) -> Result<(), Error> {
        if !export.matches(self.export()) {
            let detail =
                &"the NBD export has another size or other capabilities after reconnecting";
            return Err(Error::new(ErrorKind::Gone, detail));
        }
        self.restart(export);
        self.table.replay(self.memory.parts().0, owner, &export, cause);
        Ok(())
    }

    fn restart(&mut self, export: Export) {
        self.decoder.restart(export);
        (self.partial_header_bytes, self.disconnect_sent_bytes) = (0, 0);
    }
}
