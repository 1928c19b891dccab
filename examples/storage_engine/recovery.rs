//! Formatting a shard, and opening one. A clean exit needs no work, so every open is a recovery.

use blkring_core::{BlockQueue, Buffer, BufferPool, Error, ErrorKind, Flags, Request};

use super::cache::Cache;
use super::engine::Engine;
use super::io::Io;
use super::layout::{LOG_GROUPS, LOG_PAGES, PAGE_BYTES, POOL_PAGES, Record, SHARD_BYTES, Shard};

const SMALL_POOL: Error = Error::new(ErrorKind::OutOfMemory, &"the pool has too few free pages");

fn check(queue: &impl BlockQueue, pool: &BufferPool) -> Result<(), Error> {
    let limits = queue.limits();
    let sector = limits.request_alignment.max(limits.buffer_alignment) as usize;
    if limits.zones.is_some() || sector > PAGE_BYTES {
        return Err(Error::new(ErrorKind::Unsupported, &"the device has zones or large blocks"));
    }
    if pool.available() < POOL_PAGES { Err(SMALL_POOL) } else { Ok(()) }
}

/// Makes an empty shard, whose pages are all zeros, and hands the queue back.
pub(crate) fn format<Q: BlockQueue>(queue: Q, pool: &BufferPool, shard: Shard) -> Result<Q, Error> {
    check(&queue, pool)?;
    let (mut io, start) = (Io::new(queue), shard.superblock(0));
    // The old superblocks go first, so that a crash cannot leave a half-erased shard that opens.
    for len in [2 * PAGE_BYTES as u64, SHARD_BYTES] {
        io.execute(Request::write_zeroes(start, len).flags(Flags::FUA)).map(drop)?;
    }
    let superblock = Record { generation: 0, last_commit: 0, entries: Vec::new() };
    let write = superblock.write(start, pool.take().ok_or(SMALL_POOL)?, io.queue.limits());
    io.execute(write.flags(Flags::FUA)).map(drop)?;
    Ok(io.queue)
}

/// Replays the shard's log into the cache, up to the first group that is not complete.
pub(crate) fn open<Q: BlockQueue>(
    queue: Q,
    pool: BufferPool,
    shard: Shard,
) -> Result<Engine<Q>, Error> {
    check(&queue, &pool)?;
    let mut io = Io::new(queue);
    // If only the process died, its last writes may still be in the device's cache. Whatever is
    // replayed counts as durable, so it must be.
    io.execute(Request::flush()).map(drop)?;
    let mut read = |offset| -> Result<Buffer, Error> {
        io.execute(Request::read(offset, pool.take().ok_or(SMALL_POOL)?))?.try_into_buffer()
    };

    let superblocks = [read(shard.superblock(0))?, read(shard.superblock(1))?];
    let records = superblocks.into_iter().filter_map(|block| Record::parse(&block));
    let Some(Record { generation, mut last_commit, .. }) = records.max_by_key(|it| it.generation)
    else {
        return Err(Error::new(ErrorKind::NotFound, &"a shard is not formatted"));
    };

    let (mut cache, mut logged_pages) = (Cache::new(pool.clone()), 0);
    'log: for group in 0..LOG_GROUPS {
        let header = Record::parse(&read(shard.header(group))?);
        let Some(header) = header.filter(|header| {
            header.generation == generation && logged_pages + header.entries.len() <= LOG_PAGES
        }) else {
            break;
        };
        let mut pages = Vec::new();
        for (page, checksum) in header.entries {
            let data = read(shard.logged_page(logged_pages))?;
            if crc32fast::hash(&data) != checksum {
                break 'log;
            }
            pages.push((page, data.into_shared()));
            logged_pages += 1;
        }
        pages.into_iter().for_each(|(page, data)| cache.insert(page, data, true));
        last_commit = header.last_commit;
    }
    Ok(Engine::new(io, cache, shard, generation, last_commit))
}
