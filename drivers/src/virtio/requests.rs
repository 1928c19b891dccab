//! Jobs into chains, and used chains into results. A read goes through [`start_plain`] and
//! [`finish_plain`] alone, which call nothing; [`Requests`] does everything else.

use blkring_core::driver::{Job, Jobs};
use blkring_core::raw::Segment;
use blkring_core::zone::ZoneAction;
use blkring_core::{Command, Error, ErrorKind, Flags, Op, Status};

use super::commands::{APPEND_TRAILER_BYTES, Commands, NO_STATUS, PAGE_BYTES, WRONG_ID};
use super::negotiate::Terms;
use super::ring::{Part, Ring, Used};
use super::spec::Features;
use super::spec::block::{WRITE_ZEROES_FLAG_UNMAP, ZONE_REPORT_HEADER_BYTES, request_type, status};
use super::zones::{Step, Sweep, Zones, action_kind};
use crate::hal::{Direction, Hal};

/// Adds plain transfers until none is left or the ring is full. Returns the id of a job of any
/// other kind, which it has started.
// Not inlined, since only as arguments are the ring and the jobs known not to overlap DMA memory.
#[inline(never)]
fn start_plain<R: Ring, H: Hal, const IS_INDIRECT: bool>(
    ring: &mut R,
    commands: &Commands,
    hal: &H,
    jobs: &mut Jobs,
) -> Option<u16> {
    loop {
        let job = jobs.start()?;
        let (id, Command { op, offset, len, .. }) = (job.index() as u16, job.command());
        if !H::COHERENT {
            job.segments().for_each(|segment| hal.before_dma(segment, direction(op)));
        }
        let Some(address) = job.plain_address() else { return Some(id) };
        let (from, to) = (Part::readable(address, len as u32), Part::writable(address, len as u32));
        let is_added = match op {
            Op::Read => {
                commands.add_plain::<R, IS_INDIRECT>(ring, (id, request_type::IN, offset), to)
            }
            Op::Write => {
                commands.add_plain::<R, IS_INDIRECT>(ring, (id, request_type::OUT, offset), from)
            }
            _ => commands.add_plain::<R, IS_INDIRECT>(
                ring,
                (id, request_type::ZONE_APPEND, offset),
                from,
            ),
        };
        if !is_added {
            job.put_back();
            return None;
        }
    }
}

/// Ends plain transfers that went well until none is left. Returns any other answer.
#[inline(never)]
fn finish_plain<R: Ring, H: Hal, const IS_INDIRECT: bool>(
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
        after_dma(hal, &job);
        if job.plain_address().is_none() {
            return Some(used);
        }
        let is_ok = || requests.commands.status::<R>(id) == status::OK;
        match command.op {
            Op::Read if used.len == command.len as u32 + 1 && is_ok() => job.finish(Ok(0)),
            Op::Write if used.len == 1 && is_ok() => job.finish(Ok(0)),
            Op::Append if used.len == APPEND_TRAILER_BYTES => match requests.landed(id, command) {
                Some(offset) => job.finish(Ok(offset)),
                None => return Some(used),
            },
            _ => return Some(used),
        }
    }
}

/// The part of a queue that knows the block protocol.
pub(super) struct Requests {
    pub commands: Commands,
    pub zones: Zones,
    /// The one request for all zones that is being carried out zone by zone.
    pub sweep: Option<Sweep>,
    /// Legacy devices report lengths at will (2.7.8.1).
    checks_len: bool,
}

impl Requests {
    pub(super) fn new(hal: &impl Hal, terms: &Terms, depth: u16) -> Result<Self, Error> {
        Ok(Self {
            commands: Commands::new(hal, terms, depth)?,
            zones: Zones::new(&terms.limits),
            sweep: None,
            checks_len: terms.info.features.contains(Features::VERSION_1),
        })
    }

    /// Adds staged jobs to the ring until it is full.
    #[inline]
    pub(super) fn start<R: Ring, H: Hal>(&mut self, ring: &mut R, hal: &H, jobs: &mut Jobs) {
        while jobs.has_staged() {
            let other = match self.commands.is_indirect {
                true => start_plain::<R, H, true>(ring, &self.commands, hal, jobs),
                false => start_plain::<R, H, false>(ring, &self.commands, hal, jobs),
            };
            if !other.is_some_and(|id| self.start_other(ring, jobs, id)) {
                return;
            }
        }
    }

