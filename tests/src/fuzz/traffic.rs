//! Submits requests of every kind to a queue, and checks the invariants that their completions must
//! satisfy however the device behaves.

#![allow(unsafe_code, reason = "implements `Hal` for a wrapper with a fake clock")]

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::Arena;
use blkring::driver::Driver;
use blkring::zone::{Zone, ZoneAction};
use blkring::{
    Buffer, BufferList, Command, Completion, Domain, Extent, Flags, Limits, Op, Request,
    RequestError,
};
use blkring_core::Queue;
use blkring_drivers::hal::Hal;

use super::Input;

/// The byte that fills a buffer before a read, to detect data that was never transferred.
pub(super) const STALE: u8 = 0xee;

const MAX_STEPS: usize = 48;
const MAX_TRANSFER_BYTES: u64 = 64 << 10;
/// Enough polls for every request to complete even if each poll moves one byte.
const MAX_POLLS: usize = 10_000_000;

/// The operations that a fuzz target provides on the device behind its queue.
pub(super) trait Device {
    /// Allocates a buffer that the device can access, aligned to 4096 bytes.
    fn buffer(&self, len: usize) -> Buffer;

    /// Injects a fault or an event that the input chooses.
    fn disturb(&self, _: &mut Input<'_>) {}

    /// Checks the data of a read that has succeeded.
    fn check_read(&self, _: Command, _data: &[u8]) {}
}

/// Runs the steps that `input` describes, and returns how many requests succeeded.
pub(super) fn run<D: Driver>(
    queue: &mut Queue<'_, D>,
    device: &dyn Device,
    input: &mut Input<'_>,
) -> usize {
    let (host_memory, in_flight) = (Arena::new(None), BTreeMap::new());
    let mut traffic = Traffic { queue, device, host_memory, in_flight, successes: 0 };
    for id in 0..MAX_STEPS as u64 {
        match input.below(16) {
            _ if input.is_empty() => break,
            0..10 => traffic.submit(id, input),
            10..14 => traffic.poll(),
            14 => device.disturb(input),
            _ if input.one_in(4) => return traffic.successes,
            _ => traffic.queue.set_notifications(input.one_in(2)),
        }
    }
    for _ in 0..MAX_POLLS {
        if traffic.in_flight.is_empty() {
            return traffic.successes;
        }
        traffic.poll();
    }
    panic!("these requests never completed: {:?}", traffic.in_flight);
}

struct Traffic<'a, 'q, D: Driver> {
    queue: &'a mut Queue<'q, D>,
    device: &'a dyn Device,
    host_memory: Arena,
    /// Each request in flight, and the capacity that the device reported when it was submitted.
    in_flight: BTreeMap<u64, (Command, u64)>,
    successes: usize,
}

impl<D: Driver> Traffic<'_, '_, D> {
    fn submit(&mut self, id: u64, input: &mut Input<'_>) {
        let request = self.request(input).user_data(id);
        let command = request.command();
        if self.queue.submit(request).is_ok() {
            self.in_flight.insert(id, (command, self.queue.limits().capacity));
        }
    }

    fn request(&self, input: &mut Input<'_>) -> Request {
        use ZoneAction::{Close, Finish, Open, Reset};
        let limits = self.queue.limits();
        let block = u64::from(limits.request_alignment.max(limits.buffer_alignment).max(512));
        let stride = limits.zones.map_or(4096, |zones| zones.size);
        let offset = match (input.below(4), input.below(12)) {
            (0 | 1, count) => stride.wrapping_mul(count),
            (2, count) => block * count,
            (_, count) => (limits.capacity.next_multiple_of(block)).wrapping_sub(block * count),
        };
        let len = (block * input.pick(&[1, 2, 8, 9, 40])).min(MAX_TRANSFER_BYTES);
        let (action, records) = (input.pick(&[Reset, Open, Close, Finish]), input.pick(&[8, 1, 2]));
        let flags = Flags::from_bits_truncate(input.pick(&[0, 0, 0, 0, 0, 1, 2, 4]));
        let request = match input.below(if limits.zones.is_some() { 20 } else { 12 }) {
            0..3 => Request::read(offset, self.buffer(len)),
            3 => Request::read_vectored(offset, self.two_buffers(len)),
            4 => Request::write(offset, self.buffer(len)),
            5 => Request::write_vectored(offset, self.two_buffers(len)),
            6 => Request::flush(),
            7 => Request::discard(offset, len),
            8 => Request::write_zeroes(offset, len),
            9 => Request::prefetch(offset, len),
            10 | 11 => {
                Request::extents(offset, len, self.buffer(records * Extent::RECORD_BYTES as u64))
            }
            12..15 => {
                Request::zone_report(offset, self.buffer(records * Zone::RECORD_BYTES as u64))
            }
            15..17 => Request::append(offset, self.buffer(len)),
            17..19 => Request::zone(action, offset),
            _ => Request::all_zones(action),
        };
        if request.command().op.modifies() { request.flags(flags) } else { request }
    }

