//! Thin volumes with snapshots and clones, stacked on the queues of any other driver.
//!
//! A [`Host`] supplies the device. [`format()`] makes a pool on it, and a [`Pool`] manages that. Its
//! calls wait for the device. A [`Volume`] makes [`VolumeQueue`]s, which are ordinary drivers and
//! never wait. `docs/volume-format.md` specifies the format and argues that it is crash-safe.
//!
//! `meta` is the metadata in memory, and does no I/O. `io` carries out requests and commits.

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
