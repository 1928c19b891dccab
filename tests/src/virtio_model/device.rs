//! The device around the disk: its status, its queues, and the ways it can misbehave.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use blkring_core::devices::Random;

use super::disk::{Disk, Geometry};
use super::feature;
use super::memory::Memory;
use super::ring::{Chain, Ring};
use crate::fuzz::Topic;

const DRIVER_OK: u8 = 4;
const FEATURES_OK: u8 = 8;

/// A wrong answer to one request.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// None: the request is answered properly.
    None,
    /// It comes back under this id.
    Id(u32),
    /// It comes back with this length.
    Length(u32),
    /// It comes back twice.
    Twice,
    /// It comes back before it has been carried out.
    Early,
    /// It ends with this status.
    Status(u8),
    /// The split ring's index moves on by this much more.
    Jump(u16),
}

/// What the driver has done.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    /// How many requests the device has answered.
    pub requests: u64,
    /// How many interrupts it has raised.
    pub interrupts: u64,
    /// How many resets have ended.
    pub resets: u64,
    /// The features that the driver accepted.
    pub features: u64,
}

/// Everything about the device that a test may look at or change.
pub struct State {
    /// The disk.
    pub disk: Disk,
    /// The device status.
    pub status: u8,
    /// The configuration generation.
    pub generation: u32,
    /// Whether the generation changes with every look at it.
    pub is_restless: bool,
    /// Whether it clears `FEATURES_OK`.
    pub refuses_features: bool,
    /// Whether it takes requests and leaves them unanswered.
    pub is_stalled: bool,
    /// Whether it answers the requests that it has in reverse order.
    pub reverses: bool,
    /// How many looks at the status a reset takes. Until then the device goes on working.
    pub reset_delay: u64,
    /// The next answers.
    pub faults: VecDeque<Fault>,
    /// What the driver has done.
    pub seen: Seen,
    pub(super) memory: Memory,
    pub(super) rings: Vec<Option<Ring>>,
    is_resetting: bool,
    /// It follows no ring that it has spoilt, so it takes no request until the next reset.
    has_spoilt_rings: bool,
    taken: Vec<(usize, Chain)>,
}

/// The device. Clones share it.
#[derive(Clone)]
pub struct Model(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    is_manual: AtomicBool,
    /// A bit for each queue that has been notified and not looked at since.
    kicked: AtomicU64,
    kicks: AtomicU64,
}

impl Model {
    /// A device that works as soon as it is notified.
    pub fn new(geometry: Geometry) -> Self {
        let state = State {
            disk: Disk::new(geometry),
            status: 0,
            generation: 0,
            is_restless: false,
            refuses_features: false,
            is_stalled: false,
            reverses: false,
            reset_delay: 0,
            faults: VecDeque::new(),
            seen: Seen::default(),
            memory: Memory::default(),
            rings: vec![None; geometry.queues.into()],
            is_resetting: false,
            has_spoilt_rings: false,
            taken: Vec::new(),
        };
        let (is_manual, kicked, kicks) = Default::default();
        Self(Arc::new(Shared { state: Mutex::new(state), is_manual, kicked, kicks }))
    }

    /// The state.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// From now on the device works only in [`work`](Self::work).
    pub fn work_on_request_only(&self) {
        self.0.is_manual.store(true, Ordering::Relaxed);
    }

