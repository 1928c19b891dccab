//! The device side of a split virtqueue (virtio 1.2, section 2.7).
//!
//! The client may change any byte at any time, so each value is read once and then checked.

#![allow(unsafe_code, reason = "builds references to rings in the client's shared memory")]

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::fence;

use blkring_drivers::virtio::Features;
use blkring_drivers::virtio::spec::VolatileLe;
use blkring_drivers::virtio::spec::ring::{
    Descriptor, ENTRIES_OFFSET, MAX_QUEUE_SIZE, NO_INTERRUPT, NO_NOTIFY, RingHeader, UsedElement,
    avail_event_offset, avail_ring_bytes, desc_flags, descriptor_table_bytes, need_event,
    used_event_offset, used_ring_bytes,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::chain::{Chain, MAX_CHAIN_LEN};
use super::inflight::InflightLog;
use super::memory::{Memory, Region};
use crate::Result;
use crate::sys::eventfd::signal;
use crate::wire::vhost::VringAddr;
use crate::wire::violation;

/// References to the parts of a virtqueue in the client's memory.
///
/// They are not really `'static`: `_regions` keeps them valid, so they must not be copied out.
struct MappedRing {
    descriptors: &'static [Descriptor],
    avail_header: &'static RingHeader,
    avail: &'static [VolatileLe<u16>],
    used_event: &'static VolatileLe<u16>,
    used_header: &'static RingHeader,
    used: &'static [UsedElement],
    avail_event: &'static VolatileLe<u16>,
    has_event_index: bool,
    _regions: [Rc<Region>; 3],
}

/// Views shared memory as a slice.
///
/// # Safety
/// `start` must be aligned for `T` and point to `count` values that stay mapped while the result is
/// used. `T` must consist of [`VolatileLe`] fields, because the client may write them at any time.
unsafe fn shared_slice<T>(start: *mut u8, count: usize) -> &'static [T] {
    // SAFETY: the caller guarantees the alignment, the length and the lifetime. `VolatileLe` fields
    // are valid for any bytes, and may change behind a shared reference.
    unsafe { std::slice::from_raw_parts(start.cast(), count) }
}

/// Signals a call eventfd without blocking. The client controls whether the eventfd is
/// non-blocking, so poll it first. One that would block is at its maximum, and so already
/// signalled.
fn notify(call: &OwnedFd) {
    if poll(&mut [PollFd::new(call, PollFlags::OUT)], Some(&Timespec::default())) != Ok(0) {
        signal(call);
    }
}

impl MappedRing {
    /// Returns `None` unless each part is aligned and lies inside one memory region.
    fn new(memory: &Memory, addresses: VringAddr, size: usize, features: Features) -> Option<Self> {
        let (descriptors, first) = memory.ring_part(
            addresses.desc_user_addr,
            descriptor_table_bytes(size),
            align_of::<Descriptor>(),
        )?;
        let (avail, second) = memory.ring_part(
            addresses.avail_user_addr,
            avail_ring_bytes(size),
            align_of::<RingHeader>(),
        )?;
        let (used, third) = memory.ring_part(
            addresses.used_user_addr,
            used_ring_bytes(size),
            align_of::<UsedElement>(),
        )?;
        // SAFETY: `ring_part` has checked that each part is mapped and aligned for its whole length,
        // which covers the offsets below. The result keeps their regions mapped.
        unsafe {
            Some(Self {
                descriptors: shared_slice(descriptors, size),
                avail_header: &shared_slice(avail, 1)[0],
                avail: shared_slice(avail.add(ENTRIES_OFFSET), size),
                used_event: &shared_slice(avail.add(used_event_offset(size)), 1)[0],
                used_header: &shared_slice(used, 1)[0],
                used: shared_slice(used.add(ENTRIES_OFFSET), size),
                avail_event: &shared_slice(used.add(avail_event_offset(size)), 1)[0],
                has_event_index: features.contains(Features::EVENT_IDX),
                _regions: [first, second, third],
            })
        }
    }

    /// The head of the request at `index` in the used ring.
    fn used_head(&self, index: u16) -> u32 {
        self.used[usize::from(index) % self.used.len()].id.get()
    }
}

/// How the server learns of new requests in a started ring.
pub(super) enum Kick {
    Event(OwnedFd),
    Polled,
}

