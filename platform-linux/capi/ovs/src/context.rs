//! Contexts, and the volume that one has open.

use std::ffi::c_int;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use blkring::Op;
use blkring::volume::{Access, VolumeInfo};

use crate::aio::Ledger;
use crate::attributes::Attributes;
use crate::buffers::Buffers;
use crate::call::{Errno, Result, Text, given, guard, status};
use crate::engine::{Engine, Target};
use crate::heap::Heap;
use crate::snapshots::Snapshotter;
use crate::source::Source;

/// `ovs_ctx_t`.
pub(crate) struct Context {
    attributes: Attributes,
    pub(crate) source: Arc<Source>,
    pub(crate) volume: OnceLock<Volume>,
    pub(crate) ledger: Ledger,
    pub(crate) snapshotter: Snapshotter,
    pub(crate) buffers: Buffers,
    pub(crate) heap: Arc<Heap>,
}

/// An open volume.
pub(crate) struct Volume {
    pub(crate) name: String,
    pub(crate) engine: Engine,
    source: Arc<Source>,
    mode: c_int,
    size_bytes: AtomicU64,
}

impl Context {
    /// The open volume, if its access mode allows `op`.
    pub(crate) fn volume_for(&self, op: Op) -> Result<&Volume> {
        let barred = if op == Op::Read { libc::O_WRONLY } else { libc::O_RDONLY };
        self.volume.get().filter(|volume| volume.mode != barred).ok_or(Errno::BADF)
    }

    /// Notes the new size of a volume, if it is the open one.
    pub(crate) fn resized(&self, name: &str, size_bytes: u64) {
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
            source: self.source.clone(),
            heap: self.heap.clone(),
            volume: name.to_owned(),
            access,
            depth: self.attributes.depth(),
            recovery: self.attributes.recovery(),
        };
        let link = target.connect().map_err(|errno| match errno {
            Errno::NOENT | Errno::PERM | Errno::ROFS | Errno::ACCESS => Errno::ACCESS,
            Errno::BUSY => Errno::BUSY,
            _ => Errno::IO,
        })?;
        Ok(Volume {
            name: name.to_owned(),
            size_bytes: link.queue.limits().capacity.into(),
            engine: Engine::start(target, link)?,
            source: self.source.clone(),
            mode,
        })
    }
}

impl Volume {
    pub(crate) fn info(&self) -> Result<VolumeInfo> {
        let info = self.source.ask(|pool| pool.volume(&self.name)).map_err(|_| Errno::IO)?;
        self.size_bytes.store(info.size_bytes, Relaxed);
        Ok(info)
    }

    /// The size, for a request that ends at `end`. Another client may have grown the volume, so
    /// the pool is asked before a request is cut short or refused.
    pub(crate) fn size_for(&self, end: u64) -> u64 {
        let known = self.size_bytes.load(Relaxed);
        if end <= known { known } else { self.info().map_or(known, |info| info.size_bytes) }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_new(attributes: Option<&Attributes>) -> Option<Box<Context>> {
    guard(None, || {
        let attributes = given(attributes)?.clone();
        Ok(Some(Box::new(Context {
            source: Arc::new(Source::new(attributes.pool_uri())),
            attributes,
            volume: OnceLock::new(),
            ledger: Ledger::default(),
            snapshotter: Snapshotter::default(),
            buffers: Buffers::default(),
            heap: Arc::default(),
        })))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_init(context: Option<&Context>, name: Text, flags: c_int) -> c_int {
    status(|| {
        let context = given(context.filter(|context| context.volume.get().is_none()))?;
        let volume = context.open(name.name()?, flags & libc::O_ACCMODE)?;
        context.volume.set(volume).map_err(|_| Errno::INVAL)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_destroy(context: Option<NonNull<Context>>) -> c_int {
    status(|| {
        let context = given(context)?;
        // SAFETY: C passes a live context. It is only shared here, as the last callbacks use it.
        if let Some(volume) = unsafe { context.as_ref() }.volume.get() {
            volume.engine.close();
        }
        // SAFETY: `ovs_ctx_new` made this box, and nothing uses it any more.
        drop(unsafe { Box::from_raw(context.as_ptr()) });
        Ok(())
    })
}
