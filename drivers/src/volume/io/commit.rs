//! The state machine that makes metadata changes durable. It implements the rule "Commit in order"
//! of `docs/volume-format.md`.
//!
//! A pool has at most one commit in progress. The first task that needs a commit starts it on its
//! own backing queue.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use blkring_core::{Error, Request};

use super::backing_queue::{BackingQueue, InFlight};
use super::flush::FlushBarrier;
use super::release::Release;
use super::task::CommitWait;
use super::{PoolState, Shared};
use crate::volume::Host;
use crate::volume::meta::SerializedCommit;
use crate::volume::meta::layout::{BLOCK_BYTES, Block, BlockWrite};
use crate::volume::meta::retired::Retired;

/// The stages of a commit. Each begins when all commands of the previous one have succeeded.
#[derive(Clone, Copy)]
enum Stage {
    Metadata,
    FirstFlush,
    FirstSuperblock,
    SecondFlush,
    SecondSuperblock,
}

pub(super) struct Commit {
    generation: u64,
    stage: Stage,
    /// The writes of this stage that have not been submitted yet, sorted by block number.
    unsent: VecDeque<BlockWrite>,
    superblock: Box<Block>,
    write_order: [u64; 2],
    retired: Retired,
    in_flight: usize,
    /// The flushes that ran concurrently with this stage's, and must succeed before it ends.
    barrier: Option<FlushBarrier>,
    result: Result<(), Error>,
}

impl Commit {
    /// Records the completion of one of the commit's commands.
    pub(super) fn complete_command(&mut self, result: Result<(), Error>) {
        self.in_flight -= 1;
        self.result = self.result.and(result);
    }

    pub(super) fn complete_flush(
        &mut self,
        result: Result<(), Error>,
        barrier: Option<FlushBarrier>,
    ) {
        self.complete_command(result);
        self.barrier = barrier;
    }

    fn write_superblock(&mut self, stage: Stage, copy: usize) {
        self.stage = stage;
        self.unsent.push_back((self.write_order[copy], self.superblock.clone()));
    }
}

impl PoolState {
    /// If enough changes have accumulated to force a commit, returns the wait for it.
    pub(super) fn due_commit(&self) -> Option<CommitWait> {
        self.metadata
            .is_commit_due()
            .then_some(CommitWait { generation: self.metadata.generation, for_release: false })
    }

    fn begin_commit(&mut self) -> Commit {
        let SerializedCommit { generation, writes, superblock, retired } =
            self.metadata.serialize();
        self.is_committing = true;
        self.unreleased.insert(generation);
        Commit {
            generation,
            stage: Stage::Metadata,
            unsent: writes.into(),
            superblock,
            write_order: self.write_order,
            retired,
            in_flight: 0,
            barrier: None,
            result: Ok(()),
        }
    }
}

impl<H: Host> BackingQueue<H> {
    /// Returns whether a task's wait for a commit is over. Starts that commit if it has not begun
    /// and no other is in progress.
    pub(super) fn poll_commit_wait(
        &mut self,
        shared: &Shared<H>,
        wait: &mut CommitWait,
    ) -> Result<bool, Error> {
        let mut state = shared.state();
        let unreleased = state.unreleased.first().filter(|&&first| first <= wait.generation);
        let is_durable = state.durable_generation >= wait.generation;
        // Even after a fatal error, a task that waits for the release keeps waiting while this
        // queue has a commit or a release in progress, so that the queue is polled until they end.
        let has_local_work = self.commit.is_some() || !self.releases.is_empty();
        if !(wait.for_release && has_local_work) {
            state.check_health()?;
        }
        if is_durable && !(wait.for_release && unreleased.is_some()) {
            return state.check_health().map(|()| true);
        }
        if !is_durable && !state.is_committing && state.fatal_error.is_none() {
            self.commit = Some(state.begin_commit());
            // This queue must be polled until the commit and its release have both finished, so the
            // task that started the commit waits for both.
            wait.for_release = true;
            self.runnable = true;
        } else if !has_local_work {
            self.waits_for_others = true;
        }
        Ok(false)
    }

    pub(super) fn commit_in_progress(&mut self) -> &mut Commit {
        self.commit.as_mut().expect("a commit outlives its commands")
    }

    pub(super) fn continue_commit(&mut self, shared: &Shared<H>) {
        let Some(mut commit) = self.commit.take() else { return };
        if commit.result.is_err() {
            commit.unsent.clear();
        }
        commit.barrier.take_if(|barrier| self.poll_flushes(shared, *barrier) != Ok(false));
        let is_stage_done =
            commit.in_flight == 0 && commit.unsent.is_empty() && commit.barrier.is_none();
        if is_stage_done && self.has_free_slot() {
            // A flush that failed on another queue may have lost this commit's data. The device may
            // report such an error only once, so this commit's own flushes can still succeed.
            commit.result = commit.result.and(shared.state().check_health());
            match (commit.result, commit.stage) {
                (Err(_), _) | (_, Stage::SecondSuperblock) => {
                    return self.end_commit(shared, commit);
                }
                (_, Stage::Metadata) => self.flush(shared, &mut commit, Stage::FirstFlush),
                (_, Stage::FirstFlush) => commit.write_superblock(Stage::FirstSuperblock, 0),
                (_, Stage::FirstSuperblock) => self.flush(shared, &mut commit, Stage::SecondFlush),
                (_, Stage::SecondFlush) => commit.write_superblock(Stage::SecondSuperblock, 1),
            }
        }
        while !commit.unsent.is_empty() && self.has_free_slot() && self.has_buffer() {
            self.write_adjacent(&mut commit);
        }
        self.commit = Some(commit);
    }

    fn flush(&mut self, shared: &Shared<H>, commit: &mut Commit, stage: Stage) {
        commit.stage = stage;
        commit.in_flight += 1;
        self.send_flush(shared, None);
    }

    /// Submits the next unsent block, merged into one write with those that are contiguous to it.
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
        self.send(Request::write(first * BLOCK_BYTES as u64, buffer), InFlight::Commit);
    }

    fn end_commit(
        &mut self,
        shared: &Shared<H>,
        Commit { generation, retired, result, .. }: Commit,
    ) {
        let mut state = shared.state();
        state.is_committing = false;
        self.runnable = true;
        if let Err(error) = result {
            state.fatal_error.get_or_insert(error);
            state.unreleased.remove(&generation);
            state.abandoned.push(retired);
        } else {
            state.durable_generation = generation;
            let epoch = retired.is_visible_to_io().then(|| shared.begin_epoch());
            self.releases.push_back(Release::new(generation, retired, epoch));
        }
    }
}
