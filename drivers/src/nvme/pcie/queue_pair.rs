//! A submission queue and its completion queue (Base 3.3.1).
//!
//! Entries are handed out as slices that stop at the end of the queue's memory. A loop over such a
//! slice needs no check for wrap-around, and keeps its position in a register.

#![allow(unsafe_code, reason = "queue entries are in DMA memory that the controller also accesses")]

use core::cell::{Cell, UnsafeCell};
use core::slice;
use core::sync::atomic::{AtomicU32, Ordering};

use super::Bus;
use super::dma::DmaSlice;
use super::doorbell::Doorbell;
use crate::hal::barrier;
use crate::nvme::spec::Command;

/// The phase tag, in the last dword of a completion queue entry.
const PHASE: u32 = 1 << 16;

/// The memory of one [`CompletionEntry`](crate::nvme::spec::CompletionEntry), which the controller
/// may be writing.
#[repr(C, align(8))]
pub(super) struct CqeSlot(UnsafeCell<[u32; 4]>);

/// The value that the phase tag has in new entries. It flips each time the head wraps.
#[derive(Clone, Copy)]
pub(super) struct Phase(u32);

impl CqeSlot {
    /// The completion, if the controller has posted a new one here.
    #[inline(always)]
    pub(super) fn posted(&self, phase: Phase) -> Option<Cqe<'_>> {
        self.matching(phase, PHASE)
    }

    /// Like [`posted`](Self::posted), but only if the status field is zero. A single comparison
    /// tests both the phase tag and the status.
    #[inline(always)]
    pub(super) fn succeeded(&self, phase: Phase) -> Option<Cqe<'_>> {
        self.matching(phase, !0xffff)
    }

    #[inline(always)]
    fn matching(&self, Phase(phase): Phase, mask: u32) -> Option<Cqe<'_>> {
        // SAFETY: the pointer is to the last dword of this slot, so it is valid and aligned.
        let last_dword = u32::from_le(unsafe { (&raw const (*self.0.get())[3]).read_volatile() });
        let cid_and_status = last_dword ^ phase;
        if cid_and_status & mask != 0 {
            return None;
        }
        // The rest of the entry and the command's data must not be read before the phase tag.
        barrier::acquire();
        Some(Cqe { cid_and_status, slot: self })
    }
}

/// A completion queue entry whose phase tag has shown it to be new.
#[derive(Clone, Copy)]
pub(super) struct Cqe<'q> {
    cid_and_status: u32,
    slot: &'q CqeSlot,
}

impl Cqe<'_> {
    #[inline]
    pub(super) fn cid(self) -> u16 {
        self.cid_and_status as u16
    }

    /// The status, with its CRD, More and DNR bits.
    pub(super) fn status_field(self) -> u16 {
        (self.cid_and_status >> 17) as u16
    }

    /// Dwords 0 and 1.
    #[inline]
    pub(super) fn result(self) -> u64 {
        // SAFETY: these are the first 8 bytes of the slot, which is aligned to 8 bytes.
        u64::from_le(unsafe { self.slot.0.get().cast::<u64>().read_volatile() })
    }
}

/// What the two kinds of queue have in common: a circular array, an index into it, and a doorbell.
struct Ring {
    memory: DmaSlice,
    entries: usize,
    /// The tail of a submission queue or the head of a completion queue. Always below `entries`.
    index: usize,
    doorbell: Doorbell,
}

impl Ring {
    fn new(memory: DmaSlice, entry_bytes: usize, doorbell: Doorbell) -> Self {
        Self { memory, entries: memory.len / entry_bytes, index: 0, doorbell }
    }

    /// The entries from the index to the end of the array. `T` must be a cell of one entry's size.
    #[inline(always)]
    fn entries_until_wrap<T>(&self) -> &[T] {
        // SAFETY: `index` is below `entries`, so the slice lies in the ring's memory, which is
        // page-aligned and outlives the ring. `T` is a cell, so the entries may change meanwhile.
        unsafe {
            slice::from_raw_parts(
                self.memory.cpu_pointer().add(self.index).as_ptr(),
                self.entries - self.index,
            )
        }
    }

    /// Advances the index by `count`, at most to the end, and returns whether it wrapped to 0.
    #[inline(always)]
    fn advance(&mut self, count: usize) -> bool {
        let wraps = self.index + count >= self.entries;
        self.index = if wraps { 0 } else { self.index + count };
        wraps
    }

    #[inline]
    fn ring_doorbell(&mut self, bus: &impl Bus) {
        self.doorbell.ring(bus, self.index as u16);
    }

    fn clear(&mut self) {
        self.index = 0;
        self.doorbell.clear();
    }

    fn base_and_entries(&self) -> (u64, u32) {
        (self.memory.address, self.entries as u32)
    }
}

