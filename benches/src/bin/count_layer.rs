//! `count_layer N none|forward|stripe`: runs N reads of 4 KiB at depth 32 on null devices, with or
//! without a layer, for counting the instructions that a layer adds.

use std::process::ExitCode;

use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{Device, ErrorKind, Request, RequestError, Result};

const DEPTH: u64 = 32;
const BLOCK_BYTES: u64 = 4096;
const BLOCKS: u64 = 1 << 10;

/// Forwards every request unchanged.
struct Forward;

impl Layer for Forward {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "forward"
    }

    fn queue(&self, _: usize) -> Result<Self> {
        Ok(Self)
    }
}

impl LayerQueue for Forward {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        io.forward(0, io.command().offset)
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let count = arguments.first().and_then(|count| count.parse().ok());
    let (count, device) = match (count, arguments.get(1).map(String::as_str)) {
        (Some(count), Some("none")) => (count, blkring::open("null:")),
        (Some(count), Some("forward")) => {
            (count, blkring::open("null:").and_then(|null| Device::from_layer(Forward, vec![null])))
        }
        (Some(count), Some("stripe")) => {
            (count, blkring::open("stripe:?device=null:&device=null:"))
        }
        _ => {
            eprintln!("usage: count_layer N none|forward|stripe");
            return ExitCode::from(2);
        }
    };
    device
        .and_then(|device| run(&device, count))
        .map_err(|error| eprintln!("count_layer: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(device: &Device, count: u64) -> Result<()> {
    let mut queue = device.poll_queue(DEPTH as usize)?;
    for _ in 0..DEPTH {
        queue.submit(Request::read(0, device.buffer(BLOCK_BYTES as usize)?))?;
    }
    for number in 0..count {
        let completion = loop {
            match queue.pop() {
                Some(completion) => break completion,
                None => _ = queue.poll(),
            }
        };
        completion.result?;
        let buffer = completion.into_buffer().ok_or(ErrorKind::Io)?;
        queue.submit(Request::read(number * 33 % BLOCKS * BLOCK_BYTES, buffer))?;
    }
    Ok(queue
        .shutdown(std::time::Duration::MAX)
        .completions
        .iter()
        .try_for_each(|done| done.result.map(drop))?)
}
