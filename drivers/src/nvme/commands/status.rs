//! Translates NVMe status codes into errors, and decides which failed commands to retry.

use blkring_core::{Error, ErrorKind, Op};

use crate::nvme::spec::{IdentifyController, Status};

/// In a status field: Do Not Retry.
const DNR: u16 = 1 << 14;
/// The position of Command Retry Delay, which selects one of the controller's three delays.
const CRD_SHIFT: u32 = 11;
/// The unit of the delays in Identify (CRDT).
const DELAY_UNIT_NS: u64 = 100_000_000;

/// After which failures a command may be sent again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::nvme) enum Repeatable {
    /// The command is idempotent, so it does not matter how much of it was carried out.
    Always,
    /// The command moves a write pointer, so the status must show that it was not carried out.
    IfNotExecuted,
    /// The command is not the driver's own. Only Command Interrupted is hidden from its sender, who
    /// would not see that status had the driver not enabled it.
    IfInterrupted,
}

impl Repeatable {
    pub(in crate::nvme) fn of(op: Op, is_zoned: bool) -> Self {
        match op {
            Op::Read | Op::Flush | Op::ZoneReport => Self::Always,
            Op::Write | Op::WriteZeroes | Op::Discard if !is_zoned => Self::Always,
            Op::Write | Op::WriteZeroes | Op::Discard => Self::IfNotExecuted,
            Op::Append | Op::Zone(_) | Op::AllZones(_) => Self::IfNotExecuted,
            _ => Self::IfInterrupted,
        }
    }
}

/// How often, and after what delays, a controller's failed commands are retried (Base 3.3.3.2.1).
#[derive(Clone, Copy, Default)]
pub(in crate::nvme) struct RetryPolicy {
    max_retries: u8,
    /// The delay for each value of CRD, in units of 100 ms.
    delays: [u16; 4],
}

impl RetryPolicy {
    pub(in crate::nvme) fn new(controller: &IdentifyController, max_retries: u8) -> Self {
        let [first, second, third] = controller.crdt;
        Self { max_retries, delays: [0, first.get(), second.get(), third.get()] }
    }

    /// How long to wait before retrying a command that has ended with this status field, and has
    /// been retried `retries` times. `None` if it must not be retried.
    #[inline(never)]
    pub(in crate::nvme) fn delay_ns(
        &self,
        field: u16,
        repeatable: Repeatable,
        retries: u8,
    ) -> Option<u64> {
        let status = Status::from_field(field);
        let is_not_ready = status.is_not_ready();
        let is_safe = match repeatable {
            Repeatable::Always => status != Status::SUCCESS,
            Repeatable::IfNotExecuted => is_not_ready || status == Status::COMMAND_INTERRUPTED,
            Repeatable::IfInterrupted => status == Status::COMMAND_INTERRUPTED,
        };
        if !is_safe || field & DNR != 0 || retries >= self.max_retries {
            return None;
        }
        let units = match self.delays[usize::from(field >> CRD_SHIFT & 3)] {
            // Immediate retries would all be used up before a namespace could become ready.
            0 if is_not_ready => 1 << retries.min(4),
            units => units,
        };
        Some(u64::from(units) * DELAY_UNIT_NS)
    }
}

impl Status {
    /// Whether the namespace takes no commands for now, as during a format.
    pub(in crate::nvme) fn is_not_ready(self) -> bool {
        matches!(self, Self::NAMESPACE_NOT_READY | Self::FORMAT_IN_PROGRESS)
    }

    /// Like [`check`](Self::check), for a whole status field without its phase tag. The error also
    /// keeps the DNR bit, as [`Error::do_not_retry`].
    ///
    /// # Errors
    /// For every status but [`Status::SUCCESS`].
    #[inline(never)]
    pub fn check_field(field: u16) -> Result<(), Error> {
        let keep_dnr =
            |error: Error| if field & DNR == 0 { error } else { error.with_do_not_retry() };
        Self::from_field(field).check().map_err(keep_dnr)
    }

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
            Self::INVALID_LOG_PAGE
            | Self::INVALID_FORMAT
            | Self::FEATURE_NOT_SAVEABLE
            | Self::FEATURE_NOT_CHANGEABLE => ErrorKind::Unsupported,
            Self::SIZE_LIMIT_EXCEEDED => ErrorKind::TooLarge,
            Self::INVALID_PROTECTION
            | Self::GUARD_CHECK
            | Self::APPLICATION_TAG_CHECK
            | Self::REFERENCE_TAG_CHECK => ErrorKind::Protection,
            Self::COMPARE_FAILURE => ErrorKind::Miscompare,
            // The status code type "media and data integrity errors".
            Self(0x200..0x300) => ErrorKind::Media,
            _ => ErrorKind::Io,
        };
        Err(Error::new(kind, self.text()).with_status(blkring_core::Status::Nvme(self.0)))
    }
}
