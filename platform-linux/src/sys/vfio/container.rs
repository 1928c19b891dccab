//! An IOMMU group in a container of its own: one space of DMA addresses.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::registry::{Registry, Shared};
use super::{Finding, PciAddress, System, ioctl};
use crate::memory::iova::IovaSpace;
use crate::memory::{Mapped, Mapper, Span};
use crate::sys::sync::lock;
use crate::{Context, Domain, Error, ErrorKind, MemoryRules, Result};

/// For kernels that do not tell: the narrowest IOMMU, without x86's interrupt window.
const SAFE_RANGES: [RangeInclusive<u64>; 2] = [0..=0xfedf_ffff, 1 << 32..=(1 << 39) - 1];

/// The kernel's default `dma_entry_limit`, and the reason why regions are mapped whole.
const MAX_MAPPINGS: u64 = 65_535;

static CONTAINERS: Registry<u32, Container> = Registry::new();

pub(super) type SharedContainer = Arc<Shared<u32, Container>>;

/// Devices of different groups get different containers, so none can reach another's memory.
pub(super) struct Container {
    group: File,
    container: File,
    domain: Domain,
    page_bytes: u64,
    addresses: Mutex<IovaSpace>,
}

impl Container {
    /// The container of a group, which all of the group's devices in this process share.
    pub(super) fn of_group(id: u32) -> Result<SharedContainer> {
        CONTAINERS.get_or_open(id, || Self::open(id))
    }

    fn open(id: u32) -> Result<Self> {
        let system = System::new();
        let container = open_node(Path::new("/dev/vfio/vfio"))?;
        if !ioctl::has_type_1(&container).context("cannot query VFIO")? {
            let error = Error::new(ErrorKind::Unsupported, "VFIO has no type 1 IOMMU interface");
            return Err(error.hint("run `sudo modprobe vfio_iommu_type1`"));
        }
        let group = open_node(&system.group_path(id)).map_err(|error| {
            system.user_of_group(id).map_or(error, |user| Error::new(ErrorKind::Busy, user))
        })?;
        ioctl::attach(&container, &group).map_err(|error| {
            let error = Error::from(error).context(format_args!("cannot set up IOMMU group {id}"));
            match error.errno() {
                libc::EPERM => error.hint("VFIO needs interrupt remapping; see `dmesg`"),
                _ => error,
            }
        })?;
        let info = ioctl::iommu_info(&container).context("cannot query the IOMMU")?;
        let valid = match &info.valid_ranges[..] {
            [] => &SAFE_RANGES,
            ranges => ranges,
        };
        Ok(Self {
            group,
            container,
            domain: Domain::unique(),
            page_bytes: info.page_bytes,
            addresses: Mutex::new(IovaSpace::new(valid, info.page_bytes)),
        })
    }

    pub(super) fn open_device(&self, address: PciAddress) -> io::Result<File> {
        ioctl::open_device(&self.group, &CString::new(address.to_string())?)
    }

    pub(super) fn domain(&self) -> Domain {
        self.domain
    }
}

// SAFETY: the domain is the container's alone, and an address is reused only once it is unmapped.
unsafe impl Mapper for Shared<u32, Container> {
    fn rules(&self) -> MemoryRules {
        let mut rules =
            MemoryRules { max_mappings: MAX_MAPPINGS, pins: true, ..Default::default() };
        rules.alignment = rules.alignment.max(self.page_bytes as usize);
        rules
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let size_bytes = span.len as u64;
        let iova = lock(&self.addresses).allocate(size_bytes).ok_or_else(|| {
            let cause = format!("the IOMMU has no free address range of {size_bytes} bytes");
            Error::new(ErrorKind::OutOfMemory, cause)
        })?;
        // SAFETY: the caller keeps the memory valid until it is unmapped.
        let mapped = unsafe { ioctl::map(&self.container, span.start.as_ptr(), iova, size_bytes) };
        if let Err(error) = mapped {
            lock(&self.addresses).release(iova, size_bytes);
            return Err(explain_map_failure(size_bytes, error));
        }
        Ok(Mapped { domain: self.domain, dma_address: iova, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()> {
        let (iova, size_bytes) = (mapped.dma_address, span.len as u64);
        let unmapped_bytes = ioctl::unmap(&self.container, iova, size_bytes)
            .context(format_args!("cannot unmap DMA address {iova:#x}"))?;
        if unmapped_bytes != size_bytes {
            let cause = format!("the IOMMU unmapped {unmapped_bytes} of {size_bytes} bytes");
            return Err(Error::new(ErrorKind::Io, cause));
        }
        lock(&self.addresses).release(iova, size_bytes);
        Ok(())
    }
}

fn open_node(path: &Path) -> Result<File> {
    let opened = File::options().read(true).write(true).open(path);
    opened.context(format_args!("cannot open {}", path.display()))
}

fn explain_map_failure(size_bytes: u64, error: io::Error) -> Error {
    let explained = match error.raw_os_error() {
        Some(libc::ENOMEM) => System::new().memlock_shortfall(size_bytes).map(Finding::into_error),
        Some(libc::ENOSPC) => {
            let cause = "the IOMMU takes no more mappings; use fewer and larger regions";
            Some(Error::new(ErrorKind::OutOfMemory, cause))
        }
        _ => None,
    };
    explained.unwrap_or_else(|| {
        Error::from(error).context(format_args!("cannot map {size_bytes} bytes for DMA"))
    })
}
