//! A disk in memory that completes nothing until enough requests have reached it.

#![allow(unsafe_code, reason = "implements Driver")]

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use blkring::backend::{Backend, Channel, QueueOptions, Waker, event_fd, lock, signal};
use blkring::driver::{Driver, Jobs, Tag};
use blkring::{Device, Error, ErrorKind, Limits, Op, Result};

const BYTES: usize = 1 << 20;

/// How a device's queues can be used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Queues {
    One,
    /// Any number, and they are cheap, as a file's are.
    Cheap,
}

pub(crate) struct Gate {
    queues: Queues,
    state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) bytes: Vec<u8>,
    pub(crate) arrivals: usize,
    pub(crate) flushes: usize,
    pub(crate) fails_writes: bool,
    /// Whether each tick abandons the requests that are held.
    pub(crate) abandons: bool,
    /// Requests complete once there have been this many arrivals.
    opens_at: usize,
    interrupts: Vec<Weak<OwnedFd>>,
}

impl State {
    fn interrupt_all(&self) {
        self.interrupts.iter().filter_map(Weak::upgrade).for_each(signal);
    }
}

impl Gate {
    /// A device whose gate is open.
    pub(crate) fn device(queues: Queues) -> (Arc<Self>, Device) {
        let state = Mutex::new(State { bytes: vec![0; BYTES], ..State::default() });
        let gate = Arc::new(Self { queues, state });
        (gate.clone(), Device::from_backend(gate, false).unwrap())
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Holds every request until `count` more have arrived.
    pub(crate) fn close_for(&self, count: usize) {
        let mut state = self.state();
        state.opens_at = state.arrivals.saturating_add(count);
    }

    pub(crate) fn close(&self) {
        self.close_for(usize::MAX);
    }

    pub(crate) fn open(&self) {
        self.close_for(0);
        self.state().interrupt_all();
    }
}

impl Backend for Gate {
    fn driver(&self) -> &'static str {
        "gate"
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::new(BYTES as u64, 512);
        limits.flush_needed = true;
        limits
    }

    fn has_cheap_queues(&self) -> bool {
        self.queues == Queues::Cheap
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        let (interrupt, mut state) = (Arc::new(event_fd()?), self.state());
        state.interrupts.retain(|interrupt| interrupt.strong_count() != 0);
        if self.queues == Queues::One && !state.interrupts.is_empty() {
            return Err(Error::new(ErrorKind::Busy, "there is only one queue"));
        }
        state.interrupts.push(Arc::downgrade(&interrupt));
        Ok(Box::new(GateChannel { gate: self.clone(), interrupt, held: Vec::new() }))
    }
}

struct GateChannel {
    gate: Arc<Gate>,
    interrupt: Arc<OwnedFd>,
    held: Vec<Tag>,
}

// SAFETY: a job's memory is accessed only by the CPU, and only during `poll`.
unsafe impl Driver for GateChannel {
    fn limits(&self) -> Limits {
        self.gate.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut state = self.gate.state();
        while let Some(job) = jobs.start() {
            self.held.push(job.tag());
            state.arrivals += 1;
            if state.arrivals == state.opens_at {
                state.interrupt_all();
            }
        }
        if state.arrivals < state.opens_at {
            return;
        }
        for tag in self.held.drain(..) {
            let Some(mut job) = jobs.get(tag) else { continue };
            let command = job.command();
            let range = command.offset as usize..(command.offset + command.len) as usize;
            match command.op {
                Op::Read => job.bytes_mut().next().unwrap().copy_from_slice(&state.bytes[range]),
                Op::Write if state.fails_writes => {
                    job.finish(Err(ErrorKind::Media.into()));
                    continue;
                }
                Op::Write => state.bytes[range].copy_from_slice(job.bytes().next().unwrap()),
                _ => state.flushes += 1,
            }
            job.finish(Ok(0));
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.gate.state().abandons {
            jobs.abandon_in_flight(ErrorKind::TimedOut.into());
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        jobs.get(tag).unwrap().finish(Err(ErrorKind::Aborted.into()));
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for GateChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::shared_counter(&self.interrupt));
    }
}
