//! A user's handle on a backing queue: attaching, polling, blocking waits and detaching.

use alloc::sync::Arc;
use core::mem;
use core::time::Duration;

use blkring_core::driver::{Job, Jobs};
use blkring_core::{Error, ErrorKind, Queue};
use spin::mutex::SpinMutexGuard;

use super::Shared;
use super::backing_queue::{BackingQueue, SharedBackingQueue};
use super::handle_state::HandleState;
use super::task::{CommitWait, JobId, Task, Work};
use crate::volume::meta::catalog::Image;
use crate::volume::{Alarm, Host};

/// Backing queue slots in addition to a handle's depth, for split requests and for commits.
const EXTRA_DEPTH: usize = 16;

/// One user of a backing queue: a volume's queue, or the pool's management.
pub(crate) struct QueueHandle<H: Host> {
    backing: Arc<SharedBackingQueue<H>>,
    id: u32,
    depth: u16,
    pub(crate) shared: Arc<Shared<H>>,
}

impl<H: Host> QueueHandle<H> {
    /// Creates the handle for management calls, on the first backing queue, which is never closed.
    pub(crate) fn for_management(shared: Arc<Shared<H>>) -> Self {
        let backing = shared.lock(&shared.backing_queues)[0].clone();
        Self::new(shared, backing, 0, None, None)
    }

