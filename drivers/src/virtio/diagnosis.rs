//! Finds out why a request failed.
//!
//! On a zoned device the status often does not say. `ZONE_INVALID_CMD` has several causes, and QEMU
//! never uses the more specific statuses: it answers a failed read or write with `IOERR`, and any
//! other failed zone command with `ZONE_INVALID_CMD`. So the failed job stays in flight while the
//! driver reports its zone and applies the zone rules itself. If those allow the request and it would
//! have opened the zone, the driver goes on to count the open and active zones.

use blkring_core::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable, ZoneType};
use blkring_core::{Command, Error, ErrorKind, Limits, Op, Status, ZoneLimits};

use super::commands::CommandMemory;
use super::ring::Ring;
use super::spec::block::{SECTOR_BYTES, ZONE_REPORT_HEADER_BYTES, status};
use super::zones::ZoneGeometry;

/// A count stops after this many zones, because it runs within the time-out of the failed request.
const MAX_COUNTED_ZONES: u64 = 16_384;

/// How many zones count against the device's limits.
#[derive(Clone, Copy, Default)]
struct ZoneCounts {
    explicitly_open: u32,
    open: u32,
    active: u32,
}

/// A count of the zones that is in progress.
struct Count {
    /// The ID of the failed job under which the reports are sent.
    id: u16,
    /// The state of the zone that the job would have opened.
    state: ZoneState,
    /// The offset of the first zone that has not been counted yet.
    next_start: u64,
    so_far: ZoneCounts,
}

/// Diagnoses the failed requests of one queue. Only one count runs at a time. Other jobs that need
/// one keep reporting their own zone until a count that began after their failure has ended, so every
/// job in flight always has a chain in the ring.
pub(super) struct Diagnoser {
    limits: Option<ZoneLimits>,
    running: Option<Count>,
    /// The number of counts that have been started, wrapping.
    counts_started: u32,
    /// The result of the latest count, unless another has been started since.
    latest: Option<ZoneCounts>,
}

impl Diagnoser {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { limits: limits.zones, running: None, counts_started: 0, latest: None }
    }

    /// Whether the state of a zone can be the reason why `op` failed.
    pub(super) fn applies_to(&self, op: Op) -> bool {
        self.limits.is_some() && matches!(op, Op::Read | Op::Write | Op::Append | Op::Zone(_))
    }

    /// Whether `status` leaves the cause open. `ZONE_UNALIGNED_WP` also covers a write that is not a
    /// multiple of the write granularity.
    pub(super) fn is_ambiguous(status: u8) -> bool {
        matches!(status, status::IOERR | status::ZONE_INVALID_CMD | status::ZONE_UNALIGNED_WP)
    }

    /// Forgets the count in progress, whose job a reset has ended.
    pub(super) fn cancel(&mut self) {
        self.running = None;
    }

    /// Starts to diagnose `command`, which job `id` sent and the device failed with `status`. Returns
    /// the job's error, or `None` if it has added a report to the ring.
    pub(super) fn begin(
        &self,
        ring: &mut dyn Ring,
        commands: &CommandMemory,
        zones: &ZoneGeometry,
        (id, status): (u16, u8),
        command: Command,
    ) -> Option<Error> {
        commands.scratch(id).failed_status.set(status.into());
        commands.scratch(id).counts_started.set(self.counts_started);
        (!report_own_zone(ring, commands, zones, id, command)).then(|| status_error(status))
    }

    /// Continues once the report of job `id` has completed. Returns as [`begin`](Self::begin) does.
    pub(super) fn resume(
        &mut self,
        ring: &mut dyn Ring,
        commands: &CommandMemory,
        zones: &ZoneGeometry,
        id: u16,
        command: Command,
    ) -> Option<Error> {
        let status = commands.scratch(id).failed_status.get() as u8;
        let (count, limits) = (self.running.take_if(|count| count.id == id), self.limits);
        let step = match (limits.filter(|_| commands.diagnosis_status(id) == status::OK), count) {
            (None, _) => Step::Done(None),
            (Some(limits), Some(count)) => self.after_count_report(commands, zones, &limits, count),
            (Some(limits), None) => {
                self.after_zone_report(commands, zones, &limits, (id, status), command)
            }
        };
        let kind = match step {
            Step::Done(kind) => kind,
            Step::Wait if report_own_zone(ring, commands, zones, id, command) => return None,
            Step::Count(count)
                if commands.add_diagnosis(ring, id, count.next_start, commands.count_element()) =>
            {
                self.running = Some(count);
                return None;
            }
            Step::Wait | Step::Count(_) => None,
        };
        Some(kind.map_or(status_error(status), |kind| {
            Error::from(kind).with_status(Status::Virtio(status))
        }))
    }

    fn after_zone_report(
        &mut self,
        commands: &CommandMemory,
        zones: &ZoneGeometry,
        limits: &ZoneLimits,
        (id, status): (u16, u8),
        command: Command,
    ) -> Step {
        let scratch = commands.scratch(id);
        let Some(zone) = zones.reported_zone(command.offset, &scratch.report) else {
            return Step::Done(None);
        };
        let kind = broken_rule(limits, zone, command);
        if status == status::ZONE_UNALIGNED_WP {
            // The write pointer may have moved since, so the device's own verdict on it stands.
            return Step::Done(kind.filter(|kind| *kind == ErrorKind::Misaligned));
        }
        if kind.is_some() {
            return Step::Done(kind);
        }
        if zone.kind != ZoneType::SequentialRequired {
            // Virtio allows an append only in a zone that must be written sequentially.
            let is_refused = command.op == Op::Append && status == status::ZONE_INVALID_CMD;
            return Step::Done(is_refused.then_some(ErrorKind::ZoneTransition));
        }
        // Some devices, such as null_blk, also open a zone in order to finish it.
        let opens = matches!(
            command.op,
            Op::Write | Op::Append | Op::Zone(ZoneAction::Open | ZoneAction::Finish)
        ) && matches!(zone.state, ZoneState::Empty | ZoneState::Closed);
        if !opens || (limits.max_open, limits.max_active) == (0, 0) {
            return Step::Done(None);
        }
        match self.latest.filter(|_| scratch.counts_started.get() != self.counts_started) {
            Some(counts) => Step::Done(counts.reached_limit(limits, zone.state)),
            None if self.running.is_some() => Step::Wait,
            None => {
                (self.counts_started, self.latest) = (self.counts_started.wrapping_add(1), None);
                Step::Count(Count {
                    id,
                    state: zone.state,
                    next_start: 0,
                    so_far: ZoneCounts::default(),
                })
            }
        }
    }

    fn after_count_report(
        &mut self,
        commands: &CommandMemory,
        zones: &ZoneGeometry,
        limits: &ZoneLimits,
        mut count: Count,
    ) -> Step {
        let Ok(reported) = zones.scanned_zones(count.next_start, &commands.count_buffer) else {
            return Step::Done(None);
        };
        for zone in reported {
            let Ok(zone) = zone else { return Step::Done(None) };
            count.so_far.add(zone.state);
            count.next_start = zone.start + zone.len;
        }
        if count.next_start < zones.capacity.min(limits.size * MAX_COUNTED_ZONES) {
            return Step::Count(count);
        }
        self.latest = Some(count.so_far);
        Step::Done(count.so_far.reached_limit(limits, count.state))
    }
}

