//! Writes a pattern and reads it back with many requests in flight, by polling and with futures.

use blkring_core::driver::Driver;
use blkring_core::{AsyncQueue, Buffer, Completion, Error, ErrorKind, Queue, Request};

use crate::machine::HAL;

pub const DEPTH: usize = 16;
const REQUEST_BYTES: usize = 16 << 10;
/// The pattern lies between the partition table and the first partition.
const START: u64 = 1 << 20;
const END: u64 = 2 << 20;

/// The buffers that are not in use by a request.
type IdleBuffers = heapless::Vec<Buffer, DEPTH>;

/// Writes the pattern, flushes it, reads it back and compares.
pub fn write_and_verify(queue: &mut Queue<'_, impl Driver>) -> Result<(), Error> {
    // Whole pages, so no buffer shares a cache line with anything else.
    let mut memory = HAL.region(DEPTH * REQUEST_BYTES)?;
    let mut idle = (0..DEPTH).map(|_| memory.take(REQUEST_BYTES)).collect::<Result<_, _>>()?;
    run_pass(queue, &mut idle, |offset, mut buffer| {
        buffer.iter_mut().zip(pattern(offset)).for_each(|(byte, value)| *byte = value);
        Request::write(offset, buffer)
    })?;
    queue.execute(Request::flush())?.result?;
    run_pass(queue, &mut idle, |offset, mut buffer| {
        buffer.fill(0);
        Request::read(offset, buffer)
    })?;
    println!("  wrote, read and verified 1 of {} MiB", queue.limits().capacity >> 20);
    Ok(())
}

/// Issues one request for each offset, keeping the queue full.
fn run_pass(
    queue: &mut Queue<'_, impl Driver>,
    idle: &mut IdleBuffers,
    request: fn(u64, Buffer) -> Request,
) -> Result<(), Error> {
    let mut offset = START;
    while offset < END || queue.outstanding() > 0 {
        while offset < END
            && queue.outstanding() < queue.depth()
            && let Some(buffer) = idle.pop()
        {
            // The buffer moves into the request...
            queue.submit(request(offset, buffer).user_data(offset))?;
            offset += REQUEST_BYTES as u64;
        }
        // Polling rings the doorbell once for the whole batch. If the disk never responds, the
        // requests fail with a time-out.
        queue.poll();
        while let Some(completion) = queue.pop() {
            check(&completion)?;
            // ...and comes back in its completion.
            idle.extend(completion.into_buffer());
        }
    }
    Ok(())
}

/// Reads the pattern again with `DEPTH` futures, each of which reads its share.
pub async fn verify_concurrently(queue: &AsyncQueue<'_, impl Driver, DEPTH>) -> Result<(), Error> {
    let readers: [_; DEPTH] = core::array::from_fn(|index| async move {
        for offset in (START..END).step_by(REQUEST_BYTES).skip(index).step_by(DEPTH) {
            let request = Request::read(offset, HAL.buffer(REQUEST_BYTES)?).user_data(offset);
            check(&queue.execute(request).await)?;
        }
        Ok(())
    });
    embassy_futures::join::join_array(readers).await.into_iter().collect()
}

/// Checks that a request succeeded, and that its buffer holds the pattern.
fn check(completion: &Completion) -> Result<(), Error> {
    completion.result?;
    let mut pairs = completion.bytes().into_iter().flatten().zip(pattern(completion.user_data));
    if pairs.any(|(byte, value)| *byte != value) {
        let detail = &"the data read back differs from the data written";
        return Err(Error::new(ErrorKind::Corrupt, detail));
    }
    Ok(())
}

/// The test pattern from `offset` on: each 8-byte word holds the complement of its own offset.
fn pattern(offset: u64) -> impl Iterator<Item = u8> {
    (offset..).step_by(8).flat_map(|word_offset| (!word_offset).to_le_bytes())
}
