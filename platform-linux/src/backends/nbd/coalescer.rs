//! Lets replies gather before a deep queue is woken, as interrupt coalescing does.
//!
//! A client that wakes for each reply takes it alone and sends its successor alone, which costs
//! three system calls a request. While the server has plenty to work on, a short nap turns those
//! into batches. Naps stop when they gather too little, or so much that the server may stand idle.

use std::time::Duration;

const MIN_IN_FLIGHT: u32 = 16;
/// A nap should gather this many replies, and is not worth taking for less than half as many.
const GOOD_BATCH: u32 = 8;
/// Half of a default socket buffer. A server stops when that is full.
const MAX_BATCH_BYTES: usize = 100 << 10;
/// The kernel adds the thread's timer slack to each nap: 50 microseconds by default.
const SHORTEST: Duration = Duration::from_micros(5);
const STEP: Duration = Duration::from_micros(15);
const LONGEST: Duration = Duration::from_micros(125);
/// The most sleeps that pass between two tries.
const MAX_BACKOFF: u32 = 256;

#[derive(Debug)]
pub(super) struct Pacer {
    nap: Duration,
    /// How many sleeps are yet to pass without a nap.
    rest: u32,
    backoff: u32,
}

impl Pacer {
    pub(super) const fn new() -> Self {
        Self { nap: SHORTEST, rest: 0, backoff: 1 }
    }

    /// How long to nap, if at all, instead of sleeping until the first reply.
    pub(super) fn nap(&mut self, in_flight: u32) -> Option<Duration> {
        let is_due = self.rest == 0 && in_flight >= MIN_IN_FLIGHT;
        self.rest = self.rest.saturating_sub(1);
        is_due.then_some(self.nap)
    }

    /// Learns that a nap with `in_flight` requests gathered so many `replies` and `bytes`.
    pub(super) fn gathered(&mut self, in_flight: u32, replies: u32, bytes: usize) {
        let is_too_much = replies > in_flight - in_flight / 4 || bytes > MAX_BATCH_BYTES;
        let is_futile = match is_too_much {
            true => self.nap == SHORTEST,
            false => replies == 0 || (self.nap == LONGEST && replies < GOOD_BATCH / 2),
        };
        if is_too_much || replies > in_flight / 2 {
            self.nap = self.nap.saturating_sub(STEP).max(SHORTEST);
        } else if replies < GOOD_BATCH {
            self.nap = (self.nap + STEP).min(LONGEST);
        }
        (self.rest, self.backoff) = match is_futile {
            true => (self.backoff, (2 * self.backoff).min(MAX_BACKOFF)),
            false => (0, 1),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::Pacer;

    /// The batches that naps gather in 1,000 sleeps, from a server of a steady rate.
    fn batches(in_flight: u32, replies_per_ms: u32, reply_bytes: usize) -> Vec<u32> {
        let mut pacer = Pacer::new();
        let sleep = |_| {
            let microseconds = pacer.nap(in_flight)?.as_micros() as u32 + 50;
            let replies = (microseconds * replies_per_ms / 1000).min(in_flight);
            pacer.gathered(in_flight, replies, replies as usize * reply_bytes);
            Some(replies)
        };
        (0..1000).filter_map(sleep).collect()
    }

    #[test]
    fn a_busy_server_is_left_half_of_its_work() {
        for rate in [50, 100, 250] {
            let batches = batches(32, rate, 4096);
            assert!(batches.len() == 1000 && (8..=16).contains(&batches[999]), "{batches:?}");
        }
    }

    #[test]
    fn naps_are_rare_where_they_do_not_help() {
        assert_eq!(batches(15, 100, 4096), []);
        for (rate, reply_bytes) in [(1, 4096), (15, 4096), (1000, 512), (100, 64 << 10)] {
            assert!(batches(32, rate, reply_bytes).len() < 25, "{rate} of {reply_bytes}");
        }
    }
}
