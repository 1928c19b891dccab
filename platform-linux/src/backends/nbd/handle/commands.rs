//! The handle's commands, and disconnecting.

#![allow(unsafe_code, reason = "`Handle::submit` takes a raw pointer to the command's buffer")]

use std::ptr;

use super::session::{DisconnectState, Session};
use super::table::CommandTable;
use super::{Finished, Handle, Phase, State};
use crate::backends::nbd::stream::SERVER_CLOSED;
use crate::backends::nbd::{Command, CommandFlags, CommandType, StatusExtent};
use crate::{Error, ErrorKind, RequestError, Result};

impl Handle {
    /// Makes `count` bytes from `offset` read as zeroes (`NBD_CMD_WRITE_ZEROES`), and waits for the
    /// reply.
    ///
    /// With `FUA` the zeroes are durable when this returns. With `NO_HOLE` the range stays
    /// allocated. With `FAST_ZERO` the server fails at once, with ENOTSUP, unless zeroing is faster
    /// than writing.
    ///
    /// # Errors
    /// The handle is not connected, a [`Strict`](crate::nbd::Strict) check fails, `count` is 4 GiB
    /// or more without extended headers, the server reports an error, or the connection fails.
    pub fn zero(&mut self, count: u64, offset: u64, flags: CommandFlags) -> Result<()> {
        self.run(CommandType::WRITE_ZEROES, count, offset, flags).map(drop)
    }

    /// Lets the server discard `count` bytes from `offset` (`NBD_CMD_TRIM`).
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn trim(&mut self, count: u64, offset: u64, flags: CommandFlags) -> Result<()> {
        self.run(CommandType::TRIM, count, offset, flags).map(drop)
    }

    /// Asks the server to prefetch `count` bytes from `offset` (`NBD_CMD_CACHE`).
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn cache(&mut self, count: u64, offset: u64) -> Result<()> {
        self.run(CommandType::CACHE, count, offset, CommandFlags::empty()).map(drop)
    }

    /// Makes all completed writes durable (`NBD_CMD_FLUSH`).
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn flush(&mut self) -> Result<()> {
        self.run(CommandType::FLUSH, 0, 0, CommandFlags::empty()).map(drop)
    }

    /// Returns the extents from `offset` (`NBD_CMD_BLOCK_STATUS`): between 1 and 65,536 for each
    /// metadata context.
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

