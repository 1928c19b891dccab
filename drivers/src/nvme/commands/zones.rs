//! Decodes and validates the results of Zone Append and Zone Management Receive.

use blkring_core::driver::Driver;
use blkring_core::zone::{Zone, ZoneState, ZoneType};
use blkring_core::{Buffer, Command, Error, ErrorKind, Queue, Request};
use zerocopy::transmute;

use super::Namespace;
use crate::nvme::spec::zns::{ReportHeader, ZoneDescriptor};

const BAD_REPORT: Error = Error::new(
    ErrorKind::Protocol,
    &"the controller's zone report is empty or contradicts the namespace's geometry",
);
const BAD_APPEND: Error = Error::new(
    ErrorKind::Protocol,
    &"the controller reports that an append was written outside its zone",
);

/// In [`ZoneDescriptor::za`].
const RESET_RECOMMENDED: u8 = 1 << 2;

#[doc(hidden)]
impl Namespace {
    /// The byte offset at which `append` was written, given the LBA in its completion.
    ///
    /// # Errors
    /// `Protocol` if the data would not lie entirely within the zone at that offset.
    #[inline]
    pub fn decode_append(&self, append: Command, lba: u64) -> Result<u64, Error> {
        let offset = lba << self.block_shift;
        let position = offset.wrapping_sub(append.offset);
        if position.cast_signed() < 0 {
            core::hint::cold_path();
            return Err(BAD_APPEND);
        }
        if position + append.len <= self.zone_bytes { Ok(offset) } else { Err(BAD_APPEND) }
    }

    /// Converts the controller's report of the zones from `start` into [`Zone`] records, in place,
    /// and returns their number. The report's header occupies the space of one record.
    ///
    /// # Errors
    /// `Protocol` if the report is empty or contradicts the namespace's geometry.
    pub fn decode_zones(
        &self,
        start: u64,
        report: &mut [[u8; Zone::RECORD_BYTES]],
    ) -> Result<u64, Error> {
        let header: ReportHeader = transmute!(*report.first().ok_or(BAD_REPORT)?);
        let remaining = self.limits.capacity.saturating_sub(start).checked_div(self.zone_bytes);
        // A controller that ignores the partial-report bit counts more zones than it has sent.
        let count = header.zones.get().min(report.len() as u64 - 1).min(remaining.unwrap_or(0));
        for index in 0..count as usize {
            let start = start + index as u64 * self.zone_bytes;
            let zone = self.decode_zone(start, &transmute!(report[index + 1]));
            report[index] = zone.ok_or(BAD_REPORT)?.to_record();
        }
        if count == 0 { Err(BAD_REPORT) } else { Ok(count) }
    }

    /// Reports the zones through `queue` and `buffer` to find the largest zone capacity, which
    /// Identify does not give. Queues created afterwards reject a write beyond that capacity before
    /// sending any part of it.
    ///
    /// # Errors
    /// If a report fails, or `queue` is not idle.
    pub fn scan_zone_capacity<D: Driver>(
        &mut self,
        queue: &mut Queue<'_, D>,
        mut buffer: Buffer,
    ) -> Result<(), Error> {
        let Some(zones) = self.limits.zones.as_mut().filter(|_| self.zone_capacity_is_fixed) else {
            return Ok(());
        };
        let (mut offset, mut largest) = (0, 0);
        while offset < self.limits.capacity && largest < zones.size {
            let report = queue.execute(Request::zone_report(offset, buffer))?;
            offset += report.result?.max(1) * zones.size;
            largest = report.zones().map(|zone| zone.capacity).fold(largest, u64::max);
            buffer = report.into_buffer().ok_or(BAD_REPORT)?;
        }
        zones.max_capacity = largest;
        Ok(())
    }

    fn decode_zone(&self, start: u64, descriptor: &ZoneDescriptor) -> Option<Zone> {
        let bytes = |blocks: u64| blocks.saturating_mul(1 << self.block_shift);
        let kind = ZoneType::from_code(descriptor.zt & 0xf)?;
        let state = ZoneState::from_code(descriptor.zs >> 4)?;
        let mut zone = Zone::new(start, self.zone_bytes, kind, state);
        zone.capacity = bytes(descriptor.zcap.get());
        zone.write_pointer = bytes(descriptor.wp.get());
        zone.reset_recommended = descriptor.za & RESET_RECOMMENDED != 0;
        use ZoneState::{Full, NoWritePointer, Offline, ReadOnly};
        let pointer_is_valid = matches!(zone.state, NoWritePointer | Full | ReadOnly | Offline)
            || zone.write_pointer.wrapping_sub(start) <= zone.capacity;
        let fits = bytes(descriptor.zslba.get()) == start && zone.capacity <= zone.len;
        (fits && pointer_is_valid).then_some(zone)
    }
}
