//! The list of checks, with what each needs.

use super::tester::Tester;
use super::verdict::Verdict;
use super::zoned::tester::ZoneTester;
use super::{cancellation, comparison, queues, ranges, reads, refusals, transfers, waiting, zoned};

/// A check's function. The variant says when it applies.
#[derive(Clone, Copy)]
pub(super) enum Body {
    /// Runs on any device, and changes it only if [`Tester::require_writes`] succeeds.
    Always(fn(&Tester) -> Verdict),
    /// Overwrites parts of a device without zones.
    Writes(fn(&Tester) -> Verdict),
    /// Runs on a zoned device as it is.
    Zones(fn(&mut ZoneTester) -> Verdict),
    /// Runs on a zoned device after all its zones have been reset.
    EmptyZones(fn(&mut ZoneTester) -> Verdict),
}

impl Body {
    pub(super) fn run(self, tester: Tester) -> Verdict {
        match self {
            Self::Always(check) => check(&tester),
            Self::Writes(check) => tester.require_writes().and_then(|()| check(&tester)),
            Self::Zones(check) => check(&mut ZoneTester::with(tester)?),
            Self::EmptyZones(check) => {
                let mut tester = ZoneTester::with(tester)?;
                tester.empty_zones()?;
                check(&mut tester)
            }
        }
    }
}

macro_rules! checks {
    ($($kind:ident $check:path,)*) => { &[$((stringify!($check), Body::$kind($check))),*] };
}

/// The writes come before the reads, so that those compare varied data even on a blank device.
pub(super) const ALL: &[(&str, Body)] = checks![
    Always queues::limits,
    Writes transfers::round_trips,
    Writes transfers::last_block,
    Writes transfers::vectored,
    Writes ranges::shared_and_partial,
    Writes transfers::zeroes,
    Writes transfers::discard,
    Writes transfers::extents,
    Writes transfers::empty_requests,
    Writes transfers::plain_slices,
    Writes transfers::cursor,
    Always reads::sizes,
    Always reads::vectored,
    Always reads::across_the_device,
    Always reads::extents,
    Always reads::plain_slices,
    Always refusals::bad_reads,
    Writes refusals::bad_writes,
    Writes refusals::foreign_buffers,
    Always refusals::bad_depths,
    Always refusals::changes_when_read_only,
    Always waiting::each_way,
    Always waiting::idle_queue,
    Always queues::full_queue,
    Always queues::threads,
    Always queues::dropped_in_flight,
    Writes queues::shut_down_with_requests_staged,
    Always queues::regions_mapped_during_io,
    Always cancellation::before_sending,
    Always cancellation::reads_in_flight,
    Writes cancellation::writes_in_flight,
    Writes comparison::random_requests,
    Zones zoned::reports::agree_with_the_limits,
    Zones zoned::reports::page_from_any_offset,
    Zones zoned::reports::stay_inside_their_buffer,
    Zones zoned::reports::end_with_the_device,
    EmptyZones zoned::reports::show_a_reset_and_a_write,
    EmptyZones zoned::transitions::of_one_zone,
    EmptyZones zoned::transitions::of_all_zones,
    EmptyZones zoned::transitions::close_a_zone_to_open_another,
    EmptyZones zoned::writes::move_the_pointer,
    EmptyZones zoned::writes::fill_a_zone_to_its_capacity,
    EmptyZones zoned::writes::go_anywhere_in_a_conventional_zone,
    EmptyZones zoned::writes::are_read_back_across_zones,
    EmptyZones zoned::writes::keep_their_order_when_split,
    EmptyZones zoned::writes::append_many_at_once,
    EmptyZones zoned::cancellation::of_a_write_among_others,
    EmptyZones zoned::refusals::off_the_pointer,
    EmptyZones zoned::refusals::past_the_capacity,
    EmptyZones zoned::refusals::in_a_full_zone,
    EmptyZones zoned::refusals::in_a_read_only_or_offline_zone,
    EmptyZones zoned::refusals::over_the_open_limit,
    EmptyZones zoned::refusals::over_the_active_limit,
    EmptyZones zoned::refusals::of_a_bad_zone_offset,
    EmptyZones zoned::refusals::of_a_bad_append,
];
