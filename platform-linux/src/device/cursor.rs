//! A device as a `std::io` stream.

use std::io::{self, Read, Seek, SeekFrom, Write};

use super::Device;
use crate::{Error, ErrorKind};

/// A position in a device, for code that wants [`Read`], [`Write`] and [`Seek`].
/// It does not buffer, and `flush` makes writes durable.
#[derive(Clone, Debug)]
pub struct Cursor {
    device: Device,
    position: u64,
}

impl Device {
    /// A stream that starts at offset 0.
    pub fn cursor(&self) -> Cursor {
        Cursor { device: self.clone(), position: 0 }
    }
}

impl Cursor {
    /// How many of `len` bytes lie before the end.
    fn clamp_to_end(&self, len: usize) -> usize {
        self.device.capacity().saturating_sub(self.position).min(len as u64) as usize
    }
}

impl Read for Cursor {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let len = self.clamp_to_end(bytes.len());
        if len != 0 {
            self.device.read_at(self.position, &mut bytes[..len])?;
        }
        self.position += len as u64;
        Ok(len)
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = if self.device.limits().can_grow {
            bytes.len()
        } else {
            self.clamp_to_end(bytes.len())
        };
        match len {
            0 if bytes.is_empty() => {}
            0 => {
                return Err(Error::new(
                    ErrorKind::NoSpace,
                    "the write is at the end of the device",
                )
                .into());
            }
            _ => self.device.write_at(self.position, &bytes[..len])?,
        }
        self.position += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.device.flush()?)
    }
}

impl Seek for Cursor {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let position = match target {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.device.capacity().checked_add_signed(distance),
        };
        let outside =
            || Error::new(ErrorKind::InvalidInput, "the position would be negative or overflow");
        self.position = position.ok_or_else(outside)?;
        Ok(self.position)
    }
}
