//! Serialises the writes and management commands for each zone, which the kernel does not do for
//! passthrough commands.

use crate::driver::{Job, NvmeOp, Tag};
use crate::{Command, Op};

/// For each zone, a linked list of jobs, of which only the first has been submitted to the kernel.
pub(super) struct ZoneOrder {
    zone_bytes: u64,
    /// Each zone that has a list, with the index of the list's last job.
    last: Vec<(u64, usize)>,
    /// The successor of each job in its list, by job index.
    next: Vec<Option<Tag>>,
}

impl ZoneOrder {
    pub(super) fn new(zone_bytes: u64, depth: usize) -> Self {
        Self { zone_bytes, last: Vec::with_capacity(depth), next: vec![None; depth] }
    }

    /// The zone in which `command` must be ordered, if any. Appends need no ordering, because the
    /// device reports where it wrote each.
    fn zone(&self, command: Command) -> Option<u64> {
        let needs_order = matches!(command.op, Op::Write | Op::WriteZeroes | Op::Zone(_))
            || matches!(command.op, Op::Nvme(op) if op.modifies() && op != NvmeOp::DiscardRanges);
        needs_order.then(|| command.offset / self.zone_bytes)
    }

    /// Whether a new job may be submitted now. If not, [`release`](Self::release) returns it later.
    pub(super) fn admit(&mut self, job: &Job<'_>) -> bool {
        let Some(zone) = self.zone(job.command()) else { return true };
        let Some((_, last)) = self.last.iter_mut().find(|(known, _)| *known == zone) else {
            self.last.push((zone, job.index()));
            return true;
        };
        self.next[std::mem::replace(last, job.index())] = Some(job.tag());
        false
    }

    /// Removes a job that is waiting for another, and returns whether it was.
    pub(super) fn withdraw(&mut self, job: &Job<'_>) -> bool {
        let Some(previous) = self.next.iter().position(|next| *next == Some(job.tag())) else {
            return false;
        };
        self.next[previous] = self.next[job.index()].take();
        for (_, last) in self.last.iter_mut().filter(|(_, last)| *last == job.index()) {
            *last = previous;
        }
        true
    }

    /// Removes a job that is about to finish, and returns the job that was waiting for it.
    pub(super) fn release(&mut self, job: &Job<'_>) -> Option<Tag> {
        let zone = self.zone(job.command())?;
        self.last.retain(|chain| *chain != (zone, job.index()));
        self.next[job.index()].take()
    }
}
