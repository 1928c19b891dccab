//! The driver for one queue of an image: it starts and finishes jobs, tracks the image's size, and
//! detects stuck requests.

#![allow(unsafe_code, reason = "implements Driver, and passes job memory to librbd")]

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use super::device::WatchedImage;
use super::dispatcher::{Completion, Dispatcher, Output, Query};
use crate::backend::{CapacityQuery, Channel, Waker};
use crate::backends::ceph::ffi::EBLOCKLISTED;
use crate::driver::{Driver, Job, Jobs, Tag, Watchdog};
use crate::sys::clock::now;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Command, ErrorKind, Extent, Flags, Limits, Op, RequestError, Result};

/// The maximum number of objects that one extents request examines. Without an object map, each
/// costs a round trip.
const OBJECTS_PER_REPORT: u64 = 4096;

/// No job has this tag.
const SIZE_QUERY_TAG: Tag = Tag(u16::MAX);

const STUCK: RequestError = RequestError::new(
    ErrorKind::TimedOut,
    &"librbd has not completed a request within twice the OSD operation time-out",
);

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    /// The image's header has changed, and jobs wait until its size has been read again, because
    /// librbd would silently truncate a write that crosses the end.
    RefreshingSize {
        tag: Tag,
        update_count: u64,
    },
    /// Jobs have been abandoned. New jobs fail until librbd has completed those, so that no tag is
    /// in use twice.
    Stuck,
}

pub(super) struct RbdChannel {
    dispatcher: Dispatcher,
    limits: Limits,
    state: State,
    /// The image's update count when its size was last read.
    update_count: u64,
    size_query: CapacityQuery,
    /// librados times out a late operation itself, and its buffer is then returned. The watchdog
    /// waits twice as long, for operations that librados cannot time out: a write that is stuck in
    /// a socket, or one that waits for an exclusive lock that is never granted.
    watchdog: Watchdog,
    /// How long `stop` waits for outstanding operations.
    stop_timeout: Duration,
}

impl RbdChannel {
    pub(super) fn new(
        watched: Arc<WatchedImage>,
        limits: Limits,
        update_count: u64,
    ) -> Result<Self> {
        let (stop_timeout, watchdog) = match watched.image.client.timeout.saturating_mul(2) {
            Duration::ZERO => (DEFAULT_TIMEOUT, Watchdog::new(Duration::MAX)),
            stop_timeout => (stop_timeout, Watchdog::new(stop_timeout)),
        };
        let dispatcher = Dispatcher::new(watched)?;
        Ok(Self {
            dispatcher,
            limits,
            state: State::Running,
            update_count,
            size_query: CapacityQuery::Idle,
            watchdog,
            stop_timeout,
        })
    }

    fn start(&mut self, job: &Job<'_>, capacity: u64) -> Result<(), RequestError> {
        let Command { op, offset, len, flags, .. } = job.command();
        if let Some(error) = self.dispatcher.watched.image.client.blocklist_error.get() {
            return Err(*error);
        }
        let update_count = self.dispatcher.watched.update_count();
        if update_count != self.update_count {
            self.dispatcher.submit_query(job.tag(), Query::Size)?;
            self.state = State::RefreshingSize { tag: job.tag(), update_count };
            return Ok(());
        }
        match op {
            _ if op != Op::Flush && offset + len > capacity => Err(ErrorKind::OutOfRange.into()),
            Op::WriteZeroes if flags.contains(Flags::NO_UNMAP | Flags::NO_FALLBACK) => {
                Err(RequestError::new(ErrorKind::Unsupported, &"RBD allocates only by writing"))
            }
            Op::Extents => {
                let len = len
                    .min(OBJECTS_PER_REPORT.saturating_mul(self.dispatcher.watched.object_bytes));
                let query =
                    if self.limits.read_only { Query::ExtentsWithoutLock } else { Query::Extents };
                self.dispatcher.submit_query(job.tag(), query(offset..offset + len))
            }
            // SAFETY: the job stays in flight until its completion arrives. If it is abandoned
            // first, its memory is leaked.
            _ => unsafe { self.dispatcher.start(job) },
        }
    }

