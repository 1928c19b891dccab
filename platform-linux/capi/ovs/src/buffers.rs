//! `ovs_allocate` and the related calls, for buffers that can be shared with the server.

#![allow(unsafe_code, reason = "exports C functions with `no_mangle`")]

use std::collections::HashMap;
use std::ffi::c_int;
use std::ptr;
use std::sync::Mutex;

use blkring_capi_common::lock;

use crate::context::Context;
use crate::ffi::{Errno, ffi_call, ffi_status, required};
use crate::heap::Allocation;

/// `ovs_buffer_t`.
struct Buffer {
    allocation: Allocation,
    len: usize,
}

/// A context's buffers, keyed by the address of their `ovs_buffer_t`.
#[derive(Default)]
pub(crate) struct Buffers(Mutex<HashMap<usize, Box<Buffer>>>);

#[unsafe(no_mangle)]
extern "C" fn ovs_allocate(context: Option<&Context>, len: usize) -> *const Buffer {
    ffi_call(ptr::null(), || {
        let context = required(context)?;
        let buffer =
            Box::new(Buffer { allocation: context.heap.alloc(len).ok_or(Errno::NOMEM)?, len });
        let address = ptr::from_ref(&*buffer).addr();
        Ok(ptr::from_ref(&**lock(&context.buffers.0).entry(address).or_insert(buffer)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_buffer_data(buffer: Option<&Buffer>) -> *mut u8 {
    ffi_call(ptr::null_mut(), || Ok(required(buffer)?.allocation.start().as_ptr()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_buffer_size(buffer: Option<&Buffer>) -> usize {
    ffi_call(usize::MAX, || Ok(required(buffer)?.len))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_deallocate(context: Option<&Context>, buffer: *const Buffer) -> c_int {
    ffi_status(|| {
        lock(&required(context)?.buffers.0).remove(&buffer.addr()).map(drop).ok_or(Errno::FAULT)
    })
}
