//! Checks, in constant space, that the chunks of a reply cover a read exactly once.
//!
//! A chunk that arrives in order only advances a cursor. The other chunks cover the rest of the
//! read exactly if each one ends where another starts, apart from the two outer boundaries. So the
//! check keeps a sum of keyed hashes, adding the hash of each end and subtracting that of each
//! start. The sum must cancel down to the two outer boundaries. A gap and an overlap of equal
//! length go undetected with a probability of about 2^-64.

/// Which parts of a read have arrived. Positions are byte offsets from the start of the read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Coverage {
    in_order_bytes: u32,
    scattered_bytes: u32,
    boundary_sum: u64,
}

/// The SplitMix64 finaliser.
fn hash(position: u32, key: u64) -> u64 {
    let mut x = key.wrapping_add(u64::from(position).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

fn boundary_hash(start: u32, end: u32, key: u64) -> u64 {
    hash(end, key).wrapping_sub(hash(start, key))
}

impl Coverage {
    pub(super) const NONE: Self = Self { in_order_bytes: 0, scattered_bytes: 0, boundary_sum: 0 };

    /// Adds a chunk that lies within a read of `total` bytes. Returns false if it is certain to
    /// overlap an earlier chunk.
    #[inline]
    pub(super) fn add(&mut self, start: u32, length: u32, total: u32, key: u64) -> bool {
        let missing = total - self.in_order_bytes - self.scattered_bytes;
        if start < self.in_order_bytes || length > missing {
            return false;
        }
        if start == self.in_order_bytes {
            self.in_order_bytes += length;
        } else {
            self.scattered_bytes += length;
            self.boundary_sum =
                self.boundary_sum.wrapping_add(boundary_hash(start, start + length, key));
        }
        true
    }

    #[inline]
    pub(super) fn is_exact(&self, total: u32, key: u64) -> bool {
        self.in_order_bytes == total
            || (self.in_order_bytes + self.scattered_bytes == total
                && self.boundary_sum == boundary_hash(self.in_order_bytes, total, key))
    }
}

#[cfg(test)]
mod tests {
    use super::Coverage;

    /// Checks every sequence of up to four chunks within six bytes against a count per byte.
    #[test]
    fn agrees_with_counting_each_byte() {
        const TOTAL: u32 = 6;
        fn explore(coverage: Coverage, counts: [u8; TOTAL as usize], chunks_left: u32) {
            assert_eq!(coverage.is_exact(TOTAL, 7), counts == [1; 6], "{counts:?}");
            let ranges = (0..TOTAL).flat_map(|start| (start + 1..=TOTAL).map(move |e| (start, e)));
            for (start, end) in ranges.filter(|_| chunks_left > 0) {
                let (mut coverage, mut counts) = (coverage, counts);
                counts[start as usize..end as usize].iter_mut().for_each(|count| *count += 1);
                if coverage.add(start, end - start, TOTAL, 7) {
                    explore(coverage, counts, chunks_left - 1);
                } else {
                    assert!(counts.iter().any(|&count| count > 1), "{counts:?}");
                }
            }
        }
        explore(Coverage::NONE, [0; 6], 4);
    }
}
