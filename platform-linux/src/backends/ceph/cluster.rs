//! A connected client, and the cluster's pools.

use std::path::Path;
use std::sync::Arc;

use super::Config;
use super::ffi::{c_string, check, growing, growing_string, strings};
use super::session::{Session, within};
use super::sys::{Handle, Rados};
use crate::{Context, Error, ErrorKind, Result};

/// A connection to a cluster. Clones share it, and it closes when the last clone, and the last
/// of everything made from one, is dropped.
#[derive(Clone, Debug)]
pub struct Cluster(pub(super) Arc<Session>);

impl Cluster {
    /// Connects as the user `id`, such as `"admin"`, with the configuration in `file`.
    /// [`Config`] has the other ways.
    ///
    /// # Errors
    /// As [`Config::new`], [`Config::read_file`] and [`Config::connect`].
    pub fn connect(file: impl AsRef<Path>, id: &str) -> Result<Self> {
        let mut config = Config::new(id)?;
        config.read_file(file)?;
        config.connect()
    }

    /// Makes another connection with the same configuration. The cluster sees another client.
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

    /// The UUID that tells this cluster from all others.
    ///
    /// # Errors
    /// If librados cannot tell.
    pub fn fsid(&self) -> Result<String> {
        let (rados, cluster) = self.parts();
        // SAFETY: the handle is connected, and `fsid` has room for `len` bytes.
        growing_string(|fsid, len| unsafe { rados.rados_cluster_fsid(cluster, fsid, len) })
            .context("cannot get the cluster's id")
    }

    /// The number by which the cluster knows this connection, as in `client.4107`.
    pub fn client_id(&self) -> u64 {
        let (rados, cluster) = self.parts();
        // SAFETY: the handle is connected.
        unsafe { rados.rados_get_instance_id(cluster) }
    }

    /// Learns what other clients have changed. librados answers from its own copy of the map of
    /// pools and snapshots, which nothing updates on an idle connection.
    pub(super) fn refresh(&self) -> Result<()> {
        let this = self.clone();
        within(self.0.limit("rados_mon_op_timeout"), move || {
            let (rados, cluster) = this.parts();
            // SAFETY: the handle is connected.
            Ok(check(unsafe { rados.rados_wait_for_latest_osdmap(cluster) })?)
        })
        .context("cannot get the cluster's map")?;
        Ok(())
    }

    /// The names of all pools.
    ///
    /// # Errors
    /// If the monitors do not answer.
    pub fn pools(&self) -> Result<Vec<String>> {
        self.refresh()?;
        let (rados, cluster) = self.parts();
        let (names, _) = growing::<u8>(|names| {
            // SAFETY: the handle is connected, and the length is the buffer's.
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
        self.refresh()?;
        // SAFETY: the handle is connected, and the string outlives the call.
        let id = check(unsafe { rados.rados_pool_lookup(cluster, pool.as_ptr()) });
        Ok(id.context(format_args!("cannot find the Ceph pool {name:?}"))? as u64)
    }

    /// The name of a pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool.
    pub fn pool_name(&self, id: u64) -> Result<String> {
        self.refresh()?;
        let (rados, cluster) = self.parts();
        // SAFETY: the handle is connected, and `name` has room for `len` bytes.
        growing_string(|name, len| unsafe {
            rados.rados_pool_reverse_lookup(cluster, id as i64, name, len)
        })
        .context(format_args!("cannot find Ceph pool {id}"))
    }

    /// Makes a replicated pool, whose objects the CRUSH `rule` places, or else the default rule.
    ///
    /// # Errors
    /// `AlreadyExists` if the name is taken, and `NotFound` if there is no such rule.
    pub fn create_pool(&self, name: &str, rule: Option<u8>) -> Result<()> {
        let ((rados, cluster), pool) = (self.parts(), c_string("pool name", name)?);
        if name.is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "the pool name is empty"));
        }
        self.refresh()?;
        // SAFETY: the handle is connected, and the string outlives the call.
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
        self.refresh()?;
        // SAFETY: the handle is connected, and the string outlives the call.
        check(unsafe { rados.rados_pool_delete(cluster, pool.as_ptr()) })
            .context(format_args!("cannot remove the Ceph pool {name:?}"))?;
        Ok(())
    }
}
