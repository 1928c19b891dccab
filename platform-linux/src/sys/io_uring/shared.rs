//! One ring that carries the requests of many queues, each on a file of its own.
//!
//! A [`RingMember`] writes SQEs to a private array, as it would to a ring. Its `submit` only moves
//! them to the backlog. [`SharedRing::poll`] then submits those of all members with one system call,
//! and sorts the completions by member. The ring has no registered files or buffers.

#![allow(unsafe_code, reason = "copies SQEs from a private array to the kernel's")]

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::io::{Errno, Result};

use super::{Cursor, RequestRing, Ring, Sqe};
use crate::sys::deadline::Deadline;
use crate::sys::sync::lock;
use crate::uri::DEFAULT_TIMEOUT;

/// The sizes to try. A ring counts against the memlock limit, so the largest may not fit.
const ENTRIES: [usize; 3] = [4096, 512, 64];

pub(crate) struct SharedRing(Mutex<State>);

struct State {
    ring: Ring,
    /// SQEs that wait for the next poll or for room in the ring, each with its member's index.
    backlog: VecDeque<(usize, Sqe)>,
    /// The member and the member's own user data for each SQE in the ring. The index is the user
    /// data that the kernel sees.
    in_flight: Vec<Option<(usize, u64)>>,
    free_indexes: Vec<usize>,
    members: Members,
}

#[derive(Default)]
struct Members {
    table: Vec<Option<Member>>,
    /// The tokens of the members that have got a completion since the last poll.
    ready: Vec<usize>,
}

struct Member {
    token: usize,
    /// The user data and the result of each completion that the member has not reaped.
    completions: Vec<(u64, i32)>,
}

impl Members {
    fn complete(&mut self, index: usize, user_data: u64, result: i32) {
        let Some(member) = &mut self.table[index] else { return };
        if member.completions.is_empty() {
            self.ready.push(member.token);
        }
        member.completions.push((user_data, result));
    }
}

impl State {
    fn submit_and_reap(&mut self) {
        let Self { ring, backlog, in_flight, free_indexes, members } = self;
        let mut sq = ring.sq_cursor();
        while let Some(&index) = free_indexes.last()
            && let Some((member, mut sqe)) = backlog.pop_front()
        {
            free_indexes.pop();
            in_flight[index] = Some((member, sqe.raw.user_data));
            sqe.set_user_data(index as u64);
            // SAFETY: there are as many indexes as entries, so the ring is not full. The member
            // gave the guarantees of `next_sqe` when it wrote this SQE.
            *unsafe { sq.next_sqe() } = sqe;
        }
        ring.commit(sq);
        let mut complete = |index: u64, result| {
            if let Some((member, user_data)) = in_flight[index as usize].take() {
                free_indexes.push(index as usize);
                members.complete(member, user_data, result);
            }
        };
        if ring.submit() != Ok(true) {
            // An SQE must not stay behind, because its member may close the file that it names.
            // A member repeats a request that ends with this error on a worker thread.
            ring.withdraw_unsubmitted(|index| complete(index, -libc::EAGAIN));
        }
        ring.reap(|cqe| complete(cqe.user_data(), cqe.result()));
    }

    fn has_in_flight(&self, member: usize) -> bool {
        self.in_flight.iter().flatten().any(|(owner, _)| *owner == member)
    }
}

impl SharedRing {
    pub(crate) fn new() -> Result<Arc<Self>> {
        for entries in ENTRIES {
            let ring = match Ring::without_file(entries, false) {
                Err(Errno::NOMEM) => continue,
                outcome => outcome?,
            };
            return Ok(Arc::new(Self(Mutex::new(State {
                ring,
                backlog: VecDeque::new(),
                in_flight: vec![None; entries],
                free_indexes: (0..entries).rev().collect(),
                members: Members::default(),
            }))));
        }
        Err(Errno::NOMEM)
    }

    /// The ring's descriptor, which is readable while there are completions to sort.
    pub(crate) fn shared_fd(&self) -> Arc<OwnedFd> {
        lock(&self.0).ring.shared_fd().clone()
    }

    /// Submits the members' SQEs, and adds the tokens of the members that have new completions to
    /// `ready`.
    pub(crate) fn poll(&self, ready: &mut Vec<usize>) {
        let mut state = lock(&self.0);
        state.submit_and_reap();
        ready.append(&mut state.members.ready);
    }

