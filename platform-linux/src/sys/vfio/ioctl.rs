//! The VFIO ioctls that are not made through `vfio-ioctls`. Each function says why.

#![allow(unsafe_code, reason = "makes VFIO ioctls")]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr;

use rustix::ioctl::{Opcode, opcode};
use vfio_bindings::bindings::vfio::*;
use vfio_ioctls::VfioContainer;
use zerocopy::{FromBytes, IntoBytes};

use super::{IommuInfo, PciAddress};
use crate::sys::mmap::page_size;

const VFIO_SET_IOMMU: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 2);
const VFIO_GROUP_SET_CONTAINER: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 4);
const VFIO_GROUP_GET_DEVICE_FD: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 6);
const VFIO_DEVICE_GET_REGION_INFO: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 8);
const VFIO_DEVICE_GET_IRQ_INFO: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 9);
const VFIO_DEVICE_SET_IRQS: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 10);
const VFIO_DEVICE_RESET: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 11);
const VFIO_IOMMU_GET_INFO: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 12);
const VFIO_IOMMU_UNMAP_DMA: Opcode = opcode::none(VFIO_TYPE, VFIO_BASE as u8 + 14);

/// Enough for a reply to `VFIO_IOMMU_GET_INFO` with about 250 IOVA ranges. Machines have two or
/// three.
const IOMMU_INFO_BYTES: usize = 4096;

/// # Safety
/// `argument` is what `request` takes on this kind of file. If that is a structure, it is valid for
/// the size that it declares.
pub(super) unsafe fn call<T>(
    file: &impl AsRawFd,
    request: Opcode,
    argument: *mut T,
) -> io::Result<u32> {
    // SAFETY: the ioctl accesses only its argument, which the caller guarantees is valid.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Routes the interrupts of type `index`, from `first` onwards, to eventfds; -1 leaves one unrouted.
/// For MSI-X, the first call also enables it with that many vectors. Returns 0 on success, or the
/// number of vectors that are available if the kernel could not allocate them all.
///
/// `vfio-ioctls` can only route all vectors at once, and discards both that number and the errno.
pub(super) fn set_irqs(
    device: &File,
    index: u32,
    first: u32,
    eventfds: &[RawFd],
) -> io::Result<u32> {
    let argsz = (size_of::<vfio_irq_set>() + size_of_val(eventfds)) as u32;
    let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
    let mut words = vec![argsz, flags, index, first, eventfds.len() as u32];
    words.extend(eventfds.iter().map(|fd| fd.cast_unsigned()));
    // SAFETY: the words are a `vfio_irq_set` and its data, `argsz` bytes in all.
    unsafe { call(device, VFIO_DEVICE_SET_IRQS, words.as_mut_ptr()) }
}

/// Queries the IOMMU's page size and IOVA ranges, which `vfio-ioctls` does not offer.
pub(super) fn iommu_info(container: &VfioContainer) -> io::Result<IommuInfo> {
    let mut reply = [0; IOMMU_INFO_BYTES];
    reply[..4].copy_from_slice((IOMMU_INFO_BYTES as u32).as_bytes());
    // SAFETY: the buffer starts with `argsz`, which is its own size.
    unsafe { call(container, VFIO_IOMMU_GET_INFO, &raw mut reply) }?;
    parse_iommu_info(&reply).ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// Parses a `vfio_iommu_type1_info` and the chain of capabilities that follows it.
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

/// Unmaps a range, and returns how many bytes were mapped in it. The ioctl succeeds even if none
/// were, so only that number shows that a device can no longer reach the memory.
///
/// `vfio-ioctls` checks the number too, but lets the kernel write it through a shared reference.
/// The compiler may therefore assume that it has not changed, and at `opt-level = "s"` does remove
/// the check.
pub(super) fn unmap_dma(container: &VfioContainer, iova: u64, size: u64) -> io::Result<u64> {
    let argsz = size_of::<vfio_iommu_type1_dma_unmap>() as u32;
    let mut request = vfio_iommu_type1_dma_unmap { argsz, iova, size, ..Default::default() };
    // SAFETY: `request` is the ioctl's structure, and `argsz` is its size.
    unsafe { call(container, VFIO_IOMMU_UNMAP_DMA, &raw mut request) }?;
    Ok(request.size)
}

// The remaining calls are for no-IOMMU mode, in which `vfio-ioctls` cannot open a device.

/// Adds a group to an empty container, and gives that the IOMMU type that translates nothing.
pub(super) fn attach_without_iommu(group: &File, container: &File) -> io::Result<()> {
    let mut container_fd = container.as_raw_fd();
    // SAFETY: this ioctl takes a pointer to the container's descriptor.
    unsafe { call(group, VFIO_GROUP_SET_CONTAINER, &raw mut container_fd) }?;
    let iommu_type = ptr::without_provenance_mut::<()>(VFIO_NOIOMMU_IOMMU as usize);
    // SAFETY: this ioctl takes an integer.
    unsafe { call(container, VFIO_SET_IOMMU, iommu_type) }.map(drop)
}

pub(super) fn get_device_fd(group: &File, address: PciAddress) -> io::Result<File> {
    let name = CString::new(address.to_string())?;
    // SAFETY: the ioctl only reads the string, and returns a new descriptor that nothing else owns.
    unsafe {
        let fd = call(group, VFIO_GROUP_GET_DEVICE_FD, name.as_ptr().cast_mut())?;
        Ok(File::from_raw_fd(fd.cast_signed()))
    }
}

pub(super) fn region_info(device: &File, index: u32) -> io::Result<vfio_region_info> {
    let argsz = size_of::<vfio_region_info>() as u32;
    let mut info = vfio_region_info { argsz, index, ..Default::default() };
    // SAFETY: `info` is the ioctl's structure, and `argsz` is its size.
    unsafe { call(device, VFIO_DEVICE_GET_REGION_INFO, &raw mut info) }.map(|_| info)
}

pub(super) fn irq_count(device: &File, index: u32) -> io::Result<u32> {
    let argsz = size_of::<vfio_irq_info>() as u32;
    let mut info = vfio_irq_info { argsz, index, ..Default::default() };
    // SAFETY: `info` is the ioctl's structure, and `argsz` is its size.
    unsafe { call(device, VFIO_DEVICE_GET_IRQ_INFO, &raw mut info) }.map(|_| info.count)
}

pub(super) fn reset(device: &File) -> io::Result<()> {
    // SAFETY: this ioctl takes no argument.
    unsafe { call(device, VFIO_DEVICE_RESET, ptr::null_mut::<()>()) }.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn iommu_info_fields_are_ignored_unless_their_flag_is_set() {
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
