//! One process's time with the pool: random requests, checked against the model as they complete.

use std::ops::Range;
use std::rc::Rc;

use blkring::backend::heap_slots;
use blkring_core::devices::Random;
use blkring_core::{BufferList, Completion, Error, ErrorKind, Flags, Op, Queue, Request};
use blkring_drivers::volume::{Access, Pool, VolumeQueue};

use super::machine::{Machine, Process, RemovedFlush, recycled_buffer};
use super::model::{self, Model, Name, SECTOR_BYTES, Windows};
use super::{Tally, Verdict};

/// What lasts from one session to the next.
pub(crate) struct World {
    pub(crate) random: Random,
    pub(crate) windows: Windows,
    pub(crate) clock: u64,
    pub(crate) tally: Tally,
}

impl World {
    pub(crate) fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.random.below(bound as u64) as usize
    }
}

/// The mix of one session. Rare orders of events need a lopsided one.
pub(crate) struct Habits {
    /// In a hundred steps.
    calls: usize,
    /// For eighteen other requests.
    flushes: usize,
    /// Requests start within so many sectors.
    hot_sectors: usize,
}

impl Habits {
    pub(crate) fn choose(world: &mut World) -> Self {
        Self {
            calls: [0, 3, 3, 10][world.below(4)],
            flushes: [0, 2, 2, 8][world.below(4)],
            hot_sectors: world.windows.cluster_sectors * [1, 3, 12, 12][world.below(4)],
        }
    }
}

struct Sent {
    op: Op,
    flags: Flags,
    sectors: Range<usize>,
    began: u64,
}

pub(crate) struct Client {
    pub(crate) name: Name,
    queue: Queue<'static, VolumeQueue<Machine>>,
    sent: Vec<Sent>,
    /// When its volume was last made smaller.
    pub(crate) shrunk: u64,
}

pub(crate) struct Session<'a> {
    pub(crate) world: &'a mut World,
    pub(crate) process: Rc<Process>,
    pub(crate) habits: Habits,
    pub(crate) model: Model,
    /// What the model would be if a management call that failed took effect, in part or whole.
    pub(crate) alternatives: Vec<Model>,
    /// Whether the disk fails commands at random.
    pub(crate) has_faults: bool,
    pub(crate) clients: Vec<Client>,
    pub(crate) pool: Pool<Machine>,
}

impl Session<'_> {
    pub(crate) fn run(&mut self) -> Verdict {
        for _ in 0..2000 {
            if !self.process.is_alive() || !self.alternatives.is_empty() {
                break;
            }
            let client = self.world.below(self.clients.len());
            match self.world.below(100) {
                _ if self.model.is_empty() => self.manage()?,
                choice if choice < 2 || self.clients.is_empty() => self.connect(),
                2 => self.disconnect(client),
                choice if choice < 3 + self.habits.calls => self.manage()?,
                ..50 => self.submit(client),
                _ => self.poll(client)?,
            }
        }
        Ok(())
    }

    fn connect(&mut self) {
        let volumes: Vec<_> = self.model.keys().filter(|name| name.1.is_none()).collect();
        let name = volumes[self.world.below(volumes.len())].clone();
        let queue = open_queue(&self.pool, &name, 1 + self.world.below(8));
        self.clients.push(Client { name, queue, sent: Vec::new(), shrunk: 0 });
    }

    /// Drops a queue with its requests in flight.
    pub(crate) fn disconnect(&mut self, client: usize) {
        let Client { name, queue, sent, .. } = self.clients.swap_remove(client);
        assert!(queue.close());
        let (image, now) = (self.model.get_mut(&name).unwrap(), self.world.tick());
        sent.into_iter().for_each(|sent| image.end_write(sent.sectors, sent.began, now, false));
    }

    fn submit(&mut self, client: usize) {
        use Op::{Discard, Flush, Read, Write, WriteZeroes};
        let op = match self.world.below(18 + self.habits.flushes) {
            0..10 => Write,
            10..15 => Read,
            15 => Discard,
            16..18 => WriteZeroes,
            _ => Flush,
        };
        let mut flags = Flags::empty();
        flags.set(Flags::FUA, op.modifies() && self.world.random.one_in(16));
        flags.set(Flags::NO_UNMAP, op == WriteZeroes && self.world.random.one_in(3));
        self.send(client, op, flags);
    }

    pub(crate) fn send(&mut self, client: usize, op: Op, flags: Flags) {
        let Client { name, queue, sent, .. } = &mut self.clients[client];
        if queue.outstanding() == queue.depth() {
            return;
        }
        let (world, image) = (&mut *self.world, self.model.get_mut(name).unwrap());
        let may_span =
            matches!(op, Op::Discard | Op::WriteZeroes) && !flags.contains(Flags::NO_UNMAP);
        let (sectors, began) =
            (choose_sectors(world, &self.habits, image.size_bytes, may_span), world.tick());
        let token = |sector: usize| if op == Op::Write { began * 1000 + sector as u64 } else { 0 };
        let offset = world.windows.offset(sectors.start);
        let len = world.windows.end(sectors.end) - offset;
        let request = match op {
            Op::Flush => Request::flush(),
            Op::Discard => Request::discard(offset, len),
            Op::WriteZeroes => Request::write_zeroes(offset, len),
            _ => transfer(world, op, offset, sectors.clone().map(token)),
        };
        if op.modifies() {
            image.begin_write(sectors.clone(), token, began);
        }
        queue.submit(request.flags(flags).user_data(began)).unwrap();
        sent.push(Sent { op, flags, sectors, began });
    }

    pub(crate) fn poll(&mut self, client: usize) -> Verdict {
        self.clients[client].queue.poll();
        while let Some(completion) = self.clients[client].queue.pop() {
            self.complete(client, completion)?;
        }
        Ok(())
    }

    /// Polls one client, and no other, until it has nothing in flight.
    pub(crate) fn drain(&mut self, client: usize) -> Verdict {
        for _ in 0..100_000 {
            if self.clients[client].sent.is_empty() {
                return Ok(());
            }
            self.poll(client)?;
        }
        Err("a queue hangs".into())
    }

    fn complete(&mut self, client: usize, completion: Completion) -> Verdict {
        let is_healthy = self.is_healthy();
        let Client { name, sent, shrunk, .. } = &mut self.clients[client];
        let position = sent.iter().position(|sent| sent.began == completion.user_data).unwrap();
        let Sent { op, flags, sectors, began } = sent.swap_remove(position);
        let (image, now, result) =
            (self.model.get_mut(name).unwrap(), self.world.tick(), completion.result);
        self.world.tally.requests += 1;
        if op.modifies() {
            image.end_write(sectors.clone(), began, now, result.is_ok() && op != Op::Discard);
        }
        match result.map_err(|error| error.kind()) {
            Ok(_) if op == Op::Read => {
                let tokens = tokens_read(completion);
                image
                    .check(sectors.start, &tokens, began)
                    .map_err(|why| format!("reading {name:?}: {why}"))?;
            }
            // The driver has FUA done as a flush that follows the write.
            Ok(_) if op == Op::Flush || flags.contains(Flags::FUA) => {
                image.flushed = image.flushed.max(began);
                if self.process.removed == Some(RemovedFlush::BeforeSuperblock) {
                    self.process.bypass(Request::flush());
                }
            }
            Ok(_) => {}
            Err(ErrorKind::NoSpace) if matches!(op, Op::Write | Op::WriteZeroes) => {
                self.world.tally.full += 1
            }
            Err(ErrorKind::OutOfRange) if *shrunk > began => {}
            Err(kind) if is_healthy => return Err(format!("{op:?} on {name:?} failed: {kind}")),
            Err(_) => {}
        }
        Ok(())
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.process.is_alive() && !self.has_faults
    }
}

