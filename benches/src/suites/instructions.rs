//! User-space instructions per request, counted by callgrind. The counts repeat exactly.
//!
//! Each is the difference between a long run and a short one, which leaves out start-up.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::contender::{Contender, Sample, bench_arguments};
use crate::process::{Core, finish, pinned, sibling};
use crate::session::{Bound, Race, Session};
use crate::workload::Workload;

const FIGURE: &str = "instructions";
const COUNTS: [u64; 2] = [6_400, 32_000];

fn total(program: &Path, arguments: Vec<String>) -> Result<u64> {
    let profile = tempfile::NamedTempFile::new()?;
    let mut command = pinned(Core::Client, "valgrind");
    // A model of a device does its work in a function of this name, which is not counted.
    command.args(["--tool=callgrind", "--toggle-collect=*device_work*", "--collect-atstart=yes"]);
    command.arg(format!("--callgrind-out-file={}", profile.path().display()));
    finish(command.arg(program).args(arguments))?;
    let profile = std::fs::read_to_string(profile)?;
    let total = profile.lines().find_map(|line| line.strip_prefix("totals: "));
    Ok(total.ok_or("callgrind gave no total")?.trim().parse()?)
}

/// A program that does a workload's `count` of requests when given `arguments`.
fn counted<'a>(
    name: &'static str,
    program: PathBuf,
    arguments: impl Fn(&Workload) -> Vec<String> + 'a,
) -> Contender<'a> {
    let run = move |workload: &Workload| {
        let [short, long] = COUNTS
            .map(|count| total(&program, arguments(&Workload { count: Some(count), ..*workload })));
        let each = (long? as f64 - short? as f64) / (COUNTS[1] - COUNTS[0]) as f64;
        Ok(Sample::from([(FIGURE, each)]))
    };
    Contender::new(name, run).needs("valgrind")
}

/// One of the `count_` programs, with the count where `arguments` has an `N`.
fn on_model<'a>(name: &'static str, program: &str, arguments: &'a [&str]) -> Contender<'a> {
    counted(name, sibling(program), |workload| {
        let count = workload.count.unwrap_or_default().to_string();
        arguments.iter().map(|argument| argument.replace('N', &count)).collect()
    })
}

fn count(
    session: &mut Session,
    path: &str,
    workload: &Workload,
    contenders: &[Contender<'_>],
) -> Result<Race> {
    session.race_named(path, &format!("instructions, {workload}"), workload, contenders, 1)
}

fn limit(session: &mut Session, race: &Race, contender: &str, most: f64) {
    let name = format!("{}: instructions per read, {contender}", race.path);
    session.target(name, Bound::AtMost(most), race.median(contender, FIGURE));
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let reads = session.reads(32);
    let race = count(session, "NVMe model", &reads, &[on_model("blkring", "count_nvme", &["N"])])?;
    limit(session, &race, "blkring", 140.0);
    let contenders = [
        on_model("blkring write", "count_nvme", &["N", "write"]),
        on_model("blkring append", "count_nvme", &["N", "append"]),
    ];
    let race = count(session, "NVMe model", &Workload { write: true, ..reads }, &contenders)?;
    let extra = race.median("blkring append", FIGURE).zip(race.median("blkring write", FIGURE));
    let name = "NVMe model: instructions per append beyond a write";
    session.target(name, Bound::AtMost(20.0), extra.map(|(append, write)| append - write));

    let contenders = [
        on_model("blkring split", "count_virtio", &["split", "N"]),
        on_model("blkring packed", "count_virtio", &["packed", "N"]),
        on_model("virtio-drivers", "count_virtio", &["virtio-drivers", "N"]),
    ];
    let race = count(session, "virtio-blk model", &reads, &contenders)?;
    limit(session, &race, "blkring split", 180.0);
    limit(session, &race, "blkring packed", 180.0);
    io_uring(session)
}

fn io_uring(session: &mut Session) -> Result<()> {
    let path = &session.dense_file("file", 8)?;
    let peer = |name, library: &'static str| {
        counted(name, sibling("peer"), move |workload| {
            [vec![library.to_owned(), path.clone()], workload.arguments()].concat()
        })
    };
    let contenders = [
        counted("blkring", sibling("blkring"), |workload| bench_arguments(path, workload)),
        peer("libblkio", "blkio-file"),
        peer("bare loop", "bare"),
    ];
    let race = count(session, "io_uring", &session.reads(32), &contenders)?;
    limit(session, &race, "blkring", 110.0);
    if !session.targets_only {
        for (write, depth) in [(false, 1), (false, 128), (true, 1), (true, 32), (true, 128)] {
            count(session, "io_uring", &Workload { write, ..session.reads(depth) }, &contenders)?;
        }
    }
    c_interface(session, path)
}

