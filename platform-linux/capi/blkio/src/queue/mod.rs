//! `struct blkioq`: a blkring queue that takes any number of requests.
//!
//! A plain read or write goes straight through, with the program's own user data. Any other
//! request is a [`Call`] that waits in the backlog if need be, and is then translated by [`Notes`].

mod call;
mod events;
mod notes;

use std::collections::VecDeque;
use std::ffi::{c_char, c_int, c_void};
use std::hint::cold_path;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr;
use std::time::Duration;

use blkring::{Device, Request};
pub(crate) use call::{Call, Memory, Record};
use events::Events;
use notes::Notes;

use crate::error::{Failure, Refusal, Result};
use crate::instance::Kind;
use crate::regions::Finder;

type Outcome<T> = std::result::Result<T, Refusal>;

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
            Err(Refusal(errno, message)) => (-errno, message.as_ptr()),
        };
        let user_data = ptr::with_exposed_provenance_mut(user_data as usize);
        Self { user_data, error_msg, ret, reserved: [0; 12] }
    }
}

// Aligned so that the queues of two threads never share a cache line.
#[repr(align(128))]
pub(crate) struct Queue {
    inner: blkring::Queue,
    finder: Finder,
    /// Empty unless `inner` is full, so requests keep their order with no look at it.
    backlog: VecDeque<Call>,
    /// Completions that have left `inner`, or never entered it, and are still to be returned.
    ready: VecDeque<Completion>,
    notes: Notes,
    kind: Kind,
    /// Made when the program first shows an interest in them.
    events: Option<Events>,
    pub(crate) is_broken: bool,
}

impl Queue {
    pub(crate) fn new(inner: blkring::Queue, kind: Kind, device: Device, finder: Finder) -> Self {
        let (backlog, ready, notes) = (VecDeque::new(), VecDeque::new(), Notes::new(device));
        Self { inner, finder, backlog, ready, notes, kind, events: None, is_broken: false }
    }

    /// Returns whether the device has let go of all memory.
    pub(crate) fn close(self) -> bool {
        drop(self.events);
        let has_let_go = self.inner.close();
        if !has_let_go {
            std::mem::forget(self.notes);
        }
        has_let_go
    }

    /// Submits a read or a write of one buffer that lies where the last one did, if there is room.
    /// It runs outside the guard against panics: nothing that C passes can cause one here.
    ///
    /// # Safety
    /// As for [`enqueue`](Self::enqueue).
    #[inline(always)]
    pub(crate) unsafe fn try_plain(&mut self, call: Call) -> bool {
        if Notes::is_reserved(call.user_data) {
            cold_path();
            return false;
        }
        // SAFETY: the caller's promise, here and below.
        if let Some((start, len)) = unsafe { call.plain_buffer() }
            && let Ok(flags) = call.flags()
            && let Ok(len) = u32::try_from(len)
            // SAFETY: as above.
            && let Some(memory) = unsafe { self.finder.near(start, len) }
        {
            // SAFETY: as above.
            let request = unsafe { Request::raw(call.op, call.offset, memory) };
            return self.inner.submit(request.flags(flags).user_data(call.user_data)).is_ok();
        }
        false
    }

    fn has_room(&self) -> bool {
        self.inner.outstanding() < self.inner.depth()
    }

    /// Submits, refuses or holds back any call.
    ///
    /// # Safety
    /// All that `call` points to stays valid and mapped, and is left alone, until its completion
    /// has been returned or the queue is closed.
    #[inline(never)]
    pub(crate) unsafe fn enqueue(&mut self, call: Call) {
        if !self.has_room() {
            return self.backlog.push_back(call);
        }
        // SAFETY: the caller's promise.
        match unsafe { self.notes.request(&call, &mut self.finder) } {
            Ok(request) => self.inner.submit(request).expect("there is room"),
            Err(refusal) => self.ready.push_back(Completion::new(call.user_data, Err(refusal))),
        }
    }

