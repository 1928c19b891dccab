//! The data that `--verify` writes and expects. Each byte depends only on its offset, so runs with
//! different block sizes agree.

use blkring::{Error, ErrorKind, Result};

pub(super) const MISMATCH: ErrorKind = ErrorKind::Corrupt;

/// Each 8-byte word holds its index, counted from 1, times this. The multiplier is odd, so no two
/// words of a device are equal and none is zero.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The pattern's words, starting with the one that contains `offset`.
fn words(offset: u64) -> impl Iterator<Item = [u8; 8]> {
    (offset / 8 + 1..).map(|index| index.wrapping_mul(MULTIPLIER).to_le_bytes())
}

fn bytes(offset: u64) -> impl Iterator<Item = u8> {
    words(offset).flatten().skip((offset % 8) as usize)
}

fn is_whole_words(offset: u64, block: &[u8]) -> bool {
    offset.is_multiple_of(8) && block.len().is_multiple_of(8)
}

pub(super) fn fill(offset: u64, block: &mut [u8]) {
    if is_whole_words(offset, block) {
        block.as_chunks_mut().0.iter_mut().zip(words(offset)).for_each(|(to, word)| *to = word);
    } else {
        block.iter_mut().zip(bytes(offset)).for_each(|(to, byte)| *to = byte);
    }
}

pub(super) fn check(offset: u64, block: &[u8]) -> Result<()> {
    let found = block.as_chunks::<8>().0.iter().copied();
    if is_whole_words(offset, block) && found.zip(words(offset)).all(|(a, b)| a == b) {
        return Ok(());
    }
    match block.iter().zip(bytes(offset)).position(|(found, expected)| *found != expected) {
        None => Ok(()),
        Some(index) => {
            let message = format!("byte {} differs from the pattern", offset + index as u64);
            Err(Error::new(MISMATCH, message))
        }
    }
}
