//! The submission queue (SQ) and completion queue (CQ) that a blkring queue shares with the kernel.

#![allow(unsafe_code, reason = "accesses ring memory that is shared with the kernel")]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use linux_raw_sys::io_uring::io_uring_register_op::{
    IORING_REGISTER_EVENTFD, IORING_REGISTER_FILES, IORING_REGISTER_SYNC_CANCEL,
    IORING_UNREGISTER_BUFFERS, IORING_UNREGISTER_FILES,
};
use linux_raw_sys::io_uring::{
    __kernel_timespec, IORING_ENTER_GETEVENTS, IORING_FEAT_EXT_ARG, IORING_OFF_SQ_RING,
    IORING_OFF_SQES, IORING_SETUP_COOP_TASKRUN, IORING_SETUP_CQE32, IORING_SETUP_IOPOLL,
    IORING_SETUP_NO_SQARRAY, IORING_SETUP_SQE128, IORING_SETUP_SUBMIT_ALL,
    IORING_SETUP_TASKRUN_FLAG, io_uring_getevents_arg, io_uring_params, io_uring_sync_cancel_reg,
};
use rustix::io::{Errno, Result};

use super::cursor::Cursor;
use super::entries::{Cqe, Sqe};
use super::ring_fd::RingFd;
use super::syscall;
use crate::RequestError;
use crate::sys::clock::now;
use crate::sys::mmap::Mmap;
use crate::uri::DEFAULT_TIMEOUT;

/// Checks that this process may use io_uring, and that the kernel is Linux 5.11 or later.
pub(crate) fn probe() -> Result<()> {
    setup(1, 0).map(drop)
}

/// Creates a ring with the `required` flags, and as many of the optional ones as the kernel
/// supports.
fn setup(entries: u32, required: u32) -> Result<(OwnedFd, io_uring_params)> {
    // With COOP_TASKRUN, a completion does not interrupt the thread. TASKRUN_FLAG makes the kernel
    // set a bit in the SQ flags when the thread must enter it to have completions posted.
    const LINUX_5_19: u32 =
        IORING_SETUP_SUBMIT_ALL | IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG;
    const LINUX_6_6: u32 = LINUX_5_19 | IORING_SETUP_NO_SQARRAY;
    for optional in [LINUX_6_6, LINUX_5_19, 0] {
        match syscall::setup(entries, required | optional) {
            Err(Errno::INVAL) => {}
            // This feature came with Linux 5.11. It implies the older ones that are relied on here,
            // such as a single mapping for both queues.
            Ok((_, params)) if params.features & IORING_FEAT_EXT_ARG == 0 => break,
            outcome => return outcome,
        }
    }
    Err(Errno::NOSYS)
}

/// A head, tail or flags word in the shared memory of the [`Ring`] that owns this pointer.
struct RingWord(NonNull<AtomicU32>);

impl RingWord {
    #[inline]
    fn load(&self) -> u32 {
        // SAFETY: the owning ring keeps the memory mapped, and the kernel aligns each word.
        unsafe { self.0.as_ref() }.load(Ordering::Acquire)
    }

    #[inline]
    fn store(&self, value: u32) {
        // SAFETY: the owning ring keeps the memory mapped, and the kernel aligns each word.
        unsafe { self.0.as_ref() }.store(value, Ordering::Release);
    }
}

/// An io_uring whose SQEs all refer to one registered file, unless it is shared. `S` and `C` are the
/// extra bytes of each [`Sqe`] and [`Cqe`].
///
/// Neither the SQ nor the CQ can fill up, because each has an entry for every job of the queue.
pub(crate) struct Ring<S = (), C = ()> {
    sq: Cursor<Sqe<S>>,
    cq: Cursor<Cqe<C>>,
    sq_head: RingWord,
    sq_tail: RingWord,
    sq_flags: RingWord,
    cq_head: RingWord,
    cq_tail: RingWord,
    is_polled: bool,
    ring_fd: RingFd,
    _memory: [Mmap; 2],
}

// SAFETY: its pointers refer to mappings that it owns, and any thread may enter the ring because it
// is not set up with `IORING_SETUP_SINGLE_ISSUER`.
unsafe impl<S, C> Send for Ring<S, C> {}

impl<S, C> Ring<S, C> {
    /// Creates a ring for `depth` requests on `file`. With `is_polled`, it uses IOPOLL.
    pub(crate) fn new(file: BorrowedFd<'_>, depth: usize, is_polled: bool) -> Result<Self> {
        let this = Self::without_file(depth, is_polled)?;
        // SAFETY: the opcode reads an array of descriptors, and this is an array of one.
        unsafe {
            syscall::register(this.as_fd(), IORING_REGISTER_FILES, &mut file.as_raw_fd(), 1)?
        };
        Ok(this)
    }

