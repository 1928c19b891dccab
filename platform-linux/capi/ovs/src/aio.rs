//! The asynchronous request calls, from submission to `ovs_aio_finish`.

#![allow(unsafe_code, reason = "exports C functions, and reads the caller's control blocks")]

use std::collections::HashMap;
use std::ffi::c_int;
use std::mem;
use std::sync::{Arc, Mutex};

use blkring::Op;
use blkring_capi_common::lock;

use crate::completion::{Completion, CompletionPtr};
use crate::context::Context;
use crate::engine::{CancelOutcome, Mode, Task};
use crate::ffi::{Errno, Result, ffi_call, ffi_status, required};
use crate::io::ControlBlock;
use crate::latch::deadline;

/// The requests that have been submitted and not yet finished, keyed by the address of their
/// control block. A control block that was never submitted is therefore rejected, whatever it
/// contains.
#[derive(Default)]
pub(crate) struct RequestTable(Mutex<HashMap<usize, TrackedRequest>>);

struct TrackedRequest {
    task: Arc<Task>,
    is_returned: bool,
    /// Whether `ovs_aio_error` has given the program the result.
    is_reported: bool,
}

impl RequestTable {
    /// Returns the error of a failed write that the program has not been told about.
    pub(crate) fn check_reported(&self) -> Result<()> {
        let requests = lock(&self.0);
        let unseen = requests.values().filter(|entry| !entry.is_returned && !entry.is_reported);
        unseen
            .filter(|entry| entry.task.op == Op::Write && entry.task.completion().is_none())
            .filter_map(|entry| entry.task.result()?.err())
            .find(|errno| *errno != Errno::CANCELED)
            .map_or(Ok(()), Err)
    }
}

type ControlBlockPtr = *const ControlBlock;

fn find(context: Option<&Context>, control_block: ControlBlockPtr) -> Result<Arc<Task>> {
    required(
        lock(&required(context)?.requests.0)
            .get(&control_block.addr())
            .map(|entry| entry.task.clone()),
    )
}

fn submit(
    context: Option<&Context>,
    op: Op,
    control_block: ControlBlockPtr,
    completion: Option<Arc<Completion>>,
) -> Result<()> {
    let context = context.ok_or(Errno::BADF)?;
    let volume = context.volume_for(op)?;
    // SAFETY: `volumedriver.h` requires the argument to be NULL or to point to a valid `ovs_aiocb`,
    // whose first fields have the layout of `ControlBlock`.
    let task =
        required(unsafe { control_block.as_ref() })?.task(volume, op, Mode::Async(completion))?;
    // Held across the submission, because the callback may look the request up at once.
    let mut requests = lock(&context.requests.0);
    volume.engine.submit(&task)?;
    requests.insert(
        control_block.addr(),
        TrackedRequest { task, is_returned: false, is_reported: false },
    );
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_read(context: Option<&Context>, control_block: ControlBlockPtr) -> c_int {
    ffi_status(|| submit(context, Op::Read, control_block, None))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_write(context: Option<&Context>, control_block: ControlBlockPtr) -> c_int {
    ffi_status(|| submit(context, Op::Write, control_block, None))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_readcb(
    context: Option<&Context>,
    control_block: ControlBlockPtr,
    completion: CompletionPtr,
) -> c_int {
    ffi_status(|| submit(context, Op::Read, control_block, completion.get()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_writecb(
    context: Option<&Context>,
    control_block: ControlBlockPtr,
    completion: CompletionPtr,
) -> c_int {
    ffi_status(|| submit(context, Op::Write, control_block, completion.get()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_flushcb(context: Option<&Context>, completion: CompletionPtr) -> c_int {
    ffi_status(|| {
        let volume = context.ok_or(Errno::BADF)?.volume_for(Op::Flush)?;
        let mode = Mode::Async(completion.get());
        volume.engine.submit(&ControlBlock::EMPTY.task(volume, Op::Flush, mode)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_error(context: Option<&Context>, control_block: ControlBlockPtr) -> c_int {
    ffi_call(-1, || {
        let mut requests = lock(&required(context)?.requests.0);
        let entry = required(requests.get_mut(&control_block.addr()))?;
        let result = entry.task.result();
        entry.is_reported = result.is_some();
        Ok(result.unwrap_or(Err(Errno::INPROGRESS)).err().map_or(0, Errno::raw_os_error))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_return(context: Option<&Context>, control_block: ControlBlockPtr) -> isize {
    ffi_call(-1, || {
        let mut requests = lock(&required(context)?.requests.0);
        let entry = required(requests.get_mut(&control_block.addr()))?;
        let result = entry.task.result().ok_or(Errno::INPROGRESS)?;
        if mem::replace(&mut entry.is_returned, true) {
            return Err(Errno::INVAL);
        }
        Ok(result? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_finish(context: Option<&Context>, control_block: ControlBlockPtr) -> c_int {
    ffi_status(|| {
        let mut requests = lock(&required(context)?.requests.0);
        required(
            requests.get(&control_block.addr()).filter(|entry| entry.task.result().is_some()),
        )?;
        requests.remove(&control_block.addr());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_suspend(
    context: Option<&Context>,
    control_block: ControlBlockPtr,
    timeout: Option<&libc::timespec>,
) -> c_int {
    ffi_status(|| find(context, control_block)?.latch.wait_interruptible(deadline(timeout)?))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_cancel(context: Option<&Context>, control_block: ControlBlockPtr) -> c_int {
    ffi_call(-1, || {
        let volume = context.and_then(|context| context.volume.get()).ok_or(Errno::BADF)?;
        let only = (!control_block.is_null())
            .then(|| find(context, control_block).map_err(|_| Errno::BADF));
        Ok(match volume.engine.cancel(only.transpose()?.as_ref()) {
            CancelOutcome::All => libc::AIO_CANCELED,
            CancelOutcome::NotAll => libc::AIO_NOTCANCELED,
            CancelOutcome::AllDone => libc::AIO_ALLDONE,
        })
    })
}
