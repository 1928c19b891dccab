//! Validation of I/O requests, and the synchronous read, write and flush calls.

#![allow(unsafe_code, reason = "exports C functions, and hands the caller's buffer to a task")]

use std::ffi::c_int;
use std::ptr;
use std::sync::Arc;

use blkring::Op;

use crate::context::{Context, Volume};
use crate::engine::{Mode, Task};
use crate::ffi::{Errno, Result, ffi_call, ffi_status};

/// `struct ovs_aiocb` without its last field, which is unused: requests are identified by the
/// control block's address.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct ControlBlock {
    memory: *mut u8,
    offset: i64,
    len: usize,
}

impl ControlBlock {
    pub(crate) const EMPTY: Self = Self { memory: ptr::null_mut(), offset: 0, len: 0 };

    /// Validates the request and creates its task. A read is truncated at the end of the volume. A
    /// task that needs no I/O is returned already ended.
    pub(crate) fn task(self, volume: &Volume, op: Op, mode: Mode) -> Result<Arc<Task>> {
        let Self { memory, offset, len } = self;
        if offset < 0 || len > isize::MAX as usize || (memory.is_null() && len != 0) {
            return Err(Errno::INVAL);
        }
        if op == Op::Read && offset.checked_add(len as i64).is_none() {
            return Err(Errno::OVERFLOW);
        }
        let offset = offset as u64;
        let available_bytes = match len {
            0 => 0,
            _ => volume.size_for(offset + len as u64).saturating_sub(offset),
        };
        let in_range_bytes = available_bytes.min(len as u64) as usize;
        // SAFETY: the task's length is at most `len`. `volumedriver.h` requires the caller to keep
        // that buffer valid, and not to touch it, until the request has ended.
        let task = Arc::new(unsafe { Task::new(op, offset, memory, in_range_bytes, mode) });
        match op {
            Op::Write if in_range_bytes < len => task.end(Err(Errno::FBIG)),
            Op::Read | Op::Write if in_range_bytes == 0 => task.end(Ok(0)),
            _ => {}
        }
        Ok(task)
    }
}

fn execute(context: Option<&Context>, op: Op, control_block: ControlBlock) -> Result<isize> {
    let volume = context.ok_or(Errno::BADF)?.volume_for(op)?;
    let task = control_block.task(volume, op, Mode::Sync)?;
    volume.engine.submit(&task)?;
    Ok(task.wait()? as isize)
}

#[unsafe(no_mangle)]
extern "C" fn ovs_read(
    context: Option<&Context>,
    memory: *mut u8,
    len: usize,
    offset: i64,
) -> isize {
    ffi_call(-1, || execute(context, Op::Read, ControlBlock { memory, offset, len }))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_write(
    context: Option<&Context>,
    memory: *const u8,
    len: usize,
    offset: i64,
) -> isize {
    let control_block = ControlBlock { memory: memory.cast_mut(), offset, len };
    ffi_call(-1, || execute(context, Op::Write, control_block))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_flush(context: Option<&Context>) -> c_int {
    ffi_status(|| {
        let open = context.filter(|context| context.volume.get().is_some()).ok_or(Errno::BADF)?;
        open.volume_for(Op::Flush).map_err(|_| Errno::INVAL)?;
        execute(context, Op::Flush, ControlBlock::EMPTY).map(drop)
    })
}
