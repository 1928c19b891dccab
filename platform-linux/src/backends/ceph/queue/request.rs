//! The requests and completions of the object queue.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use crate::backends::ceph::Stat;
use crate::{Buffer, Error, ErrorKind, RequestError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read { offset: u64 },
    Write { offset: u64 },
    WriteFull,
    Append,
    Remove,
    Stat,
    Flush,
}

/// One operation on an object, with its buffer. Each constructor is the asynchronous form of the
/// [`Object`](crate::ceph::Object) method of the same name.
#[derive(Debug)]
#[must_use = "a request does nothing until it is submitted"]
pub struct Request {
    pub(super) action: Action,
    /// The object's name with a NUL appended. It is validated when the request starts.
    pub(super) name: Vec<u8>,
    pub(super) buffer: Option<Buffer>,
    pub(super) user_data: u64,
}

impl Request {
    fn new(action: Action, object: impl AsRef<OsStr>, buffer: Option<Buffer>) -> Self {
        Self { action, name: [object.as_ref().as_bytes(), b"\0"].concat(), buffer, user_data: 0 }
    }

    /// Reads into `buffer` from `offset`, stopping at the end of the object.
    pub fn read(object: impl AsRef<OsStr>, offset: u64, buffer: Buffer) -> Self {
        Self::new(Action::Read { offset }, object, Some(buffer))
    }

    /// Writes all of `buffer` at `offset`.
    pub fn write(object: impl AsRef<OsStr>, offset: u64, buffer: Buffer) -> Self {
        Self::new(Action::Write { offset }, object, Some(buffer))
    }

    /// Replaces the object's data with `buffer`.
    pub fn write_full(object: impl AsRef<OsStr>, buffer: Buffer) -> Self {
        Self::new(Action::WriteFull, object, Some(buffer))
    }

    /// Appends all of `buffer` to the object.
    pub fn append(object: impl AsRef<OsStr>, buffer: Buffer) -> Self {
        Self::new(Action::Append, object, Some(buffer))
    }

    /// Removes the object.
    pub fn remove(object: impl AsRef<OsStr>) -> Self {
        Self::new(Action::Remove, object, None)
    }

    /// Gets the object's size, modification time and version, which [`Completion::stat`] returns.
    pub fn stat(object: impl AsRef<OsStr>) -> Self {
        Self::new(Action::Stat, object, None)
    }

    /// Completes after every change that was submitted to the queue before it, whatever their
    /// results. A change is durable when it completes, with or without a flush.
    pub fn flush() -> Self {
        Self::new(Action::Flush, "", None)
    }

    /// Sets a number that the completion will carry.
    pub fn user_data(self, user_data: u64) -> Self {
        Self { user_data, ..self }
    }
}

/// The result of one request, with its buffer, which librados no longer accesses.
#[derive(Debug)]
#[must_use = "a request may have failed"]
pub struct Completion {
    /// The number given to [`Request::user_data`].
    pub user_data: u64,
    /// The number of bytes read for a read, and 0 for any other successful request.
    pub result: Result<u64, RequestError>,
    pub(super) buffer: Option<Buffer>,
    pub(super) stat: Option<Stat>,
}

impl Completion {
    /// The data that a read returned, at the start of its buffer. It is empty for other requests
    /// and after an error.
    pub fn bytes(&self) -> &[u8] {
        let buffer = self.buffer.as_deref().unwrap_or_default();
        buffer.get(..self.result.unwrap_or(0) as usize).unwrap_or_default()
    }

    /// The request's buffer, if it had one, with its length unchanged.
    pub fn into_buffer(self) -> Option<Buffer> {
        self.buffer
    }

    /// The result of a successful [`Request::stat`].
    pub fn stat(&self) -> Option<Stat> {
        self.stat
    }
}

/// A request that was rejected because the queue is full.
#[derive(Debug)]
pub struct Full(pub Request);

impl fmt::Display for Full {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the queue is full")
    }
}

impl std::error::Error for Full {}

impl From<Full> for Error {
    fn from(full: Full) -> Self {
        Self::new(ErrorKind::Busy, full)
    }
}
