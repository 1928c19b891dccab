//! The one trait that a backend implements.

use core::ptr::NonNull;

use super::{Jobs, MAX_DEPTH};
use crate::Limits;
use crate::buffer::Segment;

/// One queue of a device.
///
/// A driver sees only commands that keep its [`Limits`]: aligned, in range, not empty, small
/// enough, and with no flag or optional operation that it did not declare. It answers an operation
/// that it does not know with `Unsupported`.
///
/// # Safety
/// - The device touches a job's memory only between [`Jobs::start`] and the call that ends the
///   job, and writes it only for a read, a report or a passthrough.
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

    /// Looks for what no completion announces: time-outs, a vanished device, a new size.
    /// Called after every 32nd poll, and after each sleep.
    fn tick(&mut self, _jobs: &mut Jobs) {}

    /// Asks the device to announce completions, by interrupt or the like, or to stop doing so.
    /// Off at first. The caller polls again after turning it on and before sleeping.
    fn set_notifications(&mut self, _on: bool) {}

    /// The size now, if it can change. Asked before a request is refused as out of range.
    fn capacity(&mut self) -> Option<u64> {
        None
    }

    /// Zeros that the device can reach, for write zeroes without the command: at least one block.
    /// A driver whose domain is not `HOST` must supply its own.
    fn zeroes(&self) -> Segment<'_> {
        #[repr(align(4096))]
        struct Zeroes([u8; 1 << 16]);
        static ZEROES: Zeroes = Zeroes([0; _]);
        Segment::host(NonNull::from(&ZEROES.0).cast(), ZEROES.0.len() as u32)
    }

    /// Ends the queue, within a deadline. Returns whether the device has let go of the memory of
    /// every job still in flight. If not, that memory is leaked.
    fn stop(&mut self, jobs: &mut Jobs) -> bool;
}
