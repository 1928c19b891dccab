//! Stores a disk's data as atomic words, so that queues on several threads share it without a lock
//! or a data race.
//!
//! Requests that overlap in flight may mix, word by word, as they may on a real device.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::driver::Job;

/// Offsets and the lengths of buffers are multiples of this.
pub(super) const WORD_BYTES: usize = size_of::<usize>();

/// The words that hold `len` bytes at `offset`, which the queue has checked to be in range.
pub(super) fn range(words: &[AtomicUsize], offset: u64, len: u64) -> &[AtomicUsize] {
    &words[offset as usize / WORD_BYTES..][..len as usize / WORD_BYTES]
}

/// Fills the job's memory from `words`.
pub(super) fn read(mut words: &[AtomicUsize], job: &mut Job<'_>) {
    for bytes in job.bytes_mut() {
        let (chunks, _) = bytes.as_chunks_mut::<WORD_BYTES>();
        for (chunk, word) in chunks.iter_mut().zip(words) {
            *chunk = word.load(Relaxed).to_ne_bytes();
        }
        words = &words[chunks.len()..];
    }
}

/// Stores the job's memory in `words`.
pub(super) fn write(mut words: &[AtomicUsize], job: &Job<'_>) {
    for bytes in job.bytes() {
        let (chunks, _) = bytes.as_chunks::<WORD_BYTES>();
        for (chunk, word) in chunks.iter().zip(words) {
            word.store(usize::from_ne_bytes(*chunk), Relaxed);
        }
        words = &words[chunks.len()..];
    }
}

/// Zeroes `words`. A word that is zero already is not written, so that untouched pages stay
/// unallocated.
pub(super) fn zero(words: &[AtomicUsize]) {
    for word in words.iter().filter(|word| word.load(Relaxed) != 0) {
        word.store(0, Relaxed);
    }
}
