//! The request slots of a queue, allocated on the heap.

#![allow(unsafe_code, reason = "hands a leaked box to the core, which has no allocator")]

use std::ptr::NonNull;

use blkring_core::{Slot, Slots};

/// A slot table on the heap.
pub fn heap_slots(depth: usize) -> Slots<'static> {
    unsafe fn release(table: NonNull<[Slot]>) {
        // SAFETY: the table is the box that was leaked below.
        drop(unsafe { Box::from_raw(table.as_ptr()) });
    }
    let table: Box<[Slot]> = (0..depth).map(|_| Slot::new()).collect();
    // SAFETY: the table is ours alone, and `release` frees it as it was allocated.
    unsafe { Slots::from_raw(Box::leak(table).into(), release) }
}
