//! Delays the wake-up of a deep queue so that replies arrive in batches, like interrupt coalescing.
//!
//! A client that wakes for each reply receives one reply and sends one new request at a time, which
//! costs three system calls per request. While the server has enough requests to work on, a short
//! timed sleep turns those into batches. The sleep's length adapts. Coalescing backs off when a
//! sleep collects too few replies, or so many that the server may have been idle.

use std::time::Duration;

/// With fewer requests in flight, the queue always wakes for the first reply.
const MIN_IN_FLIGHT: u32 = 16;
/// The number of replies that a sleep should collect. Fewer than half as many do not justify it.
const TARGET_BATCH: u32 = 8;
/// Half of a default socket buffer. The server blocks when that buffer is full.
const MAX_BATCH_BYTES: usize = 100 << 10;
/// The kernel adds the thread's timer slack to each sleep: 50 microseconds by default.
const MIN_SLEEP: Duration = Duration::from_micros(5);
const SLEEP_STEP: Duration = Duration::from_micros(15);
const MAX_SLEEP: Duration = Duration::from_micros(125);
/// The most waits that are left uncoalesced between two attempts.
const MAX_BACKOFF: u32 = 256;

#[derive(Debug)]
pub(super) struct ReplyCoalescer {
    sleep: Duration,
    /// How many more waits to leave uncoalesced.
    waits_to_skip: u32,
    /// What `waits_to_skip` becomes after the next ineffective sleep. It doubles each time.
    backoff: u32,
}

impl ReplyCoalescer {
    pub(super) const fn new() -> Self {
        Self { sleep: MIN_SLEEP, waits_to_skip: 0, backoff: 1 }
    }

    /// How long to sleep before polling, or `None` to wait for the first reply as usual.
    pub(super) fn next_sleep(&mut self, in_flight: u32) -> Option<Duration> {
        let should_coalesce = self.waits_to_skip == 0 && in_flight >= MIN_IN_FLIGHT;
        self.waits_to_skip = self.waits_to_skip.saturating_sub(1);
        should_coalesce.then_some(self.sleep)
    }

    /// Adapts to the result of a sleep that began with `in_flight` requests, and during which
    /// `replies` replies of `bytes` bytes in total arrived.
    pub(super) fn record_batch(&mut self, in_flight: u32, replies: u32, bytes: usize) {
        let is_too_large = replies > in_flight - in_flight / 4 || bytes > MAX_BATCH_BYTES;
        let is_ineffective = match is_too_large {
            true => self.sleep == MIN_SLEEP,
            false => replies == 0 || (self.sleep == MAX_SLEEP && replies < TARGET_BATCH / 2),
        };
        if is_too_large || replies > in_flight / 2 {
            self.sleep = self.sleep.saturating_sub(SLEEP_STEP).max(MIN_SLEEP);
        } else if replies < TARGET_BATCH {
            self.sleep = (self.sleep + SLEEP_STEP).min(MAX_SLEEP);
        }
        (self.waits_to_skip, self.backoff) = match is_ineffective {
            true => (self.backoff, (2 * self.backoff).min(MAX_BACKOFF)),
            false => (0, 1),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::ReplyCoalescer;

    /// Simulates 1,000 waits on a server with a steady rate, and returns the size of each batch
    /// that a coalescing sleep collected.
    fn batches(in_flight: u32, replies_per_ms: u32, reply_bytes: usize) -> Vec<u32> {
        let mut coalescer = ReplyCoalescer::new();
        let wait = |_| {
            let microseconds = coalescer.next_sleep(in_flight)?.as_micros() as u32 + 50;
            let replies = (microseconds * replies_per_ms / 1000).min(in_flight);
            coalescer.record_batch(in_flight, replies, replies as usize * reply_bytes);
            Some(replies)
        };
        (0..1000).filter_map(wait).collect()
    }

    #[test]
    fn a_batch_takes_at_most_half_of_the_requests_in_flight() {
        for rate in [50, 100, 250] {
            let batches = batches(32, rate, 4096);
            assert!(batches.len() == 1000 && (8..=16).contains(&batches[999]), "{batches:?}");
        }
    }

    #[test]
    fn coalescing_backs_off_where_it_does_not_help() {
        assert_eq!(batches(15, 100, 4096), [0u32; 0]);
        for (rate, reply_bytes) in [(1, 4096), (15, 4096), (1000, 512), (100, 64 << 10)] {
            assert!(batches(32, rate, reply_bytes).len() < 25, "{rate} of {reply_bytes}");
        }
    }
}
