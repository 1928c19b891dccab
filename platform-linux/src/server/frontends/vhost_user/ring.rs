//! The device's side of a split virtqueue (virtio 1.2, 2.7).
//!
//! The client may change any byte at any time, so each value is read once and then checked.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, fence};

use blkring_drivers::virtio::Features;
use blkring_drivers::virtio::spec::ring::{QUIET, flag, passes};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::chain::{Chain, MAX_CHAIN};
use super::memory::Memory;
use crate::Result;
use crate::sys::eventfd::signal;
use crate::wire::violation;

const MAX_SIZE: u32 = 1 << 15;
/// Both rings start with flags and an index, of 16 bits each.
const FLAGS: usize = 0;
const INDEX: usize = 1;
const ENTRIES: usize = 2;

type Descriptor = [AtomicU64; 2];

/// A ring in the client's memory, good until that next changes.
#[derive(Clone, Copy)]
struct View {
    descriptors: &'static [Descriptor],
    /// With the event index as the last word.
    available: &'static [AtomicU16],
    used_header: &'static [AtomicU16],
    used: &'static [[AtomicU32; 2]],
    kick_event: &'static AtomicU16,
    has_event_index: bool,
}

/// # Safety
/// `count` values lie there, aligned, and stay mapped while the result is used. `T` is atomics.
unsafe fn atomics<T>(start: *mut u8, count: usize) -> &'static [T] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.cast(), count) }
}

/// The client decides whether its eventfd blocks. One that would is full, and so signalled already.
fn notify(call: &OwnedFd) {
    if poll(&mut [PollFd::new(call, PollFlags::OUT)], Some(&Timespec::default())) != Ok(0) {
        signal(call);
    }
}

impl View {
    fn new(
        memory: &Memory,
        [descriptors, used, available]: [u64; 3],
        size: usize,
        features: Features,
    ) -> Option<Self> {
        let descriptors = memory.ring_part(descriptors, 16 * size, 8)?;
        let available = memory.ring_part(available, 6 + 2 * size, 2)?;
        let used = memory.ring_part(used, 6 + 8 * size, 4)?;
        // SAFETY: each part lies in the client's memory, and `locate` follows each change of that.
        unsafe {
            Some(Self {
                descriptors: atomics(descriptors, size),
                available: atomics(available, ENTRIES + size + 1),
                used_header: atomics(used, ENTRIES),
                used: atomics(used.add(4), size),
                kick_event: &atomics(used.add(4 + 8 * size), 1)[0],
                has_event_index: features.contains(Features::EVENT_IDX),
            })
        }
    }
}

/// How a ring that has been started announces its requests.
pub(super) enum Kick {
    Event(OwnedFd),
    Polled,
}

#[derive(Default)]
pub(super) struct Ring {
    /// Of the descriptors, the used ring and the available ring.
    pub(super) addresses: Option<[u64; 3]>,
    pub(super) kick: Option<Kick>,
    pub(super) is_enabled: bool,
    call: Option<OwnedFd>,
    size: u16,
    view: Option<View>,
    next_available: u16,
    /// The client's index, as it was last read.
    seen_available: u16,
    next_used: u16,
    published_used: u16,
}

impl Ring {
    pub(super) fn new(is_enabled: bool) -> Self {
        Self { is_enabled, ..Self::default() }
    }

    /// A ring runs without waiting for its first kick, so requests may have ended unannounced.
    pub(super) fn set_call(&mut self, call: Option<OwnedFd>) {
        self.call = call;
        self.call.iter().filter(|_| self.view.is_some()).for_each(notify);
    }

    pub(super) fn set_size(&mut self, size: u32) -> Result<()> {
        if !size.is_power_of_two() || size > MAX_SIZE {
            return Err(violation(format_args!("a ring cannot have {size} entries")));
        }
        self.size = size as u16;
        Ok(())
    }

    pub(super) fn position(&self) -> u16 {
        self.next_available
    }

    pub(super) fn set_position(&mut self, position: u16) {
        (self.next_available, self.seen_available) = (position, position);
    }

    /// Finds the ring again, after any change. One that is not all in memory stands still.
    pub(super) fn locate(&mut self, memory: &Memory, features: Features) {
        let runs = self.kick.is_some() && self.is_enabled && self.size != 0;
        let view = self.addresses.filter(|_| runs);
        let view =
            view.and_then(|addresses| View::new(memory, addresses, self.size.into(), features));
        if let (None, Some(view)) = (self.view, view) {
            self.next_used = u16::from_le(view.used_header[INDEX].load(Relaxed));
            self.published_used = self.next_used;
        }
        self.view = view;
    }

