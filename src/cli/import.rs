//! What the imports of cells, keys, PSAPs and opt-outs have in common.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::output::{counted, note};
use crate::cells::{Network, parse_plmn};
use crate::wire::sheet::{Findings, Format, MAX_FILE_BYTES};

#[derive(Args)]
pub(super) struct Source {
    /// The file, or - for standard input
    pub(super) file: PathBuf,
    /// Also remove everything that is not in the file
    #[arg(long)]
    pub(super) replace: bool,
    #[command(flatten)]
    pub(super) options: super::edit::Options,
    #[command(flatten)]
    reading: Reading,
}

/// How to read a table of any kind.
#[derive(Args)]
pub(super) struct Reading {
    /// Use the good rows even if some are bad
    #[arg(long)]
    skip_bad_rows: bool,
    /// Say which column holds a field, by its header or its number, as in latitude=Y; latitude= leaves a field unread
    #[arg(long, value_name = "FIELD=HEADER", value_parser = parse_column)]
    column: Vec<(String, String)>,
    /// The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252
    #[arg(long)]
    encoding: Option<String>,
    /// The sheet of a workbook, or the layer of a map, to read
    #[arg(long, visible_alias = "layer", value_name = "NAME")]
    sheet: Option<String>,
}

/// What a file may leave out of its cells' identities.
#[derive(Args)]
pub(super) struct Identities {
    /// The network code of cells whose rows give none, such as 001-01
    #[arg(long, value_name = "MCC-MNC", value_parser = parse_plmn)]
    plmn: Option<(String, String)>,
    /// The length of a gNodeB id, for 5G cells that are given by their gNodeB and their number there
    #[arg(long, value_name = "BITS", value_parser = clap::value_parser!(u32).range(22..=32))]
    gnb_id_bits: Option<u32>,
}

impl Identities {
    pub(super) fn network(&self) -> Network {
        Network { plmn: self.plmn.clone(), gnb_id_bits: self.gnb_id_bits }
    }
}

fn parse_column(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(field, header)| (field.trim().to_owned(), header.trim().to_owned()))
        .ok_or("expected FIELD=HEADER")
}

impl Source {
    pub(super) fn read(&self) -> Result<(Vec<u8>, Format)> {
        self.reading.read(&self.file)
    }

    pub(super) fn name(&self) -> String {
        self.file.display().to_string()
    }

    pub(super) fn review(&self, findings: &Findings, good: usize) -> Result<()> {
        let if_skipped = if self.replace { " With --replace, what they stood for is removed." } else { "" };
        self.reading.review(&self.file, findings, good, if_skipped)
    }
}

impl Reading {
    pub(super) fn read(&self, file: &Path) -> Result<(Vec<u8>, Format)> {
        let mut bytes = Vec::new();
        let read = if file.as_os_str() == "-" {
            std::io::stdin().take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)
        } else {
            std::fs::File::open(file).and_then(|file| {
                // A buffer that doubled its way there would for a moment take three times the file's size.
                bytes.reserve_exact(file.metadata()?.len().min(MAX_FILE_BYTES) as usize + 1);
                file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)
            })
        };
        if read.with_context(|| format!("cannot read {}", file.display()))? as u64 > MAX_FILE_BYTES {
            bail!("{} is larger than {} MiB: split it", file.display(), MAX_FILE_BYTES >> 20);
        }
        Ok((bytes, Format { columns: self.column.clone(), encoding: self.encoding.clone(), sheet: self.sheet.clone() }))
    }

    /// Shows what reading found, and stops unless the command may go ahead with its `good` rows.
    pub(super) fn review(&self, file: &Path, findings: &Findings, good: usize, if_skipped: &str) -> Result<()> {
        explain(findings);
        for (kind, problems) in [("warning", &findings.warnings), ("bad row", &findings.bad_rows)] {
            // A mistake in a whole column would otherwise bury every other message.
            let shown = if kind == "warning" || problems.len() > good { 20 } else { 1000 };
            problems.iter().take(shown).for_each(|problem| {
                note!("{kind}: {} {}: {}", findings.row_word.unwrap_or("line"), problem.line, problem.cause)
            });
            if problems.len() > shown {
                note!("{kind}: and {} more", problems.len() - shown);
            }
        }
        match findings.bad_rows.len() {
            0 if good == 0 => bail!("{} has a header and no rows, so nothing was changed", file.display()),
            0 => Ok(()),
            _ if good == 0 => bail!("every row of {} is bad, so nothing was changed", file.display()),
            bad if self.skip_bad_rows => {
                note!("Skipping {}.{if_skipped}", counted(bad, "bad row"));
                Ok(())
            }
            bad if bad >= good && bad > 1 => bail!(
                "{bad} of the {} rows of {} are bad, so nothing was changed. That many points to a column that is misread: \
                 check the columns above, and correct them with --column",
                bad + good,
                file.display()
            ),
            bad => bail!(
                "{} has {}, so nothing was changed: correct the file, or add --skip-bad-rows",
                file.display(),
                counted(bad, "bad row")
            ),
        }
    }
}

/// Shows how a file was understood.
pub(super) fn explain(findings: &Findings) {
    let width = findings.columns.iter().map(|(field, _)| field.len()).max().unwrap_or(0);
    findings.columns.iter().for_each(|(field, column)| note!("{field:width$}  from {column}"));
    findings.first_row.iter().for_each(|row| {
        note!("{} {} is read as: {}", findings.row_word.map_or("Line", |_| "Feature"), row.line, row.cause)
    });
    findings.notes.iter().for_each(|text| note!("note: {text}"));
    findings.doubts.iter().for_each(|text| note!("warning: {text}"));
}
