//! Sleeping in `ppoll` on the descriptors of a channel.

#![allow(unsafe_code, reason = "calls ppoll with a signal mask")]

use std::os::fd::AsRawFd;
use std::ptr;
use std::time::Duration;

use crate::RequestError;
use crate::backend::Waker;

/// More descriptors than any channel has. The vectors are allocated with this capacity.
pub(super) const MAX_WAKERS: usize = 8;

/// Scratch space for sleeping, kept so that no sleep allocates.
#[derive(Debug)]
pub(super) struct Sleeper {
    pub(super) wakers: Vec<Waker>,
    entries: Vec<libc::pollfd>,
}

impl Sleeper {
    pub(super) fn new() -> Self {
        Self { wakers: Vec::with_capacity(MAX_WAKERS), entries: Vec::with_capacity(MAX_WAKERS) }
    }

    /// Whether a waker is ready now. If that cannot be found out, one may be.
    pub(super) fn is_any_ready(&mut self) -> bool {
        self.sleep(Duration::ZERO, None).is_err() || self.entries.iter().any(|it| it.revents != 0)
    }

    /// Sleeps until a waker is ready or `timeout` has passed, with `mask` as the signal mask.
    pub(super) fn sleep(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<(), RequestError> {
        self.entries.clear();
        self.entries.extend(self.wakers.iter().map(|waker| {
            let events = libc::POLLIN | if waker.wants_writable { libc::POLLOUT } else { 0 };
            // `ppoll` skips an entry with a negative number.
            libc::pollfd { fd: waker.fd().map_or(-1, |fd| fd.as_raw_fd()), events, revents: 0 }
        }));
        let timeout =
            libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
        let (entries, count) = (self.entries.as_mut_ptr(), self.entries.len() as libc::nfds_t);
        // SAFETY: every pointer is valid for the call, and `count` is the array's length.
        if unsafe { libc::ppoll(entries, count, &timeout, mask.map_or(ptr::null(), ptr::from_ref)) }
            < 0
        {
            return Err(crate::Error::from(std::io::Error::last_os_error()).into());
        }
        for (waker, entry) in self.wakers.iter().zip(&self.entries) {
            if let Some(fd) = waker.fd().filter(|_| waker.is_counter && entry.revents != 0) {
                let _ = rustix::io::read(fd, &mut [0; 8]);
            }
        }
        Ok(())
    }
}
