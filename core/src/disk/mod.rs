//! Calls on plain slices, blocking or asynchronous, and the traits that embedded file systems use.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
mod bounce;
mod embedded;
mod transfer;

#[cfg(feature = "async")]
pub use asynchronous::AsyncDisk;
pub use blocking::Disk;
#[cfg(feature = "async")]
pub use bounce::Progress;
pub use transfer::AlignedTransfer;
