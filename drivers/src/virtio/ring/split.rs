//! The driver's side of a split virtqueue (section 2.7).
//!
//! The head of a chain is the descriptor whose index equals the chain's ID. The other descriptors
//! of a direct chain come from a free list, which holds the descriptors beyond the highest ID.

use blkring_core::Error;

use super::{BufferElement, MIN_DATA_CHAIN_LEN, Ring, RingLayout, USED_INDEX_OVERRUN, Used};
use crate::hal::barrier;
use crate::virtio::memory::{DmaView, SharedArray, SharedRef};
use crate::virtio::spec::VolatileLe;
use crate::virtio::spec::ring::{
    Descriptor, ENTRIES_OFFSET, NO_INTERRUPT, NO_NOTIFY, RingHeader, UsedElement,
    avail_event_offset, desc_flags, need_event, used_event_offset,
};

pub(in crate::virtio) struct Split {
    descriptors: SharedArray<Descriptor>,
    avail: SharedRef<RingHeader>,
    avail_ring: SharedArray<VolatileLe<u16>>,
    used_event: SharedRef<VolatileLe<u16>>,
    used: SharedRef<RingHeader>,
    used_ring: SharedArray<UsedElement>,
    avail_event: SharedRef<VolatileLe<u16>>,
    has_event_index: bool,
    /// The available index including the chains that have not been published yet.
    avail_idx: u16,
    /// The available index that the device has been shown.
    published_idx: u16,
    /// The device's used index, as `poll_used` last read it.
    seen_used_idx: u16,
    /// The index of the next used element to take.
    last_used_idx: u16,
    first_free: u16,
    free_count: u16,
    /// `free_count` when nothing is in flight.
    pool_size: u16,
}

fn control(flags: u16, next: u16) -> u32 {
    u32::from(flags) | u32::from(next) << 16
}

impl Split {
    pub(super) fn new(layout: RingLayout, memory: DmaView) -> Self {
        let (size, avail, used) =
            (layout.size.into(), layout.driver_offset(), layout.device_offset());
        let pool_size = layout.size - layout.max_depth();
        let avail_header: SharedRef<RingHeader> = memory.one(avail);
        let position = avail_header.idx.get();
        let ring = Self {
            descriptors: memory.array(0, size),
            avail: avail_header,
            avail_ring: memory.array(avail + ENTRIES_OFFSET, size),
            used_event: memory.one(avail + used_event_offset(size)),
            used: memory.one(used),
            used_ring: memory.array(used + ENTRIES_OFFSET, size),
            avail_event: memory.one(used + avail_event_offset(size)),
            has_event_index: layout.has_event_index(),
            avail_idx: position,
            published_idx: position,
            seen_used_idx: position,
            last_used_idx: position,
            first_free: layout.max_depth(),
            free_count: pool_size,
            pool_size,
        };
        for index in 0..layout.size {
            BufferElement::readable(u64::MAX, 0)
                .store(ring.descriptors.at(index), control(0, index + 1));
        }
        ring
    }

    fn next_of(&self, index: u16) -> u16 {
        (self.descriptors.at(index).control.get() >> 16) as u16
    }

    #[inline]
    fn push_avail(&mut self, id: u16) {
        self.avail_ring.at(self.avail_idx).set(id);
        self.avail_idx = self.avail_idx.wrapping_add(1);
    }
}

impl Ring for Split {
    #[inline]
    fn ignored_byte(&self) -> usize {
        14
    }

    #[inline]
    fn table_control(&self, flags: u16, index: u16, is_last: bool) -> u32 {
        if is_last { control(flags, 0xff) } else { control(flags | desc_flags::NEXT, index + 1) }
    }

    #[inline]
    fn add_table(&mut self, id: u16, address: u64, count: u16) {
        BufferElement::table(address, count)
            .store(self.descriptors.at(id), control(desc_flags::INDIRECT, 0));
        self.push_avail(id);
    }

