//! Requests that carry an I/O command built by the caller.

#![allow(unsafe_code, reason = "a passthrough request holds a raw pointer to its command")]

use core::ptr;

use blkring_core::driver::Job;
use blkring_core::{Buffer, Error, ErrorKind, Request};

use crate::nvme::spec::{Command, DataPointer};

/// A request that sends `command` to the controller. The driver sets the command id, the flags and
/// the data pointer, which describes all of `data`. The completion's result holds dwords 0 and 1
/// of the completion queue entry.
///
/// # Safety
/// The request must be submitted to an NVMe queue. `command` must stay valid and unchanged until
/// the request completes, and must not make the controller access any memory other than `data`.
pub unsafe fn passthrough(command: *const Command, data: Option<Buffer>) -> Request {
    // SAFETY: an NVMe queue reads the first word as the address of a command. The caller submits
    // to such a queue, keeps the command valid, and confines its transfer to `data`.
    unsafe { Request::passthrough([command.expose_provenance() as u64, 0], data) }
}

/// The command that was given to [`passthrough`], with its flags and data pointer cleared.
///
/// # Errors
/// `TooLarge` if the job's data is longer than `max_transfer_bytes`, and `Misaligned` if its
/// address or length is not a multiple of 4. The generic queue checks only the buffer's domain.
///
/// # Safety
/// `job` must be an `Op::Passthrough` that was submitted to an NVMe queue.
pub(super) unsafe fn passthrough_command(
    job: &Job<'_>,
    max_transfer_bytes: u32,
) -> Result<Command, Error> {
    for segment in job.segments() {
        if segment.len() > max_transfer_bytes as usize {
            return Err(Error::new(
                ErrorKind::TooLarge,
                &"a passthrough command cannot be split, and its data exceeds the transfer limit",
            ));
        }
        if !(segment.as_ptr().addr() | segment.len()).is_multiple_of(size_of::<u32>()) {
            return Err(ErrorKind::Misaligned.into());
        }
    }
    // SAFETY: on an NVMe queue the offset is the address that `passthrough` stored, and the caller
    // of that function keeps the command valid while the job is in flight.
    let command = unsafe { *ptr::with_exposed_provenance(job.command().offset as usize) };
    Ok(Command { flags: 0, dptr: DataPointer::default(), ..command })
}
