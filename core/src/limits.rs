//! What a device can do, and in what units. All sizes are bytes.

use crate::{Domain, Error, ErrorKind};

/// The geometry and abilities of a device.
///
/// A program must respect the alignments. It may ignore the maximums, which apply only to what a
/// driver receives: the queue splits a larger request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The size. A read may reach to the next multiple of `request_alignment`, and gets zeros there.
    pub capacity: u64,
    /// Whether every change is refused.
    pub read_only: bool,
    /// Whether a write beyond the end grows the device, and a read there gives zeros.
    pub can_grow: bool,
    /// Offsets and lengths are multiples of this power of two.
    pub request_alignment: u32,
    /// The address and the length of each buffer are multiples of this power of two.
    pub buffer_alignment: u32,
    /// The physical block size. The device handles a smaller write by read-modify-write.
    pub optimal_alignment: u32,
    /// The size at which the device is fastest, or 0 if it names none.
    pub optimal_size: u32,
    /// Which buffers the device can reach. [`Domain::HOST`] stands for all.
    pub domain: Domain,
    /// The most that one command reads or writes.
    pub max_transfer: u32,
    /// A read or a write is split where it crosses a multiple of this power of two, because the
    /// device is slow there (NVMe's NOIOB, Linux's `chunk_sectors`). It is 0 for most devices.
    pub transfer_boundary: u32,
    /// The most segments in one command.
    pub max_segments: u32,
    /// The longest segment.
    pub max_segment_len: u32,
    /// Two segments can share a command only if the first ends, and the second starts, at a
    /// multiple of this power of two (Linux's `virt_boundary`). It is the page size for NVMe's PRP
    /// lists, and otherwise 1.
    pub segment_boundary: u32,
    /// Whether completed writes can be lost until a flush.
    pub flush_needed: bool,
    /// Whether the device honours FUA on writes and appends. If not, a flush follows them.
    pub native_fua: bool,
    /// Whether the device honours FUA on write zeroes and discard.
    pub native_fua_zeroes: bool,
    /// The most that one command zeroes, or 0 if zeros have to be written.
    pub max_write_zeroes: u64,
    /// The most that one command discards, or 0 if discard is not supported.
    pub max_discard: u64,
    /// The granularity at which a discard frees space. A discard that is not aligned to it is still
    /// accepted.
    pub discard_alignment: u32,
    /// The most that one command prefetches, or 0 if that does nothing.
    pub max_prefetch: u64,
    /// Whether the device reports allocation status. If not, every extent is reported as data.
    pub extents: bool,
    /// The zones, if it has any.
    pub zones: Option<ZoneLimits>,
    /// Whether the driver takes typed NVMe requests.
    #[doc(hidden)]
    pub nvme_commands: bool,
    /// Whether every transfer needs work that the driver's fast path does not do. No job then has a
    /// `plain_segment` or a `plain_address`.
    #[doc(hidden)]
    pub needs_slow_path: bool,
}

impl Limits {
    /// A writable device that takes any buffer and up to 1 GiB at a time, needs flushing, and has
    /// no optional command. Drivers start from this.
    pub const fn new(capacity: u64, request_alignment: u32) -> Self {
        Self {
            capacity,
            read_only: false,
            can_grow: false,
            request_alignment,
            buffer_alignment: 1,
            optimal_alignment: request_alignment,
            optimal_size: 0,
            domain: Domain::HOST,
            max_transfer: 1 << 30,
            transfer_boundary: 0,
            max_segments: u32::MAX,
            max_segment_len: 1 << 30,
            segment_boundary: 1,
            flush_needed: true,
            native_fua: false,
            native_fua_zeroes: false,
            max_write_zeroes: 0,
            max_discard: 0,
            discard_alignment: request_alignment,
            max_prefetch: 0,
            extents: false,
            zones: None,
            nvme_commands: false,
            needs_slow_path: false,
        }
    }

