//! The slot table: one fixed place for each request, from submission to completion.

#![allow(
    unsafe_code,
    reason = "refers to slots by raw pointer, so that they can form a linked list"
)]

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;

use super::Tag;
use crate::buffer::RawPayload;
use crate::{Command, Error};

/// The most requests that one queue holds.
pub const MAX_DEPTH: usize = 32_767;

/// The value of [`Slot::seen_at_ns`] while the slot is not in flight.
pub(super) const IDLE: u64 = u64::MAX;
/// [`Slot::seen_at_ns`] of a job that the watchdog has yet to see.
pub(super) const UNSEEN: u64 = 0;

/// How a request is being carried out, and how far it has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// It took the fast path. `request` and `result` are unused, and success is `Ok(0)`.
    Direct,
    /// `command` is one piece of the range of `request`.
    Split,
    /// `command` writes zeros over one piece of the range of `request`.
    ZeroFill,
    /// `command` is all of `request`, which cannot be split.
    Whole,
    /// `command` is the flush that makes `request` durable, and `result` is its value.
    Flushing,
    /// `result` is final.
    Completed,
}

/// The state of one request. A [`Queue`](crate::Queue) needs one for each request in flight.
// The fields that the fast path uses come first.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Slot {
    pub(super) next: Cell<Option<SlotRef>>,
    /// The tag of the slot's latest job.
    pub(super) tag: Cell<Tag>,
    pub(super) stage: Cell<Stage>,
    /// What the driver is to do next.
    pub(super) command: Cell<Command>,
    /// Owned by the slot from submission until the completion is taken.
    pub(super) data: Cell<RawPayload>,
    pub(super) user_data: Cell<u64>,
    /// When the watchdog first saw `command` in flight, or [`UNSEEN`], or [`IDLE`].
    pub(super) seen_at_ns: Cell<u64>,
    /// What the user asked for.
    pub(super) request: Cell<Command>,
    pub(super) result: Cell<Result<u64, Error>>,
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
            tag: Cell::new(Tag(0)),
            stage: Cell::new(Stage::Direct),
            command: Cell::new(Command::FLUSH),
            data: Cell::new(RawPayload::NONE),
            user_data: Cell::new(0),
            seen_at_ns: Cell::new(IDLE),
            request: Cell::new(Command::FLUSH),
            result: Cell::new(Ok(0)),
        }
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
