//! Allocating writes, to clusters that are unmapped or shared. New clusters are written in full,
//! and are mapped only after that write has completed.
//!
//! A write that covers whole clusters goes to the device directly. A write to part of a cluster is
//! merged with the old contents, or with zeros, in a bounce buffer (copy-on-write). So is a write
//! from memory that is not aligned as the device demands.

#![allow(unsafe_code, reason = "passes a job's memory to the backing queue as a raw request")]

use core::ops::Range;
use core::sync::atomic::Ordering;

use blkring_core::{Buffer, Error, Op, Request};

use super::backing_queue::{BackingQueue, InFlight};
use super::task::{Step, Task, Work};
use super::{ClusterLock, PoolState, Shared};
use crate::volume::Host;
use crate::volume::meta::catalog::Image;

/// The most clusters that one allocating write allocates.
const MAX_CLUSTERS_PER_ALLOCATION: u64 = 256;

/// Newly allocated clusters that are being written, and are not mapped yet.
pub(super) struct Allocation {
    clusters: Range<u32>,
    /// `None` if the caller's data covers the clusters, and so needs no bounce buffer.
    cow: Option<CopyOnWrite>,
}

/// The read-modify-write that fills one new cluster with the old contents and the caller's data.
struct CopyOnWrite {
    /// The old cluster, or `None` for zeros. The copy holds a reference to it, so that it cannot be
    /// reused, or become unshared and be overwritten in place.
    source: Option<u32>,
    is_reading: bool,
}

impl<H: Host> BackingQueue<H> {
    /// Allocates clusters for the start of a write and submits the first command. The task is
    /// deferred while a snapshot is being taken, no bounce buffer is free, or another task has
    /// locked the same cluster.
    pub(super) fn begin_allocation(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        mut task: Task,
    ) -> Step {
        let (index, offset_in_cluster) = shared.locate(task.offset);
        let covered = if offset_in_cluster == 0 { shared.locate(task.len).0 } else { 0 };
        let covered = covered.min(MAX_CLUSTERS_PER_ALLOCATION);
        let is_direct = task.work == Work::Write
            && shared
                .alignment
                .accepts_segments(task.memory.segments(), shared.geometry.bytes(covered as u32));
        let whole_clusters = if is_direct { covered } else { 0 };
        if image.is_frozen.load(Ordering::Acquire) {
            self.waits_for_others = true;
            return Step::Defer(task);
        }
        if whole_clusters == 0 && !self.has_buffer() {
            return Step::Defer(task);
        }
        let mut state = shared.state();
        if self.must_wait_for_cluster(&mut state, image, index) {
            return Step::Defer(task);
        }
        // A locked cluster looks shared even if it is not, and may need no allocation later.
        let wanted = (index..index + whole_clusters.max(1))
            .take_while(|&index| !state.locked_clusters.contains_key(&(image.slot, index)))
            .take_while(|&index| image.map.unshared_cluster(index, &shared.refcounts).is_none())
            .count();
        if wanted == 0 {
            return Step::Continue(task);
        }
        let clusters = match state
            .check_health()
            .and_then(|()| state.metadata.space.alloc_clusters(wanted as u32))
        {
            Ok(clusters) => clusters,
            Err(error) => return self.wait_for_space_or_fail(&state, task, error),
        };
        let cow =
            (whole_clusters == 0).then(|| self.begin_cow(&mut state, image, index, covered != 0));
        drop(state);
        let len = task.len.min(shared.geometry.bytes(clusters.len() as u32) - offset_in_cluster);
        self.split_task(&mut task, len);
        self.send_allocation(shared, task, Allocation { clusters, cow });
        Step::Consumed
    }

    /// Whether another task holds the lock of a volume's cluster.
    pub(super) fn must_wait_for_cluster(
        &mut self,
        state: &mut PoolState,
        image: &Image,
        index: u64,
    ) -> bool {
        let Some(lock) = state.locked_clusters.get_mut(&(image.slot, index)) else { return false };
        if lock.queue_id != self.id() {
            (self.waits_for_others, lock.is_contended) = (true, true);
        }
        true
    }

    pub(super) fn lock_cluster(&self, state: &mut PoolState, image: &Image, index: u64) {
        let lock = ClusterLock { queue_id: self.id(), is_contended: false };
        state.locked_clusters.insert((image.slot, index), lock);
    }

