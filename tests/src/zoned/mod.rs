//! What every host-managed zoned device must do, and a differential test against the zone table.
//!
//! ```
//! let device = blkring::open("mem:?size=2M&zone-size=128k&max-open=3&max-active=5")?;
//! blkring_tests::zoned::conformance(&device);
//! # Ok::<(), blkring::Error>(())
//! ```
//!
//! Both destroy the device's data. It needs four sequential zones that hold 16 writes each, and
//! two more than its limits on open and active zones. Read-only, offline and conventional zones
//! are checked where the device has them.

mod differential;
mod refusals;
mod reports;
mod tester;
mod transitions;
mod writes;

use std::panic::{AssertUnwindSafe, catch_unwind};

use blkring::Device;
pub use differential::{Controller, Coverage, differential};
pub use tester::{ZoneTester, changed, pattern};

type Check = (&'static str, fn(&mut ZoneTester));

macro_rules! named {
    ($($check:path),+ $(,)?) => { &[$((stringify!($check), $check)),+] };
}

const CHECKS: &[Check] = named![
    reports::agree_with_the_limits,
    reports::page_from_any_offset,
    reports::stay_inside_their_buffer,
    reports::end_with_the_device,
    transitions::of_one_zone,
    transitions::of_all_zones,
    transitions::close_a_zone_to_open_another,
    writes::move_the_pointer,
    writes::fill_a_zone_to_its_capacity,
    writes::go_anywhere_in_a_conventional_zone,
    writes::are_read_back_across_zones,
    writes::keep_their_order_when_split,
    writes::append_many_at_once,
    refusals::off_the_pointer,
    refusals::past_the_capacity,
    refusals::in_a_full_zone,
    refusals::in_a_read_only_or_offline_zone,
    refusals::over_the_open_limit,
    refusals::over_the_active_limit,
    refusals::of_a_bad_zone_offset,
    refusals::of_a_bad_append,
];

/// Runs every check, each on empty zones, and then panics with the names of those that failed.
pub fn conformance(device: &Device) {
    let fails = |(name, check): &&Check| {
        let run = || check(&mut ZoneTester::on_empty_zones(device));
        catch_unwind(AssertUnwindSafe(run)).inspect_err(|_| eprintln!("{name} failed")).is_err()
    };
    let failed: Vec<_> = CHECKS.iter().filter(fails).map(|(name, _)| name).collect();
    assert!(failed.is_empty(), "on {device:?}, these zone checks failed: {failed:?}");
}
