//! Executes the steps of a task: reads, in-place overwrites and unmapping.

#![allow(
    unsafe_code,
    reason = "passes a job's memory to the backing queue, and fills it by the CPU"
)]

use core::ops::Range;
use core::sync::atomic::Ordering;

use blkring_core::{Buffer, Error, ErrorKind, Op, Request};

use super::backing_queue::{BackingQueue, InFlight};
use super::task::{CommitWait, Step, Task, Work};
use super::{MAX_RECLAIM_WAITS, PoolState, Shared};
use crate::volume::Host;
use crate::volume::meta::catalog::Image;
use crate::volume::meta::map::Mapping;

/// The most bytes of a hole that a read zero-fills in one step, which bounds the time of a poll.
const MAX_HOLE_BYTES: u64 = 1 << 20;

/// A contiguous byte range of the backing device.
#[derive(Clone, Copy)]
pub(super) struct DeviceRange {
    pub(super) offset: u64,
    pub(super) len: u64,
}

impl<H: Host> Shared<H> {
    /// Translates the start of a range for reading. `None` if its first cluster is not mapped.
    #[inline]
    pub(super) fn resolve_read(&self, image: &Image, offset: u64, len: u64) -> Option<DeviceRange> {
        self.contiguous_range(offset, len, |index| image.map.cluster(index))
    }

    /// Translates the start of a range for an in-place overwrite. `None` if its first cluster is
    /// unmapped or shared, or if a snapshot is being taken.
    #[inline]
    pub(super) fn resolve_overwrite(
        &self,
        image: &Image,
        offset: u64,
        len: u64,
    ) -> Option<DeviceRange> {
        if image.is_frozen.load(Ordering::Acquire) {
            return None;
        }
        self.contiguous_range(offset, len, |index| {
            image.map.unshared_cluster(index, &self.refcounts)
        })
    }

    /// The longest prefix of a range that `lookup` maps to physically contiguous clusters.
    #[inline(always)]
    fn contiguous_range(
        &self,
        offset: u64,
        len: u64,
        lookup: impl Fn(u64) -> Option<u32>,
    ) -> Option<DeviceRange> {
        let (mut index, offset_in_cluster) = self.locate(offset);
        let first = lookup(index)?;
        let (mut last, mut contiguous_bytes) =
            (first, self.geometry.cluster_bytes() - offset_in_cluster);
        while contiguous_bytes < len && lookup(index + 1) == Some(last + 1) {
            (index, last, contiguous_bytes) =
                (index + 1, last + 1, contiguous_bytes + self.geometry.cluster_bytes());
        }
        Some(DeviceRange {
            offset: self.geometry.bytes(first) + offset_in_cluster,
            len: len.min(contiguous_bytes),
        })
    }

    /// The index of the cluster that holds `offset`, and the offset within it.
    #[inline]
    pub(super) fn locate(&self, offset: u64) -> (u64, u64) {
        (offset >> self.geometry.cluster_shift, offset & (self.geometry.cluster_bytes() - 1))
    }

    /// Whether the start of a range is mapped, and for how many bytes that is known to hold.
    pub(super) fn block_status(&self, image: &Image, offset: u64, len: u64) -> (bool, u64) {
        let (index, _) = self.locate(offset);
        let (mapped, end) = match image.map.get(index) {
            Mapping::Cluster(_) => (true, index + 1),
            Mapping::Hole { end } => (false, end),
        };
        (mapped, len.min(end.saturating_mul(self.geometry.cluster_bytes()) - offset))
    }
}

impl<H: Host> BackingQueue<H> {
    /// Runs one step of a task, which submits at most one command. A queue slot must be free.
    pub(super) fn step(&mut self, shared: &Shared<H>, mut task: Task) -> Step {
        if let Some(wait) = &mut task.wait {
            match self.poll_commit_wait(shared, wait) {
                Ok(true) => task.wait = None,
                Ok(false) => return Step::Defer(task),
                Err(error) => return self.end_task(task, Err(error)),
            }
        }
        if task.work == Work::Flush {
            self.send_flush(shared, Some(task));
            return Step::Consumed;
        }
        if let Work::AwaitFlushes(barrier) = task.work {
            return match self.poll_flushes(shared, barrier) {
                Ok(false) => Step::Defer(task),
                outcome => self.end_task(task, outcome.map(drop)),
            };
        }
        if task.len == 0 {
            return self.end_task(task, Ok(()));
        }
        let image = self.image(task.job_id);
        if let Some(partial) = task.partial {
            return self.read_for_partial_write(shared, &image, task, partial);
        }
        match task.work {
            Work::Read => self.read(shared, &image, task),
            Work::UnmapOrZero | Work::Discard => self.unmap(shared, &image, task),
            _ => self.write(shared, &image, task),
        }
    }

    fn read(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        if let Some(target) = shared.resolve_read(image, task.offset, task.len) {
            let len = shared.alignment.leading_blocks_len(target.offset, target.len);
            return match len
                .filter(|&len| shared.alignment.accepts_segments(task.memory.segments(), len))
            {
                Some(len) => self.transfer(Op::Read, DeviceRange { len, ..target }, task),
                None => self.begin_bounced_read(shared, target, task),
            };
        }
        // Check again that it is a hole: a write on another queue may have mapped it since the
        // lookup above.
        if let (false, len) = shared.block_status(image, task.offset, task.len.min(MAX_HOLE_BYTES))
        {
            let rest = task.split_off(len);
            // SAFETY: the task is a read, and a task that is taking a step has no command at the
            // device.
            unsafe { task.memory.fill_zeros() };
            task = rest;
            if len == MAX_HOLE_BYTES {
                self.runnable = true;
                return Step::Defer(task);
            }
        }
        Step::Continue(task)
    }

