//! A ring's table of registered buffers, which is created empty and filled one entry at a time.

#![allow(unsafe_code, reason = "calls io_uring_register")]

use std::os::fd::{AsFd, OwnedFd};
use std::ptr;

use linux_raw_sys::io_uring::io_uring_register_op::{
    IORING_REGISTER_BUFFERS_UPDATE, IORING_REGISTER_BUFFERS2,
};
use linux_raw_sys::io_uring::{
    IORING_RSRC_REGISTER_SPARSE, io_uring_rsrc_register, io_uring_rsrc_update2,
};

use super::syscall;

/// Gives `ring` a table of `count` empty entries, and returns whether that succeeded. It needs
/// Linux 5.19.
pub(crate) fn create(ring: &OwnedFd, count: u32) -> bool {
    let flags = IORING_RSRC_REGISTER_SPARSE;
    let mut table = io_uring_rsrc_register { nr: count, flags, resv2: 0, data: 0, tags: 0 };
    let size_bytes = size_of_val(&table);
    // SAFETY: the opcode reads one `io_uring_rsrc_register`, and takes its size as the count. A
    // sparse table has no array to point to.
    unsafe { syscall::register(ring.as_fd(), IORING_REGISTER_BUFFERS2, &mut table, size_bytes) }
        .is_ok()
}

/// Pins the `len` bytes at `address` as the buffer with this index, and returns whether that
/// succeeded. An address and a length of zero empty the entry.
pub(crate) fn update(ring: &OwnedFd, index: u32, address: usize, len: usize) -> bool {
    let iovec = libc::iovec { iov_base: ptr::with_exposed_provenance_mut(address), iov_len: len };
    let data = ptr::from_ref(&iovec).expose_provenance() as u64;
    let mut update =
        io_uring_rsrc_update2 { offset: index, resv: 0, data, tags: 0, nr: 1, resv2: 0 };
    let (opcode, size_bytes) = (IORING_REGISTER_BUFFERS_UPDATE, size_of_val(&update));
    // SAFETY: the opcode reads `update` and the `iovec` that it points to, and takes the size of
    // `update` as the count. It pins the buffer's pages, but neither reads nor writes them.
    unsafe { syscall::register(ring.as_fd(), opcode, &mut update, size_bytes) == Ok(1) }
}
