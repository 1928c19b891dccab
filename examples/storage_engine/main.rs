//! A storage engine: a write-ahead log with group commit, and a page cache. The device is divided
//! into shards that share nothing, and each has a thread, a core and a queue to itself.
//!
//! Usage: storage_engine URI COMMITS [--format]
//!
//! Each shard recovers, checks all its pages, and makes COMMITS more transactions. `--format`
//! first erases 2 MiB of the device for each shard. Kill the program at any time and run it again.
//!
//! | File | What it holds |
//! |---|---|
//! | `engine.rs` | Commits, reads and checkpoints. Start here |
//! | `recovery.rs` | Formatting a shard, and replaying its log |
//! | `layout.rs` | What is where on the device |
//! | `cache.rs` | The page cache |
//! | `io.rs` | The backlog in front of the queue |
//! | `workload.rs` | Transactions whose results can be checked |
//!
//! Only this file knows of Linux. The others use `blkring_core`, and run on any `BlockQueue`.

#![forbid(unsafe_code)]

mod cache;
pub(crate) mod engine;
mod io;
pub(crate) mod layout;
pub(crate) mod recovery;
pub(crate) mod workload;

use std::thread;

use blkring::{Device, Error, ErrorKind, Result};
use layout::{PAGE_BYTES, POOL_PAGES, SHARD_BYTES, Shard};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const QUEUE_DEPTH: usize = 32;

fn main() -> Result<()> {
    let usage = || Error::new(ErrorKind::InvalidInput, "usage: URI COMMITS [--format]");
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (uri, commits, format) = match &arguments[..] {
        [uri, commits] => (uri, commits, false),
        [uri, commits, flag] if flag == "--format" => (uri, commits, true),
        _ => return Err(usage()),
    };
    let commits = commits.parse().map_err(|_| usage())?;
    let device = blkring::Uri::parse(uri)?.with("exclusive", "on").open()?;
    for (index, (recovered, last)) in run(&device, commits, format)?.into_iter().enumerate() {
        println!("shard {index}: recovered {recovered} transactions, and now has {last}");
    }
    Ok(())
}

/// Runs a shard on each core that the process may use, as far as the device has room and queues.
/// Returns each shard's number of transactions, before and after.
pub(crate) fn run(device: &Device, commits: u64, format: bool) -> Result<Vec<(u64, u64)>> {
    let most = device.max_queues().min((device.capacity() / SHARD_BYTES) as usize);
    if most == 0 {
        return Err(Error::new(
            ErrorKind::NoSpace,
            "the device is smaller than one shard of 2 MiB",
        ));
    }
    let allowed = sched_getaffinity(None).map_err(std::io::Error::from)?;
    let cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(most);
    thread::scope(|scope| {
        let start = |(core, index)| {
            scope.spawn(move || run_shard(device, core, Shard::new(index), commits, format))
        };
        let threads: Vec<_> = cores.zip(0..).map(start).collect();
        threads.into_iter().map(|thread| thread.join().expect("a shard panicked")).collect()
    })
}

fn run_shard(
    device: &Device,
    core: usize,
    shard: Shard,
    commits: u64,
    format: bool,
) -> Result<(u64, u64)> {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).map_err(std::io::Error::from)?;

    let (mut queue, pool) =
        (device.queue(QUEUE_DEPTH)?, device.buffer_pool(POOL_PAGES, PAGE_BYTES)?);
    if format {
        queue = recovery::format(queue, &pool, shard)?;
    }
    let mut engine = recovery::open(queue, pool, shard)?;
    let recovered = engine.durable();
    workload::verify(&mut engine)?;
    workload::run(&mut engine, commits)?;
    Ok((recovered, engine.durable()))
}
