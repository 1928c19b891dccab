//! The requests that the driver issues when a device first starts, to read its serial number and
//! its zones.

use core::time::Duration;

use blkring_core::zone::ZoneType;
use blkring_core::{Error, ErrorKind, Limits};

use super::commands::{CommandMemory, ID_NOT_IN_FLIGHT, NO_STATUS, read_record};
use super::limits::limit_to_zone_capacity;
use super::ring::{BufferElement, Ring};
use super::spec::block::{SERIAL_BYTES, request_type, status};
use super::transport::Transport;
use super::zones::ZoneGeometry;
use crate::hal::{Hal, wait_for};

/// Issues synchronous requests on an idle ring. After an error, a request may still be in flight.
pub(super) struct Probe<'a, T: Transport, H> {
    pub ring: &'a mut dyn Ring,
    pub commands: &'a CommandMemory,
    pub transport: &'a T,
    pub doorbell: T::Doorbell,
    pub hal: &'a H,
    pub timeout: Duration,
}

impl<T: Transport, H: Hal> Probe<'_, T, H> {
    /// Reads the serial number. It is all zeros if the device fails `GET_ID`.
    pub(super) fn serial(&mut self) -> Result<[u8; SERIAL_BYTES], Error> {
        let response = self.commands.report_element(0, SERIAL_BYTES as u32);
        let is_valid = self.execute(request_type::GET_ID, 0, response)? == status::OK;
        let mut serial = [0; _];
        if is_valid {
            serial
                .copy_from_slice(&read_record(&self.commands.scratch(0).report[0])[..SERIAL_BYTES]);
        }
        Ok(serial)
    }

    /// Reports all zones, and records in `limits` the largest zone capacity and where the final run
    /// of sequential zones starts. With these, the queue can refuse a write that cannot fit in its
    /// zone before it splits the write.
    pub(super) fn scan_zones(&mut self, limits: &mut Limits) -> Result<(), Error> {
        let (zones, capacity) = (ZoneGeometry::new(limits), limits.capacity);
        let Some(zone_limits) = &mut limits.zones else { return Ok(()) };
        let (mut next, mut sequential_from, mut max_capacity) = (0, 0, 0);
        while next < capacity {
            if self.execute(request_type::ZONE_REPORT, next, self.commands.scan_element())?
                != status::OK
            {
                return Err(Error::new(ErrorKind::Io, &"the device failed a zone report"));
            }
            for zone in zones.scanned_zones(next, &self.commands.scan_buffer)? {
                let zone = zone?;
                next = zone.start + zone.len;
                if zone.kind != ZoneType::SequentialRequired {
                    sequential_from = next;
                }
                if zone.kind != ZoneType::Conventional {
                    max_capacity = zone.capacity.max(max_capacity);
                }
            }
        }
        if sequential_from < capacity {
            zone_limits.sequential_from = sequential_from;
        }
        if max_capacity != 0 {
            zone_limits.max_capacity = max_capacity;
        }
        limit_to_zone_capacity(limits);
        Ok(())
    }

    /// Submits one request with command ID 0, waits for it, and returns its status.
    fn execute(
        &mut self,
        request_type: u32,
        offset: u64,
        response: BufferElement,
    ) -> Result<u8, Error> {
        let (ring, commands) = (&mut *self.ring, self.commands);
        commands.add_internal(ring, (0, request_type, offset), response);
        if ring.publish() {
            self.transport.notify(self.doorbell);
        }
        let next_used = || match self.transport.status().and_then(|_| ring.poll_used()) {
            Ok(_) => ring.next_used().map(Ok),
            Err(error) => Some(Err(error)),
        };
        let timed_out = Error::new(
            ErrorKind::TimedOut,
            &"timed out waiting for the device to complete its first requests",
        );
        let used = wait_for(self.hal, self.timeout, next_used).ok_or(timed_out)??;
        let status = commands.status(ring, 0);
        if used.id != 0 || status == NO_STATUS {
            return Err(ID_NOT_IN_FLIGHT);
        }
        if !commands.is_indirect {
            ring.free_chain(0);
        }
        Ok(status)
    }
}
