//! A /dev/vhost-vdpa-N character device: its ioctls, and the IOTLB messages that map memory.
#![allow(unsafe_code, reason = "vhost-vdpa ioctls")]

use std::fs::File;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd};

use blkring_drivers::virtio::spec::BLOCK_DEVICE_ID;
use linux_raw_sys::ioctl::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::backends::virtio::vhost::memory::{Region, RegionTable};
use crate::wire::vhost::{VringAddr, VringState};
use crate::{Context, Error, ErrorKind, RequestError, Result};

const BACKEND_F_IOTLB_MSG_V2: u64 = 1 << 1;

/// `vhost_msg_v2` with a `vhost_iotlb_msg` in it.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct IotlbMessage {
    msg_type: u32,
    asid: u32,
    iova: u64,
    size: u64,
    cpu_address: u64,
    permissions: u8,
    iotlb_type: u8,
    padding: [u8; 38],
}

impl IotlbMessage {
    const MSG_V2: u32 = 2;
    const READ_WRITE: u8 = 3;
    const UPDATE: u8 = 2;
    const INVALIDATE: u8 = 3;
}

const _: () = assert!(size_of::<IotlbMessage>() == 72);

/// `vhost_vdpa_config`, with a buffer that is large enough for virtio-blk's configuration space.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct VdpaConfig {
    offset: u32,
    len: u32,
    bytes: [u8; 128],
}

/// The argument size that is encoded in an ioctl number. The field has at least these 13 bits on
/// every architecture.
const fn argument_bytes(request: u32) -> usize {
    (request >> 16 & 0x1fff) as usize
}

pub(super) struct CharDevice(File);

type IoctlResult<T = ()> = Result<T, RequestError>;

