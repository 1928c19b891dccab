//! The result of a run of the suite.

use std::fmt;
use std::time::Duration;

/// The outcome of every check. It displays as one line for each.
#[derive(Clone, Debug)]
#[must_use = "a check may have failed"]
#[non_exhaustive]
pub struct Report {
    /// The checks, in the order in which they ran. A later release may add or rename checks.
    pub checks: Vec<Check>,
}

/// One check, and how it ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// A name such as `transfers::vectored`.
    pub name: &'static str,
    /// How it ended.
    pub outcome: Outcome,
    /// How long it took.
    pub duration: Duration,
}

/// How a check ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The device did as it must.
    Passed,
    /// The device did not, with the cause. That never quotes the device's data.
    Failed(String),
    /// The check could not be made, with the reason.
    NotApplicable(String),
}

impl Report {
    /// Whether no check failed.
    pub fn is_success(&self) -> bool {
        !self.checks.iter().any(|check| matches!(check.outcome, Outcome::Failed(_)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.checks.iter().try_for_each(|check| writeln!(f, "{}: {}", check.name, check.outcome))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => f.write_str("passed"),
            Self::Failed(cause) => write!(f, "FAILED: {cause}"),
            Self::NotApplicable(reason) => write!(f, "not applicable: {reason}"),
        }
    }
}
