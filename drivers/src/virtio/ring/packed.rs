//! The packed ring (2.8).
//!
//! Positions count up freely. The size is a power of two, so their low bits are the index and
//! the next bit is the inverse of the wrap counter.

use core::hint::cold_path;

use blkring_core::Error;

use super::{Part, Ring, Shape, Used};
use crate::hal::barrier;
use crate::virtio::memory::{Array, One, View};
use crate::virtio::spec::VolatileLe;
use crate::virtio::spec::ring::{Descriptor, desc_flags, event_suppress};

pub(in crate::virtio) struct Packed {
    descriptors: Array<Descriptor>,
    driver_event: One<VolatileLe<u32>>,
    device_event: One<VolatileLe<u32>>,
    /// By id, since the device overwrites the descriptors.
    chain_lens: Array<VolatileLe<u16>>,
    has_event_index: bool,
    size: u16,
    index_mask: u16,
    added: u16,
    published: u16,
    taken: u16,
    /// The flags that mark a descriptor at `added` as available, and one at `taken` as used.
    available: u32,
    used: u32,
    /// The control word of the descriptor at `published`. It shows the device a whole batch at once.
    first_control: u32,
}

const BOTH: u32 = control(0, desc_flags::AVAIL | desc_flags::USED);

const fn control(id: u16, flags: u16) -> u32 {
    id as u32 | (flags as u32) << 16
}

impl Packed {
    pub(super) fn new(shape: Shape, memory: View, position: u16) -> Self {
        let driver_area = memory.skip(shape.driver_offset());
        let flip = if position & shape.size == 0 { 0 } else { BOTH };
        Self {
            available: control(0, desc_flags::AVAIL) ^ flip,
            used: BOTH ^ flip,
            first_control: 0,
            descriptors: memory.array(shape.size.into()),
            driver_event: driver_area.one(),
            device_event: memory.skip(shape.device_offset()).one(),
            chain_lens: driver_area.skip(event_suppress::BYTES).array(shape.size.into()),
            has_event_index: shape.has_event_index(),
            size: shape.size,
            index_mask: shape.size - 1,
            added: position,
            published: position,
            taken: position,
        }
    }

    /// The control word of the next descriptor to take, if the device has written it.
    #[inline]
    fn used_control(&self) -> Option<u32> {
        let word = self.descriptors.at(self.taken).control.get();
        (word & BOTH == self.used).then_some(word)
    }

    #[inline(always)]
    fn add(&mut self, id: u16, part: Part) {
        let descriptor = self.descriptors.at(self.added);
        let word = control(id, part.flags) | self.available;
        descriptor.addr.set(part.address);
        descriptor.len.set(part.len);
        if self.added == self.published {
            cold_path();
            self.first_control = word;
        } else {
            descriptor.control.set(word);
        }
        self.added = self.added.wrapping_add(1);
        if self.added & self.index_mask == 0 {
            cold_path();
            self.available ^= BOTH;
        }
    }
}

impl Ring for Packed {
    const IGNORED_BYTE: usize = 12;

    #[inline]
    fn table_control(flags: u16, _index: u16, is_last: bool) -> u32 {
        control(if is_last { 0xff } else { 0 }, flags)
    }

    #[inline]
    fn add_table(&mut self, id: u16, address: u64, count: u16) {
        self.add(id, Part::table(address, count));
    }

    #[inline(always)]
    fn add_chain(&mut self, id: u16, count: u16, parts: impl Iterator<Item = Part>) -> bool {
        if count > self.size.saturating_sub(self.occupied()) {
            return false;
        }
        self.chain_lens.at(id).set(count);
        for (part, later) in parts.zip((0..count).rev()) {
            let more = if later == 0 { 0 } else { desc_flags::NEXT };
            self.add(id, Part { flags: part.flags | more, ..part });
        }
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
        self.descriptors.at(old).control.set(self.first_control);
        // Otherwise the device could miss the flags while the driver misses its wish.
        barrier::full();
        let wish = self.device_event.get();
        if wish & event_suppress::FLAGS_MASK != event_suppress::DESC {
            return wish & event_suppress::FLAGS_MASK != event_suppress::DISABLE;
        }
        let lap = if wish as u16 & event_suppress::WRAP == 0 { self.size } else { 0 };
        let position = (wish as u16 & !event_suppress::WRAP).wrapping_add(lap);
        // The wish names a position only within two laps.
        position.wrapping_sub(old) & (self.size | self.index_mask) < new.wrapping_sub(old)
    }

    #[inline]
    fn look(&mut self) -> Result<bool, Error> {
        Ok(self.used_control().is_some())
    }

    #[inline]
    fn next_used(&mut self) -> Option<Used> {
        let descriptor = self.descriptors.at(self.taken);
        let word = self.used_control()?;
        self.taken = self.taken.wrapping_add(1);
        if self.taken & self.index_mask == 0 {
            cold_path();
            self.used ^= BOTH;
        }
        barrier::acquire();
        Some(Used { id: word & 0xffff, len: descriptor.len.get() })
    }

    #[inline]
    fn free_chain(&mut self, id: u16) {
        let rest = self.chain_lens.at(id).get().wrapping_sub(1);
        self.taken = self.taken.wrapping_add(rest.min(self.occupied()));
        self.used = if self.taken & self.size == 0 { BOTH } else { 0 };
    }

    fn arm(&mut self) -> bool {
        let wrap = if self.taken & self.size == 0 { event_suppress::WRAP } else { 0 };
        let at_next = event_suppress::DESC | u32::from(self.taken & self.index_mask | wrap);
        self.driver_event.set(if self.has_event_index { at_next } else { event_suppress::ENABLE });
        barrier::full();
        self.used_control().is_some()
    }

    fn disarm(&mut self) {
        self.driver_event.set(event_suppress::DISABLE);
    }

    #[inline]
    fn occupied(&self) -> u16 {
        self.added.wrapping_sub(self.taken)
    }

    fn position(&self) -> u16 {
        self.added
    }
}
