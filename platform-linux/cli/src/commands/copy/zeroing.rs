//! Zeroes the holes of a copy on a target where zeroing could allocate space, such as an LVM thin
//! volume. What reads as zeros already is left alone.
//!
//! This runs only once all data is written. A thin pool that does not clear new chunks reads an
//! unallocated chunk as zeros, but exposes old data in it as soon as any part of it is written.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blkring::backend::lock;
use blkring::{Completion, Context, Device, ErrorKind, Flags, Queue, Request, Result};

use super::{Job, WRITE_BEHIND_BYTES, is_zero, within};
use crate::devices;

const DEPTH: usize = 8;
/// The most that one request reads for comparison.
const READ_BYTES: u64 = 1 << 20;

/// The holes that the pipelines leave for [`finish`].
pub(super) struct DeferredHoles {
    holes: Mutex<Vec<Range<u64>>>,
    takes_all: bool,
    is_zeroing_slow: AtomicBool,
}

impl DeferredHoles {
    pub(super) fn new(target: &Device) -> Self {
        let limits = target.limits();
        Self {
            holes: Mutex::default(),
            // An NBD server's fast zeroing may allocate too, as qemu-nbd's does by default.
            takes_all: target.driver() == "nbd" && limits.extents,
            is_zeroing_slow: AtomicBool::new(limits.max_write_zeroes == 0),
        }
    }

    /// Whether every hole is to be deferred, without an attempt at [`fast_zeroes`].
    pub(super) fn takes_all(&self) -> bool {
        self.takes_all
    }

    /// Whether the target is known to zero by writing zeros.
    pub(super) fn is_zeroing_slow(&self) -> bool {
        self.is_zeroing_slow.load(Ordering::Relaxed)
    }

    pub(super) fn add(&self, hole: Range<u64>) {
        lock(&self.holes).push(hole);
    }

    /// Adds a hole for which the target has refused [`fast_zeroes`].
    pub(super) fn add_refused(&self, hole: Range<u64>) {
        self.is_zeroing_slow.store(true, Ordering::Relaxed);
        self.add(hole);
    }

    /// Removes the holes, and returns them in order, with adjacent ones joined.
    fn take(&self) -> Vec<Range<u64>> {
        let mut holes = std::mem::take(&mut *lock(&self.holes));
        holes.sort_unstable_by_key(|hole| hole.start);
        holes.dedup_by(|next, previous| {
            let is_adjacent = previous.end == next.start;
            if is_adjacent {
                previous.end = next.end;
            }
            is_adjacent
        });
        holes
    }
}

/// A request that zeroes `hole`, or fails with `Unsupported` if zeros would have to be written.
pub(super) fn fast_zeroes(hole: &Range<u64>) -> Request {
    Request::write_zeroes(hole.start, hole.end - hole.start).flags(Flags::NO_FALLBACK)
}

/// Whether a request made by [`fast_zeroes`] was refused because it would not be fast.
pub(super) fn is_refusal(completion: &Completion) -> bool {
    completion.result.is_err_and(|error| error.kind() == ErrorKind::Unsupported)
}

/// Makes the deferred holes read as zeros.
pub(super) fn finish(job: &Job) -> Result<()> {
    let holes = without_reported_zeros(job.target, job.deferred.take());
    if holes.is_empty() {
        return Ok(());
    }
    job.target.close_sync_queue();
    let mut queue = job.target.queue(DEPTH)?;
    zero_fast(job, &mut queue, &holes)?;
    let holes = job.deferred.take();
    if holes.is_empty() {
        return Ok(());
    }
    job.progress.set_prefix("zeroing");
    job.progress.set_length(holes.iter().map(|hole| hole.end - hole.start).sum());
    job.progress.reset();
    // The reads must see the device itself after the data has reached it, and not cached pages.
    queue.execute(Request::flush())?.result.context("cannot flush")?;
    job.destination.write_behind();
    zero_where_needed(job, &mut queue, &holes)
}

