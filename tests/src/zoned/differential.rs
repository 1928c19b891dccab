//! The same random requests, legal and not, to a device and to a [`ZoneTable`].

use std::collections::HashMap;

use blkring::devices::Random;
use blkring::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable};
use blkring::{Buffer, Command, Device, ErrorKind, Flags, Op, Request};

use super::{ZoneTester, changed, pattern};

const ACTIONS: [ZoneAction; 4] =
    [ZoneAction::Open, ZoneAction::Close, ZoneAction::Finish, ZoneAction::Reset];
/// The longest transfer, in units of the smallest write.
const MAX_UNITS: u64 = 6;

/// Whose behaviour to expect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Controller {
    /// That of the table, without exception.
    Exact,
    /// QEMU's, which departs from ZNS twice. It closes a zone to make room before it finds that
    /// the active limit refuses the request. And it opens all zones one by one, so that with too
    /// little room it stops halfway, or reopens a zone that it has just closed.
    Qemu,
    /// That of QEMU's virtio-blk over null_blk. null_blk has its own choice of the zone to close, and
    /// closes none at the active limit. It opens a zone in order to finish it, and makes a zone that
    /// is closed with no data empty. QEMU writes an append to a full zone into the next zone, so none
    /// is sent.
    QemuOverNullBlk,
}

/// Which cases a run exercised, so that a test can assert that it covered them.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// How many requests succeeded.
    pub accepted: u32,
    /// How many were refused, for each reason.
    pub refused: HashMap<ErrorKind, u32>,
    /// How often the device closed a zone to open another.
    pub implicit_closes: u32,
    /// How often one of the controller's known deviations was allowed for.
    pub deviations: u32,
}

/// Sends `count` requests, and compares each result, all data read, and a full report after each.
/// Zones of a few blocks make for the most transitions.
pub fn differential(device: &Device, controller: Controller, seed: u64, count: u32) -> Coverage {
    let mut tester = ZoneTester::on_empty_zones(device);
    let mut run = Run {
        table: tester.table(),
        spare: Some(tester.data(0, MAX_UNITS * tester.0.unit)),
        tester,
        random: Random::new(seed),
        written: HashMap::new(),
        controller,
        coverage: Coverage::default(),
    };
    for step in 0..count {
        let command = run.choose();
        run.compare(command, &format!("seed {seed}, step {step}: {command:?}"));
    }
    run.coverage
}

struct Run {
    tester: ZoneTester,
    table: ZoneTable<Vec<ZoneSlot>>,
    random: Random,
    /// The buffer of every transfer, while none is in flight.
    spare: Option<Buffer>,
    /// For each unit written since its zone's reset: where its pattern starts, or `None` for zeros.
    written: HashMap<u64, Option<u64>>,
    controller: Controller,
    coverage: Coverage,
}

impl Run {
    fn choose(&mut self) -> Command {
        let (unit, limits) = (self.tester.0.unit, self.tester.0.limits);
        let zone = self.choose_zone();
        let random = &mut self.random;
        let len = match zone.remaining() {
            left if (1..=MAX_UNITS * unit).contains(&left) && random.one_in(3) => left,
            _ => (1 + random.below(MAX_UNITS)) * unit,
        };
        let anywhere = zone.start + random.below(limits.size / unit + 1) * unit;
        let (pointer, start) =
            if random.one_in(10) { (anywhere, anywhere) } else { (zone.write_pointer, zone.start) };
        let action = ACTIONS[random.below(4) as usize];
        let (op, offset, len) = match random.below(100) {
            0..25 => (Op::Write, pointer, len),
            25..30 => (Op::WriteZeroes, pointer, len),
            30..50 => (Op::Append, start, len),
            50..60 => (Op::Read, zone.start + random.below(1 + zone.capacity / unit) * unit, len),
            60..68 => (Op::Zone(ZoneAction::Open), start, 0),
            68..96 => (Op::Zone(action), start, 0),
            _ => (Op::AllZones(action), 0, 0),
        };
        let is_fua = matches!(op, Op::Write | Op::Append) && random.one_in(16);
        let mut command = Command::new(op, offset, len);
        command.flags.set(Flags::FUA, is_fua);
        command
    }

    /// Favours active zones, so that some of them fill up.
    fn choose_zone(&mut self) -> Zone {
        let mut zones: Vec<_> = self.table.zones(0).collect();
        if self.table.active_count() != 0 && self.random.one_in(3) {
            zones.retain(|zone| zone.state.is_active());
        }
        zones[self.random.below(zones.len() as u64) as usize]
    }

