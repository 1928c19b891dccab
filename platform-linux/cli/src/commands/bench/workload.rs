//! Turns the options into work for each queue. Also prefills the device before the measurement, and
//! verifies it afterwards.

use std::ops::Range;

use blkring::devices::Random;
use blkring::zone::{Zone, ZoneAction, ZoneState};
use blkring::{Buffer, Context, Device, Queue, Request, Result};

use super::access::{self, Offsets, Operation, RandomOffsets, SequentialOffsets};
use super::stats::{RunConfig, Stats};
use super::tracked::TrackedLoop;
use super::zoned::{self, ReadableBlocks, ZoneWriter};
use super::{Bench, MAX_BUFFER_BYTES, Mode, untracked};
use crate::failure::invalid_input;
use crate::{devices, output};

const FILL_CHUNK_BYTES: u64 = 256 << 10;
const FILL_DEPTH: usize = 8;

pub(super) struct Workload<'a> {
    options: &'a Bench,
    device: &'a Device,
    /// How many blocks the offsets are drawn from.
    blocks: u64,
    zones: Option<(Vec<Zone>, ReadableBlocks)>,
}

/// One thread's queue, buffers and statistics. Threads share no mutable state.
pub(super) struct Worker {
    index: u64,
    queue: Queue,
    buffers: Vec<Buffer>,
    writers: Vec<ZoneWriter>,
    pub(super) stats: Stats,
}

/// The blocks that a worker has written, in a form whose size does not grow with the run.
pub(super) enum Written {
    Ranges(Vec<Range<u64>>),
    /// A generator in its initial state, and the number of offsets that were drawn from it.
    Random(RandomOffsets, u64),
}

impl<'a> Workload<'a> {
    /// Checks the options against the device, and then prefills it if they require that.
    pub(super) fn new(options: &'a Bench, device: &'a Device) -> Result<Self> {
        let span_bytes = options.size.unwrap_or(u64::MAX).min(device.capacity());
        let mut workload = Self { options, device, blocks: span_bytes / options.bs, zones: None };
        workload.report_zones(span_bytes)?;
        workload.check(span_bytes)?;
        if options.prefills() {
            workload.fill(span_bytes).context("cannot fill the device")?;
            workload.report_zones(span_bytes)?;
        }
        Ok(workload)
    }

    fn report_zones(&mut self, span_bytes: u64) -> Result<()> {
        if self.device.limits().zones.is_some() {
            let zones = zoned::zones(self.device, span_bytes)?;
            let readable = ReadableBlocks::new(&zones, self.options.bs);
            (self.blocks, self.zones) = (readable.blocks, Some((zones, readable)));
        }
        Ok(())
    }

    fn check(&self, span_bytes: u64) -> Result<()> {
        let Bench { bs, depth, queues, rw, .. } = *self.options;
        let limits = self.device.limits();
        let unit = if rw.writes() { devices::write_block_bytes } else { devices::block_bytes };
        let (unit, max_queues) = (unit(&limits), self.device.max_queues() as u64);
        let writers = self.writers().map_or(queues, |writers| writers.len() as u64);
        Err(invalid_input(if !bs.is_multiple_of(unit) {
            format!("--bs {bs} is not a multiple of the device's block size, {unit}")
        } else if bs > span_bytes {
            format!("--bs {bs} is larger than the {span_bytes} bytes available")
        } else if self.blocks == 0 {
            format!("--bs {bs} is larger than any usable zone")
        } else if bs * depth * queues > MAX_BUFFER_BYTES {
            format!("--bs times --depth times --queues exceeds {MAX_BUFFER_BYTES} bytes")
        } else if queues > max_queues {
            format!("--queues {queues} is more than the device offers, {max_queues}")
        } else if queues > writers {
            format!(
                "--queues {queues} is more than the {writers} zones that can be written at once"
            )
        } else {
            return Ok(());
        }))
    }

    /// The zone writers of all queues, if the workload writes to a zoned device.
    fn writers(&self) -> Option<Vec<ZoneWriter>> {
        let Bench { bs, depth, queues, rw, .. } = *self.options;
        let (zones, _) = self.zones.as_ref().filter(|_| rw.writes())?;
        Some(ZoneWriter::distribute(
            zones,
            &self.device.limits().zones?,
            depth * queues,
            bs,
            rw.reads(),
        ))
    }

    fn fill(&self, span_bytes: u64) -> Result<()> {
        let mut ranges = Vec::new();
        let mut depth = FILL_DEPTH;
        if let Some((zones, _)) = &self.zones {
            for zone in zones.iter().filter(|zone| zoned::is_writable(zone)) {
                if !matches!(zone.state, ZoneState::Empty | ZoneState::NoWritePointer) {
                    self.device.execute(Request::zone(ZoneAction::Reset, zone.start))?.result?;
                }
                ranges.push(zone.start..zone.start + zone.capacity);
            }
            depth = 1;
        } else {
            ranges.push(0..span_bytes - span_bytes % self.options.bs);
        }
        self.process_ranges("filling", &ranges, depth, Operation::Write)?.result()?;
        // The temporary file is discarded afterwards, so flushing it would only waste time.
        if self.options.uri.is_some() { self.device.flush() } else { Ok(()) }
    }

    /// Writes or checks the pattern in all of `ranges`.
    fn process_ranges(
        &self,
        label: &'static str,
        ranges: &[Range<u64>],
        depth: usize,
        operation: fn(u64) -> Operation,
    ) -> Result<Stats> {
        let chunk_bytes = FILL_CHUNK_BYTES.max(devices::write_block_bytes(&self.device.limits()));
        let progress = output::progress(label, ranges.iter().map(|r| r.end - r.start).sum());
        let mut chunks = ranges.iter().flat_map(|range| {
            let offsets = range.clone().step_by(chunk_bytes as usize);
            offsets.map(|offset| (offset, chunk_bytes.min(range.end - offset)))
        });
        self.run_unmeasured(depth, chunk_bytes, |_, buffer| {
            let (offset, len) = chunks.next()?;
            buffer.set_len(len as usize);
            progress.inc(len);
            Some(operation(offset))
        })
    }

