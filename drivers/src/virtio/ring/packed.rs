//! The packed ring (2.8).
//!
//! Positions count up freely. The size is a power of two, so their low bits are the index and
//! the next bit is the inverse of the wrap counter.

use blkring_core::Error;

use super::{Part, Ring, Shape, Used};
use crate::hal::barrier;
use crate::virtio::memory::{Array, One, Shared, View};
use crate::virtio::spec::ring::{Descriptor, event, flag};

pub(in crate::virtio) struct Packed {
    descriptors: Array<Descriptor>,
    driver_event: One<Shared<u32>>,
    device_event: One<Shared<u32>>,
    /// By id, since the device overwrites the descriptors.
    chain_lens: Array<Shared<u16>>,
    has_event_index: bool,
    size: u16,
    added: u16,
    published: u16,
    taken: u16,
}

const BOTH: u16 = flag::AVAIL | flag::USED;

fn control(id: u16, flags: u16) -> u32 {
    u32::from(id) | u32::from(flags) << 16
}

impl Packed {
    pub(super) fn new(shape: Shape, memory: View, position: u16) -> Self {
        let driver_area = memory.skip(shape.driver_offset());
        Self {
            descriptors: memory.array(shape.size.into()),
            driver_event: driver_area.one(),
            device_event: memory.skip(shape.device_offset()).one(),
            chain_lens: driver_area.skip(4).array(shape.size.into()),
            has_event_index: shape.has_event_index(),
            size: shape.size,
            added: position,
            published: position,
            taken: position,
        }
    }

    #[inline]
    fn wrap_counter(&self, position: u16) -> bool {
        position & self.size == 0
    }

    #[inline]
    fn available(&self, position: u16) -> u16 {
        if self.wrap_counter(position) { flag::AVAIL } else { flag::USED }
    }

    /// The control word of the next descriptor to take, if the device has written it.
    #[inline]
    fn used_control(&self) -> Option<u32> {
        let word = self.descriptors.at(self.taken).control.get();
        let used = if self.wrap_counter(self.taken) { BOTH } else { 0 };
        (word & control(0, BOTH) == control(0, used)).then_some(word)
    }

    /// Makes a chain available by the flags of its first descriptor, which come last (2.8.21).
    #[inline]
    fn offer(&mut self, first: Part, id: u16, count: u16) {
        let head = self.descriptors.at(self.added);
        head.address.set(first.address);
        head.len.set(first.len);
        barrier::release();
        head.control.set(control(id, first.flags | self.available(self.added)));
        self.added = self.added.wrapping_add(count);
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
        let len = u32::from(count) * size_of::<Descriptor>() as u32;
        self.offer(Part { address, len, flags: flag::INDIRECT }, id, 1);
    }

    #[inline]
    fn add_chain(&mut self, id: u16, count: u16, mut parts: impl Iterator<Item = Part>) -> bool {
        let free = self.size.saturating_sub(self.added.wrapping_sub(self.taken));
        let Some(first) = parts.next().filter(|_| count <= free) else { return false };
        for (part, index) in parts.zip(1..count) {
            let position = self.added.wrapping_add(index);
            let more = if index + 1 == count { 0 } else { flag::NEXT };
            let flags = part.flags | more | self.available(position);
            part.store(self.descriptors.at(position), control(id, flags));
        }
        self.chain_lens.at(id).set(count);
        self.offer(Part { flags: first.flags | flag::NEXT, ..first }, id, count);
        true
    }

    #[inline]
    fn publish(&mut self) -> bool {
        let (old, new) = (self.published, self.added);
        if old == new {
            return false;
        }
        self.published = new;
        // Otherwise the device could miss the flags while the driver misses its wish.
        barrier::full();
        let wish = self.device_event.get();
        if wish & event::MASK != event::AT_POSITION {
            return wish & event::MASK != event::DISABLE;
        }
        let lap = if wish as u16 & event::WRAP == 0 { self.size } else { 0 };
        let position = (wish as u16 & !event::WRAP).wrapping_add(lap);
        // The wish names a position only within two laps.
        position.wrapping_sub(old) & (self.size | (self.size - 1)) < new.wrapping_sub(old)
    }

    #[inline]
    fn ready(&self) -> Result<u16, Error> {
        Ok(self.size)
    }

    #[inline]
    fn next_used(&mut self) -> Option<Used> {
        let word = self.used_control()?;
        barrier::acquire();
        let len = self.descriptors.at(self.taken).len.get();
        self.taken = self.taken.wrapping_add(1);
        Some(Used { id: word & 0xffff, len })
    }

    #[inline]
    fn free_chain(&mut self, id: u16) {
        let rest = self.chain_lens.at(id).get().wrapping_sub(1);
        self.taken = self.taken.wrapping_add(rest.min(self.added.wrapping_sub(self.taken)));
    }

    fn arm(&mut self) -> bool {
        let wrap = if self.wrap_counter(self.taken) { event::WRAP } else { 0 };
        let at_next = event::AT_POSITION | u32::from(self.taken & (self.size - 1) | wrap);
        self.driver_event.set(if self.has_event_index { at_next } else { event::ENABLE });
        barrier::full();
        self.used_control().is_some()
    }

    fn disarm(&mut self) {
        self.driver_event.set(event::DISABLE);
    }

    fn idle_position(&self) -> Option<u16> {
        (self.added == self.taken).then_some(self.added)
    }
}
