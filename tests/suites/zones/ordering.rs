//! Split writes and emulated FUA, on a device with a small transfer limit that completes out of
//! order.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use blkring::devices::Random;
use blkring::driver::{Driver, Job, Jobs, Tag};
use blkring::zone::{ZoneAction, ZoneSlot, ZoneState, ZoneTable};
use blkring::{Command, Device, ErrorKind, Flags, Limits, Op, Request, RequestError, ZoneLimits};
use blkring_tests::zoned::{self, Controller, ZoneTester, pattern};

const BLOCK: u64 = 512;
const ZONE_BYTES: u64 = 256 << 10;
const ZONES: u64 = 8;

fn limits() -> Limits {
    let mut zones = ZoneLimits::new(ZONE_BYTES, ZONES, BLOCK as u32);
    (zones.max_append, zones.sequential_from) = (2 * BLOCK as u32, 0);
    let mut limits = Limits::new(ZONE_BYTES * ZONES, BLOCK as u32);
    (limits.max_transfer, limits.zones) = (3 * BLOCK as u32, Some(zones));
    limits
}

struct Disk {
    table: ZoneTable<Vec<ZoneSlot>>,
    bytes: Vec<u8>,
    /// The blocks whose writes have completed, and those of them that a flush has covered.
    completed: HashSet<u64>,
    durable: HashSet<u64>,
    /// How many completions have overtaken an older command.
    reorderings: u32,
}

impl Disk {
    fn execute(&mut self, job: &mut Job<'_>) -> Result<u64, RequestError> {
        let command = job.command();
        assert!(command.len <= 3 * BLOCK && command.flags.is_empty(), "{command:?}");
        let value = self.table.apply(command)?;
        let offset = if command.op == Op::Append { value } else { command.offset };
        let stored = self.bytes[offset as usize..].iter_mut();
        match command.op {
            Op::Read => job.bytes_mut().flatten().zip(stored).for_each(|(to, from)| *to = *from),
            Op::Write | Op::Append => {
                job.bytes().flatten().zip(stored).for_each(|(from, to)| *to = *from);
            }
            Op::ZoneReport => {
                let records = job.records().iter_mut().zip(self.table.zones(offset));
                return Ok(records.map(|(record, zone)| *record = zone.to_record()).count() as u64);
            }
            _ => {}
        }
        Ok(value)
    }
}

/// When the device carries a command out.
#[derive(Clone, Copy, PartialEq)]
enum Execution {
    OnArrival,
    /// Just before it completes, and so in any order.
    OnCompletion,
}

struct Pending {
    tag: Tag,
    result: Option<Result<u64, RequestError>>,
    /// For a flush: the blocks that it makes durable.
    covers: HashSet<u64>,
}

struct ReorderingDriver {
    disk: Arc<Mutex<Disk>>,
    execution: Execution,
    random: Random,
    pending: Vec<Pending>,
}

