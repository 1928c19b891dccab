//! The reference count of each data cluster. Counts are kept only in memory, and are rebuilt from
//! the maps when the pool is opened.

#![allow(unsafe_code, reason = "count pages are allocated lazily behind atomic pointers")]

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

const COUNTS_PER_PAGE: usize = 4096;

type Page = [AtomicU32; COUNTS_PER_PAGE];

/// The counts are changed under the pool's lock and read without it. A page of counts is allocated
/// on first use, so unused space costs almost no memory.
pub(crate) struct RefCounts {
    pages: Box<[AtomicPtr<Page>]>,
}

impl RefCounts {
    pub(crate) fn new(clusters: u32) -> Self {
        let pages = (clusters as usize).div_ceil(COUNTS_PER_PAGE);
        Self { pages: (0..pages).map(|_| AtomicPtr::new(ptr::null_mut())).collect() }
    }

    #[inline]
    pub(crate) fn get(&self, cluster: u32) -> u32 {
        self.cell(cluster).map_or(0, |count| count.load(Ordering::Acquire))
    }

    pub(super) fn set(&self, cluster: u32, count: u32) {
        if self.cell(cluster).is_none() {
            let page = Box::new([const { AtomicU32::new(0) }; COUNTS_PER_PAGE]);
            self.pages[cluster as usize / COUNTS_PER_PAGE]
                .store(Box::into_raw(page), Ordering::Release);
        }
        self.cell(cluster).expect("the page was allocated above").store(count, Ordering::Release);
    }

    #[inline]
    fn cell(&self, cluster: u32) -> Option<&AtomicU32> {
        let page = self.pages[cluster as usize / COUNTS_PER_PAGE].load(Ordering::Acquire);
        // SAFETY: a non-null page pointer comes from `Box::into_raw` in `set`, and the page is
        // freed only when `self` is dropped.
        unsafe { page.as_ref() }.map(|page| &page[cluster as usize % COUNTS_PER_PAGE])
    }
}

impl Drop for RefCounts {
    fn drop(&mut self) {
        for page in self.pages.iter_mut().map(|page| *page.get_mut()).filter(|page| !page.is_null())
        {
            // SAFETY: the page came from `Box::into_raw` in `set`, and `&mut self` shows that no
            // reference into it remains.
            drop(unsafe { Box::from_raw(page) });
        }
    }
}
