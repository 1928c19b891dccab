//! `struct blkioq`: a blkring queue with an unbounded backlog in front of it.
//!
//! On the fast path, a read or write of one buffer is submitted directly, with the program's own
//! user data. Any other request is a [`RequestArgs`] that waits in the backlog if the queue is
//! full, and is then translated by [`RequestContexts`].

mod args;
mod context;
mod events;

use std::collections::VecDeque;
use std::ffi::{c_char, c_int, c_void};
use std::hint::cold_path;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr;
use std::time::Duration;

pub(crate) use args::{Memory, RequestArgs, ZoneRecord};
use blkring::{Context, Device, Request};
use context::{NextStep, RequestContexts};
use events::CompletionNotifier;

use crate::error::{ApiError, CompletionError, Result};
use crate::instance::QueueKind;
use crate::regions::RegionCache;

type Outcome<T> = std::result::Result<T, CompletionError>;

/// `struct blkio_completion`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Completion {
    user_data: *mut c_void,
    error_msg: *const c_char,
    ret: c_int,
    reserved: [u8; 12],
}

impl Completion {
    #[inline]
    fn new(user_data: u64, outcome: Outcome<c_int>) -> Self {
        let (ret, error_msg) = match outcome {
            Ok(value) => (value, ptr::null()),
            Err(CompletionError(errno, message)) => (-errno, message.as_ptr()),
        };
        let user_data = ptr::with_exposed_provenance_mut(user_data as usize);
        Self { user_data, error_msg, ret, reserved: [0; 12] }
    }
}

// Aligned so that the queues of two threads never share a cache line.
#[repr(align(128))]
pub(crate) struct Queue {
    inner: blkring::Queue,
    region_cache: RegionCache,
    /// Requests that are waiting for a free slot. It is empty unless `inner` is full, so the fast
    /// path preserves submission order without checking it.
    backlog: VecDeque<RequestArgs>,
    /// Completions that are still to be returned to C: those already popped from `inner`, and those
    /// of requests that were rejected before submission.
    ready: VecDeque<Completion>,
    contexts: RequestContexts,
    kind: QueueKind,
    /// Created when the program first asks for the completion fd or enables it.
    events: Option<CompletionNotifier>,
    /// Set after a panic, which may have lost a request. `do_io` fails from then on.
    pub(crate) is_broken: bool,
}

impl Queue {
    pub(crate) fn new(
        inner: blkring::Queue,
        kind: QueueKind,
        device: Device,
        region_cache: RegionCache,
    ) -> Self {
        let (backlog, ready, contexts) =
            (VecDeque::new(), VecDeque::new(), RequestContexts::new(device));
        Self { inner, region_cache, backlog, ready, contexts, kind, events: None, is_broken: false }
    }

    /// Closes the queue. Returns whether the device is quiesced and so accesses no request's memory
    /// any more. If it is not, the request contexts are leaked.
    pub(crate) fn close(self) -> bool {
        drop(self.events);
        let is_quiesced = self.inner.close();
        if !is_quiesced {
            std::mem::forget(self.contexts);
        }
        is_quiesced
    }

    /// The fast path: submits a read or write of one buffer that lies in the cached region, if the
    /// queue has a free slot. Returns false if the request needs [`enqueue`](Self::enqueue).
    ///
    /// This runs outside the panic guard, because no argument from C can make it panic.
    ///
    /// # Safety
    /// The same requirements apply as for [`enqueue`](Self::enqueue).
    #[inline(always)]
    #[allow(unsafe_code, reason = "submits a request on memory that C owns")]
    pub(crate) unsafe fn try_submit_fast(&mut self, args: RequestArgs) -> bool {
        if RequestContexts::is_reserved(args.user_data) {
            cold_path();
            return false;
        }
        // SAFETY: the caller guarantees that the request's iovec array is valid.
        if let Some((start, len)) = unsafe { args.single_buffer() }
            && let Ok(flags) = args.flags()
            && let Ok(len) = u32::try_from(len)
            // SAFETY: the caller keeps the buffer's region mapped until the request completes.
            && let Some(memory) = unsafe { self.region_cache.lookup_cached(start, len) }
        {
            // SAFETY: the caller keeps the buffer valid, and does not access it, until the request
            // completes.
            let request = unsafe { Request::raw(args.op, args.offset, memory) };
            return self.inner.submit(request.flags(flags).user_data(args.user_data)).is_ok();
        }
        false
    }

    fn has_free_slot(&self) -> bool {
        self.inner.outstanding() < self.inner.depth()
    }

    /// The slow path: submits any request, completes it with an error if it is invalid, or adds it
    /// to the backlog if the queue is full.
    ///
    /// # Safety
    /// All memory that `args` points to must stay valid and mapped, and must not be accessed, until
    /// its completion has been returned or the queue is closed.
    #[inline(never)]
    #[allow(unsafe_code, reason = "submits a request on memory that C owns")]
    pub(crate) unsafe fn enqueue(&mut self, args: RequestArgs) {
        if !self.has_free_slot() {
            return self.backlog.push_back(args);
        }
        // SAFETY: the caller keeps the request's memory valid, mapped and untouched until it
        // completes.
        match unsafe { self.contexts.request(&args, &mut self.region_cache) } {
            Ok(request) => self.inner.submit(request).expect("the queue has a free slot"),
            Err(error) => self.ready.push_back(Completion::new(args.user_data, Err(error))),
        }
    }

