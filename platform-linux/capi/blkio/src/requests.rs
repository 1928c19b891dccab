//! The exported functions that take a `struct blkioq`: requests, `blkioq_do_io` and the completion
//! fd.

#![allow(unsafe_code, reason = "exports C symbols, and uses the buffers and arrays that C passes")]

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::time::{Duration, Instant};

use blkring::Op;
use blkring::zone::ZoneAction;
use libc::{iovec, sigset_t, timespec};

use crate::error::{ApiError, Result, guard, required};
use crate::queue::{Completion, Memory, Queue, RequestArgs, ZoneRecord};

type Handle<'a> = Option<&'a mut Queue>;

/// Runs `body` on the queue, and keeps a panic from unwinding into C. A panic may have lost a
/// request, so it marks the queue as broken.
#[inline(always)]
fn on_queue(q: Handle<'_>, body: impl FnOnce(&mut Queue) -> Result<c_int>) -> c_int {
    struct BreakOnDrop<'a>(&'a mut Queue);
    impl Drop for BreakOnDrop<'_> {
        fn drop(&mut self) {
            self.0.is_broken = true;
        }
    }
    guard(|| {
        let panic_guard = BreakOnDrop(required(q, "the queue")?);
        let outcome = body(panic_guard.0);
        std::mem::forget(panic_guard);
        outcome
    })
}

/// Defines the exported request functions. Each entry lists the C arguments between the queue and
/// the user data, and after `=>` the operation, the offset and the memory.
macro_rules! requests {
    ($($name:ident($($argument:ident: $type:ty),*) => $op:expr, $offset:expr, $memory:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(mut q: Handle<'_>, $($argument: $type,)* data: *mut c_void, flags: u32) {
            #[inline(always)]
            fn args($($argument: $type,)* data: *mut c_void, flags: u32) -> RequestArgs {
                use {Memory::*, Op::*};
                let user_data = data.expose_provenance() as u64;
                RequestArgs { op: $op, offset: $offset, memory: $memory, user_data, flags }
            }
            // The slow path has the same signature, so that the fast path reaches it by a tail call
            // and needs no stack frame.
            #[inline(never)]
            extern "C" fn slow_path(
                q: Handle<'_>, $($argument: $type,)* data: *mut c_void, flags: u32
            ) {
                on_queue(q, |queue| {
                    // SAFETY: the C API requires a request's memory to stay valid, mapped and
                    // untouched until the completion has been returned.
                    unsafe { queue.enqueue(args($($argument,)* data, flags)) };
                    Ok(0)
                });
            }
            if let Some(queue) = &mut q
                // SAFETY: as in `slow_path`, the C API guarantees the request's memory.
                && unsafe { queue.try_submit_fast(args($($argument,)* data, flags)) }
            {
                return;
            }
            slow_path(q, $($argument,)* data, flags);
        }
    )*};
}

requests! {
    blkioq_read(offset: u64, buf: *mut u8, len: usize) => Read, offset, Single(buf, len);
    blkioq_write(offset: u64, buf: *mut u8, len: usize) => Write, offset, Single(buf, len);
    blkioq_readv(offset: u64, list: *const iovec, count: c_int)
        => Read, offset, Vector(list, count);
    blkioq_writev(offset: u64, list: *const iovec, count: c_int)
        => Write, offset, Vector(list, count);
    blkioq_write_zeroes(offset: u64, len: u64) => WriteZeroes, offset, NoBuffer(len);
    blkioq_discard(offset: u64, len: u64) => Discard, offset, NoBuffer(len);
    blkioq_flush() => Flush, 0, NoBuffer(0);
    blkioq_report_zones(offset: u64, zones: *mut ZoneRecord, count: u32)
        => ZoneReport, offset, Zones(zones, count);
    blkioq_zone_append(offset: u64, buf: *mut u8, len: usize, offset_out: Option<NonNull<u64>>)
        => Append, offset, ZoneAppend(buf, len, offset_out);
    blkioq_open_zone(offset: u64) => Zone(ZoneAction::Open), offset, NoBuffer(0);
    blkioq_close_zone(offset: u64) => Zone(ZoneAction::Close), offset, NoBuffer(0);
    blkioq_finish_zone(offset: u64) => Zone(ZoneAction::Finish), offset, NoBuffer(0);
    blkioq_reset_zone(offset: u64) => Zone(ZoneAction::Reset), offset, NoBuffer(0);
    blkioq_open_all_zones() => AllZones(ZoneAction::Open), 0, NoBuffer(0);
    blkioq_close_all_zones() => AllZones(ZoneAction::Close), 0, NoBuffer(0);
    blkioq_finish_all_zones() => AllZones(ZoneAction::Finish), 0, NoBuffer(0);
    blkioq_reset_all_zones() => AllZones(ZoneAction::Reset), 0, NoBuffer(0);
    blkioq_open_zone_all() => AllZones(ZoneAction::Open), 0, NoBuffer(0);
    blkioq_close_zone_all() => AllZones(ZoneAction::Close), 0, NoBuffer(0);
    blkioq_finish_zone_all() => AllZones(ZoneAction::Finish), 0, NoBuffer(0);
    blkioq_reset_zone_all() => AllZones(ZoneAction::Reset), 0, NoBuffer(0);
}

