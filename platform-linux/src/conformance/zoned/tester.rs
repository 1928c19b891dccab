//! A queue on a zoned device, with the steps that the checks are made of.

use std::fmt::Display;
use std::time::Duration;

use crate::conformance::Options;
use crate::conformance::tester::{Tester, describe, returned_buffer};
use crate::conformance::verdict::{
    Stop, Verdict, ensure, ensure_eq, ensure_same, present, require,
};
use crate::conformance::waiting::Waiting;
use crate::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable, ZoneType};
use crate::{Buffer, Completion, Context, Device, ErrorKind, Queue, Request, ZoneLimits};

const DEPTH: usize = 32;
/// A real zone holds gigabytes, so it is written and read in requests of this size.
pub(super) const MAX_REQUEST_BYTES: u64 = 16 << 20;
/// Bounds the memory that a device can make the checks allocate for its reports.
const MAX_ZONES: u64 = 1 << 22;

/// `len` bytes in which every word tells its own position, counted from `first`. None is zero.
pub fn pattern(first: u64, len: u64) -> Vec<u8> {
    (first..first + len).step_by(8).flat_map(|position| (!position).to_le_bytes()).collect()
}

/// `zone`, after `change`.
pub fn changed(mut zone: Zone, change: impl FnOnce(&mut Zone)) -> Zone {
    change(&mut zone);
    zone
}

/// Compares lists of zones, and names the first difference.
pub(super) fn ensure_same_zones(found: &[Zone], expected: &[Zone], what: impl Display) -> Verdict {
    for (found, expected) in found.iter().zip(expected) {
        ensure_eq!(found, expected, "{what}");
    }
    ensure_eq!(found.len(), expected.len(), "{what}: the number of zones");
    Ok(())
}

/// A zoned device under test. Every method fails if the device does not do as asked.
pub struct ZoneTester {
    base: Tester,
    pub(super) queue: Queue,
    /// The device's zones.
    pub limits: ZoneLimits,
    /// The smallest write.
    pub unit: u64,
    /// The sequential zones of full size that `empty_zones` left empty. There are
    /// at least four.
    pub(super) zones: Vec<Zone>,
    records: Option<Buffer>,
}

impl ZoneTester {
    /// A tester that may change `device`, and waits at most `timeout` for a completion.
    pub fn new(device: &Device, timeout: Duration) -> Result<Self, Stop> {
        let options = Options { destructive: true, timeout, ..Options::default() };
        Self::with(Tester::new(device, &options))
    }

    pub(in crate::conformance) fn with(base: Tester) -> Verdict<Self> {
        let device = base.device.limits();
        let not_zoned = || Stop::NotApplicable("the device is not zoned".into());
        let limits = device.zones.ok_or_else(not_zoned)?;
        require(limits.count <= MAX_ZONES, format_args!("there are over {MAX_ZONES} zones"))?;
        base.require_usual_blocks()?;
        let unit = limits.write_granularity.max(device.request_alignment).into();
        Ok(Self { queue: base.queue(DEPTH)?, base, limits, unit, zones: Vec::new(), records: None })
    }

    pub(super) fn device(&self) -> &Device {
        &self.base.device
    }

