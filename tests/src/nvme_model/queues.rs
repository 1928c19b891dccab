//! Fetches commands and posts completions.

use std::sync::atomic::Ordering;

use blkring_drivers::nvme::spec::registers::DOORBELLS;
use blkring_drivers::nvme::spec::{Command, CompletionEntry, Status, admin};
use zerocopy::IntoBytes;

use super::Controller;
use super::data::Failure;
use super::memory::Unmapped;
use crate::fuzz::MessageKind;

/// Do Not Retry, in a status field. The model sets it for every error that is not injected as a field.
pub const DNR: u16 = 1 << 14;

pub(super) struct SubmissionQueue {
    pub(super) base: u64,
    pub(super) cqid: u16,
    entries: u32,
    head: u32,
}

pub(super) struct CompletionQueue {
    pub(super) base: u64,
    pub(super) entries: u32,
    tail: u32,
    phase: u16,
    vector: Option<u16>,
}

impl Controller {
    /// How many I/O submission queues exist.
    pub fn io_queues(&self) -> usize {
        self.sqs.range(1..).count()
    }

    /// The queue and command ids of the commands that are held.
    pub fn held(&self) -> Vec<(u16, u16)> {
        let ids = |(qid, command): &(u16, Command)| (*qid, command.cid.get());
        self.held.iter().map(ids).collect()
    }

    /// Executes the held commands in reverse order, and stops holding new ones.
    pub fn release_held(&mut self) {
        self.faults.hold_io = 0;
        while self.is_working()
            && let Some((qid, command)) = self.held.pop()
        {
            let outcome = self.execute_io(&command);
            self.finish(qid, &command, outcome);
        }
    }

    /// Posts a completion, whether or not there is such a command.
    pub fn post(&mut self, qid: u16, cid: u16, status: Status, result: u64) {
        if let Err(Unmapped(address)) = self.try_post(qid, cid, status, result) {
            self.violation(format!("completion queue at unmapped {address:#x}"));
        }
    }

    /// Writes only the first bytes of the next completion entry of queue `qid`, as a torn DMA write
    /// would.
    pub fn post_partial(&mut self, qid: u16, bytes: &[u8]) {
        let cq = &self.cqs[&self.sqs[&qid].cqid];
        let written = self.memory.write(cq.base + 16 * u64::from(cq.tail), bytes);
        assert!(written.is_ok(), "the completion queue is not mapped");
    }

    /// Processes every submission queue once, and returns whether any had a command.
    pub(super) fn work(&mut self) -> bool {
        let mut worked = false;
        let mut next = 0;
        while self.is_working()
            && let Some((&qid, _)) = self.sqs.range(next..).next()
        {
            match self.process_sq(qid) {
                Ok(processed) => worked |= processed,
                Err(Unmapped(address)) => {
                    self.violation(format!("submission queue at unmapped {address:#x}"));
                    self.faults.fatal = true;
                }
            }
            next = qid + 1;
        }
        worked
    }

    pub(super) fn add_sq(&mut self, qid: u16, base: u64, entries: u32, cqid: u16) {
        self.clear_doorbell(qid, 0);
        let sq = SubmissionQueue { base, cqid, entries, head: 0 };
        self.sqs.insert(qid, sq);
    }

    pub(super) fn add_cq(&mut self, qid: u16, base: u64, entries: u32, vector: Option<u16>) {
        self.clear_doorbell(qid, 1);
        let cq = CompletionQueue { base, entries, tail: 0, phase: 1, vector };
        self.cqs.insert(qid, cq);
    }

    fn doorbell_offset(&self, qid: u16, side: usize) -> usize {
        (2 * usize::from(qid) + side) * self.stride_bytes()
    }

    fn clear_doorbell(&self, qid: u16, side: usize) {
        let offset = DOORBELLS + self.doorbell_offset(qid, side);
        self.bar.word(offset).store(0, Ordering::Release);
    }

    fn doorbell(&self, qid: u16, side: usize) -> Result<u32, Unmapped> {
        let offset = self.doorbell_offset(qid, side);
        let Some((values, events)) = self.shadow.filter(|_| qid != 0) else {
            return Ok(self.register(DOORBELLS + offset));
        };
        let shadow = self.memory.word(values + offset as u64)?;
        let event_index = match self.faults.polls_shadow {
            true => u32::MAX,
            false => shadow.load(Ordering::SeqCst),
        };
        self.memory.word(events + offset as u64)?.store(event_index, Ordering::SeqCst);
        // The host may have updated the shadow doorbell before it saw the new EventIdx, so read it
        // again.
        match shadow.load(Ordering::SeqCst) {
            value if value == event_index || self.faults.polls_shadow => Ok(value),
            _ => self.doorbell(qid, side),
        }
    }

