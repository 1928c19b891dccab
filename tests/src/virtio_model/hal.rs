//! A HAL for the model in the same process.
#![allow(
    unsafe_code,
    reason = "implements `Hal` and `Mapper` for memory that the model accesses by pointer"
)]

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::{Arena, Mapped, Mapper, Span};
use blkring::{Buffer, Domain, MemoryRules, RequestError};
use blkring_drivers::hal::Hal;

/// Provides memory whose DMA address equals its virtual address, and a simulated clock. The clock
/// moves only in [`advance`](Self::advance) and when the driver pauses.
#[derive(Clone)]
pub struct HeapHal(Arc<Shared>);

struct Shared {
    arena: Arena,
    /// Every region also holds a reference, which is how leaks are detected.
    mapper: Arc<Identity>,
    now_ms: AtomicU64,
}

struct Identity;

// SAFETY: the model treats a DMA address as a pointer in this process, which is what `map` returns.
unsafe impl Mapper for Identity {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    unsafe fn map(&self, ring_entries: Span<'_>) -> blkring::Result<Mapped> {
        let dma_address = ring_entries.start.as_ptr().expose_provenance() as u64;
        Ok(Mapped { domain: Domain::PHYSICAL, dma_address, key: 0 })
    }

    unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> blkring::Result<()> {
        Ok(())
    }
}

impl Default for HeapHal {
    fn default() -> Self {
        let mapper = Arc::new(Identity);
        Self(Arc::new(Shared { arena: Arena::new(Some(mapper.clone())), mapper, now_ms: 0.into() }))
    }
}

impl HeapHal {
    /// Panics unless this is the last clone, and all of its memory has been freed.
    #[track_caller]
    pub fn assert_no_leak(self) {
        assert!(!self.has_leaked(), "DMA memory has leaked");
    }

    /// Whether another clone exists, or some of its memory has not been freed.
    pub fn has_leaked(self) -> bool {
        let mapper = Arc::downgrade(&self.0.mapper);
        drop(self);
        mapper.strong_count() != 0
    }

    /// Advances the clock.
    pub fn advance(&self, time: Duration) {
        self.0.now_ms.fetch_add(time.as_millis() as u64, Ordering::Relaxed);
    }
}

// SAFETY: the model runs in this process and treats a DMA address as a pointer, so it can reach
// every buffer and is cache-coherent.
unsafe impl Hal for HeapHal {
    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    /// Fills the memory with a pattern, to catch a driver that relies on it being zeroed.
    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        let mut buffer = self.0.arena.take(len, alignment)?;
        buffer.fill(0x81);
        Ok(buffer)
    }

    #[inline]
    fn now(&self) -> Duration {
        Duration::from_millis(self.0.now_ms.load(Ordering::Relaxed))
    }

    fn pause(&self) {
        self.advance(Duration::from_millis(50));
    }
}
