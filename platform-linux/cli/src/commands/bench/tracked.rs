//! The I/O loop that remembers each request, for verification and for zoned devices. It has one
//! slot per buffer, and each slot has at most one request in flight.

use blkring::{Buffer, Completion, Error, Queue, Request};

use super::access::Operation;
use super::pattern;
use super::stats::{RunConfig, Stats};

pub(super) struct TrackedLoop<'a> {
    pub(super) queue: &'a mut Queue,
    pub(super) config: RunConfig,
    pub(super) stats: &'a mut Stats,
    /// Whether writes store the pattern, and reads check it.
    pub(super) verifies: bool,
}

struct Slot {
    /// `None` while a request owns the buffer.
    buffer: Option<Buffer>,
    operation: Operation,
    start_ns: u64,
}

impl TrackedLoop<'_> {
    /// `next` returns a slot's next operation and may shorten its buffer. After it returns `None`,
    /// the slot stays idle.
    pub(super) fn run(
        mut self,
        buffers: &mut Vec<Buffer>,
        mut next: impl FnMut(usize, &mut Buffer) -> Option<Operation>,
    ) {
        let slot =
            |buffer| Slot { buffer: Some(buffer), operation: Operation::Read(0), start_ns: 0 };
        let mut slots: Vec<_> = buffers.drain(..).map(slot).collect();
        let mut idle: Vec<_> = (0..slots.len()).collect();
        let mut now_ns = self.config.now_ns();
        let mut has_time_left = true;
        loop {
            for index in idle.drain(..) {
                let slot = &mut slots[index];
                if has_time_left
                    && self.config.count != 0
                    && !self.stats.must_stop
                    && let Some(operation) =
                        slot.buffer.as_mut().and_then(|buffer| next(index, buffer))
                {
                    (slot.operation, slot.start_ns) = (operation, now_ns);
                    self.submit(slot, index);
                }
            }
            if self.queue.outstanding() == 0 {
                return buffers.extend(slots.into_iter().filter_map(|slot| slot.buffer));
            }
            self.config.wait(self.queue);
            now_ns = self.config.now_ns();
            has_time_left = now_ns < self.config.duration_ns;
            while let Some(completion) = self.queue.pop() {
                let index = completion.user_data as usize;
                self.complete(&mut slots[index], completion, now_ns);
                idle.push(index);
            }
        }
    }

    fn submit(&mut self, slot: &mut Slot, index: usize) {
        let mut take_buffer = || {
            self.config.count -= 1;
            slot.buffer.take().expect("the slot is idle")
        };
        let request = match slot.operation {
            Operation::Read(offset) => Request::read(offset, take_buffer()),
            Operation::Write(offset) => {
                let mut buffer = take_buffer();
                if self.verifies {
                    pattern::fill(offset, &mut buffer);
                }
                Request::write(offset, buffer)
            }
            Operation::Zone(action, start) => Request::zone(action, start),
        };
        let submitted = self.queue.submit(request.user_data(index as u64));
        submitted.expect("the queue is as deep as there are slots");
    }

    fn complete(&mut self, slot: &mut Slot, completion: Completion, now_ns: u64) {
        match (completion.result, slot.operation, completion.bytes()) {
            (Err(error), operation, _) => {
                self.stats
                    .record_error(error.kind(), || Error::from(error).context(describe(operation)));
                // Zone operations are not counted, so repeated failures would never end the run.
                self.stats.must_stop |= matches!(operation, Operation::Zone(..));
            }
            (Ok(_), Operation::Read(offset), Some(block)) if self.verifies => {
                if let Err(error) = pattern::check(offset, block) {
                    self.stats.record_error(error.kind(), || error);
                }
            }
            _ => {}
        }
        if let Some(buffer) = completion.into_buffer() {
            slot.buffer = Some(buffer);
            self.stats.ios += 1;
            if self.config.measures_latency {
                self.stats.record(slot.start_ns, now_ns, 1);
            }
        }
    }
}

fn describe(operation: Operation) -> String {
    match operation {
        Operation::Read(offset) => format!("cannot read at {offset}"),
        Operation::Write(offset) => format!("cannot write at {offset}"),
        Operation::Zone(_, start) => format!("cannot finish or reset the zone at {start}"),
    }
}
