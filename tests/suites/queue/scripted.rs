//! A driver that only records, so that a test can play the device.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::collections::VecDeque;

use blkring::backend::{allocate, heap_slots};
use blkring::driver::{Driver, Job, Jobs, Tag};
use blkring::{Buffer, Command, Limits, Op, Request, RequestError};

pub(crate) struct ScriptedDriver {
    limits: Limits,
    started: VecDeque<Tag>,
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
        let driver =
            ScriptedDriver { limits, started: VecDeque::new(), quiesces: true, capacity: None };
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

    /// Runs one request with `answer` as the device, and returns its commands and its result.
    pub(crate) fn run_with(
        &mut self,
        request: Request,
        mut answer: impl FnMut(Job<'_>),
    ) -> (Vec<Command>, Result<u64, RequestError>) {
        self.0.submit(request).unwrap();
        let mut commands = Vec::new();
        while let [tag] = self.started()[..] {
            commands.push(self.job(tag, |job| job.command()));
            self.job(tag, &mut answer);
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

pub(crate) fn summarise(commands: &[Command]) -> Vec<(Op, u64, u64)> {
    commands.iter().map(|command| (command.op, command.offset, command.len)).collect()
}

/// A page-aligned buffer.
pub(crate) fn buffer(len: usize) -> Buffer {
    allocate(None, len).unwrap().take(len).unwrap()
}
