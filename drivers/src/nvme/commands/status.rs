//! Translates NVMe status codes into errors.

use blkring_core::{Error, ErrorKind};

use crate::nvme::spec::Status;

impl Status {
    /// Converts the status into a result. An error has the closest [`ErrorKind`], and carries the
    /// status.
    ///
    /// # Errors
    /// For every status but [`Status::SUCCESS`].
    pub fn check(self) -> Result<(), Error> {
        let kind = match self {
            Self::SUCCESS => return Ok(()),
            Self::INVALID_OPCODE | Self::INVALID_COMMAND_SET => ErrorKind::Unsupported,
            Self::INVALID_FIELD => ErrorKind::InvalidInput,
            Self::ABORT_REQUESTED
            | Self::ABORTED_BY_SQ_DELETION
            | Self::ABORTED_BY_POWER_LOSS
            | Self::ABORTED_BY_PREEMPT => ErrorKind::Aborted,
            Self::INVALID_NAMESPACE => ErrorKind::NotFound,
            Self::WRITE_PROTECTED | Self::READ_ONLY_RANGE => ErrorKind::ReadOnly,
            Self::LBA_OUT_OF_RANGE => ErrorKind::OutOfRange,
            Self::CAPACITY_EXCEEDED => ErrorKind::NoSpace,
            Self::NAMESPACE_NOT_READY | Self::FORMAT_IN_PROGRESS | Self::SANITIZE_IN_PROGRESS => {
                ErrorKind::Busy
            }
            Self::RESERVATION_CONFLICT
            | Self::ACCESS_DENIED
            | Self::OPERATION_DENIED
            | Self::LOCKED_DOWN => ErrorKind::PermissionDenied,
            Self::ZONE_BOUNDARY => ErrorKind::ZoneBoundary,
            Self::ZONE_FULL => ErrorKind::ZoneFull,
            Self::ZONE_READ_ONLY => ErrorKind::ZoneReadOnly,
            Self::ZONE_OFFLINE => ErrorKind::ZoneOffline,
            Self::ZONE_INVALID_WRITE => ErrorKind::OffWritePointer,
            Self::TOO_MANY_ACTIVE_ZONES => ErrorKind::TooManyActiveZones,
            Self::TOO_MANY_OPEN_ZONES => ErrorKind::TooManyOpenZones,
            Self::INVALID_ZONE_TRANSITION => ErrorKind::ZoneTransition,
            // The status code type "media and data integrity errors".
            Self(0x200..0x300) => ErrorKind::Media,
            _ => ErrorKind::Io,
        };
        Err(Error::new(kind, self.text()).with_status(blkring_core::Status::Nvme(self.0)))
    }
}
