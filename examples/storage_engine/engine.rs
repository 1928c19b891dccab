//! One shard's engine. No call blocks: `poll` advances all its work.
//!
//! A page's bytes are never copied. The program fills a buffer and commits it. That same memory is
//! then written to the log, kept in the cache, lent to readers, and later written to its home.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::task::Poll;

use blkring_core::{
    BlockQueue, Buffer, Completion, Error, ErrorKind, Flags, Request, SharedBuffer,
};

use super::cache::Cache;
use super::io::Io;
use super::layout::{GROUP_PAGES, LOG_GROUPS, LOG_PAGES, PAGE_BYTES, PAGES, Record, Shard};

/// The user data of the writer's requests. That of a read is its page's number.
const WRITER: u64 = u64::MAX;

type Pages = Vec<(u32, SharedBuffer)>;

/// The transactions that are committed together.
struct Group {
    pages: Pages,
    last_commit: u64,
}

/// What the writer's outstanding requests are doing. It moves on when all have completed.
enum Writer {
    Idle,
    Logging(Group),
    FlushingLog(Group),
    WritingHomes,
    FlushingHomes,
    WritingSuperblock,
}

pub(crate) struct Engine<Q> {
    io: Io<Q>,
    cache: Cache,
    shard: Shard,
    /// The pages that are being read from their homes, and whether a commit has overtaken the read.
    reads: BTreeMap<u32, bool>,
    /// The transactions that wait for the next group, the oldest first.
    waiting: VecDeque<Pages>,
    accepted: u64,
    durable: u64,
    writer: Writer,
    writer_requests: usize,
    /// The memory of headers and superblocks, while none is being written.
    record_buffer: Option<Buffer>,
    generation: u64,
    logged_groups: usize,
    logged_pages: usize,
    failure: Option<Error>,
}

impl<Q: BlockQueue> Engine<Q> {
    /// An engine whose cache holds what was replayed from the log of `generation`.
    pub(super) fn new(
        io: Io<Q>,
        mut cache: Cache,
        shard: Shard,
        generation: u64,
        durable: u64,
    ) -> Self {
        Self {
            record_buffer: cache.allocate(),
            io,
            cache,
            shard,
            reads: BTreeMap::new(),
            waiting: VecDeque::new(),
            accepted: durable,
            durable,
            writer: Writer::Idle,
            writer_requests: 0,
            generation,
            // The log counts as full, so the first commit follows a checkpoint. A group that the
            // crash tore is then in an old generation, and later writes can never complete it.
            logged_groups: LOG_GROUPS,
            logged_pages: LOG_PAGES,
            failure: None,
        }
    }

    /// A buffer to fill and commit, or `None` until a poll has freed one.
    pub(crate) fn allocate(&mut self) -> Option<Buffer> {
        self.cache.allocate()
    }

    /// Starts a transaction that replaces all of `pages` or none, and returns its number.
    pub(crate) fn commit(&mut self, pages: Vec<(u32, Buffer)>) -> Result<u64, Error> {
        let is_valid = |(page, data): &(u32, Buffer)| *page < PAGES && data.len() == PAGE_BYTES;
        if pages.len() > GROUP_PAGES || !pages.iter().all(is_valid) {
            return Err(Error::new(ErrorKind::InvalidInput, &"a bad page, or too many pages"));
        }
        let shared = pages.into_iter().map(|(page, data)| (page, data.into_shared()));
        self.waiting.push_back(shared.collect());
        self.accepted += 1;
        Ok(self.accepted)
    }

    /// The transactions up to this number are acknowledged: they survive any crash.
    pub(crate) fn durable(&self) -> u64 {
        self.durable
    }

    /// The page as of the last durable transaction. If it is pending, poll and ask again.
    pub(crate) fn read(&mut self, page: u32) -> Result<Poll<SharedBuffer>, Error> {
        if page >= PAGES {
            return Err(Error::new(ErrorKind::OutOfRange, &"there is no such page"));
        }
        if let Some(data) = self.cache.get(page) {
            return Ok(Poll::Ready(data));
        }
        if !self.reads.contains_key(&page)
            && let Some(buffer) = self.cache.allocate()
        {
            self.io.push(Request::read(self.shard.home(page), buffer).user_data(page.into()));
            self.reads.insert(page, false);
        }
        Ok(Poll::Pending)
    }

