//! Locking that ignores poisoning.
//!
//! std poisons a lock when a thread panics while holding it. blkring's locks guard data that a
//! panic cannot leave half changed, so other threads carry on rather than panic in turn.

use std::sync::{LockResult, Mutex, MutexGuard, PoisonError};

/// Locks `mutex`, even if it is poisoned.
#[inline]
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    ignore_poison(mutex.lock())
}

/// Takes the guard from any locking call, such as `Condvar::wait`, even if the lock is poisoned.
#[inline]
pub fn ignore_poison<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}
