//! What a payload's segment stands for, encoded in one word.

/// The kind of a payload. It is a whole word, so that a payload has no padding to copy.
///
/// For a request on a range of a buffer, the segment is that range, and this word holds the two
/// numbers that restore the buffer: the bytes skipped before the range, and the buffer's length.
/// Those take all 64 bits, but the first is always less than the second. The order in which they
/// are stored therefore tells the two kinds of buffer apart.
///
/// | High half | Low half | Kind |
/// |---|---|---|
/// | 0 | 0 to 4 | one of the constants below |
/// | length | skipped, which is less | a range of a `Buffer` |
/// | skipped + 1 | length, which is no less | a range of a `SharedBuffer` |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PayloadKind(u64);

/// Where a range lies in its buffer. `skipped_bytes` is less than `buffer_len`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Placement {
    pub(super) skipped_bytes: u32,
    pub(super) buffer_len: u32,
}

impl PayloadKind {
    /// The segment holds an array of segments that are not owned.
    pub(super) const RAW_LIST: Self = Self(0);
    /// The segment is the storage of a `BufferList`.
    pub(super) const LIST: Self = Self(1);
    /// One segment that is not owned, or none.
    pub(super) const RAW: Self = Self(2);
    /// All of a `Buffer`.
    pub(super) const BUFFER: Self = Self(3);
    /// All of a `SharedBuffer`.
    pub(super) const SHARED: Self = Self(4);

    #[inline]
    pub(super) fn buffer_range(placement: Placement) -> Self {
        Self::from_halves(placement.buffer_len, placement.skipped_bytes)
    }

    #[inline]
    pub(super) fn shared_range(placement: Placement) -> Self {
        Self::from_halves(placement.skipped_bytes + 1, placement.buffer_len)
    }

    /// Whether the segment is the request's memory, and not a list.
    #[inline]
    pub(super) fn is_single(self) -> bool {
        self.0 >= Self::RAW.0
    }

    #[inline]
    pub(super) fn as_buffer_range(self) -> Option<Placement> {
        let (high, low) = self.halves();
        (high > low).then_some(Placement { skipped_bytes: low, buffer_len: high })
    }

    #[inline]
    pub(super) fn as_shared_range(self) -> Option<Placement> {
        let (high, low) = self.halves();
        let skipped_bytes = high.checked_sub(1).filter(|skipped| *skipped < low)?;
        Some(Placement { skipped_bytes, buffer_len: low })
    }

    #[inline]
    fn from_halves(high: u32, low: u32) -> Self {
        Self(u64::from(high) << 32 | u64::from(low))
    }

    #[inline]
    fn halves(self) -> (u32, u32) {
        ((self.0 >> 32) as u32, self.0 as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::{PayloadKind as Kind, Placement};

    #[test]
    fn no_two_kinds_share_a_word() {
        let decode = |kind: Kind| (kind.as_buffer_range(), kind.as_shared_range());
        for kind in [Kind::RAW_LIST, Kind::LIST, Kind::RAW, Kind::BUFFER, Kind::SHARED] {
            assert_eq!(decode(kind), (None, None));
        }
        let edges = [0, 1, 2, 3, 4, 5, 1 << 31, u32::MAX - 1, u32::MAX];
        for buffer_len in edges {
            for skipped_bytes in edges.into_iter().filter(|skipped| *skipped < buffer_len) {
                let placement = Placement { skipped_bytes, buffer_len };
                let kinds = [Kind::buffer_range(placement), Kind::shared_range(placement)];
                assert_eq!(kinds.map(decode), [(Some(placement), None), (None, Some(placement))]);
                assert_eq!(kinds.map(Kind::is_single), [true; 2]);
            }
        }
    }
}