    #[inline]
    fn add_fixed_table(&mut self, id: u16, address: u64) {
        // Skip the store if the descriptor already points at this table. The cache line then stays
        // valid for a device that runs on another CPU.
        if self.descriptors.at(id).addr.get() == address {
            return self.push_avail(id);
        }
        core::hint::cold_path();
        self.add_table(id, address, MIN_DATA_CHAIN_LEN);
    }

    #[inline]
    fn reserve_chain(&mut self, _id: u16, count: u16) -> bool {
        let Some(free_count) = self.free_count.checked_sub(count - 1) else { return false };
        self.free_count = free_count;
        true
    }

    #[inline]
    fn add_to_chain(&mut self, id: u16, index: u16, element: BufferElement, is_last: bool) {
        let mut descriptor = id;
        if index != 0 {
            descriptor = self.first_free;
            self.first_free = self.next_of(descriptor);
        }
        let flags = element.flags | if is_last { 0 } else { desc_flags::NEXT };
        element.store(self.descriptors.at(descriptor), control(flags, self.first_free));
        if is_last {
            self.push_avail(id);
        }
    }

    #[inline]
    fn publish(&mut self) -> bool {
        let (old, new) = (self.published_idx, self.avail_idx);
        if old == new {
            return false;
        }
        self.published_idx = new;
        barrier::release();
        self.avail.idx.set(new);
        // Order the store above before the load of `avail_event` or the flags. Otherwise the device
        // could miss the new index while the driver misses its request for a notification (section
        // 2.7.13.4).
        barrier::full();
        if self.has_event_index {
            need_event(self.avail_event.get(), old, new)
        } else {
            self.used.flags.get() & NO_NOTIFY == 0
        }
    }

    #[inline]
    fn poll_used(&mut self) -> Result<bool, Error> {
        let seen_used_idx = self.used.idx.get();
        barrier::acquire();
        if seen_used_idx.wrapping_sub(self.last_used_idx)
            > self.published_idx.wrapping_sub(self.last_used_idx)
        {
            return Err(USED_INDEX_OVERRUN);
        }
        self.seen_used_idx = seen_used_idx;
        Ok(seen_used_idx != self.last_used_idx)
    }

    #[inline]
    fn next_used(&mut self) -> Option<Used> {
        if self.last_used_idx == self.seen_used_idx {
            return None;
        }
        let element = self.used_ring.at(self.last_used_idx);
        let used = Used { id: element.id.get(), len: element.len.get() };
        self.last_used_idx = self.last_used_idx.wrapping_add(1);
        Some(used)
    }

    #[inline]
    fn free_chain(&mut self, id: u16) {
        let first = self.next_of(id);
        let mut last = first;
        // The count bounds the walk even if the device has overwritten the links.
        while self.free_count < self.pool_size {
            self.free_count += 1;
            let word = self.descriptors.at(last).control.get();
            if word as u16 & desc_flags::NEXT == 0 {
                break;
            }
            last = (word >> 16) as u16;
        }
        self.descriptors.at(last).control.set(control(0, self.first_free));
        self.first_free = first;
    }

    fn enable_interrupts(&mut self) -> bool {
        if self.has_event_index {
            self.used_event.set(self.last_used_idx);
        } else {
            self.avail.flags.set(0);
        }
        barrier::full();
        self.used.idx.get() != self.last_used_idx
    }

    fn disable_interrupts(&mut self) {
        if self.has_event_index {
            // An event index cannot disable interrupts altogether. The index just passed is the
            // furthest away, and causes one interrupt in 2^16 requests.
            self.used_event.set(self.last_used_idx.wrapping_sub(1));
        } else {
            self.avail.flags.set(NO_INTERRUPT);
        }
    }

    #[inline]
    fn occupied(&self) -> u16 {
        self.avail_idx.wrapping_sub(self.last_used_idx)
    }

    // The available index is the position.
    fn save_position(&self) {}
}
