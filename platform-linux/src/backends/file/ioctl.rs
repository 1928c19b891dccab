//! The ioctls of block devices.

#![allow(unsafe_code, reason = "makes block device ioctls")]

use std::os::fd::OwnedFd;

use linux_raw_sys::ioctl as code;
use rustix::io::Result;
use rustix::ioctl::{Opcode, Updater, ioctl};

use crate::zone::{Zone, ZoneAction, ZoneState, ZoneType};

/// The kernel's zone ioctls count in 512-byte sectors, whatever the logical block size.
const SECTOR_BYTES: u64 = 512;

/// # Safety
/// The ioctl `CODE` reads or writes one `T`.
unsafe fn call<const CODE: Opcode, T>(fd: &OwnedFd, mut value: T) -> Result<T> {
    // SAFETY: the caller guarantees that the ioctl accesses only one `T`, and `value` is one.
    unsafe { ioctl(fd, Updater::<CODE, T>::new(&mut value))? };
    Ok(value)
}

pub(super) fn size_bytes(fd: &OwnedFd) -> Result<u64> {
    // SAFETY: BLKGETSIZE64 writes one `u64`.
    unsafe { call::<{ code::BLKGETSIZE64 as Opcode }, u64>(fd, 0) }
}

pub(super) fn is_read_only(fd: &OwnedFd) -> bool {
    // SAFETY: BLKROGET writes one `int`.
    unsafe { call::<{ code::BLKROGET as Opcode }, i32>(fd, 0) }.is_ok_and(|flag| flag != 0)
}

pub(super) fn discard(fd: &OwnedFd, offset: u64, len: u64) -> Result<()> {
    // SAFETY: BLKDISCARD reads two `u64`s, an offset and a length in bytes.
    unsafe { call::<{ code::BLKDISCARD as Opcode }, _>(fd, [offset, len]) }.map(drop)
}

/// The zone size, or 0 for a device without zones.
pub(super) fn zone_bytes(fd: &OwnedFd) -> u64 {
    // SAFETY: BLKGETZONESZ writes one `u32`.
    let sectors = unsafe { call::<{ code::BLKGETZONESZ as Opcode }, u32>(fd, 0) };
    u64::from(sectors.unwrap_or(0)) * SECTOR_BYTES
}

/// Applies `action` to the zones of a range.
pub(super) fn manage_zones(fd: &OwnedFd, action: ZoneAction, offset: u64, len: u64) -> Result<()> {
    let range = [offset / SECTOR_BYTES, len / SECTOR_BYTES];
    // SAFETY: each of these ioctls reads a `struct blk_zone_range`, which is two `u64`s.
    let outcome = unsafe {
        match action {
            ZoneAction::Open => call::<{ code::BLKOPENZONE as Opcode }, _>(fd, range),
            ZoneAction::Close => call::<{ code::BLKCLOSEZONE as Opcode }, _>(fd, range),
            ZoneAction::Finish => call::<{ code::BLKFINISHZONE as Opcode }, _>(fd, range),
            ZoneAction::Reset => call::<{ code::BLKRESETZONE as Opcode }, _>(fd, range),
        }
    };
    outcome.map(drop)
}

/// `struct blk_zone`. Positions and lengths are in 512-byte sectors.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct BlkZone {
    start: u64,
    len: u64,
    write_pointer: u64,
    kind: u8,
    condition: u8,
    non_sequential: u8,
    reset: u8,
    reserved: [u8; 4],
    capacity: u64,
    reserved2: [u8; 24],
}

const _: () = assert!(size_of::<BlkZone>() == 64);

/// `struct blk_zone_report`, followed by the array that the kernel fills.
#[repr(C)]
struct BlkZoneReport {
    sector: u64,
    count: u32,
    flags: u32,
    zones: [BlkZone; BlkZoneReport::MAX_ZONES],
}

impl BlkZoneReport {
    const MAX_ZONES: usize = 256;
    const BLK_ZONE_REP_CAPACITY: u32 = 1;
}

/// Reports up to `max_zones` zones, starting with the one that contains `offset`. There may be
/// fewer, even before the end of the device. An item is `None` if the zone's type or state is
/// unknown.
pub(super) fn report_zones(
    fd: &OwnedFd,
    offset: u64,
    max_zones: usize,
) -> Result<impl Iterator<Item = Option<Zone>> + use<>> {
    let count = max_zones.min(BlkZoneReport::MAX_ZONES) as u32;
    let zones = [BlkZone::default(); _];
    let request = BlkZoneReport { sector: offset / SECTOR_BYTES, count, flags: 0, zones };
    // SAFETY: BLKREPORTZONE writes the header and at most `count` zones, and the array holds that
    // many.
    let report = unsafe { call::<{ code::BLKREPORTZONE as Opcode }, _>(fd, request)? };
    let has_capacity = report.flags & BlkZoneReport::BLK_ZONE_REP_CAPACITY != 0;
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES);
    Ok(report.zones.into_iter().take(report.count.min(count) as usize).map(move |raw| {
        let kind = ZoneType::from_code(raw.kind)?;
        let state = ZoneState::from_code(raw.condition)?;
        let mut zone = Zone::new(bytes(raw.start), bytes(raw.len), kind, state);
        zone.capacity = bytes(if has_capacity { raw.capacity } else { raw.len });
        zone.write_pointer = bytes(raw.write_pointer);
        zone.reset_recommended = raw.reset != 0;
        Some(zone)
    }))
}
