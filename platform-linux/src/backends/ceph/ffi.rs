//! Helpers for the conventions of Ceph's C functions: strings, return values, and output buffers
//! that the caller must grow until the result fits.

#![allow(unsafe_code, reason = "copies and frees memory that librados returns")]

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;
use std::time::{Duration, SystemTime};

use super::sys::{Rados, Text};
use crate::{Error, ErrorKind, RequestError, Result, Status};

/// The size at which an output buffer stops growing, so that endless `ERANGE` errors cannot exhaust
/// memory.
const MAX_OUTPUT_BYTES: usize = 1 << 30;

/// The errno that Ceph returns to a blocklisted client.
pub(super) const EBLOCKLISTED: i32 = libc::ESHUTDOWN;

/// Converts `text` to a C string. `what`, such as "pool name", names it in the error if it contains
/// a NUL.
pub(super) fn c_string(what: &str, text: impl AsRef<[u8]>) -> Result<CString> {
    CString::new(text.as_ref()).map_err(|_| {
        let text = String::from_utf8_lossy(text.as_ref());
        Error::new(ErrorKind::InvalidInput, format_args!("the {what} {text:?} contains a NUL"))
    })
}

/// Converts a Ceph function's return value, which is a count or a negative errno.
#[inline]
pub(super) fn check(result: impl Into<i64>) -> Result<usize, RequestError> {
    let result = result.into();
    usize::try_from(result).map_err(|_| error_from_errno(result.unsigned_abs() as i32))
}

#[cold]
fn error_from_errno(errno: i32) -> RequestError {
    if errno != EBLOCKLISTED {
        return RequestError::from_errno(errno);
    }
    let detail = &"the Ceph cluster has blocklisted this connection; open a new one";
    RequestError::new(ErrorKind::Gone, detail).with_status(Status::Errno(EBLOCKLISTED as u16))
}

/// Calls `fill` with ever larger zeroed buffers, until it no longer fails with ERANGE.
/// Returns the last buffer and the last result.
pub(super) fn with_growing_buffer<T: Clone + Default>(
    mut fill: impl FnMut(&mut [T]) -> i32,
) -> Result<(Vec<T>, usize), RequestError> {
    let mut len = 64;
    loop {
        let mut buffer = vec![T::default(); len];
        match fill(&mut buffer) {
            result if result == -libc::ERANGE && size_of_val(&*buffer) < MAX_OUTPUT_BYTES => {
                len *= 4
            }
            result => return Ok((buffer, check(result)?)),
        }
    }
}

/// Returns the C string that `fill` writes, given a buffer and its length. See
/// [`with_growing_buffer`].
pub(super) fn with_string_buffer(
    mut fill: impl FnMut(*mut c_char, usize) -> i32,
) -> Result<String, RequestError> {
    let (bytes, _) =
        with_growing_buffer::<u8>(|buffer| fill(buffer.as_mut_ptr().cast(), buffer.len()))?;
    Ok(strings(&bytes).next().unwrap_or_default())
}

/// Splits a buffer of NUL-terminated strings.
pub(super) fn strings(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.split(|&byte| byte == 0).map(|text| String::from_utf8_lossy(text).into_owned())
}

/// Copies a C string. A null pointer gives an empty string.
///
/// # Safety
/// `text` must be null, or readable up to and including a NUL.
pub(super) unsafe fn copy_string(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: `text` is not null, so the caller guarantees that it is a readable C string.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// Copies `len` bytes. A null pointer gives an empty vector.
///
/// # Safety
/// `start` must be null, or readable for `len` bytes.
pub(super) unsafe fn copy_bytes(start: *const c_char, len: usize) -> Vec<u8> {
    if start.is_null() {
        return Vec::new();
    }
    // SAFETY: `start` is not null, so the caller guarantees that `len` bytes are readable.
    unsafe { std::slice::from_raw_parts(start.cast(), len) }.to_vec()
}

/// Converts `time` to a count of `unit`s, rounded up, and capped at `i32::MAX` so that it fits any
/// of librados's time arguments.
pub(super) fn ceil_units(time: Duration, unit: Duration) -> u32 {
    time.as_nanos().div_ceil(unit.as_nanos()).min(i32::MAX as u128) as u32
}

/// Converts seconds since the Unix epoch, which Ceph stores in 32 bits.
pub(super) fn timestamp(seconds: impl TryInto<u32>) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0).into())
}

/// Returns the pointer and the length of `bytes`. Fails if the length does not fit in a C `int`,
/// which librados uses for lengths and results.
pub(super) fn c_bytes(bytes: &[u8]) -> Result<(Text, usize), RequestError> {
    if bytes.len() > c_int::MAX as usize {
        return Err(RequestError::new(
            ErrorKind::TooLarge,
            &"Ceph cannot transfer 2 GiB or more at once",
        ));
    }
    Ok((bytes.as_ptr().cast(), bytes.len()))
}

/// An output buffer that librados allocates, and that is freed on drop.
pub(super) struct RadosBuffer {
    rados: &'static Rados,
    /// librados sets this and `len`.
    pub(super) start: *mut c_char,
    pub(super) len: usize,
}

impl RadosBuffer {
    pub(super) fn new(rados: &'static Rados) -> Self {
        Self { rados, start: ptr::null_mut(), len: 0 }
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        // SAFETY: `start` is either still null, or librados has set it to a buffer of `len` bytes.
        unsafe { copy_bytes(self.start, self.len) }
    }
}

impl Drop for RadosBuffer {
    fn drop(&mut self) {
        // SAFETY: `start` is null or was allocated by librados, and it is not used again.
        unsafe { self.rados.rados_buffer_free(self.start) }
    }
}
