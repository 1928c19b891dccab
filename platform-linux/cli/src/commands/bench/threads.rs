//! Starts the queues together, each on its own thread, and merges their results.

use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use blkring::{Context, Result};
use rustix::time::ClockId;

use super::Bench;
use super::stats::{RunConfig, Stats, clock_ns};
use super::workload::{Worker, Workload, Written};

/// The results of the measured phase, which excludes filling and verifying.
pub(super) struct Measurement {
    pub(super) stats: Stats,
    /// The most requests that one queue kept in flight.
    pub(super) depth: usize,
    pub(super) elapsed: Duration,
    /// User and system time of the whole process.
    pub(super) cpu: Duration,
    pub(super) written: Vec<Written>,
}

#[derive(Clone, Copy)]
struct Start {
    time_ns: u64,
    cpu_ns: u64,
}

/// Runs the workload, with the first queue on this thread. Each thread creates its own queue and
/// buffers, so that they are allocated on its NUMA node.
pub(super) fn run(options: &Bench, workload: &Workload) -> Result<Measurement> {
    // The threads wait for this before they start. `None` cancels the run.
    let start_barrier = &OnceLock::<Option<Start>>::new();
    let (ready, readiness) = mpsc::channel();
    thread::scope(|scope| {
        let spawn = |index| {
            let ready = ready.clone();
            thread::Builder::new().spawn_scoped(scope, move || {
                let worker = workload.worker(index);
                ready.send(worker.as_ref().map(drop).map_err(Clone::clone)).ok()?;
                drop(ready);
                Some(measure(options, workload, index, worker.ok()?, (*start_barrier.wait())?))
            })
        };
        let threads: Result<Vec<_>, _> = (1..options.queues).map(spawn).collect();
        drop(ready);
        let setup = threads.context("cannot start a thread").and_then(|threads| {
            let worker = workload.worker(0)?;
            readiness.iter().collect::<Result<()>>()?;
            Ok((threads, worker))
        });
        let start = Start {
            cpu_ns: clock_ns(ClockId::ProcessCPUTime),
            time_ns: clock_ns(ClockId::Monotonic),
        };
        start_barrier.get_or_init(|| setup.is_ok().then_some(start));
        let (threads, worker) = setup?;
        let first = measure(options, workload, 0, worker, start);
        let others = threads.into_iter().filter_map(|thread| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        Ok(others.fold(first, Measurement::add))
    })
}

fn measure(
    options: &Bench,
    workload: &Workload,
    index: u64,
    mut worker: Worker,
    start: Start,
) -> Measurement {
    let share = |count| count / options.queues + u64::from(index < count % options.queues);
    let duration_ns = options.time.as_nanos() as u64;
    let config = RunConfig {
        start_ns: start.time_ns,
        count: options.count.map_or(u64::MAX, share),
        duration_ns: if options.count.is_some() { u64::MAX } else { duration_ns },
        busy_polls: options.poll,
        measures_latency: !options.no_latency,
    };
    let depth = worker.depth();
    let written = workload.run(&mut worker, config);
    let since = |clock, start_ns| Duration::from_nanos(clock_ns(clock).saturating_sub(start_ns));
    let (elapsed, cpu) =
        (since(ClockId::Monotonic, start.time_ns), since(ClockId::ProcessCPUTime, start.cpu_ns));
    Measurement { stats: worker.stats, depth, elapsed, cpu, written: vec![written] }
}

impl Measurement {
    fn add(mut self, other: Self) -> Self {
        self.stats.add(other.stats);
        self.written.extend(other.written);
        Self {
            depth: self.depth.max(other.depth),
            elapsed: self.elapsed.max(other.elapsed),
            cpu: self.cpu.max(other.cpu),
            ..self
        }
    }
}
