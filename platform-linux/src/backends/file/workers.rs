//! One queue's use of a [`WorkerPool`], for the commands that do not go through the ring, so that
//! `poll` never blocks.

#![allow(unsafe_code, reason = "lends a job's segments to another thread")]

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::OpenFile;
use super::blocking::CommandResult;
use super::worker_pool::{Work, WorkerPool};
use crate::backend::{CapacityQuery, Waker};
use crate::driver::{Jobs, Tag};
use crate::raw::Segments;
use crate::{Error, RequestError};

/// No job has this tag.
const SIZE_QUERY_TAG: Tag = Tag(u16::MAX);

pub(super) struct Workers {
    /// The number of jobs that have been submitted and not yet reaped, plus one while requests are
    /// waiting for the file's size.
    pending: usize,
    /// Whether the eventfd has another reader: a set of queues, or the program, which may also make
    /// it blocking.
    is_event_fd_shared: Cell<bool>,
    size_query: CapacityQuery,
    file: Arc<OpenFile>,
    pool: Arc<WorkerPool>,
    client: usize,
    /// Scratch space for `reap`.
    completions: Vec<(Tag, CommandResult)>,
}

impl Workers {
    /// `token` is that of the queue in its set, if the pool belongs to a set.
    pub(super) fn new(
        pool: Arc<WorkerPool>,
        file: Arc<OpenFile>,
        depth: usize,
        token: Option<usize>,
    ) -> Self {
        Self {
            pending: 0,
            is_event_fd_shared: Cell::new(token.is_some()),
            size_query: CapacityQuery::Idle,
            file,
            client: pool.add_client(depth, token),
            pool,
            completions: Vec::with_capacity(depth),
        }
    }

    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.pending != 0
    }

    pub(super) fn waker(&self) -> Waker {
        self.pool.waker()
    }

    /// A duplicate of the eventfd that is signalled with each completion, for the program to read.
    pub(super) fn share_event_fd(&self) -> Option<OwnedFd> {
        self.is_event_fd_shared.set(true);
        self.waker().event_fd()
    }

    /// Queues a job that is in flight on one of the threads.
    #[cold]
    pub(super) fn submit(&mut self, jobs: &mut Jobs, tag: Tag) {
        let Some(job) = jobs.get(tag) else { return };
        // SAFETY: the segments borrow from the request's payload, not from `job`. The payload stays
        // in place until the job is finished, and is leaked if `stop` fails.
        let memory =
            unsafe { std::mem::transmute::<Segments<'_>, Segments<'static>>(job.segments()) };
        let work =
            Work::Command { command: job.command(), memory, epoch: self.file.flusher.epoch() };
        // SAFETY: the job is finished only by `reap`, after `withdraw`, or after `stop`.
        match unsafe { self.pool.submit(self.client, &self.file, tag, work) } {
            Ok(()) => self.pending += 1,
            Err(error) => job.finish(Err(Error::from(error).into())),
        }
    }

    /// Fails a job with `error` if it is waiting for a thread, and returns whether it was.
    pub(super) fn withdraw(&mut self, jobs: &mut Jobs, tag: Tag, error: RequestError) -> bool {
        let Some(job) = jobs.get(tag).filter(|_| self.pool.withdraw(self.client, tag)) else {
            return false;
        };
        self.pending -= 1;
        job.finish(Err(error));
        true
    }

    /// The number of jobs that have been submitted and not yet reaped.
    pub(super) fn job_count(&self) -> usize {
        self.pending - usize::from(self.size_query != CapacityQuery::Idle)
    }

    /// Implements `Driver::request_capacity`. The next [`reap`](Self::reap) starts the query.
    pub(super) fn request_capacity(&mut self) -> bool {
        self.pending += usize::from(self.size_query == CapacityQuery::Idle);
        self.size_query.request()
    }

    fn start_size_query(&mut self, jobs: &mut Jobs) {
        // SAFETY: the query accesses no job's memory.
        let start_on_thread = || unsafe {
            self.pool.submit(self.client, &self.file, SIZE_QUERY_TAG, Work::QuerySize)
        };
        if self.file.geometry.is_on_disk || start_on_thread().is_err() {
            self.finish_size_query(jobs, self.file.size());
        }
    }

    fn finish_size_query(&mut self, jobs: &mut Jobs, size: CommandResult) {
        self.size_query.finish(jobs, size.ok());
        self.pending -= usize::from(self.size_query == CapacityQuery::Idle);
    }

    /// Completes the jobs whose commands the threads have executed.
    #[cold]
    pub(super) fn reap(&mut self, jobs: &mut Jobs) {
        let mut completions = std::mem::take(&mut self.completions);
        self.pool.take_completions(self.client, &mut completions, !self.is_event_fd_shared.get());
        for (tag, outcome) in completions.drain(..) {
            if tag == SIZE_QUERY_TAG {
                self.finish_size_query(jobs, outcome);
            } else {
                self.pending -= 1;
                self.file.complete(jobs, tag, outcome);
            }
        }
        self.completions = completions;
        if self.size_query.start() {
            self.start_size_query(jobs);
        }
    }

    /// Stops without starting any queued command. Returns false if a running command does not end
    /// in time.
    pub(super) fn stop(&mut self) -> bool {
        self.pool.stop(self.client)
    }
}
