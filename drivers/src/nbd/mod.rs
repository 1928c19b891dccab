//! A Network Block Device client that needs no operating system and no allocator.
//!
//! Run a [`Handshake`] over a [`Stream`] until it yields an [`Export`]. An [`NbdDriver`] then
//! serves a [`Queue`](blkring_core::Queue) from that export; `examples/nbd_smoltcp.rs` shows both
//! steps. To send NBD commands directly, use a [`Connection`] and the [`Strict`] checks instead.

mod driver;
mod error;
mod export;
mod handshake;
mod jobs;
mod stream;
mod strict;
mod transmission;
#[doc(hidden)]
pub mod wire;

pub use driver::NbdDriver;
pub use export::{BlockSizes, Export, Framing, MAX_CONTEXTS, MAX_PAYLOAD_BYTES};
pub use handshake::{Handshake, Notice, Pause, Preferences, Step, TlsMode};
pub use stream::{Link, MAX_SEND_PARTS, Stream};
pub use strict::Strict;
pub use transmission::{Connection, MIN_BUFFER_BYTES, Memory, Owner, Request, Slot, StatusExtent};
pub use wire::{
    BASE_ALLOCATION, CommandFlags, CommandType, DEFAULT_PORT, STATE_HOLE, STATE_ZERO,
    TransmissionFlags,
};
