//! One process's use of the pool, from opening to a crash: random requests, checked against the
//! model as they complete.

use std::ops::Range;
use std::rc::Rc;

use blkring::backend::heap_slots;
use blkring_core::devices::Random;
use blkring_core::{BufferList, Completion, Error, ErrorKind, Flags, Op, Queue, Request};
use blkring_drivers::volume::{Access, Pool, VolumeQueue};

use super::host::{Process, RemovedFlush, SimulatedHost, recycled_buffer};
use super::model::{self, Model, Name, SECTOR_BYTES, Windows};
use super::{CheckResult, Stats};

/// The state that persists from one session to the next.
pub(crate) struct RunState {
    pub(crate) random: Random,
    pub(crate) windows: Windows,
    pub(crate) clock: u64,
    pub(crate) stats: Stats,
}

impl RunState {
    pub(crate) fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.random.below(bound as u64) as usize
    }
}

/// The operation mix of one session. It varies widely, because rare races need a skewed mix.
pub(crate) struct WorkloadMix {
    /// Management calls per hundred steps.
    calls: usize,
    /// Flushes per eighteen other requests.
    flushes: usize,
    /// Requests start within this many sectors of the beginning.
    hot_sectors: usize,
}

impl WorkloadMix {
    pub(crate) fn choose(state: &mut RunState) -> Self {
        Self {
            calls: [0, 3, 3, 10][state.below(4)],
            flushes: [0, 2, 2, 8][state.below(4)],
            hot_sectors: state.windows.cluster_sectors * [1, 3, 12, 12][state.below(4)],
        }
    }
}

struct InFlight {
    op: Op,
    flags: Flags,
    sectors: Range<usize>,
    began: u64,
}

pub(crate) struct Client {
    pub(crate) name: Name,
    queue: Queue<'static, VolumeQueue<SimulatedHost>>,
    in_flight: Vec<InFlight>,
    /// When its volume was last made smaller.
    pub(crate) shrunk_at: u64,
}

pub(crate) struct Session<'a> {
    pub(crate) state: &'a mut RunState,
    pub(crate) process: Rc<Process>,
    pub(crate) mix: WorkloadMix,
    pub(crate) model: Model,
    /// The other possible models, in case a failed management call took effect in part or in full.
    pub(crate) alternatives: Vec<Model>,
    /// Whether the disk fails commands at random.
    pub(crate) has_faults: bool,
    pub(crate) clients: Vec<Client>,
    pub(crate) pool: Pool<SimulatedHost>,
}

