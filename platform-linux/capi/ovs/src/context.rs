//! Contexts, and the volume that a context has open.

#![allow(unsafe_code, reason = "exports C functions, and frees a context that C owned")]

use std::ffi::c_int;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use blkring::Op;
use blkring::volume::{Access, VolumeInfo};

use crate::aio::RequestTable;
use crate::attributes::Attributes;
use crate::buffers::Buffers;
use crate::engine::{Engine, Target};
use crate::ffi::{CStrArg, Errno, Result, ffi_call, ffi_status, required};
use crate::heap::Heap;
use crate::pool::LazyPool;
use crate::snapshots::OverdueSnapshots;

/// `ovs_ctx_t`.
pub(crate) struct Context {
    attributes: Attributes,
    pub(crate) pool: Arc<LazyPool>,
    pub(crate) volume: OnceLock<Volume>,
    pub(crate) requests: RequestTable,
    pub(crate) overdue_snapshots: OverdueSnapshots,
    pub(crate) buffers: Buffers,
    pub(crate) heap: Arc<Heap>,
}

/// An open volume.
pub(crate) struct Volume {
    pub(crate) name: String,
    pub(crate) engine: Engine,
    pool: Arc<LazyPool>,
    mode: c_int,
    size_bytes: AtomicU64,
}

impl Context {
    /// The open volume, if its access mode allows `op`.
    pub(crate) fn volume_for(&self, op: Op) -> Result<&Volume> {
        let forbidden_mode = if op == Op::Read { libc::O_WRONLY } else { libc::O_RDONLY };
        self.volume.get().filter(|volume| volume.mode != forbidden_mode).ok_or(Errno::BADF)
    }

    /// Updates the cached size, if `name` is the open volume.
    pub(crate) fn set_cached_size(&self, name: &str, size_bytes: u64) {
        if let Some(volume) = self.volume.get().filter(|volume| volume.name == name) {
            volume.size_bytes.store(size_bytes, Relaxed);
        }
    }

    fn open(&self, name: &str, mode: c_int) -> Result<Volume> {
        let access = match mode {
            libc::O_RDONLY => Access::ReadOnly,
            libc::O_WRONLY | libc::O_RDWR => Access::ReadWrite,
            _ => return Err(Errno::INVAL),
        };
        let target = Target {
            pool: self.pool.clone(),
            heap: self.heap.clone(),
            volume: name.to_owned(),
            access,
            depth: self.attributes.depth(),
            recovery: self.attributes.recovery(),
        };
        let connection = target.connect().map_err(|errno| match errno {
            Errno::NOENT | Errno::PERM | Errno::ROFS | Errno::ACCESS => Errno::ACCESS,
            Errno::BUSY => Errno::BUSY,
            _ => Errno::IO,
        })?;
        Ok(Volume {
            name: name.to_owned(),
            size_bytes: connection.queue.limits().capacity.into(),
            engine: Engine::start(target, connection)?,
            pool: self.pool.clone(),
            mode,
        })
    }
}

impl Volume {
    pub(crate) fn info(&self) -> Result<VolumeInfo> {
        let info = self.pool.call(|pool| pool.volume(&self.name)).map_err(|_| Errno::IO)?;
        self.size_bytes.store(info.size_bytes, Relaxed);
        Ok(info)
    }

    /// The volume's size, for checking a request that ends at `end`. Another client may have grown
    /// the volume, so the cached size is refreshed before a request is truncated or rejected.
    pub(crate) fn size_for(&self, end: u64) -> u64 {
        let known = self.size_bytes.load(Relaxed);
        if end <= known { known } else { self.info().map_or(known, |info| info.size_bytes) }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_new(attributes: Option<&Attributes>) -> Option<Box<Context>> {
    ffi_call(None, || {
        let attributes = required(attributes)?.clone();
        Ok(Some(Box::new(Context {
            pool: Arc::new(LazyPool::new(attributes.pool_uri())),
            attributes,
            volume: OnceLock::new(),
            requests: RequestTable::default(),
            overdue_snapshots: OverdueSnapshots::default(),
            buffers: Buffers::default(),
            heap: Arc::default(),
        })))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_init(context: Option<&Context>, name: CStrArg, flags: c_int) -> c_int {
    ffi_status(|| {
        let context = required(context.filter(|context| context.volume.get().is_none()))?;
        let volume = context.open(name.name()?, flags & libc::O_ACCMODE)?;
        context.volume.set(volume).map_err(|_| Errno::INVAL)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_destroy(context: Option<NonNull<Context>>) -> c_int {
    ffi_status(|| {
        let context = required(context)?;
        // SAFETY: the C caller passes a live context from `ovs_ctx_new`. Only a shared reference is
        // made here, because pending callbacks may still use the context.
        let volume = unsafe { context.as_ref() }.volume.get();
        let closed = volume.map_or(Ok(()), |volume| volume.engine.close());
        // SAFETY: the pointer came from the `Box` that `ovs_ctx_new` returned. `close` has waited
        // for the requests and callbacks, so nothing uses the context any more.
        let context = unsafe { Box::from_raw(context.as_ptr()) };
        context.requests.check_reported().and(closed)
    })
}
