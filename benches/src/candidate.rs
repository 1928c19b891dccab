//! The programs that are compared: how to run each one, and how to parse its output.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::process::{Core, built_program, is_installed, pinned, run_to_exit};
use crate::workload::Workload;

/// The metrics of one run, by name.
pub type Sample = BTreeMap<&'static str, f64>;

type Run<'a> = Box<dyn Fn(&Workload) -> Result<Sample> + 'a>;

/// One of the programs or configurations in a comparison.
pub struct Candidate<'a> {
    /// Its name in the results.
    pub name: &'static str,
    /// How to run it once, or why it is absent.
    pub run: std::result::Result<Run<'a>, String>,
}

impl<'a> Candidate<'a> {
    /// A candidate that is measured by calling `run`.
    pub fn new(name: &'static str, run: impl Fn(&Workload) -> Result<Sample> + 'a) -> Self {
        Self { name, run: Ok(Box::new(run)) }
    }

    /// Marks the candidate as absent unless `program` is installed.
    #[must_use]
    pub fn needs(self, program: &str) -> Self {
        self.only_if(is_installed(program), &format!("{program} is not installed"))
    }

    /// Marks the candidate as absent for `reason`, unless `is_present` is true.
    #[must_use]
    pub fn only_if(self, is_present: bool, reason: &str) -> Self {
        if is_present { self } else { Self { run: Err(reason.to_owned()), ..self } }
    }

    /// The same candidate under another name.
    #[must_use]
    pub fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }
}

/// The arguments of `blkring` for a workload.
pub fn bench_arguments(uri: &str, workload: &Workload) -> Vec<String> {
    let mut arguments =
        ["bench", uri, "--json", "--force", "--rw", workload.pattern()].map(String::from).to_vec();
    arguments
        .extend([format!("--bs={}", workload.block_bytes), format!("--depth={}", workload.depth)]);
    arguments.push(match workload.count {
        Some(count) => format!("--count={count}"),
        None => format!("--time={}ms", workload.time.as_millis()),
    });
    arguments.extend((!workload.latency).then(|| "--no-latency".to_owned()));
    arguments
}

/// `blkring bench` on `uri`, with further `options`.
pub fn blkring<'a>(uri: &'a str, options: &'a [&str], core: Core) -> Candidate<'a> {
    Candidate::new("blkring", move |workload| {
        read_summary(
            pinned(core, built_program("blkring"))
                .args(bench_arguments(uri, workload))
                .args(options),
        )
    })
}

/// The `peer` program, with `arguments` that select the library and its device.
pub fn peer<'a>(name: &'static str, arguments: &'a [&str]) -> Candidate<'a> {
    Candidate::new(name, move |workload| {
        read_summary(
            pinned(Core::Client, built_program("peer")).args(arguments).args(workload.arguments()),
        )
    })
}

/// The number in `json` at the JSON pointer `pointer`.
pub fn number(json: &Value, pointer: &str) -> Result<f64> {
    json.pointer(pointer)
        .and_then(Value::as_f64)
        .ok_or_else(|| format!("no {pointer} in {json}").into())
}

/// Runs a program that prints the JSON of `blkring bench`.
fn read_summary(command: &mut Command) -> Result<Sample> {
    let json: Value = serde_json::from_str(&run_to_exit(command)?.output)?;
    let cpu_ns = number(&json, "/cpu-seconds")? * 1e9 / number(&json, "/ios")?;
    let mut sample = Sample::from([("iops", number(&json, "/iops")?), ("cpu-ns", cpu_ns)]);
    for (name, key) in [("p50-ns", "p50"), ("p99-ns", "p99"), ("p99.9-ns", "p99.9")] {
        sample.extend(json["latency-ns"][key].as_f64().map(|value| (name, value)));
    }
    Ok(sample)
}

/// fio with `options` for the engine and the target, batching as much as it can.
pub fn fio<'a>(options: &'a [&str]) -> Candidate<'a> {
    fio_with_environment(options, &[])
}

/// Like [`fio`], for an engine that takes its settings from `variables`.
pub fn fio_with_environment<'a>(
    options: &'a [&str],
    variables: &'a [(&str, &str)],
) -> Candidate<'a> {
    let run = move |workload: &Workload| {
        let mut command = pinned(Core::Client, "fio");
        command.envs(variables.iter().copied());
        command.args([
            "--name=bench",
            "--output-format=json",
            "--thread",
            "--time_based",
            "--norandommap",
        ]);
        command.args(["--invalidate=0", "--iodepth_batch_complete_min=1"]).args(options);
        command.args(
            ["iodepth", "iodepth_batch_submit", "iodepth_batch_complete_max"]
                .map(|key| format!("--{key}={}", workload.depth)),
        );
        command.args([
            format!("--rw={}", workload.pattern()),
            format!("--bs={}", workload.block_bytes),
        ]);
        command.arg(format!("--runtime={}ms", workload.time.as_millis()));
        command.arg(if workload.latency { "--lat_percentiles=1" } else { "--gtod_reduce=1" });
        let output = run_to_exit(&mut command)?.output;
        let json: Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
        let job = &json["jobs"][0];
        let direction = &job[if workload.write { "write" } else { "read" }];
        let (iops, busy_percent) =
            (number(direction, "/iops")?, number(job, "/usr_cpu")? + number(job, "/sys_cpu")?);
        let mut sample = Sample::from([("iops", iops), ("cpu-ns", busy_percent * 1e7 / iops)]);
        for (name, key) in
            [("p50-ns", "50.000000"), ("p99-ns", "99.000000"), ("p99.9-ns", "99.900000")]
        {
            sample
                .extend(direction["lat_ns"]["percentile"][key].as_f64().map(|value| (name, value)));
        }
        Ok(sample)
    };
    Candidate::new("fio", run).needs("fio")
}