    /// Fills at least `min` of `out`, unless the time that is `left` runs out or a signal that
    /// `mask` lets through arrives.
    #[inline(always)]
    pub(crate) fn do_io(
        &mut self,
        out: &mut [MaybeUninit<Completion>],
        min: usize,
        left: impl Fn() -> Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<usize> {
        self.check(min, mask.is_some())?;
        self.inner.poll();
        let mut filled = self.collect(out);
        let mut outcome = Ok(filled);
        while filled < min {
            if let Err(failure) = self.wait(left(), mask) {
                // SAFETY: `collect` has written so many.
                let taken = out[..filled].iter().map(|it| unsafe { it.assume_init() });
                taken.rev().for_each(|completion| self.ready.push_front(completion));
                outcome = Err(failure);
                break;
            }
            filled += self.collect(&mut out[filled..]);
            outcome = Ok(filled);
        }
        if let Some(events) = &mut self.events {
            events.announce(&mut self.inner, !self.ready.is_empty());
        }
        outcome
    }

    #[inline(always)]
    fn check(&self, min: usize, is_interruptible: bool) -> Result<()> {
        if self.is_broken {
            return Err(Failure::panicked());
        }
        if is_interruptible && self.kind == Kind::Poll {
            return Err(Failure::new(libc::ENOTSUP, "a poll queue cannot be interrupted"));
        }
        if min > self.inner.outstanding() + self.backlog.len() + self.ready.len() {
            return Err(Failure::invalid("min_completions is more than the requests outstanding"));
        }
        Ok(())
    }

    /// Takes what has completed, and sends as much of the backlog as that makes room for.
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
            filled += self.pop_plain(&mut out[filled..]);
            let has_sent = !self.backlog.is_empty() && self.send_backlog();
            let has_more = !self.ready.is_empty() || self.inner.core().has_completions();
            if filled == out.len() || !(has_sent || has_more) {
                return filled;
            }
        }
    }

    /// Pops successes that have no note into `out`, up to the first completion of another kind.
    #[inline(never)]
    fn pop_plain(&mut self, out: &mut [MaybeUninit<Completion>]) -> usize {
        for (filled, place) in out.iter_mut().enumerate() {
            // No request of ours owns memory, so there is nothing to drop.
            let Some(done) = self.inner.pop().map(ManuallyDrop::new) else { return filled };
            if done.result.is_err() || Notes::is_reserved(done.user_data) {
                cold_path();
                self.conclude(done.user_data, done.result.map_err(Refusal::from));
                return filled;
            }
            place.write(Completion::new(done.user_data, Ok(0)));
        }
        out.len()
    }

    #[inline(never)]
    fn conclude(&mut self, user_data: u64, outcome: Outcome<u64>) {
        match self.notes.conclude(user_data, outcome) {
            Ok(completion) => self.ready.push_back(completion),
            Err(sequel) => {
                self.inner.submit(sequel).expect("a slot has just been freed");
                self.inner.poll();
            }
        }
    }

    #[inline(never)]
    fn send_backlog(&mut self) -> bool {
        let had_room = self.has_room();
        while self.has_room()
            && let Some(call) = self.backlog.pop_front()
        {
            // SAFETY: promised when the call was first enqueued.
            unsafe { self.enqueue(call) };
        }
        if had_room {
            self.inner.poll();
        }
        had_room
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
            Ok(false) => Err(Failure::new(libc::ETIME, "the timeout has expired")),
            Err(error) => Err(Failure::new(error.errno(), error.message())),
        }
    }

    /// Events start out enabled: libblkio's io_uring driver always signals, and a program may
    /// have come to rely on that.
    pub(crate) fn completion_fd(&mut self) -> Result<c_int> {
        if self.events.is_none() {
            self.enable_events(true)?;
        }
        let missing = || Failure::new(libc::ENOTSUP, "a poll queue has no completion fd");
        self.events.as_ref().map(Events::fd).ok_or_else(missing)
    }

    pub(crate) fn enable_events(&mut self, on: bool) -> Result<()> {
        if on && self.events.is_none() && self.kind == Kind::Regular {
            self.events = Some(Events::new(&mut self.inner)?);
        }
        if let Some(events) = &mut self.events {
            events.enable(&mut self.inner, on);
            events.announce(&mut self.inner, !self.ready.is_empty());
        }
        Ok(())
    }
}
