//! Formatting, reading and checking a pool: the work that comes before any volume is open.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use blkring_core::{Buffer, Completion, Error, ErrorKind, Limits, Queue, Request};

use super::io::cut_buffers;
use super::meta::layout::{BLOCK_BYTES, Block, HEADER_BYTES, SUPERBLOCK_BLOCKS};
use super::meta::superblocks::{self, Current};
use super::meta::{Metadata, load};
use super::{CheckReport, Damage, Host, OpenError};

/// The cluster size to use without a reason for another.
pub const DEFAULT_CLUSTER_BYTES: u64 = 64 << 10;

/// The depth of the pool's own queue, which volumes share if the device has no other.
const DEPTH: usize = 128;
const READS_AT_ONCE: usize = 32;

/// Makes an empty pool in the first `size_bytes` of the device, over whatever is there.
///
/// # Errors
/// If [`check_geometry`] fails, or the device is smaller than that, is zoned, has blocks above
/// 4 KiB, or fails.
pub fn format(host: &impl Host, size_bytes: u64, cluster_bytes: u64) -> Result<(), Error> {
    let superblock = superblocks::first(size_bytes, cluster_bytes)?;
    let mut device = Blocking::new(host)?;
    if size_bytes > device.queue.limits().capacity {
        return Err(Error::new(
            ErrorKind::InvalidInput,
            &"the device is smaller than the size asked for",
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
/// Unless the cluster size is a power of two from 4 KiB to 4 MiB, and the size is at least 1 MiB
/// and from 8 to 2^32 - 1 clusters.
pub fn check_geometry(size_bytes: u64, cluster_bytes: u64) -> Result<(), Error> {
    superblocks::first(size_bytes, cluster_bytes).map(drop)
}

/// Verifies every invariant of the pool on the device, and never writes.
///
/// # Errors
/// If the device fails, or has no superblock that this version can use.
pub fn check(host: &impl Host) -> Result<CheckReport, OpenError> {
    let (current, metadata, damage) = Blocking::new(host)?.read_pool()?;
    let warnings = current.spare_damage.into_iter().collect();
    Ok(CheckReport { damage, warnings, info: metadata.pool_info() })
}

/// A queue of the device that is used by waiting on it.
pub(super) struct Blocking<'a, H: Host> {
    host: &'a H,
    pub(super) queue: Queue<'static, H::Driver>,
}

impl<'a, H: Host> Blocking<'a, H> {
    pub(super) fn new(host: &'a H) -> Result<Self, Error> {
        let queue = host.open_queue(DEPTH)?;
        check_device(queue.limits())?;
        Ok(Self { host, queue })
    }

    pub(super) fn read_pool(&mut self) -> Result<(Current, Metadata, Vec<Damage>), OpenError> {
        let capacity = self.queue.limits().capacity;
        let mut buffers =
            cut_buffers(self.host, READS_AT_ONCE.min(self.queue.depth()), BLOCK_BYTES)?;
        let mut read = |blocks: &[u64]| self.read(blocks, &mut buffers);
        // Even what is left of a badly truncated pool tells it from a foreign device.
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
                let buffer = buffers.pop().expect("there is one");
                self.queue.submit(
                    Request::read(block * BLOCK_BYTES as u64, buffer).user_data(position),
                )?;
            }
            let completion = self.next_completion();
            completion.result?;
            let target = &mut contents[completion.user_data as usize];
            let buffer = completion.into_buffer().expect("a read gives its buffer back");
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
    let lack = if limits.zones.is_some() {
        &"a pool cannot be on a zoned device"
    } else if limits.request_alignment.max(limits.buffer_alignment) as usize > BLOCK_BYTES {
        &"a pool cannot be on a device with blocks above 4 KiB"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Unsupported, lack))
}
