//! The virtio device that holds the disk: its status, its virtqueues, and fault injection.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use blkring_core::devices::Random;

use super::disk::{Disk, Geometry};
use super::feature;
use super::memory::Memory;
use super::ring::{Chain, Ring};
use crate::fuzz::MessageKind;

const DRIVER_OK: u8 = 4;
const FEATURES_OK: u8 = 8;
const FAILED: u8 = 0x80;

/// A fault to inject into the completion of one request.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The request completes normally.
    None,
    /// The used element carries this ID.
    Id(u32),
    /// The used element carries this length.
    Length(u32),
    /// The request is put in the used ring twice.
    Twice,
    /// The request is put in the used ring without its status having been written.
    NoStatus,
    /// The request completes with this status.
    Status(u8),
    /// The split ring's used index advances by this many extra entries.
    SkipUsed(u16),
}

/// What the device has observed so far.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    /// The number of requests that the device has completed.
    pub requests: u64,
    /// The number of interrupts that it has raised.
    pub interrupts: u64,
    /// The number of resets that have completed.
    pub resets: u64,
    /// The features that the driver accepted.
    pub features: u64,
}

/// The device state that a test may inspect or change.
pub struct State {
    /// The disk.
    pub disk: Disk,
    /// The device status.
    pub status: u8,
    /// The configuration generation.
    pub generation: u32,
    /// Whether the configuration generation changes every time it is read.
    pub has_unstable_generation: bool,
    /// Whether it clears `FEATURES_OK`.
    pub refuses_features: bool,
    /// Whether it fetches requests but never completes them.
    pub is_stalled: bool,
    /// Whether it completes each batch of requests in reverse order.
    pub completes_in_reverse: bool,
    /// The number of status reads that a reset takes. The device keeps working until then.
    pub reset_delay: u64,
    /// Whether it refuses a reset as Firecracker's block device does: once it has been started or
    /// has failed, a reset only sets `FAILED`, and the virtqueues keep running.
    pub refuses_reset: bool,
    /// The faults to inject into the next completions, in order.
    pub faults: VecDeque<Fault>,
    /// What the device has observed so far.
    pub observed: Observed,
    pub(super) memory: Memory,
    pub(super) rings: Vec<Option<Ring>>,
    is_resetting: bool,
    /// Set once the model has corrupted a ring. It could not parse that ring safely, so it fetches
    /// no more requests until the next reset.
    has_corrupt_rings: bool,
    in_flight: Vec<(usize, Chain)>,
}

/// The device. Clones share it.
#[derive(Clone)]
pub struct Model(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    is_manual: AtomicBool,
    /// A bit for each queue that has been notified since it was last processed.
    kicked: AtomicU64,
    kicks: AtomicU64,
}

impl Model {
    /// A device that processes a queue as soon as it is notified.
    pub fn new(geometry: Geometry) -> Self {
        let state = State {
            disk: Disk::new(geometry),
            status: 0,
            generation: 0,
            has_unstable_generation: false,
            refuses_features: false,
            is_stalled: false,
            completes_in_reverse: false,
            reset_delay: 0,
            refuses_reset: false,
            faults: VecDeque::new(),
            observed: Observed::default(),
            memory: Memory::default(),
            rings: vec![None; geometry.queues.into()],
            is_resetting: false,
            has_corrupt_rings: false,
            in_flight: Vec::new(),
        };
        let (is_manual, kicked, kicks) = Default::default();
        Self(Arc::new(Shared { state: Mutex::new(state), is_manual, kicked, kicks }))
    }

    /// Locks the device state.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// From now on, the device processes its queues only in
    /// [`process_queues`](Self::process_queues).
    pub fn set_manual_processing(&self) {
        self.0.is_manual.store(true, Ordering::Relaxed);
    }

    /// The number of notifications that the driver has sent.
    pub fn kicks(&self) -> u64 {
        self.0.kicks.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn kick(&self, queue: u16) {
        self.0.kicked.fetch_or(1 << queue, Ordering::Relaxed);
        self.0.kicks.fetch_add(1, Ordering::Relaxed);
        if !self.0.is_manual.load(Ordering::Relaxed) {
            self.process_queues();
        }
    }

    /// Fetches and completes requests. Only queues that were notified are read, so that a lost
    /// notification makes a test fail. Returns a bit for each queue that needs an interrupt.
    pub fn process_queues(&self) -> u64 {
        let mut state = self.lock();
        state.fetch_requests(self.0.kicked.swap(0, Ordering::Relaxed));
        state.complete_all()
    }
}

impl State {
    pub(super) fn read_status(&mut self) -> u8 {
        if self.is_resetting {
            self.reset_delay = self.reset_delay.saturating_sub(1);
            if self.reset_delay == 0 {
                self.reset();
            }
        }
        self.status
    }

    pub(super) fn write_status(&mut self, status: u8) {
        match status {
            _ if self.status == u8::MAX => {}
            0 if self.refuses_reset && self.status & (DRIVER_OK | FAILED) != 0 => {
                self.status |= FAILED
            }
            0 if self.reset_delay == 0 => self.reset(),
            0 => self.is_resetting = true,
            _ => {
                assert!(!self.is_resetting, "the driver did not wait for the reset");
                assert_eq!(status & self.status, self.status, "the driver cleared a status bit");
                self.status = status & !if self.refuses_features { FEATURES_OK } else { 0 };
            }
        }
    }

    pub(super) fn reset(&mut self) {
        (self.status, self.is_resetting, self.disk.writeback) = (0, false, 1);
        self.has_corrupt_rings = false;
        self.rings.fill(None);
        self.in_flight.clear();
        self.observed.resets += 1;
    }

