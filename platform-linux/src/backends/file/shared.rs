//! The ring and the worker threads that all the files in a set of queues share.

use std::any::Any;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::OpenFile;
use super::uring::UringChannel;
use super::worker_pool::WorkerPool;
use super::workers::Workers;
use crate::backend::{Channel, SetMember, SharedEngine, Waker};
use crate::sys::io_uring::{RingMember, SharedRing};
use crate::{Context, Result};

struct FileEngine {
    ring: Arc<SharedRing>,
    workers: Arc<WorkerPool>,
}

impl SharedEngine for FileEngine {
    fn poll(&self, ready: &mut Vec<usize>) {
        self.ring.poll(ready);
        self.workers.take_ready(ready);
    }

    fn is_runnable(&self) -> bool {
        self.ring.is_runnable()
    }

    fn wakers(&self) -> Vec<Waker> {
        vec![Waker::shared_readable(&self.ring.shared_fd()), self.workers.waker()]
    }
}

/// Makes a channel that uses the engine of `member`'s set.
pub(super) fn channel(
    file: Arc<OpenFile>,
    depth: usize,
    member: SetMember<'_>,
) -> Result<Box<dyn Channel>> {
    let engine: &dyn Any = match member.engine.get() {
        Some(engine) => &**engine,
        None => {
            let ring = SharedRing::new().context("cannot set up an io_uring")?;
            let engine = FileEngine { ring, workers: WorkerPool::for_set()? };
            &**member.engine.get_or_init(|| Arc::new(engine))
        }
    };
    let engine: &FileEngine = engine.downcast_ref().expect("no other backend has an engine");
    let ring = engine.ring.join(file.fd.as_fd(), depth, member.token);
    let workers = Workers::new(engine.workers.clone(), file.clone(), depth, Some(member.token));
    Ok(Box::new(UringChannel::with_ring(ring, None, workers, file, depth)?))
}

impl Channel for UringChannel<RingMember> {
    /// The set sleeps on the engine's descriptors.
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