    fn buffer(&self, len: u64) -> Buffer {
        let mut buffer = self.device.buffer(len as usize);
        buffer.fill(STALE);
        buffer
    }

    fn two_buffers(&self, len: u64) -> BufferList {
        let entries = self.host_memory.take(2 * BufferList::ENTRY_BYTES, 64);
        let mut list = BufferList::new(entries.unwrap()).unwrap();
        (0..2).for_each(|_| list.push(self.buffer(len)).unwrap());
        list
    }

    fn poll(&mut self) {
        self.queue.poll();
        while let Some(completion) = self.queue.pop() {
            let (command, capacity) =
                self.in_flight.remove(&completion.user_data).expect("a request completed twice");
            match completion.result {
                Ok(_) if capacity != self.queue.limits().capacity => {}
                Ok(_) => self.check(command, &completion),
                Err(error) => assert_ne!(error.to_string(), ""),
            }
            self.successes += usize::from(completion.result.is_ok());
        }
    }

    fn check(&self, command: Command, completion: &Completion) {
        let (limits, value) = (self.queue.limits(), completion.result.unwrap());
        match (command.op, completion.bytes()) {
            (Op::Read, Some(data)) => self.device.check_read(command, data),
            (Op::Append, _) => {
                let zone_end = limits.capacity.min(command.offset + limits.zones.unwrap().size);
                let fits = command.offset <= value && value + command.len <= zone_end;
                assert!(fits, "{command:?} landed at {value}");
            }
            (Op::ZoneReport, _) => check_zones(command, limits, completion),
            (Op::Extents, _) => {
                let lens: Vec<_> = completion.extents().map(|extent| extent.len).collect();
                assert_eq!(lens.len() as u64, value);
                let fits = (1..=command.len).contains(&lens.iter().sum()) && !lens.contains(&0);
                assert!(fits, "{command:?} has extents of {lens:?}");
            }
            _ => assert_eq!(value, 0, "{command:?}"),
        }
    }
}

fn check_zones(command: Command, limits: &Limits, report: &Completion) {
    assert_eq!(Ok(report.zones().count() as u64), report.result);
    assert_eq!(report.result == Ok(0), command.offset >= limits.capacity, "{command:?}");
    let mut next = command.offset - command.offset % limits.zones.unwrap().size;
    for zone in report.zones() {
        let is_valid = zone.start == next
            && zone.capacity <= zone.len
            && (next..=next + zone.capacity).contains(&zone.write_pointer);
        next += zone.len;
        assert!(is_valid && next <= limits.capacity, "{command:?} reports {zone:?}");
    }
}

/// A HAL whose clock advances on every read, so that waits for an unresponsive device time out
/// quickly.
pub(super) struct FastClockHal<H> {
    hal: H,
    clock: Clock,
}

impl<H> FastClockHal<H> {
    pub(super) fn new(hal: H) -> Self {
        Self { hal, clock: Clock::default() }
    }
}

// SAFETY: `domain` and `alloc` forward to `H`, which upholds the trait's contract for its memory.
unsafe impl<H: Hal> Hal for FastClockHal<H> {
    fn domain(&self) -> Domain {
        self.hal.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.hal.alloc(len, alignment)
    }

    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn pause(&self) {
        self.hal.pause();
    }
}

/// A fake clock that advances by 100 ms on every read.
#[derive(Default)]
pub(super) struct Clock(AtomicU64);

impl Clock {
    /// A time-out that expires after fifty reads of the clock.
    pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

    pub(super) fn now(&self) -> Duration {
        Duration::from_millis(self.0.fetch_add(100, Ordering::Relaxed))
    }
}
