//! Copying from and to zoned devices. Data is never moved to another position to fit the zones.

use std::ops::Range;

use blkring::zone::{Zone, ZoneState};
use blkring::{Error, ErrorKind, Result};

use super::plan::Plan;
use super::{Job, is_zero, within};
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

/// The steps of a copy.
pub(super) struct Layout {
    /// The starts of the zones that are reset first.
    pub(super) resets: Vec<u64>,
    pub(super) plan: Plan,
    /// The position of the partial last block that the plan leaves out, or the copy's length.
    pub(super) tail_start: u64,
}

/// Checks that the source fits the target's zones. It changes nothing.
pub(super) fn lay_out(job: &Job) -> Result<Layout> {
    let written = written(job)?;
    let zones: Vec<Zone> = job.target.zones(0).collect::<Result<_>>()?;
    let (covered, beyond) = zones.split_at(zones.partition_point(|zone| zone.start < job.len));
    let ends = covered.iter().map(|zone| data_end(job, zone, &written));
    let ends: Vec<_> = ends.collect::<Result<_>>()?;
    check_active(job, covered.iter().zip(&ends), beyond)?;
    let is_used =
        |zone: &&Zone| !matches!(zone.state, ZoneState::Empty | ZoneState::NoWritePointer);
    let resets = covered.iter().filter(is_used).map(|zone| zone.start).collect();
    let tail_start = match covered.last().zip(ends.last()) {
        Some((zone, &end)) if zone.state == ZoneState::NoWritePointer => end,
        _ => job.len,
    };
    let holes = covered.iter().zip(ends).map(|(zone, end)| end..zone.start + zone.len).collect();
    let plan = Plan::with_holes(holes, covered.last().map_or(0, |zone| zone.start + zone.len));
    Ok(Layout { resets, plan, tail_start })
}

/// The position up to which `zone` must be written.
fn data_end(job: &Job, zone: &Zone, written: &[Range<u64>]) -> Result<u64> {
    let unusable = |kind: ErrorKind| Error::from(kind).context(format_args!("at {}", zone.start));
    let capacity_end = zone.start + zone.capacity;
    let block = devices::write_block_bytes(&job.target.limits());
    let end = match zone.state {
        ZoneState::ReadOnly => return Err(unusable(ErrorKind::ZoneReadOnly)),
        ZoneState::Offline => return Err(unusable(ErrorKind::ZoneOffline)),
        // A conventional zone cannot be reset, so its zeros must be written too. A partial last
        // block is not padded there, because the data after the copy has to stay.
        ZoneState::NoWritePointer => capacity_end.min(job.len - job.len % block),
        _ => within(written, zone.start..capacity_end).last().map_or(zone.start, |last| last.end),
    };
    within(written, capacity_end..zone.start + zone.len)
        .try_for_each(|gap| check_zeroed(job, gap))?;
    Ok(end.next_multiple_of(block))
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
