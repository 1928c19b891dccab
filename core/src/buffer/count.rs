//! The reference count of a region or a pool.

#[cfg(not(all(test, loom)))]
pub(super) use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering;

#[cfg(all(test, loom))]
pub(super) use super::loom_atomic::AtomicUsize;

#[derive(Debug)]
pub(super) struct RefCount(AtomicUsize);

impl RefCount {
    /// A count of one.
    pub(super) const fn new() -> Self {
        Self(AtomicUsize::new(1))
    }

    /// Sets a count that has reached zero back to one.
    #[inline]
    pub(super) fn reset(&self) {
        self.0.store(1, Ordering::Relaxed);
    }

    /// Adds a reference. The caller holds one already.
    #[inline]
    pub(super) fn increment(&self) {
        // The addition is checked. Otherwise leaking references with `mem::forget` could wrap the
        // count around, and cause a use after free.
        let add = |count: usize| count.checked_add(1);
        let counted = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        assert!(counted.is_ok(), "too many buffers of one region");
    }

    /// Removes a reference, and returns whether it was the last. In that case, all accesses through
    /// the other references happen before this returns.
    #[inline]
    pub(super) fn decrement(&self) -> bool {
        // `AcqRel` is used in place of `Release` and a fence, because ThreadSanitizer does not
        // understand fences.
        self.0.fetch_sub(1, Ordering::AcqRel) == 1
    }

    /// Whether the caller's reference is the only one. In that case, all accesses through the other
    /// references happen before this returns.
    #[inline]
    pub(super) fn is_unique(&self) -> bool {
        self.0.load(Ordering::Acquire) == 1
    }
}
