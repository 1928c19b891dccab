//! Formatting, loading and checking a pool, with synchronous I/O, before any volume is open.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use blkring_core::{Buffer, Completion, Error, ErrorKind, Limits, Queue, Request};

use super::io::alloc_buffers;
use super::meta::layout::{BLOCK_BYTES, Block, HEADER_BYTES, SUPERBLOCK_BLOCKS};
use super::meta::superblocks::{self, CurrentSuperblock};
use super::meta::{Metadata, load};
use super::{CheckReport, Damage, Host, OpenError};

/// The default cluster size: 64 KiB.
pub const DEFAULT_CLUSTER_BYTES: u64 = 64 << 10;

/// The depth of the pool's own queue, which volumes share if the device has no other.
const POOL_QUEUE_DEPTH: usize = 128;
const MAX_READS_IN_FLIGHT: usize = 32;

/// Creates an empty pool in the first `size_bytes` of the device, whatever the device holds.
///
/// # Errors
/// `InvalidInput` if [`check_geometry`] fails or the device is smaller than `size_bytes`;
/// `Unsupported` if the device is zoned or has blocks above 4 KiB; or the device's I/O error.
pub fn format(host: &impl Host, size_bytes: u64, cluster_bytes: u64) -> Result<(), Error> {
    let superblock = superblocks::initial(size_bytes, cluster_bytes)?;
    let mut device = SyncQueue::new(host)?;
    if size_bytes > device.queue.limits().capacity {
        return Err(Error::new(
            ErrorKind::InvalidInput,
            &"the device is smaller than the requested pool size",
        ));
    }
    for block in SUPERBLOCK_BLOCKS {
        let mut buffer = host.alloc(BLOCK_BYTES)?;
        buffer.copy_from_slice(&*superblock);
        device.execute(Request::write(block * BLOCK_BYTES as u64, buffer))?;
    }
    device.execute(Request::flush())
}

/// Checks that a pool can have this size and cluster size.
///
/// # Errors
/// `InvalidInput` unless the cluster size is a power of two from 4 KiB to 4 MiB, and the size is at
/// least 1 MiB and from 8 to 2^32 - 1 clusters.
pub fn check_geometry(size_bytes: u64, cluster_bytes: u64) -> Result<(), Error> {
    superblocks::initial(size_bytes, cluster_bytes).map(drop)
}

/// Verifies every invariant of the pool on the device, and never writes.
///
/// # Errors
/// If the device fails, is shorter than the pool, or has no superblock that this version can use.
/// Any other damage is listed in the report.
pub fn check(host: &impl Host) -> Result<CheckReport, OpenError> {
    let (current, metadata, damage) = SyncQueue::new(host)?.read_pool()?;
    let warnings = current.other_copy_damage.into_iter().collect();
    Ok(CheckReport { damage, warnings, info: metadata.pool_info() })
}

/// A queue of the backing device, used for synchronous I/O.
pub(super) struct SyncQueue<'a, H: Host> {
    host: &'a H,
    pub(super) queue: Queue<'static, H::Driver>,
}

impl<'a, H: Host> SyncQueue<'a, H> {
    pub(super) fn new(host: &'a H) -> Result<Self, Error> {
        let queue = host.open_queue(POOL_QUEUE_DEPTH)?;
        check_device(queue.limits())?;
        Ok(Self { host, queue })
    }

    pub(super) fn read_pool(
        &mut self,
    ) -> Result<(CurrentSuperblock, Metadata, Vec<Damage>), OpenError> {
        let capacity = self.queue.limits().capacity;
        let mut buffers =
            alloc_buffers(self.host, MAX_READS_IN_FLIGHT.min(self.queue.depth()), BLOCK_BYTES)?;
        let mut read = |blocks: &[u64]| self.read(blocks, &mut buffers);
        // If the device is too short for the second superblock, read the first one twice. A
        // truncated pool is then still reported as truncated, and not as "not a pool".
        let copies = match capacity {
            HEADER_BYTES.. => read(&SUPERBLOCK_BLOCKS)?,
            4096.. => read(&[0, 0])?,
            _ => return Err(OpenError::NotAPool),
        };
        let current = superblocks::choose([&copies[0], &copies[1]], capacity)?;
        let (metadata, damage) = load::load(&current, &mut read)?;
        Ok((current, metadata, damage))
    }

    pub(super) fn execute(&mut self, request: Request) -> Result<(), Error> {
        self.queue.submit(request)?;
        self.next_completion().result.map(drop)
    }

    fn read(
        &mut self,
        blocks: &[u64],
        buffers: &mut Vec<Buffer>,
    ) -> Result<Vec<Box<Block>>, Error> {
        let mut contents = vec![Box::new([0; BLOCK_BYTES]); blocks.len()];
        let mut unsent = blocks.iter().zip(0..);
        for _ in blocks {
            while !buffers.is_empty()
                && let Some((block, position)) = unsent.next()
            {
                let buffer = buffers.pop().expect("the loop condition checked for a buffer");
                self.queue.submit(
                    Request::read(block * BLOCK_BYTES as u64, buffer).user_data(position),
                )?;
            }
            let completion = self.next_completion();
            completion.result?;
            let target = &mut contents[completion.user_data as usize];
            let buffer = completion.into_buffer().expect("a successful read returns its buffer");
            target.copy_from_slice(&buffer);
            buffers.push(buffer);
        }
        Ok(contents)
    }

    fn next_completion(&mut self) -> Completion {
        let mut pauses = 0;
        loop {
            if let Some(completion) = self.queue.pop() {
                return completion;
            }
            if !self.queue.poll() && !self.queue.is_runnable() {
                self.host.pause(pauses);
                pauses = pauses.saturating_add(1);
            }
        }
    }
}

fn check_device(limits: &Limits) -> Result<(), Error> {
    let reason = if limits.zones.is_some() {
        &"a pool cannot be on a zoned device"
    } else if limits.request_alignment.max(limits.buffer_alignment) as usize > BLOCK_BYTES {
        &"a pool cannot be on a device with blocks above 4 KiB"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Unsupported, reason))
}
