//! Starts a device without `unsafe`, on memory from a kernel's page allocator.
#![allow(unsafe_code, reason = "the window and the allocator each carry half of the contract")]

use blkring_core::Error;

use super::{Config, Device, MmioTransport, PciTransport};
use crate::hal::{PageAllocator, PageHal};

impl<A: PageAllocator> Device<PciTransport, PageHal<A>> {
    /// Resets and starts a device on PCI, as [`new`](Self::new) does.
    ///
    /// # Errors
    /// Those of [`new`](Self::new).
    #[inline(always)]
    pub fn on_pci(transport: PciTransport, hal: PageHal<A>, config: Config) -> Result<Self, Error> {
        // SAFETY: the addresses of a `PageAllocator` are valid for every device. The transport is
        // made of windows, and the caller of `Mmio::new` guarantees that only one driver gets them.
        unsafe { Self::new(transport, hal, config) }
    }
}

impl<A: PageAllocator> Device<MmioTransport, PageHal<A>> {
    /// Resets and starts a memory-mapped device, as [`new`](Self::new) does.
    ///
    /// # Errors
    /// Those of [`new`](Self::new).
    #[inline(always)]
    pub fn on_mmio(
        transport: MmioTransport,
        hal: PageHal<A>,
        config: Config,
    ) -> Result<Self, Error> {
        // SAFETY: as in `on_pci`.
        unsafe { Self::new(transport, hal, config) }
    }
}