pub(super) struct SubmissionQueue(Ring);

impl SubmissionQueue {
    /// The queue's DMA address and its number of entries.
    pub(super) fn base_and_entries(&self) -> (u64, u32) {
        self.0.base_and_entries()
    }

    /// The entries at the tail: at most `free_sqes`, which is how many the caller knows to be
    /// free, and at least one unless that is zero.
    #[inline(always)]
    pub(super) fn free_entries(&self, free_sqes: usize) -> &[Cell<Command>] {
        let entries = self.0.entries_until_wrap();
        &entries[..entries.len().min(free_sqes)]
    }

    /// Moves the tail past `count` of the [`free_entries`](Self::free_entries), once filled.
    #[inline(always)]
    pub(super) fn advance_tail(&mut self, count: usize) {
        self.0.advance(count);
    }

    /// Writes the tail doorbell, which submits the entries that have been filled.
    #[inline]
    pub(super) fn ring_doorbell(&mut self, bus: &impl Bus) {
        self.0.ring_doorbell(bus);
    }
}

pub(super) struct CompletionQueue {
    ring: Ring,
    phase: Phase,
}

impl CompletionQueue {
    /// The queue's DMA address and its number of entries.
    pub(super) fn base_and_entries(&self) -> (u64, u32) {
        self.ring.base_and_entries()
    }

    /// The slots at the head, at least one, and the phase that marks the new entries among them.
    #[inline(always)]
    pub(super) fn pending_cqes(&self) -> (&[CqeSlot], Phase) {
        (self.ring.entries_until_wrap(), self.phase)
    }

    /// The entry at the head, if it is new.
    pub(super) fn peek(&self) -> Option<Cqe<'_>> {
        self.ring.entries_until_wrap::<CqeSlot>().first()?.posted(self.phase)
    }

    /// Moves the head past `count` of the [`pending_cqes`](Self::pending_cqes), and returns
    /// whether it wrapped.
    #[inline(always)]
    pub(super) fn advance_head(&mut self, count: usize) -> bool {
        let wraps = self.ring.advance(count);
        if wraps {
            self.phase.0 ^= PHASE;
        }
        wraps
    }

    /// Writes the head doorbell, which lets the controller reuse the entries that were consumed.
    #[inline]
    pub(super) fn ring_doorbell(&mut self, bus: &impl Bus) {
        self.ring.ring_doorbell(bus);
    }
}

/// A copy of the admin completion queue's head, with which any thread can see whether the queue has
/// a new entry without taking the lock around it.
pub(super) struct SharedHead {
    /// The head's index in the low 16 bits, then [`PHASE`] and [`Self::BUSY`].
    word: AtomicU32,
}

impl SharedHead {
    const BUSY: u32 = PHASE << 1;

    pub(super) const fn new() -> Self {
        Self { word: AtomicU32::new(Self::BUSY) }
    }

    /// Records the head of `cq`, and whether there is other work to do.
    pub(super) fn publish(&self, cq: &CompletionQueue, is_busy: bool) {
        let busy = if is_busy { Self::BUSY } else { 0 };
        self.word.store(cq.ring.index as u32 | cq.phase.0 | busy, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.word.load(Ordering::Relaxed) & Self::BUSY != 0
    }

    /// Whether the queue, which starts at the start of `memory`, has a new entry. The answer may be
    /// out of date while another thread holds the lock.
    #[inline]
    pub(super) fn has_completion(&self, memory: DmaSlice) -> bool {
        let word = self.word.load(Ordering::Relaxed);
        let entry =
            memory.slice(usize::from(word as u16) * size_of::<CqeSlot>(), size_of::<CqeSlot>());
        // SAFETY: the slot is aligned, and within a live `DmaMemory`. It is a cell, and only its phase
        // tag is read.
        let slot = unsafe { entry.cpu_pointer::<CqeSlot>().as_ref() };
        slot.posted(Phase(word & PHASE)).is_some()
    }
}

pub(super) struct QueuePair {
    pub(super) sq: SubmissionQueue,
    pub(super) cq: CompletionQueue,
}

impl QueuePair {
    pub(super) fn new(sq: DmaSlice, cq: DmaSlice, [tail, head]: [Doorbell; 2]) -> Self {
        Self {
            sq: SubmissionQueue(Ring::new(sq, size_of::<Command>(), tail)),
            cq: CompletionQueue {
                ring: Ring::new(cq, size_of::<CqeSlot>(), head),
                phase: Phase(PHASE),
            },
        }
    }

    /// Empties both queues. They must not exist on the controller at the time.
    pub(super) fn clear(&mut self) {
        // Stale contents with the phase tag set would be taken for new completions.
        self.cq.ring.memory.zero();
        self.cq.phase = Phase(PHASE);
        self.sq.0.clear();
        self.cq.ring.clear();
    }
}
