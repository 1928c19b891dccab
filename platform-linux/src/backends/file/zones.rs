//! The kernel's zoned block devices.
//!
//! The kernel reports most zone errors as a plain `EIO`. This module then reports the zone, and
//! works out the specific error from its state.

use std::os::fd::OwnedFd;

use rustix::io::Errno;

use super::blocking::CommandResult;
use super::{OpenFile, ioctl};
use crate::sys::os_error;
use crate::sys::sysfs::Sysfs;
use crate::zone::{Zone, ZoneAction, ZoneState, ZoneType};
use crate::{Command, ErrorKind, Op, RequestError, Status, ZoneLimits};

type Result<T> = std::result::Result<T, RequestError>;

const BAD_REPORT: RequestError =
    RequestError::new(ErrorKind::Protocol, &"the kernel's zone report is invalid");

/// Calls `each` with every zone of a device of `capacity` bytes.
fn for_each_zone(
    fd: &OwnedFd,
    capacity: u64,
    mut each: impl FnMut(Zone) -> Result<()>,
) -> Result<()> {
    let mut position = 0;
    while position < capacity {
        let start = position;
        for zone in ioctl::report_zones(fd, start, usize::MAX).map_err(os_error)? {
            let zone = zone.ok_or(BAD_REPORT)?;
            position = zone.start.saturating_add(zone.len);
            each(zone)?;
        }
        if position <= start {
            return Err(BAD_REPORT);
        }
    }
    Ok(())
}

/// Reads the zone limits of a block device. Returns `None` if it is not zoned.
pub(super) fn limits(fd: &OwnedFd, disk: &Sysfs, capacity: u64) -> Result<Option<ZoneLimits>> {
    let size = ioctl::zone_bytes(fd);
    if size == 0 {
        return Ok(None);
    }
    let granularity = disk.number("queue/zone_write_granularity").filter(|bytes| *bytes != 0);
    let granularity = granularity.map_or_else(|| rustix::fs::ioctl_blkpbszget(fd), Ok);
    let mut limits = ZoneLimits::new(size, capacity.div_ceil(size), granularity.map_err(os_error)?);
    limits.max_open = disk.number("queue/max_open_zones").unwrap_or(0);
    limits.max_active = disk.number("queue/max_active_zones").unwrap_or(0);
    // The kernel splits a read where the device needs that.
    limits.reads_cross = true;
    (limits.host_managed, limits.max_capacity, limits.sequential_from) = (false, 0, 0);
    for_each_zone(fd, capacity, |zone| {
        if zone.kind == ZoneType::SequentialRequired {
            limits.host_managed = true;
        } else {
            limits.sequential_from = zone.start.saturating_add(zone.len);
        }
        if zone.kind != ZoneType::Conventional {
            limits.max_capacity = limits.max_capacity.max(zone.capacity);
        }
        Ok(())
    })?;
    Ok(Some(limits))
}

/// The error that the zone's state and write pointer imply for `command`, if any.
fn zone_error(zone: &Zone, command: Command) -> Option<ErrorKind> {
    use ZoneAction::{Close, Open};
    use ZoneState::{Empty, Full, NoWritePointer, Offline, ReadOnly};
    let is_sequential_write = command.op == Op::Write && zone.kind == ZoneType::SequentialRequired;
    let end = zone.start.saturating_add(zone.capacity);
    match (command.op, zone.state) {
        (Op::Zone(_), NoWritePointer | ReadOnly | Offline)
        | (Op::Zone(Open | Close), Full)
        | (Op::Zone(Close), Empty) => Some(ErrorKind::ZoneTransition),
        (_, Offline) => Some(ErrorKind::ZoneOffline),
        (Op::Write, ReadOnly) => Some(ErrorKind::ZoneReadOnly),
        _ if !is_sequential_write => None,
        (_, Full) => Some(ErrorKind::ZoneFull),
        _ if command.offset != zone.write_pointer => Some(ErrorKind::OffWritePointer),
        _ => (command.offset + command.len > end).then_some(ErrorKind::ZoneBoundary),
    }
}

