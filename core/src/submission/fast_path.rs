//! The few comparisons that let an ordinary read or write skip validation and splitting.

use super::split::bytes_to_boundary;
use crate::buffer::RawPayload;
use crate::{Command, Domain, Flags, Limits, Op};

/// The device's limits as precomputed masks and bounds. The check may send a valid request to the
/// slow path, but never passes an invalid one.
#[derive(Debug)]
pub(crate) struct FastPathCheck {
    /// The bits that must be clear in the offset and in the length. The top bit is included, so
    /// that their sum cannot overflow.
    range_mask: u64,
    zone_start_mask: u64,
    address_mask: usize,
    /// The device's domain. If the device accepts any domain, this caches that of the last buffer.
    domain: Domain,
    takes_any_domain: bool,
    max_len: u64,
    max_append: u64,
    read_end: u64,
    write_end: u64,
    write_flags: Flags,
    /// On a device with a transfer boundary, the values for `read_end` and `write_end`. Those fields
    /// are then 0, so that other devices need not test for the boundary.
    boundary_ends: (u64, u64),
}

impl FastPathCheck {
    /// With `hold_writes`, no write or append passes.
    pub(crate) fn new(limits: &Limits, hold_writes: bool) -> Self {
        let block_mask = u64::from(limits.request_alignment - 1);
        let zones = limits.zones.as_ref();
        let zone_size = zones.map(|zones| zones.size).filter(|size| size.is_power_of_two());
        let max_len = limits.max_transfer.min(limits.max_segment_len);
        let max_len = if limits.needs_slow_path { 0 } else { max_len };
        let end = if limits.can_grow { i64::MAX as u64 } else { limits.capacity };
        let read_end = if zones.is_some_and(|zones| !zones.reads_cross) { 0 } else { end };
        let write_end = if limits.read_only || hold_writes { 0 } else { end };
        let ((read_end, write_end), boundary_ends) = match limits.transfer_boundary {
            0 => ((read_end, write_end), (0, 0)),
            _ => ((0, 0), (read_end, write_end)),
        };
        Self {
            range_mask: block_mask | u64::from(limits.buffer_alignment - 1) | 1 << 63,
            zone_start_mask: zone_size.map_or(u64::MAX, |size| size - 1),
            address_mask: limits.buffer_alignment as usize - 1,
            domain: limits.domain,
            takes_any_domain: limits.domain == Domain::HOST,
            max_len: max_len.into(),
            max_append: zones.map_or(0, |zones| zones.max_append.min(max_len).into()),
            read_end,
            write_end,
            boundary_ends,
            write_flags: if limits.native_fua { Flags::FUA } else { Flags::empty() },
        }
    }

    /// Lets nothing pass any more.
    pub(crate) fn close(&mut self) {
        (self.max_len, self.max_append) = (0, 0);
    }

    #[inline(always)]
    fn accepts_other_domain(&mut self, domain: Domain) -> bool {
        core::hint::cold_path();
        if self.takes_any_domain {
            self.domain = domain;
        }
        self.takes_any_domain
    }

    /// At most call sites the operation and the payload's kind are constants, so the compiler
    /// removes the tests on them.
    #[inline(always)]
    pub(crate) fn passes(&mut self, command: Command, data: RawPayload) -> bool {
        self.passes_up_to((self.read_end, self.write_end), command, data)
    }

    /// The same check for a device that has a transfer boundary, where `passes` passes nothing.
    #[inline]
    pub(crate) fn passes_within_boundary(
        &mut self,
        limits: &Limits,
        command: Command,
        data: RawPayload,
    ) -> bool {
        limits.transfer_boundary != 0
            && command.len <= bytes_to_boundary(limits, command.offset)
            && self.passes_up_to(self.boundary_ends, command, data)
    }

    /// The same check for a plain transfer of another queue, whose length and memory are known to be
    /// aligned. It does not check the domain.
    #[inline(always)]
    pub(crate) fn passes_aligned(&self, Command { op, flags, offset, len }: Command) -> bool {
        let mut end = self.read_end;
        if op != Op::Read {
            // This only makes the compiler test for a read first.
            core::hint::cold_path();
            end = if op == Op::Write && self.write_flags.contains(flags) {
                self.write_end
            } else {
                0
            };
        }
        if offset & self.range_mask != 0 {
            return false;
        }
        len <= self.max_len && offset + len <= end
    }

    #[inline(always)]
    fn passes_up_to(
        &mut self,
        (read_end, write_end): (u64, u64),
        command: Command,
        data: RawPayload,
    ) -> bool {
        let Command { op, flags, offset, len } = command;
        let (end, max_len, allowed_flags) = match op {
            Op::Read => (read_end, self.max_len, Flags::empty()),
            Op::Write => (write_end, self.max_len, self.write_flags),
            Op::Append if offset & self.zone_start_mask == 0 => {
                (write_end, self.max_append, self.write_flags)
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
            && (segment.domain() == self.domain || self.accepts_other_domain(segment.domain()))
    }
}
