//! The free address ranges of an arena, with best-fit allocation.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// How many ranges that are long enough, but perhaps not once aligned, an allocation tries.
const MAX_CANDIDATES: usize = 16;

#[derive(Default)]
pub(super) struct FreeSpace {
    /// The start and the end of each range. Two touch only where their chunks do.
    by_start: BTreeMap<usize, usize>,
    /// The length and the start of each range.
    by_len: BTreeSet<(usize, usize)>,
}

impl FreeSpace {
    /// Removes `len` bytes at a multiple of `alignment`, and returns their address.
    pub(super) fn take(&mut self, len: usize, alignment: usize) -> Option<usize> {
        let at_least = |len| self.by_len.range((len, 0)..).copied();
        // A range with room for any padding always fits, which bounds the search.
        let mut candidates =
            at_least(len).take(MAX_CANDIDATES).chain(at_least(len + alignment - 1));
        let (free_len, start) = candidates.find(|(free_len, start)| {
            start.next_multiple_of(alignment) + len <= start + free_len
        })?;
        let address = start.next_multiple_of(alignment);
        self.remove(start..start + free_len);
        self.add(start..address);
        self.add(address + len..start + free_len);
        Some(address)
    }

    /// Adds `range`, and merges it with its neighbours in `chunk`.
    pub(super) fn insert(&mut self, mut range: Range<usize>, chunk: &Range<usize>) {
        let before = self.within(chunk.start..range.start).next_back();
        if let Some(before) = before.filter(|before| before.end == range.start) {
            range.start = before.start;
            self.remove(before);
        }
        let after = self.within(range.end..chunk.end).next();
        if let Some(after) = after.filter(|after| after.start == range.end) {
            range.end = after.end;
            self.remove(after);
        }
        self.add(range);
    }

    /// The free ranges that start in `bounds`.
    pub(super) fn within(
        &self,
        bounds: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Range<usize>> {
        self.by_start.range(bounds).map(|(start, end)| *start..*end)
    }

    pub(super) fn remove_within(&mut self, bounds: Range<usize>) {
        let ranges: Vec<_> = self.within(bounds).collect();
        ranges.into_iter().for_each(|range| self.remove(range));
    }

    fn add(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.by_start.insert(range.start, range.end);
            self.by_len.insert((range.len(), range.start));
        }
    }

    fn remove(&mut self, range: Range<usize>) {
        self.by_start.remove(&range.start);
        self.by_len.remove(&(range.len(), range.start));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_merge_but_not_across_chunks() {
        let (mut space, chunks) = (FreeSpace::default(), [0..300, 300..600]);
        for start in [200, 0, 300, 100, 500, 400] {
            space.insert(start..start + 100, &chunks[start / 300]);
        }
        assert_eq!(space.within(0..600).collect::<Vec<_>>(), chunks);
        assert_eq!(space.take(301, 1), None);
    }

    #[test]
    fn many_misaligned_ranges_do_not_hide_one_that_fits() {
        let (mut space, chunk) = (FreeSpace::default(), 0..1 << 20);
        (0..100).for_each(|index| space.insert(index * 256 + 1..index * 256 + 65, &chunk));
        space.insert(100_001..100_200, &chunk);
        assert_eq!([space.take(64, 64), space.take(64, 1)], [Some(100_032), Some(1)]);
    }
}
