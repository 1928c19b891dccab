//! DMA memory for PCI functions that are driven through VFIO.
//!
//! Each IOMMU group has its own I/O virtual address space, so a device cannot reach the memory of
//! a device in another group. Buffers keep that address space alive, but not the function.

#![allow(unsafe_code, reason = "implements the unsafe Mapper trait")]
// Each PCI backend uses only a part of what is here.
#![cfg_attr(not(all(feature = "nvme-pci", feature = "virtio-pci")), allow(unused))]

use std::ops::{Deref, RangeInclusive};
use std::sync::{Arc, Mutex};

use super::iova::IovaSpace;
use super::{Mapped, Mapper, MemoryRules, Span};
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::sys::vfio::{Container, DeviceKind, Function, IommuInfo, PciAddress, System};
use crate::{Domain, Error, ErrorKind, Result};

/// The IOVA ranges to use if the kernel does not report any: the 39 bits of the narrowest IOMMU,
/// without the addresses from x86's MSI range up to 4 GiB.
const DEFAULT_IOVA_RANGES: [RangeInclusive<u64>; 2] = [0..=0xfedf_ffff, 1 << 32..=(1 << 39) - 1];

/// The kernel's default `dma_entry_limit`. It is why a region is mapped once, not buffer by buffer.
const MAX_MAPPINGS: u64 = 65_535;

/// The address spaces by IOMMU group. The kernel lets a group be opened only once.
static ADDRESS_SPACES: OpenTable<u32, AddressSpace> = OpenTable::new();

/// An open PCI [`Function`], together with the address space in which it does DMA.
pub(crate) struct DmaFunction {
    function: Function,
    address_space: Arc<AddressSpace>,
}

impl DmaFunction {
    /// Opens the function at `address`, which must be of the given kind and bound to vfio-pci. It
    /// shares the address space of its IOMMU group if that is open already.
    pub(crate) fn open(address: PciAddress, kind: DeviceKind) -> Result<Self> {
        let group = System::new().usable_group(address, kind)?;
        let mut first_function = None;
        let address_space = ADDRESS_SPACES.get_or_open(group, |registration| {
            // The container has no IOMMU to query until a function has been opened in it.
            let container = Container::open(group)?;
            let function = Function::open(&container, address)?;
            let info = container.iommu_info()?;
            first_function = Some(function);
            Ok(Arc::new(AddressSpace::new(container, &info, registration)))
        })?;
        let function = match first_function {
            Some(function) => function,
            None => Function::open(&address_space.container, address)?,
        };
        Ok(Self { function, address_space })
    }

    /// The domain of the memory that the function can reach.
    pub(crate) fn domain(&self) -> Domain {
        self.address_space.domain
    }

    /// Maps memory for the function. The mapper keeps the IOMMU group open, but not the function.
    pub(crate) fn mapper(&self) -> Arc<dyn Mapper> {
        self.address_space.clone()
    }

    /// Returns a HAL that keeps the function open, and therefore its BARs mapped.
    #[cfg(feature = "virtio-pci")]
    pub(crate) fn hal(self: &Arc<Self>) -> super::Host {
        // SAFETY: the mapper makes buffers of this domain, because both come from one address
        // space. VFIO refuses a device whose DMA is not cache coherent.
        unsafe { super::Host::new(self.domain(), self.mapper(), Some(self.clone())) }
    }
}

impl Deref for DmaFunction {
    type Target = Function;

    fn deref(&self) -> &Function {
        &self.function
    }
}

/// The I/O virtual address space of one IOMMU group.
struct AddressSpace {
    container: Container,
    domain: Domain,
    page_bytes: u64,
    iovas: Mutex<IovaSpace>,
    /// Dropped last, so that the group is closed before another thread can open it again.
    _registration: Registration,
}

impl AddressSpace {
    fn new(container: Container, info: &IommuInfo, registration: Registration) -> Self {
        let ranges = match &info.valid_ranges[..] {
            [] => &DEFAULT_IOVA_RANGES,
            ranges => ranges,
        };
        Self {
            container,
            domain: Domain::unique(),
            page_bytes: info.page_bytes,
            iovas: Mutex::new(IovaSpace::new(ranges, info.page_bytes)),
            _registration: registration,
        }
    }
}

// SAFETY: only this container's devices belong to the domain. The container keeps each mapping
// until it is unmapped, and an IOVA is reused only after that has succeeded.
unsafe impl Mapper for AddressSpace {
    fn rules(&self) -> MemoryRules {
        let mut rules =
            MemoryRules { max_mappings: MAX_MAPPINGS, pins: true, ..Default::default() };
        rules.alignment = rules.alignment.max(self.page_bytes as usize);
        rules
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let size_bytes = span.len as u64;
        let iova = lock(&self.iovas).allocate(size_bytes).ok_or_else(|| {
            let cause = format!("the IOMMU has no free address range of {size_bytes} bytes");
            Error::new(ErrorKind::OutOfMemory, cause)
        })?;
        // SAFETY: the caller keeps the memory valid until it is unmapped. A device is told to
        // access a part of it only by a request or a driver that has exclusive use of that part.
        if let Err(error) = unsafe { self.container.map(iova, span.start.as_ptr(), span.len) } {
            lock(&self.iovas).release(iova, size_bytes);
            return Err(error);
        }
        Ok(Mapped { domain: self.domain, dma_address: iova, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()> {
        self.container.unmap(mapped.dma_address, span.len)?;
        lock(&self.iovas).release(mapped.dma_address, span.len as u64);
        Ok(())
    }
}