    fn compare(&mut self, command: Command, place: &str) {
        let (victim, mark) = (self.table.next_to_close(), self.random.next_u64() >> 8);
        let exceeds_open_limit = self.table.active_count() > self.tester.0.limits.max_open
            && self.tester.0.limits.max_open != 0;
        let is_null_blk = self.controller == Controller::QemuOverNullBlk;
        let null_blk_may_refuse = is_null_blk && self.null_blk_may_refuse(command);
        let expected = self.table.apply(command).map_err(|error| error.kind());
        if is_null_blk && command.op == Op::Append && expected == Err(ErrorKind::ZoneFull) {
            return self.coverage.deviations += 1;
        }
        let found = self.send(command, mark);
        let met_limit =
            matches!(found, Err(ErrorKind::TooManyOpenZones | ErrorKind::TooManyActiveZones));
        if null_blk_may_refuse && met_limit && expected.is_ok() {
            self.table = self.tester.table();
            return self.coverage.deviations += 1;
        }
        let is_qemu = self.controller == Controller::Qemu;
        if is_qemu && exceeds_open_limit && command.op == Op::AllZones(ZoneAction::Open) {
            assert!(found == expected || found == Err(ErrorKind::TooManyOpenZones), "{place}");
            self.coverage.deviations += 1;
            // However far it got, closing all zones brings the two together again.
            return self.compare(Request::all_zones(ZoneAction::Close).command(), place);
        }
        assert_eq!(found, expected, "{place}");
        match found {
            Ok(value) => self.accept(command, value, mark, place),
            Err(kind) => *self.coverage.refused.entry(kind).or_default() += 1,
        }
        if let Some(victim) = victim {
            if is_qemu && found == Err(ErrorKind::TooManyActiveZones) {
                self.table
                    .load(changed(victim, |it| it.state = ZoneState::Closed))
                    .expect("its own zone");
                self.coverage.deviations += 1;
            } else if !matches!(command.op, Op::Zone(ZoneAction::Close) | Op::AllZones(_)) {
                let state = self.table.zone(victim.start).map(|zone| zone.state);
                self.coverage.implicit_closes += u32::from(state == Some(ZoneState::Closed));
            }
        }
        let report = self.tester.report();
        if is_null_blk {
            self.follow_closes_of_null_blk(&report);
        }
        assert_eq!(report, self.table.zones(0).collect::<Vec<_>>(), "{place}");
    }

    /// Whether null_blk may run out of open or active zones for a `command` that the table allows.
    fn null_blk_may_refuse(&self, command: Command) -> bool {
        let limits = self.tester.0.limits;
        let is_at_open_limit = self.table.open_count() == limits.max_open;
        let is_at_active_limit = self.table.active_count() == limits.max_active;
        match command.op {
            Op::Zone(ZoneAction::Finish) | Op::AllZones(ZoneAction::Finish) => {
                is_at_open_limit || is_at_active_limit
            }
            Op::AllZones(ZoneAction::Open) => is_at_active_limit,
            _ => is_at_open_limit && is_at_active_limit,
        }
    }

    /// Loads the zones that differ from the table's only in whether or how they were closed.
    fn follow_closes_of_null_blk(&mut self, report: &[Zone]) {
        use ZoneState::{Closed, Empty, ImplicitlyOpen};
        let mut has_deviated = false;
        for &found in report {
            let expected = self.table.zone(found.start).expect("the table has every zone");
            if matches!(
                (expected.state, found.state),
                (Closed, Empty | ImplicitlyOpen) | (ImplicitlyOpen, Closed)
            ) && found.write_pointer == expected.write_pointer
            {
                self.table.load(found).expect("a reported zone");
                has_deviated = true;
            }
        }
        self.coverage.deviations += u32::from(has_deviated);
    }

    /// Data is the pattern that starts at `mark`.
    fn send(&mut self, command: Command, mark: u64) -> Result<u64, ErrorKind> {
        let Command { op, flags, offset, len, .. } = command;
        let mut data = || {
            let mut buffer = self.spare.take().expect("no transfer is in flight");
            buffer.set_len(len as usize);
            buffer.copy_from_slice(&pattern(mark, len));
            buffer
        };
        let request = match op {
            Op::Read => Request::read(offset, data()),
            Op::Write => Request::write(offset, data()),
            Op::Append => Request::append(offset, data()),
            Op::WriteZeroes => Request::write_zeroes(offset, len),
            Op::Zone(action) => Request::zone(action, offset),
            Op::AllZones(action) => Request::all_zones(action),
            _ => unreachable!("{op:?} is never chosen"),
        };
        let completion = self.tester.run(request.flags(flags));
        let result = completion.result.map_err(|error| error.kind());
        self.spare = self.spare.take().or(completion.into_buffer());
        result
    }

    /// Notes what a successful request wrote or erased, or checks what it read.
    fn accept(&mut self, command: Command, value: u64, mark: u64, place: &str) {
        self.coverage.accepted += 1;
        let unit = self.tester.0.unit;
        let offset = if command.op == Op::Append { value } else { command.offset };
        for done in (0..command.len).step_by(unit as usize) {
            if command.op != Op::Read {
                let first = (command.op != Op::WriteZeroes).then_some(mark + done);
                self.written.insert(offset + done, first);
            } else if let Some(first) = self.written.get(&(offset + done)) {
                let expected = first.map_or(vec![0; unit as usize], |first| pattern(first, unit));
                let read = self.spare.as_ref().expect("the read is over");
                assert!(read[done as usize..].starts_with(&expected), "wrong data; {place}");
            }
        }
        if matches!(command.op, Op::Zone(ZoneAction::Reset) | Op::AllZones(ZoneAction::Reset)) {
            let is_kept = |zone: Zone| zone.state != ZoneState::Empty;
            self.written.retain(|offset, _| self.table.zone(*offset).is_some_and(is_kept));
        }
    }
}
