//! The conformance suite on a zoned device, and a differential test against the zone table.
//!
//! ```
//! let device = blkring::open("mem:?size=2M&zone-size=128k&max-open=3&max-active=5")?;
//! blkring_tests::zoned::conformance(&device);
//! # Ok::<(), blkring::Error>(())
//! ```
//!
//! Both destroy the device's data. It needs four sequential zones that hold 16 writes each, and
//! two more than its limits on open and active zones.

mod differential;
mod tester;

use blkring::Device;
use blkring::conformance::Outcome;
pub use blkring::conformance::support::{changed, zone_pattern as pattern};
pub use differential::{Controller, Coverage, differential};
pub use tester::ZoneTester;

use crate::conformance::{assert_passes, destructive};

/// Runs the suite, and panics if a check fails or the device has too few zones for it.
#[track_caller]
pub fn conformance(device: &Device) {
    for check in assert_passes(device, destructive(), "zoned::writes::move_the_pointer") {
        if let Outcome::NotApplicable(reason) = check.outcome {
            assert!(!reason.contains("sequential zones"), "{}: {reason}", check.name);
        }
    }
}
