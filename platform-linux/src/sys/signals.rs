//! Keeps the program's signals away from the library's threads.

#![allow(unsafe_code, reason = "calls pthread_sigmask")]

use std::mem::MaybeUninit;
use std::ptr;

/// Runs `work` with all signals blocked in this thread. A thread that `work` starts inherits that
/// mask, so the kernel never delivers one of the program's signals to it.
pub fn with_signals_blocked<T>(work: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: `sigfillset` initialises `all`, and the first `pthread_sigmask` initialises `before`,
    // each before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let outcome = work();
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        outcome
    }
}
