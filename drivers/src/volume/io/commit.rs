//! Making changes durable: "Commit in order" of `docs/volume-format.md`.
//!
//! A pool has one commit under way at most. The first task that needs it starts it on its lane.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use blkring_core::{Error, Request};

use super::lane::{Flight, Lane};
use super::release::Release;
use super::task::Wait;
use super::{Shared, State};
use crate::volume::Host;
use crate::volume::meta::Sealed;
use crate::volume::meta::layout::{BLOCK_BYTES, Block, BlockWrite};
use crate::volume::meta::retired::Retired;

/// Each stage begins when all commands of the one before have succeeded.
#[derive(Clone, Copy)]
enum Stage {
    Metadata,
    FirstFlush,
    FirstCopy,
    SecondFlush,
    SecondCopy,
}

pub(super) struct Commit {
    generation: u64,
    stage: Stage,
    /// The writes of this stage that are not yet sent, in the order of their blocks.
    unsent: VecDeque<BlockWrite>,
    superblock: Box<Block>,
    write_order: [u64; 2],
    retired: Retired,
    in_flight: usize,
    result: Result<(), Error>,
}

impl Commit {
    /// One of its commands has completed.
    pub(super) fn note(&mut self, result: Result<(), Error>) {
        self.in_flight -= 1;
        self.result = self.result.and(result);
    }

    fn write_superblock(&mut self, stage: Stage, copy: usize) {
        self.stage = stage;
        self.unsent.push_back((self.write_order[copy], self.superblock.clone()));
    }
}

impl State {
    /// The commit that a task should see through because so much has changed, if any.
    pub(super) fn due_commit(&self) -> Option<Wait> {
        self.metadata
            .is_commit_due()
            .then_some(Wait { generation: self.metadata.generation, for_release: false })
    }

    fn begin_commit(&mut self) -> Commit {
        let Sealed { generation, writes, superblock, retired } = self.metadata.seal();
        self.committing = true;
        self.unreleased.insert(generation);
        Commit {
            generation,
            stage: Stage::Metadata,
            unsent: writes.into(),
            superblock,
            write_order: self.write_order,
            retired,
            in_flight: 0,
            result: Ok(()),
        }
    }
}

impl<H: Host> Lane<H> {
    /// Whether a task's wait is over. If its commit has not begun and can, begins it.
    pub(super) fn is_over(&mut self, shared: &Shared<H>, wait: &mut Wait) -> Result<bool, Error> {
        let mut state = shared.state();
        let unreleased = state.unreleased.first().filter(|&&first| first <= wait.generation);
        let is_durable = state.durable >= wait.generation;
        // Even on a failed pool, a task stays for as long as its own lane has work for it.
        let is_local = self.commit.is_some() || !self.releases.is_empty();
        if !(wait.for_release && is_local) {
            state.check_health()?;
        }
        if is_durable && !(wait.for_release && unreleased.is_some()) {
            return state.check_health().map(|()| true);
        }
        if !is_durable && !state.committing && state.failure.is_none() {
            self.commit = Some(state.begin_commit());
            // Someone must keep polling this lane until all that was begun here has ended.
            wait.for_release = true;
            self.runnable = true;
        } else if !is_local {
            self.needs_help = true;
        }
        Ok(false)
    }

    pub(super) fn continue_commit(&mut self, shared: &Shared<H>) {
        let Some(mut commit) = self.commit.take() else { return };
        if commit.result.is_err() {
            commit.unsent.clear();
        }
        if commit.in_flight == 0 && commit.unsent.is_empty() && self.has_room() {
            // A flush that failed on another lane may have lost this commit's data, and been the
            // only one to hear of it.
            commit.result = commit.result.and(shared.state().check_health());
            match (commit.result, commit.stage) {
                (Err(_), _) | (_, Stage::SecondCopy) => return self.end_commit(shared, commit),
                (_, Stage::Metadata) => self.flush(&mut commit, Stage::FirstFlush),
                (_, Stage::FirstFlush) => commit.write_superblock(Stage::FirstCopy, 0),
                (_, Stage::FirstCopy) => self.flush(&mut commit, Stage::SecondFlush),
                (_, Stage::SecondFlush) => commit.write_superblock(Stage::SecondCopy, 1),
            }
        }
        while !commit.unsent.is_empty() && self.has_room() && self.has_buffer() {
            self.write_adjacent(&mut commit);
        }
        self.commit = Some(commit);
    }

    fn flush(&mut self, commit: &mut Commit, stage: Stage) {
        commit.stage = stage;
        commit.in_flight += 1;
        self.send(Request::flush(), Flight::Commit);
    }

    /// Sends the next unsent block, with those that follow it on the device.
    fn write_adjacent(&mut self, commit: &mut Commit) {
        let (mut buffer, first) = (self.take_buffer(), commit.unsent[0].0);
        let mut len = 0;
        for (target, wanted) in buffer.as_chunks_mut::<BLOCK_BYTES>().0.iter_mut().zip(first..) {
            let Some((_, contents)) = commit.unsent.pop_front_if(|(block, _)| *block == wanted)
            else {
                break;
            };
            *target = *contents;
            len += BLOCK_BYTES;
        }
        buffer.set_len(len);
        commit.in_flight += 1;
        self.send(Request::write(first * BLOCK_BYTES as u64, buffer), Flight::Commit);
    }

    fn end_commit(
        &mut self,
        shared: &Shared<H>,
        Commit { generation, retired, result, .. }: Commit,
    ) {
        let mut state = shared.state();
        state.committing = false;
        self.runnable = true;
        if let Err(error) = result {
            state.failure.get_or_insert(error);
            state.unreleased.remove(&generation);
            state.abandoned.push(retired);
        } else {
            state.durable = generation;
            let epoch = retired.is_visible_to_io().then(|| shared.begin_epoch());
            self.releases.push_back(Release::new(generation, retired, epoch));
        }
    }
}
