//! Polled block I/O on Linux. [`open`] gives a [`Device`] of any backend.
//!
//! Simple jobs use plain slices:
//!
//! ```
//! let device = blkring::open("mem:?size=1M")?;
//! device.write_at(3, b"hello")?;
//! let mut text = [0; 5];
//! device.read_at(3, &mut text)?;
//! assert_eq!(&text, b"hello");
//! # Ok::<(), blkring::Error>(())
//! ```
//!
//! Fast ones keep a [`Queue`] full. Each [`Request`] takes a [`Buffer`] with it, and its
//! [`Completion`] gives the buffer back:
//!
//! ```
//! use blkring::Request;
//! use std::time::Duration;
//!
//! let device = blkring::open("mem:?size=1M")?;
//! let mut queue = device.queue(32)?;
//! for (buffer, block) in device.buffers(32, 4096)?.into_iter().zip(0..) {
//!     queue.submit(Request::read(block * 4096, buffer).user_data(block))?;
//! }
//! while queue.wait(Duration::from_secs(5)) {
//!     while let Some(completion) = queue.pop() {
//!         completion.result?;
//!         println!("block {}: {:?}", completion.user_data, completion.bytes());
//!     }
//! }
//! # Ok::<(), blkring::Error>(())
//! ```

#[doc(hidden)]
pub mod backend;
mod builtin;
mod device;
mod error;
mod memory;
#[cfg(any(feature = "nvme-vfio-user", feature = "vhost-user"))]
mod patience;
mod queue;
#[cfg(any(feature = "nvme-vfio-user", feature = "vhost-user"))]
mod stream;
mod uri;

#[cfg(feature = "ceph")]
pub mod ceph;
mod file;
#[cfg(feature = "io-uring")]
mod io_uring;
#[cfg(feature = "nbd")]
pub mod nbd;
#[cfg(any(feature = "nvme-pci", feature = "nvme-uring", feature = "nvme-vfio-user"))]
pub mod nvme;
#[cfg(feature = "nvme-pci")]
mod nvme_pci;
#[cfg(feature = "nvme-uring")]
mod nvme_uring;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "vfio")]
pub mod vfio;
#[cfg(feature = "nvme-vfio-user")]
mod vfio_user;
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
mod vhost;
#[cfg(any(feature = "virtio-pci", feature = "vhost-user", feature = "vhost-vdpa"))]
mod virtio;
#[cfg(feature = "volume")]
pub mod volume;

pub use blkring_core::{
    Buffer, BufferList, Command, Completion, Domain, Error as RequestError, ErrorKind, Extent,
    Flags, Full, Limits, MAX_DEPTH, Op, Region, Request, Status, ZoneLimits, devices, driver, raw,
    zone,
};
pub use device::{Cursor, Device, Value};
pub use error::{Context, Error, Result};
pub use memory::{Mapping, MemoryRules};
pub use queue::{AsyncQueue, Pending, Queue};
pub use uri::{Uri, parse_duration, parse_size};

/// The URI schemes of this build.
const SCHEMES: &[&[backend::Scheme]] = &[
    file::SCHEMES,
    builtin::SCHEMES,
    #[cfg(feature = "nvme-pci")]
    nvme_pci::SCHEMES,
    #[cfg(feature = "nvme-uring")]
    nvme_uring::SCHEMES,
    #[cfg(feature = "nvme-vfio-user")]
    vfio_user::SCHEMES,
    #[cfg(any(feature = "virtio-pci", feature = "vhost-user", feature = "vhost-vdpa"))]
    virtio::SCHEMES,
    #[cfg(feature = "nbd")]
    nbd::SCHEMES,
    #[cfg(feature = "volume")]
    volume::SCHEMES,
    #[cfg(feature = "server")]
    server::remote::SCHEMES,
    #[cfg(feature = "ceph")]
    ceph::rbd::SCHEMES,
];

/// Opens the device that a path or a URI names. [`Uri`] has the syntax, and adds keys to either.
///
/// # Errors
/// If the URI is wrong or the device cannot be opened. The message names the cause.
pub fn open(uri: impl AsRef<std::ffi::OsStr>) -> Result<Device> {
    Uri::parse(uri)?.open()
}

/// For a lock that guards nothing that a panic could leave half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
