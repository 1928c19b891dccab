//! Prints tables and name-value lists in aligned columns.

use std::io;

use super::{BOLD, Out, paint, printable};

/// Prints `rows` under `headings`.
pub(crate) fn table<const COLUMNS: usize>(
    out: Out,
    headings: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).fold(headings[column].len(), usize::max)
    });
    let line = |cells: &[String; COLUMNS]| {
        let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        padded.collect::<String>().trim_end().to_owned()
    };
    writeln!(out, "{}", paint(BOLD, line(&headings.map(str::to_owned))))?;
    rows.iter().try_for_each(|row| writeln!(out, "{}", line(row)))
}

/// Prints a name and its value on each line.
pub(crate) fn fields(out: Out, fields: &[(&str, String)]) -> io::Result<()> {
    let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    fields.iter().try_for_each(|(name, value)| writeln!(out, "{name:width$}  {}", printable(value)))
}
