//! Statistics, which the manager daemon collects every few seconds.

#![allow(unsafe_code, reason = "calls librados's statistics functions")]

use super::ffi::check;
use super::sys::{ClusterStat, PoolStat};
use super::{Cluster, Pool};
use crate::{Context, Result};

/// A cluster's capacity and usage. The byte counts include every replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterUsage {
    /// The size of all OSDs together.
    pub total_bytes: u64,
    /// How much of that is in use.
    pub used_bytes: u64,
    /// How much of it is free.
    pub available_bytes: u64,
    /// The objects in all pools.
    pub objects: u64,
}

/// A pool's usage and I/O statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolUsage {
    /// The space that it takes on the OSDs.
    pub used_bytes: u64,
    /// Its objects.
    pub objects: u64,
    /// The old versions of objects that snapshots keep.
    pub clones: u64,
    /// Its objects, counting every replica.
    pub copies: u64,
    /// Objects that their primary OSD lacks.
    pub missing_on_primary: u64,
    /// Objects that no OSD has.
    pub unfound: u64,
    /// Objects that have too few replicas.
    pub degraded: u64,
    /// Read operations so far.
    pub reads: u64,
    /// Bytes read, with each operation rounded up to whole KiB.
    pub read_bytes: u64,
    /// Write operations so far.
    pub writes: u64,
    /// Bytes written, with each operation rounded up to whole KiB.
    pub written_bytes: u64,
}

fn bytes(kibibytes: u64) -> u64 {
    kibibytes.saturating_mul(1024)
}

impl Cluster {
    /// The cluster's statistics. They lag by some seconds, and are zero if it has no manager.
    ///
    /// # Errors
    /// `TimedOut` if the monitors do not answer.
    pub fn usage(&self) -> Result<ClusterUsage> {
        let ((rados, cluster), mut stat) = (self.parts(), ClusterStat::default());
        // SAFETY: the session keeps the cluster handle connected, and `stat` outlives the call.
        check(unsafe { rados.rados_cluster_stat(cluster, &mut stat) })
            .context("cannot get the cluster's statistics")?;
        Ok(ClusterUsage {
            total_bytes: bytes(stat.kb),
            used_bytes: bytes(stat.kb_used),
            available_bytes: bytes(stat.kb_avail),
            objects: stat.num_objects,
        })
    }
}

impl Pool {
    /// The pool's statistics. They lag by some seconds, and are zero if there is no manager.
    ///
    /// # Errors
    /// `TimedOut` if the monitors do not answer.
    pub fn usage(&self) -> Result<PoolUsage> {
        let mut stat = PoolStat::default();
        // SAFETY: `self` keeps the I/O context open, and `stat` outlives the call.
        check(unsafe { self.rados().rados_ioctx_pool_stat(self.raw, &mut stat) })
            .context("cannot get the pool's statistics")?;
        Ok(PoolUsage {
            used_bytes: stat.num_bytes,
            objects: stat.num_objects,
            clones: stat.num_object_clones,
            copies: stat.num_object_copies,
            missing_on_primary: stat.num_objects_missing_on_primary,
            unfound: stat.num_objects_unfound,
            degraded: stat.num_objects_degraded,
            reads: stat.num_rd,
            read_bytes: bytes(stat.num_rd_kb),
            writes: stat.num_wr,
            written_bytes: bytes(stat.num_wr_kb),
        })
    }
}