    pub(super) fn set_driver_features(&mut self, features: u64) {
        assert_eq!(features & !self.disk.geometry.features, 0, "a feature was not offered");
        self.observed.features = features;
    }

    /// Panics if the driver may not read the configuration at `offset`.
    pub(super) fn check_field(&self, offset: usize) {
        let needed = match offset {
            ..8 => 0,
            8..12 => feature::SIZE_MAX,
            12..16 => feature::SEG_MAX,
            20..24 => feature::BLK_SIZE,
            24..32 => feature::TOPOLOGY,
            32 => feature::CONFIG_WCE,
            34..36 => feature::MQ,
            36..48 => feature::DISCARD,
            48..57 => feature::WRITE_ZEROES,
            72..93 => feature::ZONED,
            _ => u64::MAX,
        };
        let offered = self.disk.geometry.features;
        assert_eq!(needed & !offered, 0, "the field at {offset} does not exist");
        let is_negotiated = self.status & FEATURES_OK != 0 || offered & feature::VERSION_1 == 0;
        assert!(offset != 32 || is_negotiated, "writeback is read before FEATURES_OK");
    }

    pub(super) fn enable(&mut self, queue: u16, ring: Ring) {
        let is_legacy = self.observed.features & feature::VERSION_1 == 0;
        assert!(self.status & DRIVER_OK == 0 && (is_legacy || self.status & FEATURES_OK != 0));
        assert!(ring.size.is_power_of_two() && ring.size <= self.disk.geometry.max_queue_size);
        if is_legacy {
            let [(start, len), avail, (used, _)] = ring.areas();
            assert!(start.is_multiple_of(4096) && avail.0 == start + u64::from(len));
            assert_eq!(used, (avail.0 + u64::from(avail.1)).next_multiple_of(4096));
        }
        self.rings[usize::from(queue)] = Some(Ring { features: self.observed.features, ..ring });
    }

    /// Resizes the disk, and increments the configuration generation.
    pub fn resize(&mut self, capacity: u64) {
        self.disk.geometry.capacity = capacity;
        self.disk.bytes.resize(capacity as usize, 0);
        self.generation += 1;
    }

    /// The number of requests that the device has fetched and not completed.
    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Overwrites a few bytes of each ring.
    pub fn corrupt_rings(&mut self, random: &mut Random) {
        for area in self.rings.iter().flatten().flat_map(Ring::areas) {
            for _ in 0..random.below(4) {
                let byte = random.next_u64() as u8 & if random.one_in(2) { 0x83 } else { 0xff };
                self.memory.scatter(&[area], random.below(area.1.into()) as usize, &[byte]);
            }
        }
    }

    /// Lets the fuzzer modify the area where `queue` returns used buffers: the used ring, or a
    /// packed ring's descriptors.
    fn corrupt_used_ring(&mut self, queue: usize) {
        let Some(ring) = self.rings[queue].filter(|_| self.disk.mutator.is_active()) else {
            return;
        };
        let area = [ring.areas()[if ring.features & feature::PACKED == 0 { 2 } else { 0 }]];
        let mut bytes = self.memory.gather(&area);
        if self.disk.mutator.edit(MessageKind::Traffic, &mut bytes) {
            self.memory.scatter(&area, 0, &bytes);
            self.has_corrupt_rings = true;
        }
    }

    fn fetch_requests(&mut self, kicked: u64) {
        if self.has_corrupt_rings {
            return;
        }
        for (queue, ring) in self.rings.iter_mut().enumerate() {
            let Some(ring) = ring.as_mut().filter(|_| kicked >> queue & 1 != 0) else { continue };
            while let Some(chain) = ring.pop_available(&self.memory) {
                let is_same = |(other_queue, other): &(usize, Chain)| {
                    *other_queue == queue && other.id == chain.id
                };
                assert!(!self.in_flight.iter().any(is_same), "id {} is in flight twice", chain.id);
                self.in_flight.push((queue, chain));
            }
        }
    }

    fn complete_all(&mut self) -> u64 {
        if self.is_stalled {
            return 0;
        }
        let mut in_flight = std::mem::take(&mut self.in_flight);
        if self.completes_in_reverse {
            in_flight.reverse();
        }
        let mut interrupts = 0;
        for (queue, chain) in in_flight {
            interrupts |= u64::from(self.complete(queue, &chain)) << queue;
            self.corrupt_used_ring(queue);
        }
        self.observed.interrupts += u64::from(interrupts.count_ones());
        interrupts
    }

    fn complete(&mut self, queue: usize, chain: &Chain) -> bool {
        self.observed.requests += 1;
        let fault = self.faults.pop_front().unwrap_or(Fault::None);
        let (status, writable_bytes) = self.disk.execute(&self.memory, chain);
        match fault {
            Fault::NoStatus => {}
            Fault::Status(status) => {
                self.memory.scatter(&chain.writable, writable_bytes as usize - 1, &[status])
            }
            _ => self.memory.scatter(&chain.writable, writable_bytes as usize - 1, &[status]),
        }
        let ring = self.rings[queue].as_mut().unwrap();
        let mut push_used =
            |id, ring_entries, len| ring.push_used(&self.memory, id, ring_entries, len);
        match fault {
            Fault::Id(id) => push_used(id, chain.ring_entries, writable_bytes),
            Fault::Length(len) => push_used(chain.id, chain.ring_entries, len),
            Fault::Twice => {
                push_used(chain.id, chain.ring_entries, writable_bytes)
                    | push_used(chain.id, chain.ring_entries, writable_bytes)
            }
            Fault::SkipUsed(extra) => {
                push_used(chain.id, chain.ring_entries + extra, writable_bytes)
            }
            _ => push_used(chain.id, chain.ring_entries, writable_bytes),
        }
    }
}
