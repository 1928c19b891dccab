//! The slot table: one fixed place for each request, from submission to completion.

#![allow(
    unsafe_code,
    reason = "refers to slots by raw pointer, so that they can form a linked list"
)]

use core::cell::Cell;
use core::marker::PhantomData;
use core::mem::offset_of;
use core::ops::Deref;
use core::ptr::NonNull;

use super::Tag;
use crate::buffer::RawPayload;
use crate::{Command, Error, Flags, Op};

/// The most requests that one queue holds.
pub const MAX_DEPTH: usize = 32_767;

/// The value of [`Slot::seen_at_ns`] while the slot is not in flight.
pub(super) const IDLE: u64 = u64::MAX;
/// [`Slot::seen_at_ns`] of a job that the watchdog has yet to see.
pub(super) const UNSEEN: u64 = 0;

/// A time-out or a deadline, in nanoseconds, that never passes.
pub(crate) const NEVER: u64 = u64::MAX;

/// What a slot's job is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Stage {
    /// It took the fast path. Of the request's fields only `data` and `user_data` are valid, and
    /// success is `Ok(0)`.
    Direct,
    /// Like `Direct`, but all of the request's fields are valid, because it has a deadline or has
    /// been cancelled.
    Tracked,
    /// One piece of the slot's own request.
    Split,
    /// One piece of the request in the slot with the index `owner`, which has borrowed this slot.
    Borrowed,
    /// All of the request, which cannot be split.
    Whole,
    /// The flush that makes the request durable. `result` is the request's value.
    Flushing,
    /// There is no job. The request is held, or waits for its pieces in borrowed slots.
    Waiting,
    /// There is no job. If the slot is done, `result` is final and the command is the request's.
    Completed,
}

impl Stage {
    /// Whether the job is a whole request that passed the fast-path check.
    #[inline]
    pub(super) fn is_plain(self) -> bool {
        matches!(self, Self::Direct | Self::Tracked)
    }
}

bitflags::bitflags! {
    /// What has happened to a request so far.
    #[derive(Clone, Copy, Debug)]
    pub(super) struct State: u8 {
        /// It starts no further job.
        const CANCELLED = 1;
        /// It was cancelled by its deadline.
        const EXPIRED = 1 << 1;
        /// The device refused to write zeroes. Zero fill starts once the other pieces have ended.
        const NEEDS_FILL = 1 << 2;
        /// Its pieces are writes from the shared zeros.
        const FILLS = 1 << 3;
        /// It has the FUA flag, and one of its pieces had to go without.
        const NEEDS_FLUSH = 1 << 4;
        /// The device may still access its buffers, so they are leaked.
        const ABANDONED = 1 << 5;
        /// The driver carries it out in steps and keeps state for it, so it cannot be withdrawn.
        const IN_STEPS = 1 << 6;
    }
}

/// The state of one request. A [`Queue`](crate::Queue) needs one for each request in flight.
// A slot holds a job and a request. Usually the job is that request's, but see `borrowing.rs`. The
// fields that the fast path uses come first. The two commands are stored field by field, because
// their padding would not fit.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Slot {
    pub(super) next: Cell<Option<SlotRef>>,
    pub(super) stage: Cell<Stage>,
    flags: Cell<Flags>,
    op: Cell<Op>,
    /// The tag of the slot's latest job.
    pub(super) tag: Cell<Tag>,
    /// See [`Stage::Borrowed`].
    pub(super) owner: Cell<u16>,
    offset: Cell<u64>,
    len: Cell<u64>,
    /// Owned by the slot from submission until the completion is taken.
    pub(super) data: Cell<RawPayload>,
    pub(super) user_data: Cell<u64>,
    /// When the watchdog first saw the job in flight, or [`UNSEEN`], or [`IDLE`].
    pub(super) seen_at_ns: Cell<u64>,
    request_offset: Cell<u64>,
    request_len: Cell<u64>,
    /// While a request is split, this is its first error, or else how many of its bytes have been
    /// given to pieces.
    pub(super) result: Cell<Result<u64, Error>>,
    pub(super) deadline_ns: Cell<u64>,
    request_flags: Cell<Flags>,
    request_op: Cell<Op>,
    state: Cell<State>,
    /// How many pieces of the request are staged or in flight.
    pub(super) pieces: Cell<u8>,
    /// Whether the driver has been asked to cancel the job.
    pub(super) is_cancel_sent: Cell<bool>,
}

