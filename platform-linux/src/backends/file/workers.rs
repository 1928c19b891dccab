//! Threads for the commands that a ring cannot carry out, so that polling never blocks.
//!
//! A thread starts when it is first needed, and takes its commands in order. All commands for
//! one zone go to the same thread, which keeps writes in order whatever the kernel's scheduler is.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use super::Target;
use super::blocking::Outcome;
use crate::backend::Waker;
use crate::driver::{Jobs, Tag};
use crate::raw::Segments;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Command, Error, Op, Result};

const THREADS: usize = 4;

struct Call {
    tag: Tag,
    command: Command,
    memory: Segments<'static>,
}

struct Mail {
    calls: [VecDeque<Call>; THREADS],
    answers: Vec<(Tag, Outcome)>,
    /// How many calls have been taken and not answered.
    running: usize,
    is_closed: bool,
}

struct Shared {
    mail: Mutex<Mail>,
    has_call: [Condvar; THREADS],
    has_answer: Condvar,
    answered: OwnedFd,
}

impl Shared {
    fn mail(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, lane: usize, target: &Target) {
        let mut mail = self.mail();
        while !mail.is_closed {
            let Some(Call { tag, command, memory }) = mail.calls[lane].pop_front() else {
                mail = self.has_call[lane].wait(mail).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            mail.running += 1;
            drop(mail);
            // SAFETY: the job stays in flight until it is answered; `stop` waits for that too.
            let outcome = unsafe { target.perform(command, memory) };
            mail = self.mail();
            mail.running -= 1;
            mail.answers.push((tag, outcome));
            signal(&self.answered);
            self.has_answer.notify_one();
        }
    }
}

pub(super) struct Workers {
    /// How many jobs have been sent and not collected.
    pending: usize,
    target: Arc<Target>,
    shared: Arc<Shared>,
    threads: [Option<JoinHandle<()>>; THREADS],
}

impl Workers {
    pub(super) fn new(target: Arc<Target>, depth: usize) -> Result<Self> {
        let calls = std::array::from_fn(|_| VecDeque::with_capacity(depth));
        let mail = Mail { calls, answers: Vec::with_capacity(depth), running: 0, is_closed: false };
        let shared = Shared {
            mail: Mutex::new(mail),
            has_call: Default::default(),
            has_answer: Condvar::new(),
            answered: event_fd()?,
        };
        Ok(Self { pending: 0, target, shared: Arc::new(shared), threads: Default::default() })
    }

    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.pending != 0
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::counter(&self.shared.answered)
    }

    /// Has a thread carry out a job that is in flight.
    #[cold]
    pub(super) fn send(&mut self, jobs: &mut Jobs, tag: Tag) {
        let Some(job) = jobs.get(tag) else { return };
        let command = job.command();
        let lane = match (command.op, self.target.geometry.limits.zones) {
            // A slow flush then holds up nothing else.
            (Op::Flush, None) => 0,
            (_, None) => 1 + self.pending % (THREADS - 1),
            (_, Some(zones)) => (command.offset / zones.size) as usize % THREADS,
        };
        if let Err(error) = self.start(lane) {
            return job.finish(Err(Error::from(error).into()));
        }
        // SAFETY: the segments point into the request's payload, not into `job`. That stays
        // until the job ends, and is leaked if `stop` fails.
        let memory =
            unsafe { std::mem::transmute::<Segments<'_>, Segments<'static>>(job.segments()) };
        self.shared.mail().calls[lane].push_back(Call { tag, command, memory });
        self.shared.has_call[lane].notify_one();
        self.pending += 1;
    }

    fn start(&mut self, lane: usize) -> io::Result<()> {
        if self.threads[lane].is_none() {
            let (shared, target) = (self.shared.clone(), self.target.clone());
            let builder = thread::Builder::new().name("blkring-file".into());
            let spawn = || builder.spawn(move || shared.serve(lane, &target));
            self.threads[lane] = Some(with_signals_blocked(spawn)?);
        }
        Ok(())
    }

    /// Ends the jobs that have been answered.
    #[cold]
    pub(super) fn collect(&mut self, jobs: &mut Jobs) {
        for (tag, outcome) in self.shared.mail().answers.drain(..) {
            self.pending -= 1;
            self.target.conclude(jobs, tag, outcome);
        }
    }

    /// Ends the threads, which start no further call. Returns whether they ended in time.
    pub(super) fn stop(&mut self) -> bool {
        let mut mail = self.shared.mail();
        mail.is_closed = true;
        self.shared.has_call.iter().for_each(Condvar::notify_one);
        let waited = self
            .shared
            .has_answer
            .wait_timeout_while(mail, DEFAULT_TIMEOUT, |mail| mail.running != 0);
        let is_idle = waited.unwrap_or_else(PoisonError::into_inner).0.running == 0;
        if is_idle {
            // Each holds the file open until it has gone.
            self.threads.iter_mut().filter_map(Option::take).for_each(|thread| _ = thread.join());
        }
        is_idle
    }
}
