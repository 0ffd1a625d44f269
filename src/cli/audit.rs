//! `gmlc audit`.

use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;

use super::admin::Admin;
use super::output::note;
use crate::audit::explain::explain;
use crate::host::clock::parse_moment;
use crate::model::{Digits, Identity, Name, Order, Record, Route, Time, Token, printable};
use crate::node::Config;
use crate::store::AuditFilter;

#[derive(Args)]
pub(super) struct Arguments {
    /// Only about this number, matched by its last ten digits; for a caller with none, the IMSI or IMEI
    #[arg(long)]
    number: Option<String>,
    /// Only in this sector
    #[arg(long)]
    esrd: Option<Digits>,
    /// Only this client's queries, and changes to it
    #[arg(long, value_name = "ID")]
    client: Option<Name>,
    /// Only this call
    #[arg(long, value_name = "ID")]
    call: Option<Token>,
    /// From this time: 1h for an hour ago, or a UTC date or time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    since: Option<Time>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    until: Option<Time>,
    /// Only the latest so many records
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    last: Option<u32>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(arguments: Arguments, config: &Config) -> Result<()> {
    const PAGE: usize = 2000;
    let Arguments { number, esrd, client, call, since, until, last, json } = arguments;
    let numbers = number
        .map(|text| Identity::spellings(&text, &config.numbering).context("--number: expected 3 to 16 digits"))
        .transpose()?;
    let mut filter = AuditFilter { numbers, esrd, client, call, since, until, ..AuditFilter::default() };
    let (mut admin, mut out, mut found) =
        (Admin::connect(config).await?, std::io::BufWriter::new(std::io::stdout()), false);
    loop {
        let mut page = admin.db.audit_page(&filter, last.is_some(), last.map_or(PAGE, |last| last as usize)).await?;
        page.order_by_key(|(key, _)| *key);
        for (_, body) in &page {
            found = true;
            let record = if json { None } else { serde_json::from_str::<Record>(body).ok() };
            let Some(record) = record else {
                writeln!(out, "{}", Route::as_shown(body))?;
                continue;
            };
            let explanation = explain(&record);
            writeln!(out, "{}  {}  {}", record.at, record.node, printable(&explanation.headline, usize::MAX))?;
            explanation.details.iter().try_for_each(|detail| writeln!(out, "    {}", printable(detail, usize::MAX)))?;
        }
        filter.after = page.last().map(|(key, _)| *key);
        if page.len() < PAGE || last.is_some() {
            break;
        }
    }
    if !found {
        note!("No record in {} matches.", admin.place);
    }
    Ok(out.flush()?)
}
