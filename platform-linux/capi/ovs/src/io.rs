//! Checking a request, and the calls that wait for theirs.

use std::ffi::c_int;
use std::ptr;
use std::sync::Arc;

use blkring::Op;

use crate::call::{Errno, Result, guard, status};
use crate::context::{Context, Volume};
use crate::engine::{Caller, Task};

/// `struct ovs_aiocb`, without the last field: a request is known by the block's address.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct ControlBlock {
    memory: *mut u8,
    offset: i64,
    len: usize,
}

impl ControlBlock {
    pub(crate) const EMPTY: Self = Self { memory: ptr::null_mut(), offset: 0, len: 0 };

    /// The request, cut short at the end of the volume. It has ended already if it needs no I/O.
    pub(crate) fn task(self, volume: &Volume, op: Op, caller: Caller) -> Result<Arc<Task>> {
        let Self { memory, offset, len } = self;
        if offset < 0 || len > isize::MAX as usize || (memory.is_null() && len != 0) {
            return Err(Errno::INVAL);
        }
        if op == Op::Read && offset.checked_add(len as i64).is_none() {
            return Err(Errno::OVERFLOW);
        }
        let offset = offset as u64;
        let room = match len {
            0 => 0,
            _ => volume.size_for(offset + len as u64).saturating_sub(offset),
        };
        let fitting = room.min(len as u64) as usize;
        // SAFETY: C keeps the memory valid, and leaves it alone, until the request has ended.
        let task = Arc::new(unsafe { Task::new(op, offset, memory, fitting, caller) });
        match op {
            Op::Write if fitting < len => task.end(Err(Errno::FBIG)),
            Op::Read | Op::Write if fitting == 0 => task.end(Ok(0)),
            _ => {}
        }
        Ok(task)
    }
}

fn carry_out(context: Option<&Context>, op: Op, block: ControlBlock) -> Result<isize> {
    let volume = context.ok_or(Errno::BADF)?.volume_for(op)?;
    let task = block.task(volume, op, Caller::Waits)?;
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
    guard(-1, || carry_out(context, Op::Read, ControlBlock { memory, offset, len }))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_write(
    context: Option<&Context>,
    memory: *const u8,
    len: usize,
    offset: i64,
) -> isize {
    let block = ControlBlock { memory: memory.cast_mut(), offset, len };
    guard(-1, || carry_out(context, Op::Write, block))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_flush(context: Option<&Context>) -> c_int {
    status(|| {
        let open = context.filter(|context| context.volume.get().is_some()).ok_or(Errno::BADF)?;
        open.volume_for(Op::Flush).map_err(|_| Errno::INVAL)?;
        carry_out(context, Op::Flush, ControlBlock::EMPTY).map(drop)
    })
}
