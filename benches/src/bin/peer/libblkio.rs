//! libblkio, through the `blkio` crate that it is built from.

#![allow(unsafe_code, reason = "reads the completions that `do_io` writes to uninitialised memory")]

use std::mem::MaybeUninit;

use blkio::{Blkio, Blkioq, ReqFlags};
use blkring_benches::Result;
use blkring_benches::workload::Workload;

use crate::meter::Meter;

pub(crate) fn run(
    driver: &str,
    path: &str,
    direct: bool,
    workload: &Workload,
) -> Result<serde_json::Value> {
    let Workload { depth, block_bytes, write, .. } = *workload;
    let mut device = Blkio::new(driver)?;
    device.set_str("path", path)?;
    if direct {
        device.set_bool("direct", true)?;
    }
    device.connect()?;
    if driver != "io_uring" {
        device.set_i32("num-queues", 0)?;
        device.set_i32("num-poll-queues", 1)?;
        // A request takes three descriptors.
        device.set_i32("queue-size", (depth * 3).next_power_of_two().max(256) as i32)?;
    }
    let mut started = device.start()?;
    let mut queue = started.poll_queues.pop().or(started.queues.pop()).ok_or("no queue")?;
    let region = device.alloc_mem_region(depth * block_bytes)?;
    device.map_mem_region(&region)?;
    let submit = |queue: &mut Blkioq, slot: usize, offset| {
        let buffer = (region.addr + slot * block_bytes) as *mut u8;
        if write {
            queue.write(offset, buffer, block_bytes, slot, ReqFlags::empty());
        } else {
            queue.read(offset, buffer, block_bytes, slot, ReqFlags::empty());
        }
    };

    let mut completions: Vec<_> = (0..depth).map(|_| MaybeUninit::uninit()).collect();
    let mut meter = Meter::start(workload, device.get_u64("capacity")?)?;
    let mut in_flight = 0;
    for (slot, offset) in (0..depth).map_while(|slot| Some((slot, meter.next_offset()?))) {
        submit(&mut queue, slot, offset);
        in_flight += 1;
    }
    while in_flight != 0 {
        let count = queue.do_io(&mut completions, 1, None, None)?;
        meter.start_batch();
        for completion in &completions[..count] {
            // SAFETY: `do_io` has initialised the first `count` completions.
            let completion = unsafe { completion.assume_init_ref() };
            if completion.ret != 0 {
                return Err(format!("a request failed with result {}", completion.ret).into());
            }
            meter.completed(completion.user_data);
            match meter.next_offset() {
                Some(offset) => submit(&mut queue, completion.user_data, offset),
                None => in_flight -= 1,
            }
        }
    }
    Ok(meter.summary())
}
