//! The encoding of values in option data. Integers are big-endian, and a string follows its 32-bit
//! length.
//!
//! A decoder ignores any bytes after the fields that it knows, so later versions can append fields.

use std::time::Duration;

use super::Call;
use crate::wire::violation;
use crate::{Error, ErrorKind, Result, Status};
use blkring_drivers::volume::{PoolInfo, SnapshotInfo, SnapshotName, VolumeInfo};

/// The bytes of a message that have not been read yet.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

fn malformed() -> Error {
    violation("the data of an NBD option is malformed")
}

impl<'a> Reader<'a> {
    pub(crate) fn array<const BYTES: usize>(&mut self) -> Result<[u8; BYTES]> {
        let (array, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(*array)
    }

    /// Reads a 32-bit length, and then that many bytes.
    pub(crate) fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = u32::from_be_bytes(self.array()?) as usize;
        self.0.split_off(..len).ok_or_else(malformed)
    }

    /// Fails if any bytes are left.
    #[cfg(feature = "server")]
    pub(crate) fn end(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(malformed()) }
    }
}

/// A value that can be encoded in a call or a reply.
pub(crate) trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
}

pub(crate) fn encode(value: &impl Field) -> Vec<u8> {
    let mut out = Vec::new();
    value.write(&mut out);
    out
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                reader.array().map(Self::from_be_bytes)
            }
        }
    )*};
}

macro_rules! structures {
    ($($type:ty { $($field:ident),* })*) => {$(
        impl Field for $type {
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)*
            }

            #[allow(clippy::field_reassign_with_default, reason = "most are non-exhaustive")]
            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                let mut value = Self::default();
                $(value.$field = Field::read(reader)?;)*
                Ok(value)
            }
        }
    )*};
}

integers!(u16, u32, u64);

structures! {
    Call { verb, subject, snapshot, new_name, size_bytes }
    PoolInfo {
        format_version, size_bytes, cluster_bytes, data_bytes, metadata_bytes, free_bytes, volumes,
        snapshots
    }
    VolumeInfo { name, size_bytes, allocated_bytes, created, origin }
    SnapshotInfo { name, size_bytes, allocated_bytes, created }
}

impl Field for String {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u32).write(out);
        out.extend(self.as_bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(str::from_utf8(reader.bytes()?).map_err(|_| malformed())?.into())
    }
}

impl Field for Duration {
    fn write(&self, out: &mut Vec<u8>) {
        self.as_secs().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        u64::read(reader).map(Self::from_secs)
    }
}

impl Field for Option<SnapshotName> {
    fn write(&self, out: &mut Vec<u8>) {
        self.as_ref().map(ToString::to_string).unwrap_or_default().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let name = String::read(reader)?;
        let parts = name.split_once('@');
        Ok(parts.map(|(volume, it)| SnapshotName { volume: volume.into(), snapshot: it.into() }))
    }
}

/// An error kind is encoded as its index in this list, so new kinds must be appended. A kind or an
/// index that is not in the list becomes `Io`.
const KINDS: &[ErrorKind] = {
    use ErrorKind::*;
    &[
        Io,
        InvalidInput,
        Misaligned,
        Overflow,
        OutOfRange,
        TooLarge,
        ReadOnly,
        Unsupported,
        Media,
        NoSpace,
        TimedOut,
        Aborted,
        Gone,
        Protocol,
        Corrupt,
        OutOfMemory,
        Busy,
        NotFound,
        AlreadyExists,
        NotEmpty,
        PermissionDenied,
    ]
};

impl Field for Error {
    fn write(&self, out: &mut Vec<u8>) {
        (KINDS.iter().position(|kind| *kind == self.kind()).unwrap_or(0) as u16).write(out);
        (if let Some(Status::Errno(errno)) = self.status() { errno } else { 0 }).write(out);
        self.to_string().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let kind = *KINDS.get(usize::from(u16::read(reader)?)).unwrap_or(&KINDS[0]);
        let (errno, message) = (u16::read(reader)?, String::read(reader)?);
        let error = Self::new(kind, message.replace(char::is_control, " "));
        Ok(if errno == 0 { error } else { error.with_errno(errno) })
    }
}
