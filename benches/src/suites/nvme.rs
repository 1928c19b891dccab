//! Compares the NVMe driver with SPDK's, on SPDK's vfio-user target with a null bdev.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::Result;
use crate::candidate::{Candidate, Sample, bench_arguments, blkring};
use crate::process::{Core, Server, built_program, pinned, run_to_exit};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const PATH: &str = "NVMe over vfio-user";
const PEER: &str = "spdk_nvme_perf";
const NQN: &str = "nqn.2026-01.io.blkring:bench";

/// A built SPDK tree, and the directory of its target's socket.
struct Spdk {
    programs: PathBuf,
    directory: PathBuf,
}

impl Spdk {
    fn start_target(&self) -> Result<Server> {
        let call = |method: &str, params| json!({ "method": method, "params": params });
        let address = json!({ "trtype": "VFIOUSER", "traddr": self.directory, "trsvcid": "0" });
        let config = json!({ "subsystems": [
            { "subsystem": "bdev", "config": [
                call("bdev_null_create", json!({ "name": "null", "block_size": 512, "num_blocks": 1 << 21 })),
            ]},
            { "subsystem": "nvmf", "config": [
                call("nvmf_create_transport", json!({ "trtype": "VFIOUSER" })),
                call("nvmf_create_subsystem", json!({ "nqn": NQN, "allow_any_host": true })),
                call("nvmf_subsystem_add_ns", json!({ "nqn": NQN, "namespace": { "bdev_name": "null" } })),
                call("nvmf_subsystem_add_listener", json!({ "nqn": NQN, "listen_address": address })),
            ]},
        ]});
        std::fs::create_dir_all(&self.directory)?;
        std::fs::write(self.directory.join("config.json"), config.to_string())?;
        let mut command = self.command(Core::Server, "nvmf_tgt", "-m");
        command.args(["--no-pci", "-r"]).arg(self.directory.join("rpc"));
        Server::start(
            command.arg("-c").arg(self.directory.join("config.json")),
            &self.directory.join("cntrl"),
        )
    }

    /// A command that runs an SPDK program on `core`. SPDK sets its own affinity, so it is also
    /// given the core list, through `cores_option`.
    fn command(&self, core: Core, program: &str, cores_option: &str) -> Command {
        let mut command = pinned(core, self.programs.join(program));
        command.args([cores_option, &format!("[{}]", core.list())]);
        command
    }

    fn perf(&self, workload: &Workload) -> Command {
        let mut command = self.command(Core::Client, PEER, "-c");
        let address = format!("trtype:VFIOUSER traddr:{} subnqn:{NQN}", self.directory.display());
        // `-g` puts its memory in a single file, as vfio-user requires. Without `-s`, it allocates
        // only the huge pages that it uses.
        command.args(["-r", &address, "-g", "-w", workload.pattern()]);
        command.args(["-q", &workload.depth.to_string(), "-o", &workload.block_bytes.to_string()]);
        command.args(["-t", &workload.time.as_secs().max(1).to_string()]);
        command.args(workload.count.iter().flat_map(|count| ["-d".to_owned(), count.to_string()]));
        command.args(workload.latency.then_some("-L"));
        command
    }
}

fn parse_perf_output(output: &str) -> Result<Sample> {
    let after = |label: &str| -> Result<f64> {
        let line = output.lines().find(|line| line.trim_start().starts_with(label));
        let word = line.and_then(|line| line.split(':').nth(1)?.split_whitespace().next());
        Ok(word.ok_or_else(|| format!("no {label} in {output}"))?.trim_end_matches("us").parse()?)
    };
    let iops = after("Total")?;
    // spdk_nvme_perf busy-polls, so its CPU time equals the elapsed time.
    let mut sample = Sample::from([("iops", iops), ("cpu-ns", 1e9 / iops)]);
    for (name, label) in
        [("p50-ns", "50.00000%"), ("p99-ns", "99.00000%"), ("p99.9-ns", "99.90000%")]
    {
        sample.extend(after(label).ok().map(|microseconds| (name, microseconds * 1e3)));
    }
    Ok(sample)
}

/// The number after `label` in a file of /proc, or 0.
fn proc_field(file: &str, label: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{file}")).unwrap_or_default();
    let rest = text.lines().find_map(|line| line.strip_prefix(label));
    rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok()).unwrap_or(0.0)
}

