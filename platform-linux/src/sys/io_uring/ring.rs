//! The two rings that the kernel shares with a queue.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::io::{Errno, Result};

use super::abi;
use super::abi::{Cqe, Params, Sqe, WaitArgument};
use super::buffers::Buffers;
use super::cursor::Cursor;
use super::scratch::Scratch;
use super::thread::Handle;
use crate::backend::QueueOptions;
use crate::sys::clock::now;
use crate::sys::mmap::Mmap;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Domain, RequestError};

/// Whether this process may use an io_uring that is recent enough.
pub(crate) fn probe() -> Result<()> {
    setup(1, 0).map(drop)
}

/// Sets up a ring with `needed` and the best flags that the kernel knows.
fn setup(entries: u32, needed: u32) -> Result<(OwnedFd, Params)> {
    // Completions do not interrupt the thread; a flag tells it to come and fetch them.
    const LINUX_5_19: u32 =
        abi::SETUP_SUBMIT_ALL | abi::SETUP_COOP_TASKRUN | abi::SETUP_TASKRUN_FLAG;
    const LINUX_6_6: u32 = LINUX_5_19 | abi::SETUP_NO_SQARRAY;
    for wanted in [LINUX_6_6, LINUX_5_19, 0] {
        match abi::setup(entries, needed | wanted) {
            Err(Errno::INVAL) => {}
            Ok((_, params)) if params.features & abi::FEAT_EXT_ARG == 0 => break,
            outcome => return outcome,
        }
    }
    Err(Errno::NOSYS)
}

/// A word in the memory of the ring that holds it.
struct Word(NonNull<AtomicU32>);

impl Word {
    #[inline]
    fn load(&self) -> u32 {
        // SAFETY: the ring keeps its memory mapped, and the kernel aligns each word.
        unsafe { self.0.as_ref() }.load(Ordering::Acquire)
    }

    #[inline]
    fn store(&self, value: u32) {
        // SAFETY: as in `load`.
        unsafe { self.0.as_ref() }.store(value, Ordering::Release);
    }
}

/// An io_uring whose entries all name one file. Neither ring can fill up, as each has room for
/// the queue's whole depth.
pub(crate) struct Ring<C, X> {
    submissions: Cursor<Sqe<C>>,
    completions: Cursor<Cqe<X>>,
    sq_head: Word,
    sq_tail: Word,
    sq_flags: Word,
    cq_head: Word,
    cq_tail: Word,
    is_polled: bool,
    /// A segment of this domain is registered here, at the index that is its key.
    pub(crate) registered: Domain,
    handle: Handle,
    buffers: Arc<Buffers>,
    _memory: [Mmap; 2],
}

// SAFETY: its pointers lead to memory that it owns, and the kernel lets any thread enter it.
unsafe impl<C, X> Send for Ring<C, X> {}

impl<C, X: Copy> Ring<C, X> {
    pub(crate) fn new(
        file: BorrowedFd<'_>,
        options: QueueOptions,
        buffers: Arc<Buffers>,
    ) -> Result<Self> {
        let flag = |wanted: bool, flag: u32| if wanted { flag } else { 0 };
        let needed = flag(options.polled, abi::SETUP_IOPOLL)
            | flag(size_of::<Sqe<C>>() == 128, abi::SETUP_SQE128)
            | flag(size_of::<Cqe<X>>() == 32, abi::SETUP_CQE32);
        let (fd, params) = setup(options.depth as u32, needed)?;
        let Params { sq_entries, cq_entries, ref sq, ref cq, .. } = params;
        let rings_len = (cq.cqes as usize + cq_entries as usize * size_of::<Cqe<X>>())
            .max(sq.array as usize + sq_entries as usize * size_of::<u32>());
        let rings = Mmap::shared(&fd, abi::OFF_RINGS, rings_len)?;
        let sqes = Mmap::shared(&fd, abi::OFF_SQES, sq_entries as usize * size_of::<Sqe<C>>())?;
        for index in 0..sq_entries {
            // SAFETY: both arrays have `sq_entries` zeroed elements, and nothing is submitted yet.
            unsafe {
                sqes.at::<Sqe<C>>(0).add(index as usize).as_mut().flags = abi::SQE_FIXED_FILE;
                if params.flags & abi::SETUP_NO_SQARRAY == 0 {
                    rings.at::<u32>(sq.array as usize).add(index as usize).write(index);
                }
            }
        }
        // SAFETY: the operation takes an array of descriptors.
        unsafe { abi::register(fd.as_fd(), abi::REGISTER_FILES, &mut file.as_raw_fd(), 1)? };
        let handle = Handle::new(fd);
        let word = |offset: u32| Word(rings.at(offset as usize));
        Ok(Self {
            submissions: Cursor::new(sqes.at(0), sq_entries),
            completions: Cursor::new(rings.at(cq.cqes as usize), cq_entries),
            sq_head: word(sq.head),
            sq_tail: word(sq.tail),
            sq_flags: word(sq.flags),
            cq_head: word(cq.head),
            cq_tail: word(cq.tail),
            is_polled: options.polled,
            registered: buffers.join(&handle.fd),
            handle,
            buffers,
            _memory: [rings, sqes],
        })
    }

    /// Has the kernel signal `event_fd` whenever it posts a completion, and gives it back if it will.
    pub(crate) fn announce_on(&self, event_fd: OwnedFd) -> Option<OwnedFd> {
        let (ring, mut number) = (self.handle.fd.as_fd(), event_fd.as_raw_fd());
        // SAFETY: the operation takes one descriptor.
        unsafe { abi::register(ring, abi::REGISTER_EVENTFD, &mut number, 1) }.ok().map(|_| event_fd)
    }

