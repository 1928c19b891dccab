//! `blkring copy`.
//!
//! A [`plan`] splits the copy into pieces that are either data or holes, and one [`pipeline`] per
//! thread transfers them. Holes that the destination cannot zero cheaply are left for [`zeroing`].
//! In these modules, a position is a byte offset in the destination.

mod destination;
mod partitions;
mod pipeline;
mod plan;
mod queues;
mod slot;
mod source;
mod zeroing;
mod zoned;

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use blkring::{Context, Device, Domain, Error, ErrorKind, Result, Uri, parse_size};
use clap::ValueHint;
use indicatif::ProgressBar;

use crate::failure::{CommandResult, invalid_input};
use crate::{devices, identity, output};
use destination::Destination;
use pipeline::Pipeline;
use plan::Plan;
use queues::Queues;
use source::Source;
use zeroing::DeferredHoles;

const MAX_THREADS: usize = 4;
/// With less than this to copy, a thread costs more to start and connect than it saves.
const BYTES_PER_THREAD: u64 = 8 << 20;
/// How much of the destination may enter the page cache between two calls of `write_behind`.
const WRITE_BEHIND_BYTES: usize = 16 << 20;

/// Copy one device to another, preserving holes, then flush
///
/// A missing file is created, and appears only when the copy is complete. An existing destination
/// must be large enough, and its data after the copied range is unchanged. On a zoned destination,
/// the zones that the copy covers are reset.
#[derive(clap::Args)]
pub(crate) struct Copy {
    /// The source: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    src: OsString,
    /// The destination: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    dst: OsString,
    /// The offset in the source at which to start
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// The number of bytes to copy [default: the rest of the source]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    length: Option<u64>,
    /// Overwrite the destination even if it is mounted or locked
    #[arg(long)]
    force: bool,
}

/// The state that all threads of a copy share.
struct Job<'a> {
    source: &'a Device,
    target: &'a Device,
    destination: &'a Destination,
    /// The offset in the source that is copied to position 0.
    source_offset: u64,
    len: u64,
    holes: HolePolicy,
    deferred: DeferredHoles,
    progress: ProgressBar,
}

/// How to handle holes in the source, and data blocks that contain only zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HolePolicy {
    /// They are skipped, because the target already reads as zeros.
    Skip,
    /// They become write zeroes requests, or are deferred if those could allocate space.
    Zero,
    /// The target is zoned: the plan's holes are skipped, and everything else is written in order.
    Zoned,
}

impl Copy {
    pub(super) fn run(self) -> CommandResult {
        // Many tools take "-" for a pipe. Treating it as a file name would silently do otherwise.
        if self.src == "-" || self.dst == "-" {
            let remedy = "use `blkring read` or `blkring write`, or ./- for a file of that name";
            return Err(invalid_input("copy cannot use standard input or output")
                .hint(remedy)
                .into());
        }
        let (from, to) = (Uri::parse(&self.src)?, Uri::parse_destination(&self.dst)?);
        identity::check_distinct(&from, &to)?;
        let source = Source::open(&from, self.offset, self.length)?;
        let len = source.len;
        let destination = Destination::open(&to, len, self.force)?;
        identity::check_distinct_devices((&from, &source.device), (&to, &destination.device))?;
        self.transfer(&source, &destination, len)
            .context(format_args!("cannot copy {from} to {to}"))?;
        let disk = partitions::Disk::of(&to, &destination.device);
        destination.commit().context(format_args!("cannot create {to}"))?;
        if let Some(disk) = disk {
            disk.reread_partitions();
        }
        Ok(())
    }

    fn transfer(&self, source: &Source, destination: &Destination, len: u64) -> Result<()> {
        let target = &destination.device;
        check_capacity(target, len)?;
        source.check_format()?;
        let holes = match target.limits().zones {
            Some(_) => HolePolicy::Zoned,
            None if destination.is_zeroed() => HolePolicy::Skip,
            None => HolePolicy::Zero,
        };
        let job = Job {
            source: &source.device,
            target,
            destination,
            source_offset: self.offset,
            len,
            holes,
            deferred: DeferredHoles::new(target),
            progress: output::progress("copying", len),
        };
        job.run()?;
        job.progress.finish_and_clear();
        source.check_size()
    }
}

