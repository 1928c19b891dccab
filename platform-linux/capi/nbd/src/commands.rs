//! The NBD commands, each in a blocking and an asynchronous form.

#![allow(unsafe_code, reason = "exports C symbols, and submits buffers that C owns")]

use std::ffi::c_int;
use std::ptr;

use blkring::nbd::{Command, CommandFlags, CommandType, State, StatusExtent};

use crate::arguments::{CompletionCallback, ExtentCallback, null_argument};
use crate::client::{Callbacks, Client};
use crate::connect::to_status;
use crate::error::{Failure, Result};

/// The arguments of a command, as the C caller passed them.
struct CommandArgs {
    kind: CommandType,
    /// For a read or a write: `count` bytes that stay valid until the command completes.
    data: *mut u8,
    count: u64,
    offset: u64,
    flags: u32,
}

impl CommandArgs {
    fn new(kind: CommandType, count: u64, offset: u64, flags: u32) -> Self {
        Self { kind, data: ptr::null_mut(), count, offset, flags }
    }

    fn transfer(kind: CommandType, data: *mut u8, count: usize, offset: u64, flags: u32) -> Self {
        Self { data, ..Self::new(kind, count as u64, offset, flags) }
    }

    fn command(&self, client: &Client) -> Result<Command> {
        client.handle.require(&[State::Connected])?;
        if self.data.is_null() && matches!(self.kind, CommandType::READ | CommandType::WRITE) {
            return Err(null_argument("the buffer"));
        }
        let flags = u16::try_from(self.flags).map(CommandFlags::from_bits_retain);
        let flags = flags.map_err(|_| Failure::invalid("NBD has only 16 bits of flags"))?;
        Ok(Command { command: self.kind, flags, offset: self.offset, length: self.count })
    }

    fn run(self, client: &mut Client) -> Result<Vec<StatusExtent>> {
        let command = self.command(client)?;
        // SAFETY: for a read or write, `command` checked that `data` is not NULL. The C interface
        // requires it to point to `count` bytes that the caller leaves alone during this call, and
        // `wait` returns only after the command has finished.
        let cookie = unsafe { client.handle.submit(command, self.data) }?;
        Ok(client.handle.wait(cookie)?)
    }

    fn start(self, client: &mut Client, completion: CompletionCallback) -> Result<i64> {
        self.start_with(client, Callbacks { extents: None, completion })
    }

    fn start_with(self, client: &mut Client, callbacks: Callbacks) -> Result<i64> {
        let command = self.command(client)?;
        // SAFETY: for a read or write, `command` checked that `data` is not NULL. The C interface
        // requires it to point to `count` bytes that the caller leaves alone until the command
        // completes.
        let cookie = unsafe { client.handle.submit(command, self.data) }?;
        client.callbacks.insert(cookie, callbacks);
        Ok(cookie as i64)
    }
}

calls! {
    fn nbd_pread(client, data: *mut u8, count: usize, offset: u64, flags: u32) -> c_int {
        to_status(CommandArgs::transfer(CommandType::READ, data, count, offset, flags).run(client))
    }

    fn nbd_pwrite(client, data: *mut u8, count: usize, offset: u64, flags: u32) -> c_int {
        to_status(CommandArgs::transfer(CommandType::WRITE, data, count, offset, flags).run(client))
    }

    fn nbd_flush(client, flags: u32) -> c_int {
        to_status(CommandArgs::new(CommandType::FLUSH, 0, 0, flags).run(client))
    }

    fn nbd_trim(client, count: u64, offset: u64, flags: u32) -> c_int {
        to_status(CommandArgs::new(CommandType::TRIM, count, offset, flags).run(client))
    }

    fn nbd_cache(client, count: u64, offset: u64, flags: u32) -> c_int {
        to_status(CommandArgs::new(CommandType::CACHE, count, offset, flags).run(client))
    }

    fn nbd_zero(client, count: u64, offset: u64, flags: u32) -> c_int {
        to_status(CommandArgs::new(CommandType::WRITE_ZEROES, count, offset, flags).run(client))
    }

    fn nbd_block_status(
        client, count: u64, offset: u64, on_extents: ExtentCallback, flags: u32
    ) -> c_int {
        on_extents.callback.ok_or_else(|| null_argument("the extent callback"))?;
        let extents =
            CommandArgs::new(CommandType::BLOCK_STATUS, count, offset, flags).run(client)?;
        to_status(client.report_extents(&on_extents, offset, &extents))
    }

    fn nbd_aio_pread(
        client, data: *mut u8, count: usize, offset: u64, completion: CompletionCallback, flags: u32
    ) -> i64 {
        CommandArgs::transfer(CommandType::READ, data, count, offset, flags)
            .start(client, completion)
    }

    fn nbd_aio_pwrite(
        client, data: *mut u8, count: usize, offset: u64, completion: CompletionCallback, flags: u32
    ) -> i64 {
        CommandArgs::transfer(CommandType::WRITE, data, count, offset, flags)
            .start(client, completion)
    }

    fn nbd_aio_flush(client, completion: CompletionCallback, flags: u32) -> i64 {
        CommandArgs::new(CommandType::FLUSH, 0, 0, flags).start(client, completion)
    }

    fn nbd_aio_trim(
        client, count: u64, offset: u64, completion: CompletionCallback, flags: u32
    ) -> i64 {
        CommandArgs::new(CommandType::TRIM, count, offset, flags).start(client, completion)
    }

    fn nbd_aio_cache(
        client, count: u64, offset: u64, completion: CompletionCallback, flags: u32
    ) -> i64 {
        CommandArgs::new(CommandType::CACHE, count, offset, flags).start(client, completion)
    }

    fn nbd_aio_zero(
        client, count: u64, offset: u64, completion: CompletionCallback, flags: u32
    ) -> i64 {
        CommandArgs::new(CommandType::WRITE_ZEROES, count, offset, flags).start(client, completion)
    }

    fn nbd_aio_block_status(
        client,
        count: u64,
        offset: u64,
        on_extents: ExtentCallback,
        completion: CompletionCallback,
        flags: u32
    ) -> i64 {
        on_extents.callback.ok_or_else(|| null_argument("the extent callback"))?;
        let callbacks = Callbacks { extents: Some((on_extents, offset)), completion };
        CommandArgs::new(CommandType::BLOCK_STATUS, count, offset, flags)
            .start_with(client, callbacks)
    }
}
