//! A /dev/vhost-vdpa-N node: its ioctls, and its table of mappings.

use std::fs::File;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd};

use blkring_drivers::virtio::spec::BLOCK_DEVICE_ID;
use linux_raw_sys::ioctl::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::backends::virtio::vhost::memory::{Region, Table};
use crate::backends::virtio::vhost::{RingPlace, RingState};
use crate::{Context, Error, ErrorKind, RequestError, Result};

const BACKEND_F_IOTLB_MSG_V2: u64 = 1 << 1;

/// `vhost_msg_v2` with a `vhost_iotlb_msg` in it.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    version: u32,
    address_space: u32,
    iova: u64,
    size: u64,
    cpu_address: u64,
    permissions: u8,
    kind: u8,
    padding: [u8; 38],
}

impl Message {
    const READ_WRITE: u8 = 3;
    const UPDATE: u8 = 2;
    const INVALIDATE: u8 = 3;
}

const _: () = assert!(size_of::<Message>() == 72);

/// `vhost_vdpa_config`, with room for any block device's.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ConfigWindow {
    offset: u32,
    len: u32,
    bytes: [u8; 128],
}

/// The size that an ioctl's number gives its argument. Every architecture has these 13 bits of it.
const fn argument_bytes(request: u32) -> usize {
    (request >> 16 & 0x1fff) as usize
}

pub(super) struct Node(File);

type Outcome<T = ()> = Result<T, RequestError>;

impl Node {
    /// Takes over the block device behind `file`.
    pub(super) fn new(file: File) -> Result<Self> {
        let node = Self(file);
        let id: u32 = node.get(VHOST_VDPA_GET_DEVICE_ID).map_err(|error| match error.errno() {
            libc::ENOTTY | libc::EINVAL => {
                Error::new(ErrorKind::InvalidInput, "it is no vhost-vdpa device")
            }
            _ => error.into(),
        })?;
        if id != BLOCK_DEVICE_ID {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format!("it is no block device, but of virtio type {id}"),
            ));
        }
        // A descriptor that has been used before has its owner already.
        match node.set(VHOST_SET_OWNER, &()) {
            Err(error) if error.kind() != ErrorKind::Busy => {
                return Err(error).context("cannot own it");
            }
            _ => {}
        }
        node.set(VHOST_SET_BACKEND_FEATURES, &BACKEND_F_IOTLB_MSG_V2)?;
        Ok(node)
    }

    /// # Safety
    /// `argument` is valid for what `request` reads or writes.
    unsafe fn call<T>(&self, request: u32, argument: *mut T) -> Outcome {
        // SAFETY: the caller's promise.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), request as _, argument) } {
            ..0 => Err(Error::from(io::Error::last_os_error()).into()),
            _ => Ok(()),
        }
    }

    /// An ioctl that writes a `T`.
    fn get<T: FromBytes>(&self, request: u32) -> Outcome<T> {
        let mut value = T::new_zeroed();
        assert!(argument_bytes(request) == size_of::<T>());
        // SAFETY: there is room for what the request writes, and any bytes are a `T`.
        unsafe { self.call(request, &raw mut value) }.map(|()| value)
    }

    /// An ioctl that reads a `T`.
    fn set<T: IntoBytes>(&self, request: u32, value: &T) -> Outcome {
        assert!(argument_bytes(request) <= size_of::<T>());
        // SAFETY: the value holds what the request reads. No request in this file writes it.
        unsafe { self.call(request, std::ptr::from_ref(value).cast_mut()) }
    }

    pub(super) fn addresses(&self) -> Outcome<RangeInclusive<u64>> {
        self.get(VHOST_VDPA_GET_IOVA_RANGE).map(|[first, last]: [u64; 2]| first..=last)
    }

    pub(super) fn status(&self) -> Outcome<u8> {
        self.get(VHOST_VDPA_GET_STATUS)
    }

    pub(super) fn set_status(&self, status: u8) -> Outcome {
        self.set(VHOST_VDPA_SET_STATUS, &status)
    }

    pub(super) fn features(&self) -> Outcome<u64> {
        self.get(VHOST_GET_FEATURES)
    }

    pub(super) fn set_features(&self, features: u64) -> Outcome {
        self.set(VHOST_SET_FEATURES, &features)
    }

    pub(super) fn max_queue_size(&self) -> Outcome<u16> {
        self.get(VHOST_VDPA_GET_VRING_NUM)
    }

    pub(super) fn set_config_call(&self, fd: BorrowedFd<'_>) -> Outcome {
        self.set(VHOST_VDPA_SET_CONFIG_CALL, &fd.as_raw_fd())
    }

    pub(super) fn read_config(&self, bytes: &mut [u8]) -> Outcome {
        let mut window = ConfigWindow { offset: 0, len: bytes.len() as u32, bytes: [0; _] };
        assert!(bytes.len() <= window.bytes.len());
        // SAFETY: the kernel writes `len` bytes after the two numbers, for which there is room.
        unsafe { self.call(VHOST_VDPA_GET_CONFIG, &raw mut window)? };
        bytes.copy_from_slice(&window.bytes[..bytes.len()]);
        Ok(())
    }

    pub(super) fn write_config(&self, offset: usize, value: u8) -> Outcome {
        self.set(
            VHOST_VDPA_SET_CONFIG,
            &ConfigWindow { offset: offset as u32, len: 1, bytes: [value; _] },
        )
    }

    pub(super) fn start_ring(
        &self,
        size: &RingState,
        position: &RingState,
        place: &RingPlace,
        [kick, call]: [BorrowedFd<'_>; 2],
    ) -> Outcome {
        let index = place.index;
        self.set(VHOST_SET_VRING_NUM, size)?;
        self.set(VHOST_SET_VRING_BASE, position)?;
        self.set(VHOST_SET_VRING_ADDR, place)?;
        self.set(VHOST_SET_VRING_CALL, &[index as i32, call.as_raw_fd()])?;
        self.set(VHOST_SET_VRING_KICK, &[index as i32, kick.as_raw_fd()])?;
        self.set(VHOST_VDPA_SET_VRING_ENABLE, &RingState { index, num: 1 })
    }

    fn change_table(&self, kind: u8, region: &Region) -> Result<()> {
        let message = Message {
            version: 2,
            address_space: 0,
            iova: region.dma_address,
            size: region.len,
            cpu_address: region.cpu_address,
            permissions: Message::READ_WRITE,
            kind,
            padding: [0; _],
        };
        // It takes the message whole, though some kernels count less.
        Ok((&self.0).write(message.as_bytes()).map(drop)?)
    }
}

impl Table for Node {
    fn add(&self, new: &Region, _: &[Region]) -> Result<()> {
        self.change_table(Message::UPDATE, new).map_err(|error| match error.kind() {
            ErrorKind::OutOfMemory => error.hint("the device may pin it; see `ulimit -l`"),
            _ => error,
        })
    }

    fn remove(&self, old: &Region, _: &[Region]) -> Result<()> {
        self.change_table(Message::INVALIDATE, old)
    }

    fn is_alive(&self) -> bool {
        self.status().is_ok_and(|status| status != 0)
    }
}
