//! Random I/O and management against a model, with the power cut at random moments.
//!
//! `VOLUME_CUTS=100000` sets the number of cuts, and `VOLUME_SEED=N` the first seed. Each seed runs
//! one pool from formatting to the removal of its last volume, and replays exactly.

mod host;
mod management;
mod model;
mod session;

use std::rc::Rc;

use blkring_core::devices::{Faults, FaultyDisk, Random};
use blkring_drivers::volume::{Access, Pool, format};

use crate::large_blocks::Alignments;
use host::{Disk, Process, RemovedFlush, SimulatedHost};
use model::{Model, Name, SECTOR_BYTES, Windows};
use session::{RunState, Session, WorkloadMix, read_all};

const FILLER: &str = "filler";
const CUTS_PER_SEED: u64 = 25;

type CheckResult = Result<(), String>;

/// Counts of what the simulation did, to show that it reached the cases that matter.
#[derive(Clone, Copy, Debug, Default)]
struct Stats {
    cuts: u64,
    kills: u64,
    requests: u64,
    /// Successful writes to part of a block of the device.
    partial_writes: u64,
    calls: u64,
    interrupted_calls: u64,
    full: u64,
    space_checks: u64,
}

/// The simulation of one pool with one seed, over many crashes.
struct PoolRun {
    state: RunState,
    disk: Disk,
    removed: Option<RemovedFlush>,
    /// The possible states of the pool. After reopening, it must match one of them.
    models: Vec<Model>,
}

impl PoolRun {
    fn run(seed: u64, removed: Option<RemovedFlush>, stats: &mut Stats) -> CheckResult {
        let mut random = Random::new(seed);
        let size_bytes = [1 << 20, 1 << 20, 2 << 20][random.below(3) as usize];
        let cluster_bytes = [4096, 4096, 8192, 16384][random.below(4) as usize];
        let disk = Rc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(size_bytes)], seed));
        format(
            &SimulatedHost(Rc::new(Process::new(disk.clone()))),
            size_bytes as u64,
            cluster_bytes as u64,
        )
        .unwrap();
        let windows = Windows { cluster_sectors: cluster_bytes / SECTOR_BYTES };
        let state = RunState { random, windows, clock: 0, stats: *stats };
        let mut run = Self { state, disk, removed, models: vec![Model::new()] };
        run.add_filler();
        while run.state.stats.cuts < stats.cuts + CUTS_PER_SEED {
            run.session()?;
        }
        *stats = run.state.stats;
        run.remove_everything()
    }

    /// For a third of the seeds, a volume that the model ignores fills most of the pool.
    fn add_filler(&mut self) {
        let (mut pool, _) = self.open().unwrap();
        pool.create(FILLER, 1 << 30).unwrap();
        let info = pool.info().unwrap();
        let spare_bytes = (48 << 10) + info.cluster_bytes * self.state.random.below(24);
        if self.state.random.one_in(3) {
            let driver =
                pool.open_volume(FILLER, None, Access::ReadWrite).unwrap().queue(1, None).unwrap();
            let mut queue =
                blkring_core::Queue::new(driver, blkring::backend::heap_slots(1)).unwrap();
            let request =
                blkring::Request::write_zeroes(0, info.free_bytes.saturating_sub(spare_bytes));
            queue.execute(request.flags(blkring::Flags::NO_UNMAP)).unwrap().result.unwrap();
        }
    }

    fn open(&mut self) -> Result<(Pool<SimulatedHost>, Rc<Process>), String> {
        let mut process = Process::new(self.disk.clone());
        process.removed = self.removed;
        // The block size changes between sessions, as it does with the way a pool file is opened.
        let all = [Alignments::SECTORS, Alignments::DIRECT_4K, Alignments::NVME_4K];
        process.alignments = all[self.state.below(all.len())];
        process.max_queues = [1, 2, 64, 64][self.state.below(4)];
        process.max_depth = [1, 3, 32, 32][self.state.below(4)];
        let process = Rc::new(process);
        let pool = Pool::open(SimulatedHost(process.clone()), Access::ReadWrite);
        Ok((pool.map_err(|error| format!("the pool does not open: {error}"))?, process))
    }

    /// Opens and verifies the pool, and uses it until the power is cut or the process is killed.
    fn session(&mut self) -> CheckResult {
        let (pool, process) = self.open()?;
        let model = self.verify(&pool)?;
        let has_faults = self.plan_faults();
        let is_kill = self.plan_end(&process);
        let (mix, state) = (WorkloadMix::choose(&mut self.state), &mut self.state);
        let (alternatives, clients) = (Vec::new(), Vec::new());
        let mut session =
            Session { state, process, mix, model, alternatives, has_faults, clients, pool };
        session.run()?;
        // Keep the I/O that the queues do as they are dropped from reaching the disk.
        session.process.commands_left.set(0);
        if is_kill {
            session.state.stats.kills += 1;
        } else {
            self.disk.cut_power();
            session.state.stats.cuts += 1;
        }
        self.models = std::mem::take(&mut session.alternatives);
        self.models.push(std::mem::take(&mut session.model));
        drop(session);
        self.disk.set_faults(Faults::default());
        self.disk.power_on();
        Ok(())
    }

    /// Chooses the disk's faults for a session. Returns whether commands will fail.
    fn plan_faults(&mut self) -> bool {
        let mut faults = Faults::default();
        faults.delay_polls = [0, 1, 4, 16][self.state.below(4)];
        let has_faults = self.state.random.one_in(8);
        if has_faults {
            (faults.read_errors, faults.write_errors, faults.flush_errors) = (20, 60, 60);
        }
        self.disk.set_faults(faults);
        has_faults
    }

    /// Chooses how a session ends. Returns true if the process is killed and the power stays on.
    fn plan_end(&mut self, process: &Process) -> bool {
        let most_commands = [12, 100, 400][self.state.below(3)];
        let commands = self.state.random.below(most_commands);
        let ending = self.state.below(10);
        match ending {
            0..2 => process.commands_left.set(commands),
            2 => process.superblocks_left.set(1 + self.state.random.below(4)),
            _ => self.disk.cut_power_after(commands),
        }
        ending < 2
    }

    /// Reads the whole pool, and returns the model that matches it, narrowed to the data found.
    fn verify(&mut self, pool: &Pool<SimulatedHost>) -> Result<Model, String> {
        let mut found = Vec::new();
        for volume in pool.volumes().into_iter().filter(|volume| volume.name != FILLER) {
            let snapshots = pool.snapshots(&volume.name).unwrap().into_iter();
            let snapshots = snapshots.map(|snapshot| (Some(snapshot.name), snapshot.size_bytes));
            for (snapshot, size_bytes) in [(None, volume.size_bytes)].into_iter().chain(snapshots) {
                let name = (volume.name.clone(), snapshot);
                let tokens =
                    read_all(pool, &name, self.state.windows).map_err(|error| error.to_string())?;
                found.push((name, size_bytes, tokens));
            }
        }
        let mut mismatches = Vec::new();
        for mut model in self.models.drain(..) {
            match compare(&model, &found) {
                Ok(()) => {
                    found.iter().for_each(|(name, _, tokens)| {
                        model.get_mut(name).unwrap().set_known(tokens)
                    });
                    return Ok(model);
                }
                Err(mismatch) => mismatches.push(mismatch),
            }
        }
        Err(format!("after reopening: {}", mismatches.join("; or ")))
    }

    fn remove_everything(&mut self) -> CheckResult {
        let (mut pool, _) = self.open()?;
        self.verify(&pool)?;
        pool.volumes().iter().for_each(|volume| pool.remove(&volume.name).unwrap());
        let info = pool.info().unwrap();
        if (info.data_bytes, info.metadata_bytes) == (0, 0) {
            Ok(())
        } else {
            Err(format!("a leak: {info:?}"))
        }
    }
}

