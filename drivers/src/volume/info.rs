//! Descriptions of pools, volumes and snapshots. Sizes are in bytes, and times count from the Unix
//! epoch.
//!
//! Other kinds of pool, such as Ceph's, fill in the same types, starting from their defaults.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use super::Damage;
use super::meta::Metadata;
use super::meta::catalog::{NO_VOLUME, Record};
use super::meta::layout::{BLOCK_BYTES, VERSION};

/// The size and space usage of a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolInfo {
    /// The version of the format.
    pub format_version: u32,
    /// The size of the pool.
    pub size_bytes: u64,
    /// The unit in which space is allocated, shared and freed.
    pub cluster_bytes: u64,
    /// The space used by the data of all volumes and snapshots. Shared clusters count once.
    pub data_bytes: u64,
    /// The space used by their maps and by the catalog.
    pub metadata_bytes: u64,
    /// The space available to new writes. It excludes the header and the metadata reserve.
    pub free_bytes: u64,
    /// How many volumes there are, clones included.
    pub volumes: u64,
    /// How many snapshots there are.
    pub snapshots: u64,
}

/// The description of a volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// The volume's name.
    pub name: String,
    /// The volume's virtual size.
    pub size_bytes: u64,
    /// How much of the volume is mapped to clusters, shared or not.
    pub allocated_bytes: u64,
    /// The time of creation.
    pub created: Duration,
    /// For a clone, the snapshot that it was made from. `None` once that snapshot is removed.
    pub origin: Option<SnapshotName>,
}

/// The description of a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The snapshot's name, without the volume's.
    pub name: String,
    /// The volume's size when the snapshot was taken.
    pub size_bytes: u64,
    /// How much of the snapshot is mapped to clusters, shared or not.
    pub allocated_bytes: u64,
    /// The time of creation.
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
    /// The violated invariants, up to 100. The pool can be opened only if there are none.
    pub damage: Vec<Damage>,
    /// Damage that loses no data and that the next commit repairs: one bad copy of the superblock,
    /// which a power cut can leave behind.
    pub warnings: Vec<Damage>,
    /// The pool's size and usage, not counting its damaged parts.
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
        let origin = self.catalog.by_id(record.attrs.origin_id).and_then(|snapshot| {
            let volume = self.catalog.by_id(snapshot.attrs.volume_id)?.attrs.name.clone();
            Some(SnapshotName { volume, snapshot: snapshot.attrs.name.clone() })
        });
        VolumeInfo { name, size_bytes, allocated_bytes, created, origin }
    }

    pub(super) fn snapshot_info(&self, Record { attrs, image, .. }: &Record) -> SnapshotInfo {
        let mapped_bytes = image.map.mapped_clusters() << self.space.geometry.cluster_shift;
        SnapshotInfo {
            name: attrs.name.clone(),
            size_bytes: attrs.size_bytes,
            allocated_bytes: mapped_bytes.min(attrs.size_bytes),
            created: Duration::from_secs(attrs.created_seconds),
        }
    }
}
