//! Registered ring descriptors, which save `io_uring_enter` the lookup of a file descriptor.
//!
//! A registration is valid only on the thread that made it. A ring is registered on the first
//! thread that enters it, and any other thread uses the plain descriptor.

#![allow(unsafe_code, reason = "calls io_uring_register and pthread_atfork")]

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once, Weak};

use linux_raw_sys::io_uring::io_uring_register_op::{
    IORING_REGISTER_RING_FDS, IORING_UNREGISTER_RING_FDS,
};
use linux_raw_sys::io_uring::{
    IORING_ENTER_REGISTERED_RING, io_uring_register_op, io_uring_rsrc_update,
};

use super::syscall;

/// The kernel's limit, `IO_RINGFD_REG_MAX`.
const RINGS_PER_THREAD: usize = 16;
/// The value of [`THREAD_ID`] on a thread that has not registered a ring.
const NO_THREAD_ID: u64 = 0;
/// The value of [`RingFd::thread_id`] until the ring is first entered.
const NOT_REGISTERED_YET: u64 = u64::MAX;
/// The value of [`RingFd::thread_id`] if the ring could not be registered.
const REGISTRATION_FAILED: u64 = u64::MAX - 1;

thread_local! {
    /// Identifies this thread. Unlike an address or a kernel thread id, it is never reused.
    static THREAD_ID: Cell<u64> = const { Cell::new(NO_THREAD_ID) };
    /// The rings that are registered on this thread, by index. A ring that was dropped on another
    /// thread is unregistered when this one next registers a ring.
    static RINGS: RefCell<[Option<Weak<OwnedFd>>; RINGS_PER_THREAD]> = RefCell::default();
}

/// A ring's descriptor, and its index on the thread that has registered it.
pub(super) struct RingFd {
    pub(super) fd: Arc<OwnedFd>,
    thread_id: u64,
    index: u32,
}

impl RingFd {
    pub(super) fn new(fd: OwnedFd) -> Self {
        Self { fd: Arc::new(fd), thread_id: NOT_REGISTERED_YET, index: 0 }
    }

    /// Returns the `fd` argument for `io_uring_enter` on this thread, and the flag that goes with
    /// it.
    #[inline]
    pub(super) fn enter_args(&mut self) -> (u32, u32) {
        if self.thread_id == THREAD_ID.get() {
            return (self.index, IORING_ENTER_REGISTERED_RING);
        }
        if self.thread_id == NOT_REGISTERED_YET {
            self.register();
        }
        (self.fd.as_raw_fd() as u32, 0)
    }

    #[cold]
    fn register(&mut self) {
        self.thread_id = REGISTRATION_FAILED;
        let _ = RINGS.try_with(|rings| {
            let mut rings = rings.borrow_mut();
            if THREAD_ID.get() == NO_THREAD_ID {
                assign_thread_id();
                *rings = Default::default();
            }
            for (index, ring) in (0..).zip(rings.iter_mut()) {
                if ring.take_if(|ring| ring.strong_count() == 0).is_some() {
                    self.unregister(index);
                }
            }
            let data = self.fd.as_raw_fd() as u64;
            // An offset of `u32::MAX` asks the kernel to choose the index, and to write it back.
            let mut update = io_uring_rsrc_update { offset: u32::MAX, resv: 0, data };
            if self.update(IORING_REGISTER_RING_FDS, &mut update) {
                (self.thread_id, self.index) = (THREAD_ID.get(), update.offset);
                if let Some(ring) = rings.get_mut(self.index as usize) {
                    *ring = Some(Arc::downgrade(&self.fd));
                }
            }
        });
    }

    fn unregister(&self, index: u32) {
        let mut update = io_uring_rsrc_update { offset: index, resv: 0, data: 0 };
        self.update(IORING_UNREGISTER_RING_FDS, &mut update);
    }

    fn update(&self, opcode: io_uring_register_op, update: &mut io_uring_rsrc_update) -> bool {
        // SAFETY: both opcodes for ring descriptors take an array of `io_uring_rsrc_update`, and
        // this is an array of one.
        unsafe { syscall::register(self.fd.as_fd(), opcode, update, 1) == Ok(1) }
    }
}

fn assign_thread_id() {
    /// The child of a `fork` inherits no registration, so it must not keep the parent's id.
    extern "C" fn clear_thread_id() {
        THREAD_ID.set(NO_THREAD_ID);
    }
    static NEXT_ID: AtomicU64 = AtomicU64::new(NO_THREAD_ID + 1);
    static INSTALL_FORK_HANDLER: Once = Once::new();
    INSTALL_FORK_HANDLER.call_once(|| {
        // SAFETY: the handler only stores an integer in a thread-local that needs no
        // initialisation, which is safe in the child of a `fork`.
        unsafe { libc::pthread_atfork(None, None, Some(clear_thread_id)) };
    });
    THREAD_ID.set(NEXT_ID.fetch_add(1, Ordering::Relaxed));
}

impl Drop for RingFd {
    fn drop(&mut self) {
        if self.thread_id == THREAD_ID.get() {
            self.unregister(self.index);
            let index = self.index as usize;
            let _ = RINGS.try_with(|rings| rings.borrow_mut().get_mut(index).map(Option::take));
        }
    }
}