const _: () = assert!(size_of::<Slot>() <= 128);

// SAFETY: a slot's pointers are followed only by the queue that has the whole table to itself,
// and that queue rewrites them when it is made.
unsafe impl Send for Slot {}

impl Slot {
    /// An unused slot.
    pub const fn new() -> Self {
        Self {
            next: Cell::new(None),
            stage: Cell::new(Stage::Direct),
            flags: Cell::new(Flags::empty()),
            op: Cell::new(Op::Read),
            tag: Cell::new(Tag(0)),
            owner: Cell::new(0),
            offset: Cell::new(0),
            len: Cell::new(0),
            data: Cell::new(RawPayload::NONE),
            user_data: Cell::new(0),
            seen_at_ns: Cell::new(IDLE),
            request_offset: Cell::new(0),
            request_len: Cell::new(0),
            result: Cell::new(Ok(0)),
            deadline_ns: Cell::new(NEVER),
            request_flags: Cell::new(Flags::empty()),
            request_op: Cell::new(Op::Read),
            state: Cell::new(State::empty()),
            pieces: Cell::new(0),
            is_cancel_sent: Cell::new(false),
        }
    }

    /// What the driver is to do.
    #[inline]
    pub(super) fn command(&self) -> Command {
        let (op, flags) = (self.op.get(), self.flags.get());
        Command { op, flags, offset: self.offset.get(), len: self.len.get() }
    }

    #[inline]
    pub(super) fn set_command(&self, command: Command) {
        self.flags.set(command.flags);
        self.op.set(command.op);
        self.offset.set(command.offset);
        self.len.set(command.len);
    }

    /// Sets a [`Stage::Direct`] command that has the operation and the flags of `other`.
    #[inline(always)]
    pub(super) fn set_direct_command_like(&self, other: &Self, offset: u64, len: u64) {
        const START: usize = offset_of!(Slot, stage);
        const LEN: usize = offset_of!(Slot, op) + size_of::<Op>() - START;
        let start_of = |slot: &Self| NonNull::from(slot).cast::<u8>();
        // SAFETY: these bytes are the cells `stage`, `flags` and `op`, which `repr(C)` keeps
        // together. The compiler would copy them one by one.
        unsafe { start_of(self).add(START).copy_from(start_of(other).add(START), LEN) };
        self.stage.set(Stage::Direct);
        self.offset.set(offset);
        self.len.set(len);
    }

    /// What the user asked for.
    pub(super) fn request(&self) -> Command {
        let (op, flags) = (self.request_op.get(), self.request_flags.get());
        Command { op, flags, offset: self.request_offset.get(), len: self.request_len.get() }
    }

    /// Sets the fields of a request that the fast path leaves out.
    pub(super) fn init_request(&self, request: Command) {
        self.request_flags.set(request.flags);
        self.request_op.set(request.op);
        self.request_offset.set(request.offset);
        self.request_len.set(request.len);
        self.result.set(Ok(0));
        self.deadline_ns.set(NEVER);
        self.state.set(State::empty());
    }

    /// Makes the request's fields valid, if it took the fast path.
    pub(super) fn track(&self) {
        if self.stage.get() == Stage::Direct {
            self.init_request(self.command());
            self.is_cancel_sent.set(false);
            self.stage.set(Stage::Tracked);
        }
    }

