//! `gmlc calls`.

use std::collections::BTreeSet;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::admin::Admin;
use super::output::{self, note};
use super::progress::Progress;
use super::report::note_unknown;
use crate::desk::{CallRecord, Search, Trail};
use crate::host::clock::parse_moment;
use crate::model::{Digits, Identity, Medium, Name, Time};
use crate::node::Config;
use crate::store::Mark;

/// A table is held whole, to align its columns.
const MOST_IN_TABLE: usize = 10_000;
const MOST_NAMES: usize = 20;

#[derive(Args)]
pub(super) struct Arguments {
    /// Only from this number; one from abroad needs its country code
    #[arg(long)]
    number: Option<String>,
    /// Only from this subscription
    #[arg(long, value_parser = |text: &str| Identity::parse_imsi(text).ok_or("expected 6 to 15 digits"))]
    imsi: Option<Digits>,
    /// Only from this handset
    #[arg(long, value_parser = |text: &str| Identity::parse_imei(text).ok_or("expected 14 to 16 digits"))]
    imei: Option<Digits>,
    /// Only those that were given this routing key
    #[arg(long, value_parser = routing_number)]
    esrk: Option<Digits>,
    /// Only those that began in this sector
    #[arg(long, value_parser = routing_number)]
    esrd: Option<Digits>,
    /// Only those that were routed to this call centre
    #[arg(long, value_name = "NAME")]
    psap: Option<Name>,
    /// Only those that began from this time: 1h for an hour ago, or a UTC date or time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    since: Option<Time>,
    /// Only those that began before this time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    until: Option<Time>,
    /// Print one JSON object a line
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

fn routing_number(text: &str) -> Result<Digits, &'static str> {
    Digits::parse_routing(text).ok_or("expected digits")
}

pub(super) async fn run(arguments: Arguments, config: &Config) -> Result<()> {
    let Arguments { number, imsi, imei, esrk, esrd, psap, since, until, json, csv } = arguments;
    ensure!(since.zip(until).is_none_or(|(since, until)| since < until), "--since must be before --until");
    let number = number.map(|text| config.numbering.pasted(&text).context("--number: expected 3 to 15 digits"));
    let marks =
        [number.transpose()?.map(Mark::Number), imsi.map(Mark::Imsi), imei.map(Mark::Imei), esrk.map(Mark::Esrk)];
    let search =
        Search { marks: marks.into_iter().flatten().map(|mark| vec![mark]).collect(), esrd, psap, since, until };
    let mut admin = Admin::connect(config).await?;
    admin.index_trail().await;
    admin.record_look(format!("listed the calls{}", search.phrase()), search.handset(), Medium::Command).await?;

    let (mut out, mut rows, mut count, mut written) = (BufWriter::new(std::io::stdout()), Vec::new(), 0, Ok(()));
    if csv {
        output::write_csv(&mut out, &[CallRecord::header()])?;
    }
    let mut other_names = BTreeSet::new();
    let print = |call: CallRecord| {
        count += 1;
        let other = call.identity.best().filter(|&name| search.handset().is_some_and(|asked| asked != name));
        other_names.extend(other.filter(|_| other_names.len() < MOST_NAMES));
        match (json, csv) {
            _ if written.is_err() => {}
            (true, _) => written = crate::host::files::write_line(&mut out, &call).map_err(anyhow::Error::from),
            (_, true) => written = output::write_csv(&mut out, &[call.row()]),
            _ => rows.extend((count <= MOST_IN_TABLE).then(|| call.row())),
        }
    };
    let progress = Progress::new("Read", None);
    let advance = |records| progress.advance(records);
    let mut trail = Trail::new(&mut admin.db, &config.numbering, None);
    trail.progress = &advance;
    trail.find(&search, print).await?;
    progress.finish();
    note_unknown(trail.unknown);
    written?;
    // Whoever asks who has looked at a number must find a look by its IMSI too.
    for name in other_names {
        admin
            .record_look(
                format!("listed the calls{}, which are those of {name}", search.phrase()),
                Some(name),
                Medium::Command,
            )
            .await?;
    }
    if !rows.is_empty() {
        output::table(&without_empty_columns(CallRecord::header(), rows))?;
    }
    match count {
        0 => note!("No call in {} matches.", admin.place),
        _ if count > MOST_IN_TABLE && !json && !csv => note!("These are the first of {count}. --csv gives them all."),
        _ => {}
    }
    Ok(out.flush()?)
}

fn without_empty_columns(header: Vec<String>, rows: Vec<Vec<String>>) -> Vec<Vec<String>> {
    let is_used = Vec::from_iter((0..header.len()).map(|column| rows.iter().any(|row| !row[column].is_empty())));
    let used =
        |row: Vec<String>| row.into_iter().zip(&is_used).filter_map(|(cell, used)| used.then_some(cell)).collect();
    [header].into_iter().chain(rows).map(used).collect()
}
