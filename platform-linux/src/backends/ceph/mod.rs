//! A safe interface to RADOS, Ceph's object store. It uses librados, which is loaded on first use.
//!
//! A [`Config`] connects to a [`Cluster`], which has [`Pool`]s, which hold [`Object`]s. Each handle
//! keeps alive what it depends on, so they may be dropped in any order.
//!
//! ```no_run
//! use blkring::ceph::Cluster;
//!
//! let pool = Cluster::connect("/etc/ceph/ceph.conf", "admin")?.pool("mypool")?;
//! let greeting = pool.object("greeting")?;
//! greeting.write_full(b"hello")?;
//! assert_eq!(greeting.stat()?.size, 5);
//! # Ok::<(), blkring::Error>(())
//! ```
//!
//! A [`Queue`] keeps many requests in flight. There are no callbacks: completions, notifications
//! and log entries are queued until the program collects them.

mod aio;
mod class;
mod cluster;
mod cluster_log;
mod command;
mod completion_queue;
mod config;
mod config_file;
mod ffi;
#[cfg(test)]
mod header;
mod keyring;
mod library;
mod listing;
mod lock;
mod map;
mod notify;
mod object;
mod operation;
mod pool;
mod queue;
pub(crate) mod rbd;
mod session;
mod snapshot;
mod sys;
mod usage;
mod watch;
mod xattr;

pub use class::MethodOutput;
pub use cluster::Cluster;
pub use cluster_log::{Log, LogEntry, LogLevel};
pub use command::{CommandOutput, Target};
pub use config::Config;
pub use listing::{Listed, Listing};
pub use lock::{Lock, LockHolder, LockState};
pub use map::Update;
pub use notify::Reply;
pub use object::{Object, Stat};
pub use pool::Pool;
pub use queue::{Completion, Full, Queue, Request, Shutdown};
pub use snapshot::{Snapshot, SnapshotId};
pub use usage::{ClusterUsage, PoolUsage};
pub use watch::{Notification, Watch};

/// The major, minor and extra version of the librados API, which differs from Ceph's release
/// number.
///
/// # Errors
/// `Unsupported` if librados is not installed.
#[allow(unsafe_code, reason = "calls rados_version")]
pub fn version() -> crate::Result<(u32, u32, u32)> {
    let (rados, [mut major, mut minor, mut extra]) = (sys::Rados::load()?, [0; 3]);
    // SAFETY: the three pointers refer to local variables that outlive the call.
    unsafe { rados.rados_version(&mut major, &mut minor, &mut extra) };
    Ok((major as u32, minor as u32, extra as u32))
}