    /// Exchanges the requests of two slots, neither of which has begun. The jobs stay.
    pub(super) fn swap_request(&self, other: &Self) {
        self.data.swap(&other.data);
        self.user_data.swap(&other.user_data);
        self.request_flags.swap(&other.request_flags);
        self.request_op.swap(&other.request_op);
        self.request_offset.swap(&other.request_offset);
        self.request_len.swap(&other.request_len);
        self.result.swap(&other.result);
        self.deadline_ns.swap(&other.deadline_ns);
        self.state.swap(&other.state);
    }

    /// Whether the request has any of the bits of `state`.
    pub(super) fn has(&self, state: State) -> bool {
        self.state.get().intersects(state)
    }

    pub(super) fn set(&self, state: State, on: bool) {
        let others = self.state.get().difference(state);
        self.state.set(if on { others | state } else { others });
    }

    #[inline]
    pub(super) fn is_in_flight(&self) -> bool {
        self.seen_at_ns.get() != IDLE
    }
}

impl Default for Slot {
    fn default() -> Self {
        Self::new()
    }
}

/// The memory of a slot table: borrowed from an array or a slice, or owned.
#[derive(Debug)]
pub struct Slots<'a> {
    pub(super) table: NonNull<[Slot]>,
    release: Option<unsafe fn(NonNull<[Slot]>)>,
    borrow: PhantomData<&'a mut [Slot]>,
}

// SAFETY: it is equivalent to a `&mut [Slot]` or a `Box<[Slot]>`, both of which are `Send`.
unsafe impl Send for Slots<'_> {}

impl Slots<'static> {
    /// A table that `release` frees when the queue is gone.
    ///
    /// # Safety
    /// `table` is valid and used by nothing else until `release` is called with it, which is
    /// sound on any thread.
    pub unsafe fn from_raw(table: NonNull<[Slot]>, release: unsafe fn(NonNull<[Slot]>)) -> Self {
        Self { table, release: Some(release), borrow: PhantomData }
    }
}

impl<'a> From<&'a mut [Slot]> for Slots<'a> {
    fn from(table: &'a mut [Slot]) -> Self {
        Self { table: table.into(), release: None, borrow: PhantomData }
    }
}

impl<'a, const N: usize> From<&'a mut [Slot; N]> for Slots<'a> {
    fn from(table: &'a mut [Slot; N]) -> Self {
        table.as_mut_slice().into()
    }
}

impl Drop for Slots<'_> {
    fn drop(&mut self) {
        if let Some(release) = self.release {
            // SAFETY: the caller of `from_raw` guaranteed that `release` may be called with this
            // table.
            unsafe { release(self.table) }
        }
    }
}

/// A shared reference to a slot. It never leaves the queue, which outlives it and holds the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlotRef(NonNull<Slot>);

impl SlotRef {
    /// # Safety
    /// `table` stays valid, and is only shared, for as long as the result or a copy is used.
    #[inline]
    pub(super) unsafe fn at(table: NonNull<[Slot]>, index: usize) -> Option<Self> {
        // SAFETY: the index is within the table.
        (index < table.len()).then(|| Self(unsafe { table.cast::<Slot>().add(index) }))
    }

    #[inline]
    pub(super) fn address(self) -> usize {
        self.0.as_ptr().expose_provenance()
    }

    /// # Safety
    /// `address` is that of a `SlotRef` that may still be used.
    #[inline]
    pub(super) unsafe fn from_address(address: usize) -> Self {
        // SAFETY: the address of a slot is not null.
        Self(unsafe { NonNull::new_unchecked(core::ptr::with_exposed_provenance_mut(address)) })
    }
}

impl Deref for SlotRef {
    type Target = Slot;

    #[inline]
    fn deref(&self) -> &Slot {
        // SAFETY: the caller of `at` guaranteed that the table stays valid while this is used.
        unsafe { self.0.as_ref() }
    }
}