#[derive(Default)]
pub(super) struct Ring {
    /// The client's addresses of the descriptor table, the used ring and the available ring.
    pub(super) addresses: Option<VringAddr>,
    /// `Some` while the ring is started.
    pub(super) kick: Option<Kick>,
    pub(super) is_enabled: bool,
    /// The ring's call eventfd. With more than 256 rings there are several, any of which may be it.
    calls: Vec<Rc<OwnedFd>>,
    log: Option<InflightLog>,
    /// The heads of the requests that an earlier server took and did not complete, newest first.
    unfinished: Vec<u16>,
    size: u16,
    /// `Some` while the ring is started, enabled and entirely inside the client's memory.
    mapped: Option<MappedRing>,
    next_avail: u16,
    /// The available ring's index when it was last read.
    cached_avail_idx: u16,
    next_used: u16,
    published_used: u16,
}

impl Ring {
    pub(super) fn new(is_enabled: bool) -> Self {
        Self { is_enabled, ..Self::default() }
    }

    /// Sets the call eventfd, and signals it if the ring is running. A ring is processed without
    /// waiting for its first kick, so requests may have completed before there was an eventfd.
    ///
    /// If the message could have meant any of several `candidates`, the ring keeps that many of the
    /// latest eventfds and signals them all. A needless notification is harmless.
    pub(super) fn set_call(&mut self, call: Option<Rc<OwnedFd>>, candidates: usize) {
        call.iter().filter(|_| self.mapped.is_some()).for_each(|call| notify(call));
        if call.is_some() || candidates == 1 {
            self.calls.truncate(candidates - 1);
            self.calls.splice(..0, call);
        }
    }

    pub(super) fn set_log(&mut self, log: Option<InflightLog>) {
        self.log = log;
    }

    /// Stops processing the ring until the next `remap`, which finds its position again.
    pub(super) fn unmap(&mut self) {
        self.mapped = None;
    }

    pub(super) fn set_size(&mut self, size: u32) -> Result<()> {
        if !size.is_power_of_two() || size > MAX_QUEUE_SIZE.into() {
            return Err(violation(format_args!("invalid ring size {size}")));
        }
        self.size = size as u16;
        Ok(())
    }

    /// The next index in the available ring, which `GET_VRING_BASE` reports.
    pub(super) fn base(&self) -> u16 {
        self.next_avail
    }

    /// The base only serves for `GET_VRING_BASE`. A ring that starts [resumes](Self::resume) by itself.
    pub(super) fn set_base(&mut self, base: u16) {
        (self.next_avail, self.cached_avail_idx) = (base, base);
    }

    /// Translates the ring's addresses again. Call it after any change to the ring's configuration
    /// or to the memory regions. A ring that is not entirely inside the client's memory is not
    /// processed.
    pub(super) fn remap(&mut self, memory: &Memory, features: Features) {
        let is_running = self.kick.is_some() && self.is_enabled && self.size != 0;
        let mapped = self.addresses.filter(|_| is_running);
        let mapped = mapped
            .and_then(|addresses| MappedRing::new(memory, addresses, self.size.into(), features));
        if std::mem::replace(&mut self.mapped, mapped).is_none() {
            self.resume();
        }
    }

    /// Finds the position of a ring that starts, from its used index.
    ///
    /// The client's `SET_VRING_BASE` cannot be trusted: after a reconnection, cloud-hypervisor sends
    /// the available index, which would skip the requests that are waiting. A server that stops in
    /// order completes every request that it has taken, so the used index is exact. After a crash,
    /// the log names the requests that were taken beyond it.
    fn resume(&mut self) {
        let Some(mapped) = &self.mapped else { return };
        let used_idx = mapped.used_header.idx.get();
        self.log.take_if(|log| !log.covers(self.size));
        let recover =
            |log: &mut InflightLog| log.recover(used_idx, |index| mapped.used_head(index));
        self.unfinished = self.log.as_mut().map(recover).unwrap_or_default();
        (self.next_used, self.published_used) = (used_idx, used_idx);
        // The unfinished requests count as available again, so `peek` checks them against the index.
        self.set_base(used_idx);
        // The last server may have crashed before it could notify the client.
        self.calls.iter().filter(|_| used_idx != 0).for_each(|call| notify(call));
    }

    /// Returns the head descriptor index of the next request, without consuming it.
    #[inline]
    pub(super) fn peek(&mut self) -> Result<Option<u16>> {
        let Some(mapped) = &self.mapped else { return Ok(None) };
        if self.cached_avail_idx == self.next_avail {
            self.cached_avail_idx = mapped.avail_header.idx.get();
            // Read the entries and descriptors only after the index that covers them.
            fence(Acquire);
            match self.cached_avail_idx.wrapping_sub(self.next_avail) {
                0 => return Ok(None),
                count if count > self.size => {
                    return Err(violation(
                        "the available index advanced by more than the ring size",
                    ));
                }
                _ => {}
            }
        }
        if let Some(&head) = self.unfinished.last() {
            return Ok(Some(head));
        }
        let entry = usize::from(self.next_avail & (self.size - 1));
        Ok(Some(mapped.avail[entry].get()))
    }

