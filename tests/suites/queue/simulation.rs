//! Seeded random runs of splitting, cancellation and deadlines, on a device that completes jobs in
//! any order, in part, with errors, or not at all until the queue is closed.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blkring::devices::Random;
use blkring::driver::Tag;
use blkring::{Command, Completion, Counters, ErrorKind, Flags, Op, Request, ZoneLimits};

use crate::scripted::{Harness, buffer};

/// Each request has a range of its own, so a job's offset tells whose it is.
const RANGE_BYTES: u64 = 1 << 20;

struct Outstanding {
    command: Command,
    address: usize,
    /// Which blocks the device has done.
    blocks: Vec<bool>,
    is_cancelled: bool,
    may_fail: bool,
}

struct Simulation {
    harness: Harness,
    random: Random,
    is_zoned: bool,
    requests: HashMap<u64, Outstanding>,
    in_flight: Vec<(Tag, Command)>,
    next_id: u64,
    last_write_offset: u64,
    expected: Counters,
}

impl Simulation {
    fn submit(&mut self) {
        let (id, random) = (self.next_id, &mut self.random);
        let most_blocks = if random.one_in(3) { 100 } else { 2 };
        let (offset, len) = (id * RANGE_BYTES, (1 + random.below(most_blocks)) * 512);
        let memory = buffer(len as usize);
        let address = memory.as_ptr().addr();
        let mut request = match random.below(5) {
            0 => Request::write(offset, memory).flags(Flags::FUA),
            1 => Request::write(offset, memory),
            2 if !self.is_zoned => Request::write_zeroes(offset, len),
            _ => Request::read(offset, memory),
        };
        let may_fail = random.one_in(5);
        if may_fail {
            request = request.timeout(Duration::from_millis(random.below(40)));
        }
        let (command, blocks) = (request.command(), vec![false; len as usize / 512]);
        let is_accepted = self.harness.0.submit(request.user_data(id)).is_ok();
        assert_eq!(is_accepted, self.requests.len() < self.harness.0.depth());
        if is_accepted {
            let request = Outstanding { command, address, blocks, is_cancelled: false, may_fail };
            self.requests.insert(id, request);
            self.next_id += 1;
        }
    }

    fn poll(&mut self) {
        for tag in self.harness.started() {
            let (command, address) = self.harness.job(tag, |job| {
                (job.command(), job.segments().next().map(|first| first.as_ptr().addr()))
            });
            self.in_flight.push((tag, command));
            if command.op == Op::Flush {
                continue;
            }
            let request = &self.requests[&(command.offset / RANGE_BYTES)];
            assert!(!request.is_cancelled, "a piece started after its request was cancelled");
            if request.command.op != Op::WriteZeroes {
                let skipped = (command.offset % RANGE_BYTES) as usize;
                assert_eq!(address, Some(request.address + skipped));
            }
            if self.is_zoned && command.op == Op::Write {
                assert!(command.offset >= self.last_write_offset, "a write overtook another");
                self.last_write_offset = command.offset;
            }
        }
    }

    fn finish_job(&mut self) {
        if self.in_flight.is_empty() {
            return;
        }
        let position = self.random.below(self.in_flight.len() as u64) as usize;
        let (tag, command) = self.in_flight.swap_remove(position);
        if command.op == Op::Flush {
            return self.harness.finish(tag, Ok(0));
        }
        let request = self.requests.get_mut(&(command.offset / RANGE_BYTES)).unwrap();
        let len = match self.random.below(60) {
            0 => {
                request.may_fail = true;
                return self.harness.finish(tag, Err(ErrorKind::Io));
            }
            1..6 if command.op == Op::WriteZeroes => {
                return self.harness.finish(tag, Err(ErrorKind::Unsupported));
            }
            6..9 if !self.is_zoned => return self.harness.job(tag, |job| job.put_back()),
            9..15 if !self.is_zoned => 512,
            _ => command.len,
        };
        let first = (command.offset % RANGE_BYTES / 512) as usize;
        for block in &mut request.blocks[first..][..len as usize / 512] {
            assert!(!*block || request.command.op == Op::WriteZeroes, "a block was done twice");
            *block = true;
        }
        self.harness
            .job(tag, |job| if len < command.len { job.advance(len) } else { job.finish(Ok(0)) });
    }

