//! An io_uring on one file, for the backends `file` and `nvme-uring`.
//!
//! A ring is never set up for a single issuer or with deferred task work. Only the first thread
//! could then finish its requests, and a queue may move with requests in flight.

mod abi;
mod buffers;
mod cursor;
mod ring;
mod scratch;
mod thread;

pub(crate) use abi::{Sqe, opcode};
pub(crate) use buffers::Buffers;
pub(crate) use cursor::Cursor;
pub(crate) use ring::{Ring, probe};
pub(crate) use scratch::Scratch;
