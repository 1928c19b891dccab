//! The memory of a connection: its table of requests and its receive buffer.

use std::hash::{BuildHasher, RandomState};

use blkring_core::Error;
use blkring_drivers::nbd::{Connection, Export, Slot};

/// The most requests in flight on one connection.
const SLOTS: usize = 1024;
/// Large enough for the replies to 63 reads of 4 KiB.
const RECEIVE_BUFFER_BYTES: usize = 256 << 10;

pub(super) type HeapMemory = (Box<[Slot]>, Box<[u8]>);

/// Allocates a connection to `export`, with a random key for its check of read coverage.
pub(super) fn new_connection(export: Export) -> Result<Connection<HeapMemory>, Error> {
    let memory = (vec![Slot::new(); SLOTS].into(), vec![0; RECEIVE_BUFFER_BYTES].into());
    Connection::new(export, memory, RandomState::new().hash_one(()))
}
