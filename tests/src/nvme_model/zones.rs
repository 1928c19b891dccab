//! Zoned namespaces, on the core's zone table.

use std::ops::Range;

use blkring::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable};
use blkring::{ErrorKind, Limits, Op, RequestError, ZoneLimits};
use blkring_drivers::nvme::spec::zns::{self, ReportHeader, ZoneDescriptor};
use blkring_drivers::nvme::spec::{Command, Status};
use zerocopy::{FromZeros, IntoBytes};

use super::data::{Failure, require};
use super::io::Namespace;
use super::{Controller, NamespaceConfig, ZoneConfig};

pub(super) struct Zones {
    table: ZoneTable<Vec<ZoneSlot>>,
    config: ZoneConfig,
    lbads: u8,
}

impl Zones {
    pub(super) fn new(namespace: &NamespaceConfig) -> Option<Self> {
        let (config, lbads) = (namespace.zones?, namespace.lbads);
        let count = namespace.blocks.checked_div(config.size_blocks)?;
        let mut zones = ZoneLimits::new(config.size_blocks << lbads, count, 1 << lbads);
        (zones.max_open, zones.max_active) = (config.max_open, config.max_active);
        (zones.max_capacity, zones.max_append) = (config.capacity_blocks << lbads, u32::MAX);
        let mut limits = Limits::new(count * zones.size, 1 << lbads);
        limits.zones = Some(zones);
        let table = ZoneTable::new(&limits, vec![ZoneSlot::new(); count as usize]);
        Some(Self { table: table.expect("a valid geometry"), config, lbads })
    }

    /// Applies a command to the zone table, and returns the byte range that it accesses.
    pub(super) fn resolve_range(
        &mut self,
        op: Op,
        lba: u64,
        blocks: u32,
    ) -> Result<Range<usize>, Failure> {
        let crosses = lba % self.config.size_blocks + u64::from(blocks) > self.config.size_blocks;
        let may_read = op != Op::Read || !crosses || self.config.reads_cross_zones;
        require(may_read, Status::ZONE_BOUNDARY, "read across zones")?;
        let (offset, len) = (lba << self.lbads, u64::from(blocks) << self.lbads);
        let command = blkring::Command::new(op, offset, len);
        let append_offset = self.table.apply(command).map_err(status_of)?;
        let start = if op == Op::Append { append_offset } else { offset };
        Ok(start as usize..(start + len) as usize)
    }

    fn describe(&self, zone: Zone) -> ZoneDescriptor {
        let mut descriptor = ZoneDescriptor::new_zeroed();
        (descriptor.zt, descriptor.zs) = (zone.kind as u8, (zone.state as u8) << 4);
        descriptor.za = u8::from(zone.reset_recommended) << 2;
        descriptor.zcap = (zone.capacity >> self.lbads).into();
        descriptor.zslba = (zone.start >> self.lbads).into();
        descriptor.wp = match zone.state {
            ZoneState::Full | ZoneState::ReadOnly | ZoneState::Offline => u64::MAX.into(),
            _ => (zone.write_pointer >> self.lbads).into(),
        };
        descriptor
    }
}

impl Controller {
    /// Changes a zone of the first namespace, as wear or an earlier host would have.
    pub fn modify_zone(&mut self, offset: u64, change: impl FnOnce(&mut Zone)) {
        let table = &mut self.namespaces[0].zones.as_mut().expect("a zoned namespace").table;
        let mut zone = table.zone(offset).expect("a zone");
        change(&mut zone);
        table.load(zone).expect("a valid zone");
    }
}

impl Namespace {
    pub(super) fn manage_zones(&mut self, command: &Command) -> Result<(), Failure> {
        let zones = self.zones.as_mut().ok_or(Status::INVALID_OPCODE)?;
        let action = match command.cdw13.get() & 0xff {
            zns::action::OPEN => ZoneAction::Open,
            zns::action::CLOSE => ZoneAction::Close,
            zns::action::FINISH => ZoneAction::Finish,
            zns::action::RESET => ZoneAction::Reset,
            _ => return Err(Status::INVALID_FIELD.into()),
        };
        let all = command.cdw13.get() & zns::action::SELECT_ALL != 0;
        let (op, lba) =
            if all { (Op::AllZones(action), 0) } else { (Op::Zone(action), command.lba()) };
        let start = zones.resolve_range(op, lba, 0)?.start as u64;
        let touched = zones.table.zones(start).take(if all { usize::MAX } else { 1 });
        let is_reset = |zone: &Zone| action == ZoneAction::Reset && zone.state == ZoneState::Empty;
        for zone in touched.filter(is_reset).collect::<Vec<_>>() {
            self.deallocate(zone.start as usize..(zone.start + zone.len) as usize);
        }
        Ok(())
    }

    pub(super) fn report_zones(
        &self,
        command: &Command,
        claimed: Option<u64>,
    ) -> Result<Vec<u8>, Failure> {
        let zones = self.zones.as_ref().ok_or(Status::INVALID_OPCODE)?;
        let len = 4 * (command.cdw12.get() as usize + 1);
        let start = self.range(command.lba(), 1)?.start as u64;
        let sent: Vec<_> = zones.table.zones(start).take((len / 64).saturating_sub(1)).collect();
        let count = match command.cdw13.get() & zns::PARTIAL_REPORT {
            0 => zones.table.zones(start).count(),
            _ => sent.len(),
        };
        let mut header = ReportHeader::new_zeroed();
        header.zones = claimed.unwrap_or(count as u64).into();
        let mut report = header.as_bytes().to_vec();
        sent.into_iter().for_each(|zone| report.extend(zones.describe(zone).as_bytes()));
        report.resize(len, 0);
        Ok(report)
    }
}

fn status_of(error: RequestError) -> Status {
    match error.kind() {
        ErrorKind::OutOfRange => Status::LBA_OUT_OF_RANGE,
        ErrorKind::OffWritePointer => Status::ZONE_INVALID_WRITE,
        ErrorKind::ZoneBoundary => Status::ZONE_BOUNDARY,
        ErrorKind::ZoneFull => Status::ZONE_FULL,
        ErrorKind::ZoneReadOnly => Status::ZONE_READ_ONLY,
        ErrorKind::ZoneOffline => Status::ZONE_OFFLINE,
        ErrorKind::ZoneTransition => Status::INVALID_ZONE_TRANSITION,
        ErrorKind::TooManyOpenZones => Status::TOO_MANY_OPEN_ZONES,
        ErrorKind::TooManyActiveZones => Status::TOO_MANY_ACTIVE_ZONES,
        _ => Status::INVALID_FIELD,
    }
}
