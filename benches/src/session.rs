//! Runs races and keeps their results.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use crate::contender::Contender;
use crate::workload::Workload;
use crate::{Result, report};

/// One figure over several runs.
#[derive(Clone, Copy, Debug)]
pub struct Figure {
    /// The middle value.
    pub median: f64,
    /// The lowest.
    pub min: f64,
    /// The highest.
    pub max: f64,
}

impl Figure {
    fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        Self { median: values[values.len() / 2], min: values[0], max: values[values.len() - 1] }
    }
}

/// A contender's figures by name, or why it is absent.
pub type Standing = std::result::Result<BTreeMap<&'static str, Figure>, String>;

/// How each contender did at one workload on one device.
#[derive(Clone, Debug)]
pub struct Race {
    /// The device.
    pub path: String,
    /// The workload.
    pub workload: String,
    /// The contenders, in the order given.
    pub standings: Vec<(&'static str, Standing)>,
}

impl Race {
    /// A contender's median, unless it is absent.
    pub fn median(&self, contender: &str, figure: &str) -> Option<f64> {
        let (_, standing) = self.standings.iter().find(|(name, _)| *name == contender)?;
        Some(standing.as_ref().ok()?.get(figure)?.median)
    }

    /// The first contender's median over that of `peer`.
    pub fn ratio(&self, peer: &str, figure: &str) -> Option<f64> {
        Some(self.median(self.standings[0].0, figure)? / self.median(peer, figure)?)
    }
}

/// What a figure should be.
#[derive(Clone, Copy, Debug)]
pub enum Bound {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
}

/// A goal, and what was measured unless a peer is absent.
#[derive(Clone, Debug)]
pub struct Target {
    /// What is measured.
    pub name: String,
    /// The goal.
    pub bound: Bound,
    /// The result.
    pub measured: Option<f64>,
}

impl Target {
    /// "met", "missed" or "peer absent".
    pub fn verdict(&self) -> &'static str {
        match (self.measured, self.bound) {
            (None, _) => "peer absent",
            (Some(value), Bound::AtLeast(bound)) if value >= bound => "met",
            (Some(value), Bound::AtMost(bound)) if value <= bound => "met",
            _ => "missed",
        }
    }
}

/// One run of the benchmarks.
#[derive(Debug)]
pub struct Session {
    /// How often each contender runs in a race.
    pub runs: usize,
    /// How long each run lasts.
    pub time: Duration,
    /// Whether to skip the workloads that have no target.
    pub targets_only: bool,
    /// The results so far.
    pub races: Vec<Race>,
    /// The targets so far.
    pub targets: Vec<Target>,
    directory: TempDir,
}

impl Session {
    /// A session with a scratch directory in `TMPDIR`.
    pub fn new(runs: usize, time: Duration, targets_only: bool) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("blkring-bench").tempdir()?;
        Ok(Self { runs, time, targets_only, races: Vec::new(), targets: Vec::new(), directory })
    }

    /// A path in the scratch directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Makes a scratch file of `mebibytes` with no holes, and returns its path.
    pub fn dense_file(&self, name: &str, mebibytes: usize) -> Result<String> {
        use std::io::Write;
        let (mut file, mut data) = (std::fs::File::create(self.path(name))?, vec![0; 1 << 20]);
        blkring::devices::Random::new(1).fill(&mut data);
        (0..mebibytes).try_for_each(|_| file.write_all(&data))?;
        file.sync_all()?;
        Ok(self.path(name).display().to_string())
    }

    /// 4 KiB random reads at `depth`, not timed one by one.
    pub fn reads(&self, depth: usize) -> Workload {
        Workload {
            write: false,
            block_bytes: 4096,
            depth,
            latency: false,
            time: self.time,
            count: None,
        }
    }

    /// Races at every depth, size and direction, with each request timed.
    pub fn matrix(&mut self, path: &str, contenders: &[Contender<'_>]) -> Result<()> {
        let shapes = [(false, 4), (true, 4), (false, 128), (true, 128)];
        for (write, kibibytes) in if self.targets_only { &[][..] } else { &shapes } {
            for depth in [1, 32, 128] {
                let workload = Workload {
                    write: *write,
                    block_bytes: kibibytes << 10,
                    latency: true,
                    ..self.reads(depth)
                };
                self.race_named(path, &workload.to_string(), &workload, contenders, self.runs)?;
            }
        }
        Ok(())
    }

    /// How often each contender runs where a verdict may hang on a few percent.
    pub fn verdict_runs(&self) -> usize {
        3 * self.runs
    }

    /// Runs the contenders in turn, again and again, so that noise falls on all alike.
    pub fn race(
        &mut self,
        path: &str,
        workload: &Workload,
        contenders: &[Contender<'_>],
    ) -> Result<Race> {
        self.race_named(path, &workload.to_string(), workload, contenders, self.verdict_runs())
    }

    /// Like [`race`](Self::race), under a name and for a number of runs of the caller's.
    pub fn race_named(
        &mut self,
        path: &str,
        name: &str,
        workload: &Workload,
        contenders: &[Contender<'_>],
        runs: usize,
    ) -> Result<Race> {
        let mut values = vec![BTreeMap::<_, Vec<f64>>::new(); contenders.len()];
        for round in 0..runs {
            // Each round starts with another contender, so that none always inherits a warm cache.
            for index in (round..round + contenders.len()).map(|turn| turn % contenders.len()) {
                let Ok(run) = &contenders[index].run else { continue };
                for (figure, value) in run(workload)? {
                    values[index].entry(figure).or_default().push(value);
                }
            }
        }
        let standings = contenders.iter().zip(values).map(|(contender, values)| {
            let figures = values.into_iter().map(|(figure, values)| (figure, Figure::of(values)));
            (
                contender.name,
                contender.run.as_ref().map(|_| figures.collect()).map_err(String::clone),
            )
        });
        let race = Race {
            path: path.to_owned(),
            workload: name.to_owned(),
            standings: standings.collect(),
        };
        report::print_race(&race);
        self.races.push(race.clone());
        Ok(race)
    }

    /// Records a target.
    pub fn target(&mut self, name: impl Into<String>, bound: Bound, measured: Option<f64>) {
        self.targets.push(Target { name: name.into(), bound, measured });
    }

    /// Records the target that the first contender of `race` has `factor` times the rate of `peer`.
    pub fn outpace(&mut self, race: &Race, peer: &str, factor: f64) {
        let name = format!("{}, {}: rate over {peer}", race.path, race.workload);
        self.target(name, Bound::AtLeast(factor), race.ratio(peer, "iops"));
    }
}
