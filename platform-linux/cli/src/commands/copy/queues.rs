//! A queue on each side, for each thread.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use blkring::{Device, Queue, Result};

/// Pieces in flight among all threads. More would only push each other out of the cache.
const TOTAL_DEPTH: usize = 32;
const MAX_DEPTH: usize = 16;
/// A server with room for only so many clients leaves the others waiting, and says nothing.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Queues {
    pub(super) source: Queue,
    pub(super) target: Queue,
}

impl Queues {
    /// One pair, and as many of `threads - 1` more as can be had soon.
    pub(super) fn for_threads(
        source: &Device,
        target: &Device,
        threads: usize,
    ) -> Result<(Self, Vec<Self>)> {
        let depth = MAX_DEPTH.min(TOTAL_DEPTH / threads);
        let first = Self::new(source, target, depth)?;
        let (sender, receiver) = mpsc::channel();
        for sender in std::iter::repeat_n(sender, threads - 1) {
            let devices = (source.clone(), target.clone());
            let _ = thread::Builder::new().spawn(move || {
                let queues = Self::new(&devices.0, &devices.1, depth);
                // Closing a device is not left to a thread that nobody waits for.
                drop(devices);
                sender.send(queues).is_ok()
            });
        }
        let deadline = Instant::now() + PATIENCE;
        let next =
            || receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
        Ok((first, std::iter::from_fn(next).flatten().collect()))
    }

    /// The source has room for an extents request besides.
    fn new(source: &Device, target: &Device, depth: usize) -> Result<Self> {
        Ok(Self { source: source.queue(depth + 1)?, target: target.queue(depth)? })
    }
}
