//! Starts a controller without `unsafe`, on memory from a kernel's page allocator.

use blkring_core::Error;

use super::{Config, Controller};
use crate::hal::{Mmio, PageAllocator, PageHal};

impl<A: PageAllocator> Controller<Mmio, PageHal<A>> {
    /// Resets and enables the controller whose BAR 0 is `bar0`, as [`new`](Self::new) does.
    ///
    /// # Errors
    /// Those of [`new`](Self::new).
    #[allow(unsafe_code, reason = "the window and the allocator each carry half of the contract")]
    #[inline(always)]
    pub fn on_pci(bar0: Mmio, hal: PageHal<A>, config: Config) -> Result<Self, Error> {
        // SAFETY: the addresses of a `PageAllocator` are valid for every device, and the caller of
        // `Mmio::new` guarantees that only one driver gets the window.
        unsafe { Self::new(bar0, hal, config) }
    }
}