    /// Consumes the request that `peek` returned.
    #[inline]
    pub(super) fn advance(&mut self, head: u16) {
        if let Some(log) = &mut self.log {
            self.unfinished.pop();
            log.add(head);
        }
        self.next_avail = self.next_avail.wrapping_add(1);
    }

    /// Walks the descriptor chain that starts at `index`, and translates its buffers into `chain`.
    ///
    /// # Safety
    /// As for [`Chain::add`].
    #[inline]
    pub(super) unsafe fn read_chain(
        &self,
        memory: &Memory,
        mut index: u16,
        chain: &mut Chain,
    ) -> Result<()> {
        chain.parts.clear();
        chain.readable = 0;
        let mut table = self.mapped.as_ref().map_or(&[][..], |mapped| mapped.descriptors);
        let mut is_indirect = false;
        for _ in 0..=MAX_CHAIN_LEN {
            let descriptor = table.get(usize::from(index));
            let descriptor =
                descriptor.ok_or_else(|| violation("a descriptor index is outside its table"))?;
            let (address, len) = (descriptor.addr.get(), descriptor.len.get());
            let (flags, next) = descriptor.flags_and_next();
            if flags & desc_flags::INDIRECT != 0 {
                let segment = memory.segment(address, len)?;
                if is_indirect
                    || segment.len() != len as usize
                    || !segment.as_ptr().addr().is_multiple_of(align_of::<Descriptor>())
                {
                    return Err(violation(
                        "an indirect table is nested, misaligned or not inside one region",
                    ));
                }
                // SAFETY: the table is aligned and inside one region, as checked above. It is used
                // only within this call, during which `memory` is borrowed and so cannot change.
                table = unsafe {
                    shared_slice(segment.as_ptr(), segment.len() / size_of::<Descriptor>())
                };
                (index, is_indirect) = (0, true);
                continue;
            }
            // SAFETY: the caller keeps the requirements of `add`.
            unsafe { chain.add(memory, address, len, flags & desc_flags::WRITE != 0) }?;
            if flags & desc_flags::NEXT == 0 {
                return Ok(());
            }
            index = next;
        }
        Err(violation("a descriptor chain is too long, or has a loop"))
    }

    /// Adds a request to the used ring. The client sees it after the next `publish`.
    #[inline]
    pub(super) fn complete(&mut self, head: u16, written_bytes: u32) {
        let Some(mapped) = &self.mapped else { return };
        let element = &mapped.used[usize::from(self.next_used & (self.size - 1))];
        element.id.set(head.into());
        element.len.set(written_bytes);
        self.next_used = self.next_used.wrapping_add(1);
    }

    /// Updates the used index, and notifies the client unless it has suppressed notifications.
    #[inline]
    pub(super) fn publish(&mut self) {
        let (old, new) = (self.published_used, self.next_used);
        let Some(mapped) = self.mapped.as_ref().filter(|_| old != new) else { return };
        // The entries, the data and the statuses must be visible before the index.
        fence(Release);
        mapped.used_header.idx.set(new);
        self.published_used = new;
        // The client enables notifications and then reads the used index, while this side does the
        // reverse. Without a full barrier, each could miss the other's store (section 2.7.7).
        fence(SeqCst);
        let is_wanted = match mapped.has_event_index {
            true => need_event(mapped.used_event.get(), old, new),
            false => mapped.avail_header.flags.get() & NO_INTERRUPT == 0,
        };
        self.calls.iter().filter(|_| is_wanted).for_each(|call| notify(call));
        if let Some(log) = &self.log {
            log.remove_used(new, |index| mapped.used_head(index));
        }
    }

    /// Enables or suppresses kicks. After enabling them, check the ring once more before sleeping,
    /// because a request may have been added just before without a kick.
    pub(super) fn set_kicks_enabled(&mut self, on: bool) {
        let Some(mapped) = &self.mapped else { return };
        if mapped.has_event_index {
            let event = self.cached_avail_idx.wrapping_sub((!on).into());
            mapped.avail_event.set(event);
        } else {
            mapped.used_header.flags.set(if on { 0 } else { NO_NOTIFY });
        }
        if on {
            fence(SeqCst);
        }
    }
}
