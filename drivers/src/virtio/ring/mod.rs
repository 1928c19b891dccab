//! The driver's side of split and packed virtqueues. They carry descriptor chains under IDs that
//! the caller chooses, and know nothing about block requests.

#[cfg(feature = "virtio-packed")]
mod packed;
mod split;

use blkring_core::{Error, ErrorKind};
#[cfg(feature = "virtio-packed")]
pub(super) use packed::Packed;
pub(super) use split::Split;

use super::memory::{CACHE_LINE_PAIR_BYTES, DmaView};
use super::spec::Features;
use super::spec::ring::{
    Descriptor, avail_ring_bytes, desc_flags, descriptor_table_bytes, event_suppress,
    used_ring_bytes,
};
use super::transport::RingAddresses;

/// The alignment of a legacy virtqueue's descriptor table and used ring (section 2.7.2).
pub(super) const LEGACY_PAGE_BYTES: usize = 4096;

/// The length of the shortest chain that carries data: header, one data segment, and status.
pub(super) const MIN_DATA_CHAIN_LEN: u16 = 3;

/// A physically contiguous piece of a request, which one descriptor describes.
#[derive(Clone, Copy)]
pub(super) struct BufferElement {
    pub address: u64,
    pub len: u32,
    /// The descriptor flags that do not depend on the element's position in the chain or the ring.
    pub flags: u16,
}

impl BufferElement {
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

/// A used buffer, as the device reported it. Neither field has been validated.
#[derive(Clone, Copy)]
pub(super) struct Used {
    pub id: u32,
    /// The number of bytes that the device wrote.
    pub len: u32,
}

/// The operations that split and packed rings share. IDs are below [`RingLayout::max_depth`].
///
/// The fast path is compiled for each format. All other code takes a `dyn Ring`, so that there is
/// only one copy of it.
pub(super) trait Ring {
    /// The offset of a byte that the device ignores in the last descriptor of an indirect table:
    /// the low byte of `next` in a split ring, and of `id` in a packed ring.
    fn ignored_byte(&self) -> usize;

    /// The [`Descriptor::control`] word for entry `index` of an indirect table. In the last entry,
    /// the ignored byte is set to 0xff.
    fn table_control(&self, flags: u16, index: u16, is_last: bool) -> u32;

    /// Adds the indirect table of `count` descriptors at `address`. This cannot fail, because the
    /// ring has a descriptor for every ID.
    fn add_table(&mut self, id: u16, address: u64, count: u16);

    /// Like [`add_table`](Self::add_table), for a table that always has [`MIN_DATA_CHAIN_LEN`]
    /// descriptors. No table of another length may use the same address.
    #[inline]
    fn add_fixed_table(&mut self, id: u16, address: u64)
    where
        Self: Sized,
    {
        self.add_table(id, address, MIN_DATA_CHAIN_LEN);
    }

    /// Reserves the descriptors of a direct chain of `count` elements, where `count` is at least 2.
    /// Returns false if too few are free.
    fn reserve_chain(&mut self, id: u16, count: u16) -> bool;

    /// Adds element `index` of the chain that was just reserved. The elements come in order.
    fn add_to_chain(&mut self, id: u16, index: u16, element: BufferElement, is_last: bool);

    /// Makes the chains added so far available to the device. Returns whether it must be notified.
    fn publish(&mut self) -> bool;

    /// Checks whether there are used buffers. Fails if the used index is ahead of the available
    /// one.
    fn poll_used(&mut self) -> Result<bool, Error>;

    /// Takes the next used buffer. It yields at least those that [`poll_used`](Self::poll_used)
    /// saw.
    fn next_used(&mut self) -> Option<Used>;

    /// Frees the descriptors of the direct chain that was just taken. The caller must have checked
    /// that `id` is in flight.
    fn free_chain(&mut self, id: u16);

    /// Requests an interrupt for the next used buffer. Returns whether one is already waiting, in
    /// which case there may be no interrupt for it.
    fn enable_interrupts(&mut self) -> bool;

    /// Asks the device to suppress interrupts.
    fn disable_interrupts(&mut self);

    /// The number of ring entries that have been added and not yet taken back.
    fn occupied(&self) -> u16;

