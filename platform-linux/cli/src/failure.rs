//! How a command fails: with one line and an exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use blkring::{Error, ErrorKind};
use clap::error::ErrorKind as CallKind;

use crate::output::printable;

pub(crate) type Outcome = Result<(), Failure>;

pub(crate) enum Failure {
    /// The command line is wrong, or asks for help.
    Call(clap::Error),
    /// The work failed or was refused.
    Work(Error),
    /// Standard output cannot be written. This is what `?` makes of a bare `io::Error`, so any
    /// other must be given a context first.
    Output(io::Error),
}

impl Failure {
    pub(crate) fn report(self) -> ExitCode {
        let (status, message) = match self {
            Self::Call(error) if is_help(&error) => error.exit(),
            Self::Call(error) => (2, first_line_of(&error)),
            Self::Work(error) => (1, error.to_string()),
            // The reader has all that it wants.
            Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Output(error) => {
                (1, Error::from(error).context("cannot write to standard output").to_string())
            }
        };
        // With standard error closed, the status is all that can be said.
        let _ = writeln!(io::stderr(), "blkring: {}", printable(&message));
        ExitCode::from(status)
    }
}

/// An error for input that the command will not work on.
pub(crate) fn refusal(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

fn is_help(error: &clap::Error) -> bool {
    !error.use_stderr() || error.kind() == CallKind::DisplayHelpOnMissingArgumentOrSubcommand
}

/// Joins clap's paragraphs, but for the usage, into one line.
fn first_line_of(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    paragraphs
        .take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more"))
        .map(|text| text.lines().map(str::trim).collect::<Vec<_>>().join(" ").replace("tip: ", ""))
        .chain(["see --help".to_owned()])
        .collect::<Vec<_>>()
        .join("; ")
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        Self::Call(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Work(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}
