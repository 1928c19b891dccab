//! Memory that goes to the kernel with a job, such as the array that describes a vectored one.

use std::ptr::NonNull;

use crate::driver::Job;
use crate::memory::Pages;
use crate::{MemoryRules, Result};

/// One area for each job, since the kernel may read it long after submission. Pages that no
/// request has used take no memory.
pub(crate) struct Scratch {
    pages: Option<Pages>,
    area_bytes: usize,
}

impl Scratch {
    /// No area is smaller.
    pub(crate) const MIN_BYTES: usize = 512;

    pub(crate) fn new(depth: usize, max_segments: u32) -> Result<Self> {
        let array_bytes = max_segments as usize * size_of::<libc::iovec>();
        let area_bytes = array_bytes.max(Self::MIN_BYTES).next_power_of_two();
        let pages = Pages::new(depth * area_bytes, &MemoryRules::default())?;
        Ok(Self { pages: Some(pages), area_bytes })
    }

    /// The job's area, aligned to [`MIN_BYTES`](Self::MIN_BYTES).
    pub(crate) fn area(&self, job: &Job<'_>) -> NonNull<u8> {
        let all = self.pages.as_ref().expect("the queue has not stopped").span();
        assert!(job.index() < all.len / self.area_bytes, "the queue is deeper than its channel");
        // SAFETY: the area lies within the pages.
        unsafe { all.start.add(job.index() * self.area_bytes) }
    }

    /// Describes the job's memory in its area. Returns the address and the number of `iovec`s.
    pub(crate) fn describe(&mut self, job: &Job<'_>) -> (u64, u32) {
        let (array, mut count) = (self.area(job).cast::<libc::iovec>(), 0);
        for segment in job.segments().take(self.area_bytes / size_of::<libc::iovec>()) {
            let iovec = libc::iovec { iov_base: segment.as_ptr().cast(), iov_len: segment.len() };
            // SAFETY: the place is within the area, which belongs to this job alone.
            unsafe { array.add(count).write(iovec) };
            count += 1;
        }
        (array.as_ptr().expose_provenance() as u64, count as u32)
    }

    /// Keeps the memory for ever, because the kernel has not let go of it.
    pub(crate) fn leak(&mut self) {
        std::mem::forget(self.pages.take());
    }
}