    /// Creates a ring with no registered file. Each SQE must be written whole, with a descriptor.
    pub(super) fn without_file(depth: usize, is_polled: bool) -> Result<Self> {
        let flag = |wanted: bool, flag: u32| if wanted { flag } else { 0 };
        let required = flag(is_polled, IORING_SETUP_IOPOLL)
            | flag(size_of::<Sqe<S>>() == 128, IORING_SETUP_SQE128)
            | flag(size_of::<Cqe<C>>() == 32, IORING_SETUP_CQE32);
        let (fd, params) = setup(depth as u32, required)?;
        let io_uring_params { sq_entries, cq_entries, sq_off, cq_off, .. } = params;
        let rings_bytes = (cq_off.cqes as usize + cq_entries as usize * size_of::<Cqe<C>>())
            .max(sq_off.array as usize + sq_entries as usize * size_of::<u32>());
        let rings = Mmap::shared(&fd, IORING_OFF_SQ_RING.into(), rings_bytes)?;
        let sqes =
            Mmap::shared(&fd, IORING_OFF_SQES.into(), sq_entries as usize * size_of::<Sqe<S>>())?;
        for index in 0..sq_entries {
            // SAFETY: both arrays have `sq_entries` zeroed elements, and nothing is submitted yet.
            unsafe {
                sqes.at::<Sqe<S>>(0).add(index as usize).as_mut().use_registered_file();
                if params.flags & IORING_SETUP_NO_SQARRAY == 0 {
                    rings.at::<u32>(sq_off.array as usize).add(index as usize).write(index);
                }
            }
        }
        let ring_fd = RingFd::new(fd);
        let word = |offset: u32| RingWord(rings.at(offset as usize));
        Ok(Self {
            sq: Cursor::new(sqes.at(0), sq_entries),
            cq: Cursor::new(rings.at(cq_off.cqes as usize), cq_entries),
            sq_head: word(sq_off.head),
            sq_tail: word(sq_off.tail),
            sq_flags: word(sq_off.flags),
            cq_head: word(cq_off.head),
            cq_tail: word(cq_off.tail),
            is_polled,
            ring_fd,
            _memory: [rings, sqes],
        })
    }

    /// The ring's descriptor, for a waker and for registering buffers from other threads.
    pub(crate) fn shared_fd(&self) -> &Arc<OwnedFd> {
        &self.ring_fd.fd
    }

    /// Makes the kernel signal `event_fd` whenever it posts a CQE. Returns the descriptor if that
    /// succeeded.
    pub(crate) fn register_eventfd(&self, event_fd: OwnedFd) -> Option<OwnedFd> {
        let (ring, mut number) = (self.ring_fd.fd.as_fd(), event_fd.as_raw_fd());
        // SAFETY: the opcode reads one descriptor.
        unsafe { syscall::register(ring, IORING_REGISTER_EVENTFD, &mut number, 1) }
            .ok()
            .map(|_| event_fd)
    }

    /// Returns a cursor at the SQ's tail. Write SQEs through it, and then pass it to
    /// [`commit`](Self::commit).
    #[inline]
    pub(crate) fn sq_cursor(&self) -> Cursor<Sqe<S>> {
        self.sq.copy()
    }

    /// Adds the SQEs that were written through `cursor` to the next submission.
    #[inline]
    pub(crate) fn commit(&mut self, cursor: Cursor<Sqe<S>>) {
        self.sq.offset_bytes = cursor.offset_bytes;
    }

    /// Submits the committed SQEs and lets the kernel post pending completions, with at most one
    /// system call. Returns false if the kernel did not consume every SQE; the next call submits
    /// the rest.
    #[inline(always)]
    pub(crate) fn submit(&mut self) -> Result<bool> {
        let tail = self.sq.position();
        self.sq_tail.store(tail);
        let count = tail.wrapping_sub(self.sq_head.load());
        // An SQ flag means that the kernel holds completions that it posts only when this thread
        // enters it.
        if count == 0 && self.sq_flags.load() == 0 && !(self.is_polled && self.has_in_flight()) {
            return Ok(true);
        }
        let (ring, flags) = self.ring_fd.enter_args();
        let flags = flags | if self.is_polled { IORING_ENTER_GETEVENTS } else { 0 };
        // SAFETY: `enter_args` identifies this ring, and the callers of `next_sqe` guarantee that
        // each SQE refers to valid memory.
        match unsafe { syscall::enter(ring, count, flags, None) } {
            Ok(consumed) => Ok(consumed == count),
            Err(Errno::AGAIN | Errno::BUSY | Errno::INTR | Errno::NOMEM) => Ok(false),
            Err(errno) => Err(errno),
        }
    }

