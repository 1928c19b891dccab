//! The program's shared buffers.

use std::collections::HashMap;
use std::ffi::c_int;
use std::ptr;
use std::sync::Mutex;

use crate::call::{Errno, given, guard, lock, status};
use crate::context::Context;
use crate::heap::Block;

/// `ovs_buffer_t`.
struct Buffer {
    block: Block,
    len: usize,
}

/// A context's buffers, by address.
#[derive(Default)]
pub(crate) struct Buffers(Mutex<HashMap<usize, Box<Buffer>>>);

#[unsafe(no_mangle)]
extern "C" fn ovs_allocate(context: Option<&Context>, len: usize) -> *const Buffer {
    guard(ptr::null(), || {
        let context = given(context)?;
        let buffer = Box::new(Buffer { block: context.heap.take(len).ok_or(Errno::NOMEM)?, len });
        let address = ptr::from_ref(&*buffer).addr();
        Ok(ptr::from_ref(&**lock(&context.buffers.0).entry(address).or_insert(buffer)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_buffer_data(buffer: Option<&Buffer>) -> *mut u8 {
    guard(ptr::null_mut(), || Ok(given(buffer)?.block.start().as_ptr()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_buffer_size(buffer: Option<&Buffer>) -> usize {
    guard(usize::MAX, || Ok(given(buffer)?.len))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_deallocate(context: Option<&Context>, buffer: *const Buffer) -> c_int {
    status(|| lock(&given(context)?.buffers.0).remove(&buffer.addr()).map(drop).ok_or(Errno::FAULT))
}
