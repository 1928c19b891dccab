//! Turns a command's error into one line on standard error and an exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use blkring::{Error, ErrorKind};
use clap::error::ErrorKind as ClapErrorKind;

use crate::output::printable;

pub(crate) type CommandResult = Result<(), Failure>;

pub(crate) enum Failure {
    /// The command line is invalid, or asks for help.
    Usage(clap::Error),
    /// The operation failed or was refused.
    Operation(Error),
    /// Standard output cannot be written. `?` converts a bare `io::Error` to this variant, so every
    /// other I/O error must first be converted with `context`.
    Output(io::Error),
}

impl Failure {
    pub(crate) fn report(self) -> ExitCode {
        let (status, message) = match self {
            Self::Usage(error) if is_help(&error) => error.exit(),
            Self::Usage(error) => (2, single_line(&error)),
            Self::Operation(error) => (1, error.to_string()),
            // The reader closed the pipe, as `head` does. That is not an error.
            Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Output(error) => {
                (1, Error::from(error).context("cannot write to standard output").to_string())
            }
        };
        // If standard error is closed, the exit status still reports the failure.
        let _ = writeln!(io::stderr(), "blkring: {}", printable(&message));
        ExitCode::from(status)
    }
}

/// An `InvalidInput` error with `message`.
pub(crate) fn invalid_input(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

/// A usage error that only the command can detect, because it involves several arguments.
pub(crate) fn usage(message: impl std::fmt::Display) -> Failure {
    Failure::Usage(clap::Error::raw(ClapErrorKind::ValueValidation, message))
}

fn is_help(error: &clap::Error) -> bool {
    !error.use_stderr() || error.kind() == ClapErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
}

/// Joins clap's message into one line, without its usage section.
fn single_line(error: &clap::Error) -> String {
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
        Self::Usage(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Operation(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}
