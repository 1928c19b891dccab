//! `blkring nvme format`.

use blkring::nvme::{Admin, BlockFormat, FormatOptions};
use blkring::{Result, Uri, parse_size};

use crate::commands::Target;
use crate::devices;
use crate::failure::{CommandResult, invalid_input};
use crate::output::Out;

/// Format a namespace, which destroys all its data
#[derive(clap::Args)]
pub(crate) struct Format {
    #[command(flatten)]
    target: Target,
    /// Change to blocks of this size, without metadata [default: keep the format]
    #[arg(long, value_name = "BYTES", value_parser = parse_block_size)]
    block_size: Option<u32>,
    /// Confirm that the data may be lost; a namespace that is in use is still refused
    #[arg(long)]
    force: bool,
}

fn parse_block_size(text: &str) -> Result<u32> {
    match parse_size(text)? {
        bytes @ 512..=65536 if bytes.is_power_of_two() => Ok(bytes as u32),
        _ => Err(invalid_input("a block size is a power of two from 512 to 64k")),
    }
}

impl Format {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let uri = Uri::parse(&self.target.uri)?;
        if !self.force {
            let error = invalid_input(format_args!("formatting {uri} would destroy all its data"));
            return Err(error.hint("--force confirms that").into());
        }
        let admin = Admin::from_uri(&devices::claim_unless_off(&uri, devices::EXCLUSIVE_OFF)?)?;
        let mut options = FormatOptions::default();
        options.blocks = self.block_size.map(BlockFormat::new);
        let nsid = admin.format(options)?;
        let blocks = self.block_size.map(|bytes| format!(" with blocks of {bytes} bytes"));
        Ok(writeln!(out, "formatted namespace {nsid}{}", blocks.unwrap_or_default())?)
    }
}