/// An array of completions for the library to fill, or NULL.
#[repr(transparent)]
struct CompletionArray(Option<NonNull<MaybeUninit<Completion>>>);

#[inline(always)]
fn do_io(
    queue: &mut Queue,
    array: CompletionArray,
    (min, max): (c_int, c_int),
    timeout: Option<&mut timespec>,
    mask: Option<&sigset_t>,
) -> Result<c_int> {
    if !(0..=max).contains(&min) {
        return Err(ApiError::invalid("min_completions must be from 0 to max_completions"));
    }
    let first = if max == 0 { NonNull::dangling() } else { required(array.0, "completions")? };
    // SAFETY: the C API requires an array of `max` completions, and a dangling pointer is valid for
    // an empty slice.
    let out = unsafe { NonNull::slice_from_raw_parts(first, max as usize).as_mut() };
    let limit = timeout.as_deref().map(duration).transpose()?.map(|it| (Instant::now(), it));
    let remaining =
        || limit.map_or(Duration::MAX, |(start, it)| it.saturating_sub(start.elapsed()));
    let outcome = queue.do_io(out, min as usize, remaining, mask);
    if let Some(timeout) = timeout {
        let remaining = remaining();
        (timeout.tv_sec, timeout.tv_nsec) =
            (remaining.as_secs() as _, remaining.subsec_nanos() as _);
    }
    outcome.map(|count| count as c_int)
}

fn duration(time: &timespec) -> Result<Duration> {
    match (time.tv_sec.try_into(), time.tv_nsec.try_into()) {
        (Ok(seconds), Ok(nanoseconds @ ..1_000_000_000)) => Ok(Duration::new(seconds, nanoseconds)),
        _ => Err(ApiError::invalid("the timeout is negative, or its tv_nsec is a second or more")),
    }
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_do_io(
    q: Handle<'_>,
    array: CompletionArray,
    min: c_int,
    max: c_int,
    timeout: Option<&mut timespec>,
) -> c_int {
    on_queue(q, |queue| do_io(queue, array, (min, max), timeout, None))
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_do_io_interruptible(
    q: Handle<'_>,
    array: CompletionArray,
    min: c_int,
    max: c_int,
    timeout: Option<&mut timespec>,
    mask: Option<&sigset_t>,
) -> c_int {
    let mask = mask.copied().unwrap_or_else(current_signal_mask);
    on_queue(q, |queue| do_io(queue, array, (min, max), timeout, Some(&mask)))
}

fn current_signal_mask() -> sigset_t {
    let mut mask = MaybeUninit::zeroed();
    // SAFETY: all zeros is a valid `sigset_t`. With a NULL new set, `pthread_sigmask` only writes
    // the current mask to it.
    unsafe {
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), mask.as_mut_ptr());
        mask.assume_init()
    }
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_get_completion_fd(q: Handle<'_>) -> c_int {
    on_queue(q, Queue::completion_fd).max(-1)
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_set_completion_fd_enabled(q: Handle<'_>, on: bool) {
    on_queue(q, |queue| queue.enable_events(on).map(|()| 0));
}
