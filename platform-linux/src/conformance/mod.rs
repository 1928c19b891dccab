//! The conformance suite: checks that any [`Device`] must pass, whatever its backend or layer.
//! It needs the cargo feature `conformance`. `blkring selftest` runs it from the command line.
//!
//! ```
//! use blkring::conformance::{self, Options};
//!
//! let mut options = Options::default();
//! options.destructive = true;
//! let report = conformance::run(&blkring::open("mem:?size=8M")?, &options);
//! assert!(report.is_success(), "{report}");
//! # Ok::<(), blkring::Error>(())
//! ```

mod cancellation;
mod checks;
mod comparison;
mod queues;
mod ranges;
mod reads;
mod refusals;
mod report;
mod runner;
mod tester;
mod transfers;
mod verdict;
mod waiting;
mod zoned;

use std::time::Duration;

pub use report::{Check, Outcome, Report};

use crate::Device;

/// The steps that the checks are made of, for blkring's own tests.
#[doc(hidden)]
pub mod support {
    pub use super::tester::{block_bytes, pattern};
    pub use super::verdict::{Stop, ensure_same};
    pub use super::waiting::Waiting;
    pub use super::zoned::tester::{ZoneTester, changed, pattern as zone_pattern};
}

/// How much a [destructive](Options::destructive) run overwrites at the start of a device.
pub const AREA_BYTES: u64 = 4 << 20;

/// What [`run`] may do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether checks may change the device. They then overwrite its first [`AREA_BYTES`] and its
    /// last block. On a zoned device they reset every zone, which destroys all its data. The
    /// default is false.
    pub destructive: bool,
    /// How long to wait for one completion. The default is 60 s.
    pub timeout: Duration,
    /// Determines the random requests.
    pub seed: u64,
    /// How many random requests are compared with a byte array. The default is 600.
    pub random_requests: u64,
    /// Only the checks whose name contains this text are run and reported. The default is empty.
    pub filter: String,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            destructive: false,
            timeout: Duration::from_secs(60),
            seed: 1,
            random_requests: 600,
            filter: String::new(),
        }
    }
}

/// Runs the checks, one after another. Nothing else may change the device meanwhile.
///
/// Each check runs on a thread of its own, so a driver that panics or blocks only fails that check.
/// If a call into the driver has not returned after twice the [time-out](Options::timeout), its
/// thread is left behind, and keeps the device open until the call returns. After a time-out or a
/// panic, the remaining checks are reported as not applicable.
pub fn run(device: &Device, options: &Options) -> Report {
    runner::run(checks::ALL, device, options)
}
