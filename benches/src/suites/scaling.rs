//! Measures multi-queue scaling: two queues on two cores against one queue. Two independent
//! processes show how far the machine itself scales.

use crate::Result;
use crate::candidate::{Candidate, Sample, blkring};
use crate::process::Core;
use crate::session::Session;
use crate::workload::Workload;

fn rate(uri: &str, core: Core, workload: &Workload) -> std::result::Result<f64, String> {
    let sample = blkring(uri, &[], core).run?(workload);
    Ok(sample.map_err(|error| error.to_string())?["iops"])
}

fn two_processes(uri: &str, workload: &Workload) -> Result<Sample> {
    std::thread::scope(|scope| {
        let other = scope.spawn(|| rate(uri, Core::Server, workload));
        let own = rate(uri, Core::Client, workload)?;
        Ok(Sample::from([("iops", own + other.join().map_err(|_| "a thread panicked")??)]))
    })
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    for (name, uri) in [("null device", "null:"), ("RAM disk", "mem:?size=8M")] {
        let candidates = [
            blkring(uri, &["--queues=2"], Core::Both).named("two queues"),
            blkring(uri, &[], Core::Client).named("one queue"),
            Candidate::new("two processes", |workload| two_processes(uri, workload)),
        ];
        let comparison = session.compare(name, &session.reads(32), &candidates)?;
        session.add_iops_target(&comparison, "one queue", 1.9);
    }
    Ok(())
}
