//! One queue of a layer: starts its requests, polls the queues beneath, and collects the parts.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::LayerQueue;
use super::io::{Io, Sent};
use super::parts::{Lower, Parts, job_index, part_user_data};
use crate::backend::{Channel, Waker};
use crate::driver::{Driver, Job, Jobs, Tag};
use crate::queue::BoxedDriver;
use crate::raw::Segment;
use crate::{Buffer, ErrorKind, Full, Limits, RequestError};

pub(super) struct LayerChannel<Q> {
    state: Q,
    lowers: Vec<Lower>,
    /// One entry for each job index.
    parts: Vec<Parts>,
    limits: Limits,
    /// Whether a plain transfer within `limits` is also aligned for every queue beneath.
    can_forward_whole: bool,
    zeroes: Arc<Buffer>,
    /// Set once a device beneath has given up on a part without being quiesced. That part never
    /// completes, so this queue abandons its requests and fails all later ones.
    failure: Option<RequestError>,
}

impl<Q: LayerQueue> LayerChannel<Q> {
    pub(super) fn new(
        state: Q,
        queues: Vec<blkring_core::Queue<'static, BoxedDriver>>,
        depth: usize,
        limits: Limits,
        zeroes: Arc<Buffer>,
    ) -> Self {
        let can_forward_whole = queues.iter().all(|queue| queue.accepts_jobs_of(&limits));
        let lowers = queues.into_iter().map(|queue| Lower { queue, backlog: VecDeque::new() });
        let (lowers, parts) = (lowers.collect(), (0..depth).map(|_| Parts::new()).collect());
        Self { state, lowers, parts, limits, can_forward_whole, zeroes, failure: None }
    }

    /// Passes the staged jobs to the layer.
    #[inline]
    fn start_jobs(&mut self, jobs: &mut Jobs) {
        let Self { state, lowers, parts, can_forward_whole, .. } = self;
        let (lowers, parts) = (&mut lowers[..], &mut parts[..]);
        while jobs.has_staged() {
            if *can_forward_whole {
                start_plain_jobs(state, jobs, parts, lowers);
            }
            if let Some(job) = jobs.start() {
                start_in_parts(state, job, parts, lowers);
            }
        }
    }

    /// Passes the completions of one device to the layer. Returns whether it sent further parts.
    #[inline(always)]
    fn reap(&mut self, device: usize, jobs: &mut Jobs) -> bool {
        let Self { state, lowers, parts, .. } = self;
        let (lowers, parts) = (&mut lowers[..], &mut parts[..]);
        let mut has_sent = false;
        loop {
            // SAFETY: even user data is the ticket of a job that was forwarded whole. Only its
            // completion ends that job, and nothing is reaped once jobs have been abandoned.
            while let Some(job) = unsafe { lowers[device].queue.pop_forwarded(jobs) } {
                let mut io = Io { job, parts, lowers, sent: Sent::Nothing };
                let result = state.finish(&mut io, Ok(0));
                has_sent |= io.dispatch_finished(result);
            }
            if !lowers[device].queue.has_completions() {
                return has_sent;
            }
            has_sent |= reap_one(state, jobs, device, parts, lowers);
        }
    }

    /// Collects completions, refills the queues beneath, and tells the caller not to sleep if any of
    /// them has work.
    #[inline(always)]
    fn collect(&mut self, jobs: &mut Jobs) {
        for device in 0..self.lowers.len() {
            let mut is_runnable = self.reap(device, jobs);
            let Lower { queue, backlog, .. } = &mut self.lowers[device];
            while let Some(request) = backlog.pop_front() {
                if let Err(Full(request)) = queue.submit(request) {
                    backlog.push_front(request);
                    break;
                }
                is_runnable = true;
            }
            if is_runnable || queue.is_runnable() {
                jobs.poll_again();
            }
        }
    }
}

/// Starts staged jobs until one is not a plain transfer. As a function of its own, this loop keeps
/// its variables in registers.
#[inline(never)]
fn start_plain_jobs(
    state: &mut impl LayerQueue,
    jobs: &mut Jobs,
    parts: &mut [Parts],
    lowers: &mut [Lower],
) {
    while let Some(job) = jobs.start_plain() {
        let mut io = Io { job, parts, lowers, sent: Sent::Nothing };
        let result = state.start(&mut io);
        io.dispatch_started(result);
    }
}

/// Starts a job that cannot take the fast path.
#[cold]
#[inline(never)]
fn start_in_parts(
    state: &mut impl LayerQueue,
    job: Job<'_>,
    parts: &mut [Parts],
    lowers: &mut [Lower],
) {
    let mut io = Io { job, parts, lowers, sent: Sent::Parts };
    let result = state.start(&mut io);
    io.dispatch_started(result);
}

