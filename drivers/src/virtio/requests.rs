//! Converts jobs to descriptor chains, and used chains to results.
//!
//! A successful read, write or append of one segment goes only through [`start_fast_path`] and
//! [`finish_fast_path`], which make no calls. [`Requests`] handles everything else.

use blkring_core::driver::{Job, Jobs};
use blkring_core::zone::ZoneAction;
use blkring_core::{Command, Error, ErrorKind, Flags, Op};

use super::commands::{
    APPEND_TRAILER_BYTES, CommandMemory, ID_NOT_IN_FLIGHT, NO_STATUS, SCAN_BUFFER_BYTES,
};
use super::diagnosis::{Diagnoser, status_error};
use super::negotiate::NegotiatedOptions;
use super::ring::{BufferElement, Ring, Used};
use super::spec::Features;
use super::spec::block::{WRITE_ZEROES_FLAG_UNMAP, ZONE_REPORT_HEADER_BYTES, request_type, status};
use super::zones::{AllZonesAction, HAS_ZONES, Step, ZoneGeometry, action_request_type};
use crate::hal::{Hal, cache};

/// Adds single-segment reads, writes and appends until none is staged or the ring is full. On
/// meeting any other job, it returns that job's ID. The job is then started but not yet in the
/// ring.
// Not inlined, because the compiler knows that `ring` and `jobs` do not alias DMA memory only while
// they are function arguments.
#[inline(never)]
fn start_fast_path<R: Ring, H: Hal, const IS_INDIRECT: bool>(
    ring: &mut R,
    commands: &CommandMemory,
    hal: &H,
    jobs: &mut Jobs,
) -> Option<u16> {
    loop {
        let job = jobs.start()?;
        let (id, Command { op, offset, len, .. }) = (job.index() as u16, job.command());
        if let Err(error) = cache::sync_for_device(hal, &job) {
            job.finish(Err(error));
            continue;
        }
        let Some(address) = job.plain_address() else { return Some(id) };
        let (source, destination) = (
            BufferElement::readable(address, len as u32),
            BufferElement::writable(address, len as u32),
        );
        let is_added = match op {
            // A direct chain takes too much code to have a copy for each operation.
            Op::Read | Op::Write if !IS_INDIRECT => {
                let (request_type, data) = match op {
                    Op::Read => (request_type::IN, destination),
                    _ => (request_type::OUT, source),
                };
                commands.add_single_segment::<R, false>(ring, (id, request_type, offset), data)
            }
            Op::Read => commands.add_single_segment::<R, IS_INDIRECT>(
                ring,
                (id, request_type::IN, offset),
                destination,
            ),
            Op::Write => commands.add_single_segment::<R, IS_INDIRECT>(
                ring,
                (id, request_type::OUT, offset),
                source,
            ),
            _ if !HAS_ZONES => return Some(id),
            _ => commands.add_single_segment::<R, IS_INDIRECT>(
                ring,
                (id, request_type::ZONE_APPEND, offset),
                source,
            ),
        };
        if !is_added {
            job.put_back();
            return None;
        }
    }
}

/// Finishes successful single-segment transfers until the used ring is empty. On meeting any other
/// used element, it returns that element for the slow path.
#[inline(never)]
fn finish_fast_path<R: Ring, H: Hal, const IS_INDIRECT: bool>(
    ring: &mut R,
    requests: &Requests,
    hal: &H,
    jobs: &mut Jobs,
) -> Option<Used> {
    loop {
        let used = ring.next_used()?;
        let Some(job) = jobs.at(used.id as usize) else { return Some(used) };
        let (id, command) = (used.id as u16, job.command());
        if !IS_INDIRECT {
            ring.free_chain(id);
        }
        cache::sync_for_cpu(hal, &job);
        if job.plain_address().is_none() {
            return Some(used);
        }
        let is_ok = || requests.commands.status(ring, id) == status::OK;
        match command.op {
            Op::Read if used.len == command.len as u32 + 1 && is_ok() => job.finish(Ok(0)),
            Op::Write if used.len == 1 && is_ok() => job.finish(Ok(0)),
            Op::Append if HAS_ZONES && used.len == APPEND_TRAILER_BYTES => {
                match requests.checked_append_offset(id, command) {
                    Some(offset) => job.finish(Ok(offset)),
                    None => return Some(used),
                }
            }
            _ => return Some(used),
        }
    }
}

/// The part of a queue that implements the virtio-blk request format.
pub(super) struct Requests {
    pub commands: CommandMemory,
    pub zones: ZoneGeometry,
    /// The action on all zones that is being emulated zone by zone. Only one runs at a time.
    pub all_zones: Option<AllZonesAction>,
    pub diagnoser: Diagnoser,
    /// Whether to validate used lengths. Legacy devices often report wrong ones (section 2.7.8.1).
    checks_len: bool,
}

