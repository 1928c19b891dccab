//! Two threads, each polling a queue of its own, add up all the bytes of a device.
//!
//! `cargo run --release --example dataplane -- nvme-pci:01:00.0`

use std::ops::Range;
use std::thread;

use blkring::{Device, Request, Result, Uri};

const DEPTH: usize = 32;
const CHUNK_BYTES: u64 = 64 << 10;

/// Keeps one queue full until it has read all of `range`.
fn sum(device: &Device, range: Range<u64>) -> Result<u64> {
    let mut queue = if device.supports_poll_queues() {
        device.poll_queue(DEPTH)?
    } else {
        device.queue(DEPTH)?
    };
    let mut idle = device.buffers(queue.depth(), CHUNK_BYTES as usize)?;
    let (mut offset, mut total) = (range.start, 0);
    while offset < range.end || queue.outstanding() > 0 {
        while offset < range.end
            && let Some(mut buffer) = idle.pop()
        {
            buffer.set_len(CHUNK_BYTES.min(range.end - offset) as usize);
            queue.submit(Request::read(offset, buffer))?;
            offset += CHUNK_BYTES;
        }
        queue.poll();
        while let Some(completion) = queue.pop() {
            let buffer = completion.try_into_buffer()?;
            total += buffer.iter().map(|&byte| u64::from(byte)).sum::<u64>();
            idle.push(buffer);
        }
    }
    Ok(total)
}

fn main() -> Result<()> {
    let uri = std::env::args_os().nth(1).unwrap_or("mem:?size=256M".into());
    let device = &Uri::parse(uri)?.with("read-only", "on").open()?;
    let middle = device.capacity() / 2 / CHUNK_BYTES * CHUNK_BYTES;
    let [first, second] = thread::scope(|scope| {
        let threads =
            [0..middle, middle..device.capacity()].map(|half| scope.spawn(|| sum(device, half)));
        threads.map(|thread| thread.join().expect("a thread panicked"))
    });
    println!("{}", first? + second?);
    Ok(())
}
