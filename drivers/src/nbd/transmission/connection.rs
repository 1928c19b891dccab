//! Moves requests and replies over a stream, in as few calls to it as it can.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::decoder::Decoder;
use super::table::{Slot, Table};
use super::{Owner, Request, header};
use crate::nbd::wire::{CommandFlags, CommandType};
use crate::nbd::{Export, MAX_SEND_PARTS, Stream};

/// The smallest receive buffer. One that holds many replies saves calls to the stream.
pub const MIN_BUFFER_BYTES: usize = 128;

/// A connection's slots and receive buffer: a pair of arrays, slices, boxes or vectors.
pub trait Memory {
    /// The same slots and buffer on every call.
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
/// After an error from [`send`](Self::send) or [`receive`](Self::receive) the stream is of no more
/// use, and the requests stay in flight until [`fail_all`](Self::fail_all) or
/// [`resume`](Self::resume).
#[derive(Debug)]
pub struct Connection<M> {
    memory: M,
    depth: usize,
    table: Table,
    decoder: Decoder,
    /// The start of a header, which waits at the start of the buffer for its rest.
    held_bytes: usize,
    /// How much of the request to disconnect has gone.
    farewell_bytes: usize,
    next_look: Duration,
}

impl<M: Memory> Connection<M> {
    /// A connection to `export`. `seed` keys the check that a read's chunks leave no gap: with
    /// one that it can guess, a hostile server can leave part of a buffer as it was.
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
            held_bytes: 0,
            farewell_bytes: 0,
            next_look: Duration::ZERO,
        })
    }

    /// "Terminating the transmission phase": a client that is told ESHUTDOWN disconnects.
    pub(in crate::nbd) fn leave_on_shutdown(&mut self) {
        self.decoder.leaves_on_shutdown = true;
    }

    /// The export.
    pub fn export(&self) -> &Export {
        &self.decoder.export
    }

    /// How many slots there are.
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
        self.table.sent_bytes > 0 || self.held_bytes > 0 || self.decoder.is_mid_chunk()
    }

    /// Puts `request` into the slot at `index`, to be sent. Its owner knows it as `id`.
    ///
    /// # Errors
    /// The slot is in use or absent; a read or write exceeds 64 MiB; another request reaches
    /// 4 GiB without extended headers.
    #[inline]
    pub fn submit(&mut self, index: u16, id: u16, request: Request) -> Result<(), Error> {
        self.table.insert(self.memory.parts().0, index, id, request)
    }

    /// Sends what the stream has room for: headers and data together, without copying either.
    ///
    /// # Errors
    /// The stream is broken.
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

    /// Takes what has arrived, and finishes the requests whose replies are whole.
    ///
    /// # Errors
    /// The stream is broken, or the server has broken the protocol.
    #[inline]
    pub fn receive(
        &mut self,
        stream: &mut impl Stream,
        owner: &mut impl Owner,
    ) -> Result<(), Error> {
        let (slots, buffer) = self.memory.parts();
        loop {
            // While a large read is due, look ahead only as far as a header, so that its data
            // goes straight to its place. Otherwise take many replies at once and copy them.
            let end = if self.table.large_reads > 0 { MIN_BUFFER_BYTES } else { buffer.len() };
            let direct = self.decoder.data_due(slots, owner);
            let ahead = &mut buffer[self.held_bytes..end];
            let (direct_room, room) = (direct.len(), direct.len() + ahead.len());
            let bytes = stream.receive(direct, ahead)?.min(room);
            if bytes == 0 {
                return Ok(());
            }
            self.decoder.data_arrived(bytes.min(direct_room));

            let filled = self.held_bytes + bytes.saturating_sub(direct_room);
            let mut input = &buffer[..filled];
            self.decoder.feed(&mut input, &mut self.table, slots, owner)?;
            self.held_bytes = input.len();
            buffer.copy_within(filled - self.held_bytes..filled, 0);
            if bytes < room || self.table.in_flight == 0 {
                return Ok(());
            }
        }
    }

    /// Tells the server that no more requests will come, once none is in flight. Returns whether
    /// it has been told; call again until then.
    ///
    /// # Errors
    /// The stream is broken.
    pub fn disconnect(&mut self, stream: &mut impl Stream) -> Result<bool, Error> {
        Ok(self.table.in_flight == 0 && self.disconnect_now(stream)?)
    }

    /// The same with requests in flight, unless one is partly sent. Nothing may be sent afterwards.
    pub(in crate::nbd) fn disconnect_now(
        &mut self,
        stream: &mut impl Stream,
    ) -> Result<bool, Error> {
        let (command, flags) = (CommandType::DISC, CommandFlags::empty());
        let request = Request { command, flags, offset: 0, length: 0 };
        let bytes = header::encode(&request, 0, self.table.framing);
        let rest = &bytes[self.farewell_bytes..header::request_bytes(self.table.framing)];
        let sent_bytes = match self.table.sent_bytes {
            0 if !rest.is_empty() => stream.send(&[rest])?.min(rest.len()),
            _ => 0,
        };
        self.farewell_bytes += sent_bytes;
        Ok(sent_bytes == rest.len())
    }

    /// Fails if a request has been in flight for `timeout` at `now`, by any monotonic clock.
    /// One that changes or caches data gets as long again for each whole GiB. Its time runs from
    /// the first call that sees it, so that submitting needs no clock, and only four calls per
    /// `timeout` look.
    ///
    /// # Errors
    /// A request is overdue. Only closing the stream can cancel it.
    pub fn check_time(&mut self, now: Duration, timeout: Duration) -> Result<(), Error> {
        if self.table.in_flight == 0 || now < self.next_look {
            return Ok(());
        }
        let [now_ns, timeout_ns] = [now, timeout].map(|it| it.as_nanos().try_into().unwrap_or(!0));
        if !Table::has_overdue(self.memory.parts().0, now_ns, timeout_ns) {
            self.next_look = now.saturating_add(timeout / 4);
            return Ok(());
        }
        Err(Error::new(ErrorKind::TimedOut, &"the NBD server did not answer in time"))
    }

    /// Whether the server may yet carry out a write, trim or zero that it has not answered.
    pub fn has_changes_in_doubt(&mut self) -> bool {
        self.table.has_changes_in_doubt(self.memory.parts().0)
    }

    /// Finishes every request in flight with `error`. The stream is of no more use.
    pub fn fail_all(&mut self, owner: &mut impl Owner, error: Error) {
        self.restart(*self.export());
        self.table.fail_all(self.memory.parts().0, owner, error);
    }

    /// Goes on over a new stream, on which the requests in flight are sent again. One that has been
    /// through this three times ends with `cause`. If a change was acknowledged but not flushed,
    /// every flush fails from now on.
    ///
    /// With [changes in doubt](Self::has_changes_in_doubt), wait first until the server has closed
    /// the old stream, or it may carry out an old write on top of a newer one.
    ///
    /// # Errors
    /// `export` does not [match](Export::matches) the old one. Nothing has changed.
    pub fn resume(
        &mut self,
        export: Export,
        owner: &mut impl Owner,
        cause: Error,
    ) -> Result<(), Error> {
        if !export.matches(self.export()) {
            let detail = &"the NBD export came back with another size or other capabilities";
            return Err(Error::new(ErrorKind::Gone, detail));
        }
        self.restart(export);
        self.table.replay(self.memory.parts().0, owner, &export, cause);
        Ok(())
    }

    fn restart(&mut self, export: Export) {
        self.decoder.restart(export);
        (self.held_bytes, self.farewell_bytes) = (0, 0);
    }
}
