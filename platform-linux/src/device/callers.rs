//! The queues and bounce buffers of the threads that are in a blocking call on one device.
//!
//! Where queues are cheap, each concurrent caller has its own. Otherwise all callers share one, so
//! that they take only one connection or hardware queue from the program.

use std::cell::Cell;
use std::sync::{Arc, Mutex, MutexGuard};

use super::Device;
use super::range_lock::RangeLock;
use super::synchronous::{BOUNCE_BYTES, block_bytes};
use crate::backend::QueueOptions;
use crate::queue::SharedQueue;
use crate::sys::sync::{lock, try_lock};
use crate::{Buffer, Completion, Queue, Request, Result};

/// How many blocking calls run at once. Further ones wait for one of them to end.
const MAX_CALLERS: usize = 32;

/// The depth of each queue. The pieces of a split request use the free slots to run in parallel.
const DEPTH: usize = 32;

thread_local! {
    /// The slot that this thread used last, on any device. Trying it first keeps threads from
    /// contending for one slot, and keeps a ring on the thread that has registered it.
    static LAST_SLOT: Cell<usize> = const { Cell::new(0) };
}

pub(super) struct Callers {
    slots: Box<[Slot]>,
    has_own_queues: bool,
    shared_queue: Mutex<Option<Arc<SharedQueue>>>,
    pub(super) ranges: RangeLock,
}

// Aligned so that two threads' slots never share a cache line.
#[derive(Default)]
#[repr(align(64))]
struct Slot(Mutex<Resources>);

/// Each is made on first use, and is absent while it is in use by a request.
#[derive(Default)]
struct Resources {
    own_queue: Option<Box<Queue>>,
    bounce: Option<Buffer>,
}

impl Callers {
    pub(super) fn new(has_own_queues: bool) -> Self {
        Self {
            slots: (0..MAX_CALLERS).map(|_| Slot::default()).collect(),
            has_own_queues,
            shared_queue: Mutex::new(None),
            ranges: RangeLock::default(),
        }
    }

    /// Closes the queues that no call is using, and returns whether there were any.
    pub(super) fn close_idle_queues(&self) -> bool {
        let idle_slots = self.slots.iter().filter_map(|slot| try_lock(&slot.0));
        let closed = idle_slots.filter_map(|mut resources| resources.own_queue.take()).count();
        let mut shared_queue = lock(&self.shared_queue);
        shared_queue.take_if(|queue| Arc::strong_count(queue) == 1).is_some() || closed != 0
    }

    /// Locks a slot. An unused one is taken only if all the used ones before it are busy.
    fn lock_slot(&self) -> (usize, MutexGuard<'_, Resources>) {
        let last = LAST_SLOT.get();
        let try_slot = |index: usize| Some((index, try_lock(&self.slots[index].0)?));
        try_slot(last)
            .filter(|(_, resources)| resources.own_queue.is_some() || resources.bounce.is_some())
            .or_else(|| (0..MAX_CALLERS).find_map(try_slot))
            .unwrap_or_else(|| (last, lock(&self.slots[last].0)))
    }
}

/// One thread's blocking call.
pub(super) struct Caller<'a> {
    device: &'a Device,
    index: usize,
    resources: MutexGuard<'a, Resources>,
}

impl<'a> Caller<'a> {
    /// Begins a call. It has a bounce buffer if `transfers` is set.
    pub(super) fn enter(device: &'a Device, transfers: bool) -> Result<Self> {
        let callers = &device.0.callers;
        let (index, resources) = callers.lock_slot();
        let caller = match (Self { device, index, resources }).prepare(transfers) {
            // If there are not the descriptors or the memory for one more caller, it takes turns
            // with the first.
            Err(_) if index != 0 => Self { device, index: 0, resources: lock(&callers.slots[0].0) }
                .prepare(transfers)?,
            outcome => outcome?,
        };
        LAST_SLOT.set(caller.index);
        Ok(caller)
    }

    fn prepare(mut self, transfers: bool) -> Result<Self> {
        if self.device.0.callers.has_own_queues {
            self.resources.own_queue = Some(self.take_own_queue()?);
        }
        if transfers {
            self.resources.bounce = Some(self.take_bounce()?);
        }
        Ok(self)
    }

    fn new_queue(&self) -> Result<Queue> {
        let options = QueueOptions { depth: DEPTH, polled: false };
        Ok(Queue::new(self.device.new_queue(options, None)?, false))
    }

    fn take_own_queue(&mut self) -> Result<Box<Queue>> {
        self.resources.own_queue.take().map_or_else(|| self.new_queue().map(Box::new), Ok)
    }

    /// The buffer is new if the last one was leaked because the device could not be quiesced.
    fn take_bounce(&mut self) -> Result<Buffer> {
        let len = || BOUNCE_BYTES.max(block_bytes(&self.device.cached_limits()));
        self.resources.bounce.take().map_or_else(|| self.device.buffer(len()), Ok)
    }

    fn shared_queue(&self) -> Result<Arc<SharedQueue>> {
        let mut shared = lock(&self.device.0.callers.shared_queue);
        drop(shared.take_if(|queue| Arc::strong_count(queue) == 1 && queue.has_failed()));
        match &*shared {
            Some(queue) => Ok(queue.clone()),
            None => {
                let queue = SharedQueue::new(self.new_queue()?, MAX_CALLERS)?;
                Ok(shared.insert(Arc::new(queue)).clone())
            }
        }
    }

    /// Carries out one request and waits for it.
    pub(super) fn execute(&mut self, request: Request) -> Result<Completion> {
        if !self.device.0.callers.has_own_queues {
            return self.shared_queue()?.execute(self.index, request);
        }
        let mut queue = self.take_own_queue()?;
        let completion = queue.execute(request)?;
        self.resources.own_queue = Some(queue).filter(|queue| !queue.has_abandoned());
        Ok(completion)
    }

    /// The first `len` bytes of the bounce buffer.
    pub(super) fn bytes(&mut self, len: usize) -> Result<&mut [u8]> {
        let mut bounce = self.take_bounce()?;
        bounce.set_len(len);
        Ok(self.resources.bounce.insert(bounce))
    }

    /// Reads or writes the bounce buffer, with the length that `bytes` last set.
    pub(super) fn transfer(
        &mut self,
        request: fn(u64, Buffer) -> Request,
        offset: u64,
    ) -> Result<()> {
        let bounce = self.take_bounce()?;
        let completion = self.execute(request(offset, bounce))?;
        let result = completion.result;
        self.resources.bounce = completion.into_buffer();
        Ok(result.map(drop)?)
    }

    pub(super) fn read(&mut self, offset: u64, len: usize) -> Result<&mut [u8]> {
        self.bytes(len)?;
        self.transfer(Request::read, offset)?;
        self.bytes(len)
    }
}
