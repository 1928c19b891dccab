//! Calls to the methods of object classes, which are plug-ins that an OSD runs on an object.

#![allow(unsafe_code, reason = "calls librados's rados_read_op_exec")]

use std::ptr;

use super::Object;
use super::ffi::{RadosBuffer, c_bytes, c_string, check};
use super::operation::Operation;
use crate::{Error, ErrorKind, Result};

/// The result of a class method.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MethodOutput {
    /// Its output. The OSD returns none if the method has modified the object.
    pub data: Vec<u8>,
    /// Its return value, which is usually zero.
    pub code: u32,
}

impl Object<'_> {
    /// Runs `method` of `class` on the object in the OSD, atomically and exactly once.
    ///
    /// # Errors
    /// `Unsupported` if the OSD has no such class or method, `InvalidInput` if either name is
    /// longer than 255 bytes, or the error that the method returns.
    pub fn call(&self, class: &str, method: &str, input: &[u8]) -> Result<MethodOutput> {
        let verb = format!("run {class}.{method} on");
        // The protocol encodes the length of each name in one byte.
        if class.len().max(method.len()) > u8::MAX.into() {
            let error = Error::new(ErrorKind::InvalidInput, "a name is longer than 255 bytes");
            return self.with_context(&verb, Err(error));
        }
        let (class, method) = (c_string("class", class)?, c_string("method", method)?);
        let ((rados, io, name), (input, len)) = (self.parts(), c_bytes(input)?);
        // With `rados_exec`, output that did not fit the buffer would need a second call, which
        // would repeat the method's side effects. A read operation allocates the buffer instead.
        let (mut data, operation) = (RadosBuffer::new(rados), Operation::read(rados));
        // SAFETY: `self` keeps the I/O context open. The operation is synchronous, and the strings,
        // the input and `data` all outlive it.
        let result = unsafe {
            rados.rados_read_op_exec(
                operation.raw,
                class.as_ptr(),
                method.as_ptr(),
                input,
                len,
                &raw mut data.start,
                &raw mut data.len,
                ptr::null_mut(),
            );
            rados.rados_read_op_operate(operation.raw, io, name, 0)
        };
        let code = self.with_context(&verb, check(result))? as u32;
        Ok(MethodOutput { data: data.to_vec(), code })
    }
}
