//! Getting space back after a commit: "Release late" of `docs/volume-format.md`.

use alloc::vec::Vec;
use core::ops::Range;

use blkring_core::Request;

use super::Shared;
use super::lane::{Flight, Lane};
use crate::volume::Host;
use crate::volume::meta::retired::Retired;

const TRIMS_AT_ONCE: usize = 8;

/// What one durable commit retired.
pub(super) struct Release {
    generation: u64,
    retired: Retired,
    /// The epoch before which I/O may be using it. `None` once all that has ended.
    epoch: Option<u32>,
    /// Clusters without a reference, which the device is told to forget before they are free.
    unused: Vec<Range<u32>>,
    trims_in_flight: usize,
}

impl Release {
    pub(super) fn new(generation: u64, retired: Retired, epoch: Option<u32>) -> Self {
        Self { generation, retired, epoch, unused: Vec::new(), trims_in_flight: 0 }
    }

    fn release_some<H: Host>(&mut self, shared: &Shared<H>) {
        let mut unused = Vec::new();
        let mut state = shared.state();
        // SAFETY: the epoch has drained, or nothing was retired that a walk could see.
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

impl<H: Host> Lane<H> {
    pub(super) fn continue_release(&mut self, shared: &Shared<H>) {
        let Some(mut release) = self.releases.pop_front() else { return };
        release.epoch = release.epoch.filter(|&epoch| !shared.has_drained(epoch));
        if release.epoch.is_some() {
            self.needs_help = true;
            return self.releases.push_front(release);
        }
        if release.unused.is_empty() && !release.retired.is_empty() {
            release.release_some(shared);
            self.runnable = true;
        }
        while release.trims_in_flight < TRIMS_AT_ONCE
            && self.has_room()
            && let Some(clusters) = release.unused.pop()
        {
            let [offset, len] =
                [clusters.start, clusters.len() as u32].map(|count| shared.geometry.bytes(count));
            release.trims_in_flight += 1;
            self.send(Request::discard(offset, len), Flight::Trim(clusters));
        }
        if release.retired.is_empty() && release.unused.is_empty() && release.trims_in_flight == 0 {
            shared.state().unreleased.remove(&release.generation);
            self.runnable = true;
        } else {
            self.releases.push_front(release);
        }
    }

    /// Whether the device took the hint makes no difference to the pool.
    pub(super) fn end_trim(&mut self, shared: &Shared<H>, clusters: Range<u32>) {
        let mut state = shared.state();
        clusters.for_each(|cluster| state.metadata.space.free(cluster));
        self.releases.front_mut().expect("a release outlasts its trims").trims_in_flight -= 1;
    }
}