    /// Writes at least `min` completions to `out`, and returns their number. Fails if the time that
    /// `remaining` returns runs out first, or if a signal arrives that `mask` does not block. The
    /// completions collected so far are then kept for the next call.
    #[inline(always)]
    #[allow(unsafe_code, reason = "reads back completions from C's uninitialised array")]
    pub(crate) fn do_io(
        &mut self,
        out: &mut [MaybeUninit<Completion>],
        min: usize,
        remaining: impl Fn() -> Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<usize> {
        self.check(min, mask.is_some())?;
        self.inner.poll();
        let mut filled = self.collect(out);
        let mut outcome = Ok(filled);
        while filled < min {
            if let Err(error) = self.wait(remaining(), mask) {
                // SAFETY: `collect` has initialised the first `filled` entries.
                let taken = out[..filled].iter().map(|it| unsafe { it.assume_init() });
                taken.rev().for_each(|completion| self.ready.push_front(completion));
                outcome = Err(error);
                break;
            }
            filled += self.collect(&mut out[filled..]);
            outcome = Ok(filled);
        }
        if let Some(events) = &mut self.events {
            events.schedule_wakeup(&mut self.inner, !self.ready.is_empty());
        }
        outcome
    }

    #[inline(always)]
    fn check(&self, min: usize, is_interruptible: bool) -> Result<()> {
        if self.is_broken {
            return Err(ApiError::panicked());
        }
        if is_interruptible && self.kind == QueueKind::Poll {
            return Err(ApiError::new(libc::ENOTSUP, "a poll queue cannot be interrupted"));
        }
        if min > self.inner.outstanding() + self.backlog.len() + self.ready.len() {
            return Err(ApiError::invalid("min_completions is more than the requests outstanding"));
        }
        Ok(())
    }

    /// Moves available completions to `out`, and refills the freed slots from the backlog. Returns
    /// the number of completions written.
    #[inline(always)]
    fn collect(&mut self, out: &mut [MaybeUninit<Completion>]) -> usize {
        let mut filled = 0;
        loop {
            while filled < out.len()
                && let Some(completion) = self.ready.pop_front()
            {
                out[filled].write(completion);
                filled += 1;
            }
            filled += self.pop_fast(&mut out[filled..]);
            let has_submitted = !self.backlog.is_empty() && self.submit_backlog();
            let has_more = !self.ready.is_empty() || self.inner.has_completions();
            if filled == out.len() || !(has_submitted || has_more) {
                return filled;
            }
        }
    }

    /// Pops successful completions that have no request context into `out`. Stops at
    /// the first other completion, which it passes to the slow path.
    #[inline(never)]
    fn pop_fast(&mut self, out: &mut [MaybeUninit<Completion>]) -> usize {
        for (filled, destination) in out.iter_mut().enumerate() {
            // These requests never own their memory, so skipping the drop leaks nothing.
            let Some(done) = self.inner.pop().map(ManuallyDrop::new) else { return filled };
            let outcome = match done.result {
                Ok(_) if !RequestContexts::is_reserved(done.user_data) => {
                    destination.write(Completion::new(done.user_data, Ok(0)));
                    continue;
                }
                Ok(value) => Ok(value),
                Err(error) => Err(CompletionError::from(error)),
            };
            cold_path();
            self.complete(done.user_data, outcome);
            return filled;
        }
        out.len()
    }

    #[inline(never)]
    fn complete(&mut self, user_data: u64, outcome: Outcome<u64>) {
        match self.contexts.complete(user_data, outcome) {
            NextStep::Complete(completion) => self.ready.push_back(completion),
            NextStep::Submit(request) => {
                self.inner.submit(request).expect("a slot has just been freed");
                self.inner.poll();
            }
        }
    }

    #[inline(never)]
    #[allow(unsafe_code, reason = "submits requests on memory that C owns")]
    fn submit_backlog(&mut self) -> bool {
        let had_free_slot = self.has_free_slot();
        while self.has_free_slot()
            && let Some(args) = self.backlog.pop_front()
        {
            // SAFETY: only `enqueue` adds to the backlog, and its caller guaranteed that the
            // request's memory stays valid until the completion is returned.
            unsafe { self.enqueue(args) };
        }
        if had_free_slot {
            self.inner.poll();
        }
        had_free_slot
    }

    #[inline(never)]
    fn wait(&mut self, timeout: Duration, mask: Option<&libc::sigset_t>) -> Result<()> {
        let outcome = match mask {
            Some(mask) => self.inner.wait_interruptible(timeout, mask),
            None => Ok(self.inner.wait(timeout)),
        };
        if let Some(events) = &mut self.events {
            events.rearm(&mut self.inner);
        }
        match outcome {
            Ok(true) => Ok(()),
            Ok(false) => Err(ApiError::new(
                libc::ETIME,
                "the timeout expired before min_completions requests completed",
            )),
            Err(error) => Err(ApiError::new(error.errno(), error.message())),
        }
    }

    /// Returns the completion fd, which is created with notifications enabled. libblkio's io_uring
    /// driver always signals it, and programs may rely on that.
    pub(crate) fn completion_fd(&mut self) -> Result<c_int> {
        if self.events.is_none() {
            self.enable_events(true)?;
        }
        let missing = || ApiError::new(libc::ENOTSUP, "a poll queue has no completion fd");
        self.events.as_ref().map(CompletionNotifier::fd).ok_or_else(missing)
    }

    pub(crate) fn enable_events(&mut self, on: bool) -> Result<()> {
        if on && self.events.is_none() && self.kind == QueueKind::Regular {
            let events = CompletionNotifier::new(&mut self.inner);
            self.events = Some(events.context("cannot set up the completion fd")?);
        }
        if let Some(events) = &mut self.events {
            events.enable(&mut self.inner, on);
            events.schedule_wakeup(&mut self.inner, !self.ready.is_empty());
        }
        Ok(())
    }
}
