//! Two queues on two cores against one, and against two processes, which share only the machine.

use crate::Result;
use crate::contender::{Contender, Sample, blkring};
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
        let contenders = [
            blkring(uri, &["--queues=2"], Core::Both).named("two queues"),
            blkring(uri, &[], Core::Client).named("one queue"),
            Contender::new("two processes", |workload| two_processes(uri, workload)),
        ];
        let race = session.race(name, &session.reads(32), &contenders)?;
        session.outpace(&race, "one queue", 1.9);
    }
    Ok(())
}
