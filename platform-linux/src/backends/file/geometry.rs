//! Reads the size, alignment and features of a file or a block device from the kernel.

use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, StatxFlags};

use super::zoned_write::RequestLimits;
use super::{file_system, ioctl, zones};
use crate::sys::sysfs::Sysfs;
use crate::{Context, Limits, Result};

/// The maximum length of an `iovec` array, `UIO_MAXIOV`.
pub(super) const MAX_SEGMENTS: usize = 1024;

/// The largest range of one discard, write zeroes or prefetch. The kernel would accept more; the
/// limit bounds the time that one system call takes.
const MAX_RANGE_BYTES: u64 = 1 << 30;

pub(super) struct Geometry {
    pub(super) limits: Limits,
    pub(super) is_block_device: bool,
    pub(super) is_direct: bool,
    /// Whether this is a block device or a file on one, whose size the kernel knows without asking a
    /// server.
    pub(super) is_on_disk: bool,
    /// Whether the kernel can poll the hardware for completions.
    pub(super) can_poll: bool,
    /// A block device's logical block size. Zeroing and discard must be aligned to it even without
    /// O_DIRECT.
    pub(super) sector_bytes: u64,
    /// Whether a block device can offload zeroing, according to `write_zeroes_max_bytes`.
    pub(super) can_offload_zeroing: bool,
    /// The offset in bytes of a block device's first discard unit, from `discard_alignment` in
    /// sysfs.
    pub(super) discard_offset_bytes: u64,
    /// Whether checksums or parity may be computed from the memory of a transfer, so that it must
    /// not change in flight.
    pub(super) needs_stable_pages: bool,
    /// For a zoned device, the largest write that the kernel does not split.
    pub(super) zoned_write: Option<RequestLimits>,
}

pub(super) fn size(fd: &OwnedFd, is_block_device: bool) -> rustix::io::Result<u64> {
    if is_block_device { ioctl::size_bytes(fd) } else { Ok(fs::fstat(fd)?.st_size as u64) }
}

impl Geometry {
    pub(super) fn of(fd: &OwnedFd, is_block_device: bool, is_direct: bool) -> Result<Self> {
        let status = fs::fstat(fd)?;
        let disk =
            Sysfs::new("block", if is_block_device { status.st_rdev } else { status.st_dev });
        let sector_bytes = if is_block_device { fs::ioctl_blksszget(fd)? } else { 1 };
        let alignment = match (is_direct, is_block_device) {
            (false, _) => 1,
            (true, true) => sector_bytes,
            (true, false) => direct_alignment(fd, &disk),
        };
        let mut limits = Limits::new(size(fd, is_block_device)?, alignment);
        // The kernel may accept a less aligned address, but not a less aligned length, and this
        // limit covers both.
        limits.buffer_alignment = alignment;
        limits.optimal_alignment = alignment.max(status.st_blksize as u32);
        limits.discard_alignment = limits.optimal_alignment;
        limits.max_segments = MAX_SEGMENTS as u32;
        // Only here does RWF_DSYNC become the device's FUA bit. Elsewhere it is a sync, which may
        // take the writeback error of another request, so the queue follows a write with a flush.
        limits.native_fua = is_direct && is_block_device;
        if is_block_device || !file_system::lacks_hole_punching(status.st_dev) {
            (limits.max_write_zeroes, limits.max_discard) = (MAX_RANGE_BYTES, MAX_RANGE_BYTES);
        }
        limits.max_prefetch = if is_direct { 0 } else { MAX_RANGE_BYTES };
        limits.extents = !is_block_device;
        let mut this = Self {
            limits,
            is_block_device,
            is_direct,
            is_on_disk: is_block_device || fs::major(status.st_dev) != 0,
            can_poll: is_direct
                && (is_block_device || file_system::supports_iopoll(fd))
                && disk.number("queue/io_poll") == Some(1),
            sector_bytes: sector_bytes.into(),
            can_offload_zeroing: false,
            discard_offset_bytes: 0,
            // btrfs, ZFS and network file systems compute checksums, overlayfs and FUSE may pass
            // the memory on to one of those, and none of them has a disk in sysfs.
            needs_stable_pages: is_direct
                && disk.needs_stable_pages()
                && (is_block_device || !file_system::is_tmpfs(fd)),
            zoned_write: None,
        };
        if is_block_device {
            this.read_block_device_limits(fd, &disk)?;
        }
        Ok(this)
    }

    fn read_block_device_limits(&mut self, fd: &OwnedFd, disk: &Sysfs) -> Result<()> {
        let limits = &mut self.limits;
        let (sector, physical) = (self.sector_bytes as u32, fs::ioctl_blkpbszget(fd)?);
        limits.read_only = ioctl::is_read_only(fd);
        if self.is_direct {
            limits.optimal_alignment = physical;
            limits.flush_needed =
                disk.text("queue/write_cache").as_deref() != Some("write through");
        }
        limits.optimal_alignment = limits.optimal_alignment.max(physical).max(sector);
        let optimal_size = disk.number::<u32>("queue/optimal_io_size");
        limits.optimal_size =
            optimal_size.filter(|size| size.is_multiple_of(limits.optimal_alignment)).unwrap_or(0);
        limits.discard_alignment =
            disk.number("queue/discard_granularity").unwrap_or(0).max(sector);
        if disk.number::<u64>("queue/discard_max_bytes") == Some(0) {
            limits.max_discard = 0;
        }
        self.discard_offset_bytes = disk.number("discard_alignment").unwrap_or(0);
        self.can_offload_zeroing =
            disk.number::<u64>("queue/write_zeroes_max_bytes").unwrap_or(0) != 0;
        limits.zones =
            zones::limits(fd, disk, limits.capacity).context("cannot report its zones")?;
        if let Some(zones) = limits.zones {
            self.zoned_write = Some(RequestLimits::of(disk, zones.write_granularity));
            // Zeros are then written with ordinary writes, which obey the zone rules. A zone reset
            // takes the place of discard.
            (limits.max_write_zeroes, limits.max_discard) = (0, 0);
        }
        Ok(())
    }
}

/// The O_DIRECT alignment of a regular file. From Linux 6.1, `statx` reports it on most file
/// systems.
fn direct_alignment(fd: &OwnedFd, disk: &Sysfs) -> u32 {
    const DEFAULT_BYTES: u32 = 4096;
    let reported = fs::statx(fd, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .ok()
        .filter(|status| status.stx_mask & StatxFlags::DIOALIGN.bits() != 0)
        .map(|status| status.stx_dio_offset_align.max(status.stx_dio_mem_align));
    reported
        .or_else(|| disk.number("queue/logical_block_size"))
        .filter(|alignment| alignment.is_power_of_two())
        .unwrap_or(DEFAULT_BYTES)
}