/// Installs libblkio.so.1, and counts a C program that is built against it.
fn c_interface(session: &mut Session, path: &str) -> Result<()> {
    const NAME: &str = "blkring libblkio.so";
    let (prefix, program) = (session.path("prefix"), session.path("count_blkio"));
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let mut make = Command::new("make");
    make.current_dir(root).args(["-C", "platform-linux/capi", "install", "LIBRARIES=blkio"]);
    make.env("CARGO_TARGET_DIR", sibling(".."));
    finish(make.arg(format!("PREFIX={}", prefix.display())))?;
    let mut cc = Command::new("cc");
    cc.current_dir(root).args(["-O2", "benches/count_blkio.c", "-lblkio", "-o"]).arg(&program);
    cc.arg("-I").arg(prefix.join("include")).arg("-L").arg(prefix.join("lib"));
    finish(cc.args(["-Xlinker", "-rpath", "-Xlinker"]).arg(prefix.join("lib")))?;
    let contender = counted(NAME, program, |workload| {
        let count = workload.count.unwrap_or_default();
        vec![path.to_owned(), workload.depth.to_string(), count.to_string()]
    });
    let race = count(session, "io_uring from C", &session.reads(32), &[contender])?;
    limit(session, &race, NAME, 170.0);
    Ok(())
}

/// Compares each count of blkring's in `results` with the one in `recorded`.
///
/// # Errors
/// If one is missing from either, or has risen by more than a tenth.
pub fn check_instructions(results: &Value, recorded: &Value) -> Result<()> {
    let races = |results: &Value| results["races"].as_array().cloned().unwrap_or_default();
    let is_count =
        |race: &Value| race["workload"].as_str().is_some_and(|name| name.starts_with(FIGURE));
    let (counts, recorded): (Vec<_>, _) =
        (races(results).into_iter().filter(is_count).collect(), races(recorded));
    if counts.is_empty() {
        return Err("no instructions were counted".into());
    }
    for race in &counts {
        let old = recorded
            .iter()
            .find(|old| old["path"] == race["path"] && old["workload"] == race["workload"]);
        let ours = race["contenders"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| name.starts_with("blkring"));
        for (name, figures) in ours {
            let what = format!("{name} at {}, {}", race["path"], race["workload"]);
            let now = figures[FIGURE]["median"]
                .as_f64()
                .ok_or_else(|| format!("{what} was not counted"))?;
            let then = old.and_then(|old| old["contenders"][name][FIGURE]["median"].as_f64());
            let then = then.ok_or_else(|| format!("{what} has no recorded count"))?;
            if now > then * 1.1 {
                return Err(format!("{what} has risen from {then:.1} to {now:.1}").into());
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
            let contenders = json!({ "blkring": { FIGURE: { "median": count } }, "peer": {} });
            json!({ "races": [{ "path": "a", "workload": "instructions, b", "contenders": contenders }] })
        };
        let passes = |now, then| check_instructions(&results(now), &results(then)).is_ok();
        assert!(passes(Some(109.0), Some(100.0)));
        assert!(
            !passes(Some(111.0), Some(100.0))
                && !passes(None, Some(100.0))
                && !passes(Some(1.0), None)
        );
    }
}
