//! Polling, event loop integration, state queries, and retiring completed commands.

#![allow(unsafe_code, reason = "exports C symbols, and borrows a raw descriptor from C")]

use std::ffi::{c_char, c_int};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use blkring::nbd::State;

use crate::client::Client;
use crate::connect::to_status;
use crate::error::{Failure, Result};

const DIRECTION_READ: u32 = 1;
const DIRECTION_WRITE: u32 = 2;
const HAS_CONNECTED: [State; 3] = [State::Connected, State::ShutDown, State::Dead];

impl Client {
    fn is(&self, state: State) -> Result<c_int> {
        Ok((self.handle.state() == state).into())
    }

    fn poll(&mut self, extra_fd: Option<BorrowedFd>, timeout_ms: c_int) -> Result<c_int> {
        let timeout = u64::try_from(timeout_ms).ok().map(Duration::from_millis);
        Ok(self.handle.poll(extra_fd, timeout)?.into())
    }
}

calls! {
    fn nbd_poll(client, timeout_ms: c_int) -> c_int { client.poll(None, timeout_ms) }

    fn nbd_poll2(client, fd: c_int, timeout_ms: c_int) -> c_int {
        // SAFETY: `fd` is not negative, and the C interface requires it to stay open during the
        // call, which is as long as it is borrowed.
        client.poll((fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) }), timeout_ms)
    }

    fn nbd_aio_notify_read(client) -> c_int { to_status(client.handle.advance()) }
    fn nbd_aio_notify_write(client) -> c_int { to_status(client.handle.advance()) }

    fn nbd_aio_get_fd(client) -> c_int {
        let fd = client.handle.fd().map(|fd| fd.as_raw_fd());
        fd.ok_or_else(|| Failure::invalid("the handle has no connection"))
    }

    fn nbd_aio_get_direction(client) -> u32 {
        Ok(match client.handle.state() {
            _ if client.handle.wants_to_send() => DIRECTION_READ | DIRECTION_WRITE,
            State::Connecting | State::Connected => DIRECTION_READ,
            _ => 0,
        })
    }

    fn nbd_aio_is_created(client) -> c_int { client.is(State::Created) }
    fn nbd_aio_is_connecting(client) -> c_int { client.is(State::Connecting) }
    fn nbd_aio_is_negotiating(client) -> c_int { client.is(State::Negotiating) }
    fn nbd_aio_is_closed(client) -> c_int { client.is(State::ShutDown) }
    fn nbd_aio_is_dead(client) -> c_int { client.is(State::Dead) }

    fn nbd_aio_is_ready(client) -> c_int {
        if client.handle.is_mid_message() { Ok(0) } else { client.is(State::Connected) }
    }

    fn nbd_aio_is_processing(client) -> c_int { Ok(client.handle.is_mid_message().into()) }

    fn nbd_connection_state(client) -> *const c_char {
        let text = match client.handle.state() {
            State::Created => c"START: the handle has not connected",
            State::Connecting => c"CONNECTING: the handle is connecting",
            State::Negotiating => c"NEGOTIATING: the handle waits for an option",
            State::Connected => c"READY: the handle is connected",
            State::ShutDown => c"CLOSED: the connection has been shut down",
            _ => c"DEAD: the connection has failed",
        };
        Ok(text.as_ptr())
    }

    fn nbd_aio_in_flight(client) -> c_int {
        client.handle.require(&HAS_CONNECTED)?;
        Ok(client.callbacks.len().try_into().unwrap_or(c_int::MAX))
    }

    fn nbd_aio_command_completed(client, cookie: u64) -> c_int {
        if cookie == 0 {
            return Err(Failure::invalid("0 is not a valid cookie"));
        }
        let index = client.completed.iter().position(|&(completed, _)| completed == cookie);
        let retired = index.and_then(|index| client.completed.remove(index));
        retired.map_or(Ok(0), |(_, result)| result.map(|()| 1))
    }

    fn nbd_aio_peek_command_completed(client) -> i64 {
        match client.completed.front() {
            Some(&(cookie, _)) => Ok(cookie as i64),
            None if client.callbacks.is_empty() => Err(Failure::invalid("no command is in flight")),
            None => Ok(0),
        }
    }
}