    /// Removes the SQEs that the kernel has not consumed, and calls `each` with their user data.
    #[cold]
    pub(crate) fn withdraw_unsubmitted(&mut self, mut each: impl FnMut(u64)) {
        let (head, tail) = (self.sq_head.load(), self.sq.position());
        self.sq.offset_bytes = u64::from(head) * Cursor::<Sqe<S>>::ENTRY_BYTES;
        let mut unsubmitted = self.sq_cursor();
        while unsubmitted.position() != tail {
            // SAFETY: the entry is in the mapped array. There is no SQPOLL thread, so the kernel
            // accesses SQEs only during this thread's `io_uring_enter`.
            each(unsafe { unsubmitted.advance().as_ref() }.raw.user_data);
        }
        self.sq_tail.store(head);
    }

    /// Calls `each` with every completion that has been posted.
    #[inline]
    pub(crate) fn reap(&mut self, mut each: impl FnMut(&Cqe<C>)) {
        let (mut cursor, tail) = (self.cq.copy(), self.cq_tail.load());
        let count = tail.wrapping_sub(cursor.position());
        let end =
            cursor.offset_bytes.wrapping_add(u64::from(count) * Cursor::<Cqe<C>>::ENTRY_BYTES);
        while cursor.offset_bytes != end {
            // SAFETY: the entry is between the CQ's head and tail, so the kernel has written it and
            // does not change it until the head moves past it below.
            each(unsafe { cursor.advance().as_ref() });
        }
        self.cq.offset_bytes = end;
        self.cq_head.store(tail);
    }

    /// Asks the kernel to cancel the request with this user data, without waiting. The request
    /// still gets its one CQE, with `ECANCELED` or `EINTR` if this succeeded. It needs Linux 6.0.
    pub(crate) fn cancel(&mut self, user_data: u64) {
        // SAFETY: the structure holds only integers. A time-out of zero means not to wait.
        let mut cancel: io_uring_sync_cancel_reg = unsafe { std::mem::zeroed() };
        cancel.addr = user_data;
        // SAFETY: the opcode reads one `io_uring_sync_cancel_reg`, and only compares its address.
        _ = unsafe { syscall::register(self.as_fd(), IORING_REGISTER_SYNC_CANCEL, &mut cancel, 1) };
    }

    /// Whether any committed SQE has not had its CQE reaped.
    #[inline]
    pub(crate) fn has_in_flight(&self) -> bool {
        self.sq.position() != self.cq.position()
    }

    /// Sleeps until there is a completion or `timeout` has passed. If there is a `mask`, it is the
    /// thread's signal mask during the sleep.
    pub(crate) fn sleep(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> std::result::Result<(), RequestError> {
        let timeout = __kernel_timespec {
            tv_sec: timeout.as_secs() as i64,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let wait = io_uring_getevents_arg {
            sigmask: mask.map_or(0, |mask| ptr::from_ref(mask).expose_provenance() as u64),
            // The kernel's `sigset_t` is the first 8 bytes of the C library's.
            sigmask_sz: 8,
            min_wait_usec: 0,
            ts: ptr::from_ref(&timeout).expose_provenance() as u64,
        };
        let (ring, flags) = self.ring_fd.enter_args();
        // SAFETY: `enter_args` identifies this ring, and the signal mask and the timespec outlive
        // the call.
        match unsafe { syscall::enter(ring, 0, flags | IORING_ENTER_GETEVENTS, Some(&wait)) } {
            Ok(_) | Err(Errno::TIME) => Ok(()),
            Err(errno) => Err(RequestError::from_errno(errno.raw_os_error())),
        }
    }

    /// Waits for every request in flight, and discards their results. Closing the ring is not
    /// enough, because a device can still write to memory after that.
    ///
    /// Returns false if they do not complete within [`DEFAULT_TIMEOUT`]. The memory that they refer
    /// to must then be leaked.
    pub(crate) fn drain(&mut self) -> bool {
        const RETRY_INTERVAL: Duration = Duration::from_millis(10);
        self.withdraw_unsubmitted(drop);
        let deadline = now() + DEFAULT_TIMEOUT;
        while self.has_in_flight() && now() < deadline {
            // An IOPOLL ring ignores the time-out of a wait, so poll it instead.
            let failed = if self.is_polled {
                self.submit().is_err()
            } else {
                self.sleep(RETRY_INTERVAL, None).is_err()
            };
            if failed {
                std::thread::sleep(RETRY_INTERVAL);
            }
            self.reap(|_| ());
        }
        !self.has_in_flight()
    }
}

/// The descriptor is readable while there are completions to reap.
impl<S, C> AsFd for Ring<S, C> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring_fd.fd.as_fd()
    }
}

impl<S, C> Drop for Ring<S, C> {
    // The kernel frees a ring asynchronously, some time after it is closed. Unregister the file and
    // the buffers first, so that the file's lock and the pinned pages are released at once.
    fn drop(&mut self) {
        // Older kernels wait here for the requests in flight, which may never complete.
        if self.sq.position() == self.cq.position() {
            syscall::unregister(self.as_fd(), IORING_UNREGISTER_BUFFERS);
            syscall::unregister(self.as_fd(), IORING_UNREGISTER_FILES);
        }
    }
}
