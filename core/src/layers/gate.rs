//! The few comparisons that let an ordinary transfer skip every layer.

use crate::buffer::Data;
use crate::{Command, Domain, Flags, Limits, Op};

/// The limits, arranged for the hot path. It may turn away a good request, never admit a bad one.
#[derive(Debug)]
pub(crate) struct Gate {
    /// Bits that are clear in a good offset and in a good length. The top one rules out overflow.
    range_mask: u64,
    zone_start_mask: u64,
    address_mask: usize,
    /// The device's, or the last one seen if it takes any.
    domain: Domain,
    takes_any_domain: bool,
    max_len: u64,
    max_append: u64,
    read_end: u64,
    write_end: u64,
    write_flags: Flags,
}

impl Gate {
    /// With `hold_writes`, no write or append passes.
    pub(crate) fn new(limits: &Limits, hold_writes: bool) -> Self {
        let block_mask = u64::from(limits.request_alignment - 1);
        let zones = limits.zones.as_ref();
        let zone_size = zones.map(|zones| zones.size).filter(|size| size.is_power_of_two());
        let max_len = limits.max_transfer.min(limits.max_segment_len);
        let end = if limits.can_grow { i64::MAX as u64 } else { limits.capacity };
        Self {
            range_mask: block_mask | u64::from(limits.buffer_alignment - 1) | 1 << 63,
            zone_start_mask: zone_size.map_or(u64::MAX, |size| size - 1),
            address_mask: limits.buffer_alignment as usize - 1,
            domain: limits.domain,
            takes_any_domain: limits.domain == Domain::HOST,
            max_len: max_len.into(),
            max_append: zones.map_or(0, |zones| zones.max_append.min(max_len).into()),
            read_end: if zones.is_some_and(|zones| !zones.reads_cross) { 0 } else { end },
            write_end: if limits.read_only || hold_writes { 0 } else { end },
            write_flags: if limits.native_fua { Flags::FUA } else { Flags::empty() },
        }
    }

    #[inline(always)]
    fn adopts(&mut self, domain: Domain) -> bool {
        core::hint::cold_path();
        if self.takes_any_domain {
            self.domain = domain;
        }
        self.takes_any_domain
    }

    /// The operation and the shape are constants at most call sites, and so cost nothing.
    #[inline(always)]
    pub(crate) fn admits(&mut self, command: Command, data: Data) -> bool {
        let Command { op, flags, offset, len } = command;
        let (end, max_len, allowed_flags) = match op {
            Op::Read => (self.read_end, self.max_len, Flags::empty()),
            Op::Write => (self.write_end, self.max_len, self.write_flags),
            Op::Append if offset & self.zone_start_mask == 0 => {
                (self.write_end, self.max_append, self.write_flags)
            }
            _ => return false,
        };
        let segment = data.segment();
        data.is_single()
            && allowed_flags.contains(flags)
            && len.wrapping_sub(1) < max_len
            && (offset | len) & self.range_mask == 0
            && offset + len <= end
            && segment.as_ptr().addr() & self.address_mask == 0
            && (segment.domain() == self.domain || self.adopts(segment.domain()))
    }
}
