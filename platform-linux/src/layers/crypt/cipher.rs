//! AES-XTS with dm-crypt's `plain64` IV, from the `aes` and `xts-mode` crates.
//!
//! `xts-mode` calls the cipher once for each block, and `aes` would select its CPU backend and load
//! its round keys on every call. So this file selects the backend once for many sectors, and gives
//! that to `xts-mode` as the cipher. It encrypts those sectors' IVs beforehand, in one call.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherDecBackend, BlockCipherDecClosure, BlockCipherDecrypt, BlockCipherEncBackend,
    BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
};
use aes::{Aes128, Aes256, Block};
use xts_mode::{Xts128, get_tweak_default};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

/// dm-crypt's `plain64` IV counts 512-byte sectors, whatever the encryption sector size is.
const IV_SECTOR_BYTES: u64 = 512;
const MAX_KEY_BYTES: usize = 64;
const SECTORS_PER_BATCH: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Encrypt,
    Decrypt,
}

/// The expanded data key and tweak key, which are erased on drop. This has no `Debug`, so they
/// cannot be printed.
pub(super) enum Cipher {
    Aes128(Box<[Aes128; 2]>),
    Aes256(Box<[Aes256; 2]>),
}

impl Cipher {
    pub(super) fn from_key_file(path: &Path) -> Result<Self> {
        fn expand<C: KeyInit>(key: &[u8]) -> Box<[C; 2]> {
            let halves = <[_; 2]>::from(key.split_at(key.len() / 2));
            Box::new(halves.map(|half| C::new_from_slice(half).expect("the length is checked")))
        }
        // With this capacity, the vector never moves and leaves no copy of the key behind.
        let mut key = Zeroizing::new(Vec::with_capacity(4 * MAX_KEY_BYTES));
        File::open(path)?.take(MAX_KEY_BYTES as u64 + 1).read_to_end(&mut key)?;
        match key.len() {
            32 => Ok(Self::Aes128(expand(&key))),
            64 => Ok(Self::Aes256(expand(&key))),
            len => {
                let found =
                    if len > MAX_KEY_BYTES { "more than 64".into() } else { len.to_string() };
                let message = format!("it has {found} bytes, and a key is 32 or 64 raw bytes");
                Err(Error::new(ErrorKind::InvalidInput, message))
            }
        }
    }

    pub(super) fn key_bits(&self) -> u64 {
        match self {
            Self::Aes128(_) => 256,
            Self::Aes256(_) => 512,
        }
    }

    /// Transforms whole sectors in place. The first is at byte `offset` of the device.
    pub(super) fn apply(
        &self,
        direction: Direction,
        offset: u64,
        data: &mut [u8],
        sector_bytes: usize,
    ) {
        match self {
            Self::Aes128(keys) => apply(keys, direction, offset, data, sector_bytes),
            Self::Aes256(keys) => apply(keys, direction, offset, data, sector_bytes),
        }
    }
}

fn apply<C: BlockCipherEncrypt<BlockSize = U16> + BlockCipherDecrypt>(
    [data_key, tweak_key]: &[C; 2],
    direction: Direction,
    mut offset: u64,
    data: &mut [u8],
    sector_bytes: usize,
) {
    let mut tweaks = [Block::default(); SECTORS_PER_BATCH];
    for data in data.chunks_mut(SECTORS_PER_BATCH * sector_bytes) {
        let tweaks = &mut tweaks[..data.len() / sector_bytes];
        for tweak in tweaks.iter_mut() {
            *tweak = get_tweak_default((offset / IV_SECTOR_BYTES).into());
            offset += sector_bytes as u64;
        }
        tweak_key.encrypt_blocks(tweaks);
        let batch = Batch { data, sector_bytes, tweaks };
        match direction {
            Direction::Encrypt => data_key.encrypt_with_backend(batch),
            Direction::Decrypt => data_key.decrypt_with_backend(batch),
        }
    }
}

/// Sectors, and the encrypted IV of each.
struct Batch<'a> {
    data: &'a mut [u8],
    sector_bytes: usize,
    tweaks: &'a [Block],
}

impl BlockSizeUser for Batch<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Batch<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let xts = Xts128::new(Encryptor::Data(backend), Encryptor::Tweak);
        for (sector, tweak) in self.data.chunks_exact_mut(self.sector_bytes).zip(self.tweaks) {
            xts.encrypt_sector(sector, *tweak);
        }
    }
}

impl BlockCipherDecClosure for Batch<'_> {
    #[inline(always)]
    fn call<B: BlockCipherDecBackend<BlockSize = U16>>(self, backend: &B) {
        let xts = Xts128::new(Decryptor(backend), Decryptor(backend));
        for (sector, tweak) in self.data.chunks_exact_mut(self.sector_bytes).zip(self.tweaks) {
            xts.decrypt_sector(sector, *tweak);
        }
    }
}

/// The two ciphers with which `xts-mode` encrypts. It requires them to have one type.
enum Encryptor<'a, B> {
    Data(&'a B),
    /// Does nothing, because the tweak has been encrypted already.
    Tweak,
}

impl<B> BlockSizeUser for Encryptor<'_, B> {
    type BlockSize = U16;
}

impl<B: BlockCipherEncBackend<BlockSize = U16>> BlockCipherEncrypt for Encryptor<'_, B> {
    #[inline(always)]
    fn encrypt_with_backend(&self, work: impl BlockCipherEncClosure<BlockSize = U16>) {
        if let Self::Data(backend) = self {
            work.call(*backend);
        }
    }
}

/// The cipher with which `xts-mode` decrypts.
struct Decryptor<'a, B>(&'a B);

impl<B> BlockSizeUser for Decryptor<'_, B> {
    type BlockSize = U16;
}

impl<B> BlockCipherEncrypt for Decryptor<'_, B> {
    /// XTS decryption encrypts only the tweak, which has been encrypted already.
    #[inline(always)]
    fn encrypt_with_backend(&self, _: impl BlockCipherEncClosure<BlockSize = U16>) {}
}

impl<B: BlockCipherDecBackend<BlockSize = U16>> BlockCipherDecrypt for Decryptor<'_, B> {
    #[inline(always)]
    fn decrypt_with_backend(&self, work: impl BlockCipherDecClosure<BlockSize = U16>) {
        work.call(self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The adapters rely on which cipher `xts-mode` uses for what, so they are compared with it.
    #[test]
    fn batches_match_xts_mode_with_plain_ciphers() {
        let keys = [1, 2].map(|byte| Aes256::new(&[byte; 32].into()));
        let [data_key, tweak_key] = keys.clone();
        let (plain, batched) = (Xts128::new(data_key, tweak_key), Cipher::Aes256(keys.into()));
        for sector_bytes in [512, 4096] {
            let plaintext: Vec<u8> = (0..70 * sector_bytes).map(|at| (at % 251) as u8).collect();
            let (mut expected, mut data) = (plaintext.clone(), plaintext.clone());
            let iv = |sector| get_tweak_default(sector * sector_bytes as u128 / 512);
            plain.encrypt_area(&mut expected, sector_bytes, 3, iv);
            batched.apply(Direction::Encrypt, 3 * sector_bytes as u64, &mut data, sector_bytes);
            assert!(data == expected);
            batched.apply(Direction::Decrypt, 3 * sector_bytes as u64, &mut data, sector_bytes);
            assert!(data == plaintext);
        }
    }
}
