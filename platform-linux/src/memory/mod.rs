//! Regions and buffers: pages from the kernel, mapped for a device until the last buffer is gone.

#[cfg(any(
    feature = "nvme-pci",
    feature = "nvme-vfio-user",
    feature = "virtio-pci",
    feature = "vhost-user",
    feature = "vhost-vdpa"
))]
mod host;
#[cfg(feature = "io-uring")]
pub(crate) mod io_uring;
#[cfg(any(feature = "vfio", feature = "vhost-user", feature = "vhost-vdpa"))]
pub(crate) mod iova;
mod mapping;
mod multi;
mod pages;
mod slots;
#[cfg(feature = "vfio")]
pub(crate) mod vfio;

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

#[cfg(any(
    feature = "nvme-pci",
    feature = "nvme-vfio-user",
    feature = "virtio-pci",
    feature = "vhost-user",
    feature = "vhost-vdpa"
))]
pub(crate) use host::Host;
pub use mapping::{Mapped, Mapper, Mapping, MemoryRules, Span};
pub(crate) use multi::common_mapper;
pub use pages::Pages;
pub use slots::heap_slots;

use crate::raw::RegionHeader;
use crate::sys::mmap::page_size;
use crate::sys::sync::lock;
use crate::{Buffer, Region, Result};

/// What a region owns. The header comes first, so that a pointer to it leads back here.
#[repr(C)]
struct RegionOwner {
    header: RegionHeader,
    mapping: Mapping,
    pages: Pages,
}

/// A zeroed region of at least `len` bytes, mapped by `mapper`, or of the host domain without one.
#[allow(unsafe_code, reason = "builds a region from raw pages")]
pub fn allocate(mapper: Option<Arc<dyn Mapper>>, len: usize) -> Result<Region> {
    let rules = mapper.as_ref().map(|mapper| mapper.rules()).unwrap_or_default();
    let pages = Pages::new(len, &rules)?;
    let Span { start, len, .. } = pages.span();
    // SAFETY: `release` frees the pages only after they are unmapped.
    let mapping = unsafe { Mapping::new(mapper, pages.span())? };
    let header = mapping.new_header().on_release(release);
    let owner = NonNull::from(Box::leak(Box::new(RegionOwner { header, mapping, pages })));
    // SAFETY: the pages are new and zeroed, and they and the header live until `release`.
    Ok(unsafe { Region::from_raw(start, len, owner.cast()) })
}

#[allow(unsafe_code, reason = "frees what `allocate` leaked")]
unsafe fn release(header: NonNull<RegionHeader>) {
    // SAFETY: `allocate` leaked this box, and the region's last reference is gone.
    let RegionOwner { mapping, pages, .. } =
        *unsafe { Box::from_raw(header.cast::<RegionOwner>().as_ptr()) };
    if let Err(error) = mapping.unmap() {
        // Leak the pages before logging, because a logger that panics would otherwise free them.
        let pages = ManuallyDrop::new(pages);
        log::warn!("leaking {} bytes that the device may still reach: {error}", pages.span().len);
    }
}

/// Allocates small buffers from shared regions, because a device supports only a limited number of
/// mappings.
pub struct Arena {
    mapper: Option<Arc<dyn Mapper>>,
    current: Mutex<Option<Region>>,
}

impl Arena {
    const REGION_BYTES: usize = 512 << 10;
    /// The region size for a device that supports few mappings. Pages take no memory until they are
    /// used.
    const LARGE_REGION_BYTES: usize = 16 << 20;

    /// An arena whose regions `mapper` maps.
    pub fn new(mapper: Option<Arc<dyn Mapper>>) -> Self {
        Self { mapper, current: Mutex::new(None) }
    }

    /// A zeroed buffer at a multiple of `alignment`.
    pub fn take(&self, len: usize, alignment: usize) -> Result<Buffer> {
        let mut current = lock(&self.current);
        if let Some(Ok(buffer)) = current.as_mut().map(|region| region.take_aligned(len, alignment))
        {
            return Ok(buffer);
        }
        let has_few_mappings =
            self.mapper.as_ref().is_some_and(|mapper| mapper.rules().max_mappings < 64);
        // SPDK's vfio-user target supports few mappings. When a region is unmapped, it also drops a
        // ring that lies at the very start of the following region. The first page is therefore
        // left unused.
        let gap = if has_few_mappings { page_size() } else { 0 };
        let needed = len.saturating_add(gap + alignment.saturating_sub(page_size()));
        let usual = if has_few_mappings { Self::LARGE_REGION_BYTES } else { Self::REGION_BYTES };
        let mut region = allocate(self.mapper.clone(), needed.max(usual))?;
        drop(region.take_aligned(gap, 1)?);
        let buffer = region.take_aligned(len, alignment)?;
        // A region that was sized for one large buffer is not kept, or a small buffer in its last
        // bytes would keep all of it from being freed.
        if needed < usual {
            *current = Some(region);
        }
        Ok(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct FewMappings;

    // SAFETY: no device is given the addresses.
    #[allow(unsafe_code, reason = "implements the unsafe trait Mapper")]
    unsafe impl Mapper for FewMappings {
        fn rules(&self) -> MemoryRules {
            MemoryRules { max_mappings: 16, ..MemoryRules::default() }
        }

        unsafe fn map(&self, _: Span<'_>) -> Result<Mapped> {
            Ok(Mapped { domain: crate::Domain::unique(), dma_address: 0, key: 0 })
        }

        unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn no_ring_starts_a_region_that_spdk_may_map() {
        for len in [4096, Arena::LARGE_REGION_BYTES] {
            let buffer = Arena::new(Some(Arc::new(FewMappings))).take(len, 4096).unwrap();
            assert_eq!(buffer.segment().dma_address(), page_size() as u64);
        }
    }
}
