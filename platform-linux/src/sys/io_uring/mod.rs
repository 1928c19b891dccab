//! An io_uring on one file, for the `file:` and `nvme-uring:` backends, or shared by many files.
//!
//! A ring is never set up with `IORING_SETUP_SINGLE_ISSUER` or `IORING_SETUP_DEFER_TASKRUN`. Only
//! one thread could then complete its requests, but a queue may move to another thread while
//! requests are in flight.

pub(crate) mod buffer_table;
mod cursor;
mod entries;
mod request_ring;
mod ring;
mod ring_fd;
mod shared;
mod syscall;
#[cfg(feature = "nvme-uring")]
mod uring_cmd;

pub(crate) use cursor::Cursor;
pub(crate) use entries::Sqe;
pub(crate) use request_ring::RequestRing;
pub(crate) use ring::{Ring, probe};
pub(crate) use shared::{RingMember, SharedRing};
#[cfg(feature = "nvme-uring")]
pub(crate) use uring_cmd::{CommandRing, Sqe128};