    /// The same limits with every maximum rounded down to its alignment.
    ///
    /// # Errors
    /// If no request could satisfy the limits. They may come from a device, which is not trusted.
    #[inline]
    pub fn checked(mut self) -> Result<Self, Error> {
        self.check_in_place().map(|()| self)
    }

    /// [`checked`](Self::checked) without the copies, which a kernel's stack has little room for.
    #[doc(hidden)]
    pub fn check_in_place(&mut self) -> Result<(), Error> {
        let invalid = |detail| Err(Error::new(ErrorKind::Protocol, detail));
        let alignments = [self.request_alignment, self.buffer_alignment, self.segment_boundary];
        if !alignments.into_iter().all(u32::is_power_of_two) {
            return invalid(&"the device's block size or alignment is not a power of two");
        }
        let block = self.request_alignment;
        let unit = block.max(self.buffer_alignment);
        self.max_transfer &= !(unit - 1);
        // The boundary is only a hint, so an unusable one is dropped.
        if !self.transfer_boundary.is_power_of_two() || self.transfer_boundary < unit {
            self.transfer_boundary = 0;
        }
        self.max_segment_len &= !(self.buffer_alignment - 1);
        for max in [&mut self.max_write_zeroes, &mut self.max_discard, &mut self.max_prefetch] {
            *max &= !u64::from(block - 1);
        }
        let most_by_segments = u64::from(self.max_segment_len) * u64::from(self.max_segments);
        if self.max_transfer == 0 || most_by_segments < unit.into() {
            return invalid(&"the device's largest transfer is less than one block");
        }
        if self.capacity > i64::MAX as u64 {
            return invalid(&"the device claims 8 EiB or more");
        }
        if let Some(zones) = &mut self.zones {
            zones.max_append = zones.max_append.min(self.max_transfer) & !(block - 1);
            if zones.size == 0 || !zones.size.is_multiple_of(block.into()) {
                return invalid(&"the device's zone size is not a multiple of its block size");
            }
        }
        Ok(())
    }
}

/// The geometry and resources of a zoned device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneLimits {
    /// The zone size. The last zone may be shorter.
    pub size: u64,
    /// How many zones there are.
    pub count: u64,
    /// Whether writes off the write pointer are refused, as opposed to merely slow.
    pub host_managed: bool,
    /// How many zones may be open at once, or 0 for any number.
    pub max_open: u32,
    /// How many zones may be open or closed at once, or 0 for any number.
    pub max_active: u32,
    /// The largest append, or 0 if there is no append.
    pub max_append: u32,
    /// Writes to sequential zones are multiples of this.
    pub write_granularity: u32,
    /// No sequential zone has a larger capacity.
    pub max_capacity: u64,
    /// Every zone from this offset on must be written sequentially; `u64::MAX` if unknown.
    /// There, a write that would pass `max_capacity` is refused before any piece of it is sent.
    pub sequential_from: u64,
    /// Whether one command may read across zones. If not, the queue splits the read.
    pub reads_cross: bool,
}

impl ZoneLimits {
    /// Host-managed zones with no limit on resources and no append. Drivers start from this.
    pub const fn new(size: u64, count: u64, write_granularity: u32) -> Self {
        Self {
            size,
            count,
            host_managed: true,
            max_open: 0,
            max_active: 0,
            max_append: 0,
            write_granularity,
            max_capacity: size,
            sequential_from: u64::MAX,
            reads_cross: false,
        }
    }

    /// Whether a write is certain to exceed the capacity of a sequential zone. Code that splits a
    /// write checks this first. Otherwise the pieces that fit would advance the write pointer
    /// before the request failed.
    pub fn is_overrun_by(&self, offset: u64, len: u64) -> bool {
        let skipped = offset.checked_rem(self.size).unwrap_or(0);
        len != 0
            && offset >= self.sequential_from
            && skipped.saturating_add(len) > self.max_capacity
    }
}
