//! Dispatches one queue's operations to librbd, and collects their completions.
//!
//! librbd's callback threads only send a [`Completion`] and signal an eventfd. Queries that librbd
//! offers only as blocking calls run on a worker thread of the queue, which starts on first use.

#![allow(unsafe_code, reason = "lends a job's buffers to librbd until its callback runs")]

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem, ptr};

use super::device::WatchedImage;
use super::object_map::ObjectsInDoubt;
use super::sys::{RBD_WRITE_ZEROES_FLAG_THICK_PROVISION, Rbd};
use crate::backend::Waker;
use crate::backends::ceph::ffi::check;
use crate::backends::ceph::sys::Handle;
use crate::driver::{Job, Tag};
use crate::sys::clock::now;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::lock;
use crate::{Command, Error, ErrorKind, Extent, Flags, Op, RequestError, Result};

/// Work that needs a blocking call.
pub(super) enum Query {
    Extents(Range<u64>),
    ExtentsWithoutLock(Range<u64>),
    /// The last step of a write to objects that are in doubt.
    MarkExisting(BTreeSet<u64>),
    Size,
}

/// The output of a successful operation or query.
pub(super) enum Output {
    /// librbd's return value for an I/O command, which for a read is the number of bytes.
    Io(u64),
    Extents(Vec<Extent>),
    Marked,
    Size(u64),
}

/// The result of an operation or query, with the tag of its job.
pub(super) type Completion = (Tag, Result<Output, RequestError>);

/// The producer side of a queue's completions, shared by the callbacks and the worker thread.
struct CompletionSender {
    completions: Sender<Completion>,
    event_fd: Arc<OwnedFd>,
    is_notifying: AtomicBool,
    in_doubt: Arc<ObjectsInDoubt>,
}

impl CompletionSender {
    fn send(&self, completion: Completion) {
        // Sending fails only if the queue was dropped and its clean-up thread could not be started.
        let _ = self.completions.send(completion);
        // Pairs with the fence in `set_notifications`: either the consumer's next poll sees the
        // completion, or this thread sees that notifications are on.
        fence(SeqCst);
        if self.is_notifying.load(Relaxed) {
            signal(&self.event_fd);
        }
    }
}

/// The state that must live until one asynchronous operation completes. It holds no reference to
/// the image, so that the callback can never be the one to close it.
struct RequestContext {
    rbd: &'static Rbd,
    completion_sender: Arc<CompletionSender>,
    tag: Tag,
    /// The bytes that the operation changes, if any.
    changes: Option<Range<u64>>,
    /// librbd reads this array when a read completes.
    _iovecs: Vec<libc::iovec>,
}

unsafe extern "C" fn on_completion(completion: Handle, context: *mut c_void) {
    // SAFETY: the pointer comes from `Box::into_raw` in `start`, and librbd runs the callback
    // exactly once.
    let context = unsafe { Box::from_raw(context.cast::<RequestContext>()) };
    // SAFETY: this releases the reference that `start` created, exactly once. librbd holds its own
    // reference during the callback.
    let result = unsafe {
        let result = context.rbd.rbd_aio_get_return_value(completion);
        context.rbd.rbd_aio_release(completion);
        result
    };
    // Record this here, so that it precedes the completion of any later write on any queue.
    if result == -libc::ETIMEDOUT as isize
        && let Some(range) = context.changes.clone()
    {
        context.completion_sender.in_doubt.insert(range);
    }
    context
        .completion_sender
        .send((context.tag, check(result as i64).map(|count| Output::Io(count as u64))));
}

/// The worker thread that runs blocking queries, and the channel that tells it of each new one.
type QueryWorker = (Sender<()>, JoinHandle<()>);

/// One queue's outstanding librbd operations and queries.
pub(super) struct Dispatcher {
    pub(super) watched: Arc<WatchedImage>,
    completion_sender: Arc<CompletionSender>,
    completions: Receiver<Completion>,
    /// The number of completions that have not been received yet.
    pending: usize,
    /// The queries that the worker has not started.
    queries: Arc<Mutex<VecDeque<(Tag, Query)>>>,
    worker: Option<QueryWorker>,
}

impl Dispatcher {
    pub(super) fn new(watched: Arc<WatchedImage>) -> Result<Self> {
        let (sender, completions) = channel();
        let completion_sender = CompletionSender {
            completions: sender,
            event_fd: event_fd()?.into(),
            is_notifying: false.into(),
            in_doubt: watched.in_doubt.clone(),
        };
        Ok(Self {
            watched,
            completion_sender: Arc::new(completion_sender),
            completions,
            pending: 0,
            queries: Arc::default(),
            worker: None,
        })
    }

    pub(super) fn is_idle(&self) -> bool {
        self.pending == 0
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::shared_counter(&self.completion_sender.event_fd)
    }

    pub(super) fn set_notifications(&self, on: bool) {
        self.completion_sender.is_notifying.store(on, Relaxed);
        fence(SeqCst);
    }

