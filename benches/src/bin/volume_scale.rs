//! Measures how pools scale, and prints one JSON object.
//!
//! Large pools are put on a device that keeps metadata and drops data. A terabyte can then be
//! mapped in seconds, and the times measure the pool alone, without a device's flushes. First
//! writes after a snapshot use a real file of about 260 MiB, in the directory given as the argument
//! or else in the temporary directory.

#![allow(unsafe_code, reason = "implements `GlobalAlloc` and `Driver`")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blkring::devices::Random;
use blkring::driver::{Driver, Jobs};
use blkring::volume::{self, Access, DEFAULT_CLUSTER_BYTES as CLUSTER_BYTES, FormatOptions, Pool};
use blkring::{Buffer, Device, Limits, Op, Request, Result};
use serde_json::{Value, json};

const GIB: u64 = 1 << 30;
const BLOCK_BYTES: usize = 4096;
const DEPTH: usize = 32;

/// Counts the bytes allocated on the heap, where a pool keeps all of its metadata.
struct CountingAllocator;

static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: every call is forwarded unchanged to the system allocator.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.fetch_add(layout.size(), Ordering::Relaxed);
        // SAFETY: `GlobalAlloc::alloc` requires of our caller that `layout` has a non-zero size.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size(), Ordering::Relaxed);
        // SAFETY: our caller guarantees that `memory` came from `alloc` above, and so from
        // `System`, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// A device that stores only non-zero blocks, and ignores writes larger than a cluster, since the
/// pool's metadata writes are never that large. All volume data in these benchmarks is zeros.
#[derive(Clone, Default)]
struct MetadataOnly(Arc<Mutex<HashMap<u64, Vec<u8>>>>);

// SAFETY: it accesses a job's memory only through the job, and finishes every job within `poll`.
unsafe impl Driver for MetadataOnly {
    fn limits(&self) -> Limits {
        Limits::new(2048 * GIB, BLOCK_BYTES as u32)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut blocks = self.0.lock().expect("no poll panics");
        while let Some(mut job) = jobs.start() {
            let command = job.command();
            let offsets = (command.offset..).step_by(BLOCK_BYTES);
            if command.op == Op::Read {
                for (target, offset) in
                    job.bytes_mut().flat_map(|bytes| bytes.chunks_mut(BLOCK_BYTES)).zip(offsets)
                {
                    target.copy_from_slice(
                        blocks.get(&offset).map_or(&[0; BLOCK_BYTES], Vec::as_slice),
                    );
                }
            } else if command.op == Op::Write && command.len <= CLUSTER_BYTES {
                let written = job.bytes().flat_map(|bytes| bytes.chunks(BLOCK_BYTES)).zip(offsets);
                blocks.extend(
                    written
                        .filter(|(block, _)| **block != [0; BLOCK_BYTES])
                        .map(|(block, at)| (at, block.into())),
                );
            }
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

fn new_pool() -> Result<(Device, Arc<dyn Pool>)> {
    let driver = MetadataOnly::default();
    let disk = Device::from_driver(move || driver.clone())?;
    volume::format_device(&disk, FormatOptions::default())?;
    Ok((disk.clone(), volume::open_device(disk)?))
}

fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed()))
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

/// Sends one request of `len` bytes to each offset, and returns the requests per second.
fn measure_iops(
    device: &Device,
    (request, len): (fn(u64, Buffer) -> Request, usize),
    depth: usize,
    mut offsets: impl Iterator<Item = u64>,
) -> Result<u64> {
    let (mut queue, mut idle, mut count) = (device.queue(depth)?, device.buffers(depth, len)?, 0.0);
    let start = Instant::now();
    loop {
        for offset in offsets.by_ref().take(idle.len()) {
            queue.submit(request(
                offset,
                idle.pop().expect("there is an idle buffer for each offset taken"),
            ))?;
        }
        if !queue.wait(Duration::MAX) {
            return Ok((count / start.elapsed().as_secs_f64()) as u64);
        }
        while let Some(completion) = queue.pop() {
            completion.result?;
            idle.extend(completion.into_buffer());
            count += 1.0;
        }
    }
}

/// Creates the volume `name`, with every cluster mapped.
fn mapped_volume(pool: &dyn Pool, name: &str, size_bytes: u64) -> Result<Device> {
    const WRITE_BYTES: usize = 16 << 20;
    pool.create(name, size_bytes)?;
    let device = pool.open(name, None, Access::ReadWrite)?;
    measure_iops(&device, (Request::write, WRITE_BYTES), 1, (0..size_bytes).step_by(WRITE_BYTES))?;
    device.flush()?;
    Ok(device)
}

/// The time and the memory that opening the pool on `disk` takes.
fn measure_open(disk: &Device) -> Result<(f64, usize)> {
    let before = HEAP_BYTES.load(Ordering::Relaxed);
    let (_pool, time) = timed(|| volume::open_device(disk.clone()))?;
    Ok((milliseconds(time), HEAP_BYTES.load(Ordering::Relaxed) - before))
}

fn measure_open_mapped(size_bytes: u64) -> Result<Value> {
    let (disk, pool) = new_pool()?;
    mapped_volume(&*pool, "v", size_bytes)?;
    let metadata_bytes = pool.info()?.metadata_bytes;
    drop(pool);
    let (open_ms, memory_bytes) = measure_open(&disk)?;
    Ok(json!({
        "mapped-bytes": size_bytes,
        "metadata-bytes": metadata_bytes,
        "open-ms": open_ms,
        "memory-bytes": memory_bytes,
        "memory-mib-per-tib": ((memory_bytes as u64) << 20) / size_bytes,
    }))
}

/// Measures `count` empty volumes of 1 PiB. The memory reported is what they add to an empty
/// pool's.
fn empty_volumes(count: usize) -> Result<Value> {
    let (disk, _) = new_pool()?;
    let (_, pool_bytes) = measure_open(&disk)?;
    let pool = volume::open_device(disk.clone())?;
    let ((), create) = timed(|| {
        (0..count).try_for_each(|number| pool.create(&format!("volume-{number}"), 1 << 50))
    })?;
    let (listed, list) = timed(|| pool.volumes())?;
    drop(pool);
    let (open_ms, memory_bytes) = measure_open(&disk)?;
    Ok(json!({
        "volumes": listed.len(),
        "create-ms": milliseconds(create),
        "list-ms": milliseconds(list),
        "open-ms": open_ms,
        "memory-bytes": memory_bytes - pool_bytes,
        "pool-memory-bytes": pool_bytes,
    }))
}

/// Takes 1,000 snapshots of 100 GiB with a write before each, and compares reading that volume
/// with reading one that has a single snapshot.
fn snapshots() -> Result<Value> {
    const VOLUME_BYTES: u64 = 100 * GIB;
    const ROUNDS: usize = 101;
    let ((_, pool), mut random) = (new_pool()?, Random::new(1));
    let mut random_offset =
        move || random.below(VOLUME_BYTES / BLOCK_BYTES as u64) * BLOCK_BYTES as u64;
    let [shallow, deep] = [
        mapped_volume(&*pool, "shallow", VOLUME_BYTES)?,
        mapped_volume(&*pool, "deep", VOLUME_BYTES)?,
    ];
    pool.create_snapshot("shallow", "only")?;
    let mut times = Vec::new();
    for number in 0..1000 {
        deep.write_at(random_offset(), &[0; BLOCK_BYTES])?;
        times.push(timed(|| pool.create_snapshot("deep", &number.to_string()))?.1);
    }
    times.sort_unstable();
    // Alternate in many short rounds, so that noise on the machine affects both volumes equally.
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (device, rates) in [&shallow, &deep].into_iter().zip(&mut rates) {
            let offsets = (0..50_000).map(|_| random_offset());
            rates.push(measure_iops(device, (Request::read, BLOCK_BYTES), DEPTH, offsets)?);
        }
    }
    let [through_one, through_all] =
        rates.map(|mut rates| *rates.select_nth_unstable(ROUNDS / 2).1);
    Ok(json!({
        "mapped-bytes": VOLUME_BYTES,
        "create-ms": { "p50": milliseconds(times[500]), "max": milliseconds(times[999]) },
        "read-iops-through-1": through_one,
        "read-iops-through-1000": through_all,
    }))
}

