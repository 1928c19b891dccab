//! Waits for SIGTERM or SIGINT synchronously, without a signal handler.
#![allow(unsafe_code, reason = "std and rustix have no safe pthread_sigmask or sigwait")]

use std::mem::MaybeUninit;
use std::ptr;

/// The set of SIGTERM and SIGINT.
pub(crate) struct StopSignals(libc::sigset_t);

impl StopSignals {
    /// Blocks both signals in this thread, and so in every thread that it starts afterwards.
    pub(crate) fn block() -> Self {
        let mut set = MaybeUninit::uninit();
        // SAFETY: `set` is valid for writes, and `sigemptyset` initialises it before the other
        // calls read it. `pthread_sigmask` accepts a null pointer for the old mask.
        unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            libc::sigaddset(set.as_mut_ptr(), libc::SIGTERM);
            libc::sigaddset(set.as_mut_ptr(), libc::SIGINT);
            libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), ptr::null_mut());
            Self(set.assume_init())
        }
    }

    /// Sleeps until one of the signals arrives.
    pub(crate) fn wait(&self) {
        // SAFETY: both arguments are references, to the set that `block` initialised and to a
        // temporary for the signal number, and `sigwait` keeps neither.
        unsafe { libc::sigwait(&self.0, &mut 0) };
    }
}
