//! `blkring discard`.

use super::{Range, WritableTarget};
use crate::devices;
use crate::failure::CommandResult;

/// Discard (trim) whole blocks, leaving their contents unspecified
#[derive(clap::Args)]
pub(crate) struct Discard {
    #[command(flatten)]
    target: WritableTarget,
    #[command(flatten)]
    range: Range,
}

impl Discard {
    pub(super) fn run(self) -> CommandResult {
        let device = self.target.open()?;
        let Range { offset, length } = self.range;
        devices::check_range(&device, "discard", offset, length)?;
        let discarded = device.discard(offset, length);
        discarded.map_err(|error| devices::explain_alignment(&device, error))?;
        Ok(device.flush()?)
    }
}