/// Writes 4 KiB to each cluster of a volume that a snapshot shares, then flushes.
fn first_writes(directory: &Path) -> Result<Value> {
    const VOLUME_BYTES: u64 = 128 << 20;
    let scratch = tempfile::tempdir_in(directory)?;
    let (path, mut options) = (scratch.path().join("pool"), FormatOptions::default());
    options.size_bytes = Some(GIB);
    volume::format(&path, options)?;
    let pool = volume::open(&path)?;
    let (device, writes) =
        (mapped_volume(&*pool, "v", VOLUME_BYTES)?, VOLUME_BYTES / CLUSTER_BYTES);
    let measure = |depth| -> Result<Value> {
        pool.create_snapshot("v", "s")?;
        let iops = measure_iops(
            &device,
            (Request::write, BLOCK_BYTES),
            depth,
            (0..VOLUME_BYTES).step_by(CLUSTER_BYTES as usize),
        )?;
        let seconds = writes as f64 / iops as f64 + timed(|| device.flush())?.1.as_secs_f64();
        pool.remove_snapshot("v", "s")?;
        Ok(json!({ "iops": iops, "iops-with-last-flush": (writes as f64 / seconds) as u64 }))
    };
    Ok(
        json!({ "cluster-bytes": CLUSTER_BYTES, "writes": writes, "depth-1": measure(1)?, "depth-32": measure(DEPTH)? }),
    )
}

fn main() -> Result<()> {
    let directory = std::env::args_os().nth(1).map_or_else(std::env::temp_dir, PathBuf::from);
    let report = json!({
        "snapshots": snapshots()?,
        "opening": [measure_open_mapped(100 * GIB)?, measure_open_mapped(1000 * GIB)?],
        "empty-1-pib-volume": empty_volumes(1)?,
        "many-volumes": empty_volumes(10_000)?,
        "first-writes-after-snapshot": first_writes(&directory)?,
    });
    println!("{report:#}");
    Ok(())
}
