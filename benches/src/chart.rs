//! A bar chart of the 4 KiB read rates, drawn from the JSON.

use std::fmt::Write;

use serde_json::Value;

use crate::Result;
use crate::report::format_si;

const BAR_LEFT: f64 = 150.0;
const BAR_WIDTH: f64 = 480.0;

/// Draws an SVG with one group of bars for each comparison of 4 KiB reads that has no per-request
/// timing. Each group has its own scale.
pub fn draw(results: &Value) -> Result<String> {
    let (mut body, mut y) = (String::new(), 28);
    for comparison in results["races"].as_array().ok_or("the JSON has no \"races\" array")? {
        let workload = comparison["workload"].as_str().unwrap_or_default();
        let candidates = comparison["contenders"].as_object().into_iter().flatten();
        let rates: Vec<_> = candidates
            .filter_map(|(name, metrics)| Some((name, metrics["iops"]["median"].as_f64()?)))
            .collect();
        if !workload.starts_with("4 KiB reads") || workload.ends_with("timed") || rates.len() < 2 {
            continue;
        }
        y += 26;
        let path = comparison["path"].as_str().unwrap_or_default();
        writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{path}: {workload}</text>"#)?;
        let best = rates.iter().map(|(_, rate)| *rate).fold(1.0, f64::max);
        for (index, (name, rate)) in rates.into_iter().enumerate() {
            y += 17;
            let (width, colour) =
                (BAR_WIDTH * rate / best, if index == 0 { "#1565c0" } else { "#b0bec5" });
            writeln!(
                body,
                r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#,
                BAR_LEFT - 8.0
            )?;
            writeln!(
                body,
                r#"<rect x="{BAR_LEFT}" y="{}" width="{width:.0}" height="13" fill="{colour}"/>"#,
                y - 11
            )?;
            writeln!(
                body,
                r#"<text x="{:.0}" y="{y}">{}</text>"#,
                BAR_LEFT + width + 6.0,
                format_si(rate)
            )?;
        }
    }
    let height = y + 16;
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{height}" font-family="sans-serif" font-size="12">
<rect width="700" height="{height}" fill="white"/>
<text x="12" y="24" font-size="15" font-weight="bold">Reads per second, median; each group has its own scale</text>
{body}</svg>
"#
    ))
}
