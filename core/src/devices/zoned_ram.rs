//! A zoned disk in memory.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicUsize;

use spin::mutex::SpinMutex;

use super::words::{self, WORD_BYTES};
use crate::driver::{Driver, Job, Jobs};
use crate::zone::{Zone, ZoneAction, ZoneSlot, ZoneTable};
use crate::{Error, ErrorKind, Limits, Op, ZoneLimits};

const BLOCK_BYTES: u32 = 512;

/// A zoned disk of 512-byte blocks, with its data in `M` and its [`ZoneTable`] in `S`.
/// What has not been written since a zone's reset reads as zeros.
#[derive(Debug)]
pub struct ZonedRamDisk<M, S> {
    memory: M,
    limits: Limits,
    /// Held while data moves too, so that a reset on one queue cannot tear a write on another.
    table: SpinMutex<ZoneTable<S>>,
}

impl<M: Deref<Target = [AtomicUsize]>, S: DerefMut<Target = [ZoneSlot]>> ZonedRamDisk<M, S> {
    /// An empty disk of `zones.count` zones in `memory`, which holds zeros. The last zone is
    /// shorter if the memory ends within it. Zones below `zones.sequential_from` are conventional.
    ///
    /// # Errors
    /// If the geometry is impossible, or `memory` or `slots` is too small for it.
    pub fn new(memory: M, slots: S, zones: ZoneLimits) -> Result<Self, Error> {
        let memory_bytes = size_of_val(&*memory) as u64 & !u64::from(BLOCK_BYTES - 1);
        let capacity = memory_bytes.min(zones.size.saturating_mul(zones.count));
        check_geometry(&zones, capacity)?;
        let mut limits = Limits {
            buffer_alignment: WORD_BYTES as u32,
            max_discard: 0,
            zones: Some(ZoneLimits { reads_cross: true, ..zones }),
            ..super::volatile_limits(capacity, BLOCK_BYTES)
        };
        let table = SpinMutex::new(ZoneTable::new(&limits, slots)?);
        if let Some(zones) = limits.zones.as_mut().filter(|zones| !zones.host_managed) {
            zones.sequential_from = u64::MAX;
        }
        Ok(Self { memory, limits, table })
    }

    /// Changes a zone without a command from the program, as a device does when it takes a worn
    /// zone offline or makes it read-only. The zone's data stays as it is.
    ///
    /// # Errors
    /// As [`ZoneTable::load`].
    pub fn set_zone(&self, zone: Zone) -> Result<(), Error> {
        self.table.lock().load(zone)
    }

    fn execute(&self, table: &mut ZoneTable<S>, job: &mut Job<'_>) -> Result<u64, Error> {
        let command = job.command();
        let range = |offset| words::range(&self.memory, offset, command.len);
        match command.op {
            Op::ZoneReport => return Ok(report(table, job)),
            Op::Zone(ZoneAction::Reset) => self.erase(table.zones(command.offset).take(1)),
            Op::AllZones(ZoneAction::Reset) => self.erase(table.zones(0)),
            _ => {}
        }
        let value = table.apply(command)?;
        match command.op {
            Op::Read => words::read(range(command.offset), job),
            Op::Write => words::write(range(command.offset), job),
            Op::Append => words::write(range(value), job),
            Op::WriteZeroes => words::zero(range(command.offset)),
            Op::Zone(_) | Op::AllZones(_) => {}
            _ => return Err(ErrorKind::Unsupported.into()),
        }
        Ok(value)
    }

    /// Zeroes those of `zones` that a reset empties.
    fn erase(&self, zones: impl Iterator<Item = Zone>) {
        for zone in zones.filter(|zone| ZoneAction::Reset.selects(zone.state)) {
            words::zero(words::range(&self.memory, zone.start, zone.write_pointer - zone.start));
        }
    }
}

fn report(table: &ZoneTable<impl DerefMut<Target = [ZoneSlot]>>, job: &mut Job<'_>) -> u64 {
    let zones = table.zones(job.command().offset);
    let mut count = 0;
    for (record, zone) in job.records().iter_mut().zip(zones) {
        *record = zone.to_record();
        count += 1;
    }
    count
}

fn check_geometry(zones: &ZoneLimits, capacity: u64) -> Result<(), Error> {
    let is_whole = |bytes: u64| {
        bytes.is_multiple_of(BLOCK_BYTES.into())
            && bytes.is_multiple_of(zones.write_granularity.into())
    };
    let detail = if zones.write_granularity == 0 || !is_whole(zones.write_granularity.into()) {
        &"the write granularity must be a positive multiple of 512"
    } else if zones.size == 0 || !is_whole(zones.size) {
        &"the zone size must be a positive multiple of the block size"
    } else if !(1..=zones.size).contains(&zones.max_capacity) || !is_whole(zones.max_capacity) {
        &"the zone capacity must be a positive multiple of the block size, at most the zone size"
    } else if !is_whole(zones.max_append.into()) {
        &"the append limit must be a multiple of the block size"
    } else if zones.max_active != 0 && zones.max_open > zones.max_active {
        &"the limit on open zones must not exceed the limit on active zones"
    } else if zones.count == 0 || capacity.div_ceil(zones.size) != zones.count {
        &"the disk needs at least one zone, and memory for each"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::InvalidInput, detail))
}

/// One queue of a [`ZonedRamDisk`]. `D` is a reference to the disk, or an `Arc` of it. A lock lets
/// one queue run at a time.
#[derive(Clone, Debug)]
pub struct ZonedRamQueue<D> {
    disk: D,
}

impl<D> ZonedRamQueue<D> {
    /// Another queue of `disk`.
    pub fn new(disk: D) -> Self {
        Self { disk }
    }
}

// SAFETY: the driver accesses a job's memory only with the CPU, and only during `poll`.
unsafe impl<D, M, S> Driver for ZonedRamQueue<D>
where
    D: Deref<Target = ZonedRamDisk<M, S>>,
    M: Deref<Target = [AtomicUsize]>,
    S: DerefMut<Target = [ZoneSlot]>,
{
    fn limits(&self) -> Limits {
        self.disk.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if !jobs.has_staged() {
            return;
        }
        let Some(mut table) = self.disk.table.try_lock() else { return jobs.poll_again() };
        while let Some(mut job) = jobs.start() {
            let result = self.disk.execute(&mut table, &mut job);
            job.finish(result);
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}
