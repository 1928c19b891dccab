//! `count_nvme N [read|write|append]`: runs N transfers of 4 KiB at depth 32 on the NVMe model, for
//! counting instructions. Reads, the default, go to random offsets.
//!
//! All the model's work is inside `device_work`. The cost of one I/O is the difference between
//! two runs under callgrind, less that function, divided by the difference in N.

use std::process::ExitCode;

use blkring_core::driver::Driver;
use blkring_core::{Buffer, Completion, Error, ErrorKind, Queue, Request, Slot};
use blkring_drivers::hal::Hal;
use blkring_tests::nvme_model::{Config, Model, NamespaceConfig, ZoneConfig};

const DEPTH: usize = 32;
const BLOCK_BYTES: u64 = 4096;
const BLOCKS: u64 = 1 << 18;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let count = arguments.first().and_then(|count| count.parse().ok());
    let mut offset = 0;
    let random_read = move |buffer| {
        offset = next_offset(offset);
        Request::read(offset, buffer)
    };
    let outcome = match (count, arguments.get(1).map_or("read", String::as_str)) {
        (Some(count), "read") => run(count, None, random_read),
        (Some(count), "write") => run(count, None, |buffer| Request::write(0, buffer)),
        (Some(count @ ..=BLOCKS), "append") => {
            run(count, Some(ONE_ZONE), |buffer| Request::append(0, buffer))
        }
        _ => {
            eprintln!("usage: count_nvme N [read|write|append], with at most {BLOCKS} appends");
            return ExitCode::from(2);
        }
    };
    outcome
        .map_err(|error| eprintln!("count_nvme: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// A linear congruential generator that visits every block, in three instructions.
fn next_offset(offset: u64) -> u64 {
    (offset * 1_664_525 + 12_345 * BLOCK_BYTES) % (BLOCKS * BLOCK_BYTES)
}

const ONE_ZONE: ZoneConfig = ZoneConfig {
    size_blocks: BLOCKS,
    capacity_blocks: BLOCKS,
    max_open: 0,
    max_active: 0,
    reads_cross_zones: true,
};

#[inline(never)]
fn run(
    count: u64,
    zones: Option<ZoneConfig>,
    mut request: impl FnMut(Buffer) -> Request,
) -> Result<(), Error> {
    let namespace = NamespaceConfig { blocks: BLOCKS, lbads: 12, zones, ..Default::default() };
    let model = Model::new(Config {
        mapped_doorbells: true,
        namespaces: vec![namespace],
        ..Default::default()
    });
    let controller = model.controller(Default::default())?;
    let mut slots = [const { Slot::new() }; DEPTH];
    let mut queue =
        Queue::new(controller.queue(&controller.namespace(1)?, DEPTH, None)?, &mut slots)?;

    for _ in 0..count.min(DEPTH as u64) {
        queue.submit(request(controller.hal().alloc(BLOCK_BYTES as usize, 4096)?))?;
    }
    for _ in (0..count.saturating_sub(DEPTH as u64)).rev() {
        let completion = next_completion(&mut queue, &model);
        completion.result?;
        queue.submit(request(completion.into_buffer().ok_or(ErrorKind::Io)?))?;
    }
    while queue.outstanding() > 0 {
        next_completion(&mut queue, &model).result?;
    }
    assert_eq!(model.lock().stats.io_commands, count);
    model.assert_no_violations();
    Ok(())
}

#[inline(always)]
fn next_completion(queue: &mut Queue<'_, impl Driver>, model: &Model) -> Completion {
    loop {
        if let Some(completion) = queue.pop() {
            return completion;
        }
        if !queue.poll() {
            device_work(model);
        }
    }
}

#[inline(never)]
fn device_work(model: &Model) {
    model.work();
}