    /// Reads into `buffer`, which is at most 64 MiB long, from `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn read(&mut self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let (length, flags) = (buffer.len() as u64, CommandFlags::empty());
        let command = Command { command: CommandType::READ, flags, offset, length };
        // SAFETY: `buffer` has `length` bytes and is borrowed exclusively for this call, and `wait`
        // returns only once the command has finished.
        let cookie = unsafe { self.submit(command, buffer.as_mut_ptr()) }?;
        self.wait(cookie).map(drop)
    }

    /// Writes `data`, which is at most 64 MiB long, at `offset`.
    ///
    /// # Errors
    /// As [`zero`](Self::zero).
    pub fn write(&mut self, data: &[u8], offset: u64, flags: CommandFlags) -> Result<()> {
        let length = data.len() as u64;
        let command = Command { command: CommandType::WRITE, flags, offset, length };
        // SAFETY: `data` has `length` bytes and is borrowed for this call, a write never modifies
        // its buffer, and `wait` returns only once the command has finished.
        let cookie = unsafe { self.submit(command, data.as_ptr().cast_mut()) }?;
        self.wait(cookie).map(drop)
    }

    /// Submits a command that has no buffer, and waits for it.
    fn run(
        &mut self,
        command: CommandType,
        length: u64,
        offset: u64,
        flags: CommandFlags,
    ) -> Result<Vec<StatusExtent>> {
        // SAFETY: no caller passes a read or a write, so the null pointer is never used.
        let cookie =
            unsafe { self.submit(Command { command, flags, offset, length }, ptr::null_mut()) }?;
        self.wait(cookie)
    }

    /// Starts a command and returns its cookie, which is at least 1. On an idle connection it is
    /// sent at once. Otherwise it is sent in a batch when the handle is next polled or advanced.
    ///
    /// # Errors
    /// The handle is not connected or is shutting down, or a [`Strict`](crate::nbd::Strict) check
    /// fails.
    ///
    /// # Safety
    /// For a read or a write, `data` must point to `command.length` bytes. Until the command has
    /// finished or the handle is dropped, those bytes must stay valid and nothing else may write
    /// them. For a read, nothing else may read them either.
    pub unsafe fn submit(&mut self, command: Command, data: *mut u8) -> Result<u64> {
        let Phase::Connected(session) = &self.phase else { return Err(self.wrong_state()) };
        if !matches!(session.disconnect_state, DisconnectState::NotRequested) {
            return Err(Error::new(ErrorKind::InvalidInput, "the handle is shutting down"));
        }
        let command = self.strict.check(session.connection.export(), command)?;
        let is_idle = session.connection.in_flight() == 0;
        // SAFETY: `push` has the same requirements on `data` as this function, and the check above
        // did not change the command's type or length.
        let cookie = unsafe { self.commands.push(command, data) };
        if is_idle {
            // If sending fails, the error is reported as the command's result.
            let _ = self.with_session(Session::send);
        }
        Ok(cookie)
    }

    /// Removes and returns the oldest finished command, if there is one.
    pub fn pop(&mut self) -> Option<Finished> {
        self.commands.finished.pop_front()
    }

    /// Waits until the command with `cookie` has finished, and returns its result. The command is
    /// then no longer returned by [`pop`](Self::pop).
    ///
    /// # Errors
    /// The command's own error, or `NotFound` if there is no such command.
    pub fn wait(&mut self, cookie: u64) -> Result<Vec<StatusExtent>> {
        loop {
            let finished = &mut self.commands.finished;
            let index = finished.iter().rposition(|command| command.cookie == cookie);
            if let Some(command) = index.and_then(|index| finished.remove(index)) {
                return command.result;
            }
            if !matches!(&self.phase, Phase::Connected(session) if session.is_busy(&self.commands))
            {
                return Err(Error::new(ErrorKind::NotFound, "no command has that cookie"));
            }
            if let Err(error) = self.poll(None, None) {
                self.close(Phase::Dead, error.into());
            }
        }
    }

    /// Fails the commands that are still queued in the handle, with `Aborted`.
    pub fn abandon_pending(&mut self) {
        let detail = &"the command was abandoned before it was sent";
        self.commands.fail_backlog(RequestError::new(ErrorKind::Aborted, detail));
    }

    /// Stops accepting commands, and sends `NBD_CMD_DISC` once those submitted have finished.
    ///
    /// # Errors
    /// The handle is not connected, or the connection fails.
    pub fn start_shutdown(&mut self) -> Result<()> {
        let Phase::Connected(session) = &mut self.phase else { return Err(self.wrong_state()) };
        if matches!(session.disconnect_state, DisconnectState::NotRequested) {
            session.disconnect_state = DisconnectState::Requested;
        }
        self.with_session(Session::send)
    }

    /// Waits for the commands in flight, sends `NBD_CMD_DISC`, and waits for the server to close
    /// the connection. While negotiating, it calls [`abort`](Self::abort) instead.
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

    /// Runs `work` on the session. If that fails, closes the connection: the handle is shut down if
    /// the server closed it while idle, and dead otherwise.
    pub(super) fn with_session(
        &mut self,
        work: impl FnOnce(&mut Session, &mut CommandTable) -> Result<(), RequestError>,
    ) -> Result<()> {
        let Phase::Connected(session) = &mut self.phase else { return Err(self.wrong_state()) };
        let Err(error) = work(session, &mut self.commands) else { return Ok(()) };
        let is_clean_shutdown = error == SERVER_CLOSED && !session.is_busy(&self.commands);
        self.close(if is_clean_shutdown { Phase::ShutDown } else { Phase::Dead }, error);
        if is_clean_shutdown { Ok(()) } else { Err(error.into()) }
    }

    /// Leaves the transmission phase for `next`, and fails every command with `cause`.
    #[cold]
    fn close(&mut self, next: Phase, cause: RequestError) {
        if let Phase::Connected(session) = &mut self.phase {
            session.connection.fail_all(&mut self.commands, cause);
            self.commands.fail_backlog(cause);
            self.phase = next;
        }
    }
}
