//! Virtqueues. They carry chains of descriptors under ids that the caller chooses, and know
//! nothing of blocks.

mod packed;
mod split;

use blkring_core::{Error, ErrorKind};
pub(super) use packed::Packed;
pub(super) use split::Split;

use super::memory::{APART_BYTES, View};
use super::spec::Features;
use super::spec::ring::{
    Descriptor, avail_ring_bytes, desc_flags, descriptor_table_bytes, event_suppress,
    used_ring_bytes,
};
use super::transport::RingAddresses;

/// The alignment of a legacy ring and of its used part (2.7.2).
pub(super) const LEGACY_PAGE_BYTES: usize = 4096;

/// The fewest descriptors that a request with data takes: header, data, status.
pub(super) const PLAIN_CHAIN: u16 = 3;

/// One buffer of a chain.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub address: u64,
    pub len: u32,
    /// Those of its descriptor that do not depend on its place in the ring.
    pub flags: u16,
}

impl Part {
    #[inline]
    pub(super) fn readable(address: u64, len: u32) -> Self {
        Self { address, len, flags: 0 }
    }

    #[inline]
    pub(super) fn writable(address: u64, len: u32) -> Self {
        Self { address, len, flags: desc_flags::WRITE }
    }

    #[inline]
    fn table(address: u64, count: u16) -> Self {
        let len = u32::from(count) * size_of::<Descriptor>() as u32;
        Self { address, len, flags: desc_flags::INDIRECT }
    }

    #[inline]
    pub(super) fn store(self, descriptor: &Descriptor, control: u32) {
        descriptor.addr.set(self.address);
        descriptor.len.set(self.len);
        descriptor.control.set(control);
    }
}

/// A chain that the device is done with, in its own words.
#[derive(Clone, Copy)]
pub(super) struct Used {
    pub id: u32,
    /// How many bytes it wrote.
    pub len: u32,
}

/// What the two formats have in common. Ids are below [`Shape::max_depth`].
pub(super) trait Ring {
    /// A byte of the last descriptor of an indirect table that the device ignores.
    const IGNORED_BYTE: usize;

    /// The control word of entry `index` of an indirect table. The ignored byte is all ones.
    fn table_control(flags: u16, index: u16, is_last: bool) -> u32;

    /// Adds the indirect table of `count` descriptors at `address`. There is always room.
    fn add_table(&mut self, id: u16, address: u64, count: u16);

    /// The same, for a table of [`PLAIN_CHAIN`] descriptors at an address that no other table has.
    #[inline]
    fn add_plain_table(&mut self, id: u16, address: u64) {
        self.add_table(id, address, PLAIN_CHAIN);
    }

    /// Adds the `count` `parts` as a direct chain, if there is room. `count` is at least 2.
    fn add_chain(&mut self, id: u16, count: u16, parts: impl Iterator<Item = Part>) -> bool;

    /// Shows the device what was added. Returns whether it must be notified.
    fn publish(&mut self) -> bool;

    /// Whether the device has finished a chain.
    fn look(&mut self) -> Result<bool, Error>;

    /// Takes the next finished chain, at least up to those that [`look`](Self::look) saw.
    fn next_used(&mut self) -> Option<Used>;

    /// Frees the descriptors of the direct chain just taken, once its id is known to be in flight.
    fn free_chain(&mut self, id: u16);

    /// Asks for an interrupt at the next finished chain. Returns whether one is there already.
    fn arm(&mut self) -> bool;

    /// Asks for no interrupts.
    fn disarm(&mut self);

    /// How many entries have been added and not taken back.
    fn occupied(&self) -> u16;

    /// How many entries have been added, modulo 2^16: all the state of an idle ring.
    fn position(&self) -> u16;
}

/// A ring of either format.
pub(super) enum AnyRing {
    Split(Split),
    Packed(Packed),
}

/// Evaluates `$body` with `$ring` bound to the ring in `$any`, compiled once for each format.
macro_rules! with_ring {
    ($any:expr, |$ring:ident| $body:expr) => {
        match $any {
            $crate::virtio::ring::AnyRing::Split($ring) => $body,
            $crate::virtio::ring::AnyRing::Packed($ring) => $body,
        }
    };
}
pub(super) use with_ring;

/// The size and format of a device's rings, and where their three areas lie.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    /// A power of two, at least 4.
    pub size: u16,
    pub features: Features,
}

impl Shape {
    pub(super) fn is_indirect(self) -> bool {
        self.features.contains(Features::INDIRECT_DESC)
    }

    fn is_packed(self) -> bool {
        self.features.contains(Features::RING_PACKED)
    }

    fn has_event_index(self) -> bool {
        self.features.contains(Features::EVENT_IDX)
    }

    /// The most chains in flight.
    pub(super) fn max_depth(self) -> u16 {
        if self.is_indirect() { self.size } else { self.size / PLAIN_CHAIN }
    }

    /// The most descriptors in a chain. Each id of a direct split ring keeps one for itself.
    pub(super) fn max_chain(self) -> u16 {
        if self.is_indirect() { self.size } else { self.size - self.max_depth() + 1 }
    }

    pub(super) fn alignment(self) -> usize {
        if self.features.contains(Features::VERSION_1) { APART_BYTES } else { LEGACY_PAGE_BYTES }
    }

    fn driver_offset(self) -> usize {
        descriptor_table_bytes(self.size.into())
    }

    /// A packed ring's driver area is followed by its chain lengths, and so is as long.
    fn device_offset(self) -> usize {
        let driver_end = self.driver_offset() + avail_ring_bytes(self.size.into());
        // Four bytes on, no used element lies across two cache lines or two pages. QEMU 7.2
        // behind an IOMMU writes the second half of such a one to the wrong address.
        let skew = if self.features.contains(Features::VERSION_1) { 4 } else { 0 };
        driver_end.next_multiple_of(self.alignment()) + skew
    }

    /// The memory of one ring.
    pub(super) fn bytes(self) -> usize {
        let device_bytes = if self.is_packed() {
            event_suppress::BYTES
        } else {
            used_ring_bytes(self.size.into())
        };
        (self.device_offset() + device_bytes).next_multiple_of(self.alignment())
    }

    pub(super) fn addresses(self, memory: View) -> RingAddresses {
        RingAddresses {
            size: self.size,
            descriptors: memory.address(),
            driver_area: memory.skip(self.driver_offset()).address(),
            device_area: memory.skip(self.device_offset()).address(),
        }
    }

    /// Takes over the idle ring in `memory` at `position`, with interrupts off.
    pub(super) fn attach(self, memory: View, position: u16) -> AnyRing {
        let mut any = if self.is_packed() {
            AnyRing::Packed(Packed::new(self, memory, position))
        } else {
            AnyRing::Split(Split::new(self, memory, position))
        };
        with_ring!(&mut any, |ring| ring.disarm());
        any
    }
}

const OVERRUN: Error =
    Error::new(ErrorKind::Protocol, &"the device finished more requests than it was given");