impl Requests {
    pub(super) fn new(
        commands: CommandMemory,
        negotiated: &NegotiatedOptions,
        capacity: u64,
    ) -> Self {
        let mut zones = ZoneGeometry::new(&negotiated.limits);
        zones.capacity = capacity;
        Self {
            commands,
            zones,
            all_zones: None,
            diagnoser: Diagnoser::new(&negotiated.limits),
            checks_len: negotiated.info.features.contains(Features::VERSION_1),
        }
    }

    /// Adds staged jobs to the ring until it is full.
    #[inline]
    pub(super) fn start<R: Ring, H: Hal>(&mut self, ring: &mut R, hal: &H, jobs: &mut Jobs) {
        while jobs.has_staged() {
            let slow_path = match self.commands.is_indirect {
                true => start_fast_path::<R, H, true>(ring, &self.commands, hal, jobs),
                false => start_fast_path::<R, H, false>(ring, &self.commands, hal, jobs),
            };
            if !slow_path.is_some_and(|id| self.start_slow_path(ring, jobs, id)) {
                return;
            }
        }
    }

    /// Adds a job that the fast path does not handle. Returns false if the job was put back to
    /// wait.
    #[cold]
    fn start_slow_path(&mut self, ring: &mut dyn Ring, jobs: &mut Jobs, id: u16) -> bool {
        let Some(job) = jobs.at(id.into()) else { return true };
        let Command { op, flags, mut offset, len, .. } = job.command();
        let commands = &self.commands;
        let range = |flags| Some(commands.range_element(id, offset, len, flags));
        let (request_type, first) = match op {
            Op::Read => (request_type::IN, None),
            Op::Write => (request_type::OUT, None),
            Op::Append if HAS_ZONES => (request_type::ZONE_APPEND, None),
            Op::Flush => (request_type::FLUSH, None),
            Op::Discard => (request_type::DISCARD, range(0)),
            Op::WriteZeroes if flags.contains(Flags::NO_UNMAP) => {
                (request_type::WRITE_ZEROES, range(0))
            }
            Op::WriteZeroes => (request_type::WRITE_ZEROES, range(WRITE_ZEROES_FLAG_UNMAP)),
            Op::ZoneReport if HAS_ZONES => (
                request_type::ZONE_REPORT,
                Some(commands.report_element(id, ZONE_REPORT_HEADER_BYTES)),
            ),
            Op::Zone(action) if HAS_ZONES => (action_request_type(action), None),
            Op::AllZones(ZoneAction::Reset) if HAS_ZONES => (request_type::ZONE_RESET_ALL, None),
            Op::AllZones(action) if HAS_ZONES => {
                let all_zones =
                    self.all_zones.get_or_insert(AllZonesAction::new(id, action, &self.zones));
                if all_zones.id != id {
                    job.put_back();
                    return false;
                }
                match all_zones.step() {
                    Step::Report { from } => {
                        offset = from;
                        (request_type::ZONE_REPORT, Some(commands.scan_element()))
                    }
                    Step::Act { zone_start } => {
                        offset = zone_start;
                        (action_request_type(action), None)
                    }
                }
            }
            _ => {
                job.finish(Err(ErrorKind::Unsupported.into()));
                return true;
            }
        };
        // These two requests carry their range in the data, and the specification requires sector 0
        // in the header.
        let has_range = matches!(op, Op::Discard | Op::WriteZeroes);
        commands.set_header(id, request_type, if has_range { 0 } else { offset });
        let last = if HAS_ZONES && op == Op::Append {
            commands.append_element(id)
        } else {
            commands.status_element(ring, id)
        };
        let is_added = commands.add(ring, id, first, Some(&job), last);
        if !is_added {
            job.put_back();
        }
        is_added
    }

    /// Finishes the jobs that the device has completed. Returns whether there were any.
    ///
    /// # Errors
    /// `Protocol` if the used ring is inconsistent. The device may still access the memory of the
    /// jobs in flight, so the caller must reset it.
    #[inline]
    pub(super) fn finish<R: Ring, H: Hal>(
        &mut self,
        ring: &mut R,
        hal: &H,
        jobs: &mut Jobs,
    ) -> Result<bool, Error> {
        if !ring.poll_used()? {
            return Ok(false);
        }
        // Finishing a job can add a follow-up command, which the device might complete at once. The
        // bound keeps that from going on for ever.
        for _ in 0..jobs.depth() {
            let slow_path = match self.commands.is_indirect {
                true => finish_fast_path::<R, H, true>(ring, self, hal, jobs),
                false => finish_fast_path::<R, H, false>(ring, self, hal, jobs),
            };
            let Some(used) = slow_path else { break };
            self.finish_slow_path(ring, jobs, used)?;
        }
        Ok(true)
    }

