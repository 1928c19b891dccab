//! User-space instructions per request, counted by callgrind. The counts repeat exactly.
//!
//! Each count is the difference between a long run and a short one, which excludes start-up.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::candidate::{Candidate, Sample, bench_arguments};
use crate::process::{Core, built_program, pinned, run_to_exit};
use crate::session::{Bound, Comparison, Session};
use crate::workload::Workload;

const METRIC: &str = "instructions";
const REQUEST_COUNTS: [u64; 2] = [6_400, 32_000];

fn total_instructions(program: &Path, arguments: Vec<String>) -> Result<u64> {
    let profile = tempfile::NamedTempFile::new()?;
    let mut command = pinned(Core::Client, "valgrind");
    // The device models do their work in functions named `device_work`, which are not counted.
    command.args(["--tool=callgrind", "--toggle-collect=*device_work*", "--collect-atstart=yes"]);
    command.arg(format!("--callgrind-out-file={}", profile.path().display()));
    run_to_exit(command.arg(program).args(arguments))?;
    let profile = std::fs::read_to_string(profile)?;
    let total_instructions = profile.lines().find_map(|line| line.strip_prefix("totals: "));
    Ok(total_instructions.ok_or("callgrind gave no total")?.trim().parse()?)
}

/// A candidate that counts the instructions per request of `program`. The command line that
/// `arguments` returns must make it perform the workload's `count` of requests.
fn counted<'a>(
    name: &'static str,
    program: PathBuf,
    arguments: impl Fn(&Workload) -> Vec<String> + 'a,
) -> Candidate<'a> {
    let run = move |workload: &Workload| {
        let [short, long] = REQUEST_COUNTS.map(|count| {
            total_instructions(&program, arguments(&Workload { count: Some(count), ..*workload }))
        });
        let per_request =
            (long? as f64 - short? as f64) / (REQUEST_COUNTS[1] - REQUEST_COUNTS[0]) as f64;
        Ok(Sample::from([(METRIC, per_request)]))
    };
    Candidate::new(name, run).needs("valgrind")
}

/// One of the `count_*` programs. An `N` in `arguments` is replaced by the request count.
fn on_model<'a>(name: &'static str, program: &str, arguments: &'a [&str]) -> Candidate<'a> {
    counted(name, built_program(program), |workload| {
        let count = workload.count.unwrap_or_default().to_string();
        arguments.iter().map(|argument| argument.replace('N', &count)).collect()
    })
}

fn count(
    session: &mut Session,
    path: &str,
    workload: &Workload,
    candidates: &[Candidate<'_>],
) -> Result<Comparison> {
    session.compare_named(path, &format!("instructions, {workload}"), workload, candidates, 1)
}

fn instruction_target(session: &mut Session, comparison: &Comparison, candidate: &str, max: f64) {
    let name = format!("{}: instructions per read, {candidate}", comparison.path);
    session.target(name, Bound::AtMost(max), comparison.median(candidate, METRIC));
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let reads = session.reads(32);
    let comparison =
        count(session, "NVMe model", &reads, &[on_model("blkring", "count_nvme", &["N"])])?;
    instruction_target(session, &comparison, "blkring", 140.0);
    let candidates = [
        on_model("blkring write", "count_nvme", &["N", "write"]),
        on_model("blkring append", "count_nvme", &["N", "append"]),
    ];
    let comparison = count(session, "NVMe model", &Workload { write: true, ..reads }, &candidates)?;
    let extra =
        comparison.median("blkring append", METRIC).zip(comparison.median("blkring write", METRIC));
    let name = "NVMe model: instructions per append beyond a write";
    session.target(name, Bound::AtMost(20.0), extra.map(|(append, write)| append - write));

    let candidates = [
        on_model("blkring split", "count_virtio", &["split", "N"]),
        on_model("blkring packed", "count_virtio", &["packed", "N"]),
        on_model("virtio-drivers", "count_virtio", &["virtio-drivers", "N"]),
    ];
    let comparison = count(session, "virtio-blk model", &reads, &candidates)?;
    instruction_target(session, &comparison, "blkring split", 180.0);
    instruction_target(session, &comparison, "blkring packed", 180.0);
    layers(session)?;
    io_uring(session)
}

fn layers(session: &mut Session) -> Result<()> {
    let candidates = [
        on_model("blkring", "count_layer", &["N", "none"]),
        on_model("blkring layer", "count_layer", &["N", "forward"]),
        on_model("blkring stripe", "count_layer", &["N", "stripe"]),
    ];
    let comparison = count(session, "null device", &session.reads(32), &candidates)?;
    let [without, with] = [0, 1].map(|index| comparison.median(candidates[index].name, METRIC));
    let name = "null device: instructions that a forwarding layer adds to a read";
    session.target(
        name,
        Bound::AtMost(60.0),
        with.zip(without).map(|(with, without)| with - without),
    );
    Ok(())
}

fn io_uring(session: &mut Session) -> Result<()> {
    let path = &session.dense_file("file", 8)?;
    let peer = |name, library: &'static str| {
        counted(name, built_program("peer"), move |workload| {
            [vec![library.to_owned(), path.clone()], workload.arguments()].concat()
        })
    };
    let candidates = [
        counted("blkring", built_program("blkring"), |workload| bench_arguments(path, workload)),
        peer("libblkio", "blkio-file"),
        peer("bare loop", "bare"),
    ];
    let comparison = count(session, "io_uring", &session.reads(32), &candidates)?;
    instruction_target(session, &comparison, "blkring", 110.0);
    if !session.targets_only {
        for (write, depth) in [(false, 1), (false, 128), (true, 1), (true, 32), (true, 128)] {
            count(session, "io_uring", &Workload { write, ..session.reads(depth) }, &candidates)?;
        }
    }
    c_interface(session, path)
}

