//! DMA memory for PCI functions that are driven from this process.
//!
//! Each IOMMU group has its own I/O virtual address space, so a device cannot reach the memory of
//! a device in another group. Buffers keep that address space alive, but not the function.

#![allow(unsafe_code, reason = "implements the unsafe Mapper trait")]
// Each PCI backend uses only a part of what is here.
#![cfg_attr(not(all(feature = "nvme-pci", feature = "virtio-pci")), allow(unused))]

use std::ops::{Deref, RangeInclusive};
use std::sync::{Arc, Mutex, RwLock};

use super::iova::IovaSpace;
use super::physical::PhysicalMapper;
use super::{Mapped, Mapper, MemoryRules, Span};
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::{ignore_poison, lock};
use crate::sys::vfio::{
    DeviceKind, Function, Iommu, PciAddress, PciDevice, ReleasableFunction, Route, StopDevice,
    System,
};
use crate::{Domain, Error, ErrorKind, Result};

/// The IOVA ranges to use if the kernel does not report any: the 39 bits of the narrowest IOMMU,
/// without the addresses from x86's MSI range up to 4 GiB.
const DEFAULT_IOVA_RANGES: [RangeInclusive<u64>; 2] = [0..=0xfedf_ffff, 1 << 32..=(1 << 39) - 1];

/// The kernel's default `dma_entry_limit`. It is why a region is mapped once, not buffer by buffer.
const MAX_MAPPINGS: u64 = 65_535;

/// The address spaces by IOMMU group. The kernel lets a group be opened only once.
static ADDRESS_SPACES: OpenTable<u32, AddressSpace> = OpenTable::new();

/// An open PCI function, together with the address space in which it does DMA.
pub(crate) struct DmaFunction {
    function: ReleasableFunction,
    route: Route,
    domain: Domain,
    mapper: Arc<dyn Mapper>,
}

impl DmaFunction {
    /// Opens the function at `address`, which must be of the given kind, by the `requested` route or
    /// else by the first that works.
    pub(crate) fn open(
        address: PciAddress,
        kind: DeviceKind,
        requested: Option<Route>,
        stop_device: StopDevice,
    ) -> Result<Self> {
        let system = System::new();
        let device = system.device(address)?;
        let routes = system.usable_routes(&device, kind, requested)?;
        let Some(group) = device.iommu_group.filter(|_| !device.no_iommu) else {
            let function = Function::open(address, None, stop_device)?;
            return Ok(Self {
                function: ReleasableFunction::new(function, || ())?,
                route: Route::NoIommu,
                domain: PhysicalMapper::domain(),
                mapper: Arc::new(PhysicalMapper::new(device.numa_node)),
            });
        };
        let (function, space) = AddressSpace::open_function(&device, group, &routes, stop_device)?;
        if requested.is_some_and(|requested| requested != space.route) {
            let cause = format!("IOMMU group {group} is open already with {}", space.route);
            return Err(Error::new(ErrorKind::Busy, cause));
        }
        // On older kernels, an unbind also waits for the group to leave its container.
        let released_space = Arc::downgrade(&space);
        let after_release = move || _ = released_space.upgrade().map(|it| it.close_if_unused());
        Ok(Self {
            function: ReleasableFunction::new(function, after_release)?,
            route: space.route,
            domain: space.domain,
            mapper: space,
        })
    }

    pub(crate) fn route(&self) -> Route {
        self.route
    }

    /// The NUMA node on which the function's memory is allocated, if the machine tells.
    pub(crate) fn numa_node(&self) -> Option<u32> {
        self.mapper.rules().numa_node
    }

    /// The domain of the memory that the function can reach.
    pub(crate) fn domain(&self) -> Domain {
        self.domain
    }

    /// Maps memory for the function. The mapper keeps the IOMMU group open, but not the function.
    pub(crate) fn mapper(&self) -> Arc<dyn Mapper> {
        self.mapper.clone()
    }

    /// Returns a HAL that keeps the function open, and therefore its BARs mapped.
    #[cfg(feature = "virtio-pci")]
    pub(crate) fn hal(self: &Arc<Self>) -> super::Host {
        // SAFETY: the mapper makes buffers of this domain, because both come from one address
        // space. VFIO refuses a device whose DMA is not cache coherent, and whoever asks for no
        // IOMMU vouches for that.
        unsafe { super::Host::new(self.domain(), self.mapper(), Some(self.clone())) }
    }
}

impl Deref for DmaFunction {
    type Target = ReleasableFunction;

    fn deref(&self) -> &ReleasableFunction {
        &self.function
    }
}

