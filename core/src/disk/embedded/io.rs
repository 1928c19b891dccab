//! `embedded-io`: the disk as a seekable stream of bytes.

use embedded_io::{ErrorKind as IoKind, ErrorType, Read, Seek, SeekFrom, Write};

use crate::driver::Driver;
use crate::{Disk, Error, ErrorKind};

impl embedded_io::Error for Error {
    fn kind(&self) -> IoKind {
        match Error::kind(self) {
            ErrorKind::InvalidInput
            | ErrorKind::Misaligned
            | ErrorKind::Overflow
            | ErrorKind::OutOfRange
            | ErrorKind::TooLarge
            | ErrorKind::ForeignBuffer => IoKind::InvalidInput,
            ErrorKind::ReadOnly | ErrorKind::ZoneReadOnly | ErrorKind::PermissionDenied => {
                IoKind::PermissionDenied
            }
            ErrorKind::NoSpace | ErrorKind::ZoneFull => IoKind::WriteZero,
            ErrorKind::Protocol | ErrorKind::Corrupt => IoKind::InvalidData,
            ErrorKind::Unsupported => IoKind::Unsupported,
            ErrorKind::TimedOut => IoKind::TimedOut,
            ErrorKind::Interrupted => IoKind::Interrupted,
            ErrorKind::Gone => IoKind::NotConnected,
            ErrorKind::OutOfMemory => IoKind::OutOfMemory,
            ErrorKind::NotFound => IoKind::NotFound,
            ErrorKind::AlreadyExists => IoKind::AlreadyExists,
            _ => IoKind::Other,
        }
    }
}

impl<D: Driver> Disk<'_, D> {
    /// How many of the next `len` bytes lie before the end.
    pub(super) fn readable_len(&self, len: usize) -> usize {
        self.limits().capacity.saturating_sub(self.position).min(len as u64) as usize
    }

    /// How many of the next `len` bytes can be written. The traits forbid a write of nothing.
    pub(super) fn writable_len(&self, len: usize) -> Result<usize, Error> {
        match self.readable_len(len) {
            _ if self.limits().can_grow => Ok(len),
            0 if len != 0 => {
                Err(Error::new(ErrorKind::NoSpace, &"the position is at the end of the device"))
            }
            len => Ok(len),
        }
    }
}

impl<D: Driver> ErrorType for Disk<'_, D> {
    type Error = Error;
}

impl<D: Driver> Read for Disk<'_, D> {
    fn read(&mut self, bytes: &mut [u8]) -> Result<usize, Error> {
        let len = self.readable_len(bytes.len());
        if len != 0 {
            self.read_at(self.position, &mut bytes[..len])?;
        }
        self.position += len as u64;
        Ok(len)
    }
}

impl<D: Driver> Write for Disk<'_, D> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        let len = self.writable_len(bytes.len())?;
        if len != 0 {
            self.write_at(self.position, &bytes[..len])?;
        }
        self.position += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> Result<(), Error> {
        Disk::flush(self)
    }
}

impl<D: Driver> Seek for Disk<'_, D> {
    fn seek(&mut self, to: SeekFrom) -> Result<u64, Error> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(distance) => self.limits().capacity.checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        let detail = &"the position would be negative or would overflow";
        self.position = position.ok_or(Error::new(ErrorKind::InvalidInput, detail))?;
        Ok(self.position)
    }
}
