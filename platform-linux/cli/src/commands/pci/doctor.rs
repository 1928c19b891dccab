//! `blkring doctor`.

use std::io;

use blkring::vfio::{Finding, PciAddress, Severity, System};
use blkring::{Error, ErrorKind};
use clap::builder::styling::Style;
use serde_json::{Value, json};

use crate::failure::CommandResult;
use crate::output::{self, BOLD, Format, GREEN, Out, RED, YELLOW, paint};

/// Diagnose why VFIO would fail, and show the command that fixes it
#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// The device to check, in addition to the system setup [default: those that are bound]
    pci: Option<PciAddress>,
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        let findings = System::new().doctor(self.pci)?;
        if self.format.json {
            output::json(out, &findings.iter().map(object).collect())?;
        } else {
            findings.iter().try_for_each(|finding| print(out, finding))?;
        }
        match findings.iter().find(|finding| finding.severity == Severity::Problem) {
            Some(first) => {
                Err(Error::new(ErrorKind::Unsupported, first).context("VFIO would fail").into())
            }
            None => Ok(()),
        }
    }
}

fn label(severity: Severity) -> (&'static str, Style) {
    match severity {
        Severity::Fine => ("ok", GREEN),
        Severity::Warning => ("warning", YELLOW),
        Severity::Problem => ("problem", RED),
    }
}

fn object(finding: &Finding) -> Value {
    json!({
        "check": finding.check.to_string(),
        "status": label(finding.severity).0,
        "summary": finding.summary,
        "remedy": finding.remedy,
    })
}

fn print(out: Out, finding: &Finding) -> io::Result<()> {
    let (word, style) = label(finding.severity);
    let status = paint(style, format_args!("{word:7}"));
    writeln!(out, "{status}  {:10}  {}", finding.check, finding.summary)?;
    let mut remedies = finding.remedy.iter();
    remedies.try_for_each(|remedy| writeln!(out, "{:21}run: {}", "", paint(BOLD, remedy)))
}