    /// Reads the blocks at the start of `target` into a bounce buffer.
    fn begin_bounced_read(
        &mut self,
        shared: &Shared<H>,
        target: DeviceRange,
        mut task: Task,
    ) -> Step {
        if !self.has_buffer() {
            return Step::Defer(task);
        }
        let (mut buffer, skip) =
            (self.take_buffer(), shared.alignment.offset_in_block(target.offset));
        self.split_task(&mut task, target.len.min(buffer.len() as u64 - skip));
        buffer.set_len(shared.alignment.covering_len(target.offset, task.len));
        self.send(Request::read(target.offset - skip, buffer), InFlight::BouncedRead(task));
        Step::Consumed
    }

    pub(super) fn complete_bounced_read(
        &mut self,
        shared: &Shared<H>,
        task: Task,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        if let (Ok(()), Some(buffer)) = (result, &buffer) {
            let skip = shared.alignment.offset_in_block(task.offset) as usize;
            // SAFETY: the task is a read, and its command used the bounce buffer, not its memory.
            unsafe { task.memory.copy_from(&buffer[skip..]) };
        }
        self.return_buffer(buffer);
        self.end_task(task, result);
    }

    fn write(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        let has_data = task.work == Work::Write;
        let max_len =
            if has_data { task.len } else { task.len.min(shared.geometry.cluster_bytes()) };
        let Some(target) = shared.resolve_overwrite(image, task.offset, max_len) else {
            return self.begin_allocation(shared, image, task);
        };
        let Some(len) = shared.alignment.leading_blocks_len(target.offset, target.len) else {
            return self.begin_partial_write(shared, image, task);
        };
        if has_data && shared.alignment.accepts_segments(task.memory.segments(), len) {
            return self.transfer(Op::Write, DeviceRange { len, ..target }, task);
        }
        if !self.has_buffer() {
            return Step::Defer(task);
        }
        let mut buffer = self.take_buffer();
        self.split_task(&mut task, len.min(buffer.len() as u64));
        buffer.set_len(task.len as usize);
        task.memory.copy_to(&mut buffer);
        self.send(Request::write(target.offset, buffer), InFlight::Task(task));
        Step::Consumed
    }

    fn transfer(&mut self, op: Op, target: DeviceRange, mut task: Task) -> Step {
        self.split_task(&mut task, target.len);
        // SAFETY: `op` is the job's own. `InFlight` keeps the task, and so its memory, until the
        // command completes.
        let request = unsafe { task.memory.request(op, target.offset) };
        self.send(request, InFlight::Task(task));
        Step::Consumed
    }

    fn unmap(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        let mut state = shared.state();
        let (index, offset_in_cluster) = shared.locate(task.offset);
        let size_bytes = state.metadata.catalog.get(image.slot).attrs.size_bytes;
        // The last cluster counts as whole even if the volume ends inside it.
        let end = task.offset + task.len;
        let whole_clusters = index..if end >= size_bytes { u64::MAX } else { shared.locate(end).0 };
        if offset_in_cluster == 0 && !whole_clusters.is_empty() {
            return self.unmap_clusters(shared, &mut state, image, whole_clusters, task);
        }
        drop(state);
        let len = task.len.min(shared.geometry.cluster_bytes() - offset_in_cluster);
        if task.work == Work::UnmapOrZero && image.map.cluster(index).is_some() {
            self.split_task(&mut task, len);
            task.work = Work::WriteZeroes;
        } else {
            task.skip(len);
        }
        Step::Continue(task)
    }

    fn unmap_clusters(
        &mut self,
        shared: &Shared<H>,
        state: &mut PoolState,
        image: &Image,
        whole_clusters: Range<u64>,
        mut task: Task,
    ) -> Step {
        let step = image.map.first_unmap_step(&whole_clusters);
        if let Err(error) = state.check_health().and_then(|()| state.metadata.unmap(image, &step)) {
            // Only an unmap in a shared part of the map can run out of space with none to reclaim.
            // A discard then skips the range: it is only a hint, and a snapshot or a clone would
            // have kept those clusters allocated anyway.
            let is_out_of_space =
                error.kind() == ErrorKind::NoSpace && state.reclaim_generation().is_none();
            if !(task.work == Work::Discard && is_out_of_space && state.fatal_error.is_none()) {
                return self.wait_for_space_or_fail(state, task, error);
            }
        }
        let end =
            step.range.end.min(whole_clusters.end).saturating_mul(shared.geometry.cluster_bytes());
        task.skip(task.len.min(end - task.offset));
        task.wait = state.due_commit();
        Step::Continue(task)
    }

    /// Handles a failed allocation or metadata change. If the pool is full but freed space is
    /// waiting for a commit, the task waits for that space and retries. Otherwise it ends with
    /// `error`.
    pub(super) fn wait_for_space_or_fail(
        &mut self,
        state: &PoolState,
        mut task: Task,
        error: Error,
    ) -> Step {
        let may_wait = error.kind() == ErrorKind::NoSpace
            && state.fatal_error.is_none()
            && task.reclaim_waits < MAX_RECLAIM_WAITS;
        let Some(generation) = state.reclaim_generation().filter(|_| may_wait) else {
            return self.end_task(task, Err(error));
        };
        task.reclaim_waits += 1;
        task.wait = Some(CommitWait { generation, for_release: true });
        Step::Continue(task)
    }
}