    /// Returns false if the job has to wait.
    #[cold]
    fn start_other<R: Ring>(&mut self, ring: &mut R, jobs: &mut Jobs, id: u16) -> bool {
        let Some(job) = jobs.at(id.into()) else { return true };
        let Command { op, flags, mut offset, len, .. } = job.command();
        let commands = &self.commands;
        let range = |flags| Some(commands.range_part(id, offset, len, flags));
        let (kind, first) = match op {
            Op::Read => (request_type::IN, None),
            Op::Write => (request_type::OUT, None),
            Op::Append => (request_type::ZONE_APPEND, None),
            Op::Flush => (request_type::FLUSH, None),
            Op::Discard => (request_type::DISCARD, range(0)),
            Op::WriteZeroes if flags.contains(Flags::NO_UNMAP) => {
                (request_type::WRITE_ZEROES, range(0))
            }
            Op::WriteZeroes => (request_type::WRITE_ZEROES, range(WRITE_ZEROES_FLAG_UNMAP)),
            Op::ZoneReport => (
                request_type::ZONE_REPORT,
                Some(commands.report_part(id, ZONE_REPORT_HEADER_BYTES)),
            ),
            Op::Zone(action) => (action_kind(action), None),
            Op::AllZones(ZoneAction::Reset) => (request_type::ZONE_RESET_ALL, None),
            Op::AllZones(action) => {
                let sweep = self.sweep.get_or_insert(Sweep::new(id, action, &self.zones));
                if sweep.id != id {
                    job.put_back();
                    return false;
                }
                match sweep.step() {
                    Step::Report { from } => {
                        offset = from;
                        (request_type::ZONE_REPORT, Some(commands.page_part()))
                    }
                    Step::Act { zone_start } => {
                        offset = zone_start;
                        (action_kind(action), None)
                    }
                }
            }
            _ => {
                job.finish(Err(ErrorKind::Unsupported.into()));
                return true;
            }
        };
        // For these two the specification wants sector 0: the range is in the data.
        let has_range = matches!(op, Op::Discard | Op::WriteZeroes);
        commands.set_header(id, kind, if has_range { 0 } else { offset });
        let part = if op.modifies() { readable } else { writable };
        let last =
            if op == Op::Append { commands.append_part(id) } else { commands.status_part::<R>(id) };
        let is_added = commands.add(ring, id, first, job.segments().map(part), last);
        if !is_added {
            job.put_back();
        }
        is_added
    }

    /// Ends the jobs that the device is done with. Returns whether there were any.
    ///
    /// # Errors
    /// If the ring can no longer be believed. The device may still touch what is in flight.
    #[inline]
    pub(super) fn finish<R: Ring, H: Hal>(
        &mut self,
        ring: &mut R,
        hal: &H,
        jobs: &mut Jobs,
    ) -> Result<bool, Error> {
        if !ring.look()? {
            return Ok(false);
        }
        // The bound holds even if the device answers each further command at once.
        for _ in 0..jobs.depth() {
            let other = match self.commands.is_indirect {
                true => finish_plain::<R, H, true>(ring, self, hal, jobs),
                false => finish_plain::<R, H, false>(ring, self, hal, jobs),
            };
            let Some(used) = other else { break };
            self.finish_other(ring, jobs, used)?;
        }
        Ok(true)
    }

    /// Where an append landed, if it succeeded and the device names a place inside the zone.
    #[inline]
    fn landed(&self, id: u16, append: Command) -> Option<u64> {
        let (sector, status) = self.commands.append_answer(id);
        self.zones.append_offset(append, sector).filter(|_| status == status::OK)
    }

