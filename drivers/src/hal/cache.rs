//! Cache maintenance around a job, for machines whose DMA is not cache coherent.

#![allow(unsafe_code, reason = "calls the HAL's cache maintenance")]

use blkring_core::driver::Job;
use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind};

use super::{Direction, Hal};

const SHARES_A_LINE: Error = Error::new(
    ErrorKind::Misaligned,
    &"DMA is not cache coherent, so a buffer that the device writes must be whole cache lines",
);

fn direction(job: &Job<'_>) -> Direction {
    if job.command().op.modifies() { Direction::ToDevice } else { Direction::FromDevice }
}

/// Prepares the job's memory for the device.
///
/// # Errors
/// If the device would write part of a cache line. The CPU could write the rest of that line
/// meanwhile, and then either its write or the device's would be lost.
#[inline]
pub(crate) fn sync_for_device<H: Hal>(hal: &H, job: &Job<'_>) -> Result<(), Error> {
    if H::COHERENT {
        return Ok(());
    }
    let direction = direction(job);
    let is_whole_lines = |segment: Segment<'_>| {
        (segment.as_ptr().addr() | segment.len()).is_multiple_of(H::CACHE_LINE_BYTES)
    };
    if direction == Direction::FromDevice && !job.segments().all(is_whole_lines) {
        return Err(SHARES_A_LINE);
    }
    // SAFETY: the job owns this memory, and it is whole cache lines if the device writes it.
    job.segments().for_each(|segment| unsafe { hal.sync_for_device(segment, direction) });
    Ok(())
}

/// Lets the CPU see what the device may have written for a job that [`sync_for_device`] accepted.
#[inline]
pub(crate) fn sync_for_cpu<H: Hal>(hal: &H, job: &Job<'_>) {
    if !H::COHERENT && direction(job) == Direction::FromDevice {
        // SAFETY: the job still owns this memory, which `sync_for_device` found to be whole lines.
        job.segments().for_each(|segment| unsafe { hal.sync_for_cpu(segment) });
    }
}