    /// Resets all zones, if the device is one that the checks can write.
    pub(in crate::conformance) fn empty_zones(&mut self) -> Verdict {
        self.base.require_destructive()?;
        require(self.limits.host_managed, "the device is not host-managed")?;
        let is_usual = self.unit.is_multiple_of(512) && self.unit <= 1 << 20;
        require(is_usual, "the smallest write is not whole sectors, or is over 1 MiB")?;
        let (size, unit) = (self.limits.size, self.unit);
        let is_usable = |zone: &Zone| {
            (zone.kind, zone.len) == (ZoneType::SequentialRequired, size)
                && zone.capacity >= 16 * unit
                && !matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline)
        };
        let usable = self.table()?.zones(0).filter(is_usable).count();
        require(usable >= 4, "there are fewer than four sequential zones that hold 16 writes")?;
        self.run_ok(Request::all_zones(ZoneAction::Reset))?;
        self.zones = self.table()?.zones(0).filter(is_usable).collect();
        self.zones.retain(|zone| zone.state == ZoneState::Empty);
        ensure!(self.zones.len() >= 4, "a reset leaves only {} empty zones", self.zones.len());
        Ok(())
    }

    /// The first `count` of the empty zones.
    pub(super) fn first_zones(&self, count: usize) -> Verdict<Vec<Zone>> {
        require(count <= self.zones.len(), format_args!("it needs {count} sequential zones"))?;
        Ok(self.zones[..count].to_vec())
    }

    /// The next completion of the tester's queue.
    pub(super) fn next(&mut self) -> Verdict<Completion> {
        self.base.next(&mut self.queue, Waiting::Block)
    }

    /// Carries out one request, whatever its result.
    pub fn run(&mut self, request: Request) -> Result<Completion, Stop> {
        self.base.complete(&mut self.queue, request)
    }

    /// Keeps the queue full of `requests`, and returns their results in the same order.
    pub fn run_together(
        &mut self,
        requests: Vec<Request>,
    ) -> Result<Vec<Result<u64, ErrorKind>>, Stop> {
        let mut results = vec![Err(ErrorKind::Aborted); requests.len()];
        let mut waiting = requests.into_iter().zip(0..);
        for _ in 0..results.len() {
            let free_slots = self.queue.depth() - self.queue.outstanding();
            for (request, index) in waiting.by_ref().take(free_slots) {
                self.queue.submit(request.user_data(index))?;
            }
            let completion = self.base.next(&mut self.queue, Waiting::Block)?;
            let result = results.get_mut(completion.user_data as usize);
            *present(result, "a completion has unknown user data")? =
                completion.result.map_err(|error| error.kind());
        }
        Ok(results)
    }

    /// Carries out a request that has to succeed, and returns its value.
    pub fn run_ok(&mut self, request: Request) -> Result<u64, Stop> {
        let what = describe(request.command());
        Ok(self.run(request)?.result.context(what)?)
    }

    /// Checks that the request fails with `kind` and changes no zone, as a table predicts.
    pub fn ensure_refused(&mut self, request: Request, kind: ErrorKind) -> Result<(), Stop> {
        let (command, table) = (request.command(), self.table()?);
        self.base.refuse(&mut self.queue, request, kind).map(drop)?;
        let (what, before) = (describe(command), Vec::from_iter(table.zones(0)));
        ensure_same_zones(&self.report()?, &before, format_args!("after a refused {what}"))?;
        let predicted = table.check(command).map_err(|error| error.kind());
        ensure_eq!(predicted, Err(kind), "the zone table's prediction for {what}");
        Ok(())
    }

    /// A buffer that holds [`pattern`].
    pub fn data(&self, first: u64, len: u64) -> Result<Buffer, Stop> {
        self.base.buffer_with(&pattern(first, len))
    }

    /// A request that writes the pattern of its own offset.
    pub fn write_request(&self, offset: u64, len: u64) -> Result<Request, Stop> {
        Ok(Request::write(offset, self.data(offset, len)?))
    }

    /// Cuts a range into offsets and lengths of whole units and at most [`MAX_REQUEST_BYTES`].
    fn pieces(&self, offset: u64, len: u64) -> impl Iterator<Item = (u64, u64)> + use<> {
        let most = (MAX_REQUEST_BYTES / self.unit).max(1) * self.unit;
        (0..len).step_by(most as usize).map(move |done| (offset + done, most.min(len - done)))
    }

    /// Writes the pattern of `offset` there.
    pub fn write(&mut self, offset: u64, len: u64) -> Result<(), Stop> {
        self.pieces(offset, len)
            .try_for_each(|(offset, len)| self.run_ok(self.write_request(offset, len)?).map(drop))
    }

    /// Checks that the device holds what [`write`](Self::write) stores.
    pub(super) fn ensure_written(&mut self, offset: u64, len: u64) -> Verdict {
        self.pieces(offset, len)
            .try_for_each(|(offset, len)| self.ensure_data(offset, &pattern(offset, len)))
    }

    /// Changes the state of a zone.
    pub fn act(&mut self, action: ZoneAction, zone: Zone) -> Result<(), Stop> {
        self.run_ok(Request::zone(action, zone.start)).map(drop)
    }

    /// Checks what the device holds at `offset`.
    pub fn ensure_data(&mut self, offset: u64, expected: &[u8]) -> Result<(), Stop> {
        let read = Request::read(offset, self.base.blank(expected.len())?);
        let found = returned_buffer(self.base.succeed(&mut self.queue, read)?)?;
        ensure_same(&found, expected, format_args!("the data at {offset}"))
    }

    /// Checks a zone's state, and how far its write pointer is from its start.
    pub fn ensure_state(&mut self, zone: Zone, state: ZoneState, written: u64) -> Result<(), Stop> {
        let expected =
            changed(zone, |it| (it.state, it.write_pointer) = (state, zone.start + written));
        ensure_eq!(self.page(zone.start)?.first(), Some(&expected), "a zone's report");
        Ok(())
    }

    /// Every zone.
    pub fn report(&mut self) -> Result<Vec<Zone>, Stop> {
        let (mut zones, mut offset) = (Vec::new(), 0);
        while offset < self.queue.limits().capacity {
            zones.extend(self.page(offset)?);
            let end = zones.last().map_or(0, |last| last.start.saturating_add(last.len));
            ensure!(end > offset, "the zone report makes no progress at {offset}");
            let count = self.limits.count;
            ensure!(zones.len() as u64 <= count, "the report has more than the {count} zones");
            offset = end;
        }
        Ok(zones)
    }

    /// A table loaded from a report. Loading checks that each zone is possible.
    pub fn table(&mut self) -> Result<ZoneTable<Vec<ZoneSlot>>, Stop> {
        let slots = vec![ZoneSlot::new(); self.limits.count as usize];
        let mut table = ZoneTable::new(self.queue.limits(), slots)?;
        for zone in self.report()? {
            table.load(zone).context(format_args!("{zone:?}"))?;
        }
        Ok(table)
    }

    fn page(&mut self, offset: u64) -> Verdict<Vec<Zone>> {
        // A device with many zones gets a larger buffer, so that a full report takes few requests.
        let len = if self.limits.count > 1024 { 64 << 10 } else { self.base.page() };
        let records = self.records.take().map_or_else(|| self.base.blank(len), Ok)?;
        let completion = self.run(Request::zone_report(offset, records))?;
        completion.result.context(format_args!("a zone report from {offset}"))?;
        let zones = completion.zones().collect();
        self.records = completion.into_buffer();
        Ok(zones)
    }
}