/// `found` has each volume, followed by its snapshots in the order that the pool lists them.
fn compare(model: &Model, found: &[(Name, u64, Vec<u64>)]) -> CheckResult {
    let mut expected: Vec<_> = model.iter().collect();
    expected.sort_by_key(|(name, image)| (&name.0, image.created));
    let expected: Vec<_> =
        expected.into_iter().map(|(name, image)| (name, image.size_bytes)).collect();
    let listed: Vec<_> = found.iter().map(|(name, size_bytes, _)| (name, *size_bytes)).collect();
    if listed != expected {
        return Err(format!("it lists {listed:?}, not {expected:?}"));
    }
    found.iter().try_for_each(|(name, _, tokens)| {
        model[name].check(0, tokens, model[name].flushed).map_err(|why| format!("{name:?}: {why}"))
    })
}

fn simulate(first_seed: u64, cuts: u64, removed: Option<RemovedFlush>) -> Result<Stats, String> {
    let mut stats = Stats::default();
    for seed in first_seed..first_seed + cuts.div_ceil(CUTS_PER_SEED) {
        let run = std::panic::AssertUnwindSafe(|| PoolRun::run(seed, removed, &mut stats));
        let result =
            std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("VOLUME_SEED={seed} panicked"));
        result.map_err(|why| format!("VOLUME_SEED={seed}: {why}"))?;
    }
    Ok(stats)
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

#[test]
fn survives_power_cuts() {
    let cuts = setting("VOLUME_CUTS", 5000);
    let stats =
        simulate(setting("VOLUME_SEED", 0), cuts, None).unwrap_or_else(|why| panic!("{why}"));
    println!("{stats:?}");
    let counts =
        [stats.kills, stats.calls, stats.interrupted_calls, stats.full, stats.space_checks];
    assert!(stats.partial_writes >= cuts, "{stats:?}");
    assert!(stats.cuts >= cuts && counts.iter().all(|count| *count >= cuts / 100), "{stats:?}");
}

#[test]
fn catches_each_removed_flush() {
    use RemovedFlush::{AfterSuperblock, AtOpening, BeforeSuperblock, WithoutCommit};
    for removed in [BeforeSuperblock, AfterSuperblock, WithoutCommit, AtOpening] {
        let why =
            simulate(0, 2500, Some(removed)).expect_err(&format!("{removed:?} went unnoticed"));
        println!("{removed:?}: {why:.150}");
        assert!(why.contains("after reopening") || why.contains("does not open"), "{why}");
    }
}