/// Makes the copy's partial last block, from `position`, read as zeros.
pub(super) fn zero_tail(job: &Job, position: u64) -> Result<()> {
    let mut tail = vec![0; (job.len - position) as usize];
    if tail.is_empty() || job.destination.is_zeroed() {
        return Ok(());
    }
    job.target.flush()?;
    job.target.read_at(position, &mut tail)?;
    if is_zero(&tail) {
        return Ok(());
    }
    tail.fill(0);
    job.target.write_at(position, &tail)
}

/// Removes from `holes`, which are in order, the parts that the target's extents show as zeros.
fn without_reported_zeros(target: &Device, holes: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let (Some(first), Some(last)) = (holes.first(), holes.last()) else { return holes };
    let (limits, end) = (target.limits(), last.end);
    if !limits.extents {
        return holes;
    }
    let (mut position, mut parts) = (first.start, Vec::new());
    // After an error, the rest counts as data.
    for extent in target.extents(position, end - position).map_while(Result::ok) {
        if !extent.zero {
            parts.extend(within(&holes, position..position + extent.len));
        }
        position += extent.len;
    }
    parts.extend(within(&holes, position..end));
    // The holes are aligned, so this keeps each part inside its hole.
    let block = devices::block_bytes(&limits);
    let align = |part: Range<u64>| part.start / block * block..part.end.next_multiple_of(block);
    parts.into_iter().map(align).collect()
}

/// Tries [`fast_zeroes`] on each hole, and defers those for which it is refused once more.
fn zero_fast(job: &Job, queue: &mut Queue, holes: &[Range<u64>]) -> Result<()> {
    let mut unsent = (0..).zip(holes);
    loop {
        for (index, hole) in unsent.by_ref().take(queue.depth() - queue.outstanding()) {
            queue.submit(fast_zeroes(hole).user_data(index))?;
        }
        let Some(completion) = queue.next_completion(Duration::MAX)? else { return Ok(()) };
        let hole = &holes[completion.user_data as usize];
        if is_refusal(&completion) {
            job.deferred.add_refused(hole.clone());
        } else {
            completion.result.context(format_args!("cannot write at {}", hole.start))?;
        }
    }
}

/// Reads `holes` on the target, and zeroes the blocks that hold anything else. Each request's user
/// data is its position.
fn zero_where_needed(job: &Job, queue: &mut Queue, holes: &[Range<u64>]) -> Result<()> {
    let granularity = job.granularity_bytes();
    let read_bytes = READ_BYTES.next_multiple_of(granularity);
    let mut buffers = job.target.buffers(queue.depth(), read_bytes as usize)?;
    let mut unread = holes.iter().flat_map(|hole| {
        let starts = hole.clone().step_by(read_bytes as usize);
        starts.map(move |start| (start, read_bytes.min(hole.end - start)))
    });
    let (mut stale, mut cached_bytes) = (Vec::<Range<u64>>::new(), 0);
    loop {
        while queue.outstanding() < queue.depth() {
            if let Some(Range { start, end }) = stale.pop() {
                queue.submit(Request::write_zeroes(start, end - start).user_data(start))?;
            } else if let Some((start, len)) = unread.next() {
                let mut buffer = buffers.pop().expect("there is a buffer for each request");
                buffer.set_len(len as usize);
                queue.submit(Request::read(start, buffer).user_data(start))?;
            } else {
                break;
            }
        }
        let Some(completion) = queue.next_completion(Duration::MAX)? else { return Ok(()) };
        let start = completion.user_data;
        completion.result.context(format_args!("cannot zero the hole at {start}"))?;
        let Some(buffer) = completion.into_buffer() else { continue };
        let blocks =
            (start..).step_by(granularity as usize).zip(buffer.chunks(granularity as usize));
        for (position, block) in blocks.filter(|(_, block)| !is_zero(block)) {
            let end = position + block.len() as u64;
            match stale.last_mut() {
                Some(run) if run.end == position => run.end = end,
                _ => stale.push(position..end),
            }
        }
        job.progress.inc(buffer.len() as u64);
        cached_bytes += buffer.len();
        if cached_bytes >= WRITE_BEHIND_BYTES {
            cached_bytes = 0;
            job.destination.write_behind();
        }
        buffers.push(buffer);
    }
}
