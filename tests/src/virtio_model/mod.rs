//! A software model of a virtio block device, for injecting faults that real devices do not produce
//! on demand. [`Daemon`] runs a real device, qemu-storage-daemon.
//!
//! The model deliberately shares no definitions with the driver, so that a mistake in one is not
//! hidden by the same mistake in the other. It panics when the driver violates the specification.
//! The driver reaches it either directly as a transport, or over vhost-user through a [`Backend`].

mod daemon;
mod device;
mod disk;
mod hal;
mod memory;
mod ring;
mod transport;
mod vhost_user;

pub use daemon::Daemon;
pub use device::{Fault, Model, Observed, State};
pub use disk::{Disk, Geometry, ZoneGeometry};
pub use hal::HeapHal;
pub use vhost_user::{Backend, BackendOptions};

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
