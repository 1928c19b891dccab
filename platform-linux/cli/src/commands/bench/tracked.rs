//! The loop that knows what each request was. Each buffer is a lane with one request in flight.

use blkring::{Buffer, Completion, Error, Queue, Request};

use super::pattern;
use super::plan::Step;
use super::tally::{Pace, Tally};

pub(super) struct Tracked<'a> {
    pub(super) queue: &'a mut Queue,
    pub(super) pace: Pace,
    pub(super) tally: &'a mut Tally,
    /// Whether writes store the pattern, and reads check it.
    pub(super) verifies: bool,
}

struct Lane {
    /// Absent while it is in flight.
    buffer: Option<Buffer>,
    step: Step,
    start_ns: u64,
}

impl Tracked<'_> {
    /// `plan` gives a lane's next step, and may shorten its buffer. It ends the lane with `None`.
    pub(super) fn run(
        mut self,
        buffers: &mut Vec<Buffer>,
        mut plan: impl FnMut(usize, &mut Buffer) -> Option<Step>,
    ) {
        let lane = |buffer| Lane { buffer: Some(buffer), step: Step::Read(0), start_ns: 0 };
        let mut lanes: Vec<_> = buffers.drain(..).map(lane).collect();
        let mut idle: Vec<_> = (0..lanes.len()).collect();
        let mut now_ns = self.pace.now_ns();
        let mut is_in_time = true;
        loop {
            for index in idle.drain(..) {
                let lane = &mut lanes[index];
                if is_in_time
                    && self.pace.count != 0
                    && !self.tally.is_hopeless
                    && let Some(step) = lane.buffer.as_mut().and_then(|buffer| plan(index, buffer))
                {
                    (lane.step, lane.start_ns) = (step, now_ns);
                    self.submit(lane, index);
                }
            }
            if self.queue.outstanding() == 0 {
                return buffers.extend(lanes.into_iter().filter_map(|lane| lane.buffer));
            }
            self.pace.wait(self.queue);
            now_ns = self.pace.now_ns();
            is_in_time = now_ns < self.pace.duration_ns;
            while let Some(completion) = self.queue.pop() {
                let index = completion.user_data as usize;
                self.complete(&mut lanes[index], completion, now_ns);
                idle.push(index);
            }
        }
    }

    fn submit(&mut self, lane: &mut Lane, index: usize) {
        let mut take_buffer = || {
            self.pace.count -= 1;
            lane.buffer.take().expect("the lane is idle")
        };
        let request = match lane.step {
            Step::Read(offset) => Request::read(offset, take_buffer()),
            Step::Write(offset) => {
                let mut buffer = take_buffer();
                if self.verifies {
                    pattern::fill(offset, &mut buffer);
                }
                Request::write(offset, buffer)
            }
            Step::Zone(action, start) => Request::zone(action, start),
        };
        let submitted = self.queue.submit(request.user_data(index as u64));
        submitted.expect("the queue has a slot for each lane");
    }

    fn complete(&mut self, lane: &mut Lane, completion: Completion, now_ns: u64) {
        match (completion.result, lane.step, completion.bytes()) {
            (Err(error), step, _) => {
                self.tally.fail(error.kind(), || Error::from(error).context(describe(step)));
                // No number of these would ever reach the count.
                self.tally.is_hopeless |= matches!(step, Step::Zone(..));
            }
            (Ok(_), Step::Read(offset), Some(block)) if self.verifies => {
                if let Err(error) = pattern::check(offset, block) {
                    self.tally.fail(error.kind(), || error);
                }
            }
            _ => {}
        }
        if let Some(buffer) = completion.into_buffer() {
            lane.buffer = Some(buffer);
            self.tally.ios += 1;
            if self.pace.measures_latency {
                self.tally.record(lane.start_ns, now_ns, 1);
            }
        }
    }
}

fn describe(step: Step) -> String {
    match step {
        Step::Read(offset) => format!("cannot read at {offset}"),
        Step::Write(offset) => format!("cannot write at {offset}"),
        Step::Zone(_, start) => format!("cannot finish or reset the zone at {start}"),
    }
}
