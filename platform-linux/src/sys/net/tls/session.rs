//! TLS over a socket that never blocks.

use std::io::{self, IoSlice, Read, Write};
use std::ops::Range;

use blkring_core::{Error, ErrorKind};
use blkring_drivers::nbd::Stream;
use rustls::Connection;

use crate::sys::net::socket::{CLOSED, Socket, with_slices};

/// How much is encrypted ahead of the socket, and read from it at once.
const BUFFER_BYTES: usize = 256 << 10;

/// A TLS connection. Its handshake runs as a side effect of sending and receiving.
#[derive(Debug)]
pub(crate) struct Session {
    tls: Connection,
    /// rustls would read the socket 4 KiB at a time.
    ciphertext: Box<[u8]>,
    unread: Range<usize>,
    failure: Option<rustls::Error>,
}

/// Lets rustls write to a socket, and keeps the reason if that fails.
struct Sink<'a>(&'a mut Socket, Result<usize, Error>);

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.1 = self.0.send_slices(slices);
        Ok(self.1.unwrap_or(0))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    pub(crate) fn new(tls: impl Into<Connection>) -> Self {
        let mut tls = tls.into();
        tls.set_buffer_limit(Some(BUFFER_BYTES));
        Self { tls, ciphertext: vec![0; BUFFER_BYTES].into(), unread: 0..0, failure: None }
    }

    /// Whether encrypted bytes wait for room in the socket.
    pub(crate) fn wants_to_send(&self) -> bool {
        self.tls.wants_write()
    }

    /// Why TLS failed, in more words than an `Error` can hold.
    pub(crate) fn explanation(&self) -> Option<String> {
        self.failure.as_ref().map(ToString::to_string)
    }

    /// Says goodbye, as far as the socket has room.
    pub(crate) fn close(&mut self, socket: &mut Socket) {
        self.tls.send_close_notify();
        let _ = self.flush(socket);
    }

    /// Returns whether the socket took everything.
    fn flush(&mut self, socket: &mut Socket) -> Result<bool, Error> {
        while self.tls.wants_write() {
            let mut sink = Sink(socket, Ok(0));
            let _ = self.tls.write_tls(&mut sink);
            if sink.1? == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(crate) fn send(&mut self, socket: &mut Socket, parts: &[&[u8]]) -> Result<usize, Error> {
        with_slices(parts, |mut slices| {
            let mut sent_bytes = 0;
            while self.flush(socket)? && !slices.is_empty() {
                let bytes = self.tls.writer().write_vectored(slices).map_err(|_| CLOSED)?;
                if bytes == 0 {
                    break;
                }
                IoSlice::advance_slices(&mut slices, bytes);
                sent_bytes += bytes;
            }
            Ok(sent_bytes)
        })
    }

    /// Stops short of filling both buffers only when neither rustls nor `ciphertext` holds any
    /// more, since nothing would make the socket readable for those.
    pub(crate) fn receive(
        &mut self,
        socket: &mut Socket,
        buffers: [&mut [u8]; 2],
    ) -> Result<usize, Error> {
        let (mut total_bytes, mut socket_has_more) = (0, true);
        'buffers: for mut room in buffers {
            while !room.is_empty() {
                match self.read(socket, room, &mut socket_has_more) {
                    Ok(0) => break 'buffers,
                    Ok(bytes) => (total_bytes, room) = (total_bytes + bytes, &mut room[bytes..]),
                    // The next call finds the connection closed again.
                    Err(CLOSED) if total_bytes > 0 => return Ok(total_bytes),
                    Err(error) => return Err(error),
                }
            }
        }
        match self.flush(socket) {
            Err(error) if total_bytes == 0 => Err(error),
            _ => Ok(total_bytes),
        }
    }

    fn read(
        &mut self,
        socket: &mut Socket,
        room: &mut [u8],
        socket_has_more: &mut bool,
    ) -> Result<usize, Error> {
        loop {
            match self.tls.reader().read(room) {
                Ok(bytes @ 1..) => return Ok(bytes),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                _ => return Err(CLOSED),
            }
            if !self.unread.is_empty() {
                self.decrypt(socket)?;
            } else if *socket_has_more {
                self.unread = 0..socket.receive(&mut self.ciphertext, &mut [])?;
                *socket_has_more = self.unread.end == self.ciphertext.len();
            } else {
                return Ok(0);
            }
        }
    }

    fn decrypt(&mut self, socket: &mut Socket) -> Result<(), Error> {
        let failed = Error::new(ErrorKind::Protocol, &"TLS with the NBD server failed");
        let taken = self.tls.read_tls(&mut &self.ciphertext[self.unread.clone()]);
        self.unread.start += taken.ok().filter(|&bytes| bytes > 0).ok_or(failed)?;
        let Err(failure) = self.tls.process_new_packets() else { return Ok(()) };
        // Sends the alert, which tells the server why.
        let _ = self.flush(socket);
        Err(match self.failure.insert(failure) {
            rustls::Error::InvalidCertificate(_) => {
                Error::new(ErrorKind::PermissionDenied, &"the NBD server's certificate is refused")
            }
            _ => failed,
        })
    }
}