    fn cancel(&mut self) {
        let id = self.next_id.wrapping_sub(self.random.below(10));
        let is_found = self.harness.0.cancel(id);
        match self.requests.get_mut(&id) {
            Some(request) => (request.is_cancelled, request.may_fail) = (true, true),
            None => assert!(!is_found),
        }
    }

    fn pop(&mut self) -> bool {
        let Some(done) = self.harness.0.pop() else { return false };
        let (id, result) = (done.user_data, done.result);
        let is_its_job = |job: &Command| job.op != Op::Flush && job.offset / RANGE_BYTES == id;
        assert!(!self.in_flight.iter().any(|(_, job)| is_its_job(job)), "completed too early");
        let request = take_request(&mut self.requests, done);
        self.expected.requests += 1;
        match (result, request.command.op) {
            (Ok(_), Op::Read) => self.expected.bytes_read += request.command.len,
            (Ok(_), Op::Write) => self.expected.bytes_written += request.command.len,
            (Ok(_), _) => {}
            (Err(error), _) => {
                assert!(request.may_fail, "{error}");
                self.expected.errors += 1;
                self.expected.timeouts += u64::from(error.kind() == ErrorKind::TimedOut);
            }
        }
        true
    }
}

/// Checks a completion against its request, which it removes.
fn take_request(requests: &mut HashMap<u64, Outstanding>, done: Completion) -> Outstanding {
    let request = requests.remove(&done.user_data).expect("a request completes only once");
    assert_eq!(done.command(), request.command);
    assert!(done.result.is_err() || !request.blocks.contains(&false), "a block was left out");
    let address = done.into_buffer().map(|buffer| buffer.as_ptr().addr());
    assert_eq!(address, (request.command.op != Op::WriteZeroes).then_some(request.address));
    request
}

fn run(seed: u64) {
    let (depth, is_zoned) = ([1, 2, 3, 8, 16, 64][seed as usize % 6], seed % 12 >= 6);
    let harness = Harness::try_new(depth, |limits| {
        (limits.capacity, limits.max_transfer, limits.max_write_zeroes) = (1 << 40, 1024, 2048);
        limits.zones = is_zoned.then(|| ZoneLimits::new(RANGE_BYTES, 1 << 20, 512));
    });
    let mut this = Simulation {
        harness: harness.unwrap(),
        random: Random::new(seed),
        is_zoned,
        requests: HashMap::new(),
        in_flight: Vec::new(),
        next_id: 0,
        last_write_offset: 0,
        expected: Counters::default(),
    };
    let time_ms = this.harness.manual_clock();
    for step in 0..3000 {
        // Phases with few submissions let pieces borrow the slots that the next phase wants back.
        let is_busy = step % 500 >= 400;
        match this.random.below(100) {
            0 => this.submit(),
            1..60 if is_busy => this.submit(),
            1..60 => this.finish_job(),
            60..80 => this.poll(),
            80..84 => _ = time_ms.fetch_add(1, Relaxed),
            84..87 => this.cancel(),
            87..90 => this.finish_job(),
            _ => _ = this.pop(),
        }
        if step % 100 == 0 {
            while this.pop() {}
            assert_eq!(this.harness.0.counters(), this.expected);
        }
    }
    while seed % 24 >= 12 && !this.requests.is_empty() {
        this.poll();
        assert!(this.pop() || !this.in_flight.is_empty(), "the queue is stuck");
        this.finish_job();
    }
    this.harness.0.close_with(|done| _ = take_request(&mut this.requests, done));
    assert!(this.requests.is_empty());
}

#[test]
fn every_request_completes_once_with_its_own_memory() {
    for seed in 0..240 {
        println!("seed {seed}");
        run(seed);
    }
}
