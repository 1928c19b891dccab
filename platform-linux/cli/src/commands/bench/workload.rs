//! Turns the options into work for each queue, and does what comes before and after.

use std::ops::Range;

use blkring::devices::Random;
use blkring::zone::{Zone, ZoneAction, ZoneState};
use blkring::{Buffer, Context, Device, Queue, Request, Result};

use super::plan::{self, Offsets, Scattered, Sequential, Step};
use super::tally::{Pace, Tally};
use super::tracked::Tracked;
use super::zoned::{self, Readable, Writer};
use super::{Bench, MAX_BUFFER_BYTES, Mode, plain};
use crate::failure::refusal;
use crate::{devices, output};

const FILL_CHUNK_BYTES: u64 = 256 << 10;
const FILL_DEPTH: usize = 8;

pub(super) struct Workload<'a> {
    options: &'a Bench,
    device: &'a Device,
    /// How many blocks the offsets are drawn from.
    blocks: u64,
    zones: Option<(Vec<Zone>, Readable)>,
}

/// All that one thread uses. Threads share nothing.
pub(super) struct Worker {
    index: u64,
    queue: Queue,
    buffers: Vec<Buffer>,
    writers: Vec<Writer>,
    pub(super) tally: Tally,
}

/// Where a worker has written, in constant memory.
pub(super) enum Written {
    Ranges(Vec<Range<u64>>),
    /// The first so many offsets of a series.
    Scattered(Scattered, u64),
}

impl<'a> Workload<'a> {
    /// Checks the options against the device, and only then fills it if that is called for.
    pub(super) fn new(options: &'a Bench, device: &'a Device) -> Result<Self> {
        let span_bytes = options.size.unwrap_or(u64::MAX).min(device.capacity());
        let mut workload = Self { options, device, blocks: span_bytes / options.bs, zones: None };
        workload.survey_zones(span_bytes)?;
        workload.check(span_bytes)?;
        if options.fills() {
            workload.fill(span_bytes).context("cannot fill the device")?;
            workload.survey_zones(span_bytes)?;
        }
        Ok(workload)
    }

