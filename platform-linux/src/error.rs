//! Errors that say what failed, on what, and what to do about it, in one line.

use std::{fmt, io};

use crate::{ErrorKind, Full, RequestError, Status};

/// The result of every call in this crate. A request has a [`RequestError`] instead.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a device could not be opened, set up or used.
#[derive(Clone, PartialEq, Eq)]
pub struct Error {
    cause: RequestError,
    message: String,
}

impl Error {
    /// An error of `kind` that reads as `message`, with any control character escaped.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { cause: kind.into(), message: one_line(message) }
    }

    /// Puts what was being done in front of the message.
    #[must_use]
    pub fn context(self, what: impl fmt::Display) -> Self {
        Self { message: one_line(format_args!("{what}: {}", self.message)), ..self }
    }

    /// Puts what to do about it after the message.
    #[must_use]
    pub fn hint(self, remedy: impl fmt::Display) -> Self {
        Self { message: one_line(format_args!("{}; {remedy}", self.message)), ..self }
    }

    /// Adds the kernel's errno, as another process reported it.
    #[cfg(feature = "remote")]
    pub(crate) fn with_errno(self, errno: u16) -> Self {
        Self { cause: self.cause.with_status(Status::Errno(errno)), ..self }
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.cause.kind()
    }

    /// The kernel's errno if there is one, or else the errno closest to the kind. It is positive.
    pub fn errno(&self) -> i32 {
        self.cause.errno()
    }

    /// What the device or the kernel answered, if the error came from there.
    pub fn status(&self) -> Option<Status> {
        self.cause.status()
    }

    /// Whether the device said that the same request would fail again, as NVMe's DNR bit does.
    pub fn do_not_retry(&self) -> bool {
        self.cause.do_not_retry()
    }
}

impl From<RequestError> for Error {
    fn from(cause: RequestError) -> Self {
        let message = match cause.status() {
            Some(Status::Errno(errno)) if cause == RequestError::from_errno(errno.into()) => {
                describe(errno.into())
            }
            _ => cause.to_string(),
        };
        Self { cause, message }
    }
}

/// Escapes control characters. A message may quote a URI, a path or text from a peer, which must
/// not be able to forge a log line or send escape sequences to a terminal.
fn one_line(message: impl fmt::Display) -> String {
    let mut line = String::new();
    for c in message.to_string().chars() {
        if c.is_control() { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// The text of `strerror` for `errno`, without std's "(os error 2)".
fn describe(errno: i32) -> String {
    let text = io::Error::from_raw_os_error(errno).to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

impl From<&Error> for RequestError {
    fn from(error: &Error) -> Self {
        error.cause
    }
}

impl From<Error> for RequestError {
    fn from(error: Error) -> Self {
        error.cause
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        RequestError::from(kind).into()
    }
}

impl From<Full> for Error {
    fn from(full: Full) -> Self {
        RequestError::from(full).into()
    }
}

#[doc(hidden)]
impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        RequestError::from_errno(errno.raw_os_error()).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let ours = error.downcast::<Self>();
        let error = match ours.or_else(|error| error.downcast::<RequestError>().map(Self::from)) {
            Ok(ours) => return ours,
            Err(error) => error,
        };
        let kind = match (error.raw_os_error(), error.kind()) {
            (Some(errno), _) => return RequestError::from_errno(errno).into(),
            (_, io::ErrorKind::TimedOut) => ErrorKind::TimedOut,
            (_, io::ErrorKind::InvalidInput) => ErrorKind::InvalidInput,
            (_, io::ErrorKind::NotFound) => ErrorKind::NotFound,
            _ => ErrorKind::Io,
        };
        Self::new(kind, error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

// `main` prints this when it returns the error, so it reads as a sentence too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:?})", self.message, self.kind())
    }
}

impl std::error::Error for Error {}

/// Says what was being done when a result failed.
pub trait Context<T> {
    /// See [`Error::context`]. Pass `format_args!`, which costs nothing on success.
    ///
    /// # Errors
    /// The error of `self`, with `what` in front of its message.
    fn context(self, what: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context(self, what: impl fmt::Display) -> Result<T> {
        self.map_err(|error| error.into().context(what))
    }
}
