//! Creates a source queue and a target queue for each thread.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use blkring::{Device, Queue, Result};

/// The most pieces in flight across all threads. More would evict each other from the CPU cache.
const TOTAL_DEPTH: usize = 32;
const MAX_DEPTH: usize = 16;
/// How long to wait for the extra queues. A server at its connection limit does not refuse further
/// clients; it leaves them waiting.
const EXTRA_QUEUE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Queues {
    pub(super) source: Queue,
    pub(super) target: Queue,
}

impl Queues {
    /// Returns one pair of queues, and up to `threads - 1` more that were created within
    /// `EXTRA_QUEUE_TIMEOUT`.
    pub(super) fn for_threads(
        source: &Device,
        target: &Device,
        threads: usize,
    ) -> Result<(Self, Vec<Self>)> {
        // An idle queue would take up one of the connections that a server allows.
        source.close_sync_queue();
        target.close_sync_queue();
        let depth = MAX_DEPTH.min(TOTAL_DEPTH / threads);
        let first = Self::new(source, target, depth)?;
        let (sender, receiver) = mpsc::channel();
        for sender in std::iter::repeat_n(sender, threads - 1) {
            let devices = (source.clone(), target.clone());
            let _ = thread::Builder::new().spawn(move || {
                let queues = Self::new(&devices.0, &devices.1, depth);
                // Release the handles before sending. This thread is never joined, so it should not
                // be the one that closes a device.
                drop(devices);
                sender.send(queues).is_ok()
            });
        }
        let deadline = Instant::now() + EXTRA_QUEUE_TIMEOUT;
        let next =
            || receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
        Ok((first, std::iter::from_fn(next).flatten().collect()))
    }

    /// The source queue has one extra entry, for the extents request.
    fn new(source: &Device, target: &Device, depth: usize) -> Result<Self> {
        Ok(Self { source: source.queue(depth + 1)?, target: target.queue(depth)? })
    }
}
