//! Finds a regular file's data and holes with `SEEK_DATA` and `SEEK_HOLE`, at the cost of one
//! search for each record.

use std::ops::Range;

use rustix::fs::{SeekFrom, Stat, fstat, seek};
use rustix::io::{Errno, Result};

use super::OpenFile;
use super::blocking::CommandResult;
use crate::sys::os_error;
use crate::sys::sync::lock;
use crate::{Command, Extent};

/// The size, block count and change time of a file, which show whether it has changed.
type FileVersion = [u64; 4];

fn version(status: &Stat) -> FileVersion {
    [status.st_size as _, status.st_blocks as _, status.st_ctime as _, status.st_ctime_nsec as _]
}

/// The last run of data that reached past the end of a request. `SEEK_HOLE` takes no bound, so
/// without this, a walk over a full file in short ranges would search the rest of it each time. If
/// a change ever went unnoticed, a hole would be reported as data, which is safe.
#[derive(Default)]
pub(super) struct DataRun {
    range: Range<u64>,
    version: FileVersion,
}

impl OpenFile {
    /// Fills `records` with extents of whole blocks. A block that holds any data counts as data.
    pub(super) fn extents(
        &self,
        command: Command,
        records: &mut [[u8; Extent::RECORD_BYTES]],
    ) -> CommandResult {
        let status = fstat(&self.fd).map_err(os_error)?;
        let block = u64::from(self.geometry.limits.request_alignment);
        // The searches would report what a file has lost by shrinking as a hole.
        self.check_within((status.st_size as u64).next_multiple_of(block), command)?;
        let (mut position, end, mut count) = (command.offset, command.offset + command.len, 0);
        // After a hole, this is where the data begins.
        let mut next_data = None;
        for record in records {
            if position == end {
                break;
            }
            let data = match next_data.take() {
                Some(data) => data,
                None => self.find_data(position).map_err(os_error)?.clamp(position, end),
            };
            let extent = if data - position >= block {
                next_data = Some(data);
                Extent::hole((data - position) / block * block)
            } else {
                let hole = self.find_hole(data, end, version(&status)).map_err(os_error)?;
                Extent::data((hole.clamp(position, end) - position).max(1).next_multiple_of(block))
            };
            *record = extent.to_record();
            position += extent.len;
            count += 1;
        }
        Ok(count)
    }

    fn find_data(&self, start: u64) -> Result<u64> {
        self.search(SeekFrom::Data(start), start)
    }

    /// Finds the end of the data at `start`, for a request that ends at `end`.
    fn find_hole(&self, start: u64, end: u64, version: FileVersion) -> Result<u64> {
        let last = lock(&self.last_data_run);
        if last.version == version && last.range.contains(&start) {
            return Ok(last.range.end);
        }
        drop(last);
        let hole = self.search(SeekFrom::Hole(start), u64::MAX)?;
        if (end..u64::MAX).contains(&hole) {
            *lock(&self.last_data_run) = DataRun { range: start..hole, version };
        }
        Ok(hole)
    }

    /// Returns `u64::MAX` if there is nothing to find, and `if_unsupported` if the file system
    /// cannot search.
    fn search(&self, what: SeekFrom, if_unsupported: u64) -> Result<u64> {
        match seek(&self.fd, what) {
            Err(Errno::NXIO) => Ok(u64::MAX),
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(if_unsupported),
            result => result,
        }
    }
}