    fn process_sq(&mut self, qid: u16) -> Result<bool, Unmapped> {
        let tail = self.doorbell(qid, 0)?;
        if tail >= self.sqs[&qid].entries {
            self.violation(format!("tail {tail} is outside queue {qid}"));
            self.faults.fatal = true;
            return Ok(false);
        }
        let mut processed = false;
        while let Some(sq) = self.sqs.get_mut(&qid).filter(|sq| sq.head != tail) {
            let command = self.memory.get(sq.base + 64 * u64::from(sq.head))?;
            sq.head = (sq.head + 1) % sq.entries;
            self.start(qid, command);
            processed = true;
        }
        Ok(processed)
    }

    fn start(&mut self, qid: u16, command: Command) {
        if qid == 0 {
            self.check_admin_quirks(&command);
            let matches = |opcode: &mut u8| *opcode == command.opcode;
            if self.faults.drop_admin_opcode.take_if(matches).is_some()
                || self.inject_error(qid, &command)
            {
                return;
            }
            if command.opcode != admin::ASYNC_EVENT_REQUEST {
                let outcome = self.execute_admin(&command);
                self.finish(qid, &command, outcome);
            } else if let Err(failure) = self.accept_event_request(&command) {
                self.finish(qid, &command, Err(failure));
            }
            return;
        }
        self.check_io_quirks(&command);
        self.stats.io_commands += 1;
        self.stats.last_io = command;
        if self.held.iter().any(|held| (held.0, held.1.cid) == (qid, command.cid)) {
            self.violation(format!("command id {} is in use", command.cid));
        }
        if self.faults.hold_io > 0 {
            self.faults.hold_io -= 1;
            return self.held.push((qid, command));
        }
        if !self.inject_error(qid, &command) {
            let outcome = self.execute_io(&command);
            self.finish(qid, &command, outcome);
        }
    }

    /// Fails the command if a fault asks for that, and returns whether it did.
    fn inject_error(&mut self, qid: u16, command: &Command) -> bool {
        let faults = &mut self.faults;
        let (field, count) =
            if qid == 0 { &mut faults.failing_admin } else { &mut faults.failing_io };
        let Some(remaining) = count.checked_sub(1) else { return false };
        *count = remaining;
        let status = Status(*field);
        self.post(qid, command.cid.get(), status, 0);
        true
    }

    fn finish(&mut self, qid: u16, command: &Command, outcome: Result<u64, Failure>) {
        let (status, result) = match outcome {
            Ok(result) => (Status::SUCCESS, result),
            Err(Failure::Status(status)) => (status, 0),
            Err(Failure::Violation(status, what)) => {
                self.violation(what);
                (status, 0)
            }
        };
        let dnr = if status == Status::SUCCESS { 0 } else { DNR };
        self.post(qid, command.cid.get(), Status(status.0 | dnr), result);
    }

    fn try_post(
        &mut self,
        qid: u16,
        cid: u16,
        status: Status,
        result: u64,
    ) -> Result<(), Unmapped> {
        let SubmissionQueue { cqid, head, .. } = self.sqs[&qid];
        let consumed = self.doorbell(cqid, 1)?;
        let cq = self.cqs.get_mut(&cqid).expect("a queue's completion queue outlives it");
        let next = (cq.tail + 1) % cq.entries;
        if next == consumed {
            // A real controller would wait, and some would drop the entry.
            self.violation(format!("completion queue {cqid} is full"));
            return Ok(());
        }
        let mut entry = CompletionEntry {
            result: result.into(),
            sq_head: (head as u16).into(),
            sq_id: qid.into(),
            cid: cid.into(),
            status_and_phase: (status.0 << 1 | cq.phase).into(),
        };
        self.faults.mutator.edit(MessageKind::Traffic, entry.as_mut_bytes());
        let at = cq.base + 16 * u64::from(cq.tail);
        let (body, last) = entry.as_bytes().split_last_chunk().expect("16 bytes");
        self.memory.write(at, body)?;
        self.memory.word(at + 12)?.store(u32::from_ne_bytes(*last), Ordering::Release);
        cq.tail = next;
        cq.phase ^= u16::from(next == 0);
        if let Some(eventfd) = cq.vector.and_then(|vector| self.vectors.get(&vector)) {
            rustix::io::write(eventfd, &1u64.to_ne_bytes()).expect("raising an interrupt");
        }
        Ok(())
    }
}