    /// Creates a volume's handle on a new backing queue or, if the device has no more queues, on
    /// the one with the fewest users.
    pub(crate) fn open(
        shared: Arc<Shared<H>>,
        depth: u16,
        image: Arc<Image>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Result<Self, Error> {
        let backing = match shared.host.open_queue(usize::from(depth) + EXTRA_DEPTH) {
            Ok(queue) => shared.add_backing_queue(queue)?,
            Err(error) if error.kind() == ErrorKind::Busy => {
                let backing_queues = shared.lock(&shared.backing_queues);
                backing_queues
                    .iter()
                    .min_by_key(|backing| Arc::strong_count(backing))
                    .expect("the first backing queue is never removed")
                    .clone()
            }
            Err(error) => return Err(error),
        };
        Ok(Self::new(shared, backing, depth, Some(image), alarm))
    }

    fn new(
        shared: Arc<Shared<H>>,
        backing: Arc<SharedBackingQueue<H>>,
        depth: u16,
        image: Option<Arc<Image>>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Self {
        let id = shared.attach(&backing, HandleState::new(depth, image, alarm));
        Self { backing, id, depth, shared }
    }

    pub(crate) fn depth(&self) -> usize {
        self.depth.into()
    }

    fn lock_backing(&self) -> SpinMutexGuard<'_, BackingQueue<H>> {
        self.shared.lock(&self.backing.inner)
    }

    pub(crate) fn with_device<R>(&self, inspect: impl FnOnce(&H::Driver) -> R) -> R {
        inspect(self.lock_backing().queue.driver())
    }

    /// Calls `wait` with the backing queue locked, if this is its only handle and nothing can
    /// progress until a device command completes. Blocking with the lock held then delays nobody,
    /// because any thread that needs this queue to progress needs that completion too.
    pub(crate) fn with_queue_if_waiting<R>(
        &self,
        wait: impl FnOnce(&mut Queue<'static, H::Driver>) -> R,
    ) -> Option<R> {
        let mut backing = self.backing.inner.try_lock()?;
        let is_alone = backing.handles.iter().flatten().count() == 1;
        let is_waiting = backing.queue.outstanding() != 0 && !backing.queue.has_completions();
        let has_other_work = backing.runnable
            || backing.waits_for_others
            || !backing.handle_state(self.id).completed.is_empty();
        (is_alone && is_waiting && !has_other_work).then(|| wait(&mut backing.queue))
    }

    /// Polls a volume's queue once: dispatches new jobs, advances the backing queue, and finishes
    /// the jobs that have completed.
    #[inline]
    pub(crate) fn poll<const LARGE_BLOCKS: bool>(&self, image: &Image, jobs: &mut Jobs) {
        let Some(mut backing) = self.backing.inner.try_lock() else { return jobs.poll_again() };
        let (capacity, mut started) = (jobs.limits().capacity, 0);
        while let Some(job) = jobs.start() {
            started += usize::from(backing.dispatch::<LARGE_BLOCKS>(
                &self.shared,
                image,
                capacity,
                self.id,
                job,
            ));
        }
        backing.advance(&self.shared, Some(self.id));
        let (runnable, waits_for_others, handle) =
            (backing.runnable, backing.waits_for_others, backing.handle_state(self.id));
        handle.outstanding = handle.outstanding + started - handle.completed.len();
        handle.is_wake_pending = false;
        for (index, result) in handle.completed.drain(..) {
            jobs.at(index.into()).expect("the job is in flight").finish(result.map(|()| 0));
        }
        if runnable {
            jobs.poll_again();
        }
        if waits_for_others {
            handle.ring_soon();
            drop(backing);
            self.shared.poll_other_queues(&self.backing);
        }
    }

    /// Polls a volume's queue after the device has failed. New jobs fail, and jobs in flight are
    /// abandoned with their buffers leaked. Jobs on raw memory cannot be abandoned, and complete
    /// only if the device ever completes their commands.
    #[cold]
    pub(crate) fn poll_failed(&self, jobs: &mut Jobs) {
        let Some(error) = self.shared.device_failure() else { return };
        let mut backing = self.lock_backing();
        backing.advance(&self.shared, Some(self.id));
        let handle = backing.handle_state(self.id);
        handle.outstanding -= handle.completed.len();
        handle.is_wake_pending = false;
        for (index, result) in handle.completed.drain(..) {
            if let Some(job) = jobs.at(index.into()) {
                job.finish(result.map(|()| 0));
            }
        }
        jobs.abandon_in_flight(error);
        jobs.fail_staged(error);
    }

    pub(crate) fn tick(&self, jobs: &mut Jobs) {
        if let Some(mut backing) = self.backing.inner.try_lock() {
            backing.queue.tick();
            self.shared.detect_device_failure(&backing.queue);
            if backing.queue.has_completions() {
                jobs.poll_again();
            }
        }
    }

    /// Cancels what it can of a job. A later poll finishes it.
    pub(crate) fn cancel(&self, job: &Job<'_>) {
        self.lock_backing().cancel(JobId { handle_id: self.id, index: job.index() as u16 });
    }

    pub(crate) fn set_notifications(&self, on: bool) {
        self.lock_backing().set_notifications(self.id, on);
    }

    /// Polls all backing queues until `is_done` returns true, `timeout` passes, or the device
    /// fails. Returns true only in the first case.
    fn poll_until(
        &self,
        timeout: Duration,
        mut is_done: impl FnMut(&mut HandleState) -> bool,
    ) -> bool {
        let (deadline, mut pauses) = (self.shared.host.now().saturating_add(timeout), 0);
        loop {
            let mut backing = self.lock_backing();
            backing.advance(&self.shared, Some(self.id));
            let runnable = backing.runnable && !backing.waits_for_others;
            if is_done(backing.handle_state(self.id)) {
                return true;
            }
            self.shared.detect_device_failure(&backing.queue);
            drop(backing);
            self.shared.poll_other_queues(&self.backing);
            if self.shared.host.now() > deadline || self.shared.device_failure().is_some() {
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

    /// Waits until all I/O that is now in flight anywhere in the pool has completed.
    pub(crate) fn drain_pool(&self) -> Result<(), Error> {
        let epoch = self.shared.begin_epoch();
        self.poll_until(Duration::MAX, |_| self.shared.has_drained(epoch));
        self.shared.device_failure().map_or(Ok(()), Err)
    }

    /// Waits until the commit `generation` is durable and has released the space that it freed.
    pub(crate) fn commit(&self, generation: u64) -> Result<(), Error> {
        // After a device failure, an abandoned wait may still occupy this handle's job index.
        self.shared.device_failure().map_or(Ok(()), Err)?;
        self.begin_wait(generation);
        let mut outcome = None;
        self.poll_until(Duration::MAX, |handle| {
            outcome = handle.completed.pop();
            outcome.is_some()
        });
        let Some((_, result)) = outcome else {
            return Err(self.shared.device_failure().unwrap_or(ErrorKind::TimedOut.into()));
        };
        self.lock_backing().handle_state(self.id).outstanding -= 1;
        result
    }

    fn begin_wait(&self, generation: u64) {
        let task = Task::new(JobId { handle_id: self.id, index: self.depth }, Work::WaitOnly);
        let mut backing = self.lock_backing();
        backing.handle_state(self.id).outstanding += 1;
        backing
            .begin_job(Task { wait: Some(CommitWait { generation, for_release: true }), ..task });
    }

    /// Waits for the handle's jobs and then commits the volume's metadata changes, so that closing
    /// a volume keeps what was written, as closing a file does. Returns whether all jobs have
    /// completed, so that the device no longer uses their memory.
    pub(crate) fn stop(&self, image: &Image, jobs: &Jobs, timeout: Duration) -> bool {
        // A poll that panicked did not count the jobs that it had submitted to the device.
        let mut backing = self.lock_backing();
        let handle = backing.handle_state(self.id);
        handle.outstanding = handle.outstanding.max(jobs.in_flight());
        drop(backing);
        let drain = || {
            self.poll_until(timeout, |handle| {
                handle.outstanding -= handle.completed.drain(..).count();
                handle.outstanding == 0
            })
        };
        let is_quiesced = drain();
        let state = self.shared.state();
        let generation = state.metadata.catalog.get(image.slot).generation;
        if is_quiesced && generation > state.durable_generation {
            drop(state);
            self.begin_wait(generation);
            drain();
        }
        is_quiesced
    }
}

impl<H: Host> Drop for QueueHandle<H> {
    fn drop(&mut self) {
        let mut backing = self.lock_backing();
        backing.set_notifications(self.id, false);
        if backing.handle_state(self.id).outstanding != 0 {
            // The device may still use the backing queue's buffers, and may still write to the
            // pool. Leak the shared state, which keeps both the buffers and the host's exclusive
            // claim on the device.
            return mem::forget(self.shared.clone());
        }
        backing.handles[self.id as usize] = None;
        self.shared.publish_image_slots(&self.backing, &backing);
        let is_idle = backing.queue.outstanding() == 0
            && backing.commit.is_none()
            && backing.releases.is_empty();
        if is_idle && backing.handles.iter().all(Option::is_none) {
            let mut backing_queues = self.shared.lock(&self.shared.backing_queues);
            if let Some(position) =
                backing_queues.iter().skip(1).position(|other| Arc::ptr_eq(other, &self.backing))
            {
                backing_queues.remove(position + 1);
            }
        }
    }
}

impl<H: Host> Shared<H> {
    /// Adds a handle's state to a backing queue, and returns the handle's id.
    fn attach(&self, shared_backing: &Arc<SharedBackingQueue<H>>, handle: HandleState) -> u32 {
        let mut backing = self.lock(&shared_backing.inner);
        // Since the queue was chosen, its last handle may have detached and removed it from the
        // list.
        let mut backing_queues = self.lock(&self.backing_queues);
        if !backing_queues.iter().any(|other| Arc::ptr_eq(other, shared_backing)) {
            backing_queues.push(shared_backing.clone());
        }
        let id = backing.handles.iter().position(Option::is_none).unwrap_or_else(|| {
            backing.handles.push(None);
            backing.handles.len() - 1
        });
        backing.handles[id] = Some(handle);
        self.publish_image_slots(shared_backing, &backing);
        id as u32
    }

    fn publish_image_slots(
        &self,
        shared_backing: &SharedBackingQueue<H>,
        backing: &BackingQueue<H>,
    ) {
        let slots = backing.handles.iter().flatten().filter_map(HandleState::image_slot).collect();
        *self.lock(&shared_backing.image_slots) = slots;
    }
}
