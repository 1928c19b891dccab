//! Prints the results, either as JSON or as a summary with a latency histogram.

use std::io;

use hdrhistogram::Histogram;
use serde_json::{Map, Value, json};

use super::Bench;
use super::threads::Measurement;
use crate::output::{self, BOLD, CYAN, DIM, Out, RED, YELLOW, paint, units};

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("p99.99", 0.9999)];
const BAR_COLUMNS: usize = 44;
const MAX_ROWS: usize = 16;

pub(super) struct Report<'a> {
    pub(super) options: &'a Bench,
    pub(super) name: String,
    pub(super) driver: &'static str,
    pub(super) measured: &'a Measurement,
}

impl Report<'_> {
    pub(super) fn print(&self, out: Out) -> io::Result<()> {
        if self.options.format.json {
            return output::json(out, &self.object());
        }
        self.print_summary(out)?;
        self.latency().map_or(Ok(()), |latency| print_latency(out, latency))
    }

    fn latency(&self) -> Option<&Histogram<u64>> {
        Some(&self.measured.stats.latency_ns).filter(|latency| !latency.is_empty())
    }

    fn iops(&self) -> f64 {
        self.measured.stats.ios as f64 / self.measured.elapsed.as_secs_f64().max(1e-9)
    }

    fn bytes_per_second(&self) -> u64 {
        (self.iops() * self.options.bs as f64) as u64
    }

    fn object(&self) -> Value {
        let Measurement { stats, depth, elapsed, cpu, .. } = self.measured;
        json!({
            "driver": self.driver,
            "rw": self.options.rw.name(),
            "bs": self.options.bs,
            "depth": depth,
            "queues": self.options.queues,
            "ios": stats.ios,
            "iops": self.iops(),
            "bytes-per-second": self.bytes_per_second(),
            "errors": stats.errors,
            "seconds": elapsed.as_secs_f64(),
            "cpu-seconds": cpu.as_secs_f64(),
            "latency-ns": self.latency().map(latency_object),
        })
    }

    fn print_summary(&self, out: Out) -> io::Result<()> {
        let Bench { rw, bs, queues, poll, verify, .. } = *self.options;
        let Measurement { stats, depth, elapsed, cpu, .. } = self.measured;
        let mut what = format!("{}, {}, depth {depth}", rw.name(), units::size(bs));
        what.extend((queues > 1).then(|| format!(", {queues} queues")));
        what.extend(poll.then_some(", polled"));
        writeln!(out, "{} on {} ({})\n", paint(BOLD, what), self.name, self.driver)?;

        let iops = paint(BOLD, format_args!("{} IOPS", units::count(self.iops())));
        writeln!(out, "  rate     {iops}, {}/s", units::size(self.bytes_per_second()))?;
        let outcome = match stats.errors {
            0 if verify => "no errors, all verified".to_owned(),
            0 => "no errors".to_owned(),
            errors => paint(RED, format_args!("{errors} failed")),
        };
        let time = units::time(elapsed.as_nanos() as f64);
        writeln!(out, "  done     {} requests in {time}, {outcome}", stats.ios)?;
        let each = units::time(cpu.as_nanos() as f64 / stats.ios.max(1) as f64);
        let cores = cpu.as_secs_f64() / elapsed.as_secs_f64().max(1e-9);
        writeln!(out, "  cpu      {each} per request, {:.0}% of a core", cores * 100.0)
    }
}

fn latency_object(latency: &Histogram<u64>) -> Map<String, Value> {
    let percentiles = PERCENTILES.map(|(name, share)| (name, latency.value_at_quantile(share)));
    let others = [("min", latency.min()), ("mean", latency.mean() as u64), ("max", latency.max())];
    percentiles.into_iter().chain(others).map(|(name, ns)| (name.to_owned(), ns.into())).collect()
}

fn print_latency(out: Out, latency: &Histogram<u64>) -> io::Result<()> {
    let time = |ns: u64| units::time(ns as f64);
    let (min, mean, max) = (time(latency.min()), units::time(latency.mean()), time(latency.max()));
    writeln!(out, "  latency  min {min}, mean {mean}, max {max}")?;
    let marks = PERCENTILES.map(|(name, share)| (name, latency.value_at_quantile(share)));
    let marks = &marks[..4];
    let listed: Vec<_> = marks.iter().map(|(name, ns)| format!("{name} {}", time(*ns))).collect();
    writeln!(out, "           {}\n", listed.join(", "))?;

    let rows = rows(latency);
    let tallest = rows.iter().map(|row| row.count).max().unwrap_or(0);
    let p99 = latency.value_at_quantile(0.99);
    for Row { from_ns, to_ns, count } in rows {
        let label = match to_ns {
            u64::MAX => format!("≥ {}", time(from_ns)),
            _ => format!("< {}", time(to_ns)),
        };
        let style = if from_ns > p99 { YELLOW } else { CYAN };
        let bar = paint(style, output::bar(count, tallest, BAR_COLUMNS));
        let percent = count as f64 * 100.0 / latency.len() as f64;
        let inside = marks.iter().filter(|(_, ns)| (from_ns..to_ns).contains(ns));
        let names: String = inside.map(|(name, _)| format!(" {name}")).collect();
        writeln!(out, "  {label:>9} {}{bar} {percent:6.2}%{}", paint(DIM, "│"), paint(DIM, names))?;
    }
    Ok(())
}

/// One bar of the histogram.
struct Row {
    from_ns: u64,
    to_ns: u64,
    count: u64,
}

/// Groups the samples into rows with round, logarithmically spaced bounds, using the finest scale
/// that fits in `MAX_ROWS`. Outliers beyond p99.9 share the last row, so as not to stretch the
/// scale.
fn rows(latency: &Histogram<u64>) -> Vec<Row> {
    const SCALES: [&[u64]; 4] = [
        &[10, 12, 15, 20, 25, 30, 40, 50, 60, 80],
        &[10, 15, 20, 30, 50, 70],
        &[10, 20, 50],
        &[10],
    ];
    let (low, high) = (latency.value_at_quantile(0.001), latency.value_at_quantile(0.999));
    let bounds_of = |steps: &[u64]| {
        let all = (0..12).flat_map(|power| steps.iter().map(move |step| step * 10u64.pow(power)));
        let mut bounds: Vec<_> = all.filter(|bound| *bound > low).collect();
        bounds.truncate(bounds.partition_point(|bound| *bound <= high) + 1);
        bounds
    };
    let fitting = SCALES.into_iter().map(bounds_of).find(|bounds| bounds.len() < MAX_ROWS);
    let mut rows = vec![Row { from_ns: 0, to_ns: u64::MAX, count: 0 }];
    for bound in fitting.unwrap_or_default() {
        rows.last_mut().expect("there is at least one row").to_ns = bound;
        rows.push(Row { from_ns: bound, to_ns: u64::MAX, count: 0 });
    }
    for value in latency.iter_recorded() {
        let index = rows.partition_point(|row| row.to_ns <= value.value_iterated_to());
        rows[index].count += value.count_at_value();
    }
    rows.pop_if(|last| last.count == 0);
    rows
}
