//! The program behind `benches/run`: runs the selected suites and writes the results.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use blkring_benches::session::Session;
use blkring_benches::suites::{SUITES, check_instructions};
use blkring_benches::{Result, chart, report};
use clap::Parser;
use clap::builder::PossibleValuesParser;

/// Benchmarks blkring against its peers. Set SPDK_DIR to a built SPDK tree to include SPDK.
#[derive(Parser)]
#[command(name = "benches/run")]
struct Options {
    /// The suites to run; all of them by default.
    #[arg(value_parser = PossibleValuesParser::new(SUITES.iter().map(|(name, _)| name)))]
    suites: Vec<String>,
    /// Runs of each candidate in a comparison; tripled where a rate or a copy has a target.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long each run lasts.
    #[arg(long, default_value = "300ms", value_parser = blkring::parse_duration)]
    time: Duration,
    /// Skip the workloads that have no target.
    #[arg(long)]
    targets_only: bool,
    /// The file to write the results to.
    #[arg(long, default_value = "target/benchmarks.json")]
    json: PathBuf,
    /// Keep the results in that file that this run does not replace.
    #[arg(long)]
    update: bool,
    /// Also draw a chart, as SVG.
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Fail if an instruction count of blkring's is more than 10% above the one in this JSON.
    #[arg(long)]
    check: Option<PathBuf>,
}

fn run(options: &Options) -> Result<()> {
    let mut session = Session::new(options.runs.into(), options.time, options.targets_only)?;
    let is_chosen = |name: &str| {
        options.suites.is_empty() || options.suites.iter().any(|chosen| chosen == name)
    };
    // If a suite fails, the results so far are written before the error is reported.
    let outcome = SUITES
        .iter()
        .filter(|(name, _)| is_chosen(name))
        .try_for_each(|(_, suite)| suite(&mut session));
    report::print_targets(&session);
    let mut results = report::to_json(&session);
    if options.update {
        report::merge_previous(&mut results, &read_results(&options.json)?);
    }
    std::fs::create_dir_all(options.json.parent().ok_or("--json needs a file name")?)?;
    std::fs::write(&options.json, report::to_text(&results))?;
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::draw(&results)?)?;
    }
    outcome?;
    options.check.as_ref().map_or(Ok(()), |path| check_instructions(&results, &read_results(path)?))
}

fn read_results(path: &Path) -> Result<serde_json::Value> {
    let text = std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(serde_json::from_slice(&text)?)
}

fn main() -> ExitCode {
    let outcome = run(&Options::parse()).inspect_err(|error| eprintln!("benches/run: {error}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
