//! Dispatching new jobs. A read or an in-place overwrite of one contiguous range goes straight to
//! the backing queue, which is the fast path. An extent query is answered from memory, and every
//! other job becomes a [`Task`].

#![allow(unsafe_code, reason = "passes a job's memory to the backing queue as a raw request")]

use blkring_core::driver::Job;
use blkring_core::{Command, ErrorKind, Extent, Flags, Op, Request};

use super::Shared;
use super::backing_queue::BackingQueue;
use super::task::{CommitWait, JobId, JobMemory, Task, Work};
use crate::volume::Host;
use crate::volume::meta::BEYOND_END;
use crate::volume::meta::catalog::Image;

/// The most map lookups for one extent query. If they run out, the reply covers only the start of
/// the range.
const MAX_EXTENT_LOOKUPS: usize = 16 << 10;

impl<H: Host> BackingQueue<H> {
    /// Starts a job. Returns true if it is in flight, and false if it has already been finished.
    /// `LARGE_BLOCKS` says whether the device demands more alignment than the volume.
    #[inline]
    pub(super) fn dispatch<const LARGE_BLOCKS: bool>(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        capacity: u64,
        handle_id: u32,
        job: Job<'_>,
    ) -> bool {
        let (Command { op, offset, len, .. }, job_id) =
            (job.command(), JobId { handle_id, index: job.index() as u16 });
        let target = match op {
            Op::Read => shared.resolve_read(image, offset, len),
            Op::Write => shared.resolve_overwrite(image, offset, len),
            _ => None,
        };
        if let Some(target) = target.filter(|target| target.len == len && offset + len <= capacity)
            && self.has_free_slot()
            && self.ready.is_empty()
            && let Some(memory) = job.contiguous()
            && (!LARGE_BLOCKS || shared.alignment.accepts(offset, memory))
        {
            // SAFETY: `op` is the job's own read or write. The job owns the memory, and is finished
            // only after this request has completed.
            self.send_whole_job(unsafe { Request::raw(op, target.offset, memory) }, job_id);
            return true;
        }
        self.dispatch_as_task(shared, image, capacity, job_id, job)
    }

    #[cold]
    fn dispatch_as_task(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        capacity: u64,
        job_id: JobId,
        mut job: Job<'_>,
    ) -> bool {
        let Command { op, flags, offset, len, .. } = job.command();
        let range = |work| Task { offset, len, ..Task::new(job_id, work) };
        // SAFETY: the job is finished only after all of its tasks have ended, and a task ends only
        // when it has no command at the device.
        let transfer = |work| Task { memory: unsafe { JobMemory::from_job(&job) }, ..range(work) };
        let task = match op {
            // A rollback has made the volume smaller since the request was checked.
            _ if offset + len > capacity => {
                job.finish(Err(BEYOND_END));
                return false;
            }
            Op::Read => transfer(Work::Read),
            Op::Write => transfer(Work::Write),
            Op::Discard => range(Work::Discard),
            Op::WriteZeroes if !flags.contains(Flags::NO_UNMAP) => range(Work::UnmapOrZero),
            Op::WriteZeroes if !flags.contains(Flags::NO_FALLBACK) => range(Work::WriteZeroes),
            Op::Flush => flush_task(shared, image, job_id),
            Op::Extents => {
                let count = shared.extents(image, &mut job);
                job.finish(Ok(count));
                return false;
            }
            _ => {
                job.finish(Err(ErrorKind::Unsupported.into()));
                return false;
            }
        };
        self.begin_job(task);
        true
    }
}

/// Creates the task for a flush, which first waits for the commit of the volume's last metadata
/// change. If that commit has not begun, its own device flush covers all completed writes. One that
/// has begun may have flushed before those writes completed, so the task then flushes again.
fn flush_task<H: Host>(shared: &Shared<H>, image: &Image, job_id: JobId) -> Task {
    let state = shared.state();
    let generation = state.metadata.catalog.get(image.slot).generation;
    let work = if generation == state.metadata.generation { Work::WaitOnly } else { Work::Flush };
    Task { wait: Some(CommitWait { generation, for_release: false }), ..Task::new(job_id, work) }
}

impl<H: Host> Shared<H> {
    /// Fills the job's buffer with extents, and returns how many.
    fn extents(&self, image: &Image, job: &mut Job<'_>) -> u64 {
        let Command { mut offset, len, .. } = job.command();
        let (end, records) = (offset + len, job.records::<{ Extent::RECORD_BYTES }>());
        let (mut count, mut last) = (0, None);
        for _ in 0..MAX_EXTENT_LOOKUPS {
            let (allocated, len) = self.block_status(image, offset, end - offset);
            let before = last.filter(|last: &Extent| last.allocated == allocated);
            if len == 0 || (before.is_none() && count == records.len()) {
                break;
            }
            count += usize::from(before.is_none());
            let extent =
                Extent::new(len + before.map_or(0, |last| last.len), allocated, !allocated);
            (records[count - 1], last, offset) = (extent.to_record(), Some(extent), offset + len);
        }
        count as u64
    }
}
