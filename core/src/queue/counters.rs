//! The statistics of a queue.

use super::Jobs;
use crate::{Command, Op};

/// Totals of the requests that have completed on one queue since it was made. A request that was
/// split counts once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// All requests, of any operation and with any result.
    pub requests: u64,
    /// The bytes of the reads that succeeded.
    pub bytes_read: u64,
    /// The bytes of the writes and appends that succeeded.
    pub bytes_written: u64,
    /// The requests that failed, including those that were refused, cancelled or timed out.
    pub errors: u64,
    /// The requests that failed with `TimedOut`, by their own deadline or by the driver's time-out.
    pub timeouts: u64,
}

impl Counters {
    #[inline(always)]
    pub(super) fn add_bytes(&mut self, command: Command) {
        let total = match command.op {
            Op::Read => &mut self.bytes_read,
            Op::Write | Op::Append => &mut self.bytes_written,
            _ => return,
        };
        *total = total.wrapping_add(command.len);
    }

    pub(super) fn subtract_bytes(&mut self, command: Command) {
        self.add_bytes(Command { len: command.len.wrapping_neg(), ..command });
    }
}

impl Jobs {
    pub(super) fn counters(&self) -> Counters {
        let mut counters = self.totals;
        counters.requests += self.ring.done().count() as u64;
        self.slots()
            .filter(|slot| slot.is_in_flight())
            .chain(self.ring.staged())
            .filter(|slot| slot.stage.get().is_plain())
            .for_each(|slot| counters.subtract_bytes(slot.command()));
        counters
    }
}
