//! Synchronous operations on an object's data.

#![allow(unsafe_code, reason = "calls librados's synchronous object functions")]

use std::ffi::{CString, OsStr, c_int};
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use super::Pool;
use super::aio::Aio;
use super::ffi::{c_bytes, c_string, check, timestamp};
use super::sys::{Handle, Rados, Text};
use crate::{Context, Error, ErrorKind, Result};

/// How much [`Object::copy_from`] moves at a time.
const COPY_BYTES: usize = 4 << 20;

/// A reference to an object by name. The object need not exist: any kind of write creates it.
///
/// Each call blocks until the cluster answers, and a change is durable on every replica when it
/// returns. Besides the errors that it lists, each call may fail with `PermissionDenied` or
/// `TimedOut`. A change that has timed out may still take effect.
#[derive(Clone, Debug)]
pub struct Object<'a> {
    pub(super) pool: &'a Pool,
    pub(super) name: CString,
}

/// An object's size, modification time and version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// In bytes.
    pub size: u64,
    /// When it was last modified, in whole seconds, by the clock of the client that modified it.
    pub modified: SystemTime,
    /// It increases with each change; see [`Update::if_version`](super::Update::if_version).
    pub version: u64,
}

impl Pool {
    /// Returns a reference to an object, without contacting the cluster.
    ///
    /// # Errors
    /// `InvalidInput` if the name is empty or contains a NUL.
    pub fn object(&self, name: impl AsRef<OsStr>) -> Result<Object<'_>> {
        if name.as_ref().is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "the object name is empty"));
        }
        Ok(Object { pool: self, name: c_string("object name", name.as_ref().as_bytes())? })
    }
}

impl Object<'_> {
    /// The library, the I/O context and the object's name, which most librados calls need. Both
    /// pointers are valid while `self` is borrowed.
    pub(super) fn parts(&self) -> (&'static Rados, Handle, Text) {
        (self.pool.rados(), self.pool.raw, self.name.as_ptr())
    }

    /// Adds the context "cannot `verb` the object NAME" to an error.
    pub(super) fn with_context<T>(
        &self,
        verb: &str,
        result: Result<T, impl Into<Error>>,
    ) -> Result<T> {
        result.context(format_args!("cannot {verb} the object {:?}", self.name))
    }

    /// Calls a librados function that returns only a status, passing it the [`parts`](Self::parts).
    pub(super) fn call_checked(
        &self,
        verb: &str,
        function: impl FnOnce(&Rados, Handle, Text) -> c_int,
    ) -> Result<()> {
        let (rados, io, name) = self.parts();
        self.with_context(verb, check(function(rados, io, name)).map(drop))
    }

    /// Reads from `offset`, and returns the number of bytes read, which is less than the buffer's
    /// length at the end of the object.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        // librados treats a length of zero as "the whole object".
        if buffer.is_empty() {
            return self.stat().map(|_| 0);
        }
        let ((rados, io, name), (_, len)) = (self.parts(), c_bytes(buffer)?);
        // SAFETY: `self` keeps the I/O context open, and the buffer has room for `len` bytes.
        let count = unsafe { rados.rados_read(io, name, buffer.as_mut_ptr().cast(), len, offset) };
        self.with_context("read", check(count))
    }

    /// Writes at `offset`. Any gap before it reads as zeros.
    ///
    /// # Errors
    /// `TooLarge` beyond the cluster's `osd_max_object_size`, which is 128 MiB by default.
    pub fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let (data, len) = c_bytes(data)?;
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and `data` has `len` bytes.
        self.call_checked("write", |rados, io, name| unsafe {
            rados.rados_write(io, name, data, len, offset)
        })
    }

    /// Replaces all the data, atomically.
    ///
    /// # Errors
    /// As [`write`](Self::write).
    pub fn write_full(&self, data: &[u8]) -> Result<()> {
        let (data, len) = c_bytes(data)?;
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and `data` has `len` bytes.
        self.call_checked("write", |rados, io, name| unsafe {
            rados.rados_write_full(io, name, data, len)
        })
    }

    /// Writes at the end.
    ///
    /// # Errors
    /// As [`write`](Self::write).
    pub fn append(&self, data: &[u8]) -> Result<()> {
        let (data, len) = c_bytes(data)?;
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and `data` has `len` bytes.
        self.call_checked("append to", |rados, io, name| unsafe {
            rados.rados_append(io, name, data, len)
        })
    }

    /// Truncates the data to `size` bytes, or extends it with zeros.
    ///
    /// # Errors
    /// As [`write`](Self::write).
    pub fn truncate(&self, size: u64) -> Result<()> {
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string.
        self.call_checked("truncate", |rados, io, name| unsafe {
            rados.rados_trunc(io, name, size)
        })
    }

    /// Removes the object. Its versions in snapshots remain.
    ///
    /// # Errors
    /// `NotFound` if it does not exist.
    pub fn remove(&self) -> Result<()> {
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string.
        self.call_checked("remove", |rados, io, name| unsafe { rados.rados_remove(io, name) })
    }

    /// The object's size, modification time and version.
    ///
    /// # Errors
    /// `NotFound` if it does not exist.
    pub fn stat(&self) -> Result<Stat> {
        let ((rados, io, name), mut size, mut seconds) = (self.parts(), 0, 0);
        // SAFETY: the closure starts one operation, and `run` waits for it, so `size` and `seconds`
        // outlive it.
        let version = unsafe {
            Aio::run(rados, |aio| {
                rados.rados_aio_stat(io, name, aio, &raw mut size, &raw mut seconds)
            })
        };
        Ok(Stat {
            version: self.with_context("find", version)?,
            size,
            modified: timestamp(seconds),
        })
    }

    /// Copies `len` bytes at `source_offset` of `source` to `offset`. The source may be in any pool
    /// or cluster, and the ranges may overlap.
    ///
    /// The data passes through this client, 4 MiB at a time, so a longer copy is not atomic.
    ///
    /// # Errors
    /// `OutOfRange` if the source ends too early, or as [`read`](Self::read) and
    /// [`write`](Self::write).
    pub fn copy_from(
        &self,
        offset: u64,
        source: &Object<'_>,
        source_offset: u64,
        len: u64,
    ) -> Result<()> {
        let too_short = || {
            let message = format_args!("{len} bytes at offset {source_offset} exceed its size");
            source.with_context("copy from", Err(Error::new(ErrorKind::OutOfRange, message)))
        };
        offset.max(source_offset).checked_add(len).ok_or(ErrorKind::Overflow)?;
        if source_offset + len > source.stat()?.size {
            return too_short();
        }
        // For overlapping ranges of one object, copy backwards if a forward copy would overwrite
        // data that is still to be read.
        let is_backwards = self.name == source.name && offset > source_offset;
        let mut buffer = vec![0; len.min(COPY_BYTES as u64) as usize];
        for done in (0..len).step_by(COPY_BYTES) {
            let piece_len = (len - done).min(COPY_BYTES as u64);
            let start = if is_backwards { len - done - piece_len } else { done };
            let piece = &mut buffer[..piece_len as usize];
            if source.read(source_offset + start, piece)? < piece.len() {
                return too_short();
            }
            self.write(offset + start, piece)?;
        }
        Ok(())
    }
}
