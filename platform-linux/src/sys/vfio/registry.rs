//! Sharing, within the process, what the kernel lets it open only once.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::Result;
use crate::sys::sync::lock;

/// Longer than any device takes to shut down.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(300);

/// The values that are open now, by key.
pub(super) struct Registry<K: Ord + 'static, T: 'static> {
    open: Mutex<BTreeMap<K, Weak<Shared<K, T>>>>,
    closed: Condvar,
}

/// A value in a [`Registry`].
pub(super) struct Shared<K: Ord + 'static, T: 'static> {
    value: T,
    /// Dropped after the value, so that nobody opens it again while it is still closing.
    _entry: Entry<K, T>,
}

struct Entry<K: Ord + 'static, T: 'static>(&'static Registry<K, T>, K);

impl<K: Ord + Copy, T> Registry<K, T> {
    pub(super) const fn new() -> Self {
        Self { open: Mutex::new(BTreeMap::new()), closed: Condvar::new() }
    }

    /// The value for a key, from `open` unless it is open already.
    pub(super) fn get_or_open(
        &'static self,
        key: K,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<Shared<K, T>>> {
        let mut found = None;
        let is_closing = |entries: &mut BTreeMap<K, Weak<Shared<K, T>>>| {
            found = entries.get(&key).and_then(Weak::upgrade);
            found.is_none() && entries.contains_key(&key)
        };
        let waited = self.closed.wait_timeout_while(lock(&self.open), CLOSE_TIMEOUT, is_closing);
        let (mut entries, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if let Some(shared) = found {
            return Ok(shared);
        }
        let shared = Arc::new(Shared { value: open()?, _entry: Entry(self, key) });
        entries.insert(key, Arc::downgrade(&shared));
        Ok(shared)
    }
}

impl<K: Ord, T> Deref for Shared<K, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<K: Ord, T> Drop for Entry<K, T> {
    fn drop(&mut self) {
        let Self(registry, key) = self;
        lock(&registry.open).remove(key);
        registry.closed.notify_all();
    }
}
