//! A queue on a zoned device, with the steps and assertions that the checks are made of.

use std::time::Duration;

use blkring::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable, ZoneType};
use blkring::{Buffer, Completion, Device, ErrorKind, Queue, Request, ZoneLimits};

const DEPTH: usize = 32;
const DEADLINE: Duration = Duration::from_secs(120);

/// `len` bytes in which every word tells its own position, counted from `first`. None is zero.
pub fn pattern(first: u64, len: u64) -> Vec<u8> {
    (first..first + len).step_by(8).flat_map(|position| (!position).to_le_bytes()).collect()
}

/// A zoned device under test. Every method panics if the device does not do as asked.
pub struct ZoneTester {
    pub(super) device: Device,
    pub(super) queue: Queue,
    pub(super) limits: ZoneLimits,
    /// The smallest write.
    pub(super) unit: u64,
    /// The sequential zones of full size that were empty at the start.
    pub(super) zones: Vec<Zone>,
    records: Option<Buffer>,
}

impl ZoneTester {
    /// Leaves the zones as they are.
    pub fn new(device: &Device) -> Self {
        let limits = device.limits();
        let zones = limits.zones.expect("the device is zoned");
        Self {
            device: device.clone(),
            queue: device.queue(DEPTH).expect("a queue"),
            limits: zones,
            unit: zones.write_granularity.max(limits.request_alignment).into(),
            zones: Vec::new(),
            records: Some(device.buffer(4096).expect("memory")),
        }
    }

    /// Resets all zones first.
    pub fn on_empty_zones(device: &Device) -> Self {
        let mut tester = Self::new(device);
        tester.run_ok(Request::all_zones(ZoneAction::Reset));
        tester.zones = tester.report();
        tester.zones.retain(|zone| {
            (zone.kind, zone.state, zone.len)
                == (ZoneType::SequentialRequired, ZoneState::Empty, tester.limits.size)
        });
        assert!(tester.zones.len() >= 4, "a reset leaves only {} empty zones", tester.zones.len());
        tester
    }

    /// The next completion.
    pub fn next_completion(&mut self) -> Completion {
        assert!(self.queue.wait(DEADLINE), "the device does not answer");
        self.queue.pop().expect("wait said that there is one")
    }

    /// Carries out one request, whatever its result.
    pub fn run(&mut self, request: Request) -> Completion {
        self.queue.submit(request).expect("the queue is empty");
        self.next_completion()
    }

    /// Keeps the queue full of `requests`, and returns their results in the same order.
    pub fn run_together(&mut self, requests: Vec<Request>) -> Vec<Result<u64, ErrorKind>> {
        let mut results = vec![Err(ErrorKind::Aborted); requests.len()];
        let mut waiting = requests.into_iter().zip(0..);
        for _ in 0..results.len() {
            let room = self.queue.depth() - self.queue.outstanding();
            for (request, index) in waiting.by_ref().take(room) {
                self.queue.submit(request.user_data(index)).expect("there is room");
            }
            let Completion { user_data, result, .. } = self.next_completion();
            results[user_data as usize] = result.map_err(|error| error.kind());
        }
        results
    }

    /// Carries out a request that has to succeed, and returns its value.
    #[track_caller]
    pub fn run_ok(&mut self, request: Request) -> u64 {
        let command = request.command();
        match self.run(request).result {
            Ok(value) => value,
            Err(error) => panic!("{command:?} failed: {error}"),
        }
    }

    /// Asserts that the request fails with `kind` and changes no zone, as a table predicts.
    #[track_caller]
    pub fn assert_refused(&mut self, request: Request, kind: ErrorKind) {
        let (command, table) = (request.command(), self.table());
        let result = self.run(request).result;
        assert_eq!(result.map_err(|error| error.kind()), Err(kind), "{command:?} gave {result:?}");
        assert_eq!(self.report(), table.zones(0).collect::<Vec<_>>(), "after {command:?}");
        let predicted = table.check(command).map_err(|error| error.kind());
        assert_eq!(predicted, Err(kind), "the table's prediction for {command:?}");
    }

    /// A buffer that holds [`pattern`].
    pub fn data(&self, first: u64, len: u64) -> Buffer {
        let mut buffer = self.device.buffer(len as usize).expect("memory");
        buffer.copy_from_slice(&pattern(first, len));
        buffer
    }

    /// A request that writes the pattern of its own offset.
    pub fn write_request(&self, offset: u64, len: u64) -> Request {
        Request::write(offset, self.data(offset, len))
    }

    /// Writes the pattern of `offset` there.
    #[track_caller]
    pub fn write(&mut self, offset: u64, len: u64) {
        self.run_ok(self.write_request(offset, len));
    }

    /// Changes the state of a zone.
    #[track_caller]
    pub fn act(&mut self, action: ZoneAction, zone: Zone) {
        self.run_ok(Request::zone(action, zone.start));
    }

    /// Asserts what the device holds at `offset`.
    #[track_caller]
    pub fn assert_data(&mut self, offset: u64, expected: &[u8]) {
        let mut buffer = self.device.buffer(expected.len()).expect("memory");
        buffer.fill(0x55);
        let completion = self.run(Request::read(offset, buffer));
        assert_eq!(completion.result, Ok(0), "reading at {offset}");
        assert!(completion.bytes() == Some(expected), "wrong data at {offset}");
    }

    /// Asserts a zone's state, and how far its write pointer is from its start.
    #[track_caller]
    pub fn assert_state(&mut self, zone: Zone, state: ZoneState, written: u64) {
        let now = self.page(zone.start)[0];
        let expected =
            changed(zone, |it| (it.state, it.write_pointer) = (state, zone.start + written));
        assert_eq!(now, expected);
    }

    /// Every zone.
    pub fn report(&mut self) -> Vec<Zone> {
        let (mut zones, mut offset) = (Vec::new(), 0);
        while offset < self.queue.limits().capacity {
            zones.extend(self.page(offset));
            let end = zones.last().map_or(0, |last| last.start + last.len);
            assert!(end > offset, "the report makes no progress at {offset}");
            offset = end;
        }
        zones
    }

    /// A table loaded from a report.
    pub fn table(&mut self) -> ZoneTable<Vec<ZoneSlot>> {
        let slots = vec![ZoneSlot::new(); self.limits.count as usize];
        let mut table = ZoneTable::new(self.queue.limits(), slots).expect("sound limits");
        for zone in self.report() {
            table.load(zone).unwrap_or_else(|error| panic!("{zone:?}: {error}"));
        }
        table
    }

    fn page(&mut self, offset: u64) -> Vec<Zone> {
        let records = self.records.take().expect("no report is in flight");
        let completion = self.run(Request::zone_report(offset, records));
        assert!(completion.result.is_ok(), "reporting from {offset}: {:?}", completion.result);
        let zones = completion.zones().collect();
        self.records = completion.into_buffer();
        zones
    }

    /// A write and, where the device has them, an append: each would add `len` bytes to `zone`,
    /// which holds `written`.
    pub(super) fn write_and_append(&self, zone: Zone, written: u64, len: u64) -> Vec<Request> {
        let offset = zone.start + written;
        let append = (len <= self.limits.max_append.into())
            .then(|| Request::append(zone.start, self.data(offset, len)));
        append.into_iter().chain([self.write_request(offset, len)]).collect()
    }
}

/// `zone`, after `change`.
pub fn changed(mut zone: Zone, change: impl FnOnce(&mut Zone)) -> Zone {
    change(&mut zone);
    zone
}
