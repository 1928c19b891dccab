//! Regions and buffers: pages from the kernel, mapped for a device until the last buffer is gone.

mod arena;
mod free_space;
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
mod mapped_pages;
mod mapping;
mod multi;
mod pages;
#[cfg(feature = "vfio")]
mod physical;
mod slots;
#[cfg(feature = "vfio")]
pub(crate) mod vfio;

use std::ptr::NonNull;
use std::sync::Arc;

pub use arena::Arena;
#[cfg(any(
    feature = "nvme-pci",
    feature = "nvme-vfio-user",
    feature = "virtio-pci",
    feature = "vhost-user",
    feature = "vhost-vdpa"
))]
pub(crate) use host::Host;
use mapped_pages::MappedPages;
pub use mapping::{Mapped, Mapper, Mapping, MemoryRules, Span};
pub(crate) use multi::common_mapper;
pub use pages::Pages;
pub use slots::heap_slots;

use crate::raw::RegionHeader;
use crate::{Region, Result};

/// What a region owns. The header comes first, so that a pointer to it leads back here.
#[repr(C)]
struct RegionOwner {
    header: RegionHeader,
    _memory: MappedPages,
}

/// A zeroed region of at least `len` bytes, mapped by `mapper`, or of the host domain without one.
/// A backend takes its rings, and the zeros for [`Driver::zeroes`](crate::driver::Driver::zeroes),
/// from one.
///
/// # Errors
/// If the memory cannot be allocated or mapped.
#[allow(unsafe_code, reason = "builds a region from raw pages")]
pub fn allocate(mapper: Option<Arc<dyn Mapper>>, len: usize) -> Result<Region> {
    let memory = MappedPages::new(mapper, len)?;
    let Span { start, len, .. } = memory.span();
    let header = memory.new_header().on_release(release);
    let owner = NonNull::from(Box::leak(Box::new(RegionOwner { header, _memory: memory })));
    // SAFETY: the pages are new and zeroed, and they and the header live until `release`.
    Ok(unsafe { Region::from_raw(start, len, owner.cast()) })
}

#[allow(unsafe_code, reason = "frees what `allocate` leaked")]
unsafe fn release(header: NonNull<RegionHeader>) {
    // SAFETY: `allocate` leaked this box, and the region's last reference is gone.
    drop(unsafe { Box::from_raw(header.cast::<RegionOwner>().as_ptr()) });
}