    /// Where to write a batch, which goes to [`keep`](Self::keep).
    #[inline]
    pub(crate) fn batch(&self) -> Cursor<Sqe<C>> {
        self.submissions.copy()
    }

    /// Adds the batch to what will be submitted.
    #[inline]
    pub(crate) fn keep(&mut self, batch: Cursor<Sqe<C>>) {
        self.submissions.offset = batch.offset;
    }

    /// Submits what was kept and has the kernel post what is done, in one system call or none.
    /// Returns false if the kernel left entries for the next time.
    #[inline(always)]
    pub(crate) fn submit(&mut self) -> Result<bool> {
        let tail = self.submissions.position();
        self.sq_tail.store(tail);
        let count = tail.wrapping_sub(self.sq_head.load());
        // A flag means that completions wait for this thread to enter the kernel.
        if count == 0 && self.sq_flags.load() == 0 && !(self.is_polled && self.is_busy()) {
            return Ok(true);
        }
        let (ring, flags) = self.handle.name();
        let flags = flags | if self.is_polled { abi::ENTER_GETEVENTS } else { 0 };
        // SAFETY: the handle names this ring, and `push` was promised valid entries.
        match unsafe { abi::enter(ring, count, flags, None) } {
            Ok(taken) => Ok(taken == count),
            Err(Errno::AGAIN | Errno::BUSY | Errno::INTR | Errno::NOMEM) => Ok(false),
            Err(errno) => Err(errno),
        }
    }

    /// Takes back the entries that the kernel has refused to look at, and gives their user data.
    #[cold]
    pub(crate) fn retract(&mut self, mut each: impl FnMut(u64)) {
        let (head, tail) = (self.sq_head.load(), self.submissions.position());
        self.submissions.offset = u64::from(head) * Cursor::<Sqe<C>>::ENTRY_BYTES;
        let mut unsent = self.batch();
        while unsent.position() != tail {
            // SAFETY: the kernel reads entries only while this thread is inside it.
            each(unsafe { unsent.step().as_ref() }.user_data);
        }
        self.sq_tail.store(head);
    }

    /// Calls `each` with every completion that has been posted.
    #[inline]
    pub(crate) fn reap(&mut self, mut each: impl FnMut(&Cqe<X>)) {
        let (mut cursor, tail) = (self.completions.copy(), self.cq_tail.load());
        let count = tail.wrapping_sub(cursor.position());
        let end = cursor.offset.wrapping_add(u64::from(count) * Cursor::<Cqe<X>>::ENTRY_BYTES);
        while cursor.offset != end {
            // SAFETY: the kernel leaves an entry alone from posting it until the head passes it.
            each(unsafe { cursor.step().as_ref() });
        }
        self.completions.offset = end;
        self.cq_head.store(tail);
    }

    /// Whether an entry has yet to be reaped.
    #[inline]
    pub(crate) fn is_busy(&self) -> bool {
        self.submissions.position() != self.completions.position()
    }

    /// Sleeps until there is a completion, as [`Channel::sleep`](crate::backend::Channel::sleep).
    pub(crate) fn sleep(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> std::result::Result<(), RequestError> {
        let timeout = [timeout.as_secs(), timeout.subsec_nanos().into()];
        let wait = WaitArgument {
            mask: mask.map_or(0, |mask| ptr::from_ref(mask).expose_provenance() as u64),
            // The kernel's set of 64 signals is the start of the C library's.
            mask_bytes: 8,
            min_wait_us: 0,
            timeout: timeout.as_ptr().expose_provenance() as u64,
        };
        let (ring, flags) = self.handle.name();
        // SAFETY: the handle names this ring, and the mask and the time outlive the call.
        match unsafe { abi::enter(ring, 0, flags | abi::ENTER_GETEVENTS, Some(&wait)) } {
            Ok(_) | Err(Errno::TIME) => Ok(()),
            Err(errno) => Err(RequestError::from_errno(errno.raw_os_error())),
        }
    }

    /// Waits for all that is in flight, and forgets the outcomes. Returns whether it ended in time.
    /// Closing the ring would not do: a device goes on writing memory after that.
    pub(crate) fn drain(&mut self, scratch: &mut Scratch) -> bool {
        const NAP: Duration = Duration::from_millis(10);
        self.retract(drop);
        let deadline = now() + DEFAULT_TIMEOUT;
        while self.is_busy() && now() < deadline {
            // A polled ring would wait without regard to the time.
            let failed = if self.is_polled {
                self.submit().is_err()
            } else {
                self.sleep(NAP, None).is_err()
            };
            if failed {
                std::thread::sleep(NAP);
            }
            self.reap(|_| ());
        }
        if self.is_busy() {
            scratch.leak();
        }
        !self.is_busy()
    }
}

/// It is readable while there are completions to reap.
impl<C, X> AsFd for Ring<C, X> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.fd.as_fd()
    }
}

impl<C, X> Drop for Ring<C, X> {
    // The kernel frees a ring some time after it is closed. The file, its lock and the pinned
    // pages must not linger so long.
    fn drop(&mut self) {
        self.buffers.leave(&self.handle.fd);
        // Older kernels would wait here for a request that never ends.
        if self.submissions.position() == self.completions.position() {
            abi::unregister(self.as_fd(), abi::UNREGISTER_BUFFERS);
            abi::unregister(self.as_fd(), abi::UNREGISTER_FILES);
        }
    }
}