    /// Locks `index`, and takes a reference to its old cluster. That is not read if the write
    /// replaces all of it.
    fn begin_cow(
        &self,
        state: &mut PoolState,
        image: &Image,
        index: u64,
        replaces_all: bool,
    ) -> CopyOnWrite {
        let source = image.map.cluster(index);
        if let Some(source) = source {
            state.metadata.space.add_reference(source);
        }
        self.lock_cluster(state, image, index);
        CopyOnWrite { source, is_reading: source.is_some() && !replaces_all }
    }

    fn send_allocation(&mut self, shared: &Shared<H>, task: Task, alloc: Allocation) {
        let Some(cow) = &alloc.cow else {
            // SAFETY: a task without a copy is a write of the job's own data. `InFlight` keeps the
            // task, and so its memory, until the command completes.
            let request = unsafe {
                task.memory.request(Op::Write, shared.geometry.bytes(alloc.clusters.start))
            };
            return self.send(request, InFlight::Allocation(task, alloc));
        };
        let mut buffer = self.take_buffer();
        buffer.set_len(shared.geometry.cluster_bytes() as usize);
        if let Some(source) = cow.source.filter(|_| cow.is_reading) {
            self.send(
                Request::read(shared.geometry.bytes(source), buffer),
                InFlight::Allocation(task, alloc),
            );
        } else {
            buffer.fill(0);
            self.write_merged(shared, task, alloc, buffer);
        }
    }

    fn write_merged(
        &mut self,
        shared: &Shared<H>,
        task: Task,
        alloc: Allocation,
        mut buffer: Buffer,
    ) {
        let (_, offset_in_cluster) = shared.locate(task.offset);
        task.memory.copy_to(&mut buffer[offset_in_cluster as usize..][..task.len as usize]);
        let request = Request::write(shared.geometry.bytes(alloc.clusters.start), buffer);
        self.send(request, InFlight::Allocation(task, alloc));
    }

    /// Handles the completion of an allocation's read or write. That completion has freed the queue
    /// slot that the next command needs.
    pub(super) fn continue_allocation(
        &mut self,
        shared: &Shared<H>,
        task: Task,
        mut alloc: Allocation,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        if let Some(cow) = alloc.cow.as_mut().filter(|cow| cow.is_reading && result.is_ok()) {
            cow.is_reading = false;
            self.runnable = true;
            return self.write_merged(
                shared,
                task,
                alloc,
                buffer.expect("a successful read returns its buffer"),
            );
        }
        self.return_buffer(buffer);
        let (image, mut state) = (self.image(task.job_id), shared.state());
        let (index, _) = shared.locate(task.offset);
        let step = match result {
            // A discard, a rollback or a whole-cluster write has changed the mapping meanwhile, so
            // the copy is stale and the write starts again.
            Ok(())
                if alloc.cow.as_ref().is_some_and(|cow| cow.source != image.map.cluster(index)) =>
            {
                Step::Continue(task)
            }
            Ok(()) => self.map_written(shared, &mut state, &image, task, &mut alloc.clusters),
            Err(error) => self.end_task(task, Err(error)),
        };
        if alloc.cow.is_some() {
            state.locked_clusters.remove(&(image.slot, index));
        }
        for cluster in alloc.clusters.chain(alloc.cow.and_then(|cow| cow.source)) {
            state.metadata.space.release_unmapped(cluster);
        }
        if let Step::Continue(task) = step {
            self.ready.push_back(task);
        }
    }

    /// Maps the clusters that have been written. Those that could not be mapped stay in `clusters`.
    fn map_written(
        &mut self,
        shared: &Shared<H>,
        state: &mut PoolState,
        image: &Image,
        mut task: Task,
        clusters: &mut Range<u32>,
    ) -> Step {
        for cluster in clusters.clone() {
            let (index, offset_in_cluster) = shared.locate(task.offset);
            if let Err(error) =
                state.check_health().and_then(|()| state.metadata.map(image, index, cluster))
            {
                return self.wait_for_space_or_fail(state, task, error);
            }
            clusters.start += 1;
            task.skip(task.len.min(shared.geometry.cluster_bytes() - offset_in_cluster));
        }
        task.wait = state.due_commit();
        if task.wait.is_some() { Step::Continue(task) } else { self.end_task(task, Ok(())) }
    }
}