    /// Submits a job to librbd. If this succeeds, exactly one completion follows.
    ///
    /// # Safety
    /// The job's memory must stay valid, and must not be accessed, until that completion has been
    /// received.
    pub(super) unsafe fn start(&mut self, job: &Job<'_>) -> Result<(), RequestError> {
        let (rbd, image) = (self.watched.image.rbd, self.watched.image.raw);
        let Command { op, offset, len, flags, .. } = job.command();
        let mut iovecs = Vec::new();
        if matches!(op, Op::Read | Op::Write) {
            let segments = job.segments();
            iovecs.extend(
                segments.map(|it| libc::iovec { iov_base: it.as_ptr().cast(), iov_len: it.len() }),
            );
        }
        // The count fits in an `int`: each segment has at least one byte, and a transfer is limited
        // to 32 MiB.
        let (array, count) = (iovecs.as_ptr(), iovecs.len() as c_int);
        let context = RequestContext {
            rbd,
            completion_sender: self.completion_sender.clone(),
            tag: job.tag(),
            changes: matches!(op, Op::Write | Op::WriteZeroes | Op::Discard)
                .then(|| offset..offset + len),
            _iovecs: iovecs,
        };
        let (context, mut completion) = (Box::into_raw(Box::new(context)), ptr::null_mut());
        let thick =
            flags.contains(Flags::NO_UNMAP).then_some(RBD_WRITE_ZEROES_FLAG_THICK_PROVISION);
        // SAFETY: the image is open. The context owns the iovec array until the callback, and the
        // caller keeps the job's memory valid as long. Creating a completion cannot fail. If
        // submission fails, librbd has kept neither the completion nor the context, so both are
        // freed here.
        unsafe {
            rbd.rbd_aio_create_completion(context.cast(), on_completion, &mut completion);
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
                drop(Box::from_raw(context));
            })?;
        }
        self.pending += 1;
        Ok(())
    }

    /// Sends a query to the worker thread. If this succeeds, exactly one completion follows.
    pub(super) fn submit_query(&mut self, tag: Tag, query: Query) -> Result<(), RequestError> {
        let (doorbell, _) = match &self.worker {
            Some(worker) => worker,
            None => self.worker.insert(self.start_worker().map_err(Error::from)?),
        };
        let mut queries = lock(&self.queries);
        doorbell.send(()).map_err(|_| ErrorKind::Gone)?;
        queries.push_back((tag, query));
        self.pending += 1;
        Ok(())
    }

    /// Takes back a job's query for extents if the worker has not started it, and returns whether it
    /// has done so. No completion then follows. The other queries are needed by later requests too.
    pub(super) fn withdraw_query(&mut self, tag: Tag) -> bool {
        let mut queries = lock(&self.queries);
        let position = queries.iter().position(|(queued, query)| {
            *queued == tag && matches!(query, Query::Extents(_) | Query::ExtentsWithoutLock(_))
        });
        let is_withdrawn = position.and_then(|position| queries.remove(position)).is_some();
        self.pending -= usize::from(is_withdrawn);
        is_withdrawn
    }

    fn start_worker(&self) -> io::Result<QueryWorker> {
        let (watched, completion_sender) = (self.watched.clone(), self.completion_sender.clone());
        let run_query = move |query| match query {
            Query::Extents(range) => watched.image.extents(range).map(Output::Extents),
            Query::ExtentsWithoutLock(range) => {
                Ok(Output::Extents(watched.extents_without_lock(range)?))
            }
            Query::MarkExisting(objects) => {
                watched.in_doubt.mark_existing(&watched.image, objects)?;
                Ok(Output::Marked)
            }
            Query::Size => watched.size_bytes().map(Output::Size),
        };
        let ((sender, doorbell), queries) = (channel(), self.queries.clone());
        let serve = move || {
            for (tag, query) in doorbell.iter().filter_map(|()| lock(&queries).pop_front()) {
                completion_sender.send((tag, run_query(query)));
            }
        };
        Ok((sender, spawn(serve)?))
    }

    pub(super) fn pop_completion(&mut self) -> Option<Completion> {
        self.completions.try_recv().ok().inspect(|_| self.pending -= 1)
    }

    /// Receives and discards completions, and returns whether all of them arrived within `timeout`.
    pub(super) fn drain(&mut self, timeout: Duration) -> bool {
        let deadline = now().saturating_add(timeout);
        while self.pending != 0
            && self.completions.recv_timeout(deadline.saturating_sub(now())).is_ok()
        {
            self.pending -= 1;
        }
        self.is_idle()
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        let thread = self.worker.take().map(|(_, thread)| thread);
        if self.is_idle() {
            // Join the worker, because it keeps the image open until it exits.
            return thread.into_iter().for_each(|thread| _ = thread.join());
        }
        // Closing the image would block on the outstanding operations, so a background thread keeps
        // it open until they complete. If that thread cannot start, the image is leaked.
        let (completions, pending) =
            (mem::replace(&mut self.completions, channel().1), self.pending);
        let watched = mem::ManuallyDrop::new(self.watched.clone());
        let _ = spawn(move || {
            completions.iter().take(pending).for_each(drop);
            drop(mem::ManuallyDrop::into_inner(watched));
        });
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    with_signals_blocked(|| thread::Builder::new().name("blkring-rbd".into()).spawn(work))
}
