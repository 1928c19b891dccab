//! Pages together with their mapping for a device.

#![allow(unsafe_code, reason = "maps raw pages, and calls madvise")]

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use rustix::mm::{Advice, madvise};

use super::{Mapper, Mapping, Pages, Span};
use crate::Result;
use crate::raw::RegionHeader;
use crate::sys::mmap::page_size;

/// Zeroed pages that are freed only after they have been unmapped from every device. If unmapping
/// fails or panics, they are leaked.
pub(super) struct MappedPages {
    mapping: Mapping,
    pages: ManuallyDrop<Pages>,
}

impl MappedPages {
    /// At least `len` bytes, mapped by `mapper`, or of the host domain without one.
    pub(super) fn new(mapper: Option<Arc<dyn Mapper>>, len: usize) -> Result<Self> {
        let rules = mapper.as_ref().map(|mapper| mapper.rules()).unwrap_or_default();
        let pages = ManuallyDrop::new(Pages::new(len, &rules)?);
        // This exists before the first device maps the pages, so that they are also kept if a
        // second device refuses them and the first then cannot unmap them.
        let mut this = Self { mapping: Mapping::unmapped(pages.span()), pages };
        if let Some(mapper) = mapper {
            // SAFETY: `drop` frees the pages only after they are unmapped.
            unsafe { this.mapping.map(&mapper, this.pages.span())? };
        }
        Ok(this)
    }

    pub(super) fn span(&self) -> Span<'_> {
        self.pages.span()
    }

    pub(super) fn addresses(&self) -> Range<usize> {
        let Span { start, len, .. } = self.span();
        start.addr().get()..start.addr().get() + len
    }

    pub(super) fn pointer_to(&self, address: usize) -> NonNull<u8> {
        self.span().start.with_addr(address.try_into().expect("the address is in these pages"))
    }

    /// A header for buffers of these pages. It must not be used after they are dropped.
    pub(super) fn new_header(&self) -> RegionHeader {
        self.mapping.new_header()
    }

    /// Whether pages can be given to the kernel while the rest stay in use. A page that a device
    /// has mapped cannot: the device would keep the old page while the CPU got a new one.
    pub(super) fn can_discard(&self) -> bool {
        self.mapping.is_host_only() && self.span().file.is_none()
    }

    /// Gives the kernel the whole pages in `ranges`. Their contents are unspecified afterwards. If
    /// that fails, as it does for locked memory, they only stay resident.
    ///
    /// # Safety
    /// [`can_discard`](Self::can_discard) holds, and nothing uses those bytes, which are in `self`.
    pub(super) unsafe fn discard(&self, ranges: impl Iterator<Item = Range<usize>>) {
        let (Span { start, len, .. }, page) = (self.span(), page_size());
        // SAFETY: this advice changes no contents. Without it, the kernel may fill the holes again
        // to make a transparent huge page.
        let _ = unsafe { madvise(start.as_ptr().cast(), len, Advice::LinuxNoHugepage) };
        let whole_pages = |it: Range<usize>| it.start.next_multiple_of(page)..it.end / page * page;
        for pages in ranges.map(whole_pages).filter(|pages| !pages.is_empty()) {
            let start = self.pointer_to(pages.start).as_ptr().cast();
            // SAFETY: the caller guarantees that nothing uses these pages.
            let _ = unsafe { madvise(start, pages.len(), Advice::LinuxDontNeed) };
        }
    }
}

impl Drop for MappedPages {
    fn drop(&mut self) {
        match self.mapping.undo() {
            // SAFETY: no device reaches the pages any more, and this is their last use.
            Ok(()) => unsafe { ManuallyDrop::drop(&mut self.pages) },
            Err(error) => {
                let len = self.span().len;
                log::warn!("leaking {len} bytes that the device may still reach: {error}");
            }
        }
    }
}
