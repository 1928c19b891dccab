//! The conventions that Ceph's C functions share: strings, results and buffers that must grow.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;
use std::time::{Duration, SystemTime};

use super::sys::{Rados, Text};
use crate::{Error, ErrorKind, RequestError, Result, Status};

/// No answer is longer. It ends the growing of a buffer that is never found large enough.
const LONGEST_ANSWER: usize = 1 << 30;

/// Ceph's answer to a client that it has shut out.
pub(super) const EBLOCKLISTED: i32 = libc::ESHUTDOWN;

/// `text` for C. An error speaks of it as `what`, such as "pool name".
pub(super) fn c_string(what: &str, text: impl AsRef<[u8]>) -> Result<CString> {
    CString::new(text.as_ref()).map_err(|_| {
        let text = String::from_utf8_lossy(text.as_ref());
        Error::new(ErrorKind::InvalidInput, format_args!("the {what} {text:?} contains a NUL"))
    })
}

/// A function's result: a count, or a negative errno.
#[inline]
pub(super) fn check(result: impl Into<i64>) -> Result<usize, RequestError> {
    let result = result.into();
    usize::try_from(result).map_err(|_| failure(result.unsigned_abs() as i32))
}

#[cold]
fn failure(errno: i32) -> RequestError {
    if errno != EBLOCKLISTED {
        return RequestError::from_errno(errno);
    }
    let detail = &"the Ceph cluster has blocklisted this connection; only a new one can work";
    RequestError::new(ErrorKind::Gone, detail).with_status(Status::Errno(EBLOCKLISTED as u16))
}

/// Calls `fill` with ever larger zeroed buffers, until it no longer fails with ERANGE.
/// Returns the last buffer and the last result.
pub(super) fn growing<T: Clone + Default>(
    mut fill: impl FnMut(&mut [T]) -> i32,
) -> Result<(Vec<T>, usize), RequestError> {
    let mut len = 64;
    loop {
        let mut buffer = vec![T::default(); len];
        match fill(&mut buffer) {
            result if result == -libc::ERANGE && size_of_val(&*buffer) < LONGEST_ANSWER => len *= 4,
            result => return Ok((buffer, check(result)?)),
        }
    }
}

/// The string that `fill` writes, given a buffer and its length. See [`growing`].
pub(super) fn growing_string(
    mut fill: impl FnMut(*mut c_char, usize) -> i32,
) -> Result<String, RequestError> {
    let (bytes, _) = growing::<u8>(|buffer| fill(buffer.as_mut_ptr().cast(), buffer.len()))?;
    Ok(strings(&bytes).next().unwrap_or_default())
}

/// The strings in a buffer in which a NUL ends each.
pub(super) fn strings(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.split(|&byte| byte == 0).map(|text| String::from_utf8_lossy(text).into_owned())
}

/// A copy of a C string. A null pointer gives an empty one.
///
/// # Safety
/// `text` is null, or readable up to a NUL.
pub(super) unsafe fn copy_string(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// A copy of `len` bytes. A null pointer gives none.
///
/// # Safety
/// `start` is null, or `len` bytes are readable there.
pub(super) unsafe fn copy_bytes(start: *const c_char, len: usize) -> Vec<u8> {
    if start.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.cast(), len) }.to_vec()
}

/// `time` in whole `unit`s, rounded up, and few enough for any of librados's clocks.
pub(super) fn whole(time: Duration, unit: Duration) -> u32 {
    time.as_nanos().div_ceil(unit.as_nanos()).min(i32::MAX as u128) as u32
}

/// A time since 1970, of which Ceph keeps 32 bits.
pub(super) fn timestamp(seconds: impl TryInto<u32>) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0).into())
}

/// The start and the length of `bytes`, unless they are more than librados can count.
pub(super) fn c_bytes(bytes: &[u8]) -> Result<(Text, usize), RequestError> {
    if bytes.len() > c_int::MAX as usize {
        return Err(RequestError::new(ErrorKind::TooLarge, &"Ceph takes less than 2 GiB at once"));
    }
    Ok((bytes.as_ptr().cast(), bytes.len()))
}

/// An answer whose memory librados allocates.
pub(super) struct Allocated {
    rados: &'static Rados,
    /// For librados to fill in, as is `len`.
    pub(super) start: *mut c_char,
    pub(super) len: usize,
}

impl Allocated {
    pub(super) fn new(rados: &'static Rados) -> Self {
        Self { rados, start: ptr::null_mut(), len: 0 }
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        // SAFETY: the fields are as `new` or librados left them.
        unsafe { copy_bytes(self.start, self.len) }
    }
}

impl Drop for Allocated {
    fn drop(&mut self) {
        // SAFETY: the pointer is null or librados's, and this is its last use.
        unsafe { self.rados.rados_buffer_free(self.start) }
    }
}