// SAFETY: the driver accesses a job's memory only with the CPU, and only during `poll`.
unsafe impl Driver for ReorderingDriver {
    fn limits(&self) -> Limits {
        limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut disk = self.disk.lock().unwrap();
        while let Some(mut job) = jobs.start() {
            let is_flush = job.command().op == Op::Flush;
            let covers = if is_flush { &disk.completed - &disk.durable } else { HashSet::new() };
            let result = (self.execution == Execution::OnArrival).then(|| disk.execute(&mut job));
            self.pending.push(Pending { tag: job.tag(), result, covers });
        }
        if self.pending.is_empty() || self.random.one_in(4) {
            return;
        }
        let position = self.random.below(self.pending.len() as u64) as usize;
        let Pending { tag, result, covers } = self.pending.remove(position);
        let mut job = jobs.get(tag).unwrap();
        let result = result.unwrap_or_else(|| disk.execute(&mut job));
        if job.command().op == Op::Write && result.is_ok() {
            disk.completed.extend(blocks(job.command()));
        }
        disk.durable.extend(covers);
        disk.reorderings += u32::from(position != 0);
        job.finish(result);
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

fn blocks(Command { offset, len, .. }: Command) -> impl Iterator<Item = u64> {
    (offset..offset + len).step_by(BLOCK as usize)
}

fn device(execution: Execution, seed: u64) -> (Device, Arc<Mutex<Disk>>) {
    let disk = Arc::new(Mutex::new(Disk {
        table: ZoneTable::new(&limits(), vec![ZoneSlot::new(); ZONES as usize]).unwrap(),
        bytes: vec![0; (ZONE_BYTES * ZONES) as usize],
        completed: HashSet::new(),
        durable: HashSet::new(),
        reorderings: 0,
    }));
    let shared = disk.clone();
    let new_driver = move || ReorderingDriver {
        disk: shared.clone(),
        execution,
        random: Random::new(seed),
        pending: Vec::new(),
    };
    (Device::from_driver(new_driver).unwrap(), disk)
}

/// A write or a write zeroes of up to four commands, half of them with FUA, and what it stores.
fn random_write(tester: &ZoneTester, random: &mut Random, offset: u64) -> (Request, Vec<u8>) {
    let len = (1 + random.below(10)) * BLOCK;
    let flags = if random.one_in(2) { Flags::FUA } else { Flags::empty() };
    if random.one_in(5) {
        return (Request::write_zeroes(offset, len).flags(flags), vec![0; len as usize]);
    }
    (tester.write_request(offset, len).flags(flags), pattern(offset, len))
}

#[test]
fn the_slow_path_conforms() {
    let (device, _) = device(Execution::OnArrival, 1);
    zoned::conformance(&device);
}

#[test]
fn the_slow_path_refuses_what_the_table_predicts() {
    let (device, _) = device(Execution::OnArrival, 1);
    assert!(zoned::differential(&device, Controller::Exact, 3, 5000).accepted > 1000);
}

#[test]
fn writes_reach_a_zone_in_the_order_of_their_submission() {
    for seed in 0..20 {
        let (device, disk) = device(Execution::OnArrival, seed);
        let (mut tester, mut random) = (ZoneTester::new(&device), Random::new(!seed));
        let (mut contents, mut requests) = ([const { Vec::new() }; 3], Vec::new());
        for _ in 0..100 {
            let index = random.below(3);
            let content = &mut contents[index as usize];
            let offset = index * ZONE_BYTES + content.len() as u64;
            // An append takes its turn too, or the writes behind it would miss the pointer.
            let (request, bytes) = if random.one_in(6) {
                let data = tester.data(offset, BLOCK);
                (Request::append(index * ZONE_BYTES, data), pattern(offset, BLOCK))
            } else {
                random_write(&tester, &mut random, offset)
            };
            requests.push(request);
            content.extend(bytes);
        }
        requests.push(Request::all_zones(ZoneAction::Finish));
        let results = tester.run_together(requests);
        assert!(results.iter().all(Result::is_ok), "seed {seed}: {results:?}");
        for (content, index) in contents.iter().zip(0..) {
            tester.assert_data(index * ZONE_BYTES, content);
        }
        assert!(disk.lock().unwrap().reorderings > 10, "seed {seed} shuffled nothing");
    }
}

/// NVMe does not order the commands in flight, so only one piece of a write may be in flight.
#[test]
fn one_write_for_each_zone_survives_any_order_and_is_durable_if_asked() {
    for seed in 0..20 {
        let (device, disk) = device(Execution::OnCompletion, seed);
        let (tester, mut random) = (ZoneTester::new(&device), Random::new(!seed));
        let mut queue = device.queue(ZONES as usize).unwrap();
        let mut commands = Vec::new();
        let mut submit = |queue: &mut blkring::Queue, commands: &mut Vec<_>, offset| {
            let (request, _) = random_write(&tester, &mut random, offset);
            commands.push(request.command());
            queue.submit(request.user_data(commands.len() as u64 - 1)).unwrap();
        };
        (0..ZONES).for_each(|index| submit(&mut queue, &mut commands, index * ZONE_BYTES));
        while queue.wait(std::time::Duration::from_secs(60)) {
            let completion = queue.pop().unwrap();
            let command: Command = commands[completion.user_data as usize];
            assert_eq!(completion.result, Ok(0), "seed {seed}: {command:?}");
            let durable = disk.lock().unwrap().durable.clone();
            let is_durable = blocks(command).all(|block| durable.contains(&block));
            assert!(is_durable || command.flags.is_empty(), "seed {seed}: {command:?}");
            if commands.len() < 50 {
                submit(&mut queue, &mut commands, command.offset + command.len);
            }
        }
        assert_eq!((commands.len(), queue.outstanding()), (50, 0));
    }
}

#[test]
fn a_split_write_that_fails_holds_nothing_up() {
    let (device, _) = device(Execution::OnArrival, 1);
    let mut tester = ZoneTester::new(&device);
    let zone = tester.report()[0];
    let requests =
        [(BLOCK, 8 * BLOCK), (0, ZONE_BYTES + BLOCK), (0, 8 * BLOCK), (8 * BLOCK, BLOCK)];
    let requests = requests.map(|(offset, len)| tester.write_request(offset, len));
    let expected = [Err(ErrorKind::OffWritePointer), Err(ErrorKind::ZoneBoundary), Ok(0), Ok(0)];
    assert_eq!(tester.run_together(requests.into()), expected);
    tester.assert_state(zone, ZoneState::ImplicitlyOpen, 9 * BLOCK);
}
