//! A device as a `std::io` stream.

use std::io::{self, Read, Seek, SeekFrom, Write};

use super::Device;
use crate::{Error, ErrorKind, Result};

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
    /// How many of `len` bytes lie before the end. The size is read again only if they do not all
    /// fit, or if the file can grow, because a read past its end would then give zeros.
    fn clamp_to_end(&self, len: usize) -> usize {
        let limits = self.device.limits_up_to(self.position.saturating_add(len as u64));
        let capacity = if limits.can_grow { self.device.capacity() } else { limits.capacity };
        capacity.saturating_sub(self.position).min(len as u64) as usize
    }
}

impl Read for Cursor {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let mut len = self.clamp_to_end(bytes.len());
        while len != 0
            && let Err(error) = self.device.read_at(self.position, &mut bytes[..len])
        {
            // The read may have been the first to notice that the device has shrunk.
            let longer = std::mem::replace(&mut len, self.clamp_to_end(bytes.len()));
            if error.kind() != ErrorKind::OutOfRange || len >= longer {
                return Err(error.into());
            }
        }
        self.position += len as u64;
        Ok(len)
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = if self.device.cached_limits().can_grow {
            bytes.len()
        } else {
            self.clamp_to_end(bytes.len())
        };
        match len {
            0 if bytes.is_empty() => {}
            0 => return Err(end_of_device().into()),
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
        self.position = match target {
            SeekFrom::Start(offset) => offset,
            SeekFrom::Current(distance) => moved(self.position, distance)?,
            SeekFrom::End(distance) => moved(self.device.capacity(), distance)?,
        };
        Ok(self.position)
    }
}

/// The position that is `distance` bytes from `origin`.
pub(super) fn moved(origin: u64, distance: i64) -> Result<u64> {
    let outside =
        || Error::new(ErrorKind::InvalidInput, "the position would be negative or overflow");
    origin.checked_add_signed(distance).ok_or_else(outside)
}

/// The error of a write for which there is no room.
pub(super) fn end_of_device() -> Error {
    Error::new(ErrorKind::NoSpace, "the write is at the end of the device")
}
