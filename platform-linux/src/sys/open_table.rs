//! A process-wide table of what is open, for things that must not be opened twice.
//!
//! The kernel gives an IOMMU group to one container, a vfio-user server takes one client, and a
//! pool has one owner. A second open in the same process must therefore share the first one's
//! object, or be refused.

use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::Duration;

use super::sync::{ignore_poison, lock};
use crate::{Error, ErrorKind, Result};

/// How long to wait for another thread to finish opening or closing the same object. It is longer
/// than any device takes to shut down.
const WAIT_TIMEOUT: Duration = Duration::from_secs(300);

/// The open objects of one type, by key. The table does not keep them open.
///
/// It is not locked while an object opens or closes, so a stalled device delays no other, and
/// opening one object may open another from the same table.
pub(crate) struct OpenTable<K, T = ()> {
    state: Mutex<State<K, T>>,
    changed: Condvar,
}

struct State<K, T> {
    entries: Vec<Entry<K, T>>,
    next_id: u64,
}

struct Entry<K, T> {
    id: u64,
    key: K,
    /// Cannot be upgraded while the object is being opened or closed.
    object: Weak<T>,
}

/// Keeps a key in its table until it is dropped.
///
/// Store it in the open object. As the last field it is dropped after everything else, so the
/// object cannot be opened again while it is still closing. Make it the first field if a new open
/// need not wait for that, or if the key is an address that closing frees.
pub(crate) struct Registration {
    table: &'static dyn Unregister,
    id: u64,
}

/// Lets a [`Registration`] refer to a table without naming its types.
trait Unregister: Sync + std::panic::RefUnwindSafe {
    fn unregister(&self, id: u64);
}

impl<K: PartialEq + Send, T: Send + Sync> OpenTable<K, T> {
    pub(crate) const fn new() -> Self {
        Self {
            state: Mutex::new(State { entries: Vec::new(), next_id: 0 }),
            changed: Condvar::new(),
        }
    }

    /// Returns the object that is open under `key`, or else calls `open`, which must store the
    /// registration in the new object. If another thread is opening or closing that object, this
    /// waits for it first.
    pub(crate) fn get_or_open(
        &'static self,
        key: K,
        open: impl FnOnce(Registration) -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        let mut found = None;
        let is_changing = |state: &mut State<K, T>| {
            let entry = state.entries.iter().find(|entry| entry.key == key);
            found = entry.and_then(|entry| entry.object.upgrade());
            entry.is_some() && found.is_none()
        };
        let waited = self.changed.wait_timeout_while(lock(&self.state), WAIT_TIMEOUT, is_changing);
        let (mut state, wait) = ignore_poison(waited);
        if let Some(object) = found {
            return Ok(object);
        }
        if wait.timed_out() {
            let message = format!(
                "timed out after {WAIT_TIMEOUT:?} waiting for another thread to open or close it"
            );
            return Err(Error::new(ErrorKind::Busy, message));
        }
        let registration = self.register(&mut state, key);
        drop(state);

        let id = registration.id;
        let object = open(registration)?;
        if let Some(entry) = lock(&self.state).entries.iter_mut().find(|entry| entry.id == id) {
            entry.object = Arc::downgrade(&object);
        }
        self.changed.notify_all();
        Ok(object)
    }

    /// Takes `key` for an object that cannot be shared. Returns `None` if it is taken already.
    pub(crate) fn claim(&'static self, key: K) -> Option<Registration> {
        let mut state = lock(&self.state);
        let is_free = state.entries.iter().all(|entry| entry.key != key);
        is_free.then(|| self.register(&mut state, key))
    }

    /// Removes an object that has failed, so that the next open of its key makes a new one.
    pub(crate) fn evict(&self, object: &Arc<T>) {
        lock(&self.state).entries.retain(|entry| entry.object.as_ptr() != Arc::as_ptr(object));
    }

    fn register(&'static self, state: &mut State<K, T>, key: K) -> Registration {
        let id = state.next_id;
        state.next_id += 1;
        state.entries.push(Entry { id, key, object: Weak::new() });
        Registration { table: self, id }
    }
}

impl<K: Send, T: Send + Sync> Unregister for OpenTable<K, T> {
    fn unregister(&self, id: u64) {
        lock(&self.state).entries.retain(|entry| entry.id != id);
        self.changed.notify_all();
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.table.unregister(self.id);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use super::*;

    fn open(table: &'static OpenTable<u32, Registration>, key: u32) -> Arc<Registration> {
        table.get_or_open(key, |registration| Ok(Arc::new(registration))).unwrap()
    }

    #[test]
    fn an_object_is_shared_until_it_is_closed_or_evicted() {
        static TABLE: OpenTable<u32, Registration> = OpenTable::new();
        let first = open(&TABLE, 1);
        assert!(Arc::ptr_eq(&first, &open(&TABLE, 1)));
        assert!(!Arc::ptr_eq(&first, &open(&TABLE, 2)));

        TABLE.evict(&first);
        let second = open(&TABLE, 1);
        assert!(!Arc::ptr_eq(&first, &second));
        drop(first);
        assert!(Arc::ptr_eq(&second, &open(&TABLE, 1)));
        drop(second);
        assert!(lock(&TABLE.state).entries.is_empty());
    }

    #[test]
    fn a_failed_open_leaves_the_key_free_and_an_open_may_nest() {
        static TABLE: OpenTable<u32, Registration> = OpenTable::new();
        let failed = TABLE.get_or_open(1, |_registration| {
            let _inner = open(&TABLE, 2);
            Err(ErrorKind::Gone.into())
        });
        assert_eq!(failed.err().map(|error| error.kind()), Some(ErrorKind::Gone));
        assert!(lock(&TABLE.state).entries.is_empty());
    }

    #[test]
    fn a_claim_is_exclusive_while_it_is_held() {
        static TABLE: OpenTable<u32> = OpenTable::new();
        let claim = TABLE.claim(1).unwrap();
        assert!(TABLE.claim(1).is_none() && TABLE.claim(2).is_some());
        drop(claim);
        assert!(TABLE.claim(1).is_some());
    }

    #[test]
    fn threads_never_have_one_key_open_twice() {
        static TABLE: OpenTable<u32, Object> = OpenTable::new();
        static OPEN_COUNT: AtomicUsize = AtomicUsize::new(0);
        struct Object {
            _registration: Registration,
        }
        impl Drop for Object {
            fn drop(&mut self) {
                thread::yield_now();
                OPEN_COUNT.fetch_sub(1, SeqCst);
            }
        }
        let open = |_registration| {
            assert_eq!(OPEN_COUNT.fetch_add(1, SeqCst), 0);
            thread::yield_now();
            Ok(Arc::new(Object { _registration }))
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..500).for_each(|_| drop(TABLE.get_or_open(1, open).unwrap())));
            }
        });
    }
}
