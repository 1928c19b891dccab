//! The part of BAR 0 that the server lets the client map.

use blkring_drivers::hal::Register;
use blkring_drivers::nvme::spec::registers::DOORBELLS;
use rustix::fs::{FileType, fstat};

use super::client::Bar;
use super::connection::malformed;
use crate::sys::mmap::{Mmap, page_size};
use crate::{Context, Result};

/// A limit on the mapping, larger than the doorbells of all queues at any stride in practical use.
const MAX_BYTES: u64 = 1 << 24;

pub(super) struct Doorbells {
    memory: Mmap,
    /// Where in the BAR the mapping begins.
    offset: usize,
}

impl Doorbells {
    /// Maps the area that holds the first doorbell, if there is one.
    pub(super) fn map(bar: &Bar) -> Result<Option<Self>> {
        let area = bar.mappable.iter().find(|area| area.contains(&(DOORBELLS as u64)));
        let (Some(area), Some((file, file_offset))) = (area, &bar.file) else { return Ok(None) };
        let (start, end) = (file_offset.saturating_add(area.start), area.end.min(MAX_BYTES));
        if !start.is_multiple_of(page_size() as u64) {
            return Ok(None);
        }
        // Touching a page beyond the end of a file raises SIGBUS.
        let stat = fstat(file)?;
        let is_file = FileType::from_raw_mode(stat.st_mode).is_file();
        if end > bar.bytes || is_file && file_offset.saturating_add(end) > stat.st_size as u64 {
            return Err(malformed("the doorbells lie outside their BAR or their file"));
        }
        let memory = Mmap::shared(file, start, (end - area.start) as usize);
        let memory = memory.context("cannot map the doorbells")?;
        Ok(Some(Self { memory, offset: area.start as usize }))
    }

    /// The register at `offset` in the BAR, which must not be used after `self` is dropped.
    #[allow(unsafe_code, reason = "treats a shared mapping as device registers")]
    pub(super) fn register(&self, offset: usize) -> Option<Register<u32>> {
        // SAFETY: the mapping holds this device's registers, and only its driver is given them. The
        // driver keeps the transport, and so `self`, alive for as long as it uses them.
        unsafe { self.memory.registers() }.register(offset.checked_sub(self.offset)?)
    }
}
