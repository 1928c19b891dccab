//! One queue of an image: its jobs, its idea of the size, and its time-outs.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use super::calls::{Answer, Calls, Letter, Question};
use super::device::Watched;
use crate::backend::{Channel, Waker};
use crate::backends::ceph::ffi::EBLOCKLISTED;
use crate::driver::{Driver, Job, Jobs, Tag, Watchdog};
use crate::sys::clock::now;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Command, ErrorKind, Extent, Flags, Limits, Op, RequestError, Result};

/// How many objects one extents request looks at. Without an object map, each is a round trip.
const OBJECTS_PER_REPORT: u64 = 4096;

const STUCK: RequestError = RequestError::new(
    ErrorKind::TimedOut,
    &"the cluster does not answer, and librbd keeps a request",
);

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    /// The image has changed, and jobs wait for its size: librbd would silently cut a write short.
    Measuring {
        tag: Tag,
        changes: u64,
    },
    /// Jobs have been abandoned. New ones fail until librbd has ended those, so no tag is in use twice.
    Stuck,
}

pub(super) struct RbdChannel {
    calls: Calls,
    limits: Limits,
    state: State,
    /// How many changes the image had seen when its size was last asked.
    changes: u64,
    /// librados ends a late operation itself, and the buffer returns. The watchdog waits longer,
    /// for what it cannot end: a write that is stuck in a socket, or a lock that is never given.
    watchdog: Watchdog,
    patience: Duration,
}

impl RbdChannel {
    pub(super) fn new(watched: Arc<Watched>, limits: Limits, changes: u64) -> Result<Self> {
        let (patience, watchdog) = match watched.image.client.timeout.saturating_mul(2) {
            Duration::ZERO => (DEFAULT_TIMEOUT, Watchdog::new(Duration::MAX)),
            patience => (patience, Watchdog::new(patience)),
        };
        let calls = Calls::new(watched)?;
        Ok(Self { calls, limits, state: State::Running, changes, watchdog, patience })
    }

    fn start(&mut self, job: &Job<'_>, capacity: u64) -> Result<(), RequestError> {
        let Command { op, offset, len, flags, .. } = job.command();
        if let Some(error) = self.calls.watched.image.client.blocklisting.get() {
            return Err(*error);
        }
        let changes = self.calls.watched.changes();
        if changes != self.changes {
            self.calls.ask(job.tag(), Question::Size)?;
            self.state = State::Measuring { tag: job.tag(), changes };
            return Ok(());
        }
        match op {
            _ if op != Op::Flush && offset + len > capacity => Err(ErrorKind::OutOfRange.into()),
            Op::WriteZeroes if flags.contains(Flags::NO_UNMAP | Flags::NO_FALLBACK) => {
                Err(RequestError::new(ErrorKind::Unsupported, &"RBD allocates only by writing"))
            }
            Op::Extents => {
                let len =
                    len.min(OBJECTS_PER_REPORT.saturating_mul(self.calls.watched.object_bytes));
                self.calls.ask(job.tag(), Question::Extents(offset..offset + len))
            }
            // SAFETY: the job stays in flight until its letter comes, or else its memory is leaked.
            _ => unsafe { self.calls.start(job) },
        }
    }

    fn conclude(&mut self, jobs: &mut Jobs, (tag, answer): Letter) {
        if let State::Measuring { tag: asker, changes } = self.state
            && asker == tag
        {
            self.state = State::Running;
            if let Ok(Answer::Size(size_bytes)) = answer {
                jobs.set_capacity(size_bytes);
                self.changes = changes;
            }
        }
        if let Err(error) = answer
            && error.errno() == EBLOCKLISTED
        {
            _ = self.calls.watched.image.client.blocklisting.set(error);
        }
        let Some(mut job) = jobs.get(tag) else { return };
        let Command { op, len, .. } = job.command();
        match answer {
            // The image shrank under it.
            Ok(Answer::Done(count)) if op == Op::Read && count != len => {
                job.finish(Err(ErrorKind::OutOfRange.into()));
            }
            Ok(Answer::Done(_)) => job.finish(Ok(0)),
            Ok(Answer::Extents(extents)) => {
                let records = job.records::<{ Extent::RECORD_BYTES }>().iter_mut().zip(extents);
                let count = records.map(|(record, extent)| *record = extent.to_record()).count();
                job.finish(Ok(count as u64));
            }
            Ok(Answer::Size(_)) => job.put_back(),
            Err(error) => job.finish(Err(error)),
        }
    }
}

// SAFETY: a job ends only with its letter, which librbd sends once it has let go of the memory, or
// by being abandoned. `stop` succeeds only when every letter has come.
unsafe impl Driver for RbdChannel {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(letter) = self.calls.take() {
            self.conclude(jobs, letter);
        }
        if self.state == State::Stuck {
            if !self.calls.are_answered() {
                return jobs.fail_staged(STUCK);
            }
            self.state = State::Running;
        }
        let capacity = jobs.limits().capacity;
        while self.state == State::Running
            && let Some(job) = jobs.start()
        {
            if let Err(error) = self.start(&job, capacity) {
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

    fn set_notifications(&mut self, on: bool) {
        self.calls.set_notifications(on);
    }

    fn capacity(&mut self) -> Option<u64> {
        self.calls.watched.size_bytes().ok()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.calls.drain(if self.state == State::Stuck { Duration::ZERO } else { self.patience })
    }
}

impl Channel for RbdChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(self.calls.waker());
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.calls.waker().event_fd()
    }
}
