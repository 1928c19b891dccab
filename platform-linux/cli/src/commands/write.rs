//! `blkring write`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;

use blkring::{Context, Device, Error, ErrorKind, Result, Uri, parse_size};

use super::WritableTarget;
use crate::failure::CommandResult;
use crate::{devices, identity, image_format};

const CHUNK_BYTES: u64 = 1 << 20;
/// How much of a pipe is read before anything is written, to learn whether all of it fits.
const LOOK_AHEAD_BYTES: u64 = 64 << 20;

/// Copy standard input to any offset of a device, then flush
#[derive(clap::Args)]
pub(crate) struct Write {
    #[command(flatten)]
    target: WritableTarget,
    /// The offset at which to start writing
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    offset: u64,
}

impl Write {
    pub(super) fn run(self) -> CommandResult {
        let uri = Uri::parse(&self.target.uri)?;
        let device = self.target.open()?;
        let known_len = input_len();
        let len = known_len.unwrap_or(0);
        devices::check_range(&device, "write", self.offset, len)?;
        check_zones(&device, self.offset, len)?;
        device.check_write_end(self.offset, len).context(format_args!("cannot write to {uri}"))?;
        if known_len.is_some() {
            // Writing a file onto itself would read back the new data, without end if it can grow.
            identity::check_distinct(&Uri::new("file", "/dev/stdin"), &uri)?;
        }
        let first_chunk = if known_len.is_some() { CHUNK_BYTES } else { LOOK_AHEAD_BYTES };
        let written = self.copy_input(&device, first_chunk);
        let flushed = device.flush();
        Ok(written.and(flushed)?)
    }

    fn copy_input(&self, device: &Device, first_chunk: u64) -> Result<()> {
        let mut offset = self.offset;
        // Every later chunk starts on a block boundary.
        let mut wanted = first_chunk + offset.wrapping_neg() % CHUNK_BYTES;
        let mut chunk = Vec::new();
        loop {
            let space = devices::end_of(device).saturating_sub(offset);
            // Reading one byte more than fits detects input that is too long.
            let limit = if space <= wanted { space + 1 } else { wanted };
            read_input(&mut chunk, limit)?;
            if chunk.len() as u64 > space {
                return Err(too_long(device, offset - self.offset));
            }
            if offset == self.offset {
                image_format::warn_unless_raw("standard input", &chunk);
            }
            write_chunk(device, offset, &chunk)?;
            if (chunk.len() as u64) < limit {
                return Ok(());
            }
            (offset, wanted) = (offset + limit, CHUNK_BYTES);
        }
    }
}

/// Splits a range at zone boundaries, which a single write may not cross. Yields offsets and
/// lengths.
fn split_by_zone(device: &Device, offset: u64, len: u64) -> impl Iterator<Item = (u64, u64)> {
    let zone_bytes = device.limits().zones.map_or(u64::MAX, |zones| zones.size);
    let piece = move |start: u64| {
        let left = offset + len - start;
        (left != 0).then(|| (start, left.min(zone_bytes - start % zone_bytes)))
    };
    std::iter::successors(piece(offset), move |(start, len)| piece(start + len))
}

/// Refuses a range that exceeds a zone's capacity, before any write pointer has moved.
fn check_zones(device: &Device, offset: u64, len: u64) -> Result<()> {
    let Some(zones) = device.limits().zones else { return Ok(()) };
    if split_by_zone(device, offset, len).any(|(start, len)| zones.is_overrun_by(start, len)) {
        let error = Error::from(ErrorKind::ZoneBoundary);
        return Err(error.context(format_args!("cannot write {len} bytes at {offset}")));
    }
    Ok(())
}

fn write_chunk(device: &Device, offset: u64, chunk: &[u8]) -> Result<()> {
    check_zones(device, offset, chunk.len() as u64)?;
    split_by_zone(device, offset, chunk.len() as u64).try_for_each(|(start, len)| {
        device.write_at(start, &chunk[(start - offset) as usize..][..len as usize])
    })
}

fn too_long(device: &Device, written: u64) -> Error {
    let message = format!(
        "the input goes beyond the end of the device, which has {} bytes",
        device.capacity()
    );
    Error::new(ErrorKind::OutOfRange, message).hint(match written {
        0 => "nothing was written".to_owned(),
        _ => format!("its first {written} bytes were written"),
    })
}

/// Replaces `bytes` with standard input, up to its end or `limit`.
pub(super) fn read_input(bytes: &mut Vec<u8>, limit: u64) -> Result<()> {
    bytes.clear();
    io::stdin().take(limit).read_to_end(bytes).map(drop).context("cannot read standard input")
}

/// How much is left of standard input, if it is a file or a block device.
fn input_len() -> Option<u64> {
    let mut file = File::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
    let metadata = file.metadata().ok()?;
    // Files in /proc report a length of zero although they have contents.
    let has_len = metadata.is_file() && metadata.len() != 0;
    if !has_len && !metadata.file_type().is_block_device() {
        return None;
    }
    let start = file.stream_position().ok()?;
    let end = file.seek(SeekFrom::End(0)).ok()?;
    file.seek(SeekFrom::Start(start)).ok()?;
    Some(end.saturating_sub(start))
}
