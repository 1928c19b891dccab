//! `mem:` with `zone-size=`: the zoned RAM disk.

use std::sync::Arc;

use super::Words;
use crate::backend::Backend;
use crate::device::busy_poll_backend;
use crate::devices::{ZonedRamDisk, ZonedRamQueue};
use crate::zone::ZoneSlot;
use crate::{Error, ErrorKind, Result, Uri, ZoneLimits};

/// The zone table is allocated at once, unlike the data. It takes 768 MiB for this many zones.
const MAX_ZONES: u64 = 1 << 24;

pub(super) fn open(uri: &Uri, disk_bytes: u64, zone_bytes: u64) -> Result<Arc<dyn Backend>> {
    let zones = geometry(uri, disk_bytes, zone_bytes)?;
    let memory = Words::new(disk_bytes)?;
    let mut slots = Vec::new();
    slots.try_reserve_exact(zones.count as usize).map_err(|_| ErrorKind::OutOfMemory)?;
    slots.resize(zones.count as usize, ZoneSlot::new());
    let queue = ZonedRamQueue::new(Arc::new(ZonedRamDisk::new(memory, slots, zones)?));
    Ok(busy_poll_backend("mem", move || queue.clone()))
}

fn geometry(uri: &Uri, disk_bytes: u64, zone_bytes: u64) -> Result<ZoneLimits> {
    let refuse = |message: String| Err(Error::new(ErrorKind::InvalidInput, message));
    if !(512..=disk_bytes).contains(&zone_bytes) {
        return refuse(format!("zone-size: it must be from 512 to the disk's size, {disk_bytes}"));
    }
    let count = disk_bytes.div_ceil(zone_bytes);
    if count > MAX_ZONES {
        return refuse(format!("zone-size: it makes {count} zones, and the most is {MAX_ZONES}"));
    }
    let conventional: u64 = uri.number("conventional-zones")?.unwrap_or(0);
    if conventional > count {
        return refuse(format!("conventional-zones: the disk has only {count} zones"));
    }
    let mut zones = ZoneLimits::new(zone_bytes, count, 512);
    zones.host_managed = !uri.switch("host-aware")?.unwrap_or(false);
    zones.sequential_from = conventional * zone_bytes;
    zones.max_capacity = uri.number("zone-capacity")?.unwrap_or(zone_bytes);
    zones.max_active = uri.number("max-active")?.unwrap_or(0);
    zones.max_open = uri.number("max-open")?.unwrap_or(zones.max_active);
    zones.max_append = uri.number("max-append")?.unwrap_or(zones.max_capacity.min(1 << 30) as u32);
    Ok(zones)
}
