//! The ioctls of block devices.

use std::os::fd::OwnedFd;

use linux_raw_sys::ioctl as code;
use rustix::io::Result;
use rustix::ioctl::{Opcode, Updater, ioctl};

use crate::zone::{Zone, ZoneAction, ZoneState, ZoneType};

/// The kernel's unit for zones, whatever the block size.
const SECTOR_BYTES: u64 = 512;

/// # Safety
/// The ioctl `CODE` reads or writes one `T`.
unsafe fn call<const CODE: Opcode, T>(fd: &OwnedFd, mut value: T) -> Result<T> {
    // SAFETY: the caller's promise.
    unsafe { ioctl(fd, Updater::<CODE, T>::new(&mut value))? };
    Ok(value)
}

pub(super) fn size_bytes(fd: &OwnedFd) -> Result<u64> {
    // SAFETY: it writes 64 bits.
    unsafe { call::<{ code::BLKGETSIZE64 as Opcode }, u64>(fd, 0) }
}

pub(super) fn is_read_only(fd: &OwnedFd) -> bool {
    // SAFETY: it writes an int.
    unsafe { call::<{ code::BLKROGET as Opcode }, i32>(fd, 0) }.is_ok_and(|flag| flag != 0)
}

pub(super) fn discard(fd: &OwnedFd, offset: u64, len: u64) -> Result<()> {
    // SAFETY: it reads a range of bytes.
    unsafe { call::<{ code::BLKDISCARD as Opcode }, _>(fd, [offset, len]) }.map(drop)
}

/// The zone size, or 0 for a device without zones.
pub(super) fn zone_bytes(fd: &OwnedFd) -> u64 {
    // SAFETY: it writes 32 bits.
    let sectors = unsafe { call::<{ code::BLKGETZONESZ as Opcode }, u32>(fd, 0) };
    u64::from(sectors.unwrap_or(0)) * SECTOR_BYTES
}

/// Applies `action` to the zones of a range.
pub(super) fn manage_zones(fd: &OwnedFd, action: ZoneAction, offset: u64, len: u64) -> Result<()> {
    let range = [offset / SECTOR_BYTES, len / SECTOR_BYTES];
    // SAFETY: each reads a `struct blk_zone_range`.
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

/// `struct blk_zone`, in sectors.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Descriptor {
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

const _: () = assert!(size_of::<Descriptor>() == 64);

/// `struct blk_zone_report`, with room for its zones.
#[repr(C)]
struct Report {
    sector: u64,
    count: u32,
    flags: u32,
    zones: [Descriptor; Report::MAX_ZONES],
}

impl Report {
    const MAX_ZONES: usize = 256;
    const HAS_CAPACITY: u32 = 1;
}

/// Some of the `most` zones from the one that holds `offset`. `None` stands for one whose type or
/// state is unknown.
pub(super) fn report_zones(
    fd: &OwnedFd,
    offset: u64,
    most: usize,
) -> Result<impl Iterator<Item = Option<Zone>> + use<>> {
    let count = most.min(Report::MAX_ZONES) as u32;
    let zones = [Descriptor::default(); _];
    let request = Report { sector: offset / SECTOR_BYTES, count, flags: 0, zones };
    // SAFETY: it writes the header and at most `count` zones.
    let report = unsafe { call::<{ code::BLKREPORTZONE as Opcode }, _>(fd, request)? };
    let has_capacity = report.flags & Report::HAS_CAPACITY != 0;
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES);
    Ok(report.zones.into_iter().take(report.count.min(count) as usize).map(move |given| {
        let kind = ZoneType::from_code(given.kind)?;
        let state = ZoneState::from_code(given.condition)?;
        let mut zone = Zone::new(bytes(given.start), bytes(given.len), kind, state);
        zone.capacity = bytes(if has_capacity { given.capacity } else { given.len });
        zone.write_pointer = bytes(given.write_pointer);
        zone.reset_recommended = given.reset != 0;
        Some(zone)
    }))
}
