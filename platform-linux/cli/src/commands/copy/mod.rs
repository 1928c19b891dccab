//! `blkring copy`.
//!
//! A [`plan`] cuts the work into data and holes, and one [`pipeline`] per thread moves the pieces.
//! Positions count from the start of the destination.

mod destination;
mod pipeline;
mod plan;
mod queues;
mod slot;
mod zoned;

use std::ffi::OsString;
use std::sync::Mutex;
use std::thread;

use blkring::{Context, Device, Domain, Error, ErrorKind, Result, Uri, parse_size};
use clap::ValueHint;
use indicatif::ProgressBar;

use crate::failure::{Outcome, refusal};
use crate::{devices, identity, output};
use destination::Destination;
use pipeline::Pipeline;
use plan::Plan;
use queues::Queues;

const MAX_THREADS: usize = 4;
/// A smaller copy does not repay another thread and its connections.
const BYTES_PER_THREAD: u64 = 8 << 20;

/// Copy one device to another, keeping holes, then flush
///
/// A missing file is created, and appears only when it is whole. A destination that exists must be
/// large enough, and keeps what lies beyond the copy. The zones of a zoned destination are reset.
#[derive(clap::Args)]
pub(crate) struct Copy {
    /// The source: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    src: OsString,
    /// The destination: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    dst: OsString,
    /// Where in the source to start
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// How much to copy [default: the rest of the source]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    length: Option<u64>,
    /// Overwrite the destination even if it is mounted or locked
    #[arg(long)]
    force: bool,
}

/// What all threads of a copy know.
struct Job<'a> {
    source: &'a Device,
    target: &'a Device,
    destination: &'a Destination,
    /// The source's offset of position 0.
    source_offset: u64,
    len: u64,
    holes: Holes,
    progress: ProgressBar,
}

/// What becomes of holes, and of blocks that turn out to be zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holes {
    /// The target reads as zeros already.
    Skip,
    /// They become write zeroes requests.
    Zero,
    /// The target is zoned: the plan's holes are skipped, and all else is written in order.
    Zoned,
}

impl Copy {
    pub(super) fn run(self) -> Outcome {
        // A file of that name would leave a pipe empty, with no error.
        if self.src == "-" || self.dst == "-" {
            let remedy = "use `blkring read` or `blkring write`, or ./- for a file of that name";
            return Err(refusal("copy takes no standard input or output").hint(remedy).into());
        }
        let (from, to) = (Uri::parse(&self.src)?, Uri::parse_destination(&self.dst)?);
        identity::check_distinct(&from, &to)?;
        let source = devices::open_read_only(&from)?;
        let len = self.length.unwrap_or(source.capacity().saturating_sub(self.offset));
        devices::check_range(&source, "copy", self.offset, len)?;
        let destination = Destination::open(&to, len, self.force)?;
        identity::check_distinct_devices((&from, &source), (&to, &destination.device))?;
        self.transfer(&source, &destination, len)
            .context(format_args!("cannot copy {from} to {to}"))?;
        Ok(destination.keep().context(format_args!("cannot create {to}"))?)
    }

    fn transfer(&self, source: &Device, destination: &Destination, len: u64) -> Result<()> {
        let target = &destination.device;
        check_room(target, len)?;
        let holes = match target.limits().zones {
            Some(_) => Holes::Zoned,
            None if destination.is_blank() => Holes::Skip,
            None => Holes::Zero,
        };
        let progress = output::progress("copying", len);
        let job =
            Job { source, target, destination, source_offset: self.offset, len, holes, progress };
        let plan = if holes == Holes::Zoned { zoned::prepare(&job)? } else { Plan::new(&job)? };
        let end = plan.end();
        job.run(plan)?;
        job.copy_tail(end)
    }
}

fn check_room(target: &Device, len: u64) -> Result<()> {
    let (capacity, block) = (devices::end_of(target), devices::block_bytes(&target.limits()));
    if capacity < len {
        let message =
            format!("the destination is smaller: it has {capacity} bytes, and {len} are needed");
        return Err(Error::new(ErrorKind::NoSpace, message));
    }
    if capacity < len.next_multiple_of(block) {
        return Err(refusal(format_args!(
            "the destination ends inside a block of {block} bytes, which cannot be written"
        )));
    }
    Ok(())
}

impl Job<'_> {
    /// More threads help only where the CPU moves the bytes.
    fn threads(&self) -> usize {
        let devices = [self.source, self.target];
        if self.holes == Holes::Zoned || devices.iter().all(|d| d.limits().domain != Domain::HOST) {
            return 1;
        }
        let worthwhile = usize::try_from(self.len / BYTES_PER_THREAD).unwrap_or(usize::MAX);
        let limits = [worthwhile, self.source.max_queues(), self.target.max_queues()];
        limits.into_iter().fold(MAX_THREADS, usize::min).max(1)
    }

    fn run(&self, plan: Plan) -> Result<()> {
        let plan = &Mutex::new(plan);
        let (first, others) = Queues::for_threads(self.source, self.target, self.threads())?;
        let mut pipeline = Pipeline::new(self, plan, first)?;
        thread::scope(|scope| {
            // A thread that cannot start, or get memory, leaves its share to the rest.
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
        })?;
        self.progress.set_prefix("flushing");
        pipeline.flush()
    }

    /// Copies what follows the target's last whole block, and keeps the rest of that block.
    fn copy_tail(&self, position: u64) -> Result<()> {
        if position >= self.len {
            return Ok(());
        }
        let mut tail = vec![0; (self.len - position) as usize];
        self.source.read_at(self.source_offset + position, &mut tail)?;
        self.target.write_at(position, &tail)?;
        self.target.flush()
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    // Short enough to give up early on data, and long enough for vector instructions.
    bytes.chunks(256).all(|part| part.iter().fold(0, |sum, byte| sum | byte) == 0)
}
