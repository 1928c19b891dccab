//! The results as tables and as JSON.

use serde_json::{Map, Value, json};

use crate::session::{Bound, Figure, Race, Session};

/// Three significant digits, with k, M or G.
pub fn short(value: f64) -> String {
    let scales = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, suffix) =
        scales.into_iter().find(|(scale, _)| value >= *scale).unwrap_or((1.0, ""));
    let value = value / scale;
    let decimals = [100.0, 10.0, 1.0].into_iter().filter(|limit| value < *limit).count();
    format!("{value:.decimals$}{suffix}")
}

/// Prints each contender's medians, with half the distance from the lowest run to the highest.
pub fn print_race(race: &Race) {
    println!("\n{}: {}", race.path, race.workload);
    let cell = |(name, figure): (&&str, &Figure)| {
        let spread = 50.0 * (figure.max - figure.min) / figure.median.max(f64::MIN_POSITIVE);
        format!("{name} {:>6} ±{:<4}", short(figure.median), format!("{spread:.0}%"))
    };
    for (name, standing) in &race.standings {
        match standing {
            Ok(figures) => {
                println!("  {name:<20}{}", figures.iter().map(cell).collect::<Vec<_>>().join(" "))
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
        let measured = target.measured.map(short).unwrap_or_default();
        println!(
            "| {} | {} | {measured} | {} |",
            target.name,
            goal(target.bound),
            target.verdict()
        );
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

fn race_json(race: &Race) -> Value {
    let round = |value: f64| (value * 1000.0).round() / 1000.0;
    let figure = |(name, figure): (&&str, &Figure)| {
        let Figure { median, min, max } = *figure;
        (name.to_string(), json!({ "median": round(median), "min": round(min), "max": round(max) }))
    };
    let contenders = race.standings.iter().map(|(name, standing)| {
        let figures = match standing {
            Ok(figures) => Value::Object(figures.iter().map(figure).collect()),
            Err(reason) => json!({ "absent": reason }),
        };
        (name.to_string(), figures)
    });
    json!({ "path": race.path, "workload": race.workload, "contenders": contenders.collect::<Map<_, _>>() })
}

/// Everything that was measured.
pub fn to_json(session: &Session) -> Value {
    let targets = session.targets.iter().map(|target| {
        json!({ "name": target.name, "goal": goal(target.bound), "measured": target.measured, "verdict": target.verdict() })
    });
    json!({
        "machine": machine(),
        "runs": session.runs,
        "seconds-per-run": session.time.as_secs_f64(),
        "targets": targets.collect::<Vec<_>>(),
        "races": session.races.iter().map(race_json).collect::<Vec<_>>(),
    })
}

/// Adds to `results` the targets and races of `old` that it has not measured again.
pub fn keep_others(results: &mut Value, old: &Value) {
    for list in ["targets", "races"] {
        let is_same =
            |a: &Value, b: &Value| ["name", "path", "workload"].iter().all(|k| a[k] == b[k]);
        let Some(items) = results[list].as_array_mut() else { continue };
        let mut others = old[list].as_array().cloned().unwrap_or_default();
        others.retain(|other| !items.iter().any(|item| is_same(item, other)));
        items.extend(others);
    }
}

/// The results as text with one line for each target and each race, which compares well.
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
        let race =
            |workload: &str, runs: u8| json!({ "path": "a", "workload": workload, "runs": runs });
        let mut results = json!({ "targets": [], "races": [race("b", 2)] });
        keep_others(&mut results, &json!({ "races": [race("b", 1), race("c", 1)] }));
        assert_eq!(results["races"], json!([race("b", 2), race("c", 1)]));
    }
}
