//! What a lane keeps for each of its ports: jobs in progress, results, and whom to wake.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;

use blkring_core::Error;

use super::lane::Lane;
use super::task::{Owner, Step, Task};
use crate::volume::meta::catalog::Image;
use crate::volume::{Alarm, Host};

/// A job that tasks work on.
#[derive(Clone)]
struct Pending {
    tasks: u32,
    result: Result<(), Error>,
}

/// What a lane keeps for one port.
pub(super) struct Berth {
    image: Option<Arc<Image>>,
    /// By job index. The last is for the port's own wait for a commit.
    pending: Vec<Pending>,
    /// Results that the port has not collected.
    pub(super) done: Vec<(u16, Result<(), Error>)>,
    /// Jobs taken in and not yet handed back.
    pub(super) outstanding: usize,
    alarm: Option<Arc<dyn Alarm>>,
    is_listening: bool,
    /// Whether its alarm has rung since it last polled.
    pub(super) has_rung: bool,
}

impl Berth {
    pub(super) fn new(
        depth: u16,
        image: Option<Arc<Image>>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Self {
        let jobs = usize::from(depth) + 1;
        Self {
            image,
            pending: vec![Pending { tasks: 0, result: Ok(()) }; jobs],
            done: Vec::with_capacity(jobs),
            outstanding: 0,
            alarm,
            is_listening: false,
            has_rung: false,
        }
    }

    pub(super) fn ring_soon(&self) {
        if let Some(alarm) = self.alarm.as_ref().filter(|_| self.is_listening) {
            alarm.ring_soon();
        }
    }
}

impl<H: Host> Lane<H> {
    #[inline]
    pub(super) fn berth(&mut self, port: u32) -> &mut Berth {
        self.berths[port as usize].as_mut().expect("a berth outlasts its jobs")
    }

    pub(super) fn image(&mut self, owner: Owner) -> Arc<Image> {
        self.berth(owner.port).image.clone().expect("only volumes move data")
    }

    pub(super) fn begin(&mut self, task: Task) {
        self.berth(task.owner.port).pending[usize::from(task.owner.job)] =
            Pending { tasks: 1, result: Ok(()) };
        self.ready.push_back(task);
    }

    /// Cuts a task down to its first `len` bytes. Any rest goes on as a task of its own.
    pub(super) fn fork(&mut self, task: &mut Task, len: u64) {
        if len < task.len {
            self.berth(task.owner.port).pending[usize::from(task.owner.job)].tasks += 1;
            self.ready.push_front(task.split_off(len));
        }
    }

    /// Ends a task, and its job if it is the last.
    pub(super) fn end(&mut self, Task { owner, .. }: Task, result: Result<(), Error>) -> Step {
        let berth = self.berth(owner.port);
        let pending = &mut berth.pending[usize::from(owner.job)];
        *pending = Pending { tasks: pending.tasks - 1, result: pending.result.and(result) };
        if pending.tasks == 0 {
            berth.done.push((owner.job, pending.result));
        }
        Step::Gone
    }

    pub(super) fn set_listening(&mut self, port: u32, on: bool) {
        if mem::replace(&mut self.berth(port).is_listening, on) != on {
            self.listeners = if on { self.listeners + 1 } else { self.listeners - 1 };
            self.queue.set_notifications(self.listeners != 0);
        }
    }

    /// This poll may have taken the device's notification from a port that sleeps on it.
    pub(super) fn wake_others(&mut self, poller: Option<u32>) {
        let needs_poll = self.runnable || self.needs_help;
        for (berth, port) in self.berths.iter_mut().zip(0..) {
            if let Some(berth) =
                berth.as_mut().filter(|berth| berth.is_listening && poller != Some(port))
                && (!berth.done.is_empty() || (needs_poll && berth.outstanding != 0))
                && !mem::replace(&mut berth.has_rung, true)
                && let Some(alarm) = &berth.alarm
            {
                alarm.ring();
            }
        }
    }
}