    /// Whether another poll would make progress at once.
    pub(crate) fn is_runnable(&self) -> bool {
        let state = lock(&self.0);
        !state.members.ready.is_empty()
            || !state.backlog.is_empty() && !state.free_indexes.is_empty()
    }

    /// Adds a member for `depth` requests on `file`, which must stay open until the member has been
    /// drained. [`poll`](Self::poll) names the member by `token`.
    pub(crate) fn join(
        self: &Arc<Self>,
        file: BorrowedFd<'_>,
        depth: usize,
        token: usize,
    ) -> RingMember {
        let table = &mut lock(&self.0).members.table;
        let index = table.iter().position(Option::is_none).unwrap_or_else(|| {
            table.push(None);
            table.len() - 1
        });
        table[index] = Some(Member { token, completions: Vec::with_capacity(depth) });
        let count = depth.next_power_of_two();
        let mut entries: Vec<_> = (0..count).map(|_| Sqe::zeroed()).collect();
        let first = NonNull::new(entries.as_mut_ptr()).expect("a vector's pointer is not null");
        let tail = Cursor::new(first, count as u32);
        RingMember {
            shared: self.clone(),
            index,
            fd: file.as_raw_fd(),
            head: tail.copy(),
            tail,
            _entries: entries,
            reaped: Vec::with_capacity(depth),
        }
    }
}

/// One queue's use of a [`SharedRing`].
pub(crate) struct RingMember {
    shared: Arc<SharedRing>,
    index: usize,
    fd: RawFd,
    /// The SQEs from `head` to `tail` have been committed and not yet submitted.
    head: Cursor<Sqe>,
    tail: Cursor<Sqe>,
    /// The array of both cursors. It is accessed only through them.
    _entries: Vec<Sqe>,
    /// An empty vector to exchange for the completions, so that they are handled without the lock.
    reaped: Vec<(u64, i32)>,
}

// SAFETY: the cursors point into a vector that the member owns.
unsafe impl Send for RingMember {}

impl RequestRing for RingMember {
    fn sq_cursor(&self) -> Cursor<Sqe> {
        self.tail.copy()
    }

    fn commit(&mut self, cursor: Cursor<Sqe>) {
        self.tail = cursor;
    }

    fn submit(&mut self) -> Result<bool> {
        let mut state = lock(&self.shared.0);
        while self.head.position() != self.tail.position() {
            // SAFETY: the entry is in the member's own array, and an SQE is plain data.
            let mut sqe = unsafe { self.head.advance().read() };
            sqe.raw.fd = self.fd;
            state.backlog.push_back((self.index, sqe));
        }
        Ok(true)
    }

    /// There is nothing to withdraw, because `submit` takes every SQE.
    fn withdraw_unsubmitted(&mut self, _: impl FnMut(u64)) {}

    fn reap(&mut self, mut each: impl FnMut(u64, i32)) {
        if let Some(member) = &mut lock(&self.shared.0).members.table[self.index] {
            std::mem::swap(&mut member.completions, &mut self.reaped);
        }
        self.reaped.drain(..).for_each(|(user_data, result)| each(user_data, result));
    }

    fn cancel(&mut self, user_data: u64) {
        let (mut state, wanted) = (lock(&self.shared.0), (self.index, user_data));
        let is_wanted = |(member, sqe): &(usize, Sqe)| (*member, sqe.raw.user_data) == wanted;
        if let Some(position) = state.backlog.iter().position(is_wanted) {
            state.backlog.remove(position);
            state.members.complete(self.index, user_data, -libc::ECANCELED);
        } else if let Some(index) = state.in_flight.iter().position(|it| *it == Some(wanted)) {
            state.ring.cancel(index as u64);
        }
    }

    fn drain(&mut self) -> bool {
        const RETRY_INTERVAL: Duration = Duration::from_millis(10);
        let (mut state, deadline) = (lock(&self.shared.0), Deadline::after(DEFAULT_TIMEOUT));
        state.backlog.retain(|(member, _)| *member != self.index);
        while state.has_in_flight(self.index) {
            if deadline.has_expired() {
                return false;
            }
            if state.ring.sleep(RETRY_INTERVAL, None).is_err() {
                std::thread::sleep(RETRY_INTERVAL);
            }
            state.submit_and_reap();
        }
        true
    }
}

impl Drop for RingMember {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.0);
        // Otherwise the index is never reused, so that a late completion cannot reach a new member.
        if !state.has_in_flight(self.index) {
            state.members.table[self.index] = None;
        }
    }
}
