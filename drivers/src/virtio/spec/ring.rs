//! The memory layout of split virtqueues (section 2.7) and packed virtqueues (section 2.8).

use super::VolatileLe;

/// The largest number of descriptors in a virtqueue.
pub const MAX_QUEUE_SIZE: u16 = 1 << 15;

/// `virtq_desc` and `pvirtq_desc`, which differ only in their last four bytes.
#[repr(C)]
pub struct Descriptor {
    pub addr: VolatileLe<u64>,
    pub len: VolatileLe<u32>,
    /// The last two fields as one word, so that one store writes both. A split ring has `flags` in
    /// the low half and `next` in the high half. A packed ring has `id` low and `flags` high.
    pub control: VolatileLe<u32>,
}

impl Descriptor {
    /// Loads `flags` and `next` of a split ring's descriptor, in one access.
    #[inline]
    pub fn flags_and_next(&self) -> (u16, u16) {
        let control = self.control.get();
        (control as u16, (control >> 16) as u16)
    }
}

/// The flags of a descriptor: `VIRTQ_DESC_F_*`.
pub mod desc_flags {
    /// The chain continues with another descriptor.
    pub const NEXT: u16 = 1;
    /// The device writes the buffer. Without this flag it reads the buffer.
    pub const WRITE: u16 = 2;
    /// The buffer is a table of descriptors.
    pub const INDIRECT: u16 = 4;
    /// Packed rings only: equals the driver's wrap counter in an available descriptor.
    pub const AVAIL: u16 = 1 << 7;
    /// Packed rings only: differs from `AVAIL` in an available descriptor, and equals it in a used
    /// one.
    pub const USED: u16 = 1 << 15;
}

/// The first two fields of `virtq_avail` and of `virtq_used`. The ring's entries follow at
/// [`ENTRIES_OFFSET`], and an event index follows those.
#[repr(C)]
pub struct RingHeader {
    pub flags: VolatileLe<u16>,
    pub idx: VolatileLe<u16>,
}

/// `VIRTQ_AVAIL_F_NO_INTERRUPT`: the driver wants no used buffer notifications. It applies only
/// without `EVENT_IDX`.
pub const NO_INTERRUPT: u16 = 1;

/// `VIRTQ_USED_F_NO_NOTIFY`: the device wants no available buffer notifications (kicks). It applies
/// only without `EVENT_IDX`.
pub const NO_NOTIFY: u16 = 1;

/// `virtq_used_elem`.
#[repr(C)]
pub struct UsedElement {
    /// The index of the chain's first descriptor.
    pub id: VolatileLe<u32>,
    /// The number of bytes that the device wrote.
    pub len: VolatileLe<u32>,
}

/// The byte offset of the `ring` array in `virtq_avail` and in `virtq_used`.
pub const ENTRIES_OFFSET: usize = size_of::<RingHeader>();

/// The byte offset of `used_event` in `virtq_avail`.
#[inline]
pub const fn used_event_offset(queue_size: usize) -> usize {
    ENTRIES_OFFSET + queue_size * size_of::<u16>()
}

/// The byte offset of `avail_event` in `virtq_used`.
#[inline]
pub const fn avail_event_offset(queue_size: usize) -> usize {
    ENTRIES_OFFSET + queue_size * size_of::<UsedElement>()
}

/// The size of the descriptor table, or of a packed descriptor ring.
#[inline]
pub const fn descriptor_table_bytes(queue_size: usize) -> usize {
    queue_size * size_of::<Descriptor>()
}

/// The size of `virtq_avail`, including `used_event`.
#[inline]
pub const fn avail_ring_bytes(queue_size: usize) -> usize {
    used_event_offset(queue_size) + size_of::<u16>()
}

/// The size of `virtq_used`, including `avail_event`.
#[inline]
pub const fn used_ring_bytes(queue_size: usize) -> usize {
    avail_event_offset(queue_size) + size_of::<u16>()
}

/// `pvirtq_event_suppress` as one 32-bit word. The high half holds the flags, and the low half
/// holds a descriptor's offset and wrap counter.
#[cfg_attr(not(feature = "virtio-packed"), allow(dead_code))]
pub(crate) mod event_suppress {
    pub(crate) const BYTES: usize = 4;
    /// `RING_EVENT_FLAGS_ENABLE`: notify for every descriptor.
    pub(crate) const ENABLE: u32 = 0;
    /// `RING_EVENT_FLAGS_DISABLE`: never notify.
    pub(crate) const DISABLE: u32 = 1 << 16;
    /// `RING_EVENT_FLAGS_DESC`: notify for the descriptor that the low half names.
    pub(crate) const DESC: u32 = 2 << 16;
    pub(crate) const FLAGS_MASK: u32 = 3 << 16;
    /// The wrap counter in the low half.
    pub(crate) const WRAP: u16 = 1 << 15;
}

/// Whether the other side must be notified after a ring index has moved from `old` to `new`: that
/// is, whether the entry at its event index is among the new ones (sections 2.7.7 and 2.7.10).
///
/// This is Linux's `vring_need_event`, but it takes `old` before `new`.
#[inline]
pub fn need_event(event_idx: u16, old: u16, new: u16) -> bool {
    event_idx.wrapping_sub(old) < new.wrapping_sub(old)
}

const _: () = assert!(size_of::<Descriptor>() == 16);
const _: () = assert!(size_of::<RingHeader>() == 4);
const _: () = assert!(size_of::<UsedElement>() == 8);
