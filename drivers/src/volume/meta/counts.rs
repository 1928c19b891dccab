//! How many references each data cluster has.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

const PAGE_COUNTS: usize = 4096;

type Page = [AtomicU32; PAGE_COUNTS];

/// Changed under the pool's lock and read without it. A page is made when it is first needed, so
/// unused space costs next to no memory.
pub(crate) struct Counts {
    pages: Box<[AtomicPtr<Page>]>,
}

impl Counts {
    pub(crate) fn new(clusters: u32) -> Self {
        let pages = (clusters as usize).div_ceil(PAGE_COUNTS);
        Self { pages: (0..pages).map(|_| AtomicPtr::new(ptr::null_mut())).collect() }
    }

    #[inline]
    pub(crate) fn get(&self, cluster: u32) -> u32 {
        self.cell(cluster).map_or(0, |count| count.load(Ordering::Acquire))
    }

    pub(super) fn set(&self, cluster: u32, count: u32) {
        if self.cell(cluster).is_none() {
            let page = Box::new([const { AtomicU32::new(0) }; PAGE_COUNTS]);
            self.pages[cluster as usize / PAGE_COUNTS]
                .store(Box::into_raw(page), Ordering::Release);
        }
        self.cell(cluster).expect("its page exists").store(count, Ordering::Release);
    }

    #[inline]
    fn cell(&self, cluster: u32) -> Option<&AtomicU32> {
        let page = self.pages[cluster as usize / PAGE_COUNTS].load(Ordering::Acquire);
        // SAFETY: a page comes from `Box::into_raw`, and is freed only when `self` is dropped.
        unsafe { page.as_ref() }.map(|page| &page[cluster as usize % PAGE_COUNTS])
    }
}

impl Drop for Counts {
    fn drop(&mut self) {
        for page in self.pages.iter_mut().map(|page| *page.get_mut()).filter(|page| !page.is_null())
        {
            // SAFETY: it came from `Box::into_raw`, and nothing borrows `self` any more.
            drop(unsafe { Box::from_raw(page) });
        }
    }
}
