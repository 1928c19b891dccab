//! `embedded-sdmmc`: the disk as an array of 512-byte blocks.

use embedded_sdmmc_types::blockdevice::{Block, BlockCount, BlockDevice, BlockIdx};

use crate::disk::bounce::{check_range, check_write};
use crate::driver::Driver;
use crate::{Disk, Error, Flags};

/// The device may have larger blocks. The trait has no flush, so every write has FUA. Its 32-bit
/// block numbers reach only the first 2 TiB.
impl<D: Driver> BlockDevice for Disk<'_, D> {
    type Error = Error;

    fn read(&self, blocks: &mut [Block], first: BlockIdx) -> Result<(), Error> {
        let (mut inner, start) = (self.inner.borrow_mut(), first.into_bytes());
        check_range(inner.queue.limits(), start, blocks.len() * Block::LEN)?;
        let mut blocks = blocks.iter_mut().zip((start..).step_by(Block::LEN));
        blocks.try_for_each(|(block, offset)| inner.read(offset, &mut block.contents))
    }

    fn write(&self, blocks: &[Block], first: BlockIdx) -> Result<(), Error> {
        let (mut inner, start) = (self.inner.borrow_mut(), first.into_bytes());
        check_write(inner.queue.limits(), start, blocks.len() * Block::LEN)?;
        let mut blocks = blocks.iter().zip((start..).step_by(Block::LEN));
        blocks.try_for_each(|(block, offset)| inner.write(offset, &block.contents, Flags::FUA))
    }

    fn num_blocks(&self) -> Result<BlockCount, Error> {
        let count = self.limits().capacity / Block::LEN as u64;
        Ok(BlockCount(count.try_into().unwrap_or(u32::MAX)))
    }
}
