//! Compares the `rbd:` backend with fio's rbd engine, on one OSD with an in-memory store.

use std::time::Duration;

use blkring::volume::{self, Access};

use crate::Result;
use crate::candidate::{Candidate, blkring, fio_with_environment};
use crate::process::{Core, cpu_of_children};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const IMAGE_BYTES: usize = 64 << 20;

pub(super) fn run(session: &mut Session) -> Result<()> {
    let (ceph, conf) = super::rados::cluster()?;
    if ceph.is_some() {
        let pool = volume::open(format!("rbd:test?conf={conf}"))?;
        pool.create("bench", IMAGE_BYTES as u64)?;
        pool.open("bench", None, Access::ReadWrite)?.write_at(0, &vec![0xA5; IMAGE_BYTES])?;
    }

    let (uri, environment) = (format!("rbd:test/bench?conf={conf}"), [("CEPH_CONF", &*conf)]);
    // `--direct=1` turns librbd's cache off, as blkring does.
    let options = ["--ioengine=rbd", "--pool=test", "--rbdname=bench", "--direct=1"];
    let candidates =
        [blkring(&uri, &[], Core::Client), fio_with_environment(&options, &environment)]
            .map(|candidate| with_all_threads(candidate).needs("ceph-osd"));
    for (write, depth) in [(false, 1), (false, 32), (true, 1), (true, 32)] {
        let comparison =
            session.compare("RBD", &Workload { write, ..session.reads(depth) }, &candidates)?;
        session.add_iops_target(&comparison, "fio", 0.95);
        let name = format!("RBD, {}: CPU time over fio", comparison.workload);
        session.target(name, Bound::AtMost(1.0), comparison.ratio("fio", "cpu-ns"));
    }
    Ok(())
}

/// Replaces a candidate's CPU time with that of its whole process, minus that of a run that only
/// starts and stops. fio's own figure omits librbd's threads, which do most of the work.
fn with_all_threads(Candidate { name, run }: Candidate<'_>) -> Candidate<'_> {
    let Ok(run) = run else { return Candidate { name, run } };
    Candidate::new(name, move |workload| {
        let idle = Workload { time: Duration::from_millis(1), depth: 1, ..*workload };
        let (_, fixed) = cpu_of_children(|| run(&idle))?;
        let (mut sample, cpu) = cpu_of_children(|| run(workload))?;
        let requests = sample["iops"] * workload.time.as_secs_f64();
        sample.insert("cpu-ns", cpu.saturating_sub(fixed).as_nanos() as f64 / requests);
        Ok(sample)
    })
}
