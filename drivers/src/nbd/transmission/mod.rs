//! The client's side of the transmission phase.
//!
//! `table` holds the requests in flight and what is left to send of them, and `decoder` matches
//! replies to them; neither does any I/O. `connection` moves their bytes over a stream.

mod connection;
mod coverage;
mod decoder;
mod header;
mod table;

use blkring_core::Error;

pub use connection::{Connection, MIN_BUFFER_BYTES, Memory};
pub use table::Slot;

use super::wire::{CommandFlags, CommandType};

/// A command, as it goes to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What to do.
    pub command: CommandType,
    /// How to do it.
    pub flags: CommandFlags,
    /// The first byte.
    pub offset: u64,
    /// The number of bytes.
    pub length: u64,
}

/// One extent of a reply to a block status request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StatusExtent {
    /// The context's index among those that were asked for.
    pub context: usize,
    /// Counts the context's extents from 0. Starts again if the request is sent again.
    pub index: u32,
    /// How far the extent starts from the request's offset.
    pub distance: u64,
    /// The number of bytes; never 0. The last extent may reach beyond the request.
    pub length: u64,
    /// Flags that the context defines.
    pub state: u64,
}

/// Whoever submits requests to a [`Connection`]: it holds their data and takes their results.
/// Each request is known by the `id` that it was submitted with.
pub trait Owner {
    /// A write's data, from byte `at` to the end of the piece of memory that holds that byte.
    fn source(&self, id: u16, at: usize) -> &[u8];

    /// A read's buffer, from byte `at` to the end of the piece of memory that holds that byte.
    fn destination(&mut self, id: u16, at: usize) -> &mut [u8];

    /// Is offered the next extent of a block status request, and returns whether it kept it.
    fn extent(&mut self, id: u16, extent: StatusExtent) -> bool;

    /// Takes a request's result, whose value is the number of extents kept. The connection has no
    /// more use for the request's memory.
    fn finish(&mut self, id: u16, request: &Request, result: Result<u64, Error>);
}
