//! The state that a backing queue keeps for each of its handles: the jobs in progress, their
//! results, and the alarm that wakes the handle's thread.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;

use blkring_core::Error;

use super::backing_queue::BackingQueue;
use super::task::{JobId, Step, Task};
use crate::volume::meta::catalog::Image;
use crate::volume::{Alarm, Host};

/// A job that has been split into tasks: how many are unfinished, and the first error.
#[derive(Clone)]
struct PendingJob {
    tasks: u32,
    result: Result<(), Error>,
}

/// The state of one [`QueueHandle`](super::queue_handle::QueueHandle). It is stored in the backing
/// queue, so that any thread that polls the queue can complete the handle's jobs.
pub(super) struct HandleState {
    /// The volume that the handle does I/O to. `None` for the pool's management handle.
    image: Option<Arc<Image>>,
    /// Indexed by job. One extra entry at the end is for the handle's own wait for a commit.
    pending: Vec<PendingJob>,
    /// The index and result of each completed job that the handle has not collected yet.
    pub(super) completed: Vec<(u16, Result<(), Error>)>,
    /// The number of jobs that have been dispatched and not yet collected.
    pub(super) outstanding: usize,
    alarm: Option<Arc<dyn Alarm>>,
    has_notifications: bool,
    /// Whether the alarm has been signalled since the handle last polled.
    pub(super) is_wake_pending: bool,
}

impl HandleState {
    pub(super) fn new(
        depth: u16,
        image: Option<Arc<Image>>,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Self {
        let jobs = usize::from(depth) + 1;
        Self {
            image,
            pending: vec![PendingJob { tasks: 0, result: Ok(()) }; jobs],
            completed: Vec::with_capacity(jobs),
            outstanding: 0,
            alarm,
            has_notifications: false,
            is_wake_pending: false,
        }
    }

    pub(super) fn image_slot(&self) -> Option<usize> {
        self.image.as_ref().map(|image| image.slot)
    }

    pub(super) fn ring_soon(&self) {
        if let Some(alarm) = self.alarm.as_ref().filter(|_| self.has_notifications) {
            alarm.ring_soon();
        }
    }
}

impl<H: Host> BackingQueue<H> {
    #[inline]
    pub(super) fn handle_state(&mut self, handle_id: u32) -> &mut HandleState {
        self.handles[handle_id as usize].as_mut().expect("a handle's state outlives its jobs")
    }

    pub(super) fn image(&mut self, job_id: JobId) -> Arc<Image> {
        self.handle_state(job_id.handle_id)
            .image
            .clone()
            .expect("only a volume's handle has data requests")
    }

    /// Starts a job that consists of the single task `task`.
    pub(super) fn begin_job(&mut self, task: Task) {
        self.handle_state(task.job_id.handle_id).pending[usize::from(task.job_id.index)] =
            PendingJob { tasks: 1, result: Ok(()) };
        self.ready.push_back(task);
    }

    /// Truncates a task to its first `len` bytes, and queues any remainder as a new task.
    pub(super) fn split_task(&mut self, task: &mut Task, len: u64) {
        if len < task.len {
            self.handle_state(task.job_id.handle_id).pending[usize::from(task.job_id.index)]
                .tasks += 1;
            self.ready.push_front(task.split_off(len));
        }
    }

    /// Finishes a task, and completes its job if no other task of that job remains.
    pub(super) fn end_task(
        &mut self,
        Task { job_id, .. }: Task,
        result: Result<(), Error>,
    ) -> Step {
        let handle = self.handle_state(job_id.handle_id);
        let pending = &mut handle.pending[usize::from(job_id.index)];
        *pending = PendingJob { tasks: pending.tasks - 1, result: pending.result.and(result) };
        if pending.tasks == 0 {
            handle.completed.push((job_id.index, pending.result));
        }
        Step::Consumed
    }

    pub(super) fn set_notifications(&mut self, handle_id: u32, on: bool) {
        if mem::replace(&mut self.handle_state(handle_id).has_notifications, on) != on {
            self.notified_handles =
                if on { self.notified_handles + 1 } else { self.notified_handles - 1 };
            self.queue.set_notifications(self.notified_handles != 0);
        }
    }

    /// Wakes the other handles that have results to collect or need a poll. This poll may have
    /// consumed the device notification that they are sleeping on.
    pub(super) fn wake_others(&mut self, polling_handle: Option<u32>) {
        let needs_poll = self.runnable || self.waits_for_others;
        for (handle, handle_id) in self.handles.iter_mut().zip(0..) {
            if let Some(handle) = handle
                .as_mut()
                .filter(|handle| handle.has_notifications && polling_handle != Some(handle_id))
                && (!handle.completed.is_empty() || (needs_poll && handle.outstanding != 0))
                && !mem::replace(&mut handle.is_wake_pending, true)
                && let Some(alarm) = &handle.alarm
            {
                alarm.ring();
            }
        }
    }
}
