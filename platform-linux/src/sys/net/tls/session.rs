//! A TLS session over a non-blocking socket.

use std::io::{self, IoSlice, Read, Write};
use std::ops::Range;

use rustls::Connection;

use super::failure;
use crate::sys::net::socket::{CLOSED, Socket, with_slices};
use crate::{Error, ErrorKind, RequestError};

/// The most encrypted output that is buffered, and the most that is read from the socket at once.
const BUFFER_BYTES: usize = 256 << 10;

/// A TLS connection. Its handshake runs as a side effect of sending and receiving.
#[derive(Debug)]
pub(crate) struct Session {
    tls: Connection,
    /// Data received from the socket. Without this buffer, rustls would read 4 KiB per system call.
    ciphertext: Box<[u8]>,
    /// The part of `ciphertext` that has not been passed to rustls.
    undecrypted: Range<usize>,
    failure: Option<rustls::Error>,
    /// What is known to be wrong with this side's certificate.
    own_problem: Option<String>,
}

/// Adapts a socket to `io::Write` for rustls, and keeps the result of the last send.
struct SocketWriter<'a> {
    socket: &'a mut Socket,
    result: Result<usize, RequestError>,
}

impl Write for SocketWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.result = self.socket.send_slices(slices);
        Ok(self.result.unwrap_or(0))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    pub(super) fn new(tls: impl Into<Connection>, own_problem: Option<String>) -> Self {
        let mut tls = tls.into();
        tls.set_buffer_limit(Some(BUFFER_BYTES));
        Self {
            tls,
            ciphertext: vec![0; BUFFER_BYTES].into(),
            undecrypted: 0..0,
            failure: None,
            own_problem,
        }
    }

    /// Whether there is encrypted output that the socket has not consumed yet.
    pub(in crate::sys::net) fn wants_to_send(&self) -> bool {
        self.tls.wants_write()
    }

    /// Adds the details of a failed session to `error`, since a `RequestError` holds only static
    /// text.
    pub(in crate::sys::net) fn explain(&self, error: RequestError) -> Error {
        // GnuTLS servers refuse a certificate with a general alert, or with none.
        let is_refused = error.kind() == ErrorKind::Gone
            || matches!(self.failure, Some(rustls::Error::AlertReceived(_)));
        let own_problem = self.own_problem.clone().filter(|_| is_refused);
        let details = self.failure.iter().map(ToString::to_string).chain(own_problem);
        details.fold(error.into(), Error::hint)
    }

    /// Sends the `close_notify` alert, if the socket can take it without blocking.
    pub(in crate::sys::net) fn close(&mut self, socket: &mut Socket) {
        self.tls.send_close_notify();
        let _ = self.flush(socket);
    }

    /// Sends the buffered encrypted output, and returns whether the socket took all of it.
    fn flush(&mut self, socket: &mut Socket) -> Result<bool, RequestError> {
        while self.tls.wants_write() {
            let mut writer = SocketWriter { socket, result: Ok(0) };
            let _ = self.tls.write_tls(&mut writer);
            if writer.result? == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(in crate::sys::net) fn send(
        &mut self,
        socket: &mut Socket,
        parts: &[&[u8]],
    ) -> Result<usize, RequestError> {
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
        .map_err(|error| self.alert_or(socket, error))
    }

    /// Replaces the `error` of a send with the alert that the peer sent before it closed, if there is
    /// one. Any application data stays buffered for the next receive.
    #[cold]
    fn alert_or(&mut self, socket: &mut Socket, error: RequestError) -> RequestError {
        if error != CLOSED {
            return error;
        }
        if self.undecrypted.is_empty() {
            self.undecrypted = 0..socket.receive(&mut self.ciphertext, &mut []).unwrap_or(0);
        }
        while !self.undecrypted.is_empty() {
            match self.decrypt(socket) {
                Ok(()) => {}
                Err(cause) if self.failure.is_some() => return cause,
                Err(_) => break,
            }
        }
        error
    }

    /// Returns a short count only when neither rustls nor `ciphertext` holds more data. Data left
    /// there would not make the socket readable, so a caller that sleeps on it would stall.
    pub(in crate::sys::net) fn receive(
        &mut self,
        socket: &mut Socket,
        buffers: [&mut [u8]; 2],
    ) -> Result<usize, RequestError> {
        let (mut total_bytes, mut socket_has_more) = (0, true);
        'buffers: for mut buffer in buffers {
            while !buffer.is_empty() {
                match self.read(socket, buffer, &mut socket_has_more) {
                    Ok(0) => break 'buffers,
                    Ok(bytes) => {
                        (total_bytes, buffer) = (total_bytes + bytes, &mut buffer[bytes..])
                    }
                    // Deliver the data first. The next call reports the close.
                    Err(CLOSED) if total_bytes > 0 => return Ok(total_bytes),
                    Err(error) => return Err(error),
                }
            }
        }
        match self.flush(socket) {
            Err(error) if total_bytes == 0 => Err(self.alert_or(socket, error)),
            _ => Ok(total_bytes),
        }
    }

    fn read(
        &mut self,
        socket: &mut Socket,
        buffer: &mut [u8],
        socket_has_more: &mut bool,
    ) -> Result<usize, RequestError> {
        loop {
            match self.tls.reader().read(buffer) {
                Ok(bytes @ 1..) => return Ok(bytes),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                _ => return Err(CLOSED),
            }
            if !self.undecrypted.is_empty() {
                self.decrypt(socket)?;
            } else if *socket_has_more {
                self.undecrypted = 0..socket.receive(&mut self.ciphertext, &mut [])?;
                *socket_has_more = self.undecrypted.end == self.ciphertext.len();
            } else {
                return Ok(0);
            }
        }
    }

    fn decrypt(&mut self, socket: &mut Socket) -> Result<(), RequestError> {
        let consumed = self.tls.read_tls(&mut &self.ciphertext[self.undecrypted.clone()]);
        self.undecrypted.start +=
            consumed.ok().filter(|&bytes| bytes > 0).ok_or(failure::FAILED)?;
        let Err(failure) = self.tls.process_new_packets() else { return Ok(()) };
        // Send the alert that tells the peer why the session failed.
        let _ = self.flush(socket);
        let is_client = matches!(self.tls, Connection::Client(_));
        Err(failure::to_request_error(self.failure.insert(failure), is_client))
    }
}
