//! The I/O itself, which is the same for every driver.

use blkring_core::driver::Driver;
use blkring_core::{Buffer, Error, ErrorKind, Queue, Region, Request};

pub const DEPTH: usize = 16;
pub const REQUEST_BYTES: usize = 16 << 10;
const TOTAL_BYTES: u64 = 1 << 20;

pub struct Exercise {
    /// The buffers that are not in use by a request.
    idle: heapless::Vec<Buffer, DEPTH>,
    disks_passed: usize,
}

impl Exercise {
    pub fn new(mut memory: Region) -> Result<Self, Error> {
        // Whole pages, so no buffer shares a cache line with anything else.
        let idle = (0..DEPTH).map(|_| memory.take(REQUEST_BYTES)).collect::<Result<_, _>>()?;
        Ok(Self { idle, disks_passed: 0 })
    }

    pub fn disks_passed(&self) -> usize {
        self.disks_passed
    }

    /// Writes a pattern, flushes it, reads it back and compares.
    pub fn run(&mut self, queue: &mut Queue<'_, impl Driver>) -> Result<(), Error> {
        self.run_pass(queue, |offset, mut buffer| {
            buffer.iter_mut().zip(pattern(offset)).for_each(|(byte, value)| *byte = value);
            Request::write(offset, buffer)
        })?;
        queue.execute(Request::flush())?.result?;
        self.run_pass(queue, |offset, mut buffer| {
            buffer.fill(0);
            Request::read(offset, buffer)
        })?;
        let capacity_mib = queue.limits().capacity >> 20;
        println!("  wrote, read and verified {} of {capacity_mib} MiB", TOTAL_BYTES >> 20);
        self.disks_passed += 1;
        Ok(())
    }

    /// Issues one request for each offset, keeping the queue full. Checks that each buffer holds
    /// the pattern when its request completes.
    fn run_pass(
        &mut self,
        queue: &mut Queue<'_, impl Driver>,
        request: fn(u64, Buffer) -> Request,
    ) -> Result<(), Error> {
        let mut offset = 0;
        while offset < TOTAL_BYTES || queue.outstanding() > 0 {
            while offset < TOTAL_BYTES
                && queue.outstanding() < queue.depth()
                && let Some(buffer) = self.idle.pop()
            {
                // The buffer moves into the request...
                queue.submit(request(offset, buffer).user_data(offset))?;
                offset += REQUEST_BYTES as u64;
            }
            // Polling rings the doorbell once for the whole batch. If the disk never responds, the
            // requests fail with a time-out.
            queue.poll();
            while let Some(completion) = queue.pop() {
                completion.result?;
                let mut pairs =
                    completion.bytes().into_iter().flatten().zip(pattern(completion.user_data));
                if pairs.any(|(byte, value)| *byte != value) {
                    return Err(Error::new(
                        ErrorKind::Corrupt,
                        &"the data read back differs from the data written",
                    ));
                }
                // ...and comes back in its completion.
                self.idle.extend(completion.into_buffer());
            }
        }
        Ok(())
    }
}

/// The test pattern from `offset` on: each 8-byte word holds the complement of its own offset.
fn pattern(offset: u64) -> impl Iterator<Item = u8> {
    (offset..).step_by(8).flat_map(|word_offset| (!word_offset).to_le_bytes())
}
