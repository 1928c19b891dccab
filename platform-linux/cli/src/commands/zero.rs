//! `blkring zero`.

use blkring::Flags;

use super::{Range, WritableTarget};
use crate::devices;
use crate::failure::CommandResult;

/// Make whole blocks of a device read as zeros, then flush
#[derive(clap::Args)]
pub(crate) struct Zero {
    #[command(flatten)]
    target: WritableTarget,
    #[command(flatten)]
    range: Range,
    /// Keep the space allocated
    #[arg(long)]
    no_unmap: bool,
    /// Fail if zeroing would be no faster than writing
    #[arg(long)]
    fast: bool,
    /// Use Force Unit Access instead of a flush
    #[arg(long)]
    fua: bool,
}

impl Zero {
    pub(super) fn run(self) -> CommandResult {
        let device = self.target.open()?;
        let Range { offset, length } = self.range;
        devices::check_range(&device, "zero", offset, length)?;
        let mut flags = Flags::empty();
        flags.set(Flags::NO_UNMAP, self.no_unmap);
        flags.set(Flags::NO_FALLBACK, self.fast);
        flags.set(Flags::FUA, self.fua);
        let zeroed = device.write_zeroes(offset, length, flags);
        zeroed.map_err(|error| devices::explain_alignment(&device, error))?;
        if !self.fua {
            device.flush()?;
        }
        Ok(())
    }
}
