//! Random requests, many in flight, compared with a plain byte array.

use std::collections::HashMap;
use std::ops::Range;

use super::tester::{FILLER, Tester, contents, pattern};
use super::verdict::{Verdict, ensure_eq, ensure_same, present};
use super::waiting::Waiting;
use crate::devices::Random;
use crate::{Flags, Op, Queue, Request};

const COMPARED_BYTES: usize = 1 << 20;

struct Run<'a> {
    tester: &'a Tester,
    queue: Queue,
    random: Random,
    block: usize,
    expected: Vec<u8>,
    /// What each request in flight touches. No two overlap, so their order does not matter.
    in_flight: HashMap<u64, (Op, Range<usize>)>,
}

/// Sends the requests that the seed determines, and checks every read and the final contents.
pub(super) fn random_requests(tester: &Tester) -> Verdict {
    let expected = pattern(tester.options.seed, COMPARED_BYTES);
    tester.write_at(0, &expected)?;
    let mut run = Run {
        tester,
        queue: tester.queue(16)?,
        random: Random::new(tester.options.seed),
        block: tester.block(),
        expected,
        in_flight: HashMap::new(),
    };
    for id in 0..tester.options.random_requests {
        let range = run.random_range();
        while run.is_blocked(&range) || (!run.in_flight.is_empty() && run.random.one_in(4)) {
            run.take_completion()?;
        }
        let request = run.random_request(range.clone())?.user_data(id);
        run.in_flight.insert(id, (request.command().op, range));
        run.queue.submit(request)?;
    }
    while !run.in_flight.is_empty() {
        run.take_completion()?;
    }
    drop(run.queue);
    tester.ensure_holds(0, &run.expected)
}

impl Run<'_> {
    fn random_range(&mut self) -> Range<usize> {
        let blocks = (COMPARED_BYTES / self.block) as u64;
        let most = if self.random.one_in(16) { blocks / 8 } else { blocks.min(6) };
        let count = 1 + self.random.below(most);
        let first = self.random.below(blocks - count + 1);
        first as usize * self.block..(first + count) as usize * self.block
    }

    fn is_blocked(&self, range: &Range<usize>) -> bool {
        self.in_flight.len() == self.queue.depth()
            || self
                .in_flight
                .values()
                .any(|(_, other)| other.start < range.end && range.start < other.end)
    }

    fn random_request(&mut self, range: Range<usize>) -> Verdict<Request> {
        let (tester, offset, len) = (self.tester, range.start as u64, range.len());
        let fua = if self.random.one_in(32) { Flags::FUA } else { Flags::empty() };
        let first = self.random.below((len / self.block) as u64) as usize * self.block;
        let lens = [first, len - first];
        let expected = &mut self.expected[range];
        Ok(match self.random.below(64) {
            0..20 => Request::read(offset, tester.blank(len)?),
            20..28 => Request::read_vectored(offset, tester.scatter(&vec![FILLER; len], &lens)?),
            28..48 => {
                self.random.fill(expected);
                Request::write(offset, tester.buffer_with(expected)?).flags(fua)
            }
            48..56 => {
                self.random.fill(expected);
                Request::write_vectored(offset, tester.scatter(expected, &lens)?).flags(fua)
            }
            56..60 => {
                expected.fill(0);
                Request::write_zeroes(offset, len as u64).flags(fua)
            }
            60..63 if self.queue.limits().max_discard != 0 => Request::discard(offset, len as u64),
            _ => Request::flush(),
        })
    }

    fn take_completion(&mut self) -> Verdict {
        self.queue.enable_completion_fd(false);
        let waiting = Waiting::ALL[self.random.below(3) as usize];
        let completion = self.tester.next(&mut self.queue, waiting)?;
        let id = completion.user_data;
        let (op, range) = present(self.in_flight.remove(&id), "a request completed twice")?;
        let what = format!("seed {}, request {id}: {op:?} of {range:?}", self.tester.options.seed);
        ensure_eq!(completion.result, Ok(0), "{what}");
        match op {
            Op::Read => ensure_same(&contents(completion)?, &self.expected[range], what)?,
            // Its contents are unspecified now, so give it known ones.
            Op::Discard => {
                let buffer = self.tester.buffer_with(&self.expected[range.clone()])?;
                self.queue.submit(Request::write(range.start as u64, buffer).user_data(id))?;
                self.in_flight.insert(id, (Op::Write, range));
            }
            _ => {}
        }
        Ok(())
    }
}
