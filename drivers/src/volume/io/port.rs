//! A user of a lane: polling it, waiting on it, and leaving it.

use alloc::sync::Arc;
use core::mem;
use core::time::Duration;

use blkring_core::driver::Jobs;
use blkring_core::{Error, ErrorKind, Queue};
use spin::mutex::SpinMutexGuard;

use super::Shared;
use super::berth::Berth;
use super::lane::{Lane, SharedLane};
use super::task::{Owner, Task, Wait, Work};
use crate::volume::meta::catalog::Image;
use crate::volume::{Alarm, Host};

/// Slots beyond a port's depth, for the parts of split requests and for commits.
const EXTRA_DEPTH: usize = 16;

pub(crate) struct Port<H: Host> {
    lane: Arc<SharedLane<H>>,
    id: u32,
    depth: u16,
    pub(crate) shared: Arc<Shared<H>>,
}

impl<H: Host> Port<H> {
    /// The port of the pool's management, which is on the first lane and keeps that alive.
    pub(crate) fn first(shared: Arc<Shared<H>>) -> Self {
        let lane = shared.lock(&shared.lanes)[0].clone();
        Self::on(shared, lane, 0, None, None)
    }

    /// A port on a new lane or, if the device has no more queues, on the least shared one.
    pub(crate) fn open(
        shared: Arc<Shared<H>>,
        depth: u16,
        image: Arc<Image>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Result<Self, Error> {
        let lane = match shared.host.open_queue(usize::from(depth) + EXTRA_DEPTH) {
            Ok(queue) => shared.add_lane(queue)?,
            Err(error) if error.kind() == ErrorKind::Busy => {
                let lanes = shared.lock(&shared.lanes);
                lanes
                    .iter()
                    .min_by_key(|lane| Arc::strong_count(lane))
                    .expect("the first lane stays")
                    .clone()
            }
            Err(error) => return Err(error),
        };
        Ok(Self::on(shared, lane, depth, Some(image), alarm))
    }

    fn on(
        shared: Arc<Shared<H>>,
        lane: Arc<SharedLane<H>>,
        depth: u16,
        image: Option<Arc<Image>>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Self {
        let id = shared.moor(&lane, Berth::new(depth, image, alarm));
        Self { lane, id, depth, shared }
    }

    pub(crate) fn depth(&self) -> usize {
        self.depth.into()
    }

    fn lane(&self) -> SpinMutexGuard<'_, Lane<H>> {
        self.shared.lock(&self.lane.lane)
    }

    pub(crate) fn with_device<R>(&self, look: impl FnOnce(&H::Driver) -> R) -> R {
        look(self.lane().queue.driver())
    }

    /// The lane, if all that its only port waits for is a command at the device. Whoever needs the
    /// lane's progress meanwhile needs that command too.
    pub(crate) fn with_waiting_queue<R>(
        &self,
        wait: impl FnOnce(&mut Queue<'static, H::Driver>) -> R,
    ) -> Option<R> {
        let mut lane = self.lane.lane.try_lock()?;
        let is_alone = lane.berths.iter().flatten().count() == 1;
        let is_waiting = lane.queue.outstanding() != 0 && !lane.queue.has_completions();
        let has_more = lane.runnable || lane.needs_help || !lane.berth(self.id).done.is_empty();
        (is_alone && is_waiting && !has_more).then(|| wait(&mut lane.queue))
    }

    /// One poll of a volume's queue.
    #[inline]
    pub(crate) fn poll(&self, image: &Image, jobs: &mut Jobs) {
        let Some(mut lane) = self.lane.lane.try_lock() else { return jobs.poll_again() };
        let (capacity, mut taken) = (jobs.limits().capacity, 0);
        while let Some(job) = jobs.start() {
            taken += usize::from(lane.take_job(&self.shared, image, capacity, self.id, job));
        }
        lane.advance(&self.shared, Some(self.id));
        let (runnable, needs_help, berth) = (lane.runnable, lane.needs_help, lane.berth(self.id));
        berth.outstanding = berth.outstanding + taken - berth.done.len();
        berth.has_rung = false;
        for (index, result) in berth.done.drain(..) {
            jobs.at(index.into()).expect("the job is in flight").finish(result.map(|()| 0));
        }
        if runnable {
            jobs.poll_again();
        }
        if needs_help {
            berth.ring_soon();
            drop(lane);
            self.shared.help(&self.lane);
        }
    }

    /// One poll of a queue of a stranded pool. It starts no job, and abandons those that it can.
    /// The others are on raw memory, and end if the device ever lets go of it.
    #[cold]
    pub(crate) fn poll_stranded(&self, jobs: &mut Jobs) {
        let Some(error) = self.shared.stranding() else { return };
        let mut lane = self.lane();
        lane.advance(&self.shared, Some(self.id));
        let berth = lane.berth(self.id);
        berth.outstanding -= berth.done.len();
        berth.has_rung = false;
        for (index, result) in berth.done.drain(..) {
            if let Some(job) = jobs.at(index.into()) {
                job.finish(result.map(|()| 0));
            }
        }
        jobs.abandon_in_flight(error);
        jobs.fail_staged(error);
    }

    pub(crate) fn tick(&self, jobs: &mut Jobs) {
        if let Some(mut lane) = self.lane.lane.try_lock() {
            lane.queue.tick();
            self.shared.watch(&lane.queue);
            if lane.queue.has_completions() {
                jobs.poll_again();
            }
        }
    }

    pub(crate) fn set_notifications(&self, on: bool) {
        self.lane().set_listening(self.id, on);
    }

    /// Polls all lanes until `is_done`, for `timeout`, or until the pool is stranded. Returns
    /// whether it is done.
    fn drive(&self, timeout: Duration, mut is_done: impl FnMut(&mut Berth) -> bool) -> bool {
        let (deadline, mut pauses) = (self.shared.host.now().saturating_add(timeout), 0);
        loop {
            let mut lane = self.lane();
            lane.advance(&self.shared, Some(self.id));
            let runnable = lane.runnable && !lane.needs_help;
            if is_done(lane.berth(self.id)) {
                return true;
            }
            self.shared.watch(&lane.queue);
            drop(lane);
            self.shared.help(&self.lane);
            if self.shared.host.now() > deadline || self.shared.stranding().is_some() {
                return false;
            }
            if runnable {
                pauses = 0;
            } else {
                self.shared.host.pause(pauses);
                pauses = pauses.saturating_add(1);
            }
        }
    }

    /// Waits until all I/O of the pool that has begun has ended.
    pub(crate) fn drain_pool(&self) -> Result<(), Error> {
        let epoch = self.shared.begin_epoch();
        self.drive(Duration::MAX, |_| self.shared.has_drained(epoch));
        self.shared.stranding().map_or(Ok(()), Err)
    }

    /// Waits until the commit `generation` is durable and has given its space back.
    pub(crate) fn commit(&self, generation: u64) -> Result<(), Error> {
        // An earlier wait may still be on the lane.
        self.shared.stranding().map_or(Ok(()), Err)?;
        self.begin_wait(generation);
        let mut outcome = None;
        self.drive(Duration::MAX, |berth| {
            outcome = berth.done.pop();
            outcome.is_some()
        });
        let Some((_, result)) = outcome else {
            return Err(self.shared.stranding().unwrap_or(ErrorKind::TimedOut.into()));
        };
        self.lane().berth(self.id).outstanding -= 1;
        result
    }

    fn begin_wait(&self, generation: u64) {
        let task = Task::new(Owner { port: self.id, job: self.depth }, Work::Nothing);
        let mut lane = self.lane();
        lane.berth(self.id).outstanding += 1;
        lane.begin(Task { wait: Some(Wait { generation, for_release: true }), ..task });
    }

    /// Lets the port's jobs end and commits the volume's changes, so that closing a volume keeps
    /// what was written, as closing a file does. Returns whether the jobs have ended.
    pub(crate) fn finish(&self, image: &Image, jobs: &Jobs, timeout: Duration) -> bool {
        // A poll that ended in a panic has not counted the jobs that it sent to the device.
        let mut lane = self.lane();
        let berth = lane.berth(self.id);
        berth.outstanding = berth.outstanding.max(jobs.in_flight());
        drop(lane);
        let settle = || {
            self.drive(timeout, |berth| {
                berth.outstanding -= berth.done.drain(..).count();
                berth.outstanding == 0
            })
        };
        let has_let_go = settle();
        let state = self.shared.state();
        let generation = state.metadata.catalog.get(image.slot).generation;
        if has_let_go && generation > state.durable {
            drop(state);
            self.begin_wait(generation);
            settle();
        }
        has_let_go
    }
}

impl<H: Host> Drop for Port<H> {
    fn drop(&mut self) {
        let mut lane = self.lane();
        lane.set_listening(self.id, false);
        if lane.berth(self.id).outstanding != 0 {
            // The device may still use what the lane holds, and may still write to the pool. So
            // the memory stays for ever, and so does the host with its claim on the device.
            return mem::forget(self.shared.clone());
        }
        lane.berths[self.id as usize] = None;
        let is_idle =
            lane.queue.outstanding() == 0 && lane.commit.is_none() && lane.releases.is_empty();
        if is_idle && lane.berths.iter().all(Option::is_none) {
            let mut lanes = self.shared.lock(&self.shared.lanes);
            if let Some(position) =
                lanes.iter().skip(1).position(|other| Arc::ptr_eq(other, &self.lane))
            {
                lanes.remove(position + 1);
            }
        }
    }
}

impl<H: Host> Shared<H> {
    /// Adds a berth to a lane, and returns its number.
    fn moor(&self, shared_lane: &Arc<SharedLane<H>>, berth: Berth) -> u32 {
        let mut lane = self.lock(&shared_lane.lane);
        // Its last port may have left, and taken it off the list, since it was chosen.
        let mut lanes = self.lock(&self.lanes);
        if !lanes.iter().any(|other| Arc::ptr_eq(other, shared_lane)) {
            lanes.push(shared_lane.clone());
        }
        let id = lane.berths.iter().position(Option::is_none).unwrap_or_else(|| {
            lane.berths.push(None);
            lane.berths.len() - 1
        });
        lane.berths[id] = Some(berth);
        id as u32
    }
}
