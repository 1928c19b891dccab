//! `blkring read`.

use blkring::Uri;

use super::{Range, Target};
use crate::devices;
use crate::failure::CommandResult;
use crate::output::Out;

const CHUNK_BYTES: u64 = 256 << 10;

/// Copy any range of a device to standard output
#[derive(clap::Args)]
pub(crate) struct Read {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    range: Range,
}

impl Read {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let device = devices::open_source(&Uri::parse(&self.target.uri)?)?;
        let Range { mut offset, length } = self.range;
        devices::check_range(&device, "read", offset, length)?;
        let end = offset + length;
        let mut chunk = vec![0; CHUNK_BYTES.min(length) as usize];
        while offset < end {
            // End each chunk on a chunk boundary, so that only the first and last can be
            // misaligned.
            let len = (end - offset).min(CHUNK_BYTES - offset % CHUNK_BYTES);
            let bytes = &mut chunk[..len as usize];
            device.read_at(offset, bytes)?;
            out.write_all(bytes)?;
            offset += len;
        }
        Ok(())
    }
}