    fn complete(&mut self, jobs: &mut Jobs, (tag, result): Completion) {
        if tag == SIZE_QUERY_TAG {
            let size =
                if let Ok(Output::Size(size_bytes)) = result { Some(size_bytes) } else { None };
            return self.size_query.finish(jobs, size);
        }
        if let State::RefreshingSize { tag: query_tag, update_count } = self.state
            && query_tag == tag
        {
            self.state = State::Running;
            if let Ok(Output::Size(size_bytes)) = result {
                jobs.set_capacity(size_bytes);
                self.update_count = update_count;
            }
        }
        if let Err(error) = result
            && error.errno() == EBLOCKLISTED
        {
            _ = self.dispatcher.watched.image.client.blocklist_error.set(error);
        }
        let Some(mut job) = jobs.get(tag) else { return };
        let Command { op, offset, len, .. } = job.command();
        match result {
            // A short read means that the image shrank while the read was in flight.
            Ok(Output::Io(count)) if op == Op::Read && count != len => {
                job.finish(Err(ErrorKind::OutOfRange.into()));
            }
            Ok(Output::Io(_)) if matches!(op, Op::Write | Op::WriteZeroes) => {
                let objects = self.dispatcher.watched.in_doubt.within(offset..offset + len);
                if objects.is_empty() {
                    job.finish(Ok(0));
                } else if let Err(error) =
                    self.dispatcher.submit_query(tag, Query::MarkExisting(objects))
                {
                    job.finish(Err(error));
                }
            }
            Ok(Output::Io(_) | Output::Marked) => job.finish(Ok(0)),
            Ok(Output::Extents(extents)) => {
                let records = job.records::<{ Extent::RECORD_BYTES }>().iter_mut().zip(extents);
                let count = records.map(|(record, extent)| *record = extent.to_record()).count();
                job.finish(Ok(count as u64));
            }
            Ok(Output::Size(_)) => job.put_back(),
            Err(error) => job.finish(Err(error)),
        }
    }
}

// SAFETY: a started job is finished only after librbd's completion callback has run, so librbd no
// longer uses its buffer. Otherwise it is abandoned, which leaks the buffer. `stop` returns true
// only when every completion has arrived.
unsafe impl Driver for RbdChannel {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(completion) = self.dispatcher.pop_completion() {
            self.complete(jobs, completion);
        }
        if self.size_query.start()
            && (self.state == State::Stuck
                || self.dispatcher.submit_query(SIZE_QUERY_TAG, Query::Size).is_err())
        {
            self.size_query.finish(jobs, None);
        }
        if self.state == State::Stuck {
            if !self.dispatcher.is_idle() {
                return jobs.fail_staged(STUCK);
            }
            self.state = State::Running;
        }
        let capacity = jobs.limits().capacity;
        while self.state == State::Running
            && let Some(job) = jobs.start()
        {
            // librbd would take the exclusive lock for a flush, although there is nothing to flush.
            if self.limits.read_only && job.command().op == Op::Flush {
                job.finish(Ok(0));
            } else if let Err(error) = self.start(&job, capacity) {
                job.finish(Err(error));
            }
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.watchdog.overdue(now(), jobs).is_some() {
            self.state = State::Stuck;
            jobs.abandon_in_flight(STUCK);
            jobs.fail_staged(STUCK);
        }
    }

    /// librbd cannot cancel an operation that it has been given.
    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        if let Some(job) = jobs.get(tag).filter(|_| self.dispatcher.withdraw_query(tag)) {
            job.finish(Err(ErrorKind::Aborted.into()));
        }
    }

    fn set_notifications(&mut self, on: bool) {
        self.dispatcher.set_notifications(on);
    }

    fn request_capacity(&mut self) -> bool {
        self.size_query.request()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.dispatcher.drain(if self.state == State::Stuck {
            Duration::ZERO
        } else {
            self.stop_timeout
        })
    }
}

impl Channel for RbdChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(self.dispatcher.waker());
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.dispatcher.waker().event_fd()
    }
}
