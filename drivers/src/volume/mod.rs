//! Thin-provisioned volumes with snapshots and clones, stacked on the queues of any other driver.
//!
//! A [`Host`] supplies the backing device. [`format()`] creates a pool on it, and a [`Pool`]
//! manages the volumes and snapshots, with calls that block. A [`Volume`] creates [`VolumeQueue`]s,
//! which are ordinary drivers and never block. `docs/volume-format.md` specifies the on-disk format
//! and explains why it is crash-safe.
//!
//! The `meta` module holds the metadata in memory and does no I/O. The `io` module executes
//! requests and commits.

mod error;
mod host;
mod info;
mod io;
mod meta;
mod name;
mod open;
mod pool;
mod queue;

pub use error::{Damage, OpenError};
pub use host::{Alarm, Host};
pub use info::{CheckReport, PoolInfo, SnapshotInfo, SnapshotName, VolumeInfo};
pub use name::{check_name, check_size};
pub use open::{DEFAULT_CLUSTER_BYTES, check, check_geometry, format};
pub use pool::{Access, Pool};
pub use queue::{Volume, VolumeQueue};