/// Installs libblkio.so.1, and counts the instructions of a C program that is linked against it.
fn c_interface(session: &mut Session, path: &str) -> Result<()> {
    const NAME: &str = "blkring libblkio.so";
    let (prefix, program) = (session.path("prefix"), session.path("count_blkio"));
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let mut make = Command::new("make");
    make.current_dir(root).args(["-C", "platform-linux/capi", "install", "LIBRARIES=blkio"]);
    make.env("CARGO_TARGET_DIR", built_program(".."));
    run_to_exit(make.arg(format!("PREFIX={}", prefix.display())))?;
    let mut cc = Command::new("cc");
    cc.current_dir(root).args(["-O2", "benches/count_blkio.c", "-lblkio", "-o"]).arg(&program);
    cc.arg("-I").arg(prefix.join("include")).arg("-L").arg(prefix.join("lib"));
    run_to_exit(cc.args(["-Xlinker", "-rpath", "-Xlinker"]).arg(prefix.join("lib")))?;
    let candidate = counted(NAME, program, |workload| {
        let count = workload.count.unwrap_or_default();
        vec![path.to_owned(), workload.depth.to_string(), count.to_string()]
    });
    let comparison = count(session, "io_uring from C", &session.reads(32), &[candidate])?;
    instruction_target(session, &comparison, NAME, 170.0);
    Ok(())
}

/// Compares each of blkring's instruction counts in `results` with the one in `recorded`.
///
/// # Errors
/// Fails if nothing was counted, if a count is missing from either, or if one has risen by more
/// than 10%.
pub fn check_instructions(results: &Value, recorded: &Value) -> Result<()> {
    let comparisons = |results: &Value| results["races"].as_array().cloned().unwrap_or_default();
    let is_count = |comparison: &Value| {
        comparison["workload"].as_str().is_some_and(|name| name.starts_with(METRIC))
    };
    let (counts, recorded): (Vec<_>, _) =
        (comparisons(results).into_iter().filter(is_count).collect(), comparisons(recorded));
    if counts.is_empty() {
        return Err("no instructions were counted".into());
    }
    for comparison in &counts {
        let old = recorded.iter().find(|old| {
            old["path"] == comparison["path"] && old["workload"] == comparison["workload"]
        });
        let ours = comparison["contenders"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| name.starts_with("blkring"));
        for (name, metrics) in ours {
            let what = format!("{name} at {}, {}", comparison["path"], comparison["workload"]);
            let now = metrics[METRIC]["median"]
                .as_f64()
                .ok_or_else(|| format!("{what} was not counted"))?;
            let previous = old.and_then(|old| old["contenders"][name][METRIC]["median"].as_f64());
            let previous = previous.ok_or_else(|| format!("{what} has no recorded count"))?;
            if now > previous * 1.1 {
                return Err(format!("{what} has risen from {previous:.1} to {now:.1}").into());
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_count_may_rise_by_a_tenth() {
        let results = |count: Option<f64>| {
            let candidates = json!({ "blkring": { METRIC: { "median": count } }, "peer": {} });
            json!({ "races": [{ "path": "a", "workload": "instructions, b", "contenders": candidates }] })
        };
        let passes = |now, previous| check_instructions(&results(now), &results(previous)).is_ok();
        assert!(passes(Some(109.0), Some(100.0)));
        assert!(
            !passes(Some(111.0), Some(100.0))
                && !passes(None, Some(100.0))
                && !passes(Some(1.0), None)
        );
    }
}
