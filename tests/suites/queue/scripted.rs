//! A driver that only records, so that a test can play the device.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::{allocate, heap_slots};
use blkring::driver::{Driver, Job, Jobs, Tag};
use blkring::{Buffer, Command, ErrorKind, Limits, Op, Request, RequestError, ZoneLimits};

pub(crate) struct ScriptedDriver {
    limits: Limits,
    started: VecDeque<Tag>,
    /// The jobs that the queue has asked to cancel.
    pub(crate) cancelled: Vec<Tag>,
    pub(crate) quiesces: bool,
    pub(crate) capacity: Option<u64>,
}

// SAFETY: the driver never accesses a job's memory.
unsafe impl Driver for ScriptedDriver {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            self.started.push_back(job.tag());
        }
    }

    fn cancel(&mut self, _: &mut Jobs, tag: Tag) {
        self.cancelled.push(tag);
    }

    fn capacity(&mut self) -> Option<u64> {
        self.capacity
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.quiesces
    }
}

pub(crate) struct Harness(pub(crate) blkring_core::Queue<'static, ScriptedDriver>);

impl Harness {
    /// A queue of 8 on a device of 1 MiB in blocks of 512, with the limits that `adjust` sets.
    pub(crate) fn new(adjust: impl FnOnce(&mut Limits)) -> Self {
        Self::try_new(8, adjust).unwrap()
    }

    pub(crate) fn try_new(
        depth: usize,
        adjust: impl FnOnce(&mut Limits),
    ) -> Result<Self, RequestError> {
        let mut limits = Limits::new(1 << 20, 512);
        adjust(&mut limits);
        let driver = ScriptedDriver {
            limits,
            started: VecDeque::new(),
            cancelled: Vec::new(),
            quiesces: true,
            capacity: None,
        };
        blkring_core::Queue::new(driver, heap_slots(depth)).map(Self)
    }

    pub(crate) fn with<R>(&mut self, work: impl FnOnce(&mut ScriptedDriver, &mut Jobs) -> R) -> R {
        // SAFETY: the tests touch no job's memory and leave the driver in place.
        unsafe { self.0.drive(work) }
    }

    /// Polls, and takes the tags of the commands that reached the device.
    pub(crate) fn started(&mut self) -> Vec<Tag> {
        self.0.poll();
        self.with(|driver, _| driver.started.drain(..).collect())
    }

    pub(crate) fn job<R>(&mut self, tag: Tag, work: impl FnOnce(Job<'_>) -> R) -> R {
        self.with(|_, jobs| work(jobs.get(tag).unwrap()))
    }

    pub(crate) fn finish(&mut self, tag: Tag, result: Result<u64, ErrorKind>) {
        self.job(tag, |job| job.finish(result.map_err(Into::into)));
    }

    pub(crate) fn offsets(&mut self, tags: &[Tag]) -> Vec<u64> {
        tags.iter().map(|&tag| self.job(tag, |job| job.command().offset)).collect()
    }

    /// Pops every completion, and returns its user data and result.
    pub(crate) fn results(&mut self) -> Vec<(u64, Result<u64, ErrorKind>)> {
        std::iter::from_fn(|| self.0.pop())
            .map(|done| (done.user_data, done.result.map_err(|error| error.kind())))
            .collect()
    }

    /// Gives the queue a clock, in milliseconds, that only the test advances.
    pub(crate) fn manual_clock(&mut self) -> &'static AtomicU64 {
        let time_ms: &AtomicU64 = Box::leak(Box::default());
        let clock = move || Duration::from_millis(time_ms.load(Ordering::Relaxed));
        self.0.set_clock(Box::leak(Box::new(clock)));
        time_ms
    }

    /// Runs one request with `answer` as the device, and returns its commands and its result.
    pub(crate) fn run_with(
        &mut self,
        request: Request,
        mut answer: impl FnMut(Job<'_>),
    ) -> (Vec<Command>, Result<u64, RequestError>) {
        self.0.submit(request).unwrap();
        let mut commands = Vec::new();
        while let tags @ [_, ..] = &self.started()[..] {
            for &tag in tags {
                commands.push(self.job(tag, |job| job.command()));
                self.job(tag, &mut answer);
            }
        }
        (commands, self.0.pop().unwrap().result)
    }

    /// Runs one request that must succeed, and returns its commands in short.
    pub(crate) fn run(&mut self, request: Request) -> Vec<(Op, u64, u64)> {
        let (commands, result) = self.run_with(request, |job| job.finish(Ok(0)));
        assert_eq!(result, Ok(0));
        summarise(&commands)
    }
}

/// Sixteen sequential zones of 64 KiB, on a device that takes 1 KiB at a time.
pub(crate) fn zoned(limits: &mut Limits) {
    let mut zones = ZoneLimits::new(64 << 10, 16, 512);
    (zones.max_append, zones.max_capacity, zones.sequential_from) = (1024, 48 << 10, 0);
    (limits.zones, limits.max_transfer) = (Some(zones), 1024);
}

pub(crate) fn summarise(commands: &[Command]) -> Vec<(Op, u64, u64)> {
    commands.iter().map(|command| (command.op, command.offset, command.len)).collect()
}

/// A page-aligned buffer.
pub(crate) fn buffer(len: usize) -> Buffer {
    allocate(None, len).unwrap().take(len).unwrap()
}