    /// The byte offset at which an append was written, if it succeeded and the offset that the
    /// device reported lies inside the zone.
    #[inline]
    fn checked_append_offset(&self, id: u16, append: Command) -> Option<u64> {
        let (sector, status) = self.commands.append_result(id);
        self.zones.append_offset(append, sector).filter(|_| status == status::OK)
    }

    #[cold]
    fn finish_slow_path(
        &mut self,
        ring: &mut dyn Ring,
        jobs: &mut Jobs,
        used: Used,
    ) -> Result<(), Error> {
        let Some(mut job) = jobs.at(used.id as usize) else { return Err(ID_NOT_IN_FLIGHT) };
        let id = used.id as u16;
        let (command, commands) = (job.command(), &self.commands);
        // The command to diagnose, should it have failed.
        let sent = match &self.all_zones {
            Some(all_zones) if all_zones.id == id => all_zones.zone_command(),
            _ => Some(command),
        };
        let sent = sent.filter(|sent| HAS_ZONES && self.diagnoser.applies_to(sent.op));
        let is_diagnosis = sent.is_some() && commands.request_type(id) == request_type::ZONE_REPORT;
        let status = match command.op {
            _ if is_diagnosis => commands.diagnosis_status(id),
            Op::Append if HAS_ZONES => commands.append_result(id).1,
            _ => commands.status(ring, id),
        };
        let result = match (status, sent) {
            // The device returned this ID without writing a status. It may have repeated the ID of
            // an earlier request, so this one may still be running.
            (NO_STATUS, _) => return Err(ID_NOT_IN_FLIGHT),
            (_, Some(sent)) if is_diagnosis || Diagnoser::is_ambiguous(status) => {
                let error = match is_diagnosis {
                    true => self.diagnoser.resume(ring, commands, &self.zones, id, sent),
                    false => self.diagnoser.begin(ring, commands, &self.zones, (id, status), sent),
                };
                let Some(error) = error else {
                    jobs.poll_again();
                    return Ok(());
                };
                Err(error)
            }
            (status::OK, _) if self.checks_len && !is_valid_used_len(command, used.len) => {
                Err(Error::new(ErrorKind::Protocol, &"the device reported a wrong length"))
            }
            (status::OK, _) => self.result_value(id, &mut job),
            _ => Err(status_error(status)),
        };
        let Some(mut all_zones) =
            self.all_zones.take_if(|all_zones| HAS_ZONES && all_zones.id == id)
        else {
            job.finish(result);
            return Ok(());
        };
        match result.and_then(|_| all_zones.advance(&self.zones, &self.commands.scan_buffer)) {
            // Restarting the job gives each step a time-out of its own.
            Ok(true) => {
                self.all_zones = Some(all_zones);
                job.put_back();
            }
            outcome => job.finish(outcome.map(|_| 0)),
        }
        Ok(())
    }

    /// The result value of a job that the device completed with status `OK`.
    fn result_value(&self, id: u16, job: &mut Job<'_>) -> Result<u64, Error> {
        let command = job.command();
        match command.op {
            _ if !HAS_ZONES => Ok(0),
            Op::Append => {
                let (sector, _) = self.commands.append_result(id);
                let offset = self.zones.append_offset(command, sector);
                offset.ok_or_else(|| self.zones.misplaced_append(command, sector))
            }
            Op::ZoneReport => {
                let count = self.commands.scratch(id).report[0][0].get();
                self.zones.convert_report(command.offset, count, job.records())
            }
            _ => Ok(0),
        }
    }
}

/// Whether `len` is an acceptable used length for a successful `command`. Some devices leave the
/// status byte out of the count, and some count the data of a write.
fn is_valid_used_len(command: Command, len: u32) -> bool {
    let (min, max) = match command.op {
        Op::Read => (command.len, command.len + 1),
        Op::Write => (0, command.len + 1),
        Op::Append => (0, command.len + u64::from(APPEND_TRAILER_BYTES)),
        Op::ZoneReport => (0, command.len + u64::from(ZONE_REPORT_HEADER_BYTES) + 1),
        Op::AllZones(_) => (0, u64::from(SCAN_BUFFER_BYTES) + 1),
        _ => (0, 1),
    };
    (min..=max).contains(&len.into())
}
