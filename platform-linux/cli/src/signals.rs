//! Takes the signals that would end a server synchronously, without a signal handler.
#![allow(unsafe_code, reason = "std and rustix have no safe pthread_sigmask or sigwait")]

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ptr;

use libc::{
    SIGABRT, SIGBUS, SIGCONT, SIGFPE, SIGILL, SIGINT, SIGPWR, SIGQUIT, SIGSEGV, SIGSYS, SIGTERM,
    SIGTRAP, SIGTSTP, SIGTTIN, SIGXCPU,
};

/// The signals that ask the server to stop. SIGXCPU and SIGPWR warn that it is about to be killed.
const STOP_SIGNALS: [c_int; 5] = [SIGTERM, SIGINT, SIGQUIT, SIGXCPU, SIGPWR];

/// The signals that keep their usual action: those that report a crash, and those of job control.
const UNBLOCKED_SIGNALS: [c_int; 10] =
    [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGCONT, SIGTSTP, SIGTTIN];

/// The set of all other signals. Most of them, such as SIGHUP, end a process by default.
pub(crate) struct StopSignals(libc::sigset_t);

impl StopSignals {
    /// Blocks the signals in this thread, and so in every thread that it starts afterwards. A call
    /// that would raise SIGPIPE or SIGXFSZ then only fails.
    pub(crate) fn block() -> Self {
        let mut set = MaybeUninit::uninit();
        // SAFETY: `set` is valid for writes, and `sigfillset` initialises it before the other
        // calls read it. `pthread_sigmask` accepts a null pointer for the old mask.
        unsafe {
            libc::sigfillset(set.as_mut_ptr());
            for signal in UNBLOCKED_SIGNALS {
                libc::sigdelset(set.as_mut_ptr(), signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), ptr::null_mut());
            Self(set.assume_init())
        }
    }

    /// Sleeps until one of the [`STOP_SIGNALS`] arrives, and discards the others meanwhile.
    pub(crate) fn wait(&self) {
        let mut signal = 0;
        while !STOP_SIGNALS.contains(&signal) {
            // SAFETY: both arguments are references, and `sigwait` keeps neither.
            unsafe { libc::sigwait(&self.0, &mut signal) };
        }
    }
}