impl CharDevice {
    /// Checks that `file` is a vDPA block device, and makes this process its owner.
    pub(super) fn new(file: File) -> Result<Self> {
        let device = Self(file);
        let id: u32 =
            device.get(VHOST_VDPA_GET_DEVICE_ID).map_err(|error| match error.errno() {
                libc::ENOTTY | libc::EINVAL => {
                    Error::new(ErrorKind::InvalidInput, "it is not a vhost-vdpa device")
                }
                _ => error.into(),
            })?;
        if id != BLOCK_DEVICE_ID {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format!("it is not a block device: its virtio device ID is {id}"),
            ));
        }
        // A file descriptor that has been used before already has an owner, and fails with `EBUSY`.
        match device.set(VHOST_SET_OWNER, &()) {
            Err(error) if error.kind() != ErrorKind::Busy => {
                return Err(error).context("VHOST_SET_OWNER failed");
            }
            _ => {}
        }
        device.set(VHOST_SET_BACKEND_FEATURES, &BACKEND_F_IOTLB_MSG_V2)?;
        Ok(device)
    }

    /// # Safety
    /// `argument` must be valid for every byte that `request` reads or writes.
    unsafe fn ioctl<T>(&self, request: u32, argument: *mut T) -> IoctlResult {
        // SAFETY: the file is open, and the caller guarantees that `argument` is valid for
        // `request`.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), request as _, argument) } {
            ..0 => Err(Error::from(io::Error::last_os_error()).into()),
            _ => Ok(()),
        }
    }

    /// Issues an ioctl in which the kernel fills in a `T`.
    fn get<T: FromBytes>(&self, request: u32) -> IoctlResult<T> {
        let mut value = T::new_zeroed();
        assert!(argument_bytes(request) == size_of::<T>());
        // SAFETY: the assertion shows that `value` has the size that the kernel writes, and any
        // bytes are a valid `T`.
        unsafe { self.ioctl(request, &raw mut value) }.map(|()| value)
    }

    /// Issues an ioctl in which the kernel only reads a `T`.
    fn set<T: IntoBytes>(&self, request: u32, value: &T) -> IoctlResult {
        assert!(argument_bytes(request) <= size_of::<T>());
        // SAFETY: the assertion shows that `value` covers the size in the ioctl number.
        // `SET_CONFIG` also reads the one byte that its `len` names. No request passed here writes
        // to its argument.
        unsafe { self.ioctl(request, std::ptr::from_ref(value).cast_mut()) }
    }

    pub(super) fn iova_range(&self) -> IoctlResult<RangeInclusive<u64>> {
        self.get(VHOST_VDPA_GET_IOVA_RANGE).map(|[first, last]: [u64; 2]| first..=last)
    }

    pub(super) fn status(&self) -> IoctlResult<u8> {
        self.get(VHOST_VDPA_GET_STATUS)
    }

    pub(super) fn set_status(&self, status: u8) -> IoctlResult {
        self.set(VHOST_VDPA_SET_STATUS, &status)
    }

    pub(super) fn features(&self) -> IoctlResult<u64> {
        self.get(VHOST_GET_FEATURES)
    }

    pub(super) fn set_features(&self, features: u64) -> IoctlResult {
        self.set(VHOST_SET_FEATURES, &features)
    }

    pub(super) fn max_queue_size(&self) -> IoctlResult<u16> {
        self.get(VHOST_VDPA_GET_VRING_NUM)
    }

    pub(super) fn set_config_call(&self, fd: BorrowedFd<'_>) -> IoctlResult {
        self.set(VHOST_VDPA_SET_CONFIG_CALL, &fd.as_raw_fd())
    }

    pub(super) fn read_config(&self, bytes: &mut [u8]) -> IoctlResult {
        let mut config = VdpaConfig { offset: 0, len: bytes.len() as u32, bytes: [0; _] };
        assert!(bytes.len() <= config.bytes.len());
        // SAFETY: the kernel writes `len` bytes after the header, and the assertion shows that they
        // fit.
        unsafe { self.ioctl(VHOST_VDPA_GET_CONFIG, &raw mut config)? };
        bytes.copy_from_slice(&config.bytes[..bytes.len()]);
        Ok(())
    }

    pub(super) fn write_config(&self, offset: usize, value: u8) -> IoctlResult {
        self.set(
            VHOST_VDPA_SET_CONFIG,
            &VdpaConfig { offset: offset as u32, len: 1, bytes: [value; _] },
        )
    }

    pub(super) fn start_ring(
        &self,
        size: &VringState,
        base: &VringState,
        addr: &VringAddr,
        [kick, call]: [BorrowedFd<'_>; 2],
    ) -> IoctlResult {
        let index = addr.index;
        self.set(VHOST_SET_VRING_NUM, size)?;
        self.set(VHOST_SET_VRING_BASE, base)?;
        self.set(VHOST_SET_VRING_ADDR, addr)?;
        self.set(VHOST_SET_VRING_CALL, &[index as i32, call.as_raw_fd()])?;
        self.set(VHOST_SET_VRING_KICK, &[index as i32, kick.as_raw_fd()])?;
        self.set(VHOST_VDPA_SET_VRING_ENABLE, &VringState { index, num: 1 })
    }

    fn send_iotlb_message(&self, iotlb_type: u8, region: &Region) -> Result<()> {
        let message = IotlbMessage {
            msg_type: IotlbMessage::MSG_V2,
            asid: 0,
            iova: region.dma_address,
            size: region.len,
            cpu_address: region.cpu_address,
            permissions: IotlbMessage::READ_WRITE,
            iotlb_type,
            padding: [0; _],
        };
        // The kernel consumes the whole message in one write, although some versions return a
        // smaller count.
        Ok((&self.0).write(message.as_bytes()).map(drop)?)
    }
}

impl RegionTable for CharDevice {
    fn add(&self, new: &Region, _: &[Region]) -> Result<()> {
        self.send_iotlb_message(IotlbMessage::UPDATE, new).map_err(|error| match error.kind() {
            ErrorKind::OutOfMemory => {
                error.hint("the kernel may need to pin this memory; see `ulimit -l`")
            }
            _ => error,
        })
    }

    fn remove(&self, old: &Region, _: &[Region]) -> Result<()> {
        self.send_iotlb_message(IotlbMessage::INVALIDATE, old)
    }

    fn is_alive(&self) -> bool {
        self.status().is_ok_and(|status| status != 0)
    }
}
