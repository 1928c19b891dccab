//! Sectors behind a volatile write cache.

use core::ops::Range;

use crate::devices::Random;

/// The unit that is written whole or not at all.
pub(super) const SECTOR_BYTES: usize = 512;

/// The memory that one group of eight sectors needs: two copies, and a bit each.
pub(super) const GROUP_BYTES: usize = 2 * 8 * SECTOR_BYTES + 1;

type Sector = [u8; SECTOR_BYTES];

pub(super) struct Media<'a> {
    /// What a read sees.
    pub(super) current: &'a mut [Sector],
    /// What is sure to survive a power cut.
    durable: &'a mut [Sector],
    /// A bit for each sector whose two copies may differ.
    dirty: &'a mut [u8],
}

impl<'a> Media<'a> {
    pub(super) fn new(memory: &'a mut [u8]) -> Self {
        let groups = memory.len() / GROUP_BYTES;
        let (sectors, dirty) = memory.split_at_mut(groups * (GROUP_BYTES - 1));
        let (current, durable) = sectors.as_chunks_mut().0.split_at_mut(groups * 8);
        Self { current, durable, dirty: &mut dirty[..groups] }
    }

    /// The sector, to be overwritten. Its cached contents may have reached the medium meanwhile.
    pub(super) fn overwrite(&mut self, sector: usize, random: &mut Random) -> &mut Sector {
        let (byte, bit) = (&mut self.dirty[sector / 8], 1 << (sector % 8));
        if *byte & bit != 0 && random.one_in(4) {
            self.durable[sector] = self.current[sector];
        }
        *byte |= bit;
        &mut self.current[sector]
    }

    pub(super) fn make_durable(&mut self, sectors: Range<usize>) {
        self.durable[sectors.clone()].copy_from_slice(&self.current[sectors.clone()]);
        sectors.for_each(|sector| self.dirty[sector / 8] &= !(1 << (sector % 8)));
    }

    pub(super) fn flush(&mut self) {
        self.empty_cache(|| true);
    }

    /// Loses some of what is cached: all, none, single sectors, or runs of them.
    pub(super) fn cut_power(&mut self, random: &mut Random) {
        let kept_in_eight = random.below(9);
        let run_sectors = [1, 8, 64][random.below(3) as usize];
        let mut keep = random.below(8) < kept_in_eight;
        self.empty_cache(|| {
            if random.one_in(run_sectors) {
                keep = random.below(8) < kept_in_eight;
            }
            keep
        });
    }

    fn empty_cache(&mut self, mut keep: impl FnMut() -> bool) {
        for (group, byte) in self.dirty.iter_mut().enumerate().filter(|(_, byte)| **byte != 0) {
            for sector in (0..8).filter(|bit| *byte >> bit & 1 != 0).map(|bit| group * 8 + bit) {
                if keep() {
                    self.durable[sector] = self.current[sector];
                } else {
                    self.current[sector] = self.durable[sector];
                }
            }
            *byte = 0;
        }
    }
}
