//! The device's side of a split or a packed ring.

use std::sync::atomic::{Ordering, fence};

use super::feature;
use super::memory::Memory;

const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;
const AVAIL: u16 = 1 << 7;
const USED: u16 = 1 << 15;

/// A request's buffers, each an address and a length.
#[derive(Clone, Default)]
pub(super) struct Chain {
    pub id: u32,
    /// The number of ring positions that it occupies. This is 1 except for a direct chain in a
    /// packed ring.
    pub ring_entries: u16,
    pub readable: Vec<(u64, u32)>,
    pub writable: Vec<(u64, u32)>,
}

#[derive(Clone, Copy)]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    /// The next descriptor of a split ring, or the id in a packed one.
    next_or_id: u16,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Ring {
    pub size: u16,
    pub descriptors: u64,
    pub driver_area: u64,
    pub device_area: u64,
    pub features: u64,
    /// The number of entries that have been fetched, and of those marked as used. Unlike the
    /// driver's indexes, these never wrap.
    pub avail_count: u64,
    pub used_count: u64,
}

impl Ring {
    fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    fn slot(&self, position: u64) -> u64 {
        position % u64::from(self.size)
    }

    /// A packed ring's wrap counter.
    fn wrap(&self, position: u64) -> bool {
        (position / u64::from(self.size)).is_multiple_of(2)
    }

    fn off_wrap(&self, position: u64) -> u16 {
        self.slot(position) as u16 | u16::from(self.wrap(position)) << 15
    }

    fn descriptor(&self, memory: &Memory, table: u64, index: u64) -> Descriptor {
        let at = table + 16 * index;
        let (third, fourth) = (memory.get(at + 12), memory.get(at + 14));
        let (flags, next_or_id) =
            if self.has(feature::PACKED) { (fourth, third) } else { (third, fourth) };
        Descriptor { address: memory.get(at), len: memory.get(at + 8), flags, next_or_id }
    }

    /// Fetches the next request. If there is none, enables notifications for it.
    pub(super) fn pop_available(&mut self, memory: &Memory) -> Option<Chain> {
        if !self.has_request(memory) {
            self.enable_kicks(memory);
            fence(Ordering::SeqCst);
            if !self.has_request(memory) {
                return None;
            }
        }
        fence(Ordering::Acquire);
        let mut chain = Chain::default();
        if self.has(feature::PACKED) {
            self.walk_packed(memory, &mut chain);
        } else {
            let head: u16 = memory.get(self.driver_area + 4 + 2 * self.slot(self.avail_count));
            (chain.id, chain.ring_entries) = (head.into(), 1);
            self.walk_split(memory, (self.descriptors, self.size), head, &mut chain);
        }
        self.avail_count += u64::from(chain.ring_entries);
        assert!(
            self.avail_count - self.used_count <= self.size.into(),
            "the driver has overrun the ring"
        );
        Some(chain)
    }

    fn has_request(&self, memory: &Memory) -> bool {
        if self.has(feature::PACKED) {
            return self.is_available(memory, self.avail_count);
        }
        memory.get::<u16>(self.driver_area + 2) != self.avail_count as u16
    }

    fn is_available(&self, memory: &Memory, position: u64) -> bool {
        let flags: u16 = memory.get(self.descriptors + 16 * self.slot(position) + 14);
        flags & (AVAIL | USED) == if self.wrap(position) { AVAIL } else { USED }
    }

    fn enable_kicks(&self, memory: &Memory) {
        match (self.has(feature::PACKED), self.has(feature::EVENT_IDX)) {
            (true, true) => {
                memory.set(self.device_area, u32::from(self.off_wrap(self.avail_count)) | 2 << 16)
            }
            (false, true) => {
                memory.set(self.device_area + 4 + 8 * u64::from(self.size), self.avail_count as u16)
            }
            _ => {}
        }
    }

