//! Counts heap allocations, to show that a path makes none.

#![allow(unsafe_code, reason = "implements GlobalAlloc")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static COUNT: Cell<u64> = const { Cell::new(0) };
}

/// The system's allocator, counted by thread. A suite installs it with `#[global_allocator]`.
pub struct Counting;

// SAFETY: every call goes to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        // SAFETY: the caller upholds `GlobalAlloc`'s contract, which is the same for `System`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller upholds `GlobalAlloc`'s contract, which is the same for `System`.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// How many allocations `work` makes on this thread. Panics unless [`Counting`] is installed.
pub fn during(work: impl FnOnce()) -> u64 {
    let before = COUNT.get();
    drop(std::hint::black_box(Box::new(0)));
    assert_eq!(COUNT.get(), before + 1, "the counting allocator is not installed");
    work();
    COUNT.get() - before - 1
}
