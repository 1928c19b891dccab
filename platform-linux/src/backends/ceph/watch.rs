//! Receiving the notifications that are sent to an object.

#![allow(unsafe_code, reason = "registers C callbacks with rados_watch3")]

use std::ffi::{CString, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use super::completion_queue::CompletionQueue;
use super::ffi::{c_bytes, ceil_units, check, copy_bytes};
use super::{Object, Pool};
use crate::{Error, RequestError, Result};

/// What a callback queues: a notification, or the error that has broken the watch.
type Event = Result<Message, RequestError>;

#[derive(Debug)]
struct Message {
    id: u64,
    sender: u64,
    payload: Vec<u8>,
}

/// The watched object, and the cookie by which the OSD knows the watch.
#[derive(Debug)]
struct WatchTarget {
    pool: Pool,
    name: CString,
    cookie: u64,
}

impl WatchTarget {
    fn object(&self) -> Object<'_> {
        Object { pool: &self.pool, name: self.name.clone() }
    }
}

/// A watch on an object. Notifications are queued here until they are received. Dropping it
/// unregisters the watch.
#[derive(Debug)]
pub struct Watch {
    target: Arc<WatchTarget>,
    events: Arc<CompletionQueue<Event>>,
    failure: Option<RequestError>,
}

/// A message from [`Object::notify`]. The sender waits until this is replied to or dropped.
#[derive(Debug)]
pub struct Notification {
    message: Message,
    /// `None` once the notification has been acknowledged.
    target: Option<Arc<WatchTarget>>,
}

impl Object<'_> {
    /// Starts watching the object. The OSD ends the watch if it gets no ping from this client for
    /// `timeout`, by default 30 s. A running client pings every 5 s.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn watch(&self, timeout: Option<Duration>) -> Result<Watch> {
        let seconds =
            timeout.map_or(0, |timeout| ceil_units(timeout, Duration::from_secs(1)).max(1));
        let (pool, events, mut cookie) =
            (self.pool.try_clone()?, Arc::new(CompletionQueue::new()), 0);
        let (name, argument) = (self.name.as_ptr(), Arc::as_ptr(&events).cast_mut().cast());
        // SAFETY: `pool` keeps the I/O context open, and the event queue is freed only after the
        // callbacks have been flushed.
        let result = check(unsafe {
            let rados = pool.rados();
            rados.rados_watch3(pool.raw, name, &mut cookie, on_message, on_error, seconds, argument)
        });
        self.with_context("watch", result.inspect_err(|_| flush_callbacks(&pool)))?;
        let target = Arc::new(WatchTarget { pool, name: self.name.clone(), cookie });
        Ok(Watch { target, events, failure: None })
    }
}

impl Watch {
    /// Returns the next notification, or `None` if none arrives within `timeout`.
    ///
    /// # Errors
    /// Once the watch has broken, for example because the object was removed or the OSD timed this
    /// client out, every call fails with that error. Notifications may have been missed; make a new
    /// watch.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Notification>> {
        let event = self.failure.map(Err).or_else(|| self.events.receive(timeout));
        match event.transpose() {
            Ok(message) => {
                Ok(message
                    .map(|message| Notification { message, target: Some(self.target.clone()) }))
            }
            Err(error) => {
                self.failure = Some(error);
                let error = Error::from(error).hint("make a new watch");
                self.target.object().with_context("continue watching", Err(error))
            }
        }
    }

    /// A descriptor for an event loop, readable while a notification or an error is queued for
    /// [`receive`](Self::receive). Never read from it.
    ///
    /// # Errors
    /// If the eventfd cannot be created, because the process is out of descriptors.
    pub fn ready_fd(&self) -> Result<BorrowedFd<'_>> {
        self.events.fd()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let WatchTarget { pool, cookie, .. } = &*self.target;
        // SAFETY: `pool` keeps the I/O context open, and `cookie` identifies a registered watch.
        // librados unregisters it locally even if the call fails.
        unsafe { pool.rados().rados_unwatch2(pool.raw, *cookie) };
        flush_callbacks(pool);
    }
}

impl Notification {
    /// What was sent.
    pub fn payload(&self) -> &[u8] {
        &self.message.payload
    }

    /// The [`client_id`](super::Cluster::client_id) of the sender.
    pub fn sender(&self) -> u64 {
        self.message.sender
    }

    /// Replies with `payload`, without waiting. Dropping the notification sends an empty reply
    /// instead.
    ///
    /// # Errors
    /// `TooLarge` for a payload of 2 GiB or more.
    pub fn reply(mut self, payload: &[u8]) -> Result<()> {
        self.acknowledge(payload)
    }

    fn acknowledge(&mut self, payload: &[u8]) -> Result<()> {
        let (payload, len) = c_bytes(payload)?;
        let Some(target) = self.target.take() else { return Ok(()) };
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and `payload` has `len` bytes. librados only forwards the cookie, so the watch need not
        // exist any more.
        target.object().call_checked("acknowledge a notification on", |rados, io, name| unsafe {
            rados.rados_notify_ack(io, name, self.message.id, target.cookie, payload, len as c_int)
        })
    }
}

impl Drop for Notification {
    fn drop(&mut self) {
        let _ = self.acknowledge(&[]);
    }
}

/// Waits until all queued and running watch callbacks have finished.
fn flush_callbacks(pool: &Pool) {
    let (rados, cluster) = pool.cluster().parts();
    // SAFETY: `pool` keeps the cluster handle connected. This is never called from a callback,
    // where it would deadlock.
    unsafe { rados.rados_watch_flush(cluster) };
}

unsafe extern "C" fn on_message(
    events: *mut c_void,
    id: u64,
    _cookie: u64,
    sender: u64,
    payload: *mut c_void,
    len: usize,
) {
    // SAFETY: `events` is the pointer that `watch` registered, which stays valid until the
    // callbacks are flushed. librados passes `len` readable bytes at `payload`.
    let (events, payload) =
        unsafe { (&*events.cast::<CompletionQueue<Event>>(), copy_bytes(payload.cast(), len)) };
    events.push(Ok(Message { id, sender, payload }));
}

unsafe extern "C" fn on_error(events: *mut c_void, _cookie: u64, error: c_int) {
    // SAFETY: `events` is the pointer that `watch` registered, which stays valid until the
    // callbacks are flushed.
    let events = unsafe { &*events.cast::<CompletionQueue<Event>>() };
    events.push(Err(RequestError::from_errno(error.saturating_abs())));
}
