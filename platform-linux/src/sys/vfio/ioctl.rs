//! The ioctls of `linux/vfio.h`, one function each.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr;

use rustix::ioctl::opcode;
use vfio_bindings::bindings::vfio::*;
use zerocopy::{FromBytes, IntoBytes};

use crate::sys::mmap::page_size;

/// Offsets from `VFIO_BASE`.
#[derive(Clone, Copy)]
enum Call {
    CheckExtension = 1,
    SetIommu = 2,
    GroupSetContainer = 4,
    GroupGetDeviceFd = 6,
    DeviceGetRegionInfo = 8,
    DeviceGetIrqInfo = 9,
    DeviceSetIrqs = 10,
    DeviceReset = 11,
    IommuGetInfo = 12,
    IommuMapDma = 13,
    IommuUnmapDma = 14,
}

/// Room for the IOMMU's description with some 250 address ranges; machines have two or three.
const IOMMU_INFO_BYTES: usize = 4096;

/// # Safety
/// `argument` must be what the call takes from this kind of file.
unsafe fn call<T>(file: &File, call: Call, argument: *const T) -> io::Result<u32> {
    let request = opcode::none(VFIO_TYPE, (VFIO_BASE + call as u32) as u8);
    // SAFETY: the caller's promise.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// The IOMMU interface, as an argument that is a plain number.
const TYPE_1: *const () = ptr::without_provenance(VFIO_TYPE1v2_IOMMU as usize);

pub(super) fn has_type_1(container: &File) -> io::Result<bool> {
    // SAFETY: the call takes a plain number.
    unsafe { call(container, Call::CheckExtension, TYPE_1) }.map(|answer| answer != 0)
}

/// Puts a group into an empty container, and gives that an IOMMU.
pub(super) fn attach(container: &File, group: &File) -> io::Result<()> {
    // SAFETY: the first call reads a file descriptor, and the second takes a plain number.
    unsafe {
        call(group, Call::GroupSetContainer, &container.as_raw_fd())?;
        call(container, Call::SetIommu, TYPE_1).map(drop)
    }
}

pub(super) fn open_device(group: &File, name: &CStr) -> io::Result<File> {
    // SAFETY: the call reads a string, and returns a descriptor that nothing else owns.
    unsafe {
        call(group, Call::GroupGetDeviceFd, name.as_ptr()).map(|fd| File::from_raw_fd(fd as _))
    }
}

pub(super) fn region_info(device: &File, index: u32) -> io::Result<vfio_region_info> {
    let argsz = size_of::<vfio_region_info>() as u32;
    let mut info = vfio_region_info { argsz, index, ..Default::default() };
    // SAFETY: the call writes at most `argsz` bytes.
    unsafe { call(device, Call::DeviceGetRegionInfo, &raw mut info) }?;
    Ok(info)
}

pub(super) fn reset(device: &File) -> io::Result<()> {
    // SAFETY: the call takes no argument.
    unsafe { call(device, Call::DeviceReset, ptr::null::<()>()) }.map(drop)
}

pub(super) fn msix_table_size(device: &File) -> io::Result<u32> {
    let argsz = size_of::<vfio_irq_info>() as u32;
    let mut info = vfio_irq_info { argsz, index: VFIO_PCI_MSIX_IRQ_INDEX, ..Default::default() };
    // SAFETY: the call writes at most `argsz` bytes.
    unsafe { call(device, Call::DeviceGetIrqInfo, &raw mut info) }?;
    Ok(info.count)
}

/// Routes MSI-X vectors from `first` on to eventfds, or nowhere for -1. The first call turns
/// MSI-X on with that many vectors; if the machine has too few, it returns how many it has.
pub(super) fn route_msix(device: &File, first: u32, eventfds: &[RawFd]) -> io::Result<u32> {
    let argsz = (size_of::<vfio_irq_set>() + size_of_val(eventfds)) as u32;
    let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
    let mut words = vec![argsz, flags, VFIO_PCI_MSIX_IRQ_INDEX, first, eventfds.len() as u32];
    words.extend(eventfds.iter().map(|fd| fd.cast_unsigned()));
    // SAFETY: the words are a `vfio_irq_set` and its data, `argsz` bytes in all.
    unsafe { call(device, Call::DeviceSetIrqs, words.as_ptr()) }
}

pub(super) struct IommuInfo {
    /// The smallest page that it maps.
    pub(super) page_bytes: u64,
    /// Empty before Linux 5.4.
    pub(super) valid_ranges: Vec<RangeInclusive<u64>>,
}

pub(super) fn iommu_info(container: &File) -> io::Result<IommuInfo> {
    let mut reply = [0; IOMMU_INFO_BYTES];
    reply[..4].copy_from_slice((IOMMU_INFO_BYTES as u32).as_bytes());
    // SAFETY: the reply starts with `argsz`, and the call writes no more than that.
    unsafe { call(container, Call::IommuGetInfo, &raw mut reply) }?;
    parse_iommu_info(&reply).ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// Reads a `vfio_iommu_type1_info` and the chain of capabilities behind it.
fn parse_iommu_info(reply: &[u8]) -> Option<IommuInfo> {
    fn field<T: FromBytes>(bytes: &[u8], offset: usize) -> Option<T> {
        Some(T::read_from_prefix(bytes.get(offset..)?).ok()?.0)
    }
    let [needed_bytes, flags]: [u32; 2] = field(reply, 0)?;
    let has = |flag: u32| flags & flag != 0;
    let page_sizes =
        if has(VFIO_IOMMU_INFO_PGSIZES) { field(reply, 8)? } else { page_size() as u64 };
    let mut info = IommuInfo {
        page_bytes: 1_u64.checked_shl(page_sizes.trailing_zeros())?,
        valid_ranges: Vec::new(),
    };
    let mut offset = if has(VFIO_IOMMU_INFO_CAPS) { field::<u32>(reply, 16)? as usize } else { 0 };
    while offset != 0 {
        if u32::from(field::<u16>(reply, offset)?) == VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE {
            for index in 0..field::<u32>(reply, offset + 8)? as usize {
                let [start, end] = field(reply, offset + 16 + 16 * index)?;
                info.valid_ranges.push(start..=end);
            }
        }
        offset = field::<u32>(reply, offset + 4)? as usize;
    }
    (needed_bytes as usize <= reply.len()).then_some(info)
}

/// # Safety
/// The container's devices can read and write the memory until it is unmapped.
pub(super) unsafe fn map(
    container: &File,
    memory: *mut u8,
    iova: u64,
    size: u64,
) -> io::Result<()> {
    let request = vfio_iommu_type1_dma_map {
        argsz: size_of::<vfio_iommu_type1_dma_map>() as u32,
        flags: VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE,
        vaddr: memory.expose_provenance() as u64,
        iova,
        size,
    };
    // SAFETY: the call reads `argsz` bytes, and the caller answers for the memory.
    unsafe { call(container, Call::IommuMapDma, &request) }.map(drop)
}

/// Returns the number of bytes that were unmapped; the call succeeds even when that is none.
pub(super) fn unmap(container: &File, iova: u64, size: u64) -> io::Result<u64> {
    let argsz = size_of::<vfio_iommu_type1_dma_unmap>() as u32;
    let mut request = vfio_iommu_type1_dma_unmap { argsz, iova, size, ..Default::default() };
    // SAFETY: the call writes at most `argsz` bytes.
    unsafe { call(container, Call::IommuUnmapDma, &raw mut request) }?;
    Ok(request.size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_of_the_iommus_description_counts_only_with_its_flag() {
        let parse = |flags: u32| {
            let (head, capability) = ([56, flags], [24, 0, 0x1_0001, 0, 1, 0u32]);
            let parts = [head.as_bytes(), (1u64 << 30).as_bytes(), capability.as_bytes()];
            let reply = [&parts.concat(), [5u64, 9].as_bytes()].concat();
            parse_iommu_info(&reply).map(|info| (info.page_bytes, info.valid_ranges))
        };
        let both = VFIO_IOMMU_INFO_PGSIZES | VFIO_IOMMU_INFO_CAPS;
        assert_eq!(parse(both), Some((1 << 30, vec![5..=9])));
        assert_eq!(parse(0), Some((page_size() as u64, vec![])));
    }
}
