//! Frees the space that a commit retired, once the commit is durable and earlier I/O has drained.
//! It implements the rule "Release late" of `docs/volume-format.md`.

#![allow(unsafe_code, reason = "frees retired map nodes after their grace period")]

use alloc::vec::Vec;
use core::ops::Range;

use blkring_core::Request;

use super::Shared;
use super::backing_queue::{BackingQueue, InFlight};
use crate::volume::Host;
use crate::volume::meta::retired::Retired;

const MAX_DISCARDS_IN_FLIGHT: usize = 8;

/// The progress of releasing what one durable commit retired.
pub(super) struct Release {
    generation: u64,
    retired: Retired,
    /// The epoch that must drain before anything is released. `None` once it has drained, or if no
    /// I/O can be using what was retired.
    epoch: Option<u32>,
    /// Clusters that have lost their last reference. They are discarded on the backing device
    /// before they become free.
    unused: Vec<Range<u32>>,
    discards_in_flight: usize,
}

impl Release {
    pub(super) fn new(generation: u64, retired: Retired, epoch: Option<u32>) -> Self {
        Self { generation, retired, epoch, unused: Vec::new(), discards_in_flight: 0 }
    }

    fn release_some<H: Host>(&mut self, shared: &Shared<H>) {
        let mut unused = Vec::new();
        let mut state = shared.state();
        // SAFETY: `continue_release` calls this only when `epoch` is `None`. Either the epoch has
        // drained, so that all earlier lookups have finished, or no node or cluster was retired.
        unsafe { self.retired.release_some(&mut state.metadata.space, &mut unused) };
        if shared.device.max_discard == 0 {
            unused.drain(..).for_each(|cluster| state.metadata.space.free(cluster));
        }
        drop(state);
        unused.sort_unstable();
        let runs = unused.chunk_by(|cluster, next| cluster + 1 == *next);
        self.unused.extend(runs.map(|run| run[0]..run[0] + run.len() as u32));
    }
}

impl<H: Host> BackingQueue<H> {
    pub(super) fn continue_release(&mut self, shared: &Shared<H>) {
        let Some(mut release) = self.releases.pop_front() else { return };
        release.epoch = release.epoch.filter(|&epoch| !shared.has_drained(epoch));
        if release.epoch.is_some() {
            self.waits_for_others = true;
            return self.releases.push_front(release);
        }
        if release.unused.is_empty() && !release.retired.is_empty() {
            release.release_some(shared);
            self.runnable = true;
        }
        while release.discards_in_flight < MAX_DISCARDS_IN_FLIGHT
            && self.has_free_slot()
            && let Some(clusters) = release.unused.pop()
        {
            let [offset, len] =
                [clusters.start, clusters.len() as u32].map(|count| shared.geometry.bytes(count));
            release.discards_in_flight += 1;
            self.send(Request::discard(offset, len), InFlight::Discard(clusters));
        }
        if release.retired.is_empty()
            && release.unused.is_empty()
            && release.discards_in_flight == 0
        {
            shared.state().unreleased.remove(&release.generation);
            self.runnable = true;
        } else {
            self.releases.push_front(release);
        }
    }

    /// Frees the clusters of a completed discard. A discard is only a hint, so its result is
    /// ignored.
    pub(super) fn complete_discard(&mut self, shared: &Shared<H>, clusters: Range<u32>) {
        let mut state = shared.state();
        clusters.for_each(|cluster| state.metadata.space.free(cluster));
        self.releases.front_mut().expect("a release outlives its discards").discards_in_flight -= 1;
    }
}
