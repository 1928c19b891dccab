//! One queue of a layer: starts its requests, polls the queues beneath, and collects the parts.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::LayerQueue;
use super::io::{Io, Lower, Parts};
use crate::backend::{Channel, Waker};
use crate::driver::{Driver, Job, Jobs};
use crate::queue::BoxedDriver;
use crate::raw::Segment;
use crate::{Buffer, Extent, Full, Limits, Op, RequestError};

pub(super) struct LayerChannel<Q> {
    state: Q,
    lowers: Vec<Lower>,
    /// One entry for each job index.
    parts: Vec<Parts>,
    limits: Limits,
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
        let lowers = queues.into_iter().map(|queue| Lower {
            domain: queue.limits().domain,
            queue,
            backlog: VecDeque::new(),
        });
        let parts = (0..depth).map(|_| Parts::new()).collect();
        Self { state, lowers: lowers.collect(), parts, limits, zeroes, failure: None }
    }

    /// Passes the completions of one device to the layer. Returns whether it sent further parts.
    #[inline]
    fn reap(&mut self, device: usize, jobs: &mut Jobs) -> bool {
        let mut has_sent = false;
        while let Some(completion) = self.lowers[device].queue.pop() {
            let index = completion.user_data as usize;
            let parts = &mut self.parts[index];
            parts.pending -= 1;
            parts.result = parts.result.and(completion.result);
            parts.buffers.extend(completion.into_buffer());
            if parts.pending != 0 {
                continue;
            }
            let Some(mut job) = jobs.at(index) else { continue };
            let mut result = mem::replace(&mut parts.result, Ok(0));
            if job.command().op == Op::Extents && parts.filled_end != 0 {
                result = result.map(|count| clamp_extents(&mut job, count, parts.extents_len));
            }
            parts.filled_end = 0;
            parts.segment_lists.clear();
            let mut io = Io { job, parts, lowers: &mut self.lowers };
            let result = self.state.finish(&mut io, result);
            has_sent |= complete_unless_pending(io, result);
        }
        has_sent
    }

    /// Collects completions, refills the queues beneath, and tells the caller not to sleep if any of
    /// them has work.
    #[inline]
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

/// Completes the request with `result`, unless it has parts in flight. Returns whether it has.
#[inline]
fn complete_unless_pending(io: Io<'_>, result: Result<u64, RequestError>) -> bool {
    let Io { job, parts, .. } = io;
    if parts.pending != 0 {
        parts.result = result;
        return true;
    }
    parts.filled_end = 0;
    parts.buffers.clear();
    job.finish(result);
    false
}

/// Shortens an answer of `count` extents to `len` bytes, and returns the new count. A device may
/// describe more than it was asked about, but the layer maps the bytes beyond somewhere else.
#[cold]
fn clamp_extents(job: &mut Job<'_>, count: u64, mut len: u64) -> u64 {
    let mut kept = 0;
    for record in job.records().iter_mut().take(count as usize) {
        let mut extent = Extent::from_record(record);
        extent.len = extent.len.min(len);
        if extent.len == 0 {
            break;
        }
        (*record, len, kept) = (extent.to_record(), len - extent.len, kept + 1);
    }
    kept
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
        while let Some(job) = jobs.start() {
            let parts = &mut self.parts[job.index()];
            let mut io = Io { job, parts, lowers: &mut self.lowers };
            let result = self.state.start(&mut io);
            complete_unless_pending(io, result.map(|()| 0));
        }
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
            jobs.abandon_in_flight(failure);
        }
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
