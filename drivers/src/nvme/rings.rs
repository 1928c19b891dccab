//! A submission ring and its completion ring (Base 3.3.1).

use core::ptr::NonNull;

use super::Bus;
use super::dma::Dma;
use super::doorbell::Doorbell;
use super::spec::{Command, CompletionEntry, Status};
use crate::hal::barrier;

/// A position that goes round a ring of `T`.
struct Cursor<T> {
    at: NonNull<T>,
    end: NonNull<T>,
    ring: Dma,
}

// SAFETY: its pointers lead into `ring`, which is `Send`.
unsafe impl<T> Send for Cursor<T> {}

impl<T> Cursor<T> {
    fn new(ring: Dma) -> Self {
        Self { at: ring.cpu(), end: ring.part(ring.len, 0).cpu(), ring }
    }

    /// Moves on, and returns whether that was back to the start.
    #[inline(always)]
    fn advance(&mut self) -> bool {
        // SAFETY: `at` is always an entry of the ring.
        self.at = unsafe { self.at.add(1) };
        if self.at != self.end {
            return false;
        }
        core::hint::cold_path();
        self.at = self.ring.cpu();
        true
    }

    #[inline]
    fn index(&self) -> u16 {
        ((self.at.addr().get() - self.ring.cpu::<T>().addr().get()) / size_of::<T>()) as u16
    }

    fn entries(&self) -> u32 {
        (self.ring.len / size_of::<T>()) as u32
    }
}

/// The last dword of a completion entry, and where the rest is.
#[derive(Clone, Copy)]
pub(super) struct Posted {
    last_dword: u32,
    entry: NonNull<CompletionEntry>,
}

impl Posted {
    const PHASE: u32 = 1 << 16;

    #[inline]
    pub(super) fn cid(self) -> u16 {
        self.last_dword as u16
    }

    #[inline]
    pub(super) fn status(self) -> Status {
        Status::from_field((self.last_dword >> 17) as u16)
    }

    /// Dwords 0 and 1. They are the command's until the head doorbell is rung.
    #[inline]
    pub(super) fn result(self) -> u64 {
        // SAFETY: the entry is in the ring, and aligned.
        u64::from_le(unsafe { self.entry.cast::<u64>().read_volatile() })
    }
}

pub(super) struct Rings {
    tail: Cursor<Command>,
    head: Cursor<CompletionEntry>,
    /// The phase bit of an entry that has not been seen yet.
    phase: u32,
    tail_doorbell: Doorbell,
    head_doorbell: Doorbell,
}

impl Rings {
    pub(super) fn new(sq: Dma, cq: Dma, [tail_doorbell, head_doorbell]: [Doorbell; 2]) -> Self {
        let (tail, head) = (Cursor::new(sq), Cursor::new(cq));
        Self { tail, head, phase: Posted::PHASE, tail_doorbell, head_doorbell }
    }

    /// The address and the number of entries of the submission ring.
    pub(super) fn sq(&self) -> (u64, u32) {
        (self.tail.ring.address, self.tail.entries())
    }

    /// The same of the completion ring.
    pub(super) fn cq(&self) -> (u64, u32) {
        (self.head.ring.address, self.head.entries())
    }

    /// Makes the rings empty. The controller must not know of them.
    pub(super) fn clear(&mut self) {
        // Whatever was here before would pass for completions.
        self.head.ring.zero();
        (self.tail, self.head) = (Cursor::new(self.tail.ring), Cursor::new(self.head.ring));
        self.phase = Posted::PHASE;
        self.tail_doorbell.clear();
        self.head_doorbell.clear();
    }

    /// Adds a command. The caller keeps fewer in flight than the ring has entries.
    #[inline(always)]
    pub(super) fn push(&mut self, command: Command) {
        // SAFETY: the cursor is at an aligned entry, which the controller has finished with.
        unsafe { self.tail.at.write(command) };
        self.tail.advance();
    }

    /// Tells the controller of the commands that were pushed.
    #[inline]
    pub(super) fn ring_tail(&mut self, bus: &impl Bus) {
        self.tail_doorbell.ring(bus, self.tail.index());
    }

    /// Takes the next completion, if the controller has posted it.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Posted> {
        let entry = self.head.at;
        // SAFETY: the cursor is at an aligned entry of four dwords.
        let last_dword = u32::from_le(unsafe { entry.cast::<u32>().add(3).read_volatile() });
        if (last_dword ^ self.phase) & Posted::PHASE != 0 {
            return None;
        }
        // The rest of the entry, and the data, are valid only once the phase has been seen.
        barrier::acquire();
        if self.head.advance() {
            self.phase ^= Posted::PHASE;
        }
        Some(Posted { last_dword, entry })
    }

    /// Gives the controller back the entries that were popped.
    #[inline]
    pub(super) fn ring_head(&mut self, bus: &impl Bus) {
        self.head_doorbell.ring(bus, self.head.index());
    }
}