    /// Records in the memory of an idle ring where its next user continues.
    fn save_position(&self);
}

/// A ring of either format.
pub(super) enum AnyRing {
    Split(Split),
    #[cfg(feature = "virtio-packed")]
    Packed(Packed),
}

impl AnyRing {
    pub(super) fn as_dyn(&mut self) -> &mut dyn Ring {
        with_ring!(self, |ring| ring)
    }
}

/// Evaluates `$body` with `$ring` bound to the ring in `$any`, compiled once for each format.
macro_rules! with_ring {
    ($any:expr, |$ring:ident| $body:expr) => {
        match $any {
            $crate::virtio::ring::AnyRing::Split($ring) => $body,
            #[cfg(feature = "virtio-packed")]
            $crate::virtio::ring::AnyRing::Packed($ring) => $body,
        }
    };
}
pub(super) use with_ring;

/// The size and format of a device's virtqueues, and the offsets of their descriptor area, driver
/// area and device area.
#[derive(Clone, Copy, Debug)]
pub(super) struct RingLayout {
    /// A power of two, at least 4.
    pub size: u16,
    pub features: Features,
}

impl RingLayout {
    pub(super) fn is_indirect(self) -> bool {
        self.features.contains(Features::INDIRECT_DESC)
    }

    fn is_packed(self) -> bool {
        cfg!(feature = "virtio-packed") && self.features.contains(Features::RING_PACKED)
    }

    fn has_event_index(self) -> bool {
        self.features.contains(Features::EVENT_IDX)
    }

    /// The maximum number of chains in flight.
    pub(super) fn max_depth(self) -> u16 {
        if self.is_indirect() { self.size } else { self.size / MIN_DATA_CHAIN_LEN }
    }

    /// The maximum number of descriptors in a chain. Without indirect descriptors, a split ring
    /// reserves one head descriptor for each ID, which other chains cannot use.
    pub(super) fn max_chain_len(self) -> u16 {
        if self.is_indirect() { self.size } else { self.size - self.max_depth() + 1 }
    }

    pub(super) fn alignment(self) -> usize {
        if self.features.contains(Features::VERSION_1) {
            CACHE_LINE_PAIR_BYTES
        } else {
            LEGACY_PAGE_BYTES
        }
    }

    fn driver_offset(self) -> usize {
        descriptor_table_bytes(self.size.into())
    }

    /// The offset of the device area. A packed ring stores its chain lengths and its saved
    /// position after its driver area, and so reserves as much space as a split ring's available ring takes.
    fn device_offset(self) -> usize {
        let driver_end = self.driver_offset() + avail_ring_bytes(self.size.into());
        // Starting the used ring four bytes later aligns its elements to 8 bytes, so that none
        // straddles a cache line or a page. Behind an IOMMU, QEMU 7.2 writes the second half of an
        // element that straddles a page to the wrong address.
        let skew = if self.features.contains(Features::VERSION_1) { 4 } else { 0 };
        driver_end.next_multiple_of(self.alignment()) + skew
    }

    /// The size of one virtqueue's memory.
    pub(super) fn bytes(self) -> usize {
        let device_bytes = if self.is_packed() {
            event_suppress::BYTES
        } else {
            used_ring_bytes(self.size.into())
        };
        (self.device_offset() + device_bytes).next_multiple_of(self.alignment())
    }

    pub(super) fn addresses(self, memory: DmaView) -> RingAddresses {
        RingAddresses {
            size: self.size,
            descriptors: memory.address(),
            driver_area: memory.address() + self.driver_offset() as u64,
            device_area: memory.address() + self.device_offset() as u64,
        }
    }

    /// Resumes the ring in `memory`, which is zeroed or was left idle, with interrupts disabled.
    pub(super) fn attach(self, memory: DmaView) -> AnyRing {
        let mut ring = match self.is_packed() {
            #[cfg(feature = "virtio-packed")]
            true => AnyRing::Packed(Packed::new(self, memory)),
            _ => AnyRing::Split(Split::new(self, memory)),
        };
        ring.as_dyn().disable_interrupts();
        ring
    }
}

const USED_INDEX_OVERRUN: Error =
    Error::new(ErrorKind::Protocol, &"the device completed more requests than were submitted");