impl Session<'_> {
    pub(crate) fn run(&mut self) -> CheckResult {
        for _ in 0..2000 {
            if !self.process.is_alive() || !self.alternatives.is_empty() {
                break;
            }
            let client = self.state.below(self.clients.len());
            match self.state.below(100) {
                _ if self.model.is_empty() => self.manage()?,
                choice if choice < 2 || self.clients.is_empty() => self.connect(),
                2 => self.disconnect(client),
                choice if choice < 3 + self.mix.calls => self.manage()?,
                ..50 => self.submit(client),
                _ => self.poll(client)?,
            }
        }
        Ok(())
    }

    fn connect(&mut self) {
        let volumes: Vec<_> = self.model.keys().filter(|name| name.1.is_none()).collect();
        let name = volumes[self.state.below(volumes.len())].clone();
        let queue = open_queue(&self.pool, &name, 1 + self.state.below(8));
        self.clients.push(Client { name, queue, in_flight: Vec::new(), shrunk_at: 0 });
    }

    /// Drops a queue with its requests in flight.
    pub(crate) fn disconnect(&mut self, client: usize) {
        let Client { name, queue, in_flight, .. } = self.clients.swap_remove(client);
        assert!(queue.close());
        let (image, now) = (self.model.get_mut(&name).unwrap(), self.state.tick());
        in_flight
            .into_iter()
            .for_each(|in_flight| image.end_write(in_flight.sectors, in_flight.began, now, false));
    }

    fn submit(&mut self, client: usize) {
        use Op::{Discard, Flush, Read, Write, WriteZeroes};
        let op = match self.state.below(18 + self.mix.flushes) {
            0..10 => Write,
            10..15 => Read,
            15 => Discard,
            16..18 => WriteZeroes,
            _ => Flush,
        };
        let mut flags = Flags::empty();
        flags.set(Flags::FUA, op.modifies() && self.state.random.one_in(16));
        flags.set(Flags::NO_UNMAP, op == WriteZeroes && self.state.random.one_in(3));
        self.send(client, op, flags);
    }

    pub(crate) fn send(&mut self, client: usize, op: Op, flags: Flags) {
        let Client { name, queue, in_flight, .. } = &mut self.clients[client];
        if queue.outstanding() == queue.depth() {
            return;
        }
        let (state, image) = (&mut *self.state, self.model.get_mut(name).unwrap());
        let may_span =
            matches!(op, Op::Discard | Op::WriteZeroes) && !flags.contains(Flags::NO_UNMAP);
        let (sectors, began) =
            (choose_sectors(state, &self.mix, image.size_bytes, may_span), state.tick());
        let token = |sector: usize| if op == Op::Write { began * 1000 + sector as u64 } else { 0 };
        let offset = state.windows.offset(sectors.start);
        let len = state.windows.end(sectors.end) - offset;
        let request = match op {
            Op::Flush => Request::flush(),
            Op::Discard => Request::discard(offset, len),
            Op::WriteZeroes => Request::write_zeroes(offset, len),
            _ => transfer(state, op, offset, sectors.clone().map(token)),
        };
        if op.modifies() {
            image.begin_write(sectors.clone(), token, began);
        }
        queue.submit(request.flags(flags).user_data(began)).unwrap();
        in_flight.push(InFlight { op, flags, sectors, began });
    }

    pub(crate) fn poll(&mut self, client: usize) -> CheckResult {
        self.clients[client].queue.poll();
        while let Some(completion) = self.clients[client].queue.pop() {
            self.complete(client, completion)?;
        }
        Ok(())
    }

    /// Polls one client, and no other, until it has nothing in flight.
    pub(crate) fn drain(&mut self, client: usize) -> CheckResult {
        for _ in 0..100_000 {
            if self.clients[client].in_flight.is_empty() {
                return Ok(());
            }
            self.poll(client)?;
        }
        Err("a queue hangs".into())
    }

    fn complete(&mut self, client: usize, completion: Completion) -> CheckResult {
        let is_healthy = self.is_healthy();
        let Client { name, in_flight, shrunk_at, .. } = &mut self.clients[client];
        let position =
            in_flight.iter().position(|in_flight| in_flight.began == completion.user_data).unwrap();
        let InFlight { op, flags, sectors, began } = in_flight.swap_remove(position);
        let (image, now, result) =
            (self.model.get_mut(name).unwrap(), self.state.tick(), completion.result);
        self.state.stats.requests += 1;
        let block_sectors = self.process.alignments.request_bytes as usize / SECTOR_BYTES;
        let is_partial = !(sectors.start | sectors.end).is_multiple_of(block_sectors);
        self.state.stats.partial_writes +=
            u64::from(op == Op::Write && is_partial && result.is_ok());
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
            // The volume driver has no FUA, so the queue emulates it with a flush after the write.
            Ok(_) if op == Op::Flush || flags.contains(Flags::FUA) => {
                image.flushed = image.flushed.max(began);
                if self.process.removed == Some(RemovedFlush::BeforeSuperblock) {
                    self.process.bypass(Request::flush());
                }
            }
            Ok(_) => {}
            Err(ErrorKind::NoSpace) if matches!(op, Op::Write | Op::WriteZeroes) => {
                self.state.stats.full += 1
            }
            Err(ErrorKind::OutOfRange) if *shrunk_at > began => {}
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
    state: &mut RunState,
    mix: &WorkloadMix,
    size_bytes: u64,
    may_span: bool,
) -> Range<usize> {
    let (cluster, window) = (state.windows.cluster_sectors, state.windows.window_sectors());
    let limit = state.windows.sectors_below(size_bytes);
    let unit = [cluster, cluster, 4096 / SECTOR_BYTES, 1, 1, 1][state.below(6)];
    let start = state.below(limit.min(mix.hot_sectors)) / unit * unit;
    let (most, limit) = match state.below(3) {
        0 if may_span => (limit, limit),
        0 | 1 => (window, limit.min((start / window + 1) * window)),
        _ => (2, limit.min((start / window + 1) * window)),
    };
    start..limit.min(start + (1 + state.below(most)).next_multiple_of(unit))
}

/// A read or a write, of one buffer or of two. Some are aligned only to a sector.
fn transfer(
    state: &mut RunState,
    op: Op,
    offset: u64,
    tokens: impl ExactSizeIterator<Item = u64>,
) -> Request {
    let sectors = tokens.len();
    let skew_bytes = if state.random.one_in(4) { SECTOR_BYTES } else { 0 };
    let mut buffer = recycled_buffer(skew_bytes + sectors * SECTOR_BYTES).split_off(skew_bytes);
    if op == Op::Write {
        buffer
            .chunks_mut(SECTOR_BYTES)
            .zip(tokens)
            .for_each(|(sector, token)| model::fill(sector, token));
    }
    if sectors == 1 || !state.random.one_in(4) {
        return if op == Op::Write {
            Request::write(offset, buffer)
        } else {
            Request::read(offset, buffer)
        };
    }
    let tail = buffer.split_off((1 + state.below(sectors - 1)) * SECTOR_BYTES);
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
    pool: &Pool<SimulatedHost>,
    name: &Name,
    depth: usize,
) -> Queue<'static, VolumeQueue<SimulatedHost>> {
    let volume = pool.open_volume(&name.0, name.1.as_deref(), Access::ReadWrite).unwrap();
    Queue::new(volume.queue(depth, None).unwrap(), heap_slots(depth)).unwrap()
}

/// Reads the token of every sector that the model covers in a volume or snapshot.
pub(crate) fn read_all(
    pool: &Pool<SimulatedHost>,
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
