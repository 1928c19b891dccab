//! The split ring (2.7).
//!
//! A chain starts at the descriptor whose index is its id. The rest of a direct chain comes from
//! a free list of the descriptors that no id names.

use blkring_core::Error;

use super::{OVERRUN, PLAIN_CHAIN, Part, Ring, Shape, Used};
use crate::hal::barrier;
use crate::virtio::memory::{Array, One, View};
use crate::virtio::spec::VolatileLe;
use crate::virtio::spec::ring::{
    Descriptor, ENTRIES_OFFSET, NO_INTERRUPT, NO_NOTIFY, RingHeader, UsedElement,
    avail_event_offset, desc_flags, need_event, used_event_offset,
};

pub(in crate::virtio) struct Split {
    descriptors: Array<Descriptor>,
    avail: One<RingHeader>,
    avail_ring: Array<VolatileLe<u16>>,
    used_event: One<VolatileLe<u16>>,
    used: One<RingHeader>,
    used_ring: Array<UsedElement>,
    avail_event: One<VolatileLe<u16>>,
    has_event_index: bool,
    added: u16,
    published: u16,
    finished: u16,
    taken: u16,
    first_free: u16,
    free_count: u16,
    /// `free_count` when nothing is in flight.
    pool_size: u16,
}

fn control(flags: u16, next: u16) -> u32 {
    u32::from(flags) | u32::from(next) << 16
}

impl Split {
    pub(super) fn new(shape: Shape, memory: View, position: u16) -> Self {
        let size = usize::from(shape.size);
        let (avail, used) =
            (memory.skip(shape.driver_offset()), memory.skip(shape.device_offset()));
        let pool_size = shape.size - shape.max_depth();
        let ring = Self {
            descriptors: memory.array(size),
            avail: avail.one(),
            avail_ring: avail.skip(ENTRIES_OFFSET).array(size),
            used_event: avail.skip(used_event_offset(size)).one(),
            used: used.one(),
            used_ring: used.skip(ENTRIES_OFFSET).array(size),
            avail_event: used.skip(avail_event_offset(size)).one(),
            has_event_index: shape.has_event_index(),
            added: position,
            published: position,
            finished: position,
            taken: position,
            first_free: shape.max_depth(),
            free_count: pool_size,
            pool_size,
        };
        for index in 0..shape.size {
            Part::readable(u64::MAX, 0).store(ring.descriptors.at(index), control(0, index + 1));
        }
        ring
    }

    fn after(&self, index: u16) -> u16 {
        (self.descriptors.at(index).control.get() >> 16) as u16
    }

    #[inline]
    fn offer(&mut self, id: u16) {
        self.avail_ring.at(self.added).set(id);
        self.added = self.added.wrapping_add(1);
    }
}

impl Ring for Split {
    const IGNORED_BYTE: usize = 14;

    #[inline]
    fn table_control(flags: u16, index: u16, is_last: bool) -> u32 {
        if is_last { control(flags, 0xff) } else { control(flags | desc_flags::NEXT, index + 1) }
    }

    #[inline]
    fn add_table(&mut self, id: u16, address: u64, count: u16) {
        Part::table(address, count)
            .store(self.descriptors.at(id), control(desc_flags::INDIRECT, 0));
        self.offer(id);
    }

    #[inline]
    fn add_plain_table(&mut self, id: u16, address: u64) {
        // A descriptor that is left alone stays in the cache of a device that runs on another CPU.
        if self.descriptors.at(id).addr.get() == address {
            return self.offer(id);
        }
        core::hint::cold_path();
        self.add_table(id, address, PLAIN_CHAIN);
    }

    #[inline(always)]
    fn add_chain(&mut self, id: u16, count: u16, parts: impl Iterator<Item = Part>) -> bool {
        let Some(left) = self.free_count.checked_sub(count - 1) else { return false };
        self.free_count = left;
        let (mut index, mut next) = (id, self.first_free);
        for (part, later) in parts.zip((0..count).rev()) {
            let more = if later == 0 { 0 } else { desc_flags::NEXT };
            part.store(self.descriptors.at(index), control(part.flags | more, next));
            self.first_free = next;
            (index, next) = (next, self.after(next));
        }
        self.offer(id);
        true
    }

    #[inline]
    fn publish(&mut self) -> bool {
        let (old, new) = (self.published, self.added);
        if old == new {
            return false;
        }
        self.published = new;
        barrier::release();
        self.avail.idx.set(new);
        // Otherwise the device could miss the index while the driver misses its wish (2.7.13.4).
        barrier::full();
        if self.has_event_index {
            need_event(self.avail_event.get(), old, new)
        } else {
            self.used.flags.get() & NO_NOTIFY == 0
        }
    }

    #[inline]
    fn look(&mut self) -> Result<bool, Error> {
        let finished = self.used.idx.get();
        barrier::acquire();
        if finished.wrapping_sub(self.taken) > self.published.wrapping_sub(self.taken) {
            return Err(OVERRUN);
        }
        self.finished = finished;
        Ok(finished != self.taken)
    }

    #[inline]
    fn next_used(&mut self) -> Option<Used> {
        if self.taken == self.finished {
            return None;
        }
        let element = self.used_ring.at(self.taken);
        let used = Used { id: element.id.get(), len: element.len.get() };
        self.taken = self.taken.wrapping_add(1);
        Some(used)
    }

    #[inline]
    fn free_chain(&mut self, id: u16) {
        let first = self.after(id);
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

    fn arm(&mut self) -> bool {
        if self.has_event_index {
            self.used_event.set(self.taken);
        } else {
            self.avail.flags.set(0);
        }
        barrier::full();
        self.used.idx.get() != self.taken
    }

    fn disarm(&mut self) {
        if self.has_event_index {
            // There is no "never": this is as late as it gets, once in 2^16 requests.
            self.used_event.set(self.taken.wrapping_sub(1));
        } else {
            self.avail.flags.set(NO_INTERRUPT);
        }
    }

    #[inline]
    fn occupied(&self) -> u16 {
        self.added.wrapping_sub(self.taken)
    }

    fn position(&self) -> u16 {
        self.added
    }
}
