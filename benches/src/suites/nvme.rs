//! The NVMe driver and SPDK's, on SPDK's vfio-user target with a null device.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use crate::Result;
use crate::contender::{Contender, Sample, bench_arguments, blkring};
use crate::process::{Core, Server, finish, pinned, sibling};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const PATH: &str = "NVMe over vfio-user";
const PEER: &str = "spdk_nvme_perf";

/// A built SPDK tree, and the directory of its target's socket.
struct Spdk {
    programs: PathBuf,
    directory: PathBuf,
}

impl Spdk {
    fn start_target(&self) -> Result<Server> {
        let nqn = "nqn.2026-01.io.blkring:bench";
        let call = |method: &str, params| json!({ "method": method, "params": params });
        let address = json!({ "trtype": "VFIOUSER", "traddr": self.directory, "trsvcid": "0" });
        let config = json!({ "subsystems": [
            { "subsystem": "bdev", "config": [
                call("bdev_null_create", json!({ "name": "null", "block_size": 512, "num_blocks": 1 << 21 })),
            ]},
            { "subsystem": "nvmf", "config": [
                call("nvmf_create_transport", json!({ "trtype": "VFIOUSER" })),
                call("nvmf_create_subsystem", json!({ "nqn": nqn, "allow_any_host": true })),
                call("nvmf_subsystem_add_ns", json!({ "nqn": nqn, "namespace": { "bdev_name": "null" } })),
                call("nvmf_subsystem_add_listener", json!({ "nqn": nqn, "listen_address": address })),
            ]},
        ]});
        std::fs::create_dir_all(&self.directory)?;
        std::fs::write(self.directory.join("config.json"), config.to_string())?;
        let mut command = self.command(Core::Server, "nvmf_tgt", "-m");
        command.args(["-s", "1024", "--no-pci", "-r"]).arg(self.directory.join("rpc"));
        Server::start(
            command.arg("-c").arg(self.directory.join("config.json")),
            &self.directory.join("cntrl"),
        )
    }

    /// SPDK pins itself, to the cores that follow `cores_option`.
    fn command(&self, core: Core, program: &str, cores_option: &str) -> Command {
        let mut command = pinned(core, self.programs.join(program));
        command.args(["--no-huge", cores_option, &format!("[{}]", core.list())]);
        command
    }

    fn perf(&self, workload: &Workload) -> Command {
        let mut command = self.command(Core::Client, PEER, "-c");
        command.args(["-r", &format!("trtype:VFIOUSER traddr:{}", self.directory.display())]);
        // Without huge pages, DPDK takes its memory in one piece: enough for the buffers, no more.
        let mebibytes = 64 + ((2 * workload.depth * workload.block_bytes) >> 20);
        command.args(["-s", &mebibytes.to_string(), "-w", workload.pattern()]);
        command.args(["-q", &workload.depth.to_string(), "-o", &workload.block_bytes.to_string()]);
        command.args(["-t", &workload.time.as_secs().max(1).to_string()]);
        command.args(workload.count.iter().flat_map(|count| ["-d".to_owned(), count.to_string()]));
        command.args(workload.latency.then_some("-L"));
        command
    }
}

fn read_perf(output: &str) -> Result<Sample> {
    let after = |label: &str| -> Result<f64> {
        let line = output.lines().find(|line| line.trim_start().starts_with(label));
        let word = line.and_then(|line| line.split(':').nth(1)?.split_whitespace().next());
        Ok(word.ok_or_else(|| format!("no {label} in {output}"))?.trim_end_matches("us").parse()?)
    };
    let iops = after("Total")?;
    // It spins throughout.
    let mut sample = Sample::from([("iops", iops), ("cpu-ns", 1e9 / iops)]);
    for (name, label) in
        [("p50-ns", "50.00000%"), ("p99-ns", "99.00000%"), ("p99.9-ns", "99.90000%")]
    {
        sample.extend(after(label).ok().map(|microseconds| (name, microseconds * 1e3)));
    }
    Ok(sample)
}

fn footprint(command: &mut Command) -> Result<Sample> {
    let finished = finish(command)?;
    let milliseconds = finished.elapsed.as_secs_f64() * 1e3;
    Ok(Sample::from([
        ("elapsed-ms", milliseconds),
        ("resident-bytes", finished.resident_bytes as f64),
    ]))
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let root = std::env::var_os("SPDK_DIR");
    let programs = Path::new(root.as_deref().unwrap_or_default()).join("build/bin");
    let spdk = Spdk { programs, directory: session.path("spdk") };
    let _target = root.as_ref().map(|_| spdk.start_target()).transpose()?;
    let present = |contender| Contender::only_if(contender, root.is_some(), "SPDK_DIR is not set");
    let uri = format!("nvme-vfio-user:{}/cntrl", spdk.directory.display());

    let perf =
        Contender::new(PEER, |workload| read_perf(&finish(&mut spdk.perf(workload))?.output));
    let contenders = [blkring(&uri, &["--poll"], Core::Client), perf].map(present);
    for depth in [1, 32] {
        let race = session.race(PATH, &session.reads(depth), &contenders)?;
        session.outpace(&race, PEER, 1.05);
        let race =
            session.race(PATH, &Workload { latency: true, ..session.reads(depth) }, &contenders)?;
        let name = format!("{PATH}, {}: p99 over {PEER}", race.workload);
        session.target(name, Bound::AtMost(1.0), race.ratio(PEER, "p99-ns"));
    }
    session.matrix(PATH, &contenders)?;

    let ours = |workload: &Workload| {
        footprint(
            pinned(Core::Client, sibling("blkring"))
                .args(bench_arguments(&uri, workload))
                .arg("--poll"),
        )
    };
    let contenders = [
        Contender::new("blkring", ours),
        Contender::new(PEER, |workload| footprint(&mut spdk.perf(workload))),
    ];
    let one_read = Workload { count: Some(1), ..session.reads(1) };
    let race = session.race_named(
        PATH,
        "start, one read, exit",
        &one_read,
        &contenders.map(present),
        session.runs,
    )?;
    for (name, figure) in [
        ("time from start to exit with one read", "elapsed-ms"),
        ("resident memory", "resident-bytes"),
    ] {
        session.target(
            format!("{PATH}: {name} over {PEER}"),
            Bound::AtMost(0.1),
            race.ratio(PEER, figure),
        );
    }
    Ok(())
}
