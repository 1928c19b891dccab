//! A connection to a cluster, and the management of its pools.

#![allow(unsafe_code, reason = "calls librados's cluster and pool functions")]

use std::path::Path;
use std::sync::Arc;

use super::Config;
use super::ffi::{c_string, check, strings, with_growing_buffer, with_string_buffer};
use super::session::{Session, run_with_timeout};
use super::sys::{Handle, Rados};
use crate::{Context, Error, ErrorKind, Result};

/// A connection to a cluster. Clones share it. It closes when the last clone is dropped, along with
/// every pool, queue and other handle that was created from one.
#[derive(Clone, Debug)]
pub struct Cluster(pub(super) Arc<Session>);

impl Cluster {
    /// Connects as the user `id`, such as `"admin"` or `"client.admin"`, with the configuration in
    /// `file`. Use [`Config`] for other sources of configuration.
    ///
    /// # Errors
    /// As [`Config::new`], [`Config::read_file`] and [`Config::connect`].
    pub fn connect(file: impl AsRef<Path>, id: &str) -> Result<Self> {
        let mut config = Config::new(id)?;
        config.read_file(file)?;
        config.connect()
    }

    /// Opens a second connection with the same configuration. The cluster treats it as a separate
    /// client.
    ///
    /// # Errors
    /// As [`Config::connect`].
    pub fn connect_again(&self) -> Result<Self> {
        Ok(Self(self.0.sibling()?.connect()?))
    }

    /// The library and the connected `rados_t`.
    pub(super) fn parts(&self) -> (&'static Rados, Handle) {
        (self.0.rados, self.0.raw)
    }

    /// The value of a configuration option, which may have come from the monitors.
    ///
    /// # Errors
    /// `NotFound` if Ceph has no such option.
    pub fn option(&self, option: &str) -> Result<String> {
        self.0.option(option)
    }

    /// The cluster's UUID.
    ///
    /// # Errors
    /// The errno with which `rados_cluster_fsid` fails.
    pub fn fsid(&self) -> Result<String> {
        let (rados, cluster) = self.parts();
        // SAFETY: `self` keeps the cluster handle connected, and `fsid` has room for `len` bytes.
        with_string_buffer(|fsid, len| unsafe { rados.rados_cluster_fsid(cluster, fsid, len) })
            .context("cannot get the cluster's id")
    }

    /// The global ID that the cluster has assigned to this connection, as in `client.4107`.
    pub fn client_id(&self) -> u64 {
        let (rados, cluster) = self.parts();
        // SAFETY: the session keeps the cluster handle connected.
        unsafe { rados.rados_get_instance_id(cluster) }
    }

    /// Fetches the latest OSD map. librados answers queries about pools and snapshots from its
    /// cached map, which is not updated while the connection is idle.
    pub(super) fn refresh_osd_map(&self) -> Result<()> {
        let this = self.clone();
        run_with_timeout(self.0.timeout_option("rados_mon_op_timeout"), move || {
            let (rados, cluster) = this.parts();
            // SAFETY: the session keeps the cluster handle connected.
            Ok(check(unsafe { rados.rados_wait_for_latest_osdmap(cluster) })?)
        })
        .context("cannot get the cluster's OSD map")?;
        Ok(())
    }

    /// The names of all pools.
    ///
    /// # Errors
    /// `TimedOut` if the monitors do not answer.
    pub fn pools(&self) -> Result<Vec<String>> {
        self.refresh_osd_map()?;
        let (rados, cluster) = self.parts();
        let (names, _) = with_growing_buffer::<u8>(|names| {
            // SAFETY: `self` keeps the cluster handle connected, and the pointer and length
            // describe `names`.
            let needed =
                unsafe { rados.rados_pool_list(cluster, names.as_mut_ptr().cast(), names.len()) };
            if i64::from(needed) > names.len() as i64 { -libc::ERANGE } else { needed }
        })
        .context("cannot list the pools")?;
        Ok(strings(&names).take_while(|name| !name.is_empty()).collect())
    }

    /// The id of a pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool.
    pub fn pool_id(&self, name: &str) -> Result<u64> {
        let ((rados, cluster), pool) = (self.parts(), c_string("pool name", name)?);
        self.refresh_osd_map()?;
        // SAFETY: the session keeps the cluster handle connected, and the string outlives the call.
        let id = check(unsafe { rados.rados_pool_lookup(cluster, pool.as_ptr()) });
        Ok(id.context(format_args!("cannot find the Ceph pool {name:?}"))? as u64)
    }

    /// The name of a pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool.
    pub fn pool_name(&self, id: u64) -> Result<String> {
        self.refresh_osd_map()?;
        let (rados, cluster) = self.parts();
        // SAFETY: the session keeps the cluster handle connected, and `name` has room for `len`
        // bytes.
        with_string_buffer(|name, len| unsafe {
            rados.rados_pool_reverse_lookup(cluster, id as i64, name, len)
        })
        .context(format_args!("cannot find Ceph pool {id}"))
    }

    /// Creates a replicated pool with the CRUSH rule `rule`, or with the default rule.
    ///
    /// # Errors
    /// `AlreadyExists` if the name is taken, `NotFound` if there is no such rule, and
    /// `InvalidInput` if the name is empty.
    pub fn create_pool(&self, name: &str, rule: Option<u8>) -> Result<()> {
        let ((rados, cluster), pool) = (self.parts(), c_string("pool name", name)?);
        if name.is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "the pool name is empty"));
        }
        self.refresh_osd_map()?;
        // SAFETY: the session keeps the cluster handle connected, and the string outlives the call.
        check(unsafe {
            match rule {
                Some(rule) => rados.rados_pool_create_with_crush_rule(cluster, pool.as_ptr(), rule),
                None => rados.rados_pool_create(cluster, pool.as_ptr()),
            }
        })
        .context(format_args!("cannot create the Ceph pool {name:?}"))?;
        Ok(())
    }

    /// Removes a pool and all its objects.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool, and `PermissionDenied` unless the monitors have
    /// `mon_allow_pool_delete`.
    pub fn remove_pool(&self, name: &str) -> Result<()> {
        let ((rados, cluster), pool) = (self.parts(), c_string("pool name", name)?);
        self.refresh_osd_map()?;
        // SAFETY: the session keeps the cluster handle connected, and the string outlives the call.
        check(unsafe { rados.rados_pool_delete(cluster, pool.as_ptr()) })
            .context(format_args!("cannot remove the Ceph pool {name:?}"))?;
        Ok(())
    }
}
