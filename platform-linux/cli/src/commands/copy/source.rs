//! The source of a copy, and the checks that all of it is copied as the user expects.

use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;

use blkring::{Context, Device, Error, ErrorKind, Request, Result, Uri};

use crate::failure::invalid_input;
use crate::{devices, image_format, output};

pub(super) struct Source<'a> {
    uri: &'a Uri,
    pub(super) device: Device,
    /// The capacity when the copy started.
    capacity: u64,
    offset: u64,
    /// The number of bytes to copy.
    pub(super) len: u64,
    /// Whether the user asked for everything up to the end.
    is_open_ended: bool,
}

impl<'a> Source<'a> {
    /// Opens the device, and checks that it has the range.
    pub(super) fn open(uri: &'a Uri, offset: u64, length: Option<u64>) -> Result<Self> {
        let device = devices::open_source(uri)?;
        let capacity = device.capacity();
        let len = length.unwrap_or(capacity.saturating_sub(offset));
        devices::check_range(&device, "copy", offset, len)?;
        if capacity == 0 && length.is_none() && has_contents(uri) {
            let message = format!("cannot copy {uri}: it has contents, but reports a size of 0");
            return Err(invalid_input(message).hint("pipe it to `blkring write`"));
        }
        Ok(Self { uri, device, capacity, offset, len, is_open_ended: length.is_none() })
    }

    /// Warns if the source is an image that is not raw. A zoned source is not examined, because a
    /// read above a write pointer may fail.
    pub(super) fn check_format(&self) -> Result<()> {
        let limits = self.device.limits();
        if self.offset != 0 || self.len == 0 || limits.zones.is_some() {
            return Ok(());
        }
        let len = self.len.min(image_format::HEADER_BYTES);
        let buffer =
            self.device.buffer(len.next_multiple_of(devices::block_bytes(&limits)) as usize)?;
        let read = self.device.execute(Request::read(0, buffer))?;
        let header = read.try_into_buffer().context("cannot read at 0")?;
        image_format::warn_unless_raw(self.uri, &header);
        Ok(())
    }

    /// Checks, after the copy, whether the source has changed its size. A file reports the part
    /// that was cut off as a hole, so no read need have failed.
    pub(super) fn check_size(&self) -> Result<()> {
        let (before, after) = (self.capacity, self.device.capacity());
        if after < before.min(self.offset + self.len) {
            let message = format!("the source shrank from {before} to {after} bytes meanwhile");
            return Err(Error::new(ErrorKind::OutOfRange, message));
        }
        if after > before && self.is_open_ended {
            output::warn(format_args!(
                "{} grew from {before} to {after} bytes during the copy, which lacks the new part",
                self.uri
            ));
        }
        Ok(())
    }
}

/// Whether `uri` is a file from which a byte can be read. Files in /proc have a size of 0.
fn has_contents(uri: &Uri) -> bool {
    let open =
        || std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(uri.path());
    uri.scheme() == "file" && open().and_then(|mut file| file.read_exact(&mut [0])).is_ok()
}
