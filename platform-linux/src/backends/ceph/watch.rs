//! Receiving the notifications that are sent to an object.

use std::ffi::{CString, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use super::ffi::{c_bytes, check, copy_bytes, whole};
use super::inbox::Inbox;
use super::{Object, Pool};
use crate::{Error, RequestError, Result};

/// What a callback leaves: a notification, or why the watch has broken.
type Event = Result<Message, RequestError>;

#[derive(Debug)]
struct Message {
    id: u64,
    sender: u64,
    payload: Vec<u8>,
}

/// The watched object, and the cookie by which the OSD knows the watch.
#[derive(Debug)]
struct Subject {
    pool: Pool,
    name: CString,
    cookie: u64,
}

impl Subject {
    fn object(&self) -> Object<'_> {
        Object { pool: &self.pool, name: self.name.clone() }
    }
}

/// An interest in an object's notifications, which wait here until they are taken.
/// Dropping it ends the interest.
#[derive(Debug)]
pub struct Watch {
    subject: Arc<Subject>,
    inbox: Arc<Inbox<Event>>,
    failure: Option<RequestError>,
}

/// What [`Object::notify`] sent. The sender waits until this is answered or dropped.
#[derive(Debug)]
pub struct Notification {
    message: Message,
    /// Until it has been answered.
    subject: Option<Arc<Subject>>,
}

impl Object<'_> {
    /// Starts watching the object. If the OSD hears nothing from this client for `timeout`, or by
    /// default 30 s, it ends the watch. A live client is heard every 5 s.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn watch(&self, timeout: Option<Duration>) -> Result<Watch> {
        let seconds = timeout.map_or(0, |timeout| whole(timeout, Duration::from_secs(1)).max(1));
        let (pool, inbox, mut cookie) = (self.pool.try_clone()?, Arc::new(Inbox::new()), 0);
        let (name, argument) = (self.name.as_ptr(), Arc::as_ptr(&inbox).cast_mut().cast());
        // SAFETY: the context is live, and the inbox is freed only after the callbacks are flushed.
        let result = check(unsafe {
            let rados = pool.rados();
            rados.rados_watch3(pool.raw, name, &mut cookie, on_message, on_error, seconds, argument)
        });
        self.explain("watch", result.inspect_err(|_| flush_callbacks(&pool)))?;
        let subject = Arc::new(Subject { pool, name: self.name.clone(), cookie });
        Ok(Watch { subject, inbox, failure: None })
    }
}

impl Watch {
    /// The next notification, unless none comes within `timeout`.
    ///
    /// # Errors
    /// From the moment the watch has broken, as when the object is removed or the OSD has lost
    /// sight of this client. Notifications may have been missed; make a new watch.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Notification>> {
        let event = self.failure.map(Err).or_else(|| self.inbox.receive(timeout));
        match event.transpose() {
            Ok(message) => Ok(message
                .map(|message| Notification { message, subject: Some(self.subject.clone()) })),
            Err(error) => {
                self.failure = Some(error);
                let error = Error::from(error).hint("make a new watch");
                self.subject.object().explain("go on watching", Err(error))
            }
        }
    }

    /// A descriptor for an event loop, readable while there is news for
    /// [`receive`](Self::receive). Never read from it.
    ///
    /// # Errors
    /// If the process is out of descriptors.
    pub fn ready_fd(&self) -> Result<BorrowedFd<'_>> {
        self.inbox.fd()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Subject { pool, cookie, .. } = &*self.subject;
        // SAFETY: the cookie is that of a watch, which librados forgets even if the call fails.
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

    /// Answers with `payload`, where dropping would answer with nothing. It does not wait.
    ///
    /// # Errors
    /// `TooLarge` for a payload of 2 GiB or more.
    pub fn reply(mut self, payload: &[u8]) -> Result<()> {
        self.acknowledge(payload)
    }

    fn acknowledge(&mut self, payload: &[u8]) -> Result<()> {
        let (payload, len) = c_bytes(payload)?;
        let Some(subject) = self.subject.take() else { return Ok(()) };
        // SAFETY: `perform` passes a live context and a C string, and `payload` has `len` bytes.
        // Here librados only passes the cookie on, so the watch may be gone.
        subject.object().perform("answer through", |rados, io, name| unsafe {
            rados.rados_notify_ack(io, name, self.message.id, subject.cookie, payload, len as c_int)
        })
    }
}

impl Drop for Notification {
    fn drop(&mut self) {
        let _ = self.acknowledge(&[]);
    }
}

/// Waits for the callbacks that are under way.
fn flush_callbacks(pool: &Pool) {
    let (rados, cluster) = pool.cluster().parts();
    // SAFETY: the handle is connected, and this is never called from a callback.
    unsafe { rados.rados_watch_flush(cluster) };
}

unsafe extern "C" fn on_message(
    inbox: *mut c_void,
    id: u64,
    _cookie: u64,
    sender: u64,
    payload: *mut c_void,
    len: usize,
) {
    // SAFETY: `inbox` is the pointer that `watch` gave, and librados passes `len` bytes.
    let (inbox, payload) =
        unsafe { (&*inbox.cast::<Inbox<Event>>(), copy_bytes(payload.cast(), len)) };
    inbox.push(Ok(Message { id, sender, payload }));
}

unsafe extern "C" fn on_error(inbox: *mut c_void, _cookie: u64, error: c_int) {
    // SAFETY: `inbox` is the pointer that `watch` gave.
    let inbox = unsafe { &*inbox.cast::<Inbox<Event>>() };
    inbox.push(Err(RequestError::from_errno(error.saturating_abs())));
}
