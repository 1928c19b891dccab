//! The steps of a task: reads, overwrites in place, and unmapping.

use core::ops::Range;
use core::sync::atomic::Ordering;

use blkring_core::{Error, ErrorKind, Op, Request};

use super::lane::{Flight, Lane};
use super::task::{Step, Task, Wait, Work};
use super::{MAX_RECLAIMS, Shared, State};
use crate::volume::Host;
use crate::volume::meta::catalog::Image;
use crate::volume::meta::map::Mapping;

/// The most zeros that one step puts in a read's memory.
const MAX_HOLE_BYTES: u64 = 1 << 20;

/// A stretch of the device.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) offset: u64,
    pub(super) len: u64,
}

impl<H: Host> Shared<H> {
    /// Where the start of a range can be read, if it is mapped.
    #[inline]
    pub(super) fn readable(&self, image: &Image, offset: u64, len: u64) -> Option<Run> {
        self.run(offset, len, |index| image.map.cluster(index))
    }

    /// Where the start of a range can be overwritten in place, if it can.
    #[inline]
    pub(super) fn writable(&self, image: &Image, offset: u64, len: u64) -> Option<Run> {
        if image.frozen.load(Ordering::Acquire) {
            return None;
        }
        self.run(offset, len, |index| image.map.unshared_cluster(index, &self.counts))
    }

    /// As much of a range as lies in adjacent clusters.
    #[inline(always)]
    fn run(&self, offset: u64, len: u64, find: impl Fn(u64) -> Option<u32>) -> Option<Run> {
        let (mut index, within) = self.locate(offset);
        let first = find(index)?;
        let (mut last, mut reach) = (first, self.geometry.cluster_bytes() - within);
        while reach < len && find(index + 1) == Some(last + 1) {
            (index, last, reach) = (index + 1, last + 1, reach + self.geometry.cluster_bytes());
        }
        Some(Run { offset: self.geometry.bytes(first) + within, len: len.min(reach) })
    }

    /// The index of the cluster that holds `offset`, and the offset within it.
    #[inline]
    pub(super) fn locate(&self, offset: u64) -> (u64, u64) {
        (offset >> self.geometry.cluster_shift, offset & (self.geometry.cluster_bytes() - 1))
    }

    /// Whether the start of a range is mapped, and for how many bytes that is known to hold.
    pub(super) fn status(&self, image: &Image, offset: u64, len: u64) -> (bool, u64) {
        let (index, _) = self.locate(offset);
        let (mapped, end) = match image.map.get(index) {
            Mapping::Cluster(_) => (true, index + 1),
            Mapping::Hole { end } => (false, end),
        };
        (mapped, len.min(end.saturating_mul(self.geometry.cluster_bytes()) - offset))
    }
}

impl<H: Host> Lane<H> {
    /// Takes one step, which may send one command. There must be room for that.
    pub(super) fn step(&mut self, shared: &Shared<H>, mut task: Task) -> Step {
        if let Some(wait) = &mut task.wait {
            match self.is_over(shared, wait) {
                Ok(true) => task.wait = None,
                Ok(false) => return Step::Stall(task),
                Err(error) => return self.end(task, Err(error)),
            }
        }
        if task.work == Work::Flush {
            self.send(Request::flush(), Flight::Last(task));
            return Step::Gone;
        }
        if task.len == 0 {
            return self.end(task, Ok(()));
        }
        let image = self.image(task.owner);
        match task.work {
            Work::Read => self.read(shared, &image, task),
            Work::Zero | Work::Discard => self.unmap(shared, &image, task),
            _ => self.write(shared, &image, task),
        }
    }

    fn read(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        if let Some(run) = shared.readable(image, task.offset, task.len) {
            return self.transfer(Op::Read, run, task);
        }
        // A write on another queue may have mapped it since the lookup above.
        if let (false, len) = shared.status(image, task.offset, task.len.min(MAX_HOLE_BYTES)) {
            let rest = task.split_off(len);
            // SAFETY: it is a read, and a task that takes a step has nothing at the device.
            unsafe { task.memory.clear() };
            task = rest;
            if len == MAX_HOLE_BYTES {
                self.runnable = true;
                return Step::Stall(task);
            }
        }
        Step::Again(task)
    }

    fn write(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        let has_data = task.work == Work::Write;
        let most = if has_data { task.len } else { task.len.min(shared.geometry.cluster_bytes()) };
        let Some(run) = shared.writable(image, task.offset, most) else {
            return self.begin_fill(shared, image, task);
        };
        if has_data {
            return self.transfer(Op::Write, run, task);
        }
        if !self.has_buffer() {
            return Step::Stall(task);
        }
        let mut zeros = self.take_buffer();
        zeros.set_len(run.len as usize);
        zeros.fill(0);
        self.fork(&mut task, run.len);
        self.send(Request::write(run.offset, zeros), Flight::Last(task));
        Step::Gone
    }

    fn transfer(&mut self, op: Op, run: Run, mut task: Task) -> Step {
        self.fork(&mut task, run.len);
        // SAFETY: `op` is the job's, and the flight keeps the task until the command completes.
        let request = unsafe { task.memory.request(op, run.offset) };
        self.send(request, Flight::Last(task));
        Step::Gone
    }

    fn unmap(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        let mut state = shared.state();
        let (index, within) = shared.locate(task.offset);
        let size_bytes = state.metadata.catalog.get(image.slot).label.size_bytes;
        // The last cluster counts as whole even if the volume ends inside it.
        let end = task.offset + task.len;
        let whole = index..if end >= size_bytes { u64::MAX } else { shared.locate(end).0 };
        if within == 0 && !whole.is_empty() {
            return self.unmap_clusters(shared, &mut state, image, whole, task);
        }
        drop(state);
        let len = task.len.min(shared.geometry.cluster_bytes() - within);
        if task.work == Work::Zero && image.map.cluster(index).is_some() {
            self.fork(&mut task, len);
            task.work = Work::Clear;
        } else {
            task.skip(len);
        }
        Step::Again(task)
    }

    fn unmap_clusters(
        &mut self,
        shared: &Shared<H>,
        state: &mut State,
        image: &Image,
        whole: Range<u64>,
        mut task: Task,
    ) -> Step {
        let cut = image.map.first_cut(&whole);
        if let Err(error) = state.check_health().and_then(|()| state.metadata.unmap(image, &cut)) {
            // Only a cut in a shared part of the map can lack space for good. Discard is a hint,
            // and a snapshot or clone would have kept those clusters anyway.
            let is_hopeless = error.kind() == ErrorKind::NoSpace && state.reclaimable().is_none();
            if !(task.work == Work::Discard && is_hopeless && state.failure.is_none()) {
                return self.reclaim_or_end(state, task, error);
            }
        }
        let end = cut.range.end.min(whole.end).saturating_mul(shared.geometry.cluster_bytes());
        task.skip(task.len.min(end - task.offset));
        task.wait = state.due_commit();
        Step::Again(task)
    }

    /// Has a task that found the pool full wait for the space that is on its way back, if any.
    pub(super) fn reclaim_or_end(&mut self, state: &State, mut task: Task, error: Error) -> Step {
        let may_wait = error.kind() == ErrorKind::NoSpace
            && state.failure.is_none()
            && task.reclaims < MAX_RECLAIMS;
        let Some(generation) = state.reclaimable().filter(|_| may_wait) else {
            return self.end(task, Err(error));
        };
        task.reclaims += 1;
        task.wait = Some(Wait { generation, for_release: true });
        Step::Again(task)
    }
}
