//! Polled block I/O on Linux. [`open`] returns a [`Device`] of any backend.
//!
//! # Layers
//!
//! The source has one folder or file for each layer. A layer imports only from those above it in
//! this table, and a test enforces that.
//!
//! | Layer | What belongs there |
//! |---|---|
//! | `error` | [`Error`] and [`Context`] |
//! | `uri` | The syntax of URIs and their values, with no knowledge of any backend |
//! | `sys` | The operating system: clock, descriptors, signals, sockets and TLS, io_uring, VFIO |
//! | `wire` | Messages that a client and a server share: vhost-user, vfio-user, management |
//! | `memory` | Regions, their mappings for devices, and the allocation of DMA addresses |
//! | `backend` | The traits that a backend implements |
//! | `queue` | [`Queue`], [`QueueSet`] and [`AsyncQueue`]: polling, sleeping, event loops and futures |
//! | `device` | [`Device`]: making queues and buffers, the calls on slices, and the [`layer`] interface |
//! | `conformance` | The checks that every device must pass |
//! | `pool` | The `Pool` trait, for anything that holds volumes |
//! | `backends` | A folder each for files, memory, NVMe, virtio, NBD, volumes, remote pools and Ceph |
//! | `layers` | Devices that are stacked on other devices: stripe and crypt |
//! | `server` | Exports and clients, with a front end for each protocol |
//! | `registry` | The one table of URI schemes, for devices and for pools |
//!
//! # Examples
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
//! while let Some(completion) = queue.next_completion(Duration::from_secs(5))? {
//!     completion.result?;
//!     println!("block {}: {:?}", completion.user_data, completion.bytes());
//! }
//! # Ok::<(), blkring::Error>(())
//! ```

pub mod backend;
mod backends;
#[cfg(feature = "conformance")]
pub mod conformance;
mod device;
mod error;
mod layers;
mod memory;
#[cfg(feature = "volume")]
mod pool;
mod queue;
mod registry;
#[cfg(feature = "server")]
pub mod server;
mod sys;
mod uri;
mod wire;

#[doc(inline)]
pub use backend::Value;
#[cfg(feature = "ceph")]
pub use backends::ceph;
#[cfg(feature = "nbd")]
pub use backends::nbd;
#[cfg(any(feature = "nvme-pci", feature = "nvme-uring", feature = "nvme-vfio-user"))]
pub use backends::nvme;
pub use blkring_core::{
    BlockQueue, Buffer, BufferList, BufferPool, Command, Completion, Counters, Domain,
    Error as RequestError, ErrorKind, Extent, Flags, Full, Limits, MAX_DEPTH, Op, Region, Request,
    SharedBuffer, Status, ZoneLimits, devices, driver, raw, zone,
};
#[cfg(feature = "tokio")]
pub use device::AsyncCursor;
pub use device::{Allocator, Cursor, Device, layer};
pub use error::{Context, Error, Result};
pub use memory::{Mapping, MemoryRules};
pub use queue::{AsyncQueue, Pending, Queue, QueueId, QueueSet, Shutdown};
pub use registry::{open, register_scheme};
#[cfg(feature = "vfio")]
pub use sys::vfio;
pub use uri::{Uri, parse_duration, parse_size};

/// Thin volumes with snapshots and clones. `docs/volumes.md` is the manual.
///
/// ```
/// use blkring::volume::{self, Access, FormatOptions};
///
/// let disk = blkring::open("mem:?size=64M")?;
/// volume::format_device(&disk, FormatOptions::default())?;
/// let pool = volume::open_device(disk)?;
///
/// pool.create("db", 1 << 40)?;
/// let db = pool.open("db", None, Access::ReadWrite)?;
/// db.write_at(0, b"monday")?;
/// pool.create_snapshot("db", "before")?;
/// db.write_at(0, b"broken")?;
/// pool.roll_back("db", "before")?;
///
/// let mut text = [0; 6];
/// db.read_at(0, &mut text)?;
/// assert_eq!(&text, b"monday");
/// # Ok::<(), blkring::Error>(())
/// ```
#[cfg(feature = "volume")]
pub mod volume {
    pub use crate::backends::volume::{
        CheckReport, DEFAULT_CLUSTER_BYTES, Damage, FormatOptions, check_device, format_device,
        open_device,
    };
    pub use crate::pool::{
        Access, Pool, PoolInfo, SnapshotInfo, SnapshotName, VolumeInfo, check_name,
    };
    pub use crate::registry::{check_pool as check, format_pool as format, open_pool as open};
}