/// The time until `command` prints a line with `marker`.
fn time_to(marker: &str, mut command: Command) -> Result<Duration> {
    let start = Instant::now();
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let output = BufReader::new(child.stdout.take().ok_or("no pipe")?);
    let mut lines = output.lines().map_while(std::io::Result::ok);
    let elapsed = lines.any(|line| line.contains(marker)).then(|| start.elapsed());
    lines.for_each(drop);
    let elapsed = child.wait()?.success().then_some(elapsed).flatten();
    Ok(elapsed.ok_or_else(|| format!("{command:?} failed"))?)
}

/// The peak resident memory of `command`, sampled every 50 ms. Huge pages are added, because
/// `VmHWM` excludes them.
fn peak_bytes(mut command: Command) -> Result<f64> {
    let mut child = command.stdout(Stdio::null()).spawn()?;
    let (status, mut kibibytes) = (format!("{}/status", child.id()), 0.0);
    while child.try_wait()?.is_none() {
        let now = proc_field(&status, "VmHWM:") + proc_field(&status, "HugetlbPages:");
        kibibytes = now.max(kibibytes);
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(kibibytes * 1024.0)
}

/// A candidate that measures a program's start-up time and resident memory. `marker` is text that
/// the program prints at about the time of its first read.
fn footprint<'a>(
    name: &'static str,
    marker: &'a str,
    command: impl Fn(&Workload) -> Command + 'a,
) -> Candidate<'a> {
    Candidate::new(name, move |workload| {
        let one_read = Workload { count: Some(1), ..*workload };
        Ok(Sample::from([
            ("elapsed-ms", time_to(marker, command(&one_read))?.as_secs_f64() * 1e3),
            ("cpu-ms", run_to_exit(&mut command(&one_read))?.cpu.as_secs_f64() * 1e3),
            ("resident-bytes", peak_bytes(command(workload))?),
        ]))
    })
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let root = std::env::var_os("SPDK_DIR");
    let programs = Path::new(root.as_deref().unwrap_or_default()).join("build/bin");
    let spdk = Spdk { programs, directory: session.path("spdk") };
    let is_present = root.is_some() && proc_field("meminfo", "HugePages_Free:") > 0.0;
    let _target = is_present.then(|| spdk.start_target()).transpose()?;
    let absent_reason =
        if root.is_some() { "SPDK needs huge pages" } else { "SPDK_DIR is not set" };
    let present = |candidate| Candidate::only_if(candidate, is_present, absent_reason);
    let uri = format!("nvme-vfio-user:{}/cntrl", spdk.directory.display());

    let perf = Candidate::new(PEER, |workload| {
        parse_perf_output(&run_to_exit(&mut spdk.perf(workload))?.output)
    });
    let candidates = [blkring(&uri, &["--poll"], Core::Client), perf].map(present);
    for depth in [1, 32] {
        let comparison = session.compare(PATH, &session.reads(depth), &candidates)?;
        session.add_iops_target(&comparison, PEER, 1.05);
        let comparison = session.compare(
            PATH,
            &Workload { latency: true, ..session.reads(depth) },
            &candidates,
        )?;
        let name = format!("{PATH}, {}: p99 over {PEER}", comparison.workload);
        session.target(name, Bound::AtMost(1.0), comparison.ratio(PEER, "p99-ns"));
    }

    let startup_candidates = [
        footprint("blkring", "iops", |workload| {
            let mut command = pinned(Core::Client, built_program("blkring"));
            command.args(bench_arguments(&uri, workload)).arg("--poll");
            command
        }),
        footprint(PEER, "Launching workers", |workload| spdk.perf(workload)),
    ];
    let (workload, startup_candidates) = (session.reads(1), startup_candidates.map(present));
    let comparison =
        session.compare_named(PATH, "start-up", &workload, &startup_candidates, session.runs)?;
    for (name, metric) in
        [("time to the first read", "elapsed-ms"), ("resident memory", "resident-bytes")]
    {
        session.target(
            format!("{PATH}: {name} over {PEER}"),
            Bound::AtMost(0.1),
            comparison.ratio(PEER, metric),
        );
    }
    session.matrix(PATH, &candidates)
}
