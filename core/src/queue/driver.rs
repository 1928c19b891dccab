//! The one trait that a backend implements.

#![allow(unsafe_code, reason = "declares the unsafe trait Driver")]

use core::ptr::NonNull;

use super::{Jobs, MAX_DEPTH, Tag};
use crate::Limits;
use crate::buffer::Segment;

/// One queue of a device.
///
/// A driver receives only commands that respect its [`Limits`]: they are aligned, in range, not
/// empty and small enough, and have no flag or optional operation that the driver did not declare.
/// It completes an operation that it does not know with `Unsupported`.
///
/// # Safety
/// - The device touches a job's memory only between [`Jobs::start`] and the call that ends the
///   job, and writes it only for a read, a report, or a command that is specific to the driver.
/// - [`stop`](Self::stop) returns true only if that memory will never be touched again.
/// - The driver is used with one `Jobs`, which it never moves or replaces.
/// - The segment from [`zeroes`](Self::zeroes) holds zeros for as long as the driver lives,
///   wherever that is moved, and for ever if `stop` returns false.
/// - A device that does DMA names, in its limits, a domain whose buffers it reaches.
pub unsafe trait Driver {
    /// The device's limits. Read once, when the queue is made.
    fn limits(&self) -> Limits;

    /// Starts the staged jobs that the device has room for, notifies it once, and finishes those
    /// that are done. It never blocks, and does a bounded amount of work.
    fn poll(&mut self, jobs: &mut Jobs);

    /// The most jobs that the driver can track. Every [`Job::index`](super::Job::index) is lower.
    fn depth(&self) -> usize {
        MAX_DEPTH
    }

    /// Does the periodic checks for events that produce no completion: time-outs, device removal
    /// and a change of size. It is called after every 32nd poll, and after each sleep.
    fn tick(&mut self, _jobs: &mut Jobs) {}

    /// Asks the device to give up a job in flight, whose request has been cancelled or has passed
    /// its deadline. It is called between polls, at most once for each job, and never blocks.
    ///
    /// Once the device no longer accesses the job's memory, which may be now or in a later poll, the
    /// driver finishes the job with `Aborted`, or with its usual result if it was too late. A
    /// driver that does nothing here lets the job run to its end.
    fn cancel(&mut self, _jobs: &mut Jobs, _tag: Tag) {}

    /// Enables or disables completion interrupts, or the transport's equivalent. They start
    /// disabled. After enabling them, the caller polls once more before it sleeps.
    fn set_notifications(&mut self, _on: bool) {}

    /// The size now, if it can change. Asked before a request is refused as out of range.
    fn capacity(&mut self) -> Option<u64> {
        None
    }

    /// For a driver that has to wait to learn its size. If this returns true, a request that is out
    /// of range is held, and the driver calls `Jobs::resolve_capacity` from a later poll with a size
    /// that it has learned since. Otherwise [`capacity`](Self::capacity) is asked.
    #[doc(hidden)]
    fn request_capacity(&mut self) -> bool {
        false
    }

    /// At least one block of zeros that the device can read. The queue writes from it to emulate
    /// write zeroes. A driver whose domain is not `HOST` must supply its own.
    fn zeroes(&self) -> Segment<'_> {
        #[repr(align(4096))]
        struct Zeroes([u8; 1 << 16]);
        static ZEROES: Zeroes = Zeroes([0; _]);
        Segment::host(NonNull::from(&ZEROES.0).cast(), ZEROES.0.len() as u32)
    }

    /// Stops the queue, within a deadline. Returns true if the device is quiesced, so that it will
    /// not access the memory of any job that is still in flight. Otherwise that memory is leaked.
    fn stop(&mut self, jobs: &mut Jobs) -> bool;
}
