//! Reads the ready events of an epoll set.

#![allow(unsafe_code, reason = "calls epoll_wait")]

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};

use rustix::io::Errno;

/// Room for one event.
pub(crate) type EventSlot = MaybeUninit<libc::epoll_event>;

/// Takes as many ready events as fit in `slots`, without waiting, and returns the data of each.
pub(crate) fn take_ready(
    epoll: impl AsFd,
    slots: &mut [EventSlot],
) -> rustix::io::Result<impl Iterator<Item = u64>> {
    epoll_wait(epoll, slots, 0)
}

/// Like [`take_ready`], but first waits until there is an event.
pub(crate) fn wait_for_ready(
    epoll: impl AsFd,
    slots: &mut [EventSlot],
) -> rustix::io::Result<impl Iterator<Item = u64>> {
    epoll_wait(epoll, slots, -1)
}

/// rustix's `epoll::wait` leaves the last argument of `epoll_pwait` uninitialised. The kernel
/// ignores it, but valgrind reports it in every C program that links our libraries.
fn epoll_wait(
    epoll: impl AsFd,
    slots: &mut [EventSlot],
    timeout_ms: libc::c_int,
) -> rustix::io::Result<impl Iterator<Item = u64>> {
    let capacity = slots.len().try_into().unwrap_or(libc::c_int::MAX);
    let fd = epoll.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `capacity` events, and `slots` has room for that many.
    let count = unsafe { libc::epoll_wait(fd, slots.as_mut_ptr().cast(), capacity, timeout_ms) };
    let Ok(count) = usize::try_from(count) else {
        return Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO));
    };
    // SAFETY: the kernel has filled the first `count` slots.
    Ok(slots[..count].iter().map(|slot| unsafe { slot.assume_init() }.u64))
}
