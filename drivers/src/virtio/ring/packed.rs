//! The driver's side of a packed virtqueue (section 2.8).
//!
//! Positions are free-running 16-bit counters. The queue size is a power of two, so a position's
//! low bits are the descriptor index, and the next bit is the inverse of the wrap counter.

use core::hint::cold_path;

use blkring_core::Error;

use super::{BufferElement, Ring, RingLayout, Used};
use crate::hal::barrier;
use crate::virtio::memory::{DmaView, SharedArray, SharedRef};
use crate::virtio::spec::VolatileLe;
use crate::virtio::spec::ring::{Descriptor, desc_flags, event_suppress};

pub(in crate::virtio) struct Packed {
    descriptors: SharedArray<Descriptor>,
    driver_event: SharedRef<VolatileLe<u32>>,
    device_event: SharedRef<VolatileLe<u32>>,
    /// The length of each direct chain, by ID. It is kept here because the device overwrites the
    /// descriptors.
    chain_lens: SharedArray<VolatileLe<u16>>,
    /// Where the next user of the idle ring continues. The device does not know this word.
    saved_position: SharedRef<VolatileLe<u16>>,
    has_event_index: bool,
    size: u16,
    index_mask: u16,
    avail_idx: u16,
    published_idx: u16,
    last_used_idx: u16,
    /// The flags that mark the descriptor at `avail_idx` as available.
    avail_flags: u32,
    /// The flags that mark the descriptor at `last_used_idx` as used.
    used_flags: u32,
    /// The control word of the descriptor at `published_idx`. `publish` writes it last, which makes
    /// the whole batch available at once.
    batch_head_control: u32,
}

const AVAIL_AND_USED: u32 = control(0, desc_flags::AVAIL | desc_flags::USED);

const fn control(id: u16, flags: u16) -> u32 {
    id as u32 | (flags as u32) << 16
}

impl Packed {
    pub(super) fn new(layout: RingLayout, memory: DmaView) -> Self {
        let size = usize::from(layout.size);
        let chain_lens_offset = layout.driver_offset() + event_suppress::BYTES;
        let saved_position: SharedRef<VolatileLe<u16>> =
            memory.one(chain_lens_offset + size * size_of::<u16>());
        let position = saved_position.get();
        let flip = if position & layout.size == 0 { 0 } else { AVAIL_AND_USED };
        Self {
            avail_flags: control(0, desc_flags::AVAIL) ^ flip,
            used_flags: AVAIL_AND_USED ^ flip,
            batch_head_control: 0,
            descriptors: memory.array(0, size),
            driver_event: memory.one(layout.driver_offset()),
            device_event: memory.one(layout.device_offset()),
            chain_lens: memory.array(chain_lens_offset, size),
            saved_position,
            has_event_index: layout.has_event_index(),
            size: layout.size,
            index_mask: layout.size - 1,
            avail_idx: position,
            published_idx: position,
            last_used_idx: position,
        }
    }

    /// The control word of the descriptor at `last_used_idx`, if the device has marked it as used.
    #[inline]
    fn used_control(&self) -> Option<u32> {
        let word = self.descriptors.at(self.last_used_idx).control.get();
        (word & AVAIL_AND_USED == self.used_flags).then_some(word)
    }

    #[inline]
    fn add(&mut self, id: u16, element: BufferElement) {
        let descriptor = self.descriptors.at(self.avail_idx);
        let word = control(id, element.flags) | self.avail_flags;
        descriptor.addr.set(element.address);
        descriptor.len.set(element.len);
        if self.avail_idx == self.published_idx {
            cold_path();
            self.batch_head_control = word;
        } else {
            descriptor.control.set(word);
        }
        self.avail_idx = self.avail_idx.wrapping_add(1);
        if self.avail_idx & self.index_mask == 0 {
            cold_path();
            self.avail_flags ^= AVAIL_AND_USED;
        }
    }
}

impl Ring for Packed {
    #[inline]
    fn ignored_byte(&self) -> usize {
        12
    }

    #[inline]
    fn table_control(&self, flags: u16, _index: u16, is_last: bool) -> u32 {
        control(if is_last { 0xff } else { 0 }, flags)
    }

    #[inline]
    fn add_table(&mut self, id: u16, address: u64, count: u16) {
        self.add(id, BufferElement::table(address, count));
    }

    #[inline]
    fn reserve_chain(&mut self, id: u16, count: u16) -> bool {
        if count > self.size.saturating_sub(self.occupied()) {
            return false;
        }
        self.chain_lens.at(id).set(count);
        true
    }

    #[inline]
    fn add_to_chain(&mut self, id: u16, _index: u16, element: BufferElement, is_last: bool) {
        let flags = element.flags | if is_last { 0 } else { desc_flags::NEXT };
        self.add(id, BufferElement { flags, ..element });
    }

    #[inline]
    fn publish(&mut self) -> bool {
        let (old, new) = (self.published_idx, self.avail_idx);
        if old == new {
            return false;
        }
        self.published_idx = new;
        barrier::release();
        self.descriptors.at(old).control.set(self.batch_head_control);
        // Order the store above before the load of the event suppression structure. Otherwise the
        // device could miss the new descriptors while the driver misses its request for a
        // notification.
        barrier::full();
        let suppression = self.device_event.get();
        if suppression & event_suppress::FLAGS_MASK != event_suppress::DESC {
            return suppression & event_suppress::FLAGS_MASK != event_suppress::DISABLE;
        }
        let wrap_offset =
            if suppression as u16 & event_suppress::WRAP == 0 { self.size } else { 0 };
        let position = (suppression as u16 & !event_suppress::WRAP).wrapping_add(wrap_offset);
        // An offset and a wrap counter identify a position only modulo twice the queue size.
        position.wrapping_sub(old) & (self.size | self.index_mask) < new.wrapping_sub(old)
    }

    #[inline]
    fn poll_used(&mut self) -> Result<bool, Error> {
        Ok(self.used_control().is_some())
    }

    #[inline]
    fn next_used(&mut self) -> Option<Used> {
        let descriptor = self.descriptors.at(self.last_used_idx);
        let word = self.used_control()?;
        self.last_used_idx = self.last_used_idx.wrapping_add(1);
        if self.last_used_idx & self.index_mask == 0 {
            cold_path();
            self.used_flags ^= AVAIL_AND_USED;
        }
        barrier::acquire();
        Some(Used { id: word & 0xffff, len: descriptor.len.get() })
    }

    #[inline]
    fn free_chain(&mut self, id: u16) {
        let tail_len = self.chain_lens.at(id).get().wrapping_sub(1);
        self.last_used_idx = self.last_used_idx.wrapping_add(tail_len.min(self.occupied()));
        self.used_flags = if self.last_used_idx & self.size == 0 { AVAIL_AND_USED } else { 0 };
    }

    fn enable_interrupts(&mut self) -> bool {
        let wrap = if self.last_used_idx & self.size == 0 { event_suppress::WRAP } else { 0 };
        let at_next = event_suppress::DESC | u32::from(self.last_used_idx & self.index_mask | wrap);
        self.driver_event.set(if self.has_event_index { at_next } else { event_suppress::ENABLE });
        barrier::full();
        self.used_control().is_some()
    }

    fn disable_interrupts(&mut self) {
        self.driver_event.set(event_suppress::DISABLE);
    }

    #[inline]
    fn occupied(&self) -> u16 {
        self.avail_idx.wrapping_sub(self.last_used_idx)
    }

    fn save_position(&self) {
        self.saved_position.set(self.avail_idx);
    }
}
