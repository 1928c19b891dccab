//! The calls that one queue has in librbd's hands, and the way back for their answers.
//!
//! librbd's threads only post an answer and ring an eventfd. What librbd can do only by blocking
//! goes to a thread of the queue's own, which starts when it is first needed.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem, ptr};

use super::device::Watched;
use super::sys::{RBD_WRITE_ZEROES_FLAG_THICK_PROVISION, Rbd};
use crate::backend::Waker;
use crate::backends::ceph::ffi::check;
use crate::backends::ceph::sys::Handle;
use crate::driver::{Job, Tag};
use crate::sys::clock::now;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::{Command, Error, ErrorKind, Extent, Flags, Op, RequestError, Result};

/// What librbd can tell only by blocking.
pub(super) enum Question {
    Extents(Range<u64>),
    Size,
}

pub(super) enum Answer {
    /// librbd's result for a command, which for a read is the number of bytes.
    Done(u64),
    Extents(Vec<Extent>),
    Size(u64),
}

pub(super) type Letter = (Tag, Result<Answer, RequestError>);

struct Mailbox {
    letters: Sender<Letter>,
    bell: OwnedFd,
    is_bell_on: AtomicBool,
}

impl Mailbox {
    fn post(&self, letter: Letter) {
        // The receiver is gone only if nobody could be found to wait for this.
        let _ = self.letters.send(letter);
        // With the fence in `set_notifications`: either the letter is seen, or the bell rings.
        fence(SeqCst);
        if self.is_bell_on.load(Relaxed) {
            signal(&self.bell);
        }
    }
}

/// What must last as long as one asynchronous call. It holds no image, which the callback could
/// then be the one to close.
struct Call {
    rbd: &'static Rbd,
    mailbox: Arc<Mailbox>,
    tag: Tag,
    /// librbd looks at the array when a read ends.
    _parts: Vec<libc::iovec>,
}

unsafe extern "C" fn on_completion(completion: Handle, call: *mut c_void) {
    // SAFETY: it is the box that `start` gave away, and librbd calls back once.
    let call = unsafe { Box::from_raw(call.cast::<Call>()) };
    // SAFETY: the completion is ours to release, and librbd has a reference of its own meanwhile.
    let result = unsafe {
        let result = call.rbd.rbd_aio_get_return_value(completion);
        call.rbd.rbd_aio_release(completion);
        result
    };
    call.mailbox.post((call.tag, check(result as i64).map(|count| Answer::Done(count as u64))));
}

/// The way to the thread that asks questions, and the thread.
type Asker = (Sender<(Tag, Question)>, JoinHandle<()>);

pub(super) struct Calls {
    pub(super) watched: Arc<Watched>,
    mailbox: Arc<Mailbox>,
    letters: Receiver<Letter>,
    /// How many letters are still to be taken.
    pending: usize,
    asker: Option<Asker>,
}

impl Calls {
    pub(super) fn new(watched: Arc<Watched>) -> Result<Self> {
        let (sender, letters) = channel();
        let mailbox = Mailbox { letters: sender, bell: event_fd()?, is_bell_on: false.into() };
        Ok(Self { watched, mailbox: Arc::new(mailbox), letters, pending: 0, asker: None })
    }

    pub(super) fn are_answered(&self) -> bool {
        self.pending == 0
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::counter(&self.mailbox.bell)
    }

    pub(super) fn set_notifications(&self, on: bool) {
        self.mailbox.is_bell_on.store(on, Relaxed);
        fence(SeqCst);
    }

