//! The client's side of the transmission phase.
//!
//! `table` tracks the requests in flight and how much of them has been sent. `decoder` matches
//! replies to them. Neither does any I/O; `connection` moves their bytes over a stream.

mod connection;
mod coverage;
mod decoder;
mod header;
mod table;

use blkring_core::Error;

pub use connection::{Connection, MIN_BUFFER_BYTES, Memory};
pub use table::Slot;

use super::wire::{CommandFlags, CommandType};

/// An NBD request, without its cookie or payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The command type.
    pub command: CommandType,
    /// The command flags.
    pub flags: CommandFlags,
    /// The offset in the export, in bytes.
    pub offset: u64,
    /// The number of bytes.
    pub length: u64,
}

/// One extent of a reply to a block status request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StatusExtent {
    /// The index of the metadata context in the list that was requested.
    pub context: usize,
    /// The extent's position in its context's list, from 0. It restarts if the request is resent.
    pub index: u32,
    /// The number of bytes from the request's offset to the start of the extent.
    pub distance: u64,
    /// The number of bytes; never 0. The last extent may reach beyond the request.
    pub length: u64,
    /// Flags that the context defines.
    pub state: u64,
}

/// The user of a [`Connection`], which supplies the buffers of requests and receives their results.
/// Each request is identified by the `id` that it was submitted with.
pub trait Owner {
    /// Returns a write's data, from byte `at` to the end of the segment that contains that byte.
    fn source(&self, id: u16, at: usize) -> &[u8];

    /// Returns a read's buffer, from byte `at` to the end of the segment that contains that byte.
    fn destination(&mut self, id: u16, at: usize) -> &mut [u8];

    /// Receives the next extent of a block status request, and returns whether it was stored.
    fn extent(&mut self, id: u16, extent: StatusExtent) -> bool;

    /// Receives a request's result. On success, the value is the number of extents stored. The
    /// connection does not access the request's memory afterwards.
    fn finish(&mut self, id: u16, request: &Request, result: Result<u64, Error>);
}
