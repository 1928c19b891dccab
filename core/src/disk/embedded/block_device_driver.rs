//! `block-device-driver`: the disk as an array of blocks of any size.

use core::future::poll_fn;

use aligned::{A1, Aligned};
use block_device_driver::{BlockDevice, blocks_to_slice, blocks_to_slice_mut};

use crate::driver::Driver;
use crate::{AsyncDisk, Error, Flags, Progress};

/// `SIZE` need not be the device's block size. The trait has no flush, so every write has FUA.
impl<D: Driver, const SIZE: usize> BlockDevice<SIZE> for AsyncDisk<'_, D> {
    type Error = Error;
    type Align = A1;

    async fn read(
        &mut self,
        first_block: u32,
        blocks: &mut [Aligned<A1, [u8; SIZE]>],
    ) -> Result<(), Error> {
        let offset = u64::from(first_block).saturating_mul(SIZE as u64);
        self.read_at(offset, blocks_to_slice_mut(blocks)).await
    }

    async fn write(
        &mut self,
        first_block: u32,
        blocks: &[Aligned<A1, [u8; SIZE]>],
    ) -> Result<(), Error> {
        let write = (u64::from(first_block).saturating_mul(SIZE as u64), Flags::FUA);
        let (mut progress, bytes) = (Progress::default(), blocks_to_slice(blocks));
        poll_fn(|context| self.poll_write_with(context, &mut progress, write, bytes)).await
    }

    async fn size(&mut self) -> Result<u64, Error> {
        Ok(self.limits().capacity)
    }
}
