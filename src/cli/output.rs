//! Printing. Unlike `println!`, none of this panics when the reader has gone, as `head` does.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cells::spreadsheet_text;
use crate::model::printable;

/// A line of the result.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($format)*).map_err(anyhow::Error::from)
    }};
}
pub(super) use say;

/// A line for the person at the terminal.
macro_rules! note {
    ($($format:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($format)*);
    }};
}
pub(super) use note;

pub(super) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let kind = match error.downcast_ref::<csv::Error>().map(csv::Error::kind) {
        Some(csv::ErrorKind::Io(inner)) => Some(inner.kind()),
        _ => error.downcast_ref::<io::Error>().map(io::Error::kind),
    };
    kind == Some(io::ErrorKind::BrokenPipe)
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?)
}

/// Aligned columns. The first row is the header.
pub(super) fn table(rows: &[Vec<String>]) -> Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in rows {
        let cells: Vec<String> =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{:width$}", printable(cell, usize::MAX))).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(out.flush()?)
}

pub(super) fn csv(rows: &[Vec<String>]) -> Result<()> {
    write_csv(io::stdout().lock(), rows)
}

pub(super) fn file_or_stdout(file: Option<&Path>) -> Result<Box<dyn Write>> {
    Ok(match file {
        Some(path) => {
            Box::new(std::fs::File::create(path).with_context(|| format!("cannot write {}", path.display()))?)
        }
        None => Box::new(io::stdout().lock()),
    })
}

pub(super) fn write_csv(out: impl Write, rows: &[Vec<String>]) -> Result<()> {
    let mut out = csv::Writer::from_writer(out);
    rows.iter().try_for_each(|row| out.write_record(row.iter().map(|cell| spreadsheet_text(cell).into_owned())))?;
    Ok(out.flush()?)
}

pub(super) fn header<const N: usize>(titles: [&str; N]) -> Vec<String> {
    titles.map(str::to_owned).into()
}

/// `1 sector`, `2 sectors`.
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(super) fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// The first few.
pub(super) fn sample(keys: impl ExactSizeIterator<Item = String>) -> String {
    let more = keys.len().checked_sub(20).filter(|&more| more > 0).map(|more| format!("and {more} more"));
    keys.take(20).chain(more).collect::<Vec<_>>().join(", ")
}
