//! Network Block Device clients. docs/nbd.md has the URIs and what each failure leads to.
//!
//! [`open`](crate::open) puts an export behind the same queues as any other device. This module
//! adds [`list_exports`], and [`Handle`] for sending NBD's commands exactly as they are:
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
pub(crate) mod dialer;
mod handle;
mod link;
mod listing;
mod memory;
mod options;
mod pacer;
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
