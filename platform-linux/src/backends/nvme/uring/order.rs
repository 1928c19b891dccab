//! Keeps the changes to each zone in order, which the kernel does not do for passthrough.

use crate::driver::{Job, Tag};
use crate::{Command, Op};

/// For each zone, a chain of jobs of which only the first is with the kernel.
pub(super) struct ZoneOrder {
    zone_bytes: u64,
    /// Each zone that has a chain, with the index of the chain's last job.
    last: Vec<(u64, usize)>,
    /// By job index.
    next: Vec<Option<Tag>>,
}

impl ZoneOrder {
    pub(super) fn new(zone_bytes: u64, depth: usize) -> Self {
        Self { zone_bytes, last: Vec::with_capacity(depth), next: vec![None; depth] }
    }

    /// Appends need no order: the device says where each has landed.
    fn zone(&self, command: Command) -> Option<u64> {
        let needs_order = matches!(command.op, Op::Write | Op::WriteZeroes | Op::Zone(_));
        needs_order.then(|| command.offset / self.zone_bytes)
    }

    /// Whether a new job may go now. If not, [`release`](Self::release) gives it in its turn.
    pub(super) fn admit(&mut self, job: &Job<'_>) -> bool {
        let Some(zone) = self.zone(job.command()) else { return true };
        let Some((_, last)) = self.last.iter_mut().find(|(known, _)| *known == zone) else {
            self.last.push((zone, job.index()));
            return true;
        };
        self.next[std::mem::replace(last, job.index())] = Some(job.tag());
        false
    }

    /// The job that has waited for this one, which is ending.
    pub(super) fn release(&mut self, job: &Job<'_>) -> Option<Tag> {
        let zone = self.zone(job.command())?;
        self.last.retain(|chain| *chain != (zone, job.index()));
        self.next[job.index()].take()
    }
}
