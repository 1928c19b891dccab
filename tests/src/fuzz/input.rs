//! Decodes a fuzz input as a series of choices.

/// The input bytes that have not been consumed. Once they run out, every number is zero, which
/// selects the most ordinary choice.
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Consumes up to `len` bytes.
    pub(super) fn bytes(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    /// Consumes a little-endian number of `width` bytes.
    pub(super) fn number(&mut self, width: usize) -> u64 {
        self.bytes(width).iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    /// Consumes a number below `bound`, which must be between 1 and 256.
    pub(super) fn below(&mut self, bound: u64) -> u64 {
        self.number(1) % bound
    }

    pub(super) fn one_in(&mut self, times: u64) -> bool {
        self.below(times) == times - 1
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}
