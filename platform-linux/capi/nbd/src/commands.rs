//! The commands, each in a form that waits and one that does not.

use std::ffi::c_int;
use std::ptr;

use blkring::nbd::{Command, CommandFlags, CommandType, State, StatusExtent};

use crate::arguments::{OnCompletion, OnExtents, null};
use crate::client::{Callbacks, Client};
use crate::connect::done;
use crate::error::{Failure, Result};

/// A command as C gives it.
struct Call {
    kind: CommandType,
    /// For a read or a write: `count` bytes that C lends until the command completes.
    data: *mut u8,
    count: u64,
    offset: u64,
    flags: u32,
}

impl Call {
    fn new(kind: CommandType, count: u64, offset: u64, flags: u32) -> Self {
        Self { kind, data: ptr::null_mut(), count, offset, flags }
    }

    fn transfer(kind: CommandType, data: *mut u8, count: usize, offset: u64, flags: u32) -> Self {
        Self { data, ..Self::new(kind, count as u64, offset, flags) }
    }

    fn command(&self, client: &Client) -> Result<Command> {
        client.handle.require(&[State::Connected])?;
        if self.data.is_null() && matches!(self.kind, CommandType::READ | CommandType::WRITE) {
            return Err(null("the buffer"));
        }
        let flags = u16::try_from(self.flags).map(CommandFlags::from_bits_retain);
        let flags = flags.map_err(|_| Failure::invalid("NBD has only 16 bits of flags"))?;
        Ok(Command { command: self.kind, flags, offset: self.offset, length: self.count })
    }

    fn run(self, client: &mut Client) -> Result<Vec<StatusExtent>> {
        let command = self.command(client)?;
        // SAFETY: see `data`.
        let cookie = unsafe { client.handle.submit(command, self.data) }?;
        Ok(client.handle.wait(cookie)?)
    }

    fn start(self, client: &mut Client, completion: OnCompletion) -> Result<i64> {
        self.start_with(client, Callbacks { extents: None, completion })
    }

    fn start_with(self, client: &mut Client, callbacks: Callbacks) -> Result<i64> {
        let command = self.command(client)?;
        // SAFETY: see `data`.
        let cookie = unsafe { client.handle.submit(command, self.data) }?;
        client.callbacks.insert(cookie, callbacks);
        Ok(cookie as i64)
    }
}

calls! {
    fn nbd_pread(client, data: *mut u8, count: usize, offset: u64, flags: u32) -> c_int {
        done(Call::transfer(CommandType::READ, data, count, offset, flags).run(client))
    }

    fn nbd_pwrite(client, data: *mut u8, count: usize, offset: u64, flags: u32) -> c_int {
        done(Call::transfer(CommandType::WRITE, data, count, offset, flags).run(client))
    }

    fn nbd_flush(client, flags: u32) -> c_int {
        done(Call::new(CommandType::FLUSH, 0, 0, flags).run(client))
    }

    fn nbd_trim(client, count: u64, offset: u64, flags: u32) -> c_int {
        done(Call::new(CommandType::TRIM, count, offset, flags).run(client))
    }

    fn nbd_cache(client, count: u64, offset: u64, flags: u32) -> c_int {
        done(Call::new(CommandType::CACHE, count, offset, flags).run(client))
    }

    fn nbd_zero(client, count: u64, offset: u64, flags: u32) -> c_int {
        done(Call::new(CommandType::WRITE_ZEROES, count, offset, flags).run(client))
    }

    fn nbd_block_status(client, count: u64, offset: u64, each: OnExtents, flags: u32) -> c_int {
        each.callback.ok_or_else(|| null("the extent callback"))?;
        let extents = Call::new(CommandType::BLOCK_STATUS, count, offset, flags).run(client)?;
        done(client.report_extents(&each, offset, &extents))
    }

    fn nbd_aio_pread(
        client, data: *mut u8, count: usize, offset: u64, then: OnCompletion, flags: u32
    ) -> i64 {
        Call::transfer(CommandType::READ, data, count, offset, flags).start(client, then)
    }

    fn nbd_aio_pwrite(
        client, data: *mut u8, count: usize, offset: u64, then: OnCompletion, flags: u32
    ) -> i64 {
        Call::transfer(CommandType::WRITE, data, count, offset, flags).start(client, then)
    }

    fn nbd_aio_flush(client, then: OnCompletion, flags: u32) -> i64 {
        Call::new(CommandType::FLUSH, 0, 0, flags).start(client, then)
    }

    fn nbd_aio_trim(client, count: u64, offset: u64, then: OnCompletion, flags: u32) -> i64 {
        Call::new(CommandType::TRIM, count, offset, flags).start(client, then)
    }

    fn nbd_aio_cache(client, count: u64, offset: u64, then: OnCompletion, flags: u32) -> i64 {
        Call::new(CommandType::CACHE, count, offset, flags).start(client, then)
    }

    fn nbd_aio_zero(client, count: u64, offset: u64, then: OnCompletion, flags: u32) -> i64 {
        Call::new(CommandType::WRITE_ZEROES, count, offset, flags).start(client, then)
    }

    fn nbd_aio_block_status(
        client, count: u64, offset: u64, each: OnExtents, then: OnCompletion, flags: u32
    ) -> i64 {
        each.callback.ok_or_else(|| null("the extent callback"))?;
        let callbacks = Callbacks { extents: Some((each, offset)), completion: then };
        Call::new(CommandType::BLOCK_STATUS, count, offset, flags).start_with(client, callbacks)
    }
}
