//! Writes to a zoned device in pieces that the kernel does not split.
//!
//! The kernel sends the pieces of a split write together. Before Linux 6.10 they can then overtake
//! each other and miss the write pointer, unless the I/O scheduler is mq-deadline. Where the kernel
//! does keep their order, it allows one write at a time for each zone, so little is lost here.

use std::io::IoSlice;

use rustix::io::{pwritev, retry_on_intr};

use super::OpenFile;
use super::blocking::CommandResult;
use super::geometry::MAX_SEGMENTS;
use crate::Command;
use crate::sys::mmap::page_size;
use crate::sys::sysfs::Sysfs;

/// The most that the kernel puts in one request to a device.
#[derive(Clone, Copy)]
pub(super) struct RequestLimits {
    max_bytes: usize,
    /// Each page of memory may be a segment of its own.
    max_pages: usize,
    /// Two buffers can share a request only if these bits are clear in the addresses where they
    /// meet.
    boundary_mask: usize,
    granularity_bytes: usize,
}

impl RequestLimits {
    pub(super) fn of(disk: &Sysfs, granularity_bytes: u32) -> Self {
        /// The most pages in one bio.
        const BIO_MAX_VECS: usize = 256;
        let number = |name| disk.number::<usize>(name);
        Self {
            max_bytes: number("queue/max_sectors_kb").unwrap_or(64).saturating_mul(1024),
            max_pages: number("queue/max_segments").unwrap_or(32).min(BIO_MAX_VECS),
            // sysfs has this from Linux 5.13. NVMe's boundary is the usual one.
            boundary_mask: number("queue/virt_boundary_mask").unwrap_or(4095),
            granularity_bytes: granularity_bytes.max(1) as usize,
        }
    }

    /// How many bytes at the start of `slices` to write with one call. It is at least one unit of
    /// the write granularity, and so may be more than `slices` hold.
    fn first_piece_bytes(&self, slices: &[IoSlice<'_>]) -> usize {
        let page_bytes = page_size();
        let (mut len, mut free_pages, mut previous_end) = (0, self.max_pages, None);
        for slice in slices {
            let start = slice.as_ptr().addr();
            let has_gap = previous_end.is_some_and(|end| (end | start) & self.boundary_mask != 0);
            if has_gap || free_pages == 0 {
                break;
            }
            let skipped = start % page_bytes;
            let taken = slice.len().min(free_pages * page_bytes - skipped);
            free_pages -= (skipped + taken).div_ceil(page_bytes);
            len += taken;
            previous_end = Some(start + taken);
        }
        (len.min(self.max_bytes) / self.granularity_bytes).max(1) * self.granularity_bytes
    }
}

impl OpenFile {
    /// Writes all of `slices`, which hold the data of `command`. The queue cannot be left to submit
    /// a remainder, because later writes to the zone would overtake it.
    pub(super) fn write_zoned(
        &self,
        limits: &RequestLimits,
        command: Command,
        mut slices: &mut [IoSlice<'_>],
    ) -> CommandResult {
        let mut rest = command;
        while rest.len != 0 {
            let mut wanted = limits.first_piece_bytes(slices);
            let (mut piece, mut count) = ([IoSlice::new(&[]); MAX_SEGMENTS], 0);
            for (part, slice) in piece.iter_mut().zip(&*slices) {
                if wanted == 0 {
                    break;
                }
                *part = IoSlice::new(&slice[..slice.len().min(wanted)]);
                wanted -= part.len();
                count += 1;
            }
            let written = retry_on_intr(|| pwritev(&self.fd, &piece[..count], rest.offset))
                .map_err(|errno| self.decode_errno(rest, errno))?;
            if written == 0 {
                break;
            }
            IoSlice::advance_slices(&mut slices, written);
            rest.offset += written as u64;
            rest.len -= written as u64;
        }
        Ok(command.len - rest.len)
    }
}
