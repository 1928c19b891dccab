//! Passes interrupts to a handler. The kernel uses one disk at a time, so one handler is enough.
//!
//! Interrupts are unmasked only inside `arch::wait_for_interrupt`, which tells the compiler that it
//! clobbers registers as a call does. That spares the entry stubs from saving any.
#![allow(unsafe_code, reason = "keeps a pointer to a handler that lives on the stack")]

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

/// How often the timer interrupts.
pub const TICKS_PER_SECOND: u64 = 10;

#[derive(Clone, Copy)]
pub enum Source {
    Timer,
    Device,
}

static HANDLER: AtomicPtr<&dyn Fn(Source)> = AtomicPtr::new(ptr::null_mut());
static COUNTS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Has interrupts call `handler` while `work` runs.
pub fn with_handler<T>(handler: &dyn Fn(Source), work: impl FnOnce() -> T) -> T {
    HANDLER.store((&raw const handler).cast_mut().cast(), Release);
    let outcome = work();
    HANDLER.store(ptr::null_mut(), Release);
    outcome
}

/// The architecture's entry code calls this for each interrupt.
pub fn dispatch(source: Source) {
    COUNTS[source as usize].fetch_add(1, Relaxed);
    // SAFETY: the pointer is set only while `with_handler` is on the stack of the only CPU. A panic
    // halts the machine, so that function cannot be left early.
    if let Some(handler) = unsafe { HANDLER.load(Acquire).as_ref() } {
        handler(source);
    }
}

/// How many interrupts have come from `source`.
pub fn count(source: Source) -> usize {
    COUNTS[source as usize].load(Relaxed)
}
