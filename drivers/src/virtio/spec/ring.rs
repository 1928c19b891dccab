//! Split (2.7) and packed (2.8) virtqueues.

use crate::virtio::memory::{Plain, Shared};

/// `virtq_desc` and `pvirtq_desc`, which differ only in their last four bytes.
#[repr(C)]
pub(crate) struct Descriptor {
    pub address: Shared<u64>,
    pub len: Shared<u32>,
    /// Split: flags, then the next descriptor. Packed: the buffer id, then flags.
    pub control: Shared<u32>,
}

/// Flags of a descriptor.
pub mod flag {
    pub const NEXT: u16 = 1;
    pub const WRITE: u16 = 2;
    pub const INDIRECT: u16 = 4;
    pub const AVAIL: u16 = 1 << 7;
    pub const USED: u16 = 1 << 15;
}

/// How `virtq_avail` and `virtq_used` start. Their entries follow, then an event index.
#[repr(C)]
pub(crate) struct RingHeader {
    pub flags: Shared<u16>,
    pub index: Shared<u16>,
}

/// In the flags of either ring: without event indexes, this side asks not to be notified.
pub const QUIET: u16 = 1;

/// `virtq_used_elem`.
#[repr(C)]
pub(crate) struct UsedElement {
    pub id: Shared<u32>,
    pub len: Shared<u32>,
}

/// The upper half of `pvirtq_event_suppress`. The lower half is a ring position.
pub(crate) mod event {
    pub(crate) const ENABLE: u32 = 0;
    pub(crate) const DISABLE: u32 = 1 << 16;
    pub(crate) const AT_POSITION: u32 = 2 << 16;
    pub(crate) const MASK: u32 = 3 << 16;
    /// The wrap counter of the position.
    pub(crate) const WRAP: u16 = 1 << 15;
}

/// Whether an index that moves from `old` to `new` passes `event` (2.7.10).
#[inline]
pub fn passes(event: u16, old: u16, new: u16) -> bool {
    event.wrapping_sub(old) < new.wrapping_sub(old)
}

// SAFETY: every field is `Plain`.
unsafe impl Plain for Descriptor {}
// SAFETY: every field is `Plain`.
unsafe impl Plain for RingHeader {}
// SAFETY: every field is `Plain`.
unsafe impl Plain for UsedElement {}

const _: () = assert!(size_of::<Descriptor>() == 16);
const _: () = assert!(size_of::<RingHeader>() == 4);
const _: () = assert!(size_of::<UsedElement>() == 8);
