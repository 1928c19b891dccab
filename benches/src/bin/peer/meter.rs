//! The part of the benchmark loop that all libraries share: it generates offsets, decides when to
//! stop, and records throughput, latency and CPU time.

use std::time::{Duration, Instant};

use blkring_benches::Result;
use blkring_benches::workload::Workload;
use hdrhistogram::Histogram;
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};

/// How many requests are issued between two checks of the run's time limit.
const REQUESTS_PER_CLOCK_CHECK: u64 = 256;

pub(crate) struct Meter {
    workload: Workload,
    blocks: u64,
    random: u64,
    issued: u64,
    next_clock_check: u64,
    start: Instant,
    start_cpu: Duration,
    /// When the latest batch of completions arrived.
    now: Instant,
    /// When each slot's current request was issued.
    issued_at: Vec<Instant>,
    latency_ns: Histogram<u64>,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

impl Meter {
    pub(crate) fn start(workload: &Workload, capacity: u64) -> Result<Self> {
        let latency_ns = Histogram::new_with_max(60_000_000_000, 3)?;
        let (blocks, start) = (capacity / workload.block_bytes as u64, Instant::now());
        let (issued_at, start_cpu) = (vec![start; workload.depth], cpu_time());
        Ok(Self {
            workload: *workload,
            blocks,
            random: 1,
            issued: 0,
            next_clock_check: 0,
            start,
            start_cpu,
            now: start,
            issued_at,
            latency_ns,
        })
    }

    /// The offset of the next request, or `None` when the run is over.
    #[inline]
    pub(crate) fn next_offset(&mut self) -> Option<u64> {
        if self.issued == self.next_clock_check && self.is_over() {
            return None;
        }
        self.issued += 1;
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let block = (u128::from(self.random) * u128::from(self.blocks)) >> 64;
        Some(block as u64 * self.workload.block_bytes as u64)
    }

    #[cold]
    fn is_over(&mut self) -> bool {
        self.next_clock_check = match self.workload.count {
            Some(count) => count,
            None if self.start.elapsed() < self.workload.time => {
                self.issued + REQUESTS_PER_CLOCK_CHECK
            }
            None => self.issued,
        };
        self.next_clock_check == self.issued
    }

    /// Records the arrival time of a batch of completions.
    #[inline]
    pub(crate) fn start_batch(&mut self) {
        if self.workload.latency {
            self.now = Instant::now();
        }
    }

    /// Records the latency of the request in `slot`. The slot's next request counts as issued now.
    #[inline]
    pub(crate) fn completed(&mut self, slot: usize) {
        if self.workload.latency {
            let issued_at = std::mem::replace(&mut self.issued_at[slot], self.now);
            self.latency_ns.saturating_record((self.now - issued_at).as_nanos() as u64);
        }
    }

    pub(crate) fn summary(&self) -> Value {
        let (seconds, cpu) = (self.start.elapsed().as_secs_f64(), cpu_time() - self.start_cpu);
        let at = |percentile| {
            self.workload.latency.then(|| self.latency_ns.value_at_percentile(percentile))
        };
        json!({
            "ios": self.issued,
            "iops": self.issued as f64 / seconds,
            "cpu-seconds": cpu.as_secs_f64(),
            "latency-ns": { "p50": at(50.0), "p99": at(99.0), "p99.9": at(99.9) },
        })
    }
}
