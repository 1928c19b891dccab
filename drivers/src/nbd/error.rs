//! Converts NBD error values and option error replies to [`Error`]s.

use blkring_core::{Error, ErrorKind};

use super::wire::{OptionReplyType, Status};

#[cold]
pub(super) const fn violation(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Protocol, detail)
}

/// The error for a command whose reply carries the error value `status`.
#[cold]
pub(super) fn from_status(status: Status) -> Error {
    use ErrorKind as Kind;
    let (kind, detail) = match status {
        Status::EPERM => (Kind::PermissionDenied, &"the NBD server does not permit the request"),
        Status::EIO => (Kind::Io, &"the NBD server had an I/O error"),
        Status::ENOMEM => (Kind::OutOfMemory, &"the NBD server is out of memory"),
        Status::ENOSPC => (Kind::NoSpace, &"the NBD server has no space left"),
        Status::EOVERFLOW => (Kind::TooLarge, &"the request is too large for the NBD server"),
        Status::ENOTSUP => (Kind::Unsupported, &"the NBD server does not support the request"),
        Status::ESHUTDOWN => (Kind::Gone, &"the NBD server is shutting down"),
        // "Error values": a client treats an unknown error as EINVAL.
        _ => (Kind::InvalidInput, &"the NBD server rejected the request"),
    };
    let number = u16::try_from(status.get()).unwrap_or(u16::MAX);
    Error::new(kind, detail).with_status(blkring_core::Status::Nbd(number))
}

/// Whether `error` is a reply of `NBD_ESHUTDOWN`.
#[inline]
pub(super) fn is_shutdown(error: Error) -> bool {
    error.status() == Some(blkring_core::Status::Nbd(Status::ESHUTDOWN.get() as u16))
}

/// The error for an option that the server answered with an `NBD_REP_ERR_*` reply.
#[cold]
pub(super) fn from_option_error(reply: OptionReplyType) -> Error {
    use {ErrorKind as Kind, OptionReplyType as Reply};
    let (kind, detail) = match reply {
        Reply::ERR_UNKNOWN => (Kind::NotFound, &"the NBD server has no such export"),
        Reply::ERR_POLICY => (Kind::PermissionDenied, &"the NBD server's policy forbids that"),
        Reply::ERR_TLS_REQD => (Kind::Unsupported, &"the NBD server requires TLS"),
        Reply::ERR_SHUTDOWN => (Kind::Gone, &"the NBD server is shutting down"),
        Reply::ERR_TOO_BIG => (Kind::TooLarge, &"the option is too large for the NBD server"),
        Reply::ERR_EXT_HEADER_REQD => {
            (Kind::Unsupported, &"the NBD server requires extended headers")
        }
        Reply::ERR_UNSUP | Reply::ERR_PLATFORM => {
            (Kind::Unsupported, &"the NBD server does not support the option")
        }
        _ => (Kind::InvalidInput, &"the NBD server rejected the option"),
    };
    Error::new(kind, detail)
}