fn choose_sectors(
    world: &mut World,
    habits: &Habits,
    size_bytes: u64,
    may_span: bool,
) -> Range<usize> {
    let (cluster, window) = (world.windows.cluster_sectors, world.windows.window_sectors());
    let limit = world.windows.sectors_below(size_bytes);
    let unit = if world.random.one_in(3) { cluster } else { 1 };
    let start = world.below(limit.min(habits.hot_sectors)) / unit * unit;
    let (most, limit) = match world.below(3) {
        0 if may_span => (limit, limit),
        0 | 1 => (window, limit.min((start / window + 1) * window)),
        _ => (2, limit.min((start / window + 1) * window)),
    };
    start..limit.min(start + (1 + world.below(most)).next_multiple_of(unit))
}

/// A read or a write, of one buffer or of two.
fn transfer(
    world: &mut World,
    op: Op,
    offset: u64,
    tokens: impl ExactSizeIterator<Item = u64>,
) -> Request {
    let sectors = tokens.len();
    let mut buffer = recycled_buffer(sectors * SECTOR_BYTES);
    if op == Op::Write {
        buffer
            .chunks_mut(SECTOR_BYTES)
            .zip(tokens)
            .for_each(|(sector, token)| model::fill(sector, token));
    }
    if sectors == 1 || !world.random.one_in(4) {
        return if op == Op::Write {
            Request::write(offset, buffer)
        } else {
            Request::read(offset, buffer)
        };
    }
    let tail = buffer.split_off((1 + world.below(sectors - 1)) * SECTOR_BYTES);
    let mut list = BufferList::new(recycled_buffer(2 * BufferList::ENTRY_BYTES)).unwrap();
    [buffer, tail].into_iter().for_each(|part| list.push(part).unwrap());
    if op == Op::Write {
        Request::write_vectored(offset, list)
    } else {
        Request::read_vectored(offset, list)
    }
}

fn tokens_read(completion: Completion) -> Vec<u64> {
    match completion.bytes() {
        Some(bytes) => model::tokens(bytes).collect(),
        None => completion
            .into_buffers()
            .unwrap()
            .iter()
            .flat_map(|bytes| model::tokens(bytes))
            .collect(),
    }
}

fn open_queue(
    pool: &Pool<Machine>,
    name: &Name,
    depth: usize,
) -> Queue<'static, VolumeQueue<Machine>> {
    let volume = pool.open_volume(&name.0, name.1.as_deref(), Access::ReadWrite).unwrap();
    Queue::new(volume.queue(depth, None).unwrap(), heap_slots(depth)).unwrap()
}

/// The token of every sector of a volume or snapshot that the model knows.
pub(crate) fn read_all(
    pool: &Pool<Machine>,
    name: &Name,
    windows: Windows,
) -> Result<Vec<u64>, Error> {
    let mut queue = open_queue(pool, name, 1);
    let (sectors, mut tokens) = (windows.sectors_below(queue.limits().capacity), Vec::new());
    while tokens.len() < sectors {
        let buffer =
            recycled_buffer(windows.window_sectors().min(sectors - tokens.len()) * SECTOR_BYTES);
        let completion = queue.execute(Request::read(windows.offset(tokens.len()), buffer))?;
        completion.result?;
        tokens.extend(tokens_read(completion));
    }
    Ok(tokens)
}
