//! A lock on ranges of a device, which keeps each blocking call atomic with respect to the others.
//!
//! Without it, two unaligned writes to one block would both read the block, and the later one would
//! undo the earlier one.

use std::ops::Range;
use std::sync::{Condvar, Mutex};

use crate::sys::sync::{ignore_poison, lock};

#[derive(Default)]
pub(super) struct RangeLock {
    state: Mutex<State>,
    has_unlocked: Condvar,
}

#[derive(Default)]
struct State {
    /// The ranges that are held or wanted, in order of arrival. Each waits only for earlier ones, so
    /// readers cannot starve a writer.
    entries: Vec<Entry>,
    next_id: u64,
    waiters: usize,
}

struct Entry {
    id: u64,
    range: Range<u64>,
    is_exclusive: bool,
}

pub(super) struct RangeGuard<'a> {
    lock: &'a RangeLock,
    id: u64,
}

impl RangeLock {
    /// Waits until no earlier holder overlaps `range`, other than shared ones if this is shared too.
    pub(super) fn lock(&self, range: Range<u64>, is_exclusive: bool) -> RangeGuard<'_> {
        let mut state = lock(&self.state);
        let id = state.next_id;
        state.next_id += 1;
        state.entries.push(Entry { id, range: range.clone(), is_exclusive });
        let conflicts = |other: &Entry| {
            other.id < id
                && (is_exclusive || other.is_exclusive)
                && other.range.start.max(range.start) < other.range.end.min(range.end)
        };
        while state.entries.iter().any(conflicts) {
            state.waiters += 1;
            state = ignore_poison(self.has_unlocked.wait(state));
            state.waiters -= 1;
        }
        RangeGuard { lock: self, id }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.lock.state);
        state.entries.retain(|entry| entry.id != self.id);
        // Notifying costs a system call even if no thread is waiting.
        if state.waiters != 0 {
            self.lock.has_unlocked.notify_all();
        }
    }
}
