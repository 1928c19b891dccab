//! Orders overlapping writes to a volume, among all contexts of the process.
//!
//! A write to part of a block is a read-modify-write (RMW), which would write back stale data over
//! a concurrent write to that block. So each write takes a ticket, and waits for the earlier writes
//! that it overlaps if either of the two is an RMW.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use blkring_capi_common::{lock, signal};

use super::{Shared, Task};

/// Keyed by the volume's name alone, because one pool can have many addresses. Volumes of the same
/// name in different pools merely wait for each other needlessly.
static VOLUMES: Mutex<BTreeMap<String, Weak<WriteOrder>>> = Mutex::new(BTreeMap::new());

/// The writes to one volume that have started or are about to.
#[derive(Default)]
pub(super) struct WriteOrder(Mutex<State>);

#[derive(Default)]
struct State {
    next_number: u64,
    writes: BTreeMap<u64, Write>,
    rmw_count: usize,
    /// The engines whose worker is to be woken when a write ends.
    waiters: Vec<Arc<Shared>>,
}

struct Write {
    /// The byte range, rounded out to whole blocks.
    range: Range<u64>,
    is_rmw: bool,
}

/// A write's place in the order, which it gives up when this is dropped.
pub(super) struct Ticket {
    order: Arc<WriteOrder>,
    number: u64,
}

impl WriteOrder {
    pub(super) fn of(volume: &str) -> Arc<Self> {
        let mut volumes = lock(&VOLUMES);
        volumes.retain(|_, order| order.strong_count() != 0);
        let order = volumes.get(volume).and_then(Weak::upgrade).unwrap_or_default();
        volumes.insert(volume.to_owned(), Arc::downgrade(&order));
        order
    }

    pub(super) fn ticket(self: &Arc<Self>, task: &Task, block_bytes: usize) -> Ticket {
        let (range, is_rmw) = (task.block_range(block_bytes), !task.is_aligned(block_bytes));
        let mut state = lock(&self.0);
        let number = state.next_number;
        state.next_number += 1;
        state.rmw_count += usize::from(is_rmw);
        state.writes.insert(number, Write { range, is_rmw });
        Ticket { order: self.clone(), number }
    }
}

impl Ticket {
    /// Whether the write may start. If not, `engine`'s worker is woken when that may have changed.
    pub(super) fn is_ready(&self, engine: &Arc<Shared>) -> bool {
        let mut state = lock(&self.order.0);
        let ours = &state.writes[&self.number];
        let must_wait = state.rmw_count != 0
            && state.writes.range(..self.number).any(|(_, theirs)| {
                (ours.is_rmw || theirs.is_rmw)
                    && theirs.range.start < ours.range.end
                    && ours.range.start < theirs.range.end
            });
        if must_wait && !state.waiters.iter().any(|waiter| Arc::ptr_eq(waiter, engine)) {
            state.waiters.push(engine.clone());
        }
        !must_wait
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = lock(&self.order.0);
        let write = state.writes.remove(&self.number);
        state.rmw_count -= usize::from(write.is_some_and(|write| write.is_rmw));
        state.waiters.drain(..).for_each(|waiter| signal(&waiter.wake_worker));
    }
}
