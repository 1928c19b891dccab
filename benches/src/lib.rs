//! Benchmarks blkring against its peers. The candidates of a comparison run the same workload on
//! the same device, in interleaved runs.

pub mod candidate;
pub mod chart;
pub mod process;
pub mod report;
pub mod session;
pub mod suites;
pub mod workload;

/// The result of any benchmark step. An error ends the run, and its message is printed.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
