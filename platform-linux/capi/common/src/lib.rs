//! What the C libraries need from the operating system. They use only blkring's public interface,
//! which does not include such helpers.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::{io, mem, ptr};

use rustix::event::{EventfdFlags, eventfd};

/// Locks `mutex`, even if it is poisoned. A panic becomes an error at the C boundary, and the
/// program may go on calling the library.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Creates a non-blocking eventfd.
pub fn event_fd() -> io::Result<OwnedFd> {
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

/// Makes an eventfd readable. A write fails only if the counter is full, and so already readable.
pub fn signal(event_fd: impl AsFd) {
    let _ = rustix::io::write(event_fd, &1u64.to_ne_bytes());
}

/// Starts a thread with all signals blocked, so that it never receives the program's signals.
#[allow(unsafe_code, reason = "calls pthread_sigmask")]
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let builder = thread::Builder::new().name(name.into());
    // SAFETY: a `sigset_t` is an array of integers, for which zero is valid. Both sets outlive the
    // calls, and `pthread_sigmask` accepts a null pointer for the old mask.
    unsafe {
        let [mut all, mut before]: [libc::sigset_t; 2] = mem::zeroed();
        libc::sigfillset(&mut all);
        // The new thread inherits the mask of this one.
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let thread = builder.spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        thread
    }
}