/// Handles the completion of a part, or of a whole job that failed. Returns whether the layer sent
/// further parts.
#[cold]
#[inline(never)]
fn reap_one(
    state: &mut impl LayerQueue,
    jobs: &mut Jobs,
    device: usize,
    parts: &mut [Parts],
    lowers: &mut [Lower],
) -> bool {
    let Some(completion) = lowers[device].queue.pop() else { return false };
    let (user_data, result) = (completion.user_data, completion.result);
    if let Some(index) = job_index(user_data) {
        return parts[index].end_part(result, completion.into_buffer())
            && finish_parts(state, jobs, index, parts, lowers);
    }
    // SAFETY: as in `reap`.
    let job = unsafe { jobs.redeem(user_data) };
    let mut io = Io { job, parts, lowers, sent: Sent::Parts };
    let result = state.finish(&mut io, result);
    io.dispatch_finished(result)
}

/// Tells the layer that all parts of a job have ended. Returns whether it sent further parts.
fn finish_parts(
    state: &mut impl LayerQueue,
    jobs: &mut Jobs,
    index: usize,
    parts: &mut [Parts],
    lowers: &mut [Lower],
) -> bool {
    let Some(mut job) = jobs.at(index) else { return false };
    let result = parts[index].take_result(&mut job);
    let mut io = Io { job, parts, lowers, sent: Sent::Parts };
    let result = state.finish(&mut io, result);
    io.dispatch_finished(result)
}

// SAFETY: a job is finished only when none of its parts is pending, so no queue beneath still has
// its memory. If one of those cannot be quiesced, the jobs are abandoned or `stop` returns false.
// Parts write a job's memory only if the job's own operation does. The zeros are in the layer's
// domain, and are leaked if `stop` returns false.
unsafe impl<Q: LayerQueue> Driver for LayerChannel<Q> {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if let Some(failure) = self.failure {
            return jobs.fail_staged(failure);
        }
        self.start_jobs(jobs);
        for lower in &mut self.lowers {
            lower.queue.poll();
        }
        self.collect(jobs);
    }

    fn depth(&self) -> usize {
        self.parts.len()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.failure.is_some() {
            return;
        }
        self.lowers.iter_mut().for_each(|lower| lower.queue.tick());
        self.collect(jobs);
        self.failure = self.lowers.iter().find_map(|lower| lower.queue.abandonment());
        if let Some(failure) = self.failure {
            jobs.inherit_abandonment(failure);
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        let Some(job) = jobs.get(tag).filter(|_| self.failure.is_none()) else { return };
        let (index, ticket, mut is_over) = (job.index(), job.ticket(), false);
        let user_data = part_user_data(index);
        for Lower { queue, backlog } in &mut self.lowers {
            queue.cancel(ticket);
            queue.cancel(user_data);
            for mut request in mem::take(backlog) {
                // A request has no getter for its user data.
                let owner = request.replace_user_data(0);
                if owner == user_data {
                    let aborted = Err(ErrorKind::Aborted.into());
                    is_over = self.parts[index].end_part(aborted, request.into_buffer());
                } else {
                    backlog.push_back(request.user_data(owner));
                }
            }
        }
        if is_over {
            finish_parts(&mut self.state, jobs, index, &mut self.parts, &mut self.lowers);
        }
        jobs.poll_again();
    }

    fn set_notifications(&mut self, on: bool) {
        self.lowers.iter_mut().for_each(|lower| lower.queue.set_notifications(on));
    }

    fn zeroes(&self) -> Segment<'_> {
        self.zeroes.segment()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        let mut is_quiesced = true;
        for lower in self.lowers.drain(..) {
            is_quiesced &= lower.queue.close();
        }
        if !is_quiesced {
            // A device may still read the zeros, or a list of segments.
            mem::forget((self.zeroes.clone(), mem::take(&mut self.parts)));
        }
        is_quiesced
    }
}

impl<Q: LayerQueue> Channel for LayerChannel<Q> {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        for lower in self.lowers.iter().filter(|_| self.failure.is_none()) {
            let first = wakers.len();
            lower.queue.driver().channel.wakers(wakers);
            if lower.queue.outstanding() == 0 {
                // A dead peer's socket stays readable, and must not wake the other devices' waits.
                wakers.extract_if(first.., |waker| !waker.is_counter).for_each(drop);
            }
        }
    }

    fn sleep(
        &mut self,
        _: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        let ([only], None) = (&mut self.lowers[..], self.failure) else { return None };
        // SAFETY: `Channel::sleep` is bound by the contract of `Driver`, and the closure neither
        // moves nor replaces the driver.
        unsafe { only.queue.drive(|boxed, jobs| boxed.channel.sleep(jobs, timeout, mask)) }
    }
}
