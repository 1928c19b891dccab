//! Memory and time for the bare driver.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::allocate;
use blkring::nvme::Transport;
use blkring::{Buffer, Domain, RequestError};
use blkring_drivers::hal::Hal;

use super::Model;

/// Gives out dirty memory, and has a clock that moves only when it is told to or waited on.
pub struct ModelHal {
    model: Model,
    now_ms: AtomicU64,
}

impl ModelHal {
    /// A HAL whose memory `model` can reach.
    pub fn new(model: &Model) -> Self {
        Self { model: model.clone(), now_ms: AtomicU64::new(1) }
    }

    /// Moves the clock on.
    pub fn advance(&self, time: Duration) {
        self.now_ms.fetch_add(time.as_millis() as u64, Ordering::Relaxed);
    }
}

// SAFETY: the model reaches whatever its mapper has mapped, with the CPU.
unsafe impl Hal for ModelHal {
    fn domain(&self) -> Domain {
        self.model.domain
    }

    /// Each buffer is a mapping of its own, so the model sees when it is freed.
    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        let mut buffer =
            allocate(Some(self.model.mapper()), len + alignment)?.take_aligned(len, alignment)?;
        // As a completion, this has the phase set and says that command 0 has succeeded.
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
