//! Compares the queue for Ceph objects with `rados bench`, on one OSD with an in-memory store.

use std::time::Duration;

use blkring_tests::ceph::{Ceph, Daemons};

use crate::Result;
use crate::candidate::{Candidate, Sample, peer};
use crate::process::{Core, ProcessOutput, is_installed, on_core, pinned, run_to_exit};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const PEER: &str = "rados bench";

/// Starts a cluster if Ceph is installed, and returns the path of its configuration.
pub(super) fn cluster() -> Result<(Option<Ceph>, String)> {
    let start = || on_core(Core::Server, || Ceph::start(Daemons::default()));
    let ceph = is_installed("ceph-osd").then(start).transpose()?;
    let conf = ceph.as_ref().map(|ceph| ceph.conf().display().to_string()).unwrap_or_default();
    Ok((ceph, conf))
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let (ceph, conf) = cluster()?;
    if ceph.is_some() {
        // `rados bench` can only read objects that it has written itself.
        rados(&conf, "bench 60 write -b 4096 --max-objects 1000 --no-cleanup")?;
    }

    let arguments = ["rados", &conf];
    let candidates = [peer("blkring", &arguments), Candidate::new(PEER, |it| bench(&conf, it))]
        .map(|candidate| candidate.needs("ceph-osd"));
    // `rados bench` takes its duration in whole seconds.
    let time = Duration::from_secs_f64(session.time.as_secs_f64().ceil().max(1.0));
    for (write, depth) in [(false, 1), (false, 32), (true, 1), (true, 32)] {
        let workload = Workload { write, time, ..session.reads(depth) };
        let comparison = session.compare("RADOS", &workload, &candidates)?;
        session.add_iops_target(&comparison, PEER, 0.95);
        let name = format!("RADOS, {}: CPU time over {PEER}", comparison.workload);
        session.target(name, Bound::AtMost(1.0), comparison.ratio(PEER, "cpu-ns"));
    }
    Ok(())
}

fn rados(conf: &str, words: &str) -> Result<ProcessOutput> {
    let mut command = pinned(Core::Client, "rados");
    run_to_exit(command.args(["--conf", conf, "--pool=test"]).args(words.split(' ')))
}

/// Runs `rados bench` without allocation hints, verification and clean-up, none of which blkring's
/// loop does.
fn bench(conf: &str, workload: &Workload) -> Result<Sample> {
    let mode = if workload.write {
        format!("write -b {} --namespace=written --no-cleanup", workload.block_bytes)
    } else {
        "rand".to_owned()
    };
    let (seconds, depth) = (workload.time.as_secs(), workload.depth);
    let run = rados(conf, &format!("bench {seconds} {mode} -t {depth} --no-hints --no-verify"))?;
    let metric = |label: &str| -> Result<f64> {
        let value = run.output.lines().find_map(|line| line.strip_prefix(label));
        Ok(value.ok_or_else(|| format!("no {label:?} in {}", run.output))?.trim().parse()?)
    };
    let count = metric(if workload.write { "Total writes made:" } else { "Total reads made:" })?;
    // Subtract the CPU time of starting and connecting, which blkring's measurement also excludes.
    let cpu = run.cpu.saturating_sub(rados(conf, "stat benchmark_last_metadata")?.cpu);
    Ok(Sample::from([
        ("iops", count / metric("Total time run:")?),
        ("cpu-ns", cpu.as_nanos() as f64 / count),
    ]))
}
