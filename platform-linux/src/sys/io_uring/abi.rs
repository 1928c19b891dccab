//! The part of `<linux/io_uring.h>` that is used, and its system calls.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr;

use rustix::io::{Errno, Result};

pub(crate) mod opcode {
    pub(crate) const READV: u8 = 1;
    pub(crate) const WRITEV: u8 = 2;
    pub(crate) const FSYNC: u8 = 3;
    pub(crate) const READ_FIXED: u8 = 4;
    pub(crate) const WRITE_FIXED: u8 = 5;
    pub(crate) const READ: u8 = 22;
    pub(crate) const WRITE: u8 = 23;
}

pub(super) const SETUP_IOPOLL: u32 = 1;
pub(super) const SETUP_SUBMIT_ALL: u32 = 1 << 7;
pub(super) const SETUP_COOP_TASKRUN: u32 = 1 << 8;
pub(super) const SETUP_TASKRUN_FLAG: u32 = 1 << 9;
pub(super) const SETUP_SQE128: u32 = 1 << 10;
pub(super) const SETUP_CQE32: u32 = 1 << 11;
pub(super) const SETUP_NO_SQARRAY: u32 = 1 << 16;

/// Linux 5.11. It implies every older feature, such as one mapping for both rings.
pub(super) const FEAT_EXT_ARG: u32 = 1 << 8;

pub(super) const OFF_RINGS: u64 = 0;
pub(super) const OFF_SQES: u64 = 0x1000_0000;

pub(super) const SQE_FIXED_FILE: u8 = 1;

pub(super) const ENTER_GETEVENTS: u32 = 1;
pub(super) const ENTER_EXT_ARG: u32 = 1 << 3;
pub(super) const ENTER_REGISTERED_RING: u32 = 1 << 4;

pub(super) const UNREGISTER_BUFFERS: u32 = 1;
pub(super) const REGISTER_FILES: u32 = 2;
pub(super) const UNREGISTER_FILES: u32 = 3;
pub(super) const REGISTER_EVENTFD: u32 = 4;
pub(super) const REGISTER_BUFFERS2: u32 = 15;
pub(super) const REGISTER_BUFFERS_UPDATE: u32 = 16;
pub(super) const REGISTER_RING_FDS: u32 = 20;
pub(super) const UNREGISTER_RING_FDS: u32 = 21;

pub(super) const RSRC_REGISTER_SPARSE: u32 = 1;

/// A submission entry. `C` is what follows the common fields: 16 bytes, or 80 for a command.
#[repr(C)]
pub(crate) struct Sqe<C> {
    pub(crate) opcode: u8,
    pub(super) flags: u8,
    priority: u16,
    /// Always 0, the index of the ring's one registered file.
    file: i32,
    pub(crate) offset: u64,
    pub(crate) address: u64,
    pub(crate) len: u32,
    pub(crate) op_flags: u32,
    pub(crate) user_data: u64,
    pub(crate) buffer_index: u16,
    unused: [u16; 3],
    pub(crate) command: C,
}

/// A completion entry. `X` is nothing, or the 16 further bytes of a command's answer.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Cqe<X> {
    pub(crate) user_data: u64,
    pub(crate) result: i32,
    flags: u32,
    pub(crate) extra: X,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Params {
    pub(super) sq_entries: u32,
    pub(super) cq_entries: u32,
    pub(super) flags: u32,
    sq_thread: [u32; 2],
    pub(super) features: u32,
    reserved: [u32; 4],
    pub(super) sq: SqOffsets,
    pub(super) cq: CqOffsets,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct SqOffsets {
    pub(super) head: u32,
    pub(super) tail: u32,
    mask_and_entries: [u32; 2],
    pub(super) flags: u32,
    dropped: u32,
    pub(super) array: u32,
    reserved: [u32; 3],
}

#[derive(Default)]
#[repr(C)]
pub(super) struct CqOffsets {
    pub(super) head: u32,
    pub(super) tail: u32,
    mask_and_entries: [u32; 2],
    overflow: u32,
    pub(super) cqes: u32,
    reserved: [u32; 4],
}

/// `io_uring_getevents_arg`.
#[repr(C)]
pub(super) struct WaitArgument {
    pub(super) mask: u64,
    pub(super) mask_bytes: u32,
    pub(super) min_wait_us: u32,
    pub(super) timeout: u64,
}

/// `io_uring_rsrc_register`.
#[derive(Default)]
#[repr(C)]
pub(super) struct Table {
    pub(super) count: u32,
    pub(super) flags: u32,
    pub(super) unused: [u64; 3],
}

/// `io_uring_rsrc_update2`, which starts with `io_uring_rsrc_update`.
#[derive(Default)]
#[repr(C)]
pub(super) struct Update {
    pub(super) index: u32,
    pub(super) reserved: u32,
    pub(super) data: u64,
    pub(super) tags: u64,
    pub(super) count: u32,
    pub(super) reserved2: u32,
}

const _: () = assert!(size_of::<Sqe<[u64; 2]>>() == 64 && size_of::<Cqe<()>>() == 16);
const _: () = assert!(size_of::<Params>() == 120 && size_of::<WaitArgument>() == 24);
const _: () = assert!(size_of::<Table>() == 32 && size_of::<Update>() == 32);

#[inline]
fn checked(result: libc::c_long) -> Result<u32> {
    #[cold]
    fn last_errno() -> Errno {
        Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
    }
    if result < 0 { Err(last_errno()) } else { Ok(result as u32) }
}

pub(super) fn setup(entries: u32, flags: u32) -> Result<(OwnedFd, Params)> {
    let mut params = Params { flags, ..Params::default() };
    // SAFETY: the kernel writes only `params`, and returns a descriptor that nothing else owns.
    unsafe {
        let fd = checked(libc::syscall(libc::SYS_io_uring_setup, entries, &raw mut params))?;
        Ok((OwnedFd::from_raw_fd(fd as i32), params))
    }
}

/// Submits `count` entries. With `wait`, sleeps for one completion.
///
/// # Safety
/// `ring` names a ring as `flags` says, and the entries and `wait` point to valid memory.
#[inline]
pub(super) unsafe fn enter(
    ring: u32,
    count: u32,
    flags: u32,
    wait: Option<&WaitArgument>,
) -> Result<u32> {
    let (least, flags, argument, bytes) = match wait {
        Some(wait) => (1u32, flags | ENTER_EXT_ARG, ptr::from_ref(wait), size_of_val(wait)),
        None => (0, flags, ptr::null(), 0),
    };
    // SAFETY: the caller's promise.
    checked(unsafe {
        libc::syscall(libc::SYS_io_uring_enter, ring, count, least, flags, argument, bytes)
    })
}

/// # Safety
/// `argument` and `count` are what `operation` takes.
pub(super) unsafe fn register<T>(
    ring: BorrowedFd<'_>,
    operation: u32,
    argument: *mut T,
    count: usize,
) -> Result<u32> {
    // SAFETY: the caller's promise.
    checked(unsafe {
        libc::syscall(libc::SYS_io_uring_register, ring.as_raw_fd(), operation, argument, count)
    })
}

/// Empties the ring's table of files or of buffers.
pub(super) fn unregister(ring: BorrowedFd<'_>, operation: u32) {
    // SAFETY: the kernel reads nothing through a null pointer. It fails if there is no table.
    let _ = unsafe { register(ring, operation, ptr::null_mut::<()>(), 0) };
}
