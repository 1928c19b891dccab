//! The page cache. Its memory is a fixed pool, to which a buffer returns when the cache, the
//! readers and the writes in flight have all dropped their clones of it.

use std::collections::BTreeMap;

use blkring_core::{Buffer, BufferPool, SharedBuffer};

pub(super) struct Cache {
    pool: BufferPool,
    entries: BTreeMap<u32, Entry>,
    /// Counts the accesses, to tell which entry was used least recently.
    clock: u64,
}

struct Entry {
    data: SharedBuffer,
    /// Whether the page is newer than its home, so that it cannot be evicted.
    is_dirty: bool,
    last_use: u64,
}

impl Cache {
    pub(super) fn new(pool: BufferPool) -> Self {
        Self { pool, entries: BTreeMap::new(), clock: 0 }
    }

    /// A free buffer, for which clean pages are evicted if need be.
    pub(super) fn allocate(&mut self) -> Option<Buffer> {
        loop {
            if let Some(buffer) = self.pool.take() {
                return Some(buffer);
            }
            let clean = self.entries.iter().filter(|(_, entry)| !entry.is_dirty);
            let (&oldest, _) = clean.min_by_key(|(_, entry)| entry.last_use)?;
            self.entries.remove(&oldest);
        }
    }

    pub(super) fn get(&mut self, page: u32) -> Option<SharedBuffer> {
        let entry = self.entries.get_mut(&page)?;
        self.clock += 1;
        entry.last_use = self.clock;
        Some(entry.data.clone())
    }

    /// Replaces the page. A reader of the old version keeps that until it drops it.
    pub(super) fn insert(&mut self, page: u32, data: SharedBuffer, is_dirty: bool) {
        self.clock += 1;
        self.entries.insert(page, Entry { data, is_dirty, last_use: self.clock });
    }

    pub(super) fn dirty_pages(&self) -> impl Iterator<Item = (u32, SharedBuffer)> {
        let dirty = self.entries.iter().filter(|(_, entry)| entry.is_dirty);
        dirty.map(|(&page, entry)| (page, entry.data.clone()))
    }

    pub(super) fn mark_all_clean(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.is_dirty = false);
    }
}
