//! Allocation of I/O virtual addresses.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// Low addresses stay unmapped, so that a DMA through a null or small pointer faults.
const LOWEST: u64 = 1 << 20;
/// Lets the IOMMU use a large page for memory that has one.
const LARGE_PAGE_BYTES: u64 = 2 << 20;

/// The unused parts of an IOMMU's address space.
#[derive(Debug)]
pub(crate) struct IovaSpace {
    /// Start and exclusive end. No two touch.
    free: BTreeMap<u64, u64>,
    page_bytes: u64,
}

impl IovaSpace {
    /// The ranges are the valid ones: an IOMMU may have only 39 bits, and has holes.
    pub(crate) fn new(valid: &[RangeInclusive<u64>], page_bytes: u64) -> Self {
        let free = valid
            .iter()
            .map(|range| (LOWEST.max(*range.start()), range.end().saturating_add(1)))
            .filter(|(start, end)| start < end)
            .collect();
        Self { free, page_bytes }
    }

    /// Takes the lowest addresses that fit, and one more page that is never mapped, so that a
    /// DMA that overruns one region faults and does not land in the next.
    pub(crate) fn allocate(&mut self, length_bytes: u64) -> Option<u64> {
        let alignment = match length_bytes {
            ..LARGE_PAGE_BYTES => self.page_bytes,
            _ => LARGE_PAGE_BYTES.max(self.page_bytes),
        };
        let span = length_bytes.checked_add(self.page_bytes)?;
        let (start, iova, end) = self.free.iter().find_map(|(&start, &end)| {
            let iova = start.checked_next_multiple_of(alignment)?;
            (iova.checked_add(span)? <= end).then_some((start, iova, end))
        })?;
        self.free.remove(&start);
        let remains = [(start, iova), (iova + span, end)];
        self.free.extend(remains.into_iter().filter(|(start, end)| start < end));
        Some(iova)
    }

    /// Gives back what [`Self::allocate`] returned for this length.
    pub(crate) fn release(&mut self, iova: u64, length_bytes: u64) {
        let end = iova + length_bytes + self.page_bytes;
        let end = self.free.remove(&end).unwrap_or(end);
        let start = match self.free.range(..iova).next_back() {
            Some((&start, &previous_end)) if previous_end == iova => start,
            _ => iova,
        };
        self.free.insert(start, end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 4096;
    const GIB: u64 = 1 << 30;

    fn drain(space: &mut IovaSpace, length: u64) -> Vec<u64> {
        std::iter::from_fn(|| space.allocate(length)).collect()
    }

    #[test]
    fn stays_inside_narrow_iommus_and_out_of_their_holes() {
        let intel = [0..=0xfedf_ffff, 0xfef0_0000..=(1 << 39) - 1];
        let amd = [0..=0xfedf_ffff, 0xfef0_0000..=0xfc_ffff_ffff, 1 << 40..=(1 << 41) - 1];
        for valid in [&intel[..], &amd] {
            let taken = drain(&mut IovaSpace::new(valid, PAGE), GIB);
            assert!(taken.len() > 500);
            assert!(taken.is_sorted_by(|a, b| a + GIB < *b));
            for iova in taken {
                let holds = |range: &RangeInclusive<u64>| {
                    range.contains(&iova) && range.contains(&(iova + GIB - 1))
                };
                assert!(valid.iter().any(holds), "{iova:#x}");
                assert!(iova >= LOWEST && iova % LARGE_PAGE_BYTES == 0);
            }
        }
    }

    #[test]
    fn released_neighbours_merge() {
        let mut space = IovaSpace::new(&[0..=LOWEST + 20 * PAGE - 1], PAGE);
        let taken = drain(&mut space, PAGE);
        assert_eq!(taken.len(), 10);
        for index in [3, 1, 2, 9, 0, 5, 4, 7, 8, 6] {
            space.release(taken[index], PAGE);
        }
        assert_eq!(space.allocate(19 * PAGE), Some(LOWEST));
    }

    #[test]
    fn a_full_64_bit_space_does_not_overflow() {
        let mut space = IovaSpace::new(&[0..=u64::MAX], PAGE);
        assert_eq!(space.allocate(u64::MAX - PAGE), None);
        assert_eq!(drain(&mut space, 1 << 62).len(), 3);
    }
}
