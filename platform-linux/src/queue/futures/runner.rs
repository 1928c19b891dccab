//! Polls the queue under the futures, and arranges the wake-up for the next poll.
//!
//! A request at depth 1 must cost no system call beyond sending it, waiting and receiving it. So the
//! wakers stay in the epoll set between requests, and the timer is set once for many requests. The
//! wakers are edge-triggered, so nothing has to be cleared, and the set can be nested in tokio's.

use std::time::Duration;

use crate::queue::poller::{Poller, Trigger, WatchList};
use crate::queue::{Queue, TICK, next_check};
use crate::sys::clock::now;
use crate::{Completion, Result};

/// After this many events in a row that no request was waiting for, the wakers leave the epoll set.
const MAX_IDLE_EVENTS: u32 = 4;

#[derive(Debug)]
pub(super) struct Runner {
    pub(super) queue: Queue,
    /// A poll queue has none.
    pub(super) poller: Option<Poller>,
    /// What the last poll collected.
    pub(super) completions: Vec<Completion>,
    watched: WatchList,
    next_tick: Duration,
    idle_events: u32,
}

impl Runner {
    pub(super) fn new(mut queue: Queue) -> Result<Self> {
        queue.keep_notifications_on();
        Ok(Self {
            poller: (!queue.is_polled).then(Poller::new).transpose()?,
            completions: Vec::with_capacity(queue.depth()),
            queue,
            watched: WatchList::new(0, Trigger::Edge),
            next_tick: Duration::ZERO,
            idle_events: 0,
        })
    }

    /// Polls once. `is_notified` says that the poller has had an event since the last poll. If
    /// requests remain outstanding, the next event comes by `deadline`.
    pub(super) fn poll(&mut self, is_notified: bool, deadline: Duration) {
        let Self { queue, poller, completions, watched, next_tick, idle_events } = self;
        let Some(poller) = poller else {
            queue.poll();
            return completions.extend(std::iter::from_fn(|| queue.pop()));
        };
        if queue.outstanding() == 0 {
            // Requests that complete as they are sent, such as reads from the page cache, would go
            // on making events that nothing waits for.
            *idle_events = idle_events.saturating_add(is_notified.into());
            if *idle_events >= MAX_IDLE_EVENTS {
                poller.watch_only_counters(watched);
            }
            return;
        }
        let (has_completions, time) = (queue.poll(), now());
        if is_notified && !has_completions || time >= *next_tick {
            queue.inner.tick();
            *next_tick = time + TICK;
        }
        completions.extend(std::iter::from_fn(|| queue.pop()));
        if queue.outstanding() == 0 {
            return;
        }
        *idle_events = 0;
        queue.watch_wakers(poller, watched);
        // A poll may leave data in a socket, and what is left makes no new edge.
        if queue.inner.is_runnable() || is_notified && queue.has_ready_waker() {
            poller.set_readable();
        } else {
            poller.wake_by(time, next_check(&queue.inner, time).min(*next_tick).min(deadline));
        }
    }
}
