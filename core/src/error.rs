//! Errors: small `Copy` values with a kind, an errno and the device's own status.

use core::fmt;

/// Declares each kind once, with its Linux errno and its description.
macro_rules! kinds {
    ($($name:ident = $errno:literal, $text:literal;)*) => {
        /// The cause of an [`Error`], in terms that all devices share.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u32)]
        pub enum ErrorKind {
            $(#[doc = concat!("Errno ", $errno, ": ", $text, ".")] $name,)*
        }

        impl ErrorKind {
            /// The nearest Linux errno, as a positive number.
            pub const fn errno(self) -> i32 {
                match self { $(Self::$name => $errno,)* }
            }

            const fn text(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }
        }
    };
}

kinds! {
    InvalidInput = 22, "invalid input";
    Misaligned = 22, "not aligned as the device requires";
    Overflow = 75, "offset plus length overflows";
    OutOfRange = 22, "beyond the end of the device";
    TooLarge = 22, "too large";
    ForeignBuffer = 14, "the buffer is not mapped for this device";
    ReadOnly = 30, "the device is read-only";
    Unsupported = 95, "not supported";
    Io = 5, "I/O error";
    Media = 5, "media error";
    NoSpace = 28, "no space left";
    TimedOut = 110, "timed out";
    Aborted = 125, "aborted";
    Interrupted = 4, "interrupted by a signal";
    Gone = 19, "the device is gone";
    Protocol = 71, "the device violated its protocol";
    Corrupt = 117, "stored metadata is damaged";
    OutOfMemory = 12, "out of memory";
    Busy = 16, "busy";
    NotFound = 2, "not found";
    AlreadyExists = 17, "already exists";
    NotEmpty = 39, "not empty, or other objects depend on it";
    PermissionDenied = 1, "permission denied";
    OffWritePointer = 22, "the write does not start at the zone's write pointer";
    ZoneBoundary = 22, "beyond the zone's capacity";
    ZoneFull = 28, "the zone is full";
    ZoneReadOnly = 30, "the zone is read-only";
    ZoneOffline = 5, "the zone is offline";
    ZoneTransition = 22, "the zone's type or state does not allow it";
    TooManyOpenZones = 109, "too many open zones";
    TooManyActiveZones = 75, "too many active zones";
    Protection = 84, "a guard or a tag of the protection information is wrong";
    Miscompare = 52, "the stored data differs from the buffer";
}

impl ErrorKind {
    const fn from_errno(errno: i32) -> Self {
        match errno {
            1 | 13 => Self::PermissionDenied,
            2 => Self::NotFound,
            4 => Self::Interrupted,
            6 | 19 | 32 | 104 | 107 | 108 | 111 => Self::Gone,
            12 => Self::OutOfMemory,
            16 => Self::Busy,
            17 => Self::AlreadyExists,
            22 => Self::InvalidInput,
            25 | 38 | 95 => Self::Unsupported,
            27 => Self::TooLarge,
            28 | 122 => Self::NoSpace,
            30 => Self::ReadOnly,
            39 => Self::NotEmpty,
            61 | 84 => Self::Media,
            71 => Self::Protocol,
            110 => Self::TimedOut,
            125 => Self::Aborted,
            _ => Self::Io,
        }
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

/// What the device, server or kernel itself answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// An NVMe status: the code in bits 0 to 7, its type in bits 8 to 10.
    Nvme(u16),
    /// A virtio-blk status byte.
    Virtio(u8),
    /// An NBD error number.
    Nbd(u16),
    /// An errno of the operating system.
    Errno(u16),
}

impl Status {
    /// Packs the status into a number that is never zero, because zero means that there is no
    /// status.
    const fn pack(self) -> u32 {
        match self {
            Self::Nvme(code) => 1 << 16 | code as u32,
            Self::Virtio(code) => 2 << 16 | code as u32,
            Self::Nbd(code) => 3 << 16 | code as u32,
            Self::Errno(code) => 4 << 16 | code as u32,
        }
    }

    const fn unpack(bits: u32) -> Option<Self> {
        match bits >> 16 & 0xff {
            1 => Some(Self::Nvme(bits as u16)),
            2 => Some(Self::Virtio(bits as u8)),
            3 => Some(Self::Nbd(bits as u16)),
            4 => Some(Self::Errno(bits as u16)),
            _ => None,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nvme(code) => write!(f, "NVMe status {code:#05x}"),
            Self::Virtio(code) => write!(f, "virtio status {code}"),
            Self::Nbd(code) => write!(f, "NBD error {code}"),
            Self::Errno(code) => write!(f, "errno {code}"),
        }
    }
}

/// Why a request or a control operation failed.
// It has no padding, which the compiler would copy piece by piece with every completion.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    status: u32,
    // A thin pointer, so that a `Result<u64, Error>` is 16 bytes.
    detail: Option<&'static &'static str>,
}

const _: () = assert!(size_of::<Result<u64, Error>>() <= 16);

/// In `Error::status`, above the packed [`Status`].
const DO_NOT_RETRY: u32 = 1 << 31;

impl Error {
    /// An error whose message is `detail`, as in `Error::new(kind, &"the ring is too small")`.
    pub const fn new(kind: ErrorKind, detail: &'static &'static str) -> Self {
        Self { kind, status: 0, detail: Some(detail) }
    }

    /// An error for a positive Linux errno, which [`errno`](Self::errno) gives back.
    pub const fn from_errno(errno: i32) -> Self {
        let status = Status::Errno(errno as u16).pack();
        Self { kind: ErrorKind::from_errno(errno), status, detail: None }
    }

    /// Adds what the device answered.
    #[must_use]
    pub const fn with_status(self, status: Status) -> Self {
        Self { status: self.status & DO_NOT_RETRY | status.pack(), ..self }
    }

    /// Records that the device expects the same request to fail again.
    #[must_use]
    pub const fn with_do_not_retry(self) -> Self {
        Self { status: self.status | DO_NOT_RETRY, ..self }
    }

    /// Whether the device said that the same request would fail again, as NVMe's DNR bit does.
    /// False does not mean that the request is safe to repeat.
    pub const fn do_not_retry(&self) -> bool {
        self.status & DO_NOT_RETRY != 0
    }

    /// The cause.
    pub const fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the device answered, if the error came from it.
    pub const fn status(&self) -> Option<Status> {
        Status::unpack(self.status)
    }

    /// The message, without the status.
    pub const fn message(&self) -> &'static str {
        match self.detail {
            Some(detail) => detail,
            None => self.kind.text(),
        }
    }

    /// The operating system's errno if there is one, or else the errno closest to the kind. It is
    /// positive.
    pub const fn errno(&self) -> i32 {
        match self.status() {
            Some(Status::Errno(errno)) => errno as i32,
            _ => self.kind.errno(),
        }
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self { kind, status: 0, detail: None }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        self.status().map_or(Ok(()), |status| write!(f, " ({status})"))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} ({:?})", self.kind)
    }
}

impl core::error::Error for Error {}

/// Converts to the closest `io::ErrorKind`. [`downcast`](std::io::Error::downcast) returns the
/// original error.
#[cfg(feature = "std")]
impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}

#[cfg(feature = "std")]
impl From<crate::Full> for std::io::Error {
    fn from(full: crate::Full) -> Self {
        Error::from(full).into()
    }
}
