//! Formats the results as tables and as JSON.
//!
//! In the JSON, `races` lists the comparisons, `contenders` holds the candidates of one, and
//! `verdict` is a target's status.

use serde_json::{Map, Value, json};

use crate::session::{Bound, Comparison, Session, Statistics};

/// Formats `value` with three significant digits and a suffix of k, M or G.
pub fn format_si(value: f64) -> String {
    let scales = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, suffix) =
        scales.into_iter().find(|(scale, _)| value >= *scale).unwrap_or((1.0, ""));
    let value = value / scale;
    let decimals = [100.0, 10.0, 1.0].into_iter().filter(|limit| value < *limit).count();
    format!("{value:.decimals$}{suffix}")
}

/// Prints each candidate's medians, each with half the range of its runs as a percentage.
pub fn print_comparison(comparison: &Comparison) {
    println!("\n{}: {}", comparison.path, comparison.workload);
    let cell = |(name, statistics): (&&str, &Statistics)| {
        let spread =
            50.0 * (statistics.max - statistics.min) / statistics.median.max(f64::MIN_POSITIVE);
        format!("{name} {:>6} ±{:<4}", format_si(statistics.median), format!("{spread:.0}%"))
    };
    for (name, result) in &comparison.results {
        match result {
            Ok(metrics) => {
                println!("  {name:<20}{}", metrics.iter().map(cell).collect::<Vec<_>>().join(" "))
            }
            Err(reason) => println!("  {name:<20}absent: {reason}"),
        }
    }
}

fn goal(bound: Bound) -> String {
    match bound {
        Bound::AtLeast(value) => format!("at least {value}"),
        Bound::AtMost(value) => format!("at most {value}"),
    }
}

/// Prints the targets as a Markdown table.
pub fn print_targets(session: &Session) {
    println!("\n| Target | Goal | Measured | |\n|---|---|---|---|");
    for target in &session.targets {
        let measured = target.measured.map(format_si).unwrap_or_default();
        println!("| {} | {} | {measured} | {} |", target.name, goal(target.bound), target.status());
    }
}

fn machine() -> Value {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    json!({
        "cpu": model,
        "cores": std::thread::available_parallelism().map_or(1, usize::from),
        "kernel": read("/proc/sys/kernel/osrelease").split(['-', '\n']).next(),
    })
}

fn comparison_json(comparison: &Comparison) -> Value {
    let round = |value: f64| (value * 1000.0).round() / 1000.0;
    let metric = |(name, statistics): (&&str, &Statistics)| {
        let Statistics { median, min, max } = *statistics;
        (name.to_string(), json!({ "median": round(median), "min": round(min), "max": round(max) }))
    };
    let candidates = comparison.results.iter().map(|(name, result)| {
        let metrics = match result {
            Ok(metrics) => Value::Object(metrics.iter().map(metric).collect()),
            Err(reason) => json!({ "absent": reason }),
        };
        (name.to_string(), metrics)
    });
    json!({
        "path": comparison.path,
        "workload": comparison.workload,
        "contenders": candidates.collect::<Map<_, _>>(),
    })
}

/// All results of `session` as JSON.
pub fn to_json(session: &Session) -> Value {
    let targets = session.targets.iter().map(|target| {
        json!({
            "name": target.name,
            "goal": goal(target.bound),
            "measured": target.measured,
            "verdict": target.status(),
        })
    });
    json!({
        "machine": machine(),
        "runs": session.runs,
        "seconds-per-run": session.time.as_secs_f64(),
        "targets": targets.collect::<Vec<_>>(),
        "races": session.comparisons.iter().map(comparison_json).collect::<Vec<_>>(),
    })
}

/// Adds to `results` the targets and comparisons of `old` that were not measured again.
pub fn merge_previous(results: &mut Value, old: &Value) {
    for list in ["targets", "races"] {
        let is_same =
            |a: &Value, b: &Value| ["name", "path", "workload"].iter().all(|k| a[k] == b[k]);
        let Some(items) = results[list].as_array_mut() else { continue };
        let mut others = old[list].as_array().cloned().unwrap_or_default();
        others.retain(|other| !items.iter().any(|item| is_same(item, other)));
        items.extend(others);
    }
}

/// Serialises the results with one line for each target and comparison, to keep diffs readable.
pub fn to_text(results: &Value) -> String {
    let entry = |(key, value): (&String, &Value)| match value.as_array() {
        Some(items) => {
            let lines: Vec<_> = items.iter().map(|item| format!("    {item}")).collect();
            format!("  {key:?}: [\n{}\n  ]", lines.join(",\n"))
        }
        None => format!("  {key:?}: {value}"),
    };
    let entries: Vec<_> = results.as_object().into_iter().flatten().map(entry).collect();
    format!("{{\n{}\n}}\n", entries.join(",\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_replaces_only_what_it_measured() {
        let entry =
            |workload: &str, runs: u8| json!({ "path": "a", "workload": workload, "runs": runs });
        let mut results = json!({ "targets": [], "races": [entry("b", 2)] });
        merge_previous(&mut results, &json!({ "races": [entry("b", 1), entry("c", 1)] }));
        assert_eq!(results["races"], json!([entry("b", 2), entry("c", 1)]));
    }
}
