//! Which request comes next.

use std::ops::Range;

use blkring::zone::ZoneAction;

#[derive(Clone, Copy)]
pub(super) enum Step {
    Read(u64),
    Write(u64),
    /// Makes room for more writes. It is not counted.
    Zone(ZoneAction, u64),
}

/// An endless series of block offsets.
pub(super) trait Offsets: Copy + Send {
    fn next(&mut self) -> u64;

    /// A coin that is tossed anew by each call of `next`.
    fn coin(&self) -> bool {
        false
    }
}

/// Goes round and round.
#[derive(Clone, Copy)]
pub(super) struct Sequential {
    next: u64,
    start: u64,
    end: u64,
    block_bytes: u64,
}

impl Sequential {
    pub(super) fn new(blocks: Range<u64>, block_bytes: u64) -> Self {
        let (start, end) = (blocks.start * block_bytes, blocks.end * block_bytes);
        Self { next: start, start, end, block_bytes }
    }
}

impl Offsets for Sequential {
    #[inline(always)]
    fn next(&mut self) -> u64 {
        let offset = self.next;
        self.next += self.block_bytes;
        if self.next == self.end {
            self.next = self.start;
        }
        offset
    }
}

/// A multiplicative congruential generator: one instruction a step, with good high bits.
#[derive(Clone, Copy)]
pub(super) struct Scattered {
    state: u64,
    blocks: u64,
    block_bytes: u64,
}

impl Scattered {
    /// From Steele and Vigna's tables of multipliers with good spectral scores.
    const MULTIPLIER: u64 = 0xf135_7aea_2e62_a9c5;

    pub(super) fn new(seed: u64, blocks: u64, block_bytes: u64) -> Self {
        Self { state: blkring::devices::Random::new(seed).next_u64() | 1, blocks, block_bytes }
    }
}

impl Offsets for Scattered {
    #[inline(always)]
    fn next(&mut self) -> u64 {
        self.state = self.state.wrapping_mul(Self::MULTIPLIER);
        ((u128::from(self.state) * u128::from(self.blocks)) >> 64) as u64 * self.block_bytes
    }

    #[inline(always)]
    fn coin(&self) -> bool {
        // Below the bits that choose the block.
        self.state >> 31 & 1 != 0
    }
}

#[inline(always)]
pub(super) fn reads(offsets: &mut impl Offsets) -> Step {
    Step::Read(offsets.next())
}

#[inline(always)]
pub(super) fn writes(offsets: &mut impl Offsets) -> Step {
    Step::Write(offsets.next())
}

#[inline(always)]
pub(super) fn mixed(offsets: &mut impl Offsets) -> Step {
    let offset = offsets.next();
    if offsets.coin() { Step::Write(offset) } else { Step::Read(offset) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_offsets_cover_the_device_evenly_and_the_coin_is_fair() {
        let mut offsets = Scattered::new(0, 100, 512);
        let mut hits = [[0; 2]; 100];
        for _ in 0..200_000 {
            let offset = offsets.next();
            assert_eq!(offset % 512, 0);
            hits[offset as usize / 512][usize::from(offsets.coin())] += 1;
        }
        assert!(hits.as_flattened().iter().all(|count| (850..1150).contains(count)), "{hits:?}");
    }
}