    fn walk_split(
        &self,
        memory: &Memory,
        (table, len): (u64, u16),
        mut index: u16,
        chain: &mut Chain,
    ) {
        loop {
            assert!(index < len, "descriptor {index} is outside its table");
            let descriptor = self.descriptor(memory, table, index.into());
            if descriptor.flags & INDIRECT != 0 {
                assert!(table == self.descriptors && descriptor.flags & NEXT == 0);
                let count = self.table_len(descriptor);
                return self.walk_split(memory, (descriptor.address, count), 0, chain);
            }
            self.add(descriptor, chain);
            if descriptor.flags & NEXT == 0 {
                return;
            }
            index = descriptor.next_or_id;
        }
    }

    fn walk_packed(&self, memory: &Memory, chain: &mut Chain) {
        loop {
            let position = self.avail_count + u64::from(chain.ring_entries);
            assert!(self.is_available(memory, position), "a chain is only partly available");
            let descriptor = self.descriptor(memory, self.descriptors, self.slot(position));
            (chain.id, chain.ring_entries) = (descriptor.next_or_id.into(), chain.ring_entries + 1);
            if descriptor.flags & INDIRECT == 0 {
                self.add(descriptor, chain);
            } else {
                for index in 0..self.table_len(descriptor) {
                    let entry = self.descriptor(memory, descriptor.address, index.into());
                    assert_eq!(entry.flags & !WRITE, 0, "a flag in an indirect table is reserved");
                    self.add(entry, chain);
                }
            }
            if descriptor.flags & NEXT == 0 {
                return;
            }
        }
    }

    fn table_len(&self, descriptor: Descriptor) -> u16 {
        assert!(self.has(feature::INDIRECT) && descriptor.len.is_multiple_of(16));
        (descriptor.len / 16).try_into().unwrap()
    }

    fn add(&self, Descriptor { address, len, flags, .. }: Descriptor, chain: &mut Chain) {
        assert_ne!(len, 0, "a descriptor is empty");
        assert!(
            chain.readable.len() + chain.writable.len() < self.size.into(),
            "a chain is too long"
        );
        if flags & WRITE != 0 {
            return chain.writable.push((address, len));
        }
        assert!(chain.writable.is_empty(), "a readable descriptor follows a writable one");
        chain.readable.push((address, len));
    }

    /// Marks a chain as used. Returns whether the driver wants an interrupt for it.
    pub(super) fn push_used(
        &mut self,
        memory: &Memory,
        id: u32,
        ring_entries: u16,
        len: u32,
    ) -> bool {
        let (position, slot) = (self.used_count, self.slot(self.used_count));
        self.used_count += u64::from(ring_entries);
        if self.has(feature::PACKED) {
            let flags = WRITE | if self.wrap(position) { AVAIL | USED } else { 0 };
            memory.set(self.descriptors + 16 * slot + 8, len);
            fence(Ordering::Release);
            memory.set(self.descriptors + 16 * slot + 12, id & 0xffff | u32::from(flags) << 16);
        } else {
            memory.set(self.device_area + 4 + 8 * slot, [id, len]);
            fence(Ordering::Release);
            memory.set(self.device_area + 2, self.used_count as u16);
        }
        fence(Ordering::SeqCst);
        match (self.has(feature::PACKED), self.has(feature::EVENT_IDX)) {
            (true, has_event_index) => match memory.get::<u32>(self.driver_area) {
                suppression if suppression >> 16 == 2 => {
                    has_event_index && suppression as u16 == self.off_wrap(position)
                }
                suppression => suppression >> 16 == 0,
            },
            (false, true) => {
                memory.get::<u16>(self.driver_area + 4 + 2 * u64::from(self.size))
                    == position as u16
            }
            (false, false) => memory.get::<u16>(self.driver_area) & 1 == 0,
        }
    }

    /// Each area's address and length.
    pub(super) fn areas(&self) -> [(u64, u32); 3] {
        let size = u32::from(self.size);
        let device_len = if self.has(feature::PACKED) { 4 } else { 6 + 8 * size };
        [
            (self.descriptors, 16 * size),
            (self.driver_area, 6 + 2 * size),
            (self.device_area, device_len),
        ]
    }
}
