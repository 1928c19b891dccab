//! Writes to part of a device block in an unshared cluster, by read-modify-write in place. It
//! implements the rule "Rewrite a block alone" of `docs/volume-format.md`.
//!
//! No other write may reach the blocks between the read and the write, and aligned overwrites take
//! no lock. So a partial write proceeds in three steps:
//!
//! 1. It locks the cluster and takes a reference to it. The cluster now looks shared, which sends
//!    new overwrites to the slow path, where they wait for the lock.
//! 2. It waits for a grace period on the volume's queues, so that earlier overwrites complete.
//! 3. It reads the blocks, merges its data, and writes them back.

use core::sync::atomic::Ordering;

use blkring_core::{Buffer, Error, Request};

use super::backing_queue::{BackingQueue, InFlight};
use super::task::{Step, Task};
use super::{MIN_BOUNCE_BYTES, Shared};
use crate::volume::Host;
use crate::volume::meta::catalog::Image;

/// Epochs are compared modulo 2^32, so no queue may fall far behind. One grace period in this many
/// therefore covers the whole pool.
const EPOCHS_PER_POOL_DRAIN: u32 = 1 << 16;

/// The cluster that a partial write has locked, and holds a reference to.
#[derive(Clone, Copy)]
pub(super) struct PartialWrite {
    cluster: u32,
    /// The epoch that began once the cluster was locked.
    epoch: u32,
}

impl<H: Host> BackingQueue<H> {
    /// Locks the cluster at the start of a write, which does not begin with a whole block.
    pub(super) fn begin_partial_write(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        mut task: Task,
    ) -> Step {
        if self.is_yielding(shared, image) {
            return Step::Defer(task);
        }
        let (index, offset_in_cluster) = shared.locate(task.offset);
        let mut state = shared.state();
        if self.must_wait_for_cluster(&mut state, image, index) {
            return Step::Defer(task);
        }
        let Some(cluster) = image.map.unshared_cluster(index, &shared.refcounts) else {
            return Step::Continue(task);
        };
        state.metadata.space.add_reference(cluster);
        self.lock_cluster(&mut state, image, index);
        drop(state);
        let max_len = (shared.geometry.cluster_bytes() - offset_in_cluster)
            .min(MIN_BOUNCE_BYTES as u64 - shared.alignment.offset_in_block(task.offset));
        self.split_task(&mut task, max_len);
        let epoch = shared.begin_epoch();
        task.partial = Some(PartialWrite { cluster, epoch });
        // This queue enters the new epoch in its next poll. Have the others polled before that, so
        // that an idle one does not cost the write a sleep.
        self.runnable = true;
        self.have_others_drained(shared, image, epoch);
        Step::Defer(task)
    }

    /// Reads the blocks of a partial write, once no earlier write to them can be in flight.
    pub(super) fn read_for_partial_write(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        task: Task,
        partial: PartialWrite,
    ) -> Step {
        if !self.has_volume_drained(shared, image, partial.epoch) || !self.has_buffer() {
            return Step::Defer(task);
        }
        let mut buffer = self.take_buffer();
        buffer.set_len(shared.alignment.covering_len(task.offset, task.len));
        let request = Request::read(partial.device_offset(shared, &task), buffer);
        self.send(request, InFlight::PartialRead(task));
        Step::Consumed
    }

    /// Handles the completion of a partial write's read, which has freed a slot for the write.
    pub(super) fn complete_partial_read(
        &mut self,
        shared: &Shared<H>,
        mut task: Task,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        let partial = task.partial.expect("the task has locked its cluster");
        let (image, (index, _)) = (self.image(task.job_id), shared.locate(task.offset));
        // A snapshot, a rollback or a discard may have taken the cluster since it was locked. The
        // two references are the map's and this write's.
        let is_still_unshared = !image.is_frozen.load(Ordering::Acquire)
            && image.map.cluster_with_references(index, &shared.refcounts, 2)
                == Some(partial.cluster);
        match (result, buffer) {
            (Ok(()), Some(mut buffer)) if is_still_unshared => {
                let skip = shared.alignment.offset_in_block(task.offset) as usize;
                task.memory.copy_to(&mut buffer[skip..][..task.len as usize]);
                let request = Request::write(partial.device_offset(shared, &task), buffer);
                self.send(request, InFlight::PartialWrite(task));
                self.runnable = true;
            }
            (result, buffer) => {
                self.return_buffer(buffer);
                self.release_partial_write(shared, &mut task);
                match result {
                    Ok(()) => self.ready.push_back(task),
                    Err(_) => drop(self.end_task(task, result)),
                }
            }
        }
    }

    pub(super) fn complete_partial_write(
        &mut self,
        shared: &Shared<H>,
        mut task: Task,
        result: Result<(), Error>,
    ) {
        // A failed write leaves its blocks undefined. That includes the neighbouring sectors, whose
        // own writes had succeeded, so no flush may succeed any more.
        if let Err(error) = result {
            shared.set_fatal_error(error);
        }
        self.release_partial_write(shared, &mut task);
        self.end_task(task, result);
    }

    fn release_partial_write(&mut self, shared: &Shared<H>, task: &mut Task) {
        let partial = task.partial.take().expect("the task has locked its cluster");
        let (image, mut state) = (self.image(task.job_id), shared.state());
        let lock = state.locked_clusters.remove(&(image.slot, shared.locate(task.offset).0));
        state.metadata.space.release_unmapped(partial.cluster);
        if lock.is_some_and(|lock| lock.is_contended) {
            self.yield_epoch = Some(shared.begin_epoch());
        }
    }

    /// Whether this queue must still leave cluster locks to the others. After it has made another
    /// queue wait, it takes no lock until each of the volume's queues has been polled again.
    /// Otherwise a stream of writes to one cluster could starve them.
    fn is_yielding(&mut self, shared: &Shared<H>, image: &Image) -> bool {
        let Some(epoch) = self.yield_epoch else { return false };
        let age = shared.epoch.load(Ordering::Relaxed).wrapping_sub(epoch);
        if age > EPOCHS_PER_POOL_DRAIN || self.has_volume_drained(shared, image, epoch) {
            self.yield_epoch = None;
        }
        self.yield_epoch.is_some()
    }

    /// Whether the volume's I/O from before `epoch` has finished.
    fn has_volume_drained(&mut self, shared: &Shared<H>, image: &Image, epoch: u32) -> bool {
        self.has_drained(epoch) && self.have_others_drained(shared, image, epoch)
    }

    /// Checks the volume's other backing queues, and asks for them to be polled if need be. Only
    /// they can overwrite its clusters, so a slow request of another volume causes no delay.
    fn have_others_drained(&mut self, shared: &Shared<H>, image: &Image, epoch: u32) -> bool {
        let is_pool_wide = epoch.is_multiple_of(EPOCHS_PER_POOL_DRAIN);
        let has_drained = shared.lock(&shared.backing_queues).iter().all(|backing| {
            backing.id() == self.id()
                || backing.has_drained(epoch)
                || !(is_pool_wide || shared.lock(&backing.image_slots).contains(&image.slot))
        });
        self.waits_for_others |= !has_drained;
        has_drained
    }
}

impl PartialWrite {
    /// The device offset of the first block that `task` touches.
    fn device_offset<H: Host>(self, shared: &Shared<H>, task: &Task) -> u64 {
        let offset = shared.geometry.bytes(self.cluster) + shared.locate(task.offset).1;
        offset - shared.alignment.offset_in_block(offset)
    }
}
