//! Asynchronous requests, from submitting to finishing.

use std::collections::HashMap;
use std::ffi::c_int;
use std::mem;
use std::sync::{Arc, Mutex};

use blkring::Op;

use crate::call::{Errno, Result, given, guard, lock, status};
use crate::completion::{Completion, Handle};
use crate::context::Context;
use crate::engine::{Caller, Cancelled, Task};
use crate::io::ControlBlock;
use crate::latch::deadline;

/// The requests that have not been finished, by the address of their control block. So a block
/// that was never submitted is refused, whatever it holds.
#[derive(Default)]
pub(crate) struct Ledger(Mutex<HashMap<usize, Entry>>);

struct Entry {
    task: Arc<Task>,
    is_returned: bool,
}

type Block = *const ControlBlock;

fn find(context: Option<&Context>, block: Block) -> Result<Arc<Task>> {
    given(lock(&given(context)?.ledger.0).get(&block.addr()).map(|entry| entry.task.clone()))
}

fn submit(
    context: Option<&Context>,
    op: Op,
    block: Block,
    completion: Option<Arc<Completion>>,
) -> Result<()> {
    let context = context.ok_or(Errno::BADF)?;
    let volume = context.volume_for(op)?;
    // SAFETY: C passes a control block, or NULL.
    let task = given(unsafe { block.as_ref() })?.task(volume, op, Caller::GoesOn(completion))?;
    // Held across the submission, because the callback may look the request up at once.
    let mut ledger = lock(&context.ledger.0);
    volume.engine.submit(&task)?;
    ledger.insert(block.addr(), Entry { task, is_returned: false });
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_read(context: Option<&Context>, block: Block) -> c_int {
    status(|| submit(context, Op::Read, block, None))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_write(context: Option<&Context>, block: Block) -> c_int {
    status(|| submit(context, Op::Write, block, None))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_readcb(context: Option<&Context>, block: Block, completion: Handle) -> c_int {
    status(|| submit(context, Op::Read, block, completion.get()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_writecb(
    context: Option<&Context>,
    block: Block,
    completion: Handle,
) -> c_int {
    status(|| submit(context, Op::Write, block, completion.get()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_flushcb(context: Option<&Context>, completion: Handle) -> c_int {
    status(|| {
        let volume = context.ok_or(Errno::BADF)?.volume_for(Op::Flush)?;
        let caller = Caller::GoesOn(completion.get());
        volume.engine.submit(&ControlBlock::EMPTY.task(volume, Op::Flush, caller)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_error(context: Option<&Context>, block: Block) -> c_int {
    guard(-1, || {
        let result = find(context, block)?.result().unwrap_or(Err(Errno::INPROGRESS));
        Ok(result.err().map_or(0, Errno::raw_os_error))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_return(context: Option<&Context>, block: Block) -> isize {
    guard(-1, || {
        let mut ledger = lock(&given(context)?.ledger.0);
        let entry = given(ledger.get_mut(&block.addr()))?;
        let result = entry.task.result().ok_or(Errno::INPROGRESS)?;
        if mem::replace(&mut entry.is_returned, true) {
            return Err(Errno::INVAL);
        }
        Ok(result? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_finish(context: Option<&Context>, block: Block) -> c_int {
    status(|| {
        let mut ledger = lock(&given(context)?.ledger.0);
        given(ledger.get(&block.addr()).filter(|entry| entry.task.result().is_some()))?;
        ledger.remove(&block.addr());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_suspend(
    context: Option<&Context>,
    block: Block,
    timeout: Option<&libc::timespec>,
) -> c_int {
    status(|| find(context, block)?.latch.wait_interruptible(deadline(timeout)?))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_cancel(context: Option<&Context>, block: Block) -> c_int {
    guard(-1, || {
        let volume = context.and_then(|context| context.volume.get()).ok_or(Errno::BADF)?;
        let only = (!block.is_null()).then(|| find(context, block).map_err(|_| Errno::BADF));
        Ok(match volume.engine.cancel(only.transpose()?.as_ref()) {
            Cancelled::All => libc::AIO_CANCELED,
            Cancelled::NotAll => libc::AIO_NOTCANCELED,
            Cancelled::NothingLeft => libc::AIO_ALLDONE,
        })
    })
}
