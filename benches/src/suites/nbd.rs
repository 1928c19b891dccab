//! Compares the NBD client with libnbd and nbdcopy, using nbdkit as the server.

use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::Result;
use crate::candidate::{Candidate, Sample, bench_arguments, blkring, peer};
use crate::process::{Core, Server, built_program, is_installed, pinned, run_to_exit};
use crate::session::{Bound, Session};
use crate::workload::Workload;

/// Starts nbdkit if it is installed, and returns its URI.
pub(super) fn nbdkit(session: &Session, plugin: &[&str]) -> Result<(Option<Server>, String)> {
    let socket = session.path("nbdkit.sock");
    let mut command = pinned(Core::Server, "nbdkit");
    command.args(["--foreground", "--unix"]).arg(&socket).args(plugin);
    let server =
        is_installed("nbdkit").then(|| Server::start(&mut command, &socket)).transpose()?;
    Ok((server, format!("nbd+unix:///?socket={}", socket.display())))
}

/// Marks the candidates as absent unless nbdkit and libnbd are installed. nbdcopy stands in for
/// libnbd, because its package depends on the library.
fn with_peers<const N: usize>(candidates: [Candidate<'_>; N]) -> [Candidate<'_>; N] {
    candidates.map(|candidate| candidate.needs("nbdkit").needs("nbdcopy"))
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    requests(session)?;
    let dense = session.dense_file("dense", 512)?;
    copy(session, "512 MiB of data", &dense, 512)?;
    let sparse = std::fs::File::create(session.path("sparse"))?;
    sparse.set_len(16 << 30)?;
    (0..256).try_for_each(|index| sparse.write_all_at(&[0xA5; 1 << 20], index << 26))?;
    copy(session, "256 MiB of data in 16 GiB", &session.path("sparse").to_string_lossy(), 256)
}

fn requests(session: &mut Session) -> Result<()> {
    let (_server, uri) = nbdkit(session, &["null", "1G"])?;
    let arguments = ["libnbd", &uri];
    let candidates = with_peers([blkring(&uri, &[], Core::Client), peer("libnbd", &arguments)]);
    let comparison = session.compare("NBD", &session.reads(32), &candidates)?;
    session.add_iops_target(&comparison, "libnbd", 1.2);
    session.target(
        "NBD: CPU time over libnbd",
        Bound::AtMost(0.5),
        comparison.ratio("libnbd", "cpu-ns"),
    );

    let summary = session.path("strace");
    let ours = |workload: &Workload| {
        system_calls(&summary, "blkring", bench_arguments(&uri, workload), workload)
    };
    let theirs = |workload: &Workload| {
        system_calls(
            &summary,
            "peer",
            [arguments.map(String::from).to_vec(), workload.arguments()].concat(),
            workload,
        )
    };
    let candidates =
        with_peers([Candidate::new("blkring", ours), Candidate::new("libnbd", theirs)]);
    let workload = Workload { count: Some(20_000), ..session.reads(32) };
    let comparison = session.compare_named(
        "NBD",
        "system calls at depth 32",
        &workload,
        &candidates.map(|each| each.needs("strace")),
        1,
    )?;
    session.target(
        "NBD: system calls per read",
        Bound::AtMost(1.0),
        comparison.median("blkring", "calls"),
    );
    Ok(())
}

/// Counts the system calls per request, start-up included.
fn system_calls(
    summary: &Path,
    program: &str,
    arguments: Vec<String>,
    workload: &Workload,
) -> Result<Sample> {
    let mut command = pinned(Core::Client, "strace");
    run_to_exit(
        command
            .args(["-f", "-c", "-U", "calls", "-o"])
            .arg(summary)
            .arg(built_program(program))
            .args(arguments),
    )?;
    let summary = std::fs::read_to_string(summary)?;
    let total: f64 = summary
        .lines()
        .last()
        .and_then(|line| line.split_whitespace().next())
        .ok_or("no total")?
        .parse()?;
    Ok(Sample::from([("calls", total / workload.count.unwrap_or(1) as f64)]))
}

/// Times a copy of `image` from nbdkit to a new file. As a baseline for the disk's speed, `dd`
/// writes the same amount of data without reading any.
fn copy(session: &mut Session, what: &str, image: &str, data_mebibytes: usize) -> Result<()> {
    let (_server, uri) = nbdkit(session, &["file", image])?;
    let destination = session.path("copy").display().to_string();
    let (output, count) = (format!("of={destination}"), format!("count={}", data_mebibytes / 4));
    let time = |program: &Path, arguments: &[&str]| {
        let _ = std::fs::remove_file(&destination);
        let finished = run_to_exit(pinned(Core::Both, program).args(arguments))?;
        Ok(Sample::from([
            ("elapsed-ms", finished.elapsed.as_secs_f64() * 1e3),
            ("cpu-ms", finished.cpu.as_secs_f64() * 1e3),
        ]))
    };
    let only_write = ["if=/dev/zero", &output, "bs=4M", &count, "oflag=direct", "conv=fsync"];
    let candidates = with_peers([
        Candidate::new("blkring", |_| {
            time(&built_program("blkring"), &["copy", &uri, &destination])
        }),
        Candidate::new("nbdcopy", |_| time("nbdcopy".as_ref(), &["--flush", &uri, &destination])),
        Candidate::new("dd", |_| time("dd".as_ref(), &only_write)),
    ]);
    let (workload, runs) = (session.reads(1), session.target_runs());
    let comparison = session.compare_named("NBD to a file", what, &workload, &candidates, runs)?;
    session.target(
        format!("Copy of {what}: time over nbdcopy"),
        Bound::AtMost(1.0),
        comparison.ratio("nbdcopy", "elapsed-ms"),
    );
    Ok(())
}