fn check_capacity(target: &Device, len: u64) -> Result<()> {
    let capacity = devices::end_of(target);
    if capacity < len {
        let message =
            format!("the destination is smaller: it has {capacity} bytes, and {len} are needed");
        return Err(Error::new(ErrorKind::NoSpace, message));
    }
    target.check_write_end(0, len)
}

impl Job<'_> {
    /// Extra threads help only if the CPU moves the data, as it does for a device that accepts any
    /// host memory.
    fn threads(&self) -> usize {
        let devices = [self.source, self.target];
        if self.holes == HolePolicy::Zoned
            || devices.iter().all(|d| d.limits().domain != Domain::HOST)
        {
            return 1;
        }
        let worthwhile = usize::try_from(self.len / BYTES_PER_THREAD).unwrap_or(usize::MAX);
        let limits = [worthwhile, self.source.max_queues(), self.target.max_queues()];
        limits.into_iter().fold(MAX_THREADS, usize::min).max(1)
    }

    /// Copies and flushes. The target is not changed until the checks have passed, and the queues
    /// and buffers of one pipeline exist.
    fn run(&self) -> Result<()> {
        let zoned::Layout { plan, resets, tail_start } = if self.holes == HolePolicy::Zoned {
            zoned::lay_out(self)?
        } else {
            let plan = Plan::new(self)?;
            zoned::Layout { tail_start: plan.end(), resets: Vec::new(), plan }
        };
        let mut tail = vec![0; (self.len - tail_start) as usize];
        if !tail.is_empty() {
            self.source.read_at(self.source_offset + tail_start, &mut tail)?;
        }
        self.run_pipelines(plan, &resets)?;
        // Both ways of writing the tail keep the rest of the target's block.
        if is_zero(&tail) {
            zeroing::finish(self)?;
            zeroing::zero_tail(self, tail_start)?;
        } else {
            self.target.write_at(tail_start, &tail)?;
            zeroing::finish(self)?;
        }
        self.progress.set_prefix("flushing");
        self.target.flush()
    }

    /// Resets the zones that start at `resets`, and then carries out the plan.
    fn run_pipelines(&self, plan: Plan, resets: &[u64]) -> Result<()> {
        let plan = &Mutex::new(plan);
        let (first, others) = Queues::for_threads(self.source, self.target, self.threads())?;
        let mut pipeline = Pipeline::new(self, plan, first)?;
        pipeline.reset_zones(resets)?;
        if self.target.capacity() < self.len {
            // A file that can grow gets its length now, because a hole at its end may be skipped.
            self.target.write_at(self.len - 1, &[0])?;
        }
        thread::scope(|scope| {
            // If a thread cannot start or cannot allocate buffers, the others do its work.
            let start = |queues| {
                let work =
                    move || Pipeline::new(self, plan, queues).map_or(Ok(()), |mut it| it.run());
                thread::Builder::new().spawn_scoped(scope, work).ok()
            };
            let threads: Vec<_> = others.into_iter().filter_map(start).collect();
            pipeline.run()?;
            threads.into_iter().try_for_each(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    // A chunk is short enough to stop early at nonzero data, and long enough to be vectorised.
    bytes.chunks(256).all(|part| part.iter().fold(0, |sum, byte| sum | byte) == 0)
}

/// The parts of `ranges`, which are in order, that lie in `window`.
fn within(ranges: &[Range<u64>], window: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let first = ranges.partition_point(|range| range.end <= window.start);
    let clip = move |range: &Range<u64>| range.start.max(window.start)..range.end.min(window.end);
    ranges[first..].iter().map(clip).take_while(|range| !range.is_empty())
}
