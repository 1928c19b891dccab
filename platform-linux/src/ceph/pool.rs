//! An open pool and its settings.

use std::ptr;

use super::Cluster;
use super::ffi::{c_string, check};
use super::sys::{Handle, Rados};
use crate::Result;
use crate::backend::Context;

/// An open pool, which librados calls an I/O context. It keeps its cluster connected.
#[derive(Debug)]
pub struct Pool {
    /// The `rados_ioctx_t`, valid as long as this value.
    pub(super) raw: Handle,
    cluster: Cluster,
}

// SAFETY: a context belongs to no thread.
unsafe impl Send for Pool {}
// SAFETY: librados allows concurrent calls on a context, except those that change its settings,
// which take `&mut self` here.
unsafe impl Sync for Pool {}

impl Pool {
    pub(super) fn open(cluster: &Cluster, name: &str) -> Result<Self> {
        let (pool, mut raw) = (c_string("pool name", name)?, ptr::null_mut());
        // SAFETY: the cluster is connected, and the pointers outlive the call.
        check(unsafe {
            cluster.0.rados.rados_ioctx_create(cluster.0.raw, pool.as_ptr(), &mut raw)
        })
        .context(format_args!("cannot open the Ceph pool {name:?}"))?;
        Ok(Self { raw, cluster: cluster.clone() })
    }

    pub(super) fn rados(&self) -> &'static Rados {
        self.cluster.0.rados
    }

    /// The cluster that the pool is in.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Looks for objects in `namespace` from now on. The default is the empty one.
    ///
    /// # Errors
    /// `InvalidInput` if it contains a NUL.
    pub fn set_namespace(&mut self, namespace: &str) -> Result<()> {
        let namespace = c_string("namespace", namespace)?;
        // SAFETY: nothing else uses the context meanwhile, and librados copies the string.
        unsafe { self.rados().rados_ioctx_set_namespace(self.raw, namespace.as_ptr()) };
        Ok(())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: this is the context's last use, and the cluster is dropped after it.
        unsafe { self.rados().rados_ioctx_destroy(self.raw) }
    }
}
