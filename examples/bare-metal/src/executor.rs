//! An executor for one task, which halts the CPU while the task waits.
#![allow(unsafe_code, reason = "makes a waker without a heap")]

use core::pin::pin;
use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};

use crate::arch;

static IS_WOKEN: AtomicBool = AtomicBool::new(false);
static VTABLE: RawWakerVTable =
    RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| ());

fn wake(_: *const ()) {
    IS_WOKEN.store(true, Ordering::Release);
}

pub fn block_on<T>(task: impl Future<Output = T>) -> T {
    // SAFETY: the functions ignore the data pointer, and only set an atomic flag.
    let waker = unsafe { Waker::new(ptr::null(), &VTABLE) };
    let mut task = pin!(task);
    loop {
        if let Poll::Ready(value) = task.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        // Interrupts are masked outside the wait, so none can slip in between the test and the halt.
        while !IS_WOKEN.swap(false, Ordering::Acquire) {
            arch::wait_for_interrupt();
        }
    }
}