    fn run_unmeasured(
        &self,
        depth: usize,
        buffer_bytes: u64,
        next: impl FnMut(usize, &mut Buffer) -> Option<Operation>,
    ) -> Result<Stats> {
        let mut queue = self.device.queue(depth)?;
        let mut buffers = self.device.buffers(queue.depth(), buffer_bytes as usize)?;
        let mut stats = Stats::new();
        TrackedLoop {
            queue: &mut queue,
            config: RunConfig::unlimited(),
            stats: &mut stats,
            verifies: true,
        }
        .run(&mut buffers, next);
        Ok(stats)
    }

    /// Reads and verifies every block that a write-only run has written.
    pub(super) fn read_back(&self, written: &[Written]) -> Result<Stats> {
        let mut stats = Stats::new();
        for written in written {
            stats.add(match written {
                Written::Ranges(ranges) => {
                    self.process_ranges("verifying", ranges, FILL_DEPTH, Operation::Read)?
                }
                &Written::Random(mut offsets, count) => {
                    let Bench { bs, depth, .. } = *self.options;
                    let progress = output::progress("verifying", count.saturating_mul(bs));
                    let operations = (0..count).map(|_| access::reads(&mut offsets));
                    let mut operations = operations.inspect(|_| progress.inc(bs));
                    self.run_unmeasured(depth as usize, bs, |_, _| operations.next())?
                }
            });
        }
        Ok(stats)
    }

    pub(super) fn worker(&self, index: u64) -> Result<Worker> {
        let Bench { bs, depth, queues, poll, .. } = *self.options;
        let queue = if poll && self.device.supports_poll_queues() {
            self.device.poll_queue(depth as usize)?
        } else {
            self.device.queue(depth as usize)?
        };
        let writers = self.writers().unwrap_or_default().into_iter();
        let writers: Vec<_> = writers.skip(index as usize).step_by(queues as usize).collect();
        let slots = if writers.is_empty() { usize::MAX } else { writers.len() };
        let mut buffers = self.device.buffers(slots.min(queue.depth()), bs as usize)?;
        // Random data is incompressible, and writing it now avoids page faults during the run.
        let mut random = Random::new(index);
        buffers.iter_mut().for_each(|buffer| random.fill(buffer));
        Ok(Worker { index, queue, buffers, writers, stats: Stats::new() })
    }

    /// The blocks of a worker's sequential I/O. Each worker gets its own part of the device, unless
    /// there are fewer blocks than workers.
    fn share(&self, index: u64) -> Range<u64> {
        let len = self.blocks / self.options.queues;
        if len == 0 { 0..self.blocks } else { index * len..(index + 1) * len }
    }

    /// Runs the measured phase on one worker.
    pub(super) fn run(&self, worker: &mut Worker, config: RunConfig) -> Written {
        if !worker.writers.is_empty() {
            let mut writers = std::mem::take(&mut worker.writers);
            self.run_tracked(worker, config, |slot| writers[slot].next());
            return Written::Ranges(writers.into_iter().flat_map(ZoneWriter::written).collect());
        }
        let (bs, share) = (self.options.bs, self.share(worker.index));
        let sequential = SequentialOffsets::new(share.clone(), bs);
        let random = RandomOffsets::new(worker.index, self.blocks, bs);
        match self.options.rw {
            Mode::Read => self.run_pattern(worker, config, sequential, access::reads),
            Mode::Write => self.run_pattern(worker, config, sequential, access::writes),
            Mode::RandRead => self.run_pattern(worker, config, random, access::reads),
            Mode::RandWrite => self.run_pattern(worker, config, random, access::writes),
            Mode::RandRw => self.run_pattern(worker, config, random, access::mixed),
        }
        match self.options.rw {
            Mode::RandWrite => Written::Random(random, worker.stats.ios),
            Mode::Write => {
                let end = share.end.min(share.start + worker.stats.ios);
                Written::Ranges(std::iter::once(share.start * bs..end * bs).collect())
            }
            _ => Written::Ranges(Vec::new()),
        }
    }

    fn run_pattern<O: Offsets>(
        &self,
        worker: &mut Worker,
        config: RunConfig,
        mut offsets: O,
        operation: impl Fn(&mut O) -> Operation + Copy,
    ) {
        if let Some((_, readable)) = &self.zones {
            self.run_tracked(worker, config, |_| Operation::Read(readable.locate(offsets.next())));
        } else if self.options.verify {
            self.run_tracked(worker, config, |_| operation(&mut offsets));
        } else {
            let Worker { queue, buffers, stats, .. } = worker;
            untracked::run(queue, buffers, config, stats, offsets, operation);
        }
    }

    fn run_tracked(
        &self,
        worker: &mut Worker,
        config: RunConfig,
        mut next: impl FnMut(usize) -> Operation,
    ) {
        let Worker { queue, buffers, stats, .. } = worker;
        let next: &mut dyn FnMut(usize, &mut Buffer) -> _ = &mut |slot, _| Some(next(slot));
        TrackedLoop { queue, config, stats, verifies: self.options.verify }.run(buffers, next);
    }
}

impl Worker {
    /// How many requests it keeps in flight.
    pub(super) fn depth(&self) -> usize {
        self.buffers.len()
    }
}