    #[cold]
    fn finish_other<R: Ring>(
        &mut self,
        ring: &mut R,
        jobs: &mut Jobs,
        used: Used,
    ) -> Result<(), Error> {
        let Some(mut job) = jobs.at(used.id as usize) else { return Err(WRONG_ID) };
        let id = used.id as u16;
        let (command, commands) = (job.command(), &self.commands);
        let is_diagnosis =
            commands.kind(id) == request_type::ZONE_REPORT && is_diagnosed(command.op);
        let status = match command.op {
            Op::Append if !is_diagnosis => commands.append_answer(id).1,
            _ => commands.status::<R>(id),
        };
        let result = match status {
            // The id of an earlier request has come twice, and this one may still be running.
            NO_STATUS => return Err(WRONG_ID),
            _ if is_diagnosis => Err(self.zones.diagnose(command, &commands.scratch(id).report)),
            status::OK if self.checks_len && !is_plausible(command, used.len) => {
                Err(Error::new(ErrorKind::Protocol, &"the device reported a wrong length"))
            }
            status::OK => self.value(id, &mut job),
            // One status stands for many causes. The zone's state tells them apart.
            status::ZONE_INVALID_CMD if self.zones.exist() && is_diagnosed(command.op) => {
                let request = (id, request_type::ZONE_REPORT, self.zones.start_of(command.offset));
                let report = commands.report_part(id, 2 * ZONE_REPORT_HEADER_BYTES);
                if commands.add_question(ring, request, report) {
                    jobs.poll_again();
                    return Ok(());
                }
                Err(failure(status))
            }
            _ => Err(failure(status)),
        };
        let Some(mut sweep) = self.sweep.take_if(|sweep| sweep.id == id) else {
            job.finish(result);
            return Ok(());
        };
        match result.and_then(|_| sweep.advance(&self.zones, &self.commands.page)) {
            // Starting it anew gives each step a time-out of its own.
            Ok(true) => {
                self.sweep = Some(sweep);
                job.put_back();
            }
            outcome => job.finish(outcome.map(|_| 0)),
        }
        Ok(())
    }

    /// The value of a job that the device says it has done.
    fn value(&self, id: u16, job: &mut Job<'_>) -> Result<u64, Error> {
        let command = job.command();
        match command.op {
            Op::Append => self.landed(id, command).ok_or(Error::new(
                ErrorKind::Protocol,
                &"the device says that an append landed outside its zone",
            )),
            Op::ZoneReport => {
                let count = self.commands.scratch(id).report[0][0].get();
                self.zones.convert_report(command.offset, count, job.records())
            }
            _ => Ok(0),
        }
    }
}

#[inline]
fn readable(memory: Segment<'_>) -> Part {
    Part::readable(memory.dma_address(), memory.len() as u32)
}

#[inline]
fn writable(memory: Segment<'_>) -> Part {
    Part::writable(memory.dma_address(), memory.len() as u32)
}

fn direction(op: Op) -> Direction {
    if op.modifies() { Direction::ToDevice } else { Direction::FromDevice }
}

/// Lets the CPU see what the device may have written for `job`.
#[inline]
pub(super) fn after_dma<H: Hal>(hal: &H, job: &Job<'_>) {
    if !H::COHERENT && direction(job.command().op) == Direction::FromDevice {
        job.segments().for_each(|segment| hal.after_dma(segment));
    }
}

fn is_diagnosed(op: Op) -> bool {
    matches!(op, Op::Read | Op::Write | Op::Append)
}

/// Whether a device that did `command` could report `len`. Some leave the status out of the
/// count, and some count the data of a write.
fn is_plausible(command: Command, len: u32) -> bool {
    let (least, most) = match command.op {
        Op::Read => (command.len, command.len + 1),
        Op::Write => (0, command.len + 1),
        Op::Append => (0, command.len + u64::from(APPEND_TRAILER_BYTES)),
        Op::ZoneReport => (0, command.len + u64::from(ZONE_REPORT_HEADER_BYTES) + 1),
        Op::AllZones(_) => (0, u64::from(PAGE_BYTES) + 1),
        _ => (0, 1),
    };
    (least..=most).contains(&len.into())
}

fn failure(status: u8) -> Error {
    let error = match status {
        status::IOERR => ErrorKind::Io.into(),
        status::UNSUPP => ErrorKind::Unsupported.into(),
        status::ZONE_INVALID_CMD => ErrorKind::ZoneTransition.into(),
        status::ZONE_UNALIGNED_WP => ErrorKind::OffWritePointer.into(),
        status::ZONE_OPEN_RESOURCE => ErrorKind::TooManyOpenZones.into(),
        status::ZONE_ACTIVE_RESOURCE => ErrorKind::TooManyActiveZones.into(),
        status::NO_SPACE => ErrorKind::NoSpace.into(),
        _ => Error::new(ErrorKind::Protocol, &"the device answered with an unknown status"),
    };
    error.with_status(Status::Virtio(status))
}
