//! Taking a job in. A plain transfer goes straight to the device, and the rest become tasks.

use blkring_core::driver::Job;
use blkring_core::{Command, ErrorKind, Extent, Flags, Op, Request};

use super::Shared;
use super::lane::Lane;
use super::task::{Memory, Owner, Task, Wait, Work};
use crate::volume::Host;
use crate::volume::meta::BEYOND_END;
use crate::volume::meta::catalog::Image;

/// The most lookups for one request for extents. Its answer may end early.
const EXTENT_LOOKUPS: usize = 16 << 10;

impl<H: Host> Lane<H> {
    /// Returns whether the job is now in flight.
    #[inline]
    pub(super) fn take_job(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        capacity: u64,
        port: u32,
        job: Job<'_>,
    ) -> bool {
        let (Command { op, offset, len, .. }, owner) =
            (job.command(), Owner { port, job: job.index() as u16 });
        let run = match op {
            Op::Read => shared.readable(image, offset, len),
            Op::Write => shared.writable(image, offset, len),
            _ => None,
        };
        if let Some(run) = run.filter(|run| run.len == len && offset + len <= capacity)
            && self.has_room()
            && self.ready.is_empty()
            && let Some(memory) = job.contiguous()
        {
            // SAFETY: the job owns the memory, and is ended only after this request completes.
            self.send_whole(unsafe { Request::raw(op, run.offset, memory) }, owner);
            return true;
        }
        self.take_as_task(shared, image, capacity, owner, job)
    }

    #[cold]
    fn take_as_task(
        &mut self,
        shared: &Shared<H>,
        image: &Image,
        capacity: u64,
        owner: Owner,
        mut job: Job<'_>,
    ) -> bool {
        let Command { op, flags, offset, len, .. } = job.command();
        let range = |work| Task { offset, len, ..Task::new(owner, work) };
        // SAFETY: the job is ended only when the last of its tasks has.
        let transfer = |work| Task { memory: unsafe { Memory::of(&job) }, ..range(work) };
        let task = match op {
            // A rollback has made the volume smaller since the request was checked.
            _ if offset + len > capacity => Err(Err(BEYOND_END)),
            Op::Read => Ok(transfer(Work::Read)),
            Op::Write => Ok(transfer(Work::Write)),
            Op::Discard => Ok(range(Work::Discard)),
            Op::WriteZeroes if !flags.contains(Flags::NO_UNMAP) => Ok(range(Work::Zero)),
            Op::WriteZeroes if !flags.contains(Flags::NO_FALLBACK) => Ok(range(Work::Clear)),
            Op::Flush => Ok(flush_task(shared, image, owner)),
            Op::Extents => Err(Ok(shared.extents(image, &mut job))),
            _ => Err(Err(ErrorKind::Unsupported.into())),
        };
        task.map(|task| self.begin(task)).map_err(|answer| job.finish(answer)).is_ok()
    }
}

/// A commit that has yet to begin flushes the device itself. One that has begun may have done so
/// before the writes that this flush must cover.
fn flush_task<H: Host>(shared: &Shared<H>, image: &Image, owner: Owner) -> Task {
    let state = shared.state();
    let generation = state.metadata.catalog.get(image.slot).generation;
    let work = if generation == state.metadata.generation { Work::Nothing } else { Work::Flush };
    Task { wait: Some(Wait { generation, for_release: false }), ..Task::new(owner, work) }
}

impl<H: Host> Shared<H> {
    /// Fills the job's buffer with extents, and returns how many.
    fn extents(&self, image: &Image, job: &mut Job<'_>) -> u64 {
        let Command { mut offset, len, .. } = job.command();
        let (end, records) = (offset + len, job.records::<{ Extent::RECORD_BYTES }>());
        let (mut count, mut last) = (0, None);
        for _ in 0..EXTENT_LOOKUPS {
            let (allocated, len) = self.status(image, offset, end - offset);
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