    /// Hands a job to librbd. Unless this fails, a letter follows.
    ///
    /// # Safety
    /// The job's memory stays as it is until that letter has been taken.
    pub(super) unsafe fn start(&mut self, job: &Job<'_>) -> Result<(), RequestError> {
        let (rbd, image) = (self.watched.image.rbd, self.watched.image.raw);
        let Command { op, offset, len, flags, .. } = job.command();
        let mut parts = Vec::new();
        if matches!(op, Op::Read | Op::Write) {
            let segments = job.segments();
            parts.extend(
                segments.map(|it| libc::iovec { iov_base: it.as_ptr().cast(), iov_len: it.len() }),
            );
        }
        // There is a byte at least in each, and a transfer is short.
        let (array, count) = (parts.as_ptr(), parts.len() as c_int);
        let call = Call { rbd, mailbox: self.mailbox.clone(), tag: job.tag(), _parts: parts };
        let (call, mut completion) = (Box::into_raw(Box::new(call)), ptr::null_mut());
        let thick =
            flags.contains(Flags::NO_UNMAP).then_some(RBD_WRITE_ZEROES_FLAG_THICK_PROVISION);
        // SAFETY: the image is open, the array lasts until the callback, and so does the memory by
        // the caller's promise. Making a completion cannot fail. A function that fails has kept
        // neither the completion nor the box.
        unsafe {
            rbd.rbd_aio_create_completion(call.cast(), on_completion, &mut completion);
            check(match op {
                Op::Read => rbd.rbd_aio_readv(image, array, count, offset, completion),
                Op::Write => rbd.rbd_aio_writev(image, array, count, offset, completion),
                Op::Flush => rbd.rbd_aio_flush(image, completion),
                Op::Discard => rbd.rbd_aio_discard(image, offset, len, completion),
                Op::WriteZeroes => {
                    let (len, flags) = (len as usize, thick.unwrap_or(0));
                    rbd.rbd_aio_write_zeroes(image, offset, len, completion, flags, 0)
                }
                _ => -libc::ENOTSUP,
            })
            .inspect_err(|_| {
                rbd.rbd_aio_release(completion);
                drop(Box::from_raw(call));
            })?;
        }
        self.pending += 1;
        Ok(())
    }

    /// Has the thread put a question to librbd. Unless this fails, a letter follows.
    pub(super) fn ask(&mut self, tag: Tag, question: Question) -> Result<(), RequestError> {
        let (questions, _) = match &self.asker {
            Some(asker) => asker,
            None => self.asker.insert(self.start_asker().map_err(Error::from)?),
        };
        questions.send((tag, question)).map_err(|_| ErrorKind::Gone)?;
        self.pending += 1;
        Ok(())
    }

    fn start_asker(&self) -> io::Result<Asker> {
        let (watched, mailbox) = (self.watched.clone(), self.mailbox.clone());
        let answer = move |question| match question {
            Question::Extents(range) => watched.image.extents(range).map(Answer::Extents),
            Question::Size => watched.size_bytes().map(Answer::Size),
        };
        let (sender, questions) = channel();
        let serve = move || questions.iter().for_each(|(tag, it)| mailbox.post((tag, answer(it))));
        Ok((sender, spawn(serve)?))
    }

    pub(super) fn take(&mut self) -> Option<Letter> {
        self.letters.try_recv().ok().inspect(|_| self.pending -= 1)
    }

    /// Throws letters away as they come, and returns whether the last came within `patience`.
    pub(super) fn drain(&mut self, patience: Duration) -> bool {
        let deadline = now().saturating_add(patience);
        while self.pending != 0 && self.letters.recv_timeout(deadline.saturating_sub(now())).is_ok()
        {
            self.pending -= 1;
        }
        self.are_answered()
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        let thread = self.asker.take().map(|(_, thread)| thread);
        if self.are_answered() {
            // It holds the image open until it has gone.
            return thread.into_iter().for_each(|thread| _ = thread.join());
        }
        // Closing the image would wait for the calls, so it is kept open until they have ended.
        let (letters, pending) = (mem::replace(&mut self.letters, channel().1), self.pending);
        let watched = mem::ManuallyDrop::new(self.watched.clone());
        let _ = spawn(move || {
            letters.iter().take(pending).for_each(drop);
            drop(mem::ManuallyDrop::into_inner(watched));
        });
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    with_signals_blocked(|| thread::Builder::new().name("blkring-rbd".into()).spawn(work))
}
