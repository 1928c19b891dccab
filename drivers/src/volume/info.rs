//! What a pool tells about itself. Sizes are bytes, and times count from 1970.
//!
//! Other homes of volumes fill in the same types, starting from their defaults.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use super::Damage;
use super::meta::Metadata;
use super::meta::catalog::{NO_VOLUME, Record};
use super::meta::layout::{BLOCK_BYTES, VERSION};

/// The size and use of a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolInfo {
    /// The version of the format.
    pub format_version: u32,
    /// The size of the pool.
    pub size_bytes: u64,
    /// The unit in which space is allocated, shared and freed.
    pub cluster_bytes: u64,
    /// What the data of all volumes and snapshots takes. Shared clusters count once.
    pub data_bytes: u64,
    /// What their maps and records take.
    pub metadata_bytes: u64,
    /// What writes can still take. The header and the reserve for a full pool are left out.
    pub free_bytes: u64,
    /// How many volumes there are, clones included.
    pub volumes: u64,
    /// How many snapshots there are.
    pub snapshots: u64,
}

/// One volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// Its name.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// How much of it has clusters, shared or not.
    pub allocated_bytes: u64,
    /// When it was made.
    pub created: Duration,
    /// The snapshot that it is a clone of, for as long as that exists.
    pub origin: Option<SnapshotName>,
}

/// One snapshot of a volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name, without the volume's.
    pub name: String,
    /// The size that the volume had.
    pub size_bytes: u64,
    /// How much of it has clusters, shared or not.
    pub allocated_bytes: u64,
    /// When it was taken.
    pub created: Duration,
}

/// The full name of a snapshot, shown as `VOLUME@SNAPSHOT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotName {
    /// The volume's name.
    pub volume: String,
    /// The snapshot's name.
    pub snapshot: String,
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.snapshot)
    }
}

/// What [`check`](super::check) found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckReport {
    /// The broken invariants, up to 100. The pool opens only if there is none.
    pub damage: Vec<Damage>,
    /// Damage that loses nothing and that the next commit mends: one bad copy of the superblock.
    /// A power cut can leave that.
    pub warnings: Vec<Damage>,
    /// The pool, without its damaged parts.
    pub info: PoolInfo,
}

impl Metadata {
    pub(super) fn pool_info(&self) -> PoolInfo {
        let (space, geometry) = (&self.space, self.space.geometry);
        let volumes = self.catalog.members(NO_VOLUME).count() as u64;
        PoolInfo {
            format_version: VERSION,
            size_bytes: geometry.bytes(geometry.clusters),
            cluster_bytes: geometry.cluster_bytes(),
            data_bytes: geometry.bytes(space.data_clusters()),
            metadata_bytes: space.metadata_blocks() * BLOCK_BYTES as u64,
            free_bytes: geometry.bytes(space.available_clusters()),
            volumes,
            snapshots: self.catalog.len() as u64 - volumes,
        }
    }

    pub(super) fn volume_info(&self, record: &Record) -> VolumeInfo {
        let SnapshotInfo { name, size_bytes, allocated_bytes, created } =
            self.snapshot_info(record);
        let origin = self.catalog.with_id(record.label.origin_id).and_then(|snapshot| {
            let volume = self.catalog.with_id(snapshot.label.volume_id)?.label.name.clone();
            Some(SnapshotName { volume, snapshot: snapshot.label.name.clone() })
        });
        VolumeInfo { name, size_bytes, allocated_bytes, created, origin }
    }

    pub(super) fn snapshot_info(&self, Record { label, image, .. }: &Record) -> SnapshotInfo {
        let mapped_bytes = image.map.mapped_clusters() << self.space.geometry.cluster_shift;
        SnapshotInfo {
            name: label.name.clone(),
            size_bytes: label.size_bytes,
            allocated_bytes: mapped_bytes.min(label.size_bytes),
            created: Duration::from_secs(label.created_seconds),
        }
    }
}
