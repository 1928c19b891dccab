//! What is where in a shard, in blocks of one page:
//!
//! ```text
//! | 2 superblocks | a header for each group | the logged pages | each page's home |
//! ```
//!
//! A **group** is the transactions that one flush commits. Its pages follow those of the previous
//! group, and its header lists their numbers and checksums. A **checkpoint** writes the pages to
//! their homes, and starts an empty log with the next **generation**. The superblock names that
//! generation, so headers that are left over from an earlier one are ignored.

use blkring_core::{Buffer, Limits, Request};

// The sizes are small, so that a short run already fills the log and the cache.
pub(crate) const PAGE_BYTES: usize = 4096;
pub(crate) const PAGES: u32 = 352;
pub(super) const LOG_GROUPS: usize = 30;
pub(super) const LOG_PAGES: usize = 128;
pub(super) const GROUP_PAGES: usize = 64;
/// The pages in the log stay in memory until the checkpoint, so the pool must be larger.
pub(crate) const POOL_PAGES: usize = 2 * LOG_PAGES;
pub(crate) const SHARD_BYTES: u64 = Shard::new(0).home(PAGES);

const MAGIC: u64 = u64::from_le_bytes(*b"ENGINE01");
/// The checksum, the magic number, the generation, the last transaction and the number of entries.
const FIXED_WORDS: usize = 5;

/// The offsets of one shard's blocks.
#[derive(Clone, Copy)]
pub(crate) struct Shard {
    first_block: u64,
}

impl Shard {
    pub(crate) const fn new(index: u64) -> Self {
        Self { first_block: index * ((2 + LOG_GROUPS + LOG_PAGES) as u64 + PAGES as u64) }
    }

    const fn block(self, index: usize) -> u64 {
        (self.first_block + index as u64) * PAGE_BYTES as u64
    }

    /// The two alternate, so that a torn write leaves the previous one intact.
    pub(super) const fn superblock(self, generation: u64) -> u64 {
        self.block((generation % 2) as usize)
    }

    pub(super) const fn header(self, group: usize) -> u64 {
        self.block(2 + group)
    }

    pub(super) const fn logged_page(self, index: usize) -> u64 {
        self.block(2 + LOG_GROUPS + index)
    }

    pub(super) const fn home(self, page: u32) -> u64 {
        self.logged_page(LOG_PAGES + page as usize)
    }
}

/// A group's header. A superblock is one without entries.
pub(super) struct Record {
    pub(super) generation: u64,
    /// The number of the last transaction that this record makes durable.
    pub(super) last_commit: u64,
    /// The number and the checksum of each page.
    pub(super) entries: Vec<(u32, u32)>,
}

impl Record {
    /// A request that stores the record at `offset`. It writes only the sectors that the record
    /// fills, and its completion returns all of `buffer`.
    pub(super) fn write(&self, offset: u64, mut buffer: Buffer, limits: &Limits) -> Request {
        let fixed = [0, MAGIC, self.generation, self.last_commit, self.entries.len() as u64];
        let entries =
            self.entries.iter().map(|&(page, sum)| u64::from(page) << 32 | u64::from(sum));
        buffer.fill(0);
        for (bytes, word) in
            buffer.as_chunks_mut().0.iter_mut().zip(fixed.into_iter().chain(entries))
        {
            *bytes = word.to_le_bytes();
        }
        let len = 8 * (FIXED_WORDS + self.entries.len());
        let checksum = crc32fast::hash(&buffer[8..len]);
        buffer[..4].copy_from_slice(&checksum.to_le_bytes());
        let sector = limits.request_alignment.max(limits.buffer_alignment) as usize;
        Request::write_range(offset, buffer, 0..len.next_multiple_of(sector))
    }

    /// The record in `block`, unless that is blank or torn.
    pub(super) fn parse(block: &[u8]) -> Option<Self> {
        let mut words = block.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes));
        let [checksum, magic, generation, last_commit, count] =
            [(); FIXED_WORDS].map(|()| words.next().unwrap_or(0));
        if magic != MAGIC || count > GROUP_PAGES as u64 {
            return None;
        }
        let entries = words.take(count as usize).map(|word| ((word >> 32) as u32, word as u32));
        let record = Self { generation, last_commit, entries: entries.collect() };
        let covered = &block[8..8 * (FIXED_WORDS + count as usize)];
        let is_valid = checksum == u64::from(crc32fast::hash(covered))
            && record.entries.iter().all(|&(page, _)| page < PAGES);
        is_valid.then_some(record)
    }
}
