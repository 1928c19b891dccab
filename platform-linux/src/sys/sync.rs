//! Locking that ignores poisoning.
//!
//! std poisons a lock when a thread panics while holding it. blkring's locks guard data that a
//! panic cannot leave half changed, so other threads carry on rather than panic in turn.

use std::sync::{LockResult, Mutex, MutexGuard, PoisonError, TryLockError};

/// Locks `mutex`, even if it is poisoned.
#[inline]
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    ignore_poison(mutex.lock())
}

/// Locks `mutex`, even if it is poisoned, unless it is held.
pub(crate) fn try_lock<T: ?Sized>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        outcome => outcome.ok(),
    }
}

/// Takes the guard from any locking call, such as `Condvar::wait`, even if the lock is poisoned.
#[inline]
pub fn ignore_poison<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}
