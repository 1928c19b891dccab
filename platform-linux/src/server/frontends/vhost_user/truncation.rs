//! Survives a client that shortens a file of which the server has a mapping.
//!
//! Touching such a page raises SIGBUS. The handler puts zeros in place of the whole mapping, so the
//! access goes on, and only that client loses. Any other SIGBUS goes to the handler from before.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use crate::{Error, ErrorKind, Result};

/// The start and the length of a mapping. A place is free while its start is 0.
struct Place(AtomicUsize, AtomicUsize);

static PLACES: [Place; 16 << 10] = [const { Place(AtomicUsize::new(0), AtomicUsize::new(0)) }; _];
static EARLIER: OnceLock<libc::sigaction> = OnceLock::new();

/// Covers a mapping of a client's file, which must stay until this is dropped.
pub(super) struct Guard(&'static Place);

impl Guard {
    /// Also lets the calling thread take the signal, which would otherwise be fatal.
    pub(super) fn new(pages: NonNull<[u8]>) -> Result<Self> {
        EARLIER.get_or_init(install);
        let mut signals = MaybeUninit::uninit();
        // SAFETY: the set is filled before it is read.
        unsafe {
            libc::sigemptyset(signals.as_mut_ptr());
            libc::sigaddset(signals.as_mut_ptr(), libc::SIGBUS);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, signals.as_ptr(), ptr::null_mut());
        }
        let start = pages.as_ptr().cast::<u8>().expose_provenance();
        let place =
            PLACES.iter().find(|it| it.0.compare_exchange(0, start, SeqCst, SeqCst).is_ok());
        let place =
            place.ok_or_else(|| Error::new(ErrorKind::Busy, "too many unsealed regions"))?;
        place.1.store(pages.len(), SeqCst);
        Ok(Self(place))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.1.store(0, SeqCst);
        self.0.0.store(0, SeqCst);
    }
}

fn install() -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and the handler has the form that the flag names.
    unsafe {
        let [mut ours, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
        ours.sa_sigaction = on_fault as *const () as usize;
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &ours, &mut earlier);
        earlier
    }
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid record.
    let address = unsafe { (*info).si_addr() }.addr();
    for place in &PLACES {
        let (start, len) = (place.0.load(SeqCst), place.1.load(SeqCst));
        if address.wrapping_sub(start) < len && place.0.load(SeqCst) == start {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
            let start = ptr::with_exposed_provenance_mut(start);
            // SAFETY: these pages are a client's, whose contents may change at any time anyway.
            if unsafe { mmap_anonymous(start, len, access, flags) }.is_ok() {
                return;
            }
        }
    }
    type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    let earlier = EARLIER.get().map_or(libc::SIG_DFL, |action| action.sa_sigaction);
    // SAFETY: anything but the two constants is a handler, and one of the plain form ignores the
    // further arguments. With the default action back, the signal is fatal once this returns.
    unsafe {
        match earlier {
            // Only a signal that a process has sent can be ignored.
            libc::SIG_IGN if (*info).si_code <= 0 => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            handler => std::mem::transmute::<usize, Handler>(handler)(signal, info, context),
        }
    }
}
