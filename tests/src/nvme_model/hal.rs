//! A HAL for running the `no_std` driver directly on the model.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::allocate;
use blkring::nvme::Transport;
use blkring::{Buffer, Domain, RequestError};
use blkring_drivers::hal::Hal;

use super::Model;

/// Allocates memory with non-zero contents, and has a simulated clock that advances only in
/// [`advance`](Self::advance) and when the driver pauses.
pub struct ModelHal {
    model: Model,
    now_ms: AtomicU64,
}

impl ModelHal {
    /// A HAL whose memory `model` can reach.
    pub fn new(model: &Model) -> Self {
        Self { model: model.clone(), now_ms: AtomicU64::new(1) }
    }

    /// Advances the clock.
    pub fn advance(&self, time: Duration) {
        self.now_ms.fetch_add(time.as_millis() as u64, Ordering::Relaxed);
        self.model.lock().times.now += time;
    }
}

#[allow(unsafe_code, reason = "`Hal` is an unsafe trait")]
// SAFETY: every buffer is mapped through the model's mapper, and the model accesses it with the
// CPU, so its DMA is coherent.
unsafe impl Hal for ModelHal {
    fn domain(&self) -> Domain {
        self.model.domain
    }

    /// Each buffer is a mapping of its own, so the model sees when it is freed.
    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        let mut buffer =
            allocate(Some(self.model.mapper()), len + alignment)?.take_aligned(len, alignment)?;
        // Read as a completion entry, this pattern has the phase tag set and reports success for
        // command 0, which catches a driver that does not clear its completion queue.
        buffer.as_chunks_mut().0.fill((1_u128 << 112).to_le_bytes());
        Ok(buffer)
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.now_ms.load(Ordering::Relaxed))
    }

    fn pause(&self) {
        self.model.work();
        self.advance(Duration::from_millis(10));
    }
}
