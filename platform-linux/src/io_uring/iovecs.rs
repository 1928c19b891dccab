//! The arrays that describe vectored requests to the kernel.

use crate::backend::Pages;
use crate::driver::Job;
use crate::{MemoryRules, Result};

/// One array for each job, since the kernel may read it long after submission. Pages that no
/// request has used take no memory.
pub(crate) struct Iovecs {
    pages: Pages,
    depth: usize,
    max_segments: usize,
}

impl Iovecs {
    pub(crate) fn new(depth: usize, max_segments: u32) -> Result<Self> {
        let max_segments = max_segments as usize;
        let len = depth * max_segments * size_of::<libc::iovec>();
        Ok(Self { pages: Pages::new(len, &MemoryRules::default())?, depth, max_segments })
    }

    /// Describes the job's memory. Returns the array's address and its number of entries.
    pub(crate) fn describe(&mut self, job: &Job<'_>) -> (u64, u32) {
        assert!(job.index() < self.depth, "the queue is deeper than its channel");
        let all = self.pages.span().start.cast::<libc::iovec>();
        // SAFETY: the array lies within the pages, and belongs to this job alone.
        let array = unsafe { all.add(job.index() * self.max_segments) };
        let mut count = 0;
        for segment in job.segments().take(self.max_segments) {
            let iovec = libc::iovec { iov_base: segment.as_ptr().cast(), iov_len: segment.len() };
            // SAFETY: as above, and `count` is below the array's length.
            unsafe { array.add(count).write(iovec) };
            count += 1;
        }
        (array.as_ptr().expose_provenance() as u64, count as u32)
    }
}
