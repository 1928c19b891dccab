//! The three io_uring system calls. Their structures and constants come from `linux-raw-sys`.

#![allow(unsafe_code, reason = "makes the io_uring system calls")]

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{mem, ptr};

use linux_raw_sys::io_uring::{
    IORING_ENTER_EXT_ARG, io_uring_getevents_arg, io_uring_params, io_uring_register_op,
};
use rustix::io::{Errno, Result};

#[inline]
fn checked(result: libc::c_long) -> Result<u32> {
    #[cold]
    fn last_errno() -> Errno {
        Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
    }
    if result < 0 { Err(last_errno()) } else { Ok(result as u32) }
}

/// Creates a ring with at least `entries` SQEs. Returns it with the kernel's description of it.
pub(super) fn setup(entries: u32, flags: u32) -> Result<(OwnedFd, io_uring_params)> {
    // SAFETY: the structure holds only integers, for which zero is a valid value.
    let mut params = io_uring_params { flags, ..unsafe { mem::zeroed() } };
    // SAFETY: the kernel writes only `params`, and returns a descriptor that nothing else owns.
    unsafe {
        let fd = checked(libc::syscall(libc::SYS_io_uring_setup, entries, &raw mut params))?;
        Ok((OwnedFd::from_raw_fd(fd as i32), params))
    }
}

/// Submits `count` SQEs, and returns how many the kernel consumed. With `wait`, also sleeps until
/// there is a completion.
///
/// # Safety
/// `ring` is a ring's descriptor, or its registered index if `flags` has
/// `IORING_ENTER_REGISTERED_RING`. The pointers in `wait` are valid during the call, and those in
/// each SQE until it completes.
#[inline]
pub(super) unsafe fn enter(
    ring: u32,
    count: u32,
    flags: u32,
    wait: Option<&io_uring_getevents_arg>,
) -> Result<u32> {
    let (min_complete, flags, argument, argument_bytes) = match wait {
        Some(wait) => (1u32, flags | IORING_ENTER_EXT_ARG, ptr::from_ref(wait), size_of_val(wait)),
        None => (0, flags, ptr::null(), 0),
    };
    let number = libc::SYS_io_uring_enter;
    // SAFETY: `argument` is null or points to `argument_bytes` bytes. The caller guarantees that
    // the memory which it and the SQEs refer to is valid.
    checked(unsafe {
        libc::syscall(number, ring, count, min_complete, flags, argument, argument_bytes)
    })
}

/// Calls `io_uring_register`.
///
/// # Safety
/// `argument` and `count` are the `arg` and `nr_args` that io_uring_register(2) specifies for
/// `opcode`, and the memory that they describe is valid during the call.
pub(super) unsafe fn register<T>(
    ring: BorrowedFd<'_>,
    opcode: io_uring_register_op,
    argument: *mut T,
    count: usize,
) -> Result<u32> {
    let number = libc::SYS_io_uring_register;
    // SAFETY: the caller guarantees that `argument` and `count` match the opcode.
    checked(unsafe { libc::syscall(number, ring.as_raw_fd(), opcode as u32, argument, count) })
}

/// Removes the ring's table of registered files or buffers, if it has one.
pub(super) fn unregister(ring: BorrowedFd<'_>, opcode: io_uring_register_op) {
    // SAFETY: the argument is null and its count is zero, so the kernel accesses no memory of ours.
    let _ = unsafe { register(ring, opcode, ptr::null_mut::<()>(), 0) };
}
