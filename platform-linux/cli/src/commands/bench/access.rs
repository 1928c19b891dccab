//! Access patterns: the offset and the operation of each request.

use std::ops::Range;

use blkring::zone::ZoneAction;

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Read(u64),
    Write(u64),
    /// Finishes or resets a zone so that writing can continue. It does not count as an I/O.
    Zone(ZoneAction, u64),
}

/// An endless sequence of block-aligned byte offsets.
pub(super) trait Offsets: Copy + Send {
    fn next(&mut self) -> u64;

    /// A pseudo-random bit, drawn again by each call of `next`. It chooses between read and write.
    fn random_bit(&self) -> bool {
        false
    }
}

/// Consecutive blocks, wrapping around at the end of the range.
#[derive(Clone, Copy)]
pub(super) struct SequentialOffsets {
    next: u64,
    start: u64,
    end: u64,
    block_bytes: u64,
}

impl SequentialOffsets {
    pub(super) fn new(blocks: Range<u64>, block_bytes: u64) -> Self {
        let (start, end) = (blocks.start * block_bytes, blocks.end * block_bytes);
        Self { next: start, start, end, block_bytes }
    }
}

impl Offsets for SequentialOffsets {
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

/// Uniformly random blocks from a multiplicative congruential generator. A step takes one
/// instruction, and only the high bits, which are the most random, are used.
#[derive(Clone, Copy)]
pub(super) struct RandomOffsets {
    state: u64,
    blocks: u64,
    block_bytes: u64,
}

impl RandomOffsets {
    /// From Steele and Vigna's tables of multipliers with good spectral scores.
    const MULTIPLIER: u64 = 0xf135_7aea_2e62_a9c5;

    pub(super) fn new(seed: u64, blocks: u64, block_bytes: u64) -> Self {
        Self { state: blkring::devices::Random::new(seed).next_u64() | 1, blocks, block_bytes }
    }
}

impl Offsets for RandomOffsets {
    #[inline(always)]
    fn next(&mut self) -> u64 {
        self.state = self.state.wrapping_mul(Self::MULTIPLIER);
        ((u128::from(self.state) * u128::from(self.blocks)) >> 64) as u64 * self.block_bytes
    }

    #[inline(always)]
    fn random_bit(&self) -> bool {
        // Use a bit below those that choose the block, so that the two are independent.
        self.state >> 31 & 1 != 0
    }
}

#[inline(always)]
pub(super) fn reads(offsets: &mut impl Offsets) -> Operation {
    Operation::Read(offsets.next())
}

#[inline(always)]
pub(super) fn writes(offsets: &mut impl Offsets) -> Operation {
    Operation::Write(offsets.next())
}

#[inline(always)]
pub(super) fn mixed(offsets: &mut impl Offsets) -> Operation {
    let offset = offsets.next();
    if offsets.random_bit() { Operation::Write(offset) } else { Operation::Read(offset) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_offsets_and_bits_are_uniform() {
        let mut offsets = RandomOffsets::new(0, 100, 512);
        let mut hits = [[0; 2]; 100];
        for _ in 0..200_000 {
            let offset = offsets.next();
            assert_eq!(offset % 512, 0);
            hits[offset as usize / 512][usize::from(offsets.random_bit())] += 1;
        }
        assert!(hits.as_flattened().iter().all(|count| (850..1150).contains(count)), "{hits:?}");
    }
}
