//! The functions that take a `struct blkioq`.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::time::{Duration, Instant};

use blkring::Op;
use blkring::zone::ZoneAction;
use libc::{iovec, sigset_t, timespec};

use crate::error::{Failure, Result, guard, required};
use crate::queue::{Call, Completion, Memory, Queue, Record};

type Handle<'a> = Option<&'a mut Queue>;

/// Keeps a panic from C. The queue may have lost a request, so it fails from then on.
#[inline(always)]
fn on_queue(q: Handle<'_>, body: impl FnOnce(&mut Queue) -> Result<c_int>) -> c_int {
    struct BreakOnDrop<'a>(&'a mut Queue);
    impl Drop for BreakOnDrop<'_> {
        fn drop(&mut self) {
            self.0.is_broken = true;
        }
    }
    guard(|| {
        let watch = BreakOnDrop(required(q, "the queue")?);
        let outcome = body(watch.0);
        std::mem::forget(watch);
        outcome
    })
}

/// Exports requests. Each names the arguments between the queue and the user data, and then
/// gives the operation, the offset and the memory.
macro_rules! requests {
    ($($name:ident($($argument:ident: $type:ty),*) => $op:expr, $at:expr, $memory:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(mut q: Handle<'_>, $($argument: $type,)* data: *mut c_void, flags: u32) {
            #[inline(always)]
            fn call($($argument: $type,)* data: *mut c_void, flags: u32) -> Call {
                use {Memory::*, Op::*};
                let user_data = data.expose_provenance() as u64;
                Call { op: $op, offset: $at, memory: $memory, user_data, flags }
            }
            // With the same signature, so that getting here is a jump and needs no stack frame.
            #[inline(never)]
            extern "C" fn general(q: Handle<'_>, $($argument: $type,)* data: *mut c_void, flags: u32) {
                on_queue(q, |queue| {
                    // SAFETY: C keeps a request's memory valid and mapped, and leaves it alone,
                    // until the completion has been returned.
                    unsafe { queue.enqueue(call($($argument,)* data, flags)) };
                    Ok(0)
                });
            }
            if let Some(queue) = &mut q
                // SAFETY: as above.
                && unsafe { queue.try_plain(call($($argument,)* data, flags)) }
            {
                return;
            }
            general(q, $($argument,)* data, flags);
        }
    )*};
}

requests! {
    blkioq_read(at: u64, buf: *mut u8, len: usize) => Read, at, Single(buf, len);
    blkioq_write(at: u64, buf: *mut u8, len: usize) => Write, at, Single(buf, len);
    blkioq_readv(at: u64, list: *const iovec, count: c_int) => Read, at, Vector(list, count);
    blkioq_writev(at: u64, list: *const iovec, count: c_int) => Write, at, Vector(list, count);
    blkioq_write_zeroes(at: u64, len: u64) => WriteZeroes, at, Absent(len);
    blkioq_discard(at: u64, len: u64) => Discard, at, Absent(len);
    blkioq_flush() => Flush, 0, Absent(0);
    blkioq_report_zones(at: u64, zones: *mut Record, room: u32) => ZoneReport, at, Zones(zones, room);
    blkioq_zone_append(at: u64, buf: *mut u8, len: usize, landed: Option<NonNull<u64>>)
        => Append, at, Appended(buf, len, landed);
    blkioq_open_zone(at: u64) => Zone(ZoneAction::Open), at, Absent(0);
    blkioq_close_zone(at: u64) => Zone(ZoneAction::Close), at, Absent(0);
    blkioq_finish_zone(at: u64) => Zone(ZoneAction::Finish), at, Absent(0);
    blkioq_reset_zone(at: u64) => Zone(ZoneAction::Reset), at, Absent(0);
    blkioq_open_all_zones() => AllZones(ZoneAction::Open), 0, Absent(0);
    blkioq_close_all_zones() => AllZones(ZoneAction::Close), 0, Absent(0);
    blkioq_finish_all_zones() => AllZones(ZoneAction::Finish), 0, Absent(0);
    blkioq_reset_all_zones() => AllZones(ZoneAction::Reset), 0, Absent(0);
    blkioq_open_zone_all() => AllZones(ZoneAction::Open), 0, Absent(0);
    blkioq_close_zone_all() => AllZones(ZoneAction::Close), 0, Absent(0);
    blkioq_finish_zone_all() => AllZones(ZoneAction::Finish), 0, Absent(0);
    blkioq_reset_zone_all() => AllZones(ZoneAction::Reset), 0, Absent(0);
}

/// An array of completions for the library to fill, or NULL.
#[repr(transparent)]
struct Array(Option<NonNull<MaybeUninit<Completion>>>);

#[inline(always)]
fn do_io(
    queue: &mut Queue,
    array: Array,
    (min, max): (c_int, c_int),
    timeout: Option<&mut timespec>,
    mask: Option<&sigset_t>,
) -> Result<c_int> {
    if !(0..=max).contains(&min) {
        return Err(Failure::invalid("min_completions must be from 0 to max_completions"));
    }
    let first = if max == 0 { NonNull::dangling() } else { required(array.0, "completions")? };
    // SAFETY: C passes room for `max` completions.
    let out = unsafe { NonNull::slice_from_raw_parts(first, max as usize).as_mut() };
    let limit = timeout.as_deref().map(duration).transpose()?.map(|it| (Instant::now(), it));
    let left = || limit.map_or(Duration::MAX, |(start, it)| it.saturating_sub(start.elapsed()));
    let outcome = queue.do_io(out, min as usize, left, mask);
    if let Some(timeout) = timeout {
        let left = left();
        (timeout.tv_sec, timeout.tv_nsec) = (left.as_secs() as _, left.subsec_nanos() as _);
    }
    outcome.map(|count| count as c_int)
}

fn duration(time: &timespec) -> Result<Duration> {
    match (time.tv_sec.try_into(), time.tv_nsec.try_into()) {
        (Ok(seconds), Ok(nanoseconds @ ..1_000_000_000)) => Ok(Duration::new(seconds, nanoseconds)),
        _ => Err(Failure::invalid("the timeout is negative, or its tv_nsec is a second or more")),
    }
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_do_io(
    q: Handle<'_>,
    array: Array,
    min: c_int,
    max: c_int,
    timeout: Option<&mut timespec>,
) -> c_int {
    on_queue(q, |queue| do_io(queue, array, (min, max), timeout, None))
}

#[unsafe(no_mangle)]
extern "C" fn blkioq_do_io_interruptible(
    q: Handle<'_>,
    array: Array,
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
    // SAFETY: all zeros is a set, and without a new set the call only reports the current one.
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
