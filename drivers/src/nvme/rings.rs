//! A submission ring and its completion ring (Base 3.3.1).
//!
//! Entries are handed out in runs that end where the ring does, so that a loop over them has no
//! wrap-around to look for and keeps its position in a register.

use core::cell::{Cell, UnsafeCell};
use core::slice;

use super::Bus;
use super::dma::Dma;
use super::doorbell::Doorbell;
use super::spec::{Command, Status};
use crate::hal::barrier;

/// The phase tag, in the last dword of a completion entry.
const PHASE: u32 = 1 << 16;

/// A [`CompletionEntry`](super::spec::CompletionEntry) that the controller may be writing.
#[repr(C, align(8))]
pub(super) struct Entry(UnsafeCell<[u32; 4]>);

/// The phase tag of the entries that have not been seen yet.
#[derive(Clone, Copy)]
pub(super) struct Phase(u32);

impl Entry {
    /// The completion, if the controller has posted one here.
    #[inline(always)]
    pub(super) fn posted(&self, phase: Phase) -> Option<Posted<'_>> {
        self.matching(phase, PHASE)
    }

    /// The same, but only if its status field is zero too. One comparison tells both.
    #[inline(always)]
    pub(super) fn succeeded(&self, phase: Phase) -> Option<Posted<'_>> {
        self.matching(phase, !0xffff)
    }

    #[inline(always)]
    fn matching(&self, Phase(phase): Phase, mask: u32) -> Option<Posted<'_>> {
        // SAFETY: the pointer is to the entry's own last dword.
        let last_dword = u32::from_le(unsafe { (&raw const (*self.0.get())[3]).read_volatile() });
        let cid_and_status = last_dword ^ phase;
        if cid_and_status & mask != 0 {
            return None;
        }
        // The rest of the entry, and the data, are valid only once the phase has been seen.
        barrier::acquire();
        Some(Posted { cid_and_status, entry: self })
    }
}

/// A completion whose phase has been seen.
#[derive(Clone, Copy)]
pub(super) struct Posted<'r> {
    cid_and_status: u32,
    entry: &'r Entry,
}

impl Posted<'_> {
    #[inline]
    pub(super) fn cid(self) -> u16 {
        self.cid_and_status as u16
    }

    pub(super) fn status(self) -> Status {
        Status::from_field((self.cid_and_status >> 17) as u16)
    }

    /// Dwords 0 and 1.
    #[inline]
    pub(super) fn result(self) -> u64 {
        // SAFETY: they are the entry's own, and aligned.
        u64::from_le(unsafe { self.entry.0.get().cast::<u64>().read_volatile() })
    }
}

struct Ring {
    memory: Dma,
    entries: usize,
    /// The next entry to use; below `entries`.
    index: usize,
    doorbell: Doorbell,
}

impl Ring {
    /// The entries from the next one to the ring's end. `T` is a cell of the entries' size.
    #[inline(always)]
    fn run<T>(&self) -> &[T] {
        // SAFETY: they lie in the ring's memory, which is aligned to a page and outlives the ring.
        unsafe {
            slice::from_raw_parts(
                self.memory.cpu().add(self.index).as_ptr(),
                self.entries - self.index,
            )
        }
    }

    /// Moves past `count` entries of the run, and returns whether that was back to the start.
    #[inline(always)]
    fn advance(&mut self, count: usize) -> bool {
        let wraps = self.index + count >= self.entries;
        self.index = if wraps { 0 } else { self.index + count };
        wraps
    }
}

pub(super) struct Rings {
    submissions: Ring,
    completions: Ring,
    phase: Phase,
}

impl Rings {
    pub(super) fn new(sq: Dma, cq: Dma, [tail, head]: [Doorbell; 2]) -> Self {
        let ring = |memory: Dma, entry_bytes, doorbell| Ring {
            memory,
            entries: memory.len / entry_bytes,
            index: 0,
            doorbell,
        };
        Self {
            submissions: ring(sq, size_of::<Command>(), tail),
            completions: ring(cq, size_of::<Entry>(), head),
            phase: Phase(PHASE),
        }
    }

    /// The address and the number of entries of the submission ring.
    pub(super) fn sq(&self) -> (u64, u32) {
        (self.submissions.memory.address, self.submissions.entries as u32)
    }

    /// The same of the completion ring.
    pub(super) fn cq(&self) -> (u64, u32) {
        (self.completions.memory.address, self.completions.entries as u32)
    }

    /// Makes the rings empty. The controller must not know of them.
    pub(super) fn clear(&mut self) {
        // Whatever was here before would pass for completions.
        self.completions.memory.zero();
        self.phase = Phase(PHASE);
        for ring in [&mut self.submissions, &mut self.completions] {
            ring.index = 0;
            ring.doorbell.clear();
        }
    }

    /// The next submission entries: at most `room`, which is how many the controller has finished
    /// with, and at least one if that is not zero.
    #[inline(always)]
    pub(super) fn vacant(&self, room: usize) -> &[Cell<Command>] {
        let run = self.submissions.run();
        &run[..run.len().min(room)]
    }

    /// Moves past `count` vacant entries that have been filled.
    #[inline(always)]
    pub(super) fn fill(&mut self, count: usize) {
        self.submissions.advance(count);
    }

    /// Tells the controller of the entries that have been filled.
    #[inline]
    pub(super) fn ring_tail(&mut self, bus: &impl Bus) {
        self.submissions.doorbell.ring(bus, self.submissions.index as u16);
    }

    /// The next completion entries, at least one, and the phase that shows which are posted.
    #[inline(always)]
    pub(super) fn unread(&self) -> (&[Entry], Phase) {
        (self.completions.run(), self.phase)
    }

    /// Moves past `count` unread entries, and returns whether that was all of them.
    #[inline(always)]
    pub(super) fn consume(&mut self, count: usize) -> bool {
        let wraps = self.completions.advance(count);
        if wraps {
            self.phase.0 ^= PHASE;
        }
        wraps
    }

    /// Gives the controller back the entries that have been consumed.
    #[inline]
    pub(super) fn ring_head(&mut self, bus: &impl Bus) {
        self.completions.doorbell.ring(bus, self.completions.index as u16);
    }
}
