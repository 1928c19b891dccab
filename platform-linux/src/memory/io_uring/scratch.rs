//! Per-job scratch memory that an SQE can point to, such as the `iovec` array of a vectored
//! request.

#![allow(unsafe_code, reason = "writes to raw pages that the kernel reads")]

use std::ptr::NonNull;

use crate::driver::Job;
use crate::memory::Pages;
use crate::{MemoryRules, Result};

/// One area for each job, because the kernel may read it long after submission. Pages are allocated
/// on first use.
pub(crate) struct Scratch {
    pages: Option<Pages>,
    area_bytes: usize,
}

impl Scratch {
    /// The minimum size of an area.
    pub(crate) const MIN_BYTES: usize = 512;

    pub(crate) fn new(depth: usize, max_segments: u32) -> Result<Self> {
        let array_bytes = max_segments as usize * size_of::<libc::iovec>();
        let area_bytes = array_bytes.max(Self::MIN_BYTES).next_power_of_two();
        let pages = Pages::new(depth * area_bytes, &MemoryRules::default())?;
        Ok(Self { pages: Some(pages), area_bytes })
    }

    /// The job's area, aligned to [`MIN_BYTES`](Self::MIN_BYTES).
    pub(crate) fn area(&self, job: &Job<'_>) -> NonNull<u8> {
        let span = self
            .pages
            .as_ref()
            .expect("scratch memory is leaked only after the queue has stopped")
            .span();
        assert!(job.index() < span.len / self.area_bytes, "the queue is deeper than its channel");
        // SAFETY: the assertion above shows that the offset is within the pages.
        unsafe { span.start.add(job.index() * self.area_bytes) }
    }

    /// Writes an `iovec` for each of the job's segments to its area. Returns the array's address
    /// and length.
    pub(crate) fn write_iovecs(&mut self, job: &Job<'_>) -> (u64, u32) {
        let (array, mut count) = (self.area(job).cast::<libc::iovec>(), 0);
        for segment in job.segments().take(self.area_bytes / size_of::<libc::iovec>()) {
            let iovec = libc::iovec { iov_base: segment.as_ptr().cast(), iov_len: segment.len() };
            // SAFETY: `take` keeps `count` within the area, which only this job uses.
            unsafe { array.add(count).write(iovec) };
            count += 1;
        }
        (array.as_ptr().expose_provenance() as u64, count as u32)
    }

    /// Leaks the scratch memory, which the kernel may still use, unless its ring has been drained.
    /// Returns `is_drained`.
    pub(crate) fn leak_unless(&mut self, is_drained: bool) -> bool {
        if !is_drained {
            std::mem::forget(self.pages.take());
        }
        is_drained
    }
}
