//! blkring's queue for Ceph objects, running the workload of `rados bench`.

use std::ffi::OsString;
use std::time::Duration;

use blkring::ceph::{Cluster, Request};
use blkring_benches::Result;
use blkring_benches::workload::Workload;

use crate::meter::Meter;

/// Reads random objects of the pool `test`, or writes new ones in its namespace `written`.
pub(crate) fn run(conf: &str, workload: &Workload) -> Result<serde_json::Value> {
    let Workload { depth, block_bytes, write, .. } = *workload;
    let mut pool = Cluster::connect(conf, "admin")?.pool("test")?;
    let mut names =
        pool.objects()?.map(|listed| Ok(listed?.name)).collect::<Result<Vec<OsString>>>()?;
    names.retain(|name| name != "benchmark_last_metadata");
    if write {
        pool.set_namespace("written")?;
    }
    let (mut queue, mut idle) = (pool.queue(depth)?, pool.buffers(depth, block_bytes)?);
    let (client, mut written) = (pool.cluster().client_id(), 0);

    let mut meter = Meter::start(workload, (names.len() * block_bytes) as u64)?;
    loop {
        while !idle.is_empty()
            && let Some(offset) = meter.next_offset()
            && let Some(buffer) = idle.pop()
        {
            queue.submit(if write {
                written += 1;
                // The name has about the length of those that `rados bench` uses.
                Request::write(
                    format!("benchmark_data_blkring_{client}_object{written}"),
                    0,
                    buffer,
                )
            } else {
                Request::read(&names[offset as usize / block_bytes], 0, buffer)
            })?;
        }
        if !queue.wait(Duration::MAX) {
            return Ok(meter.summary());
        }
        while let Some(completion) = queue.pop() {
            if completion.result? != if write { 0 } else { block_bytes as u64 } {
                return Err("a read was short".into());
            }
            idle.extend(completion.into_buffer());
        }
    }
}
