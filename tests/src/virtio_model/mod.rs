//! A virtio block device in software, for the faults that real ones will not produce on demand,
//! and [`Daemon`], which runs a real one.
//!
//! The model shares no definition with the driver, and panics where the driver breaks a rule. It
//! is reached in the same process, as a transport, or through vhost-user with a [`Backend`].

mod daemon;
mod device;
mod disk;
mod hal;
mod memory;
mod ring;
mod transport;
mod vhost_user;

pub use daemon::Daemon;
pub use device::{Fault, Model, Seen, State};
pub use disk::{Disk, Geometry, Zoning};
pub use hal::HeapHal;
pub use vhost_user::{Backend, Manners};

/// Feature bits.
pub mod feature {
    #![allow(missing_docs)]
    pub const SIZE_MAX: u64 = 1 << 1;
    pub const SEG_MAX: u64 = 1 << 2;
    pub const RO: u64 = 1 << 5;
    pub const BLK_SIZE: u64 = 1 << 6;
    pub const FLUSH: u64 = 1 << 9;
    pub const TOPOLOGY: u64 = 1 << 10;
    pub const CONFIG_WCE: u64 = 1 << 11;
    pub const MQ: u64 = 1 << 12;
    pub const DISCARD: u64 = 1 << 13;
    pub const WRITE_ZEROES: u64 = 1 << 14;
    pub const ZONED: u64 = 1 << 17;
    pub const ANY_LAYOUT: u64 = 1 << 27;
    pub const INDIRECT: u64 = 1 << 28;
    pub const EVENT_IDX: u64 = 1 << 29;
    pub const VERSION_1: u64 = 1 << 32;
    pub const ACCESS_PLATFORM: u64 = 1 << 33;
    pub const PACKED: u64 = 1 << 34;
}