    /// How often the driver has notified it.
    pub fn kicks(&self) -> u64 {
        self.0.kicks.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn kick(&self, queue: u16) {
        self.0.kicked.fetch_or(1 << queue, Ordering::Relaxed);
        self.0.kicks.fetch_add(1, Ordering::Relaxed);
        if !self.0.is_manual.load(Ordering::Relaxed) {
            self.work();
        }
    }

    /// Takes the requests of the queues that were notified, and of no others, so that a lost
    /// notification shows. Then answers. Returns a bit for each queue that wants an interrupt.
    pub fn work(&self) -> u64 {
        let mut state = self.lock();
        state.take(self.0.kicked.swap(0, Ordering::Relaxed));
        state.answer()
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
        self.has_spoilt_rings = false;
        self.rings.fill(None);
        self.taken.clear();
        self.seen.resets += 1;
    }

    pub(super) fn accept(&mut self, features: u64) {
        assert_eq!(features & !self.disk.geometry.features, 0, "a feature was not offered");
        self.seen.features = features;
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
        let is_settled = self.status & FEATURES_OK != 0 || offered & feature::VERSION_1 == 0;
        assert!(offset != 32 || is_settled, "writeback is read before FEATURES_OK");
    }

    pub(super) fn enable(&mut self, queue: u16, ring: Ring) {
        let is_legacy = self.seen.features & feature::VERSION_1 == 0;
        assert!(self.status & DRIVER_OK == 0 && (is_legacy || self.status & FEATURES_OK != 0));
        assert!(ring.size.is_power_of_two() && ring.size <= self.disk.geometry.max_queue_size);
        if is_legacy {
            let [(start, len), avail, (used, _)] = ring.areas();
            assert!(start.is_multiple_of(4096) && avail.0 == start + u64::from(len));
            assert_eq!(used, (avail.0 + u64::from(avail.1)).next_multiple_of(4096));
        }
        self.rings[usize::from(queue)] = Some(Ring { features: self.seen.features, ..ring });
    }

    /// Changes the size of the disk, and says so.
    pub fn resize(&mut self, capacity: u64) {
        self.disk.geometry.capacity = capacity;
        self.disk.bytes.resize(capacity as usize, 0);
        self.generation += 1;
    }

    /// How many requests it has taken and not answered.
    pub fn unanswered(&self) -> usize {
        self.taken.len()
    }

    /// Overwrites a few bytes of each ring.
    pub fn scribble(&mut self, random: &mut Random) {
        for area in self.rings.iter().flatten().flat_map(Ring::areas) {
            for _ in 0..random.below(4) {
                let byte = random.next_u64() as u8 & if random.one_in(2) { 0x83 } else { 0xff };
                self.memory.scatter(&[area], random.below(area.1.into()) as usize, &[byte]);
            }
        }
    }

    /// Lets the liar at the area in which `queue` returns its requests.
    fn spoil(&mut self, queue: usize) {
        let Some(ring) = self.rings[queue].filter(|_| self.disk.liar.may_lie()) else { return };
        let area = [ring.areas()[if ring.features & feature::PACKED == 0 { 2 } else { 0 }]];
        let mut bytes = self.memory.gather(&area);
        if self.disk.liar.edit(Topic::Traffic, &mut bytes) {
            self.memory.scatter(&area, 0, &bytes);
            self.has_spoilt_rings = true;
        }
    }

    fn take(&mut self, kicked: u64) {
        if self.has_spoilt_rings {
            return;
        }
        for (queue, ring) in self.rings.iter_mut().enumerate() {
            let Some(ring) = ring.as_mut().filter(|_| kicked >> queue & 1 != 0) else { continue };
            while let Some(chain) = ring.take(&self.memory) {
                let is_same =
                    |(other, taken): &(usize, Chain)| *other == queue && taken.id == chain.id;
                assert!(!self.taken.iter().any(is_same), "id {} is in flight twice", chain.id);
                self.taken.push((queue, chain));
            }
        }
    }

    fn answer(&mut self) -> u64 {
        if self.is_stalled {
            return 0;
        }
        let mut taken = std::mem::take(&mut self.taken);
        if self.reverses {
            taken.reverse();
        }
        let mut interrupts = 0;
        for (queue, chain) in taken {
            interrupts |= u64::from(self.answer_one(queue, &chain)) << queue;
            self.spoil(queue);
        }
        self.seen.interrupts += u64::from(interrupts.count_ones());
        interrupts
    }

    fn answer_one(&mut self, queue: usize, chain: &Chain) -> bool {
        self.seen.requests += 1;
        let fault = self.faults.pop_front().unwrap_or(Fault::None);
        let (status, room) = self.disk.execute(&self.memory, chain);
        match fault {
            Fault::Early => {}
            Fault::Status(status) => {
                self.memory.scatter(&chain.writable, room as usize - 1, &[status])
            }
            _ => self.memory.scatter(&chain.writable, room as usize - 1, &[status]),
        }
        let ring = self.rings[queue].as_mut().unwrap();
        let mut give_back = |id, span, len| ring.give_back(&self.memory, id, span, len);
        match fault {
            Fault::Id(id) => give_back(id, chain.span, room),
            Fault::Length(len) => give_back(chain.id, chain.span, len),
            Fault::Twice => {
                give_back(chain.id, chain.span, room) | give_back(chain.id, chain.span, room)
            }
            Fault::Jump(more) => give_back(chain.id, chain.span + more, room),
            _ => give_back(chain.id, chain.span, room),
        }
    }
}
