//! What commands print: JSON for programs; tables, bars and progress for people.

mod table;
pub(crate) mod units;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use clap::builder::styling::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

pub(crate) use table::{fields, table};

pub(crate) type Out<'a> = &'a mut dyn Write;

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const CYAN: Style = AnsiColor::Cyan.on_default();
pub(crate) const GREEN: Style = AnsiColor::Green.on_default();
pub(crate) const YELLOW: Style = AnsiColor::Yellow.on_default();
pub(crate) const RED: Style = AnsiColor::Red.on_default();

/// The `--json` flag, shared by every command that prints a report.
#[derive(clap::Args)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

pub(crate) fn json(out: Out, value: &Value) -> io::Result<()> {
    writeln!(out, "{value:#}")
}

/// Prints a warning on standard error. It does not change the exit status.
pub(crate) fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "blkring: warning: {}", printable(&message.to_string()));
}

/// Styles `text` if standard output is a terminal whose user has not turned colour off.
pub(crate) fn paint(style: Style, text: impl Display) -> String {
    static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
    });
    if *HAS_COLOUR { format!("{style}{text}{style:#}") } else { text.to_string() }
}

/// Escapes control characters, because names from disks and servers must not control the terminal.
pub(crate) fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// A bar that fills `part / whole` of `width` columns, in steps of an eighth of a column. It is
/// empty only if `part` is zero, and full only if `part` reaches `whole`.
pub(crate) fn bar(part: u64, whole: u64, width: usize) -> String {
    const PARTIAL_BLOCKS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
    let eighths = u128::from(part.min(whole)) * 8 * width as u128 / u128::from(whole.max(1));
    let eighths = (eighths as usize).max((part != 0).into());
    format!("{:width$}", "█".repeat(eighths / 8) + PARTIAL_BLOCKS[eighths % 8])
}

/// A progress bar for `total_bytes`. It is drawn only if standard error is a terminal.
pub(crate) fn progress(label: &'static str, total_bytes: u64) -> ProgressBar {
    let template =
        "{prefix} {wide_bar:.cyan} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = ProgressBar::new(total_bytes).with_style(style);
    bar.with_prefix(label).with_finish(ProgressFinish::AndClear)
}
