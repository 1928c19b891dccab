//! Copying from and to zoned devices. Data is never moved to another position to fit the zones.

use std::ops::Range;

use blkring::zone::{Zone, ZoneAction, ZoneState};
use blkring::{Context, Error, ErrorKind, Request, Result};

use super::plan::Plan;
use super::{Job, is_zero};
use crate::devices;

/// The positions at which the source may have data, in order.
pub(super) fn written(job: &Job) -> Result<Vec<Range<u64>>> {
    if job.source.limits().zones.is_none() {
        return Ok(std::iter::once(0..job.len).collect());
    }
    let position_of = |offset: u64| offset.saturating_sub(job.source_offset).min(job.len);
    let zones = job.source.zones(job.source_offset);
    let ranges = zones.map(|zone| zone.map(|z| position_of(z.start)..position_of(z.write_pointer)));
    ranges.filter(|range| !range.as_ref().is_ok_and(Range::is_empty)).collect()
}

/// The parts of `ranges` that lie in `window`.
fn within(ranges: &[Range<u64>], window: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let first = ranges.partition_point(|range| range.end <= window.start);
    let clip = move |range: &Range<u64>| range.start.max(window.start)..range.end.min(window.end);
    ranges[first..].iter().map(clip).take_while(|range| !range.is_empty())
}

/// Checks that the source fits the target's zones, and only then resets those that it covers.
pub(super) fn prepare(job: &Job) -> Result<Plan> {
    let written = written(job)?;
    let zones: Vec<Zone> = job.target.zones(0).collect::<Result<_>>()?;
    let (covered, beyond) = zones.split_at(zones.partition_point(|zone| zone.start < job.len));
    let ends = covered.iter().map(|zone| data_end(job, zone, &written));
    let ends: Vec<_> = ends.collect::<Result<_>>()?;
    check_active(job, covered.iter().zip(&ends), beyond)?;
    for zone in covered {
        if !matches!(zone.state, ZoneState::Empty | ZoneState::NoWritePointer) {
            let reset = job.target.execute(Request::zone(ZoneAction::Reset, zone.start))?.result;
            reset.context(format_args!("cannot reset the zone at {}", zone.start))?;
        }
    }
    let holes = covered.iter().zip(ends).map(|(zone, end)| end..zone.start + zone.len).collect();
    Ok(Plan::with_holes(holes, covered.last().map_or(0, |zone| zone.start + zone.len)))
}

/// The position up to which `zone` must be written.
fn data_end(job: &Job, zone: &Zone, written: &[Range<u64>]) -> Result<u64> {
    let unusable = |kind: ErrorKind| Error::from(kind).context(format_args!("at {}", zone.start));
    let capacity_end = zone.start + zone.capacity;
    let end = match zone.state {
        ZoneState::ReadOnly => return Err(unusable(ErrorKind::ZoneReadOnly)),
        ZoneState::Offline => return Err(unusable(ErrorKind::ZoneOffline)),
        // A conventional zone cannot be reset, so its zeros must be written too.
        ZoneState::NoWritePointer => capacity_end.min(job.len),
        _ => within(written, zone.start..capacity_end).last().map_or(zone.start, |last| last.end),
    };
    within(written, capacity_end..zone.start + zone.len)
        .try_for_each(|gap| check_zeroed(job, gap))?;
    Ok(end.next_multiple_of(devices::write_block_bytes(&job.target.limits())))
}

/// Refuses a source that has data between a zone's capacity and the next zone.
fn check_zeroed(job: &Job, gap: Range<u64>) -> Result<()> {
    let mut chunk = vec![0; job.chunk_bytes() as usize];
    for position in gap.clone().step_by(chunk.len()) {
        let bytes = &mut chunk[..job.chunk_bytes().min(gap.end - position) as usize];
        job.source.read_at(job.source_offset + position, bytes)?;
        if !is_zero(bytes) {
            let message = format!(
                "the source has data between {} and {}, which is beyond a zone's capacity",
                gap.start, gap.end
            );
            return Err(Error::new(ErrorKind::ZoneBoundary, message));
        }
    }
    Ok(())
}

/// Refuses a copy that would at some point need more active or open zones than the target allows.
fn check_active<'a>(
    job: &Job,
    covered: impl Iterator<Item = (&'a Zone, &'a u64)>,
    beyond: &[Zone],
) -> Result<()> {
    use ZoneState::{Closed, ExplicitlyOpen, ImplicitlyOpen, NoWritePointer};
    let Some(limits) = job.target.limits().zones else { return Ok(()) };
    let count = |states: &[_]| beyond.iter().filter(|zone| states.contains(&zone.state)).count();
    let is_reached = |count: usize, limit: u32| limit != 0 && count >= limit as usize;
    let explicitly_open = count(&[ExplicitlyOpen]);
    let mut active = count(&[ExplicitlyOpen, ImplicitlyOpen, Closed]);
    for (zone, &end) in covered.filter(|(z, end)| z.state != NoWritePointer && **end > z.start) {
        if is_reached(explicitly_open, limits.max_open) {
            return Err(ErrorKind::TooManyOpenZones.into());
        }
        if is_reached(active, limits.max_active) {
            let error = Error::from(ErrorKind::TooManyActiveZones);
            return Err(error.hint(format_args!("the destination allows {}", limits.max_active)));
        }
        active += usize::from(end < zone.start + zone.capacity);
    }
    Ok(())
}
