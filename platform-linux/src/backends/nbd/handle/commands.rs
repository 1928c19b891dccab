//! Commands, and the end of a connection.

use std::ptr;

use super::pending::Pending;
use super::session::{Parting, Session};
use super::{Finished, Handle, Phase, State};
use crate::backends::nbd::{Command, CommandFlags, CommandType, StatusExtent};
use crate::sys::net::socket::CLOSED;
use crate::{Error, ErrorKind, RequestError, Result};

impl Handle {
    /// Makes `count` bytes from `offset` read as zeroes, and waits for the server to say so.
    ///
    /// With `FUA` the zeroes are on permanent storage by then. With `NO_HOLE` they stay allocated.
    /// With `FAST_ZERO` the server fails at once, with ENOTSUP, unless zeroing beats writing.
    ///
    /// # Errors
    /// If the handle is not connected, a [`Strict`](crate::backends::nbd::Strict) check fails, `count` is
    /// 4 GiB or more without extended headers, or the server or the connection fails.
    pub fn zero(&mut self, count: u64, offset: u64, flags: CommandFlags) -> Result<()> {
        self.run(CommandType::WRITE_ZEROES, count, offset, flags).map(drop)
    }

    /// Lets the server discard `count` bytes from `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn trim(&mut self, count: u64, offset: u64, flags: CommandFlags) -> Result<()> {
        self.run(CommandType::TRIM, count, offset, flags).map(drop)
    }

    /// Has the server prefetch `count` bytes from `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn cache(&mut self, count: u64, offset: u64) -> Result<()> {
        self.run(CommandType::CACHE, count, offset, CommandFlags::empty()).map(drop)
    }

    /// Makes the changes that have finished permanent.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn flush(&mut self) -> Result<()> {
        self.run(CommandType::FLUSH, 0, 0, CommandFlags::empty()).map(drop)
    }

    /// The extents from `offset` in each context: at least one, and at most 65,536 of each.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn block_status(
        &mut self,
        count: u64,
        offset: u64,
        flags: CommandFlags,
    ) -> Result<Vec<StatusExtent>> {
        self.run(CommandType::BLOCK_STATUS, count, offset, flags)
    }

    /// Fills `buffer`, of at most 64 MiB, from `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn read(&mut self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let (length, flags) = (buffer.len() as u64, CommandFlags::empty());
        let command = Command { command: CommandType::READ, flags, offset, length };
        // SAFETY: `wait` returns only once the command has finished.
        let cookie = unsafe { self.submit(command, buffer.as_mut_ptr()) }?;
        self.wait(cookie).map(drop)
    }

    /// Stores `data`, of at most 64 MiB, at `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn write(&mut self, data: &[u8], offset: u64, flags: CommandFlags) -> Result<()> {
        let length = data.len() as u64;
        let command = Command { command: CommandType::WRITE, flags, offset, length };
        // SAFETY: `wait` returns only once the command has finished, and a write only reads.
        let cookie = unsafe { self.submit(command, data.as_ptr().cast_mut()) }?;
        self.wait(cookie).map(drop)
    }

    /// For a command without data.
    fn run(
        &mut self,
        command: CommandType,
        length: u64,
        offset: u64,
        flags: CommandFlags,
    ) -> Result<Vec<StatusExtent>> {
        // SAFETY: the command is neither a read nor a write.
        let cookie =
            unsafe { self.submit(Command { command, flags, offset, length }, ptr::null_mut()) }?;
        self.wait(cookie)
    }

    /// Starts a command and returns its cookie, which is at least 1. On an idle connection it is
    /// sent at once; otherwise with its batch, when the handle is next polled or advanced.
    ///
    /// # Errors
    /// If the handle is not connected or is shutting down, or a check fails.
    ///
    /// # Safety
    /// For a read or a write, `data` points to `command.length` bytes. Until the command has
    /// finished or the handle is dropped, they stay valid and nothing else writes them, or reads
    /// those of a read.
    pub unsafe fn submit(&mut self, command: Command, data: *mut u8) -> Result<u64> {
        let Phase::Connected(session) = &self.phase else { return Err(self.wrong_state()) };
        if session.parting != Parting::NotAsked {
            return Err(Error::new(ErrorKind::InvalidInput, "the handle is shutting down"));
        }
        let command = self.strict.check(session.connection.export(), command)?;
        let is_idle = session.connection.in_flight() == 0;
        // SAFETY: the caller's promise.
        let cookie = unsafe { self.pending.push(command, data) };
        if is_idle {
            // A failure is the command's result.
            let _ = self.transmit(Session::send);
        }
        Ok(cookie)
    }

    /// Takes the command that finished first.
    pub fn pop(&mut self) -> Option<Finished> {
        self.pending.finished.pop_front()
    }

    /// Waits until the command with `cookie` has finished, and takes its result.
    ///
    /// # Errors
    /// If the command fails, or there is no such command.
    pub fn wait(&mut self, cookie: u64) -> Result<Vec<StatusExtent>> {
        loop {
            let finished = &mut self.pending.finished;
            let index = finished.iter().rposition(|command| command.cookie == cookie);
            if let Some(command) = index.and_then(|index| finished.remove(index)) {
                return command.result;
            }
            if !matches!(&self.phase, Phase::Connected(session) if session.is_busy(&self.pending)) {
                return Err(Error::new(ErrorKind::NotFound, "no command has that cookie"));
            }
            if let Err(error) = self.poll(None, None) {
                self.close(Phase::Dead, error.into());
            }
        }
    }

    /// Fails the commands that have not started to be sent.
    pub fn abandon_pending(&mut self) {
        let detail = &"the command was abandoned before it was sent";
        self.pending.fail_backlog(RequestError::new(ErrorKind::Aborted, detail));
    }

    /// Takes no more commands, and disconnects once those that it has are over.
    ///
    /// # Errors
    /// If the handle is not connected, or the connection fails.
    pub fn start_shutdown(&mut self) -> Result<()> {
        let Phase::Connected(session) = &mut self.phase else { return Err(self.wrong_state()) };
        if session.parting == Parting::NotAsked {
            session.parting = Parting::Asked;
        }
        self.transmit(Session::send)
    }

    /// Waits for the commands in flight, disconnects, and waits for the server to hang up. While
    /// negotiating, it aborts.
    ///
    /// # Errors
    /// As [`start_shutdown`](Self::start_shutdown).
    pub fn shutdown(&mut self) -> Result<()> {
        if self.state() == State::Negotiating {
            return self.abort();
        }
        self.start_shutdown()?;
        while self.state() == State::Connected {
            self.poll(None, None)?;
        }
        Ok(())
    }

    /// Does `work` on the session, and closes the handle if that ends the connection.
    pub(super) fn transmit(
        &mut self,
        work: impl FnOnce(&mut Session, &mut Pending) -> Result<(), RequestError>,
    ) -> Result<()> {
        let Phase::Connected(session) = &mut self.phase else { return Err(self.wrong_state()) };
        let Err(error) = work(session, &mut self.pending) else { return Ok(()) };
        let is_orderly = error == CLOSED && !session.is_busy(&self.pending);
        self.close(if is_orderly { Phase::ShutDown } else { Phase::Dead }, error);
        if is_orderly { Ok(()) } else { Err(error.into()) }
    }

    /// Leaves the transmission phase for `next`, and fails every command with `cause`.
    #[cold]
    fn close(&mut self, next: Phase, cause: RequestError) {
        if let Phase::Connected(session) = &mut self.phase {
            session.connection.fail_all(&mut self.pending, cause);
            self.pending.fail_backlog(cause);
            self.phase = next;
        }
    }
}
