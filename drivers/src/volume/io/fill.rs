//! Writing where a volume has no cluster of its own: fill a new one, and only then map it.

use core::ops::Range;
use core::sync::atomic::Ordering;

use blkring_core::{Buffer, Error, Op, Request};

use super::lane::{Flight, Lane};
use super::task::{Step, Task, Work};
use super::{Shared, State};
use crate::volume::Host;
use crate::volume::meta::catalog::Image;

/// The most clusters that one fill takes.
const MAX_CLUSTERS: u64 = 256;

/// New clusters that are being written.
pub(super) struct Fill {
    clusters: Range<u32>,
    /// `None` if the caller's data covers them, and goes straight to the device.
    copy: Option<Merge>,
}

/// The filling of one cluster with its old contents around the caller's data.
struct Merge {
    /// The old cluster, or `None` for zeros. The copy holds a reference to it, so that it is not
    /// reused, and cannot become unshared and be overwritten.
    source: Option<u32>,
    is_reading: bool,
}

impl<H: Host> Lane<H> {
    pub(super) fn begin_fill(&mut self, shared: &Shared<H>, image: &Image, mut task: Task) -> Step {
        let (index, within) = shared.locate(task.offset);
        let whole =
            if within == 0 && task.work == Work::Write { shared.locate(task.len).0 } else { 0 };
        if image.frozen.load(Ordering::Acquire) {
            self.needs_help = true;
            return Step::Stall(task);
        }
        if whole == 0 && !self.has_buffer() {
            return Step::Stall(task);
        }
        let mut state = shared.state();
        if let Some(&lane) = state.filling.get(&(image.slot, index)) {
            self.needs_help |= lane != self.id();
            return Step::Stall(task);
        }
        let indexes = index..index + whole.clamp(1, MAX_CLUSTERS);
        let wanted = indexes
            .take_while(|&index| image.map.unshared_cluster(index, &shared.counts).is_none())
            .count();
        if wanted == 0 {
            return Step::Again(task);
        }
        let clusters = match state
            .check_health()
            .and_then(|()| state.metadata.space.take_clusters(wanted as u32))
        {
            Ok(clusters) => clusters,
            Err(error) => return self.reclaim_or_end(&state, task, error),
        };
        let copy = (whole == 0).then(|| self.claim_source(&mut state, image, index));
        drop(state);
        let len = task.len.min(shared.geometry.bytes(clusters.len() as u32) - within);
        self.fork(&mut task, len);
        self.send_fill(shared, task, Fill { clusters, copy });
        Step::Gone
    }

    fn claim_source(&self, state: &mut State, image: &Image, index: u64) -> Merge {
        let source = image.map.cluster(index);
        if let Some(source) = source {
            state.metadata.space.add_reference(source);
        }
        state.filling.insert((image.slot, index), self.id());
        Merge { source, is_reading: source.is_some() }
    }

    fn send_fill(&mut self, shared: &Shared<H>, task: Task, fill: Fill) {
        let Some(copy) = &fill.copy else {
            // SAFETY: it is a write, and the flight keeps the task until the command completes.
            let request = unsafe {
                task.memory.request(Op::Write, shared.geometry.bytes(fill.clusters.start))
            };
            return self.send(request, Flight::Fill(task, fill));
        };
        let mut buffer = self.take_buffer();
        buffer.set_len(shared.geometry.cluster_bytes() as usize);
        if let Some(source) = copy.source {
            self.send(
                Request::read(shared.geometry.bytes(source), buffer),
                Flight::Fill(task, fill),
            );
        } else {
            buffer.fill(0);
            self.write_copy(shared, task, fill, buffer);
        }
    }

    fn write_copy(&mut self, shared: &Shared<H>, task: Task, fill: Fill, mut buffer: Buffer) {
        let (_, within) = shared.locate(task.offset);
        task.memory.copy_to(&mut buffer[within as usize..][..task.len as usize]);
        let request = Request::write(shared.geometry.bytes(fill.clusters.start), buffer);
        self.send(request, Flight::Fill(task, fill));
    }

    /// One command of a fill has completed, which leaves room for another.
    pub(super) fn continue_fill(
        &mut self,
        shared: &Shared<H>,
        task: Task,
        mut fill: Fill,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        if let Some(copy) = fill.copy.as_mut().filter(|copy| copy.is_reading && result.is_ok()) {
            copy.is_reading = false;
            self.runnable = true;
            return self.write_copy(
                shared,
                task,
                fill,
                buffer.expect("a read gives its buffer back"),
            );
        }
        self.keep_buffer(buffer);
        let (image, mut state) = (self.image(task.owner), shared.state());
        let (index, _) = shared.locate(task.offset);
        let step = match result {
            // A discard, a rollback or a larger write came between, so the copy is out of date.
            Ok(())
                if fill
                    .copy
                    .as_ref()
                    .is_some_and(|copy| copy.source != image.map.cluster(index)) =>
            {
                Step::Again(task)
            }
            Ok(()) => self.map_filled(shared, &mut state, &image, task, &mut fill.clusters),
            Err(error) => self.end(task, Err(error)),
        };
        if fill.copy.is_some() {
            state.filling.remove(&(image.slot, index));
        }
        for cluster in fill.clusters.chain(fill.copy.and_then(|copy| copy.source)) {
            state.metadata.space.give_back(cluster);
        }
        if let Step::Again(task) = step {
            self.ready.push_back(task);
        }
    }

    /// Leaves in `clusters` those that could not be mapped.
    fn map_filled(
        &mut self,
        shared: &Shared<H>,
        state: &mut State,
        image: &Image,
        mut task: Task,
        clusters: &mut Range<u32>,
    ) -> Step {
        for cluster in clusters.clone() {
            let (index, within) = shared.locate(task.offset);
            if let Err(error) =
                state.check_health().and_then(|()| state.metadata.map(image, index, cluster))
            {
                return self.reclaim_or_end(state, task, error);
            }
            clusters.start += 1;
            task.skip(task.len.min(shared.geometry.cluster_bytes() - within));
        }
        task.wait = state.due_commit();
        if task.wait.is_some() { Step::Again(task) } else { self.end(task, Ok(())) }
    }
}