/// What a diagnosis does next.
enum Step {
    /// It ends, with the cause if it found one.
    Done(Option<ErrorKind>),
    /// It reports the next zones of a count.
    Count(Count),
    /// It waits for the count of another job.
    Wait,
}

impl ZoneCounts {
    fn add(&mut self, state: ZoneState) {
        self.explicitly_open += u32::from(state == ZoneState::ExplicitlyOpen);
        self.open += u32::from(state.is_open());
        self.active += u32::from(state.is_active());
    }

    /// The limit that keeps a zone in `state` from being opened.
    fn reached_limit(self, limits: &ZoneLimits, state: ZoneState) -> Option<ErrorKind> {
        let reaches = |count, limit| limit != 0 && count >= limit;
        let is_at_active_limit = reaches(self.active, limits.max_active);
        if is_at_active_limit && state == ZoneState::Empty {
            return Some(ErrorKind::TooManyActiveZones);
        }
        // A device closes an implicitly open zone to make room, but null_blk does so only while it is
        // below the active limit.
        let open = if is_at_active_limit { self.open } else { self.explicitly_open };
        reaches(open, limits.max_open).then_some(ErrorKind::TooManyOpenZones)
    }
}

fn report_own_zone(
    ring: &mut dyn Ring,
    commands: &CommandMemory,
    zones: &ZoneGeometry,
    id: u16,
    command: Command,
) -> bool {
    let response = commands.report_element(id, 2 * ZONE_REPORT_HEADER_BYTES);
    commands.add_diagnosis(ring, id, zones.start_of(command.offset), response)
}

/// The error that the state of `zone` implies for `command`, if any. This asks a [`ZoneTable`] of two
/// zones: `zone` moved to offset 0, and a sequential one after it.
fn broken_rule(limits: &ZoneLimits, mut zone: Zone, command: Command) -> Option<ErrorKind> {
    let offset = command.offset - zone.start;
    // Until the sequential zones begin, a write may cross from one zone into the next.
    let may_cross = zone.kind != ZoneType::SequentialRequired
        && command.offset + command.len <= limits.sequential_from;
    let end = if may_cross { zone.len } else { 2 * zone.len };
    let command = Command::new(command.op, offset, command.len.min(end.checked_sub(offset)?));

    let mut geometry = ZoneLimits::new(zone.len, 2, limits.write_granularity);
    geometry.max_append = u32::MAX;
    let mut device = Limits::new(2 * zone.len, SECTOR_BYTES);
    device.zones = Some(geometry);
    let mut slots = [ZoneSlot::new(); 2];
    let mut table = ZoneTable::new(&device, &mut slots[..]).ok()?;
    (zone.start, zone.write_pointer) = (0, zone.write_pointer - zone.start);
    table.load(zone).ok()?;
    table.check(command).err().map(|error| error.kind())
}

/// The error that `status` stands for, as far as the status alone tells.
pub(super) fn status_error(status: u8) -> Error {
    let error = match status {
        // QEMU gives the second for any failure of a zone command, that of the medium included.
        status::IOERR | status::ZONE_INVALID_CMD => ErrorKind::Io.into(),
        status::UNSUPP => ErrorKind::Unsupported.into(),
        status::ZONE_UNALIGNED_WP => ErrorKind::OffWritePointer.into(),
        status::ZONE_OPEN_RESOURCE => ErrorKind::TooManyOpenZones.into(),
        status::ZONE_ACTIVE_RESOURCE => ErrorKind::TooManyActiveZones.into(),
        status::NO_SPACE => ErrorKind::NoSpace.into(),
        _ => Error::new(ErrorKind::Protocol, &"the device returned an unknown status"),
    };
    error.with_status(Status::Virtio(status))
}
