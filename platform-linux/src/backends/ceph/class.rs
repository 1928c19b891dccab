//! The methods of classes, which are plug-ins that an OSD runs on an object.

use std::ptr;

use super::Object;
use super::ffi::{Allocated, c_bytes, c_string, check};
use super::operation::Operation;
use crate::{Error, ErrorKind, Result};

/// What a class's method answered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MethodOutput {
    /// Its output. An OSD passes on none from a method that has changed the object.
    pub data: Vec<u8>,
    /// What it returned, which is usually zero.
    pub code: u32,
}

impl Object<'_> {
    /// Has the OSD run a `method` of a `class` on the object, once and atomically.
    ///
    /// # Errors
    /// `Unsupported` if the OSD has no such class or method, or the method's own errno.
    pub fn call(&self, class: &str, method: &str, input: &[u8]) -> Result<MethodOutput> {
        let verb = format!("run {class}.{method} on");
        // The protocol has one byte for the length of each.
        if class.len().max(method.len()) > u8::MAX.into() {
            let error = Error::new(ErrorKind::InvalidInput, "a name is longer than 255 bytes");
            return self.explain(&verb, Err(error));
        }
        let (class, method) = (c_string("class", class)?, c_string("method", method)?);
        let ((rados, io, name), (input, len)) = (self.parts(), c_bytes(input)?);
        // `rados_exec` would need a second run, with its effects, if the output did not fit.
        let (mut data, operation) = (Allocated::new(rados), Operation::read(rados));
        // SAFETY: the handles are live, and every pointer outlives the operation.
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
        let code = self.explain(&verb, check(result))? as u32;
        Ok(MethodOutput { data: data.to_vec(), code })
    }
}
