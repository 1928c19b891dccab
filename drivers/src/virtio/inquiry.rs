//! What the driver itself asks a device that has just started: its serial number and its zones.

use core::time::Duration;

use blkring_core::zone::ZoneType;
use blkring_core::{Error, ErrorKind, Limits};

use super::commands::{Commands, NO_STATUS, WRONG_ID, read_record};
use super::ring::{Part, Ring};
use super::spec::block::{SERIAL_BYTES, request_type, status};
use super::transport::Transport;
use super::zones::Zones;
use crate::hal::{Hal, wait_for};

/// An idle ring, and all it takes to wait on it. After an error a request may still be in flight.
pub(super) struct Inquiry<'a, R, T: Transport, H> {
    pub ring: &'a mut R,
    pub commands: &'a Commands,
    pub transport: &'a T,
    pub doorbell: T::Doorbell,
    pub hal: &'a H,
    pub timeout: Duration,
}

impl<R: Ring, T: Transport, H: Hal> Inquiry<'_, R, T, H> {
    /// All zeros from a device that has none.
    pub(super) fn serial(&mut self) -> Result<[u8; SERIAL_BYTES], Error> {
        let answer = self.commands.report_part(0, SERIAL_BYTES as u32);
        let is_valid = self.ask(request_type::GET_ID, 0, answer)? == status::OK;
        let bytes = read_record(&self.commands.scratch(0).report[0]);
        Ok(core::array::from_fn(|index| if is_valid { bytes[index] } else { 0 }))
    }

    /// Adds what only a report tells, so that a write that cannot fit is refused before it is split.
    pub(super) fn survey_zones(&mut self, limits: &mut Limits) -> Result<(), Error> {
        let (zones, capacity) = (Zones::new(limits), limits.capacity);
        let Some(surveyed) = &mut limits.zones else { return Ok(()) };
        let (mut next, mut sequential_from, mut max_capacity) = (0, 0, 0);
        while next < capacity {
            if self.ask(request_type::ZONE_REPORT, next, self.commands.page_part())? != status::OK {
                return Err(Error::new(ErrorKind::Io, &"the device does not report its zones"));
            }
            for zone in zones.in_page(next, &self.commands.page)? {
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
            surveyed.sequential_from = sequential_from;
        }
        if max_capacity != 0 {
            surveyed.max_capacity = max_capacity;
        }
        Ok(())
    }

    /// Carries out one request under id 0, and returns its status.
    fn ask(&mut self, kind: u32, offset: u64, answer: Part) -> Result<u8, Error> {
        let (ring, commands) = (&mut *self.ring, self.commands);
        commands.add_question(ring, (0, kind, offset), answer);
        if ring.publish() {
            self.transport.notify(self.doorbell);
        }
        let next_used = || match self.transport.status().and_then(|_| ring.look()) {
            Ok(_) => ring.next_used().map(Ok),
            Err(error) => Some(Err(error)),
        };
        let silent = Error::new(ErrorKind::TimedOut, &"the device does not answer requests");
        let used = wait_for(self.hal, self.timeout, next_used).ok_or(silent)??;
        let status = commands.status::<R>(0);
        if used.id != 0 || status == NO_STATUS {
            return Err(WRONG_ID);
        }
        if !commands.is_indirect {
            ring.free_chain(0);
        }
        Ok(status)
    }
}
