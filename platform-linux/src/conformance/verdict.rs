//! How a check ends early. Checks return errors and do not panic, because they run in programs.

use std::fmt::{self, Display};

use crate::{Error, Full, RequestError};

/// The result of a check, or of one of its steps.
pub(super) type Verdict<T = ()> = Result<T, Stop>;

/// Why a check did not pass.
#[derive(Debug)]
pub enum Stop {
    /// The device did something wrong.
    Failed(String),
    /// The device stopped answering or its driver panicked, so no further check can run.
    Fatal(String),
    /// The device lacks something that the check needs.
    NotApplicable(String),
}

impl Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Failed(text) | Self::Fatal(text) | Self::NotApplicable(text)) = self;
        f.write_str(text)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<RequestError> for Stop {
    fn from(error: RequestError) -> Self {
        Error::from(error).into()
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<Full> for Stop {
    fn from(_: Full) -> Self {
        Self::Failed("the queue refused a request although it had a free slot".into())
    }
}

/// Fails the check, with a formatted cause, unless a condition holds.
macro_rules! ensure {
    ($holds:expr, $($cause:tt)+) => {
        if !$holds {
            return Err($crate::conformance::verdict::Stop::Failed(format!($($cause)+)));
        }
    };
}

/// Fails the check unless two values are equal. The formatted text says what they are.
macro_rules! ensure_eq {
    ($found:expr, $expected:expr, $($what:tt)+) => {
        match (&$found, &$expected) {
            (found, expected) => $crate::conformance::verdict::ensure!(
                *found == *expected,
                "{}: expected {expected:?}, found {found:?}",
                format_args!($($what)+)
            ),
        }
    };
}

pub(super) use {ensure, ensure_eq};

/// Ends the check as not applicable, for `reason`, unless a condition `holds`.
pub(super) fn require(holds: bool, reason: impl Display) -> Verdict {
    if holds { Ok(()) } else { Err(Stop::NotApplicable(reason.to_string())) }
}

/// The value, or a failure with `cause` if there is none.
pub(super) fn present<T>(value: Option<T>, cause: &str) -> Verdict<T> {
    value.ok_or_else(|| Stop::Failed(cause.into()))
}

/// Compares data. The cause says where it differs but quotes none, because it may be private.
pub fn ensure_same(found: &[u8], expected: &[u8], what: impl Display) -> Result<(), Stop> {
    ensure_eq!(found.len(), expected.len(), "{what}: the length");
    if found == expected {
        return Ok(());
    }
    let mut wrong = (0..found.len()).filter(|&index| found[index] != expected[index]);
    let (first, count) = (wrong.next().unwrap_or_default(), 1 + wrong.count());
    let len = found.len();
    Err(Stop::Failed(format!("{what}: {count} of {len} bytes are wrong, from byte {first}")))
}
