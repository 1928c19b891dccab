//! Block drivers that need no operating system.
#![no_std]

#[cfg(feature = "volume")]
extern crate alloc;
#[cfg(test)]
extern crate std;

pub mod hal;
#[cfg(feature = "nbd")]
pub mod nbd;
#[cfg(feature = "nvme")]
pub mod nvme;
#[cfg(feature = "virtio-base")]
pub mod virtio;
#[cfg(feature = "volume")]
pub mod volume;