    /// The first descriptor of the next request, which stays in the ring.
    #[inline]
    pub(super) fn peek(&mut self) -> Result<Option<u16>> {
        let Some(view) = &self.view else { return Ok(None) };
        if self.seen_available == self.next_available {
            self.seen_available = u16::from_le(view.available[INDEX].load(Acquire));
            match self.seen_available.wrapping_sub(self.next_available) {
                0 => return Ok(None),
                count if count > self.size => return Err(violation("a ring's index has jumped")),
                _ => {}
            }
        }
        let entry = usize::from(self.next_available & (self.size - 1));
        Ok(Some(u16::from_le(view.available[ENTRIES + entry].load(Relaxed))))
    }

    /// Takes the request that `peek` gave.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.next_available = self.next_available.wrapping_add(1);
    }

    /// Looks up all memory of the request that starts at descriptor `index`.
    #[inline]
    pub(super) fn follow(&self, memory: &Memory, mut index: u16, chain: &mut Chain) -> Result<()> {
        chain.parts.clear();
        chain.readable = 0;
        let mut table = self.view.as_ref().map_or(&[][..], |view| view.descriptors);
        let mut is_indirect = false;
        for _ in 0..=MAX_CHAIN {
            let descriptor = table.get(usize::from(index));
            let descriptor =
                descriptor.ok_or_else(|| violation("a descriptor is outside its table"))?;
            let [address, rest] =
                descriptor.each_ref().map(|word| u64::from_le(word.load(Relaxed)));
            let (len, flags, next) = (rest as u32, (rest >> 32) as u16, (rest >> 48) as u16);
            if flags & flag::INDIRECT != 0 {
                let found = memory.segment(address, len)?;
                if is_indirect
                    || found.len() != len as usize
                    || !found.as_ptr().addr().is_multiple_of(8)
                {
                    return Err(violation("an indirect table is nested, misaligned or cut short"));
                }
                // SAFETY: just checked, and the memory does not change within this call.
                table = unsafe { atomics(found.as_ptr(), found.len() / size_of::<Descriptor>()) };
                (index, is_indirect) = (0, true);
                continue;
            }
            chain.add(memory, address, len, flags & flag::WRITE != 0)?;
            if flags & flag::NEXT == 0 {
                return Ok(());
            }
            index = next;
        }
        Err(violation("a chain of descriptors is too long, or a loop"))
    }

    /// Returns a request, of which the client hears with the next `publish`.
    #[inline]
    pub(super) fn complete(&mut self, head: u16, written_bytes: u32) {
        let Some(view) = &self.view else { return };
        let [id, len] = &view.used[usize::from(self.next_used & (self.size - 1))];
        id.store(u32::from(head).to_le(), Relaxed);
        len.store(written_bytes.to_le(), Relaxed);
        self.next_used = self.next_used.wrapping_add(1);
    }

    #[inline]
    pub(super) fn publish(&mut self) {
        let (old, new) = (self.published_used, self.next_used);
        let Some(view) = self.view.as_ref().filter(|_| old != new) else { return };
        view.used_header[INDEX].store(new.to_le(), Release);
        self.published_used = new;
        // The client turns notifications on and then reads the index; we do the reverse (2.7.7).
        fence(SeqCst);
        let word = |index: usize| u16::from_le(view.available[index].load(Relaxed));
        let is_wanted = match view.has_event_index {
            true => passes(word(ENTRIES + usize::from(self.size)), old, new),
            false => word(FLAGS) & QUIET == 0,
        };
        self.call.iter().filter(|_| is_wanted).for_each(notify);
    }

    /// After turning kicks on, look at the ring once more before sleeping.
    pub(super) fn ask_for_kicks(&mut self, on: bool) {
        let Some(view) = &self.view else { return };
        if view.has_event_index {
            let event = self.seen_available.wrapping_sub((!on).into());
            view.kick_event.store(event.to_le(), Relaxed);
        } else {
            view.used_header[FLAGS].store(if on { 0 } else { QUIET.to_le() }, Relaxed);
        }
        if on {
            fence(SeqCst);
        }
    }
}
