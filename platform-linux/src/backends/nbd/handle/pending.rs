//! The commands of a handle, from being submitted to being taken.

use std::collections::VecDeque;
use std::slice;

use blkring_drivers::nbd::{Connection, Owner};

use crate::backends::nbd::memory::HeapMemory;
use crate::backends::nbd::{Command, CommandType, StatusExtent};
use crate::{RequestError, Result};

/// The most extents that are kept of each context. A reply may always stop short.
const MAX_EXTENTS: u32 = 1 << 16;

/// A command that is over.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished {
    /// What [`Handle::submit`](super::Handle::submit) returned.
    pub cookie: u64,
    /// How it ended. Only block status has extents.
    pub result: Result<Vec<StatusExtent>>,
}

#[derive(Debug)]
struct Entry {
    cookie: u64,
    command: Command,
    /// Lent under the contract of `Handle::submit`.
    data: *mut u8,
    extents: Vec<StatusExtent>,
}

// SAFETY: the contract of `Handle::submit` lends `data` to the handle, wherever that goes.
unsafe impl Send for Entry {}

#[derive(Debug, Default)]
pub(super) struct Pending {
    last_cookie: u64,
    /// Commands that the connection has not been given.
    backlog: VecDeque<Entry>,
    /// Commands that it has, at the index of their slot.
    started: Vec<Option<Entry>>,
    free: Vec<u16>,
    pub(super) finished: VecDeque<Finished>,
}

impl Pending {
    /// # Safety
    /// As for `Handle::submit`.
    pub(super) unsafe fn push(&mut self, command: Command, data: *mut u8) -> u64 {
        self.last_cookie += 1;
        let cookie = self.last_cookie;
        self.backlog.push_back(Entry { cookie, command, data, extents: Vec::new() });
        cookie
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Gives `connection` as much of the backlog as it has slots for.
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

    /// The start and length of the data from byte `at` on, if `id` is a command of this `kind`.
    fn data(&self, id: u16, kind: CommandType, at: usize) -> Option<(*mut u8, usize)> {
        let entry = self.started[usize::from(id)].as_ref()?;
        let left = (entry.command.length as usize).saturating_sub(at);
        (entry.command.command == kind && left > 0).then(|| (entry.data.wrapping_add(at), left))
    }
}

impl Owner for Pending {
    fn source(&self, id: u16, at: usize) -> &[u8] {
        let Some((start, len)) = self.data(id, CommandType::WRITE, at) else { return &[] };
        // SAFETY: a write's data is lent until it finishes, which takes `&mut self`.
        unsafe { slice::from_raw_parts(start, len) }
    }

    fn destination(&mut self, id: u16, at: usize) -> &mut [u8] {
        let Some((start, len)) = self.data(id, CommandType::READ, at) else { return &mut [] };
        // SAFETY: a read's buffer is lent exclusively until it finishes, which takes `&mut self`.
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
