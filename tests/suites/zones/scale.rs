//! Counts the allocations, commands and slot accesses on a device with many zones.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use blkring::devices::ZonedRamQueue;
use blkring::driver::{Driver, Jobs};
use blkring::zone::{ZoneAction, ZoneSlot, ZoneTable};
use blkring::{Device, Limits, Request, ZoneLimits};
use blkring_tests::allocations;

use crate::ram_disk::{self, Disk};

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

/// Walks a report of the last `count` zones, and returns how many allocations that took.
pub(crate) fn allocations_of_report(device: &Device, count: u64) -> u64 {
    let size = device.limits().zones.unwrap().size;
    let mut next = device.capacity() - count * size;
    // The device makes its queue on first use.
    device.zones(next).next().unwrap().unwrap();
    let allocations = allocations::during(|| {
        for zone in device.zones(next) {
            assert_eq!(zone.unwrap().start, next);
            next += size;
        }
    });
    assert_eq!(next, device.capacity());
    allocations
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Traffic {
    commands: u64,
    bytes: u64,
    largest: u64,
}

struct Metered(ZonedRamQueue<Arc<Disk>>, Arc<Mutex<Traffic>>);

// SAFETY: the RAM disk does all the work.
unsafe impl Driver for Metered {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    /// The synchronous calls have one request in flight at most.
    fn poll(&mut self, jobs: &mut Jobs) {
        if let Some(job) = jobs.start() {
            let (mut traffic, len) = (self.1.lock().unwrap(), job.command().len);
            traffic.commands += 1;
            traffic.bytes += len;
            traffic.largest = traffic.largest.max(len);
            job.put_back();
        }
        self.0.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

#[test]
fn a_report_takes_constant_memory_and_work_in_proportion() {
    let (disk, traffic) = (ram_disk::disk(ZoneLimits::new(512, 100_000, 512)), Arc::default());
    let meter = Arc::clone(&traffic);
    let new_driver = move || Metered(ZonedRamQueue::new(disk.clone()), Arc::clone(&meter));
    let device = Device::from_driver(new_driver).unwrap();
    let [(few_allocations, few), (many_allocations, many)] = [10_000, 100_000].map(|count| {
        let allocations = allocations_of_report(&device, count);
        (allocations, std::mem::take(&mut *traffic.lock().unwrap()))
    });
    assert_eq!(many_allocations, few_allocations);
    assert_eq!(many.largest, few.largest);
    assert!(many.commands <= 10 * few.commands && many.commands <= 100);
    assert!(many.bytes < 100_000 * 64 + 2 * many.largest);
}

/// Counts how often the table accesses its slots.
struct Watched<'a>(Vec<ZoneSlot>, &'a Cell<u32>);

impl Deref for Watched<'_> {
    type Target = [ZoneSlot];

    fn deref(&self) -> &[ZoneSlot] {
        self.1.update(|count| count + 1);
        &self.0
    }
}

impl DerefMut for Watched<'_> {
    fn deref_mut(&mut self) -> &mut [ZoneSlot] {
        self.1.update(|count| count + 1);
        &mut self.0
    }
}

#[test]
fn a_command_takes_the_same_steps_however_many_zones_are_open() {
    let steps = |count: u64| {
        let (mut limits, mut zones) =
            (Limits::new(count * 1024, 512), ZoneLimits::new(1024, count, 512));
        zones.max_open = count as u32 - 1;
        limits.zones = Some(zones);
        let reaches = Cell::new(0);
        let slots = Watched(vec![ZoneSlot::new(); count as usize], &reaches);
        let mut table = ZoneTable::new(&limits, slots).unwrap();
        let mut apply = |request: Request| table.apply(request.command()).unwrap();
        (1..count).for_each(|index| _ = apply(Request::write_zeroes(index * 1024, 512)));
        let before = reaches.get();
        apply(Request::write_zeroes(0, 512));
        apply(Request::zone(ZoneAction::Reset, count / 2 * 1024));
        reaches.get() - before
    };
    assert_eq!(steps(100_000), steps(10));
}
