//! The errors of opening or checking a pool.

use alloc::string::String;
use core::fmt;

use blkring_core::{Error, ErrorKind};

use super::meta::layout::VERSION;

/// A violated invariant of the on-disk format (metadata corruption), and where it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The name of the damaged structure, such as `the map of "db@monday"`.
    pub part: String,
    /// The device offset of the damaged metadata block.
    pub offset_bytes: u64,
    /// What is wrong with it.
    pub fault: &'static str,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is damaged at offset {:#x}: {}", self.part, self.offset_bytes, self.fault)
    }
}

/// Why a pool cannot be opened or checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenError {
    /// The device failed, or cannot hold a pool.
    Device(Error),
    /// The device has no pool superblock.
    NotAPool,
    /// The pool has a later version of the format.
    NewerVersion(u32),
    /// The pool needs these feature bits, which this version does not know.
    UnknownFeatures(u64),
    /// The device is shorter than the pool on it.
    Truncated {
        /// The size of the pool.
        pool_bytes: u64,
        /// The size of the device.
        device_bytes: u64,
    },
    /// The metadata is corrupt. This is the first damage that was found.
    Damaged(Damage),
}

impl OpenError {
    /// The generic error kind that corresponds to this error.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Device(error) => error.kind(),
            Self::NotAPool => ErrorKind::InvalidInput,
            Self::NewerVersion(_) | Self::UnknownFeatures(_) => ErrorKind::Unsupported,
            Self::Truncated { .. } | Self::Damaged(_) => ErrorKind::Corrupt,
        }
    }
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Device(error)
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Device(error) => error.fmt(f),
            Self::NotAPool => f.write_str("not a blkring pool"),
            Self::NewerVersion(version) => {
                write!(
                    f,
                    "the pool has the newer format version {version}; this blkring reads version {VERSION}"
                )
            }
            Self::UnknownFeatures(bits) => {
                write!(
                    f,
                    "the pool uses features of a newer format ({bits:#x}) that this blkring does not know"
                )
            }
            Self::Truncated { pool_bytes, device_bytes } => {
                write!(
                    f,
                    "the device is truncated: it has {device_bytes} bytes, and the pool needs {pool_bytes}"
                )
            }
            Self::Damaged(damage) => damage.fmt(f),
        }
    }
}

impl core::error::Error for OpenError {}
