//! Tracks a handle's commands from submission until their results are collected.

#![allow(unsafe_code, reason = "accesses the commands' buffers through raw pointers")]

use std::collections::VecDeque;
use std::slice;

use blkring_drivers::nbd::{Connection, Owner};

use crate::backends::nbd::memory::HeapMemory;
use crate::backends::nbd::{Command, CommandType, StatusExtent};
use crate::{RequestError, Result};

/// The most extents that are kept for each context. The protocol allows a block status reply to
/// cover less than was requested, so callers already handle a short list.
const MAX_EXTENTS: u32 = 1 << 16;

/// A completed command.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished {
    /// The cookie that [`Handle::submit`](super::Handle::submit) returned.
    pub cookie: u64,
    /// The result. The list of extents is empty for any command but block status.
    pub result: Result<Vec<StatusExtent>>,
}

#[derive(Debug)]
struct Entry {
    cookie: u64,
    command: Command,
    /// The caller's buffer, which `Handle::submit` requires to stay valid until the command
    /// finishes.
    data: *mut u8,
    extents: Vec<StatusExtent>,
}

// SAFETY: `data` is the only field that is not `Send`. `Handle::submit` requires that nothing else
// accesses the buffer in conflict with the command, whichever thread the handle is on.
unsafe impl Send for Entry {}

#[derive(Debug, Default)]
pub(super) struct CommandTable {
    last_cookie: u64,
    /// Commands that have not been submitted to the connection yet.
    backlog: VecDeque<Entry>,
    /// Commands in flight on the connection, indexed by slot.
    started: Vec<Option<Entry>>,
    free: Vec<u16>,
    pub(super) finished: VecDeque<Finished>,
}

impl CommandTable {
    /// Appends a command to the backlog, and returns its cookie.
    ///
    /// # Safety
    /// `data` must meet the requirements of `Handle::submit`.
    pub(super) unsafe fn push(&mut self, command: Command, data: *mut u8) -> u64 {
        self.last_cookie += 1;
        let cookie = self.last_cookie;
        self.backlog.push_back(Entry { cookie, command, data, extents: Vec::new() });
        cookie
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Submits as many commands from the backlog as `connection` has free slots for.
    pub(super) fn start(&mut self, connection: &mut Connection<HeapMemory>) {
        while (connection.in_flight() as usize) < connection.depth()
            && let Some(entry) = self.backlog.pop_front()
        {
            let index = self.free.pop().unwrap_or_else(|| {
                self.started.push(None);
                self.started.len() as u16 - 1
            });
            let command = entry.command;
            self.started[usize::from(index)] = Some(entry);
            if let Err(error) = connection.submit(index, index, command) {
                self.finish(index, &command, Err(error));
            }
        }
    }

    pub(super) fn fail_backlog(&mut self, error: RequestError) {
        let fail = |entry: Entry| Finished { cookie: entry.cookie, result: Err(error.into()) };
        self.finished.extend(self.backlog.drain(..).map(fail));
    }

    /// The address and length of the buffer from byte `at` onwards, if `id` is a command of this
    /// `kind`.
    fn data(&self, id: u16, kind: CommandType, at: usize) -> Option<(*mut u8, usize)> {
        let entry = self.started[usize::from(id)].as_ref()?;
        let left = (entry.command.length as usize).saturating_sub(at);
        (entry.command.command == kind && left > 0).then(|| (entry.data.wrapping_add(at), left))
    }
}

impl Owner for CommandTable {
    fn source(&self, id: u16, at: usize) -> &[u8] {
        let Some((start, len)) = self.data(id, CommandType::WRITE, at) else { return &[] };
        // SAFETY: the range lies within the write's buffer, which stays valid and unmodified until
        // the command finishes. Finishing needs `&mut self`, so the slice cannot outlive that.
        unsafe { slice::from_raw_parts(start, len) }
    }

    fn destination(&mut self, id: u16, at: usize) -> &mut [u8] {
        let Some((start, len)) = self.data(id, CommandType::READ, at) else { return &mut [] };
        // SAFETY: the range lies within the read's buffer, which nothing else accesses until the
        // command finishes. The slice borrows `self` mutably, so it is unique and ends before that.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }

    fn extent(&mut self, id: u16, extent: StatusExtent) -> bool {
        let entry = self.started[usize::from(id)].as_mut().filter(|_| extent.index < MAX_EXTENTS);
        entry.map(|entry| entry.extents.push(extent)).is_some()
    }

    fn finish(&mut self, id: u16, _: &Command, result: Result<u64, RequestError>) {
        let Some(Entry { cookie, extents, .. }) = self.started[usize::from(id)].take() else {
            return;
        };
        self.free.push(id);
        let result = result.map(|_| extents).map_err(Into::into);
        self.finished.push_back(Finished { cookie, result });
    }
}
