//! `blkring nvme`.

mod format;
mod health;

use crate::failure::CommandResult;
use crate::output::Out;

/// Inspect and format NVMe drives, also those that are bound to VFIO
#[derive(clap::Subcommand)]
pub(crate) enum NvmeCommand {
    Health(health::Health),
    Format(format::Format),
}

impl NvmeCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Health(command) => command.run(out),
            Self::Format(command) => command.run(out),
        }
    }
}