/// The I/O virtual address space of one IOMMU group.
struct AddressSpace {
    /// Each open function holds another reference. It is `None` once the kernel has taken the group's
    /// devices back, and then no device is in the domain or will ever be.
    iommu: RwLock<Option<Arc<Iommu>>>,
    route: Route,
    domain: Domain,
    numa_node: Option<u32>,
    page_bytes: u64,
    iovas: Mutex<IovaSpace>,
    /// Dropped last, so that the group is closed before another thread can open it again.
    _registration: Registration,
}

impl AddressSpace {
    /// Opens a function in the address space of its group. If that is not open yet, or is left over
    /// from before an unbind, this creates one by the first of `routes` that works.
    fn open_function(
        device: &PciDevice,
        group: u32,
        routes: &[Route],
        stop_device: StopDevice,
    ) -> Result<(Function, Arc<Self>)> {
        loop {
            let mut first_function = None;
            let space = ADDRESS_SPACES.get_or_open(group, |registration| {
                let (iommu, function) = open_by_any_route(device, group, routes, stop_device)?;
                first_function = Some(function);
                Ok(Arc::new(Self::new(iommu, device.numa_node, registration)?))
            })?;
            if let Some(function) = first_function {
                return Ok((function, space));
            }
            if let Some(iommu) = space.iommu() {
                match Function::open(device.address, Some(iommu), stop_device) {
                    // A group that the kernel has dissolved knows no device, not even a new one with
                    // the same address and group id.
                    Err(error) if error.errno() == libc::ENODEV && space.close_if_unused() => {}
                    opened => return Ok((opened?, space)),
                }
            }
            ADDRESS_SPACES.evict(&space);
        }
    }

    fn new(iommu: Arc<Iommu>, numa_node: Option<u32>, registration: Registration) -> Result<Self> {
        let info = iommu.info()?;
        let ranges = match &info.valid_ranges[..] {
            [] => &DEFAULT_IOVA_RANGES,
            ranges => ranges,
        };
        Ok(Self {
            route: iommu.route(),
            iommu: RwLock::new(Some(iommu)),
            domain: Domain::unique(),
            numa_node,
            page_bytes: info.page_bytes,
            iovas: Mutex::new(IovaSpace::new(ranges, info.page_bytes)),
            _registration: registration,
        })
    }

    fn iommu(&self) -> Option<Arc<Iommu>> {
        ignore_poison(self.iommu.read()).clone()
    }

    /// Closes the address space for good, unless a function is open in it. Returns whether it is
    /// closed. That removes its mappings, and its buffers are ordinary memory from then on.
    fn close_if_unused(&self) -> bool {
        let mut iommu = ignore_poison(self.iommu.write());
        iommu.take_if(|iommu| Arc::strong_count(iommu) == 1);
        iommu.is_none()
    }

    /// Maps or unmaps memory, unless the address space has no devices any more and never will.
    fn change_mappings(&self, change: impl FnOnce(&Iommu) -> Result<()>) -> Result<()> {
        let iommu = ignore_poison(self.iommu.read());
        let Some(iommu) = iommu.as_deref() else { return Ok(()) };
        change(iommu).or_else(|error| if iommu.has_lost_group() { Ok(()) } else { Err(error) })
    }
}

/// Opens a new address space and its first function. A route is passed over only if the kernel does
/// not support it.
fn open_by_any_route(
    device: &PciDevice,
    group: u32,
    routes: &[Route],
    stop_device: StopDevice,
) -> Result<(Arc<Iommu>, Function)> {
    let mut outcome = Err(Error::from(ErrorKind::Unsupported));
    for &route in routes {
        outcome = Iommu::open(route, group).map(Arc::new).and_then(|iommu| {
            Ok((iommu.clone(), Function::open(device.address, Some(iommu), stop_device)?))
        });
        if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unsupported) {
            break;
        }
    }
    outcome
}

// SAFETY: only the devices of this address space belong to the domain. It keeps each mapping until
// that is unmapped or it has no devices for good, and an IOVA is reused only after that.
unsafe impl Mapper for AddressSpace {
    fn rules(&self) -> MemoryRules {
        let mut rules =
            MemoryRules { max_mappings: MAX_MAPPINGS, pins: true, ..Default::default() };
        rules.alignment = rules.alignment.max(self.page_bytes as usize);
        rules.numa_node = self.numa_node;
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
        let map = |iommu: &Iommu| unsafe { iommu.map(iova, span.start.as_ptr(), span.len) };
        if let Err(error) = self.change_mappings(map) {
            lock(&self.iovas).release(iova, size_bytes);
            return Err(error);
        }
        Ok(Mapped { domain: self.domain, dma_address: iova, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()> {
        self.change_mappings(|iommu| iommu.unmap(mapped.dma_address, span.len))?;
        lock(&self.iovas).release(mapped.dma_address, span.len as u64);
        Ok(())
    }
}
