//! Runs comparisons, and collects their results and targets.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use crate::candidate::Candidate;
use crate::workload::Workload;
use crate::{Result, report};

/// The statistics of one metric over several runs.
#[derive(Clone, Copy, Debug)]
pub struct Statistics {
    /// The median.
    pub median: f64,
    /// The minimum.
    pub min: f64,
    /// The maximum.
    pub max: f64,
}

impl Statistics {
    fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        Self { median: values[values.len() / 2], min: values[0], max: values[values.len() - 1] }
    }
}

/// A candidate's statistics by metric name, or the reason why it is absent.
pub type CandidateResult = std::result::Result<BTreeMap<&'static str, Statistics>, String>;

/// The results of several candidates for one workload on one device.
#[derive(Clone, Debug)]
pub struct Comparison {
    /// The I/O path under test, such as "NVMe over vfio-user".
    pub path: String,
    /// The workload.
    pub workload: String,
    /// Each candidate's name and result, in the order given.
    pub results: Vec<(&'static str, CandidateResult)>,
}

impl Comparison {
    /// The median of `metric` for `candidate`, or `None` if that is absent.
    pub fn median(&self, candidate: &str, metric: &str) -> Option<f64> {
        let (_, result) = self.results.iter().find(|(name, _)| *name == candidate)?;
        Some(result.as_ref().ok()?.get(metric)?.median)
    }

    /// The first candidate's median of `metric`, divided by that of `peer`.
    pub fn ratio(&self, peer: &str, metric: &str) -> Option<f64> {
        Some(self.median(self.results[0].0, metric)? / self.median(peer, metric)?)
    }
}

/// The bound that a measurement must satisfy to meet its target.
#[derive(Clone, Copy, Debug)]
pub enum Bound {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
}

/// A performance goal and the value measured for it.
#[derive(Clone, Debug)]
pub struct Target {
    /// What is measured.
    pub name: String,
    /// The goal.
    pub bound: Bound,
    /// The measured value, or `None` if a peer that it needs is absent.
    pub measured: Option<f64>,
}

impl Target {
    /// Returns "met", "missed" or "peer absent".
    pub fn status(&self) -> &'static str {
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
    /// How many times each candidate runs in a comparison.
    pub runs: usize,
    /// How long each run lasts.
    pub time: Duration,
    /// Whether to skip the workloads that have no target.
    pub targets_only: bool,
    /// The results so far.
    pub comparisons: Vec<Comparison>,
    /// The targets so far.
    pub targets: Vec<Target>,
    directory: TempDir,
}

impl Session {
    /// A session with a scratch directory in `TMPDIR`.
    pub fn new(runs: usize, time: Duration, targets_only: bool) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("blkring-bench").tempdir()?;
        Ok(Self {
            runs,
            time,
            targets_only,
            comparisons: Vec::new(),
            targets: Vec::new(),
            directory,
        })
    }

    /// A path in the scratch directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Creates a fully allocated scratch file of `mebibytes` MiB, and returns its path.
    pub fn dense_file(&self, name: &str, mebibytes: usize) -> Result<String> {
        use std::io::Write;
        let (mut file, mut data) = (std::fs::File::create(self.path(name))?, vec![0; 1 << 20]);
        blkring::devices::Random::new(1).fill(&mut data);
        (0..mebibytes).try_for_each(|_| file.write_all(&data))?;
        file.sync_all()?;
        Ok(self.path(name).display().to_string())
    }

    /// 4 KiB random reads at queue depth `depth`, without per-request timing.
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

    /// Compares the candidates at every queue depth, block size and direction, with per-request
    /// timing. Does nothing if `targets_only` is set.
    pub fn matrix(&mut self, path: &str, candidates: &[Candidate<'_>]) -> Result<()> {
        let shapes = [(false, 4), (true, 4), (false, 128), (true, 128)];
        for (write, kibibytes) in if self.targets_only { &[][..] } else { &shapes } {
            for depth in [1, 32, 128] {
                let workload = Workload {
                    write: *write,
                    block_bytes: kibibytes << 10,
                    latency: true,
                    ..self.reads(depth)
                };
                self.compare_named(path, &workload.to_string(), &workload, candidates, self.runs)?;
            }
        }
        Ok(())
    }

    /// The number of runs for a comparison whose target may be met or missed by a few percent.
    pub fn target_runs(&self) -> usize {
        3 * self.runs
    }

    /// Runs the candidates round-robin, so that noise affects them all equally.
    pub fn compare(
        &mut self,
        path: &str,
        workload: &Workload,
        candidates: &[Candidate<'_>],
    ) -> Result<Comparison> {
        self.compare_named(path, &workload.to_string(), workload, candidates, self.target_runs())
    }

    /// Like [`compare`](Self::compare), with an explicit workload name and number of runs.
    pub fn compare_named(
        &mut self,
        path: &str,
        name: &str,
        workload: &Workload,
        candidates: &[Candidate<'_>],
        runs: usize,
    ) -> Result<Comparison> {
        let mut values = vec![BTreeMap::<_, Vec<f64>>::new(); candidates.len()];
        for round in 0..runs {
            // Each round starts with a different candidate, so that none always inherits a warm
            // cache.
            for index in (round..round + candidates.len()).map(|n| n % candidates.len()) {
                let Ok(run) = &candidates[index].run else { continue };
                for (metric, value) in run(workload)? {
                    values[index].entry(metric).or_default().push(value);
                }
            }
        }
        let results = candidates.iter().zip(values).map(|(candidate, values)| {
            let metrics =
                values.into_iter().map(|(metric, values)| (metric, Statistics::of(values)));
            (
                candidate.name,
                candidate.run.as_ref().map(|_| metrics.collect()).map_err(String::clone),
            )
        });
        let comparison = Comparison {
            path: path.to_owned(),
            workload: name.to_owned(),
            results: results.collect(),
        };
        report::print_comparison(&comparison);
        self.comparisons.push(comparison.clone());
        Ok(comparison)
    }

    /// Records a target.
    pub fn target(&mut self, name: impl Into<String>, bound: Bound, measured: Option<f64>) {
        self.targets.push(Target { name: name.into(), bound, measured });
    }

    /// Records the target that the first candidate reaches `factor` times the IOPS of `peer`.
    pub fn add_iops_target(&mut self, comparison: &Comparison, peer: &str, factor: f64) {
        let name = format!("{}, {}: rate over {peer}", comparison.path, comparison.workload);
        self.target(name, Bound::AtLeast(factor), comparison.ratio(peer, "iops"));
    }
}
