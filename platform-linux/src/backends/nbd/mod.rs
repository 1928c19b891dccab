//! Network Block Device clients. docs/nbd.md describes the URIs and the handling of failures.
//!
//! [`open`](crate::open) makes an export available through the same queues as any other device.
//! This module adds [`list_exports`], and [`Handle`] for sending NBD commands directly:
//!
//! ```no_run
//! use blkring::nbd::{CommandFlags, Handle};
//!
//! let mut handle = Handle::new();
//! handle.connect_uri("nbd://localhost/disk")?;
//! if handle.export()?.can_fast_zero() {
//!     handle.zero(1 << 30, 0, CommandFlags::FAST_ZERO)?;
//! }
//! handle.shutdown()?;
//! # Ok::<(), blkring::Error>(())
//! ```

mod backend;
mod channel;
mod coalescer;
mod connection;
pub(crate) mod dialer;
mod handle;
mod listing;
mod memory;
mod options;
mod stream;
mod uri;

pub(crate) use backend::open;
pub use blkring_drivers::nbd::{
    BASE_ALLOCATION, BlockSizes, CommandFlags, CommandType, Export, Framing, Preferences,
    Request as Command, STATE_HOLE, STATE_ZERO, StatusExtent, Strict, TlsMode, TransmissionFlags,
};
pub use handle::{Finished, Handle, State};
pub use listing::{Listing, list_exports};
pub use options::{Endpoint, Options};
pub(crate) use uri::KEYS;
