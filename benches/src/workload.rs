//! The workload that every candidate of a comparison runs.

use std::fmt;
use std::time::Duration;

/// Random I/O of one size and direction on one queue.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Workload {
    /// Write instead of reading.
    #[arg(long)]
    pub write: bool,
    /// The size of each request.
    #[arg(long, default_value_t = 4096)]
    pub block_bytes: usize,
    /// How many requests are kept in flight.
    #[arg(long, default_value_t = 32)]
    pub depth: usize,
    /// Time each request.
    #[arg(long)]
    pub latency: bool,
    /// Stop after this long.
    #[arg(long, default_value = "1s", value_parser = blkring::parse_duration)]
    pub time: Duration,
    /// Stop after this many requests instead.
    #[arg(long)]
    pub count: Option<u64>,
}

impl Workload {
    /// The name of the access pattern, which is the same in fio, SPDK and `blkring bench`.
    pub fn pattern(&self) -> &'static str {
        if self.write { "randwrite" } else { "randread" }
    }

    /// The arguments that parse to this workload.
    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = vec![
            format!("--block-bytes={}", self.block_bytes),
            format!("--depth={}", self.depth),
            format!("--time={}ns", self.time.as_nanos()),
        ];
        arguments.extend(self.count.map(|count| format!("--count={count}")));
        arguments.extend(self.write.then(|| "--write".to_owned()));
        arguments.extend(self.latency.then(|| "--latency".to_owned()));
        arguments
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let direction = if self.write { "writes" } else { "reads" };
        let timing = if self.latency { ", each timed" } else { "" };
        write!(f, "{} KiB {direction}, depth {}{timing}", self.block_bytes >> 10, self.depth)
    }
}
