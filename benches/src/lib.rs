//! Races blkring against its peers: the same workload on the same device, in alternation.

pub mod chart;
pub mod contender;
pub mod process;
pub mod report;
pub mod session;
pub mod suites;
pub mod workload;

/// Any failure ends the run with its message.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
