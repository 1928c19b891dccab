//! `embedded-io-async`: the disk as a seekable stream of bytes. A future that is dropped leaves the
//! position where it was.

use embedded_io_async::{ErrorType, Read, Seek, SeekFrom, Write};

use crate::driver::Driver;
use crate::{AsyncDisk, Error};

impl<D: Driver> ErrorType for AsyncDisk<'_, D> {
    type Error = Error;
}

impl<D: Driver> Read for AsyncDisk<'_, D> {
    async fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Error> {
        let len = self.disk.readable_len(bytes.len());
        if len != 0 {
            self.read_at(self.disk.position, &mut bytes[..len]).await?;
        }
        self.disk.position += len as u64;
        Ok(len)
    }
}

impl<D: Driver> Write for AsyncDisk<'_, D> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        let len = self.disk.writable_len(bytes.len())?;
        if len != 0 {
            self.write_at(self.disk.position, &bytes[..len]).await?;
        }
        self.disk.position += len as u64;
        Ok(len)
    }

    async fn flush(&mut self) -> Result<(), Error> {
        AsyncDisk::flush(self).await
    }
}

impl<D: Driver> Seek for AsyncDisk<'_, D> {
    async fn seek(&mut self, to: SeekFrom) -> Result<u64, Error> {
        embedded_io::Seek::seek(&mut self.disk, to)
    }
}
