//! Advisory locks on objects.

#![allow(unsafe_code, reason = "calls librados's lock functions")]

use std::ffi::c_int;
use std::ptr;
use std::time::Duration;

use super::Object;
use super::ffi::{c_string, strings, with_growing_buffer};
use super::sys::LIBRADOS_LOCK_FLAG_MUST_RENEW;
use crate::Result;

/// About 34 years, which is short enough for the expiry time to fit in Ceph's 32-bit seconds.
const MAX_LEASE: Duration = Duration::from_secs(1 << 30);

/// Describes an advisory lock. It excludes only other clients that take the lock, and does not
/// restrict I/O.
///
/// An object can have any number of named locks. A holder is identified by its connection and its
/// cookie. It keeps the lock, even after disconnecting, until the lock is released or broken, or
/// expires.
#[derive(Clone, Debug)]
#[must_use = "a lock does nothing until it is given to an object"]
pub struct Lock {
    name: String,
    cookie: String,
    shared_tag: Option<String>,
    description: String,
    lease: Option<Duration>,
}

impl Lock {
    /// A lock that has one holder at a time.
    pub fn exclusive(name: &str, cookie: &str) -> Self {
        let (name, cookie) = (name.to_owned(), cookie.to_owned());
        Self { name, cookie, shared_tag: None, description: String::new(), lease: None }
    }

    /// A lock that can be shared by all holders that give the same `tag`.
    pub fn shared(name: &str, cookie: &str, tag: &str) -> Self {
        Self { shared_tag: Some(tag.to_owned()), ..Self::exclusive(name, cookie) }
    }

    /// Sets a description, which `rados lock info` shows.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Makes the lock expire `lease` after it was taken or last renewed.
    pub fn expires_after(self, lease: Duration) -> Self {
        // Ceph treats a zero duration as "never expires".
        Self { lease: Some(lease.clamp(Duration::from_micros(1), MAX_LEASE)), ..self }
    }
}

/// Who holds a lock, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockState {
    /// Whether it was last taken exclusively.
    pub is_exclusive: bool,
    /// The tag, if it is shared.
    pub tag: String,
    /// The holders. It is empty if the lock is free.
    pub holders: Vec<LockHolder>,
}

/// One holder of a lock.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockHolder {
    /// `client.` and its [`client_id`](super::Cluster::client_id).
    pub client: String,
    /// The cookie that it gave.
    pub cookie: String,
    /// Its network address.
    pub address: String,
}

impl Object<'_> {
    /// Takes a lock, without waiting for it.
    ///
    /// # Errors
    /// `Busy` if another holder has it, and `AlreadyExists` if this connection holds it with this
    /// cookie.
    pub fn lock(&self, lock: &Lock) -> Result<()> {
        self.request_lock("lock", lock, 0)
    }

    /// Restarts the lease of a lock that this connection holds.
    ///
    /// # Errors
    /// `NotFound` if it has expired or been broken, even if nobody has taken it since.
    pub fn renew_lock(&self, lock: &Lock) -> Result<()> {
        self.request_lock("renew the lock on", lock, LIBRADOS_LOCK_FLAG_MUST_RENEW)
    }

    fn request_lock(&self, verb: &str, lock: &Lock, flags: u8) -> Result<()> {
        let (name, cookie) =
            (c_string("lock name", &lock.name)?, c_string("cookie", &lock.cookie)?);
        let description = c_string("description", &lock.description)?;
        let tag = lock.shared_tag.as_ref().map(|tag| c_string("tag", tag)).transpose()?;
        let mut lease = lock.lease.map(|lease| libc::timeval {
            tv_sec: lease.as_secs() as _,
            tv_usec: lease.subsec_micros() as _,
        });
        let lease = lease.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
        let [name, cookie, text] = [&name, &cookie, &description].map(|text| text.as_ptr());
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and the other pointers outlive the call.
        self.call_checked(verb, |rados, io, object| unsafe {
            match tag.as_ref().map(|tag| tag.as_ptr()) {
                Some(tag) => {
                    rados.rados_lock_shared(io, object, name, cookie, tag, text, lease, flags)
                }
                None => rados.rados_lock_exclusive(io, object, name, cookie, text, lease, flags),
            }
        })
    }

    /// Releases a lock.
    ///
    /// # Errors
    /// `NotFound` unless this connection has it with this cookie.
    pub fn unlock(&self, lock: &Lock) -> Result<()> {
        let (name, cookie) =
            (c_string("lock name", &lock.name)?, c_string("cookie", &lock.cookie)?);
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and the other pointers outlive the call.
        self.call_checked("unlock", |rados, io, object| unsafe {
            rados.rados_unlock(io, object, name.as_ptr(), cookie.as_ptr())
        })
    }

    /// Breaks the lock `name` of a [holder](LockHolder), which is not notified.
    ///
    /// # Errors
    /// `NotFound` unless `client` holds it with `cookie`, and `InvalidInput` if `client` is not a
    /// client name such as `client.4107`.
    pub fn break_lock(&self, name: &str, client: &str, cookie: &str) -> Result<()> {
        let (name, client) = (c_string("lock name", name)?, c_string("client", client)?);
        let cookie = c_string("cookie", cookie)?;
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and the other pointers outlive the call.
        self.call_checked("break the lock on", |rados, io, object| unsafe {
            rados.rados_break_lock(io, object, name.as_ptr(), client.as_ptr(), cookie.as_ptr())
        })
    }

    /// Who holds the lock `name`.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn lock_state(&self, name: &str) -> Result<LockState> {
        let ((rados, io, object), name) = (self.parts(), c_string("lock name", name)?);
        let mut exclusive = 0;
        // Each of the four output strings gets a quarter of the buffer.
        let output = with_growing_buffer::<u8>(|buffer| {
            let (start, quarter) = (buffer.as_mut_ptr(), buffer.len() / 4);
            let [mut tag, mut clients, mut cookies, mut addresses] =
                [0, 1, 2, 3].map(|index| (start.wrapping_add(index * quarter).cast(), quarter));
            // SAFETY: `self` keeps the I/O context open, and each pointer and length describes a
            // separate quarter of `buffer`.
            unsafe {
                rados.rados_list_lockers(
                    io,
                    object,
                    name.as_ptr(),
                    &mut exclusive,
                    tag.0,
                    &mut tag.1,
                    clients.0,
                    &mut clients.1,
                    cookies.0,
                    &mut cookies.1,
                    addresses.0,
                    &mut addresses.1,
                ) as c_int
            }
        });
        let (buffer, count) = self.with_context("list the lock's holders on", output)?;
        let [mut tag, clients, cookies, addresses] =
            [0, 1, 2, 3].map(|index| strings(&buffer[index * buffer.len() / 4..]));
        let holders = clients.zip(cookies).zip(addresses).take(count);
        let holders =
            holders.map(|((client, cookie), address)| LockHolder { client, cookie, address });
        let tag = tag.next().unwrap_or_default();
        Ok(LockState { is_exclusive: exclusive != 0, tag, holders: holders.collect() })
    }
}