    /// Sends requests and handles completions. After an error, nobody knows what the device holds,
    /// so every later poll fails too, and the shard must be opened again.
    pub(crate) fn poll(&mut self) -> Result<(), Error> {
        if let Some(error) = self.failure {
            return Err(error);
        }
        self.io.poll();
        while let Some(completion) = self.io.queue.pop() {
            self.complete(completion).inspect_err(|error| self.failure = Some(*error))?;
        }
        if self.writer_requests == 0 {
            let finished = mem::replace(&mut self.writer, Writer::Idle);
            self.writer = self.advance(finished);
        }
        Ok(())
    }

    fn complete(&mut self, completion: Completion) -> Result<(), Error> {
        completion.result?;
        if completion.user_data == WRITER {
            self.writer_requests -= 1;
            // The writer's other requests have a shared buffer or none.
            if let Some(buffer) = completion.into_buffer() {
                self.record_buffer = Some(buffer);
            }
        } else {
            let page = completion.user_data as u32;
            if self.reads.remove(&page) == Some(false) {
                self.cache.insert(page, completion.try_into_buffer()?.into_shared(), false);
            }
        }
        Ok(())
    }

    /// Starts the step that follows `finished`. A flush covers only the writes that have completed,
    /// which is why it is a step of its own.
    fn advance(&mut self, finished: Writer) -> Writer {
        match finished {
            Writer::Idle => self.start_group(),
            Writer::Logging(group) => {
                self.send(Request::flush());
                Writer::FlushingLog(group)
            }
            Writer::FlushingLog(group) => {
                for (page, data) in group.pages {
                    self.cache.insert(page, data, true);
                    self.reads.entry(page).and_modify(|is_stale| *is_stale = true);
                }
                self.durable = group.last_commit;
                self.start_group()
            }
            Writer::WritingHomes => {
                self.send(Request::flush());
                Writer::FlushingHomes
            }
            Writer::FlushingHomes => {
                self.cache.mark_all_clean();
                self.generation += 1;
                let offset = self.shard.superblock(self.generation);
                let superblock = self.record(offset, self.durable, Vec::new());
                self.send(superblock.flags(Flags::FUA));
                Writer::WritingSuperblock
            }
            Writer::WritingSuperblock => {
                (self.logged_groups, self.logged_pages) = (0, 0);
                self.start_group()
            }
        }
    }

    /// Logs the transactions that have arrived since the last group, as far as they fit.
    fn start_group(&mut self) -> Writer {
        let Some(first) = self.waiting.front() else { return Writer::Idle };
        let free_pages = GROUP_PAGES.min(LOG_PAGES - self.logged_pages);
        if self.logged_groups == LOG_GROUPS || first.len() > free_pages {
            return self.start_checkpoint();
        }
        let mut group = Group { pages: Vec::new(), last_commit: self.durable };
        while let Some(pages) =
            self.waiting.pop_front_if(|next| group.pages.len() + next.len() <= free_pages)
        {
            group.pages.extend(pages);
            group.last_commit += 1;
        }
        // The header has the pages' checksums, so it can be written at the same time as they are.
        let entries = group.pages.iter().map(|(page, data)| (*page, crc32fast::hash(data)));
        let offset = self.shard.header(self.logged_groups);
        let header = self.record(offset, group.last_commit, entries.collect());
        self.send(header);
        self.logged_groups += 1;
        for (_, data) in &group.pages {
            self.send(Request::write_shared(
                self.shard.logged_page(self.logged_pages),
                data.clone(),
            ));
            self.logged_pages += 1;
        }
        Writer::Logging(group)
    }

    /// Readers go on using the dirty pages while the device writes them. If a crash tears a home,
    /// the log still has the page.
    fn start_checkpoint(&mut self) -> Writer {
        for (page, data) in Vec::from_iter(self.cache.dirty_pages()) {
            self.send(Request::write_shared(self.shard.home(page), data));
        }
        Writer::WritingHomes
    }

    fn record(&mut self, offset: u64, last_commit: u64, entries: Vec<(u32, u32)>) -> Request {
        let buffer = self.record_buffer.take().expect("the previous record has been written");
        let record = Record { generation: self.generation, last_commit, entries };
        record.write(offset, buffer, self.io.queue.limits())
    }

    fn send(&mut self, request: Request) {
        self.io.push(request.user_data(WRITER));
        self.writer_requests += 1;
    }
}
