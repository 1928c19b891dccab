//! Finds the allocated parts of an image, at object granularity.

#![allow(unsafe_code, reason = "passes a C callback to rbd_diff_iterate2")]

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::ptr;

use super::image::Image;
use crate::backends::ceph::ffi::check;
use crate::{Extent, RequestError};

impl Image {
    /// The extents that cover `range`. Data that a clone inherits from its parent counts as
    /// allocated.
    pub(super) fn extents(&self, range: Range<u64>) -> Result<Vec<Extent>, RequestError> {
        // Before 16.2.8, librbd shifts the extents of a query that starts inside an object, and
        // reports every object of a set at the set's start (https://tracker.ceph.com/issues/53784).
        // That would show data as a hole, and librbd's version number does not tell the releases
        // apart. Whole object sets are right in all of them.
        let layout = self.layout()?;
        let mut data = self.data_ranges(layout.whole_object_sets(&range))?;
        if layout.stripe_count > 1 {
            data.iter_mut().for_each(|run| *run = layout.whole_object_sets(run));
        }
        Ok(to_extents(range, data))
    }

    /// The parts of `range` that librbd reports as data. `range` may reach beyond the image's end.
    fn data_ranges(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, RequestError> {
        // librbd aborts the process when asked about an empty range.
        if range.is_empty() {
            return Ok(Vec::new());
        }
        // Ranges that are reported with `exists` false count as allocated too. Some Ceph releases
        // report that for an object that exists only in a snapshot, even if reads there return the
        // parent's data.
        unsafe extern "C" fn on_extent(
            offset: u64,
            len: usize,
            _: c_int,
            data: *mut c_void,
        ) -> c_int {
            // SAFETY: the argument is the vector declared below, and librbd runs one callback at a
            // time.
            let data = unsafe { &mut *data.cast::<Vec<Range<u64>>>() };
            let end = offset.saturating_add(len as u64);
            match data.last_mut() {
                Some(last) if last.end == offset => last.end = end,
                _ => data.push(offset..end),
            }
            0
        }
        let mut data = Vec::<Range<u64>>::new();
        let (len, argument) = (range.end - range.start, (&raw mut data).cast());
        // SAFETY: the image is open, and librbd runs the callback only during this call, while
        // `data` is alive.
        check(unsafe {
            self.rbd.rbd_diff_iterate2(
                self.raw,
                ptr::null(),
                range.start,
                len,
                1,
                1,
                on_extent,
                argument,
            )
        })?;
        Ok(data)
    }

    pub(super) fn allocated_bytes(&self) -> Result<u64, RequestError> {
        let whole = 0..self.info()?.size;
        let extents = to_extents(whole.clone(), self.data_ranges(whole)?);
        Ok(extents.iter().filter(|extent| extent.allocated).map(|extent| extent.len).sum())
    }
}

/// Divides `range` into allocated extents and the holes between them. The ranges in `data` may
/// overlap and may be in any order.
fn to_extents(range: Range<u64>, mut data: Vec<Range<u64>>) -> Vec<Extent> {
    data.sort_unstable_by_key(|run| run.start);
    let (mut extents, mut position) = (Vec::<Extent>::new(), range.start);
    let edges = data.iter().flat_map(|run| [(run.start, false), (run.end, true)]);
    for (end, allocated) in edges.chain([(range.end, false)]) {
        let len = end.min(range.end).saturating_sub(position);
        position += len;
        match extents.last_mut() {
            Some(last) if last.allocated == allocated => last.len += len,
            _ => extents.extend((len != 0).then_some(Extent::new(len, allocated, !allocated))),
        }
    }
    extents
}

#[test]
fn data_is_sorted_merged_and_cut_to_the_range() {
    let extents = to_extents(10..100, vec![50..60, 0..20, 55..70, 70..80, 52..53, 120..130]);
    let runs: Vec<_> = extents.iter().map(|extent| (extent.len, extent.allocated)).collect();
    assert_eq!(runs, [(10, true), (30, false), (30, true), (20, false)]);
}
