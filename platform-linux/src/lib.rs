//! Polled block I/O on Linux.

#[cfg(feature = "vfio")]
pub mod vfio;
