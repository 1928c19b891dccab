//! Registered rings, which spare each system call the lookup of a descriptor.
//!
//! A registration belongs to one thread. A ring is registered with the first that enters it, and
//! any other uses the descriptor.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once, Weak};

use super::abi;
use super::abi::Update;

/// The kernel's limit.
const RINGS_PER_THREAD: usize = 16;
const UNNAMED: u64 = 0;
const NOT_YET: u64 = u64::MAX;
const NEVER: u64 = u64::MAX - 1;

thread_local! {
    /// Unlike an address or a thread id, this number is never used again.
    static THREAD: Cell<u64> = const { Cell::new(UNNAMED) };
    /// The rings of this thread, by index. One that was dropped elsewhere is released from here.
    static RINGS: RefCell<[Option<Weak<OwnedFd>>; RINGS_PER_THREAD]> = RefCell::default();
}

/// How to name a ring to the kernel.
pub(super) struct Handle {
    pub(super) fd: Arc<OwnedFd>,
    thread: u64,
    index: u32,
}

impl Handle {
    pub(super) fn new(fd: OwnedFd) -> Self {
        Self { fd: Arc::new(fd), thread: NOT_YET, index: 0 }
    }

    /// The first argument of `io_uring_enter` on this thread, and the flag that goes with it.
    #[inline]
    pub(super) fn name(&mut self) -> (u32, u32) {
        if self.thread == THREAD.get() {
            return (self.index, abi::ENTER_REGISTERED_RING);
        }
        if self.thread == NOT_YET {
            self.register();
        }
        (self.fd.as_raw_fd() as u32, 0)
    }

    #[cold]
    fn register(&mut self) {
        self.thread = NEVER;
        let _ = RINGS.try_with(|rings| {
            let mut rings = rings.borrow_mut();
            if THREAD.get() == UNNAMED {
                name_thread();
                *rings = Default::default();
            }
            for (index, ring) in (0..).zip(rings.iter_mut()) {
                if ring.take_if(|ring| ring.strong_count() == 0).is_some() {
                    self.unregister(index);
                }
            }
            let data = self.fd.as_raw_fd() as u64;
            let mut any_index = Update { index: u32::MAX, data, ..Update::default() };
            if self.update(abi::REGISTER_RING_FDS, &mut any_index) {
                (self.thread, self.index) = (THREAD.get(), any_index.index);
                if let Some(ring) = rings.get_mut(self.index as usize) {
                    *ring = Some(Arc::downgrade(&self.fd));
                }
            }
        });
    }

    fn unregister(&self, index: u32) {
        self.update(abi::UNREGISTER_RING_FDS, &mut Update { index, ..Update::default() });
    }

    fn update(&self, operation: u32, update: &mut Update) -> bool {
        // SAFETY: both operations on ring descriptors take an array of such updates.
        unsafe { abi::register(self.fd.as_fd(), operation, update, 1) == Ok(1) }
    }
}

fn name_thread() {
    /// The child of a fork inherits no registration.
    extern "C" fn forget() {
        THREAD.set(UNNAMED);
    }
    static NEXT: AtomicU64 = AtomicU64::new(UNNAMED + 1);
    static WATCH_FORKS: Once = Once::new();
    // SAFETY: the handler only stores a number.
    WATCH_FORKS.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(forget)) });
    THREAD.set(NEXT.fetch_add(1, Ordering::Relaxed));
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.thread == THREAD.get() {
            self.unregister(self.index);
            let index = self.index as usize;
            let _ = RINGS.try_with(|rings| rings.borrow_mut().get_mut(index).map(Option::take));
        }
    }
}
