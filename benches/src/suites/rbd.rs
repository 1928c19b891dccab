//! The `rbd:` backend and fio's rbd engine, on one OSD in memory.

use std::time::Duration;

use blkring::volume::{self, Access};

use crate::Result;
use crate::contender::{Contender, blkring, fio_with_environment};
use crate::process::{Core, cpu_of_children};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const IMAGE_BYTES: usize = 64 << 20;

pub(super) fn run(session: &mut Session) -> Result<()> {
    let (ceph, conf) = super::rados::cluster()?;
    if ceph.is_some() {
        let pool = volume::open(format!("rbd:test?conf={conf}"))?;
        pool.create("race", IMAGE_BYTES as u64)?;
        pool.open("race", None, Access::ReadWrite)?.write_at(0, &vec![0xA5; IMAGE_BYTES])?;
    }

    let (uri, environment) = (format!("rbd:test/race?conf={conf}"), [("CEPH_CONF", &*conf)]);
    // `direct` turns librbd's cache off, as it is for us.
    let options = ["--ioengine=rbd", "--pool=test", "--rbdname=race", "--direct=1"];
    let contenders =
        [blkring(&uri, &[], Core::Client), fio_with_environment(&options, &environment)]
            .map(|contender| with_all_threads(contender).needs("ceph-osd"));
    for (write, depth) in [(false, 1), (false, 32), (true, 1), (true, 32)] {
        let race = session.race("RBD", &Workload { write, ..session.reads(depth) }, &contenders)?;
        session.outpace(&race, "fio", 0.95);
        let name = format!("RBD, {}: CPU time over fio", race.workload);
        session.target(name, Bound::AtMost(1.0), race.ratio("fio", "cpu-ns"));
    }
    Ok(())
}

/// Takes the CPU time of the whole process, less that of a run that only starts and stops.
/// fio's own figure leaves out librbd's threads, which do most of the work.
fn with_all_threads(Contender { name, run }: Contender<'_>) -> Contender<'_> {
    let Ok(run) = run else { return Contender { name, run } };
    Contender::new(name, move |workload| {
        let idle = Workload { time: Duration::from_millis(1), depth: 1, ..*workload };
        let (_, fixed) = cpu_of_children(|| run(&idle))?;
        let (mut sample, cpu) = cpu_of_children(|| run(workload))?;
        let requests = sample["iops"] * workload.time.as_secs_f64();
        sample.insert("cpu-ns", cpu.saturating_sub(fixed).as_nanos() as f64 / requests);
        Ok(sample)
    })
}