    fn survey_zones(&mut self, span_bytes: u64) -> Result<()> {
        if self.device.limits().zones.is_some() {
            let zones = zoned::zones(self.device, span_bytes)?;
            let readable = Readable::new(&zones, self.options.bs);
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
        Err(refusal(if !bs.is_multiple_of(unit) {
            format!("--bs {bs} is not a multiple of the device's block size, {unit}")
        } else if bs > span_bytes {
            format!("--bs {bs} is larger than the {span_bytes} bytes that there are to use")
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

    /// The writers of all queues, if the work is to write zones.
    fn writers(&self) -> Option<Vec<Writer>> {
        let Bench { bs, depth, queues, rw, .. } = *self.options;
        let (zones, _) = self.zones.as_ref().filter(|_| rw.writes())?;
        Some(Writer::deal(zones, &self.device.limits().zones?, depth * queues, bs, rw.reads()))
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
        self.sweep("filling", &ranges, depth, Step::Write)?.verdict()?;
        // Writing back a temporary file would only keep the user waiting.
        if self.options.uri.is_some() { self.device.flush() } else { Ok(()) }
    }

    /// Writes or checks the pattern in all of `ranges`.
    fn sweep(
        &self,
        doing: &'static str,
        ranges: &[Range<u64>],
        depth: usize,
        step: fn(u64) -> Step,
    ) -> Result<Tally> {
        let chunk_bytes = FILL_CHUNK_BYTES.max(devices::write_block_bytes(&self.device.limits()));
        let progress = output::progress(doing, ranges.iter().map(|r| r.end - r.start).sum());
        let mut chunks = ranges.iter().flat_map(|range| {
            let offsets = range.clone().step_by(chunk_bytes as usize);
            offsets.map(|offset| (offset, chunk_bytes.min(range.end - offset)))
        });
        self.unmeasured(depth, chunk_bytes, |_, buffer| {
            let (offset, len) = chunks.next()?;
            buffer.set_len(len as usize);
            progress.inc(len);
            Some(step(offset))
        })
    }

    fn unmeasured(
        &self,
        depth: usize,
        buffer_bytes: u64,
        plan: impl FnMut(usize, &mut Buffer) -> Option<Step>,
    ) -> Result<Tally> {
        let mut queue = self.device.queue(depth)?;
        let mut buffers = self.device.buffers(queue.depth(), buffer_bytes as usize)?;
        let mut tally = Tally::new();
        Tracked { queue: &mut queue, pace: Pace::unlimited(), tally: &mut tally, verifies: true }
            .run(&mut buffers, plan);
        Ok(tally)
    }

    /// Checks every block that a run of nothing but writes has stored.
    pub(super) fn read_back(&self, written: &[Written]) -> Result<Tally> {
        let mut tally = Tally::new();
        for written in written {
            tally.add(match written {
                Written::Ranges(ranges) => {
                    self.sweep("verifying", ranges, FILL_DEPTH, Step::Read)?
                }
                &Written::Scattered(mut offsets, count) => {
                    let Bench { bs, depth, .. } = *self.options;
                    let progress = output::progress("verifying", count.saturating_mul(bs));
                    let steps = (0..count).map(|_| plan::reads(&mut offsets));
                    let mut steps = steps.inspect(|_| progress.inc(bs));
                    self.unmeasured(depth as usize, bs, |_, _| steps.next())?
                }
            });
        }
        Ok(tally)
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
        let lanes = if writers.is_empty() { usize::MAX } else { writers.len() };
        let mut buffers = self.device.buffers(lanes.min(queue.depth()), bs as usize)?;
        // Data that does not compress, in pages that will not fault while the clock runs.
        let mut random = Random::new(index);
        buffers.iter_mut().for_each(|buffer| random.fill(buffer));
        Ok(Worker { index, queue, buffers, writers, tally: Tally::new() })
    }

    /// The blocks that a worker goes through in order: a share of its own, if there are enough.
    fn share(&self, index: u64) -> Range<u64> {
        let len = self.blocks / self.options.queues;
        if len == 0 { 0..self.blocks } else { index * len..(index + 1) * len }
    }

    /// The measured part.
    pub(super) fn run(&self, worker: &mut Worker, pace: Pace) -> Written {
        if !worker.writers.is_empty() {
            let mut writers = std::mem::take(&mut worker.writers);
            self.track(worker, pace, |lane| writers[lane].next());
            return Written::Ranges(writers.into_iter().flat_map(Writer::written).collect());
        }
        let (bs, share) = (self.options.bs, self.share(worker.index));
        let sequential = Sequential::new(share.clone(), bs);
        let scattered = Scattered::new(worker.index, self.blocks, bs);
        match self.options.rw {
            Mode::Read => self.follow(worker, pace, sequential, plan::reads),
            Mode::Write => self.follow(worker, pace, sequential, plan::writes),
            Mode::RandRead => self.follow(worker, pace, scattered, plan::reads),
            Mode::RandWrite => self.follow(worker, pace, scattered, plan::writes),
            Mode::RandRw => self.follow(worker, pace, scattered, plan::mixed),
        }
        match self.options.rw {
            Mode::RandWrite => Written::Scattered(scattered, worker.tally.ios),
            Mode::Write => {
                let end = share.end.min(share.start + worker.tally.ios);
                Written::Ranges(std::iter::once(share.start * bs..end * bs).collect())
            }
            _ => Written::Ranges(Vec::new()),
        }
    }

    fn follow<O: Offsets>(
        &self,
        worker: &mut Worker,
        pace: Pace,
        mut offsets: O,
        step: impl Fn(&mut O) -> Step + Copy,
    ) {
        if let Some((_, readable)) = &self.zones {
            self.track(worker, pace, |_| Step::Read(readable.locate(offsets.next())));
        } else if self.options.verify {
            self.track(worker, pace, |_| step(&mut offsets));
        } else {
            let Worker { queue, buffers, tally, .. } = worker;
            plain::run(queue, buffers, pace, tally, offsets, step);
        }
    }

    fn track(&self, worker: &mut Worker, pace: Pace, mut plan: impl FnMut(usize) -> Step) {
        let Worker { queue, buffers, tally, .. } = worker;
        let plan: &mut dyn FnMut(usize, &mut Buffer) -> _ = &mut |lane, _| Some(plan(lane));
        Tracked { queue, pace, tally, verifies: self.options.verify }.run(buffers, plan);
    }
}

impl Worker {
    /// How many requests it keeps in flight.
    pub(super) fn depth(&self) -> usize {
        self.buffers.len()
    }
}
