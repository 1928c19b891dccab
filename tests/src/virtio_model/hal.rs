//! A HAL for the model in the same process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::{Arena, Mapped, Mapper, Span};
use blkring::{Buffer, Domain, MemoryRules, RequestError};
use blkring_drivers::hal::Hal;

/// Memory whose DMA addresses are its own, and a clock that moves only when it is told to.
#[derive(Clone)]
pub struct HeapHal(Arc<Shared>);

struct Shared {
    arena: Arena,
    /// Every region holds it too.
    mapper: Arc<Identity>,
    now_ms: AtomicU64,
}

struct Identity;

// SAFETY: the model takes DMA addresses for the process's own.
unsafe impl Mapper for Identity {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    unsafe fn map(&self, span: Span<'_>) -> blkring::Result<Mapped> {
        let dma_address = span.start.as_ptr().expose_provenance() as u64;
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
        let mapper = Arc::downgrade(&self.0.mapper);
        drop(self);
        assert_eq!(mapper.strong_count(), 0, "DMA memory has leaked");
    }

    /// Moves the clock on.
    pub fn advance(&self, time: Duration) {
        self.0.now_ms.fetch_add(time.as_millis() as u64, Ordering::Relaxed);
    }
}

// SAFETY: the model follows a DMA address as a pointer, on the same CPU.
unsafe impl Hal for HeapHal {
    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    /// The memory is not zeroed, since a driver may not count on that.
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
