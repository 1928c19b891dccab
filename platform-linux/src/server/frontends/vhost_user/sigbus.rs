//! Keeps the server alive when a client truncates a file that the server has mapped.
//!
//! Accessing a page beyond the end of the file raises SIGBUS. The handler replaces the whole
//! mapping with anonymous zero pages, so the access succeeds and only that client is affected. Any
//! other SIGBUS goes to the previously installed handler.

#![allow(unsafe_code, reason = "installs a SIGBUS handler that replaces a faulting mapping")]

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use crate::{Error, ErrorKind, Result};

/// The address range of a mapping. The entry is free while `start` is 0. The fields are atomics
/// because a signal handler cannot take a lock.
struct GuardedRange {
    start: AtomicUsize,
    len: AtomicUsize,
}

static RANGES: [GuardedRange; 16 << 10] =
    [const { GuardedRange { start: AtomicUsize::new(0), len: AtomicUsize::new(0) } }; _];
static PREVIOUS_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

/// Registers a mapping of a client's file with the handler.
pub(super) struct SigbusGuard(&'static GuardedRange);

impl SigbusGuard {
    /// Also unblocks SIGBUS in the calling thread, because a fault with the signal blocked is
    /// fatal.
    ///
    /// # Safety
    /// `pages` is a whole mapping that outlives the guard, and that may turn to zeros at any time.
    pub(super) unsafe fn new(pages: NonNull<[u8]>) -> Result<Self> {
        PREVIOUS_ACTION.get_or_init(install);
        let mut signals = MaybeUninit::uninit();
        // SAFETY: `sigemptyset` initialises the set before the other two calls read it.
        unsafe {
            libc::sigemptyset(signals.as_mut_ptr());
            libc::sigaddset(signals.as_mut_ptr(), libc::SIGBUS);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, signals.as_ptr(), ptr::null_mut());
        }
        let start = pages.as_ptr().cast::<u8>().expose_provenance();
        let range =
            RANGES.iter().find(|it| it.start.compare_exchange(0, start, SeqCst, SeqCst).is_ok());
        let range = range.ok_or_else(|| {
            Error::new(
                ErrorKind::Busy,
                "clients have shared too many memory regions without F_SEAL_SHRINK",
            )
        })?;
        range.len.store(pages.len(), SeqCst);
        Ok(Self(range))
    }
}

impl Drop for SigbusGuard {
    fn drop(&mut self) {
        self.0.len.store(0, SeqCst);
        self.0.start.store(0, SeqCst);
    }
}

fn install() -> libc::sigaction {
    // SAFETY: all zeros is a valid `sigaction`, and `handle_sigbus` has the three-argument
    // signature that `SA_SIGINFO` requires.
    unsafe {
        let [mut handler_action, mut previous]: [libc::sigaction; 2] = std::mem::zeroed();
        handler_action.sa_sigaction = handle_sigbus as *const () as usize;
        handler_action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &handler_action, &mut previous);
        previous
    }
}

extern "C" fn handle_sigbus(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t` to a handler that has `SA_SIGINFO`.
    let address = unsafe { (*info).si_addr() }.addr();
    for range in &RANGES {
        let (start, len) = (range.start.load(SeqCst), range.len.load(SeqCst));
        if address.wrapping_sub(start) < len && range.start.load(SeqCst) == start {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
            let start = ptr::with_exposed_provenance_mut(start);
            // SAFETY: the range is a live mapping of a client's file, so no Rust object is
            // replaced. The server already expects its contents to change at any time.
            if unsafe { mmap_anonymous(start, len, access, flags) }.is_ok() {
                return;
            }
        }
    }
    type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    let previous = PREVIOUS_ACTION.get().map_or(libc::SIG_DFL, |action| action.sa_sigaction);
    // SAFETY: `info` is valid, as above. Any value other than `SIG_DFL` and `SIG_IGN` is a
    // handler's address, and a one-argument handler ignores the extra arguments. Once the default
    // action is restored, the raised signal ends the process when this handler returns.
    unsafe {
        match previous {
            // A SIGBUS that a process has sent can be ignored, but a real fault would only repeat.
            libc::SIG_IGN if (*info).si_code <= 0 => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            handler => std::mem::transmute::<usize, Handler>(handler)(signal, info, context),
        }
    }
}