impl OpenFile {
    fn zone_at(&self, offset: u64) -> Option<Zone> {
        self.geometry.limits.zones?;
        ioctl::report_zones(&self.fd, offset, 1).ok()?.next()?
    }

    /// Converts the `errno` of a failed command to an error, with a specific kind if it is a zone
    /// error.
    pub(super) fn decode_errno(&self, command: Command, errno: Errno) -> RequestError {
        let kind = match errno {
            _ if self.geometry.limits.zones.is_none() => None,
            Errno::TOOMANYREFS => Some(ErrorKind::TooManyOpenZones),
            Errno::OVERFLOW => Some(ErrorKind::TooManyActiveZones),
            _ => self.zone_at(command.offset).and_then(|zone| zone_error(&zone, command)),
        };
        let status = Status::Errno(errno.raw_os_error() as u16);
        kind.map_or(os_error(errno), |kind| RequestError::from(kind).with_status(status))
    }

    /// Refuses a write that extends past its zone's capacity. The kernel would split it, and
    /// execute the pieces that fit.
    pub(super) fn check_zone_boundary(&self, command: Command) -> Result<()> {
        let Some(zones) = &self.geometry.limits.zones else { return Ok(()) };
        if command.offset % zones.size + command.len <= zones.max_capacity {
            return Ok(());
        }
        let kind = self.zone_at(command.offset).and_then(|zone| zone_error(&zone, command));
        kind.map_or(Ok(()), |kind| Err(kind.into()))
    }

    pub(super) fn report_zones(
        &self,
        offset: u64,
        records: &mut [[u8; Zone::RECORD_BYTES]],
    ) -> CommandResult {
        let zones = ioctl::report_zones(&self.fd, offset, records.len()).map_err(os_error)?;
        let mut count = 0;
        for (record, zone) in records.iter_mut().zip(zones) {
            *record = zone.ok_or(BAD_REPORT)?.to_record();
            count += 1;
        }
        Ok(count)
    }

    pub(super) fn manage_zone(&self, action: ZoneAction, offset: u64) -> Result<()> {
        let limits = &self.geometry.limits;
        let size = limits.zones.ok_or(ErrorKind::Unsupported)?.size;
        let len = size.min(limits.capacity.saturating_sub(offset));
        let command = Command::new(Op::Zone(action), offset, len);
        ioctl::manage_zones(&self.fd, action, offset, len)
            .map_err(|errno| self.decode_errno(command, errno))
    }

    /// Applies `action` to every zone whose state allows it. The kernel can do that only for a
    /// reset; given the whole device, it applies the other actions to every zone regardless of
    /// state.
    pub(super) fn manage_all_zones(&self, action: ZoneAction) -> Result<()> {
        let capacity = self.geometry.limits.capacity;
        if action == ZoneAction::Reset && ioctl::manage_zones(&self.fd, action, 0, capacity).is_ok()
        {
            return Ok(());
        }
        if action == ZoneAction::Open {
            self.check_open_zone_limit()?;
        }
        // Select the zones first, because the device may close one zone in order to open another.
        let mut selected = Vec::new();
        for_each_zone(&self.fd, capacity, |zone| {
            selected.extend(action.selects(zone.state).then_some(zone.start));
            Ok(())
        })?;
        selected.into_iter().try_for_each(|start| self.manage_zone(action, start))
    }

    /// Checks the open zone limit in advance, so that opening all closed zones either succeeds or
    /// changes nothing.
    fn check_open_zone_limit(&self) -> Result<()> {
        let limits = &self.geometry.limits;
        let max_open = limits.zones.map_or(0, |zones| u64::from(zones.max_open));
        let mut needed = 0;
        for_each_zone(&self.fd, limits.capacity, |zone| {
            // Implicitly open zones do not count, because the device closes them when it needs to.
            needed +=
                u64::from(matches!(zone.state, ZoneState::Closed | ZoneState::ExplicitlyOpen));
            Ok(())
        })?;
        if max_open != 0 && needed > max_open {
            return Err(ErrorKind::TooManyOpenZones.into());
        }
        Ok(())
    }
}
