//! `gmlc audit`.

use std::io::Write;

use anyhow::{Result, anyhow};
use clap::Args;

use super::admin::Admin;
use super::output::note;
use crate::audit::explain::explain;
use crate::desk::{Search, Trail};
use crate::host::clock::parse_moment;
use crate::model::{Digits, Medium, Name, Record, Route, Time, printable};
use crate::node::Config;
use crate::store::{AuditFilter, AuditKey, Kinds, Mark};

#[derive(Args)]
pub(super) struct Arguments {
    /// Only about this number, IMSI or IMEI; a number with no country code is matched by its last ten digits
    #[arg(long)]
    number: Option<String>,
    /// Only in this sector
    #[arg(long)]
    esrd: Option<Digits>,
    /// Only this client's queries, and changes to it
    #[arg(long, value_name = "ID")]
    client: Option<Name>,
    /// Only this call
    #[arg(long, value_name = "ID", value_parser = Mark::of_call)]
    call: Option<Mark>,
    /// From this time: 1h for an hour ago, or a UTC date or time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    since: Option<Time>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    until: Option<Time>,
    /// Only the latest so many records
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    last: Option<u32>,
    /// Only who looked at callers' data, with this command's own readings
    #[arg(long)]
    looks: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(arguments: Arguments, config: &Config) -> Result<()> {
    const PAGE: usize = 2000;
    let Arguments { number, esrd, client, call, since, until, last, looks, json } = arguments;
    let marks = number.as_ref().map(|text| Mark::of_handset(text, &config.numbering)).transpose();
    let marks = marks.map_err(|why| anyhow!("--number: {why}"))?.unwrap_or_default();
    let handset = Search { marks: vec![marks.clone()], ..Search::default() }.handset();
    let whole = handset
        .filter(|_| number.is_some_and(|text| text.contains('+') || text.matches(char::is_numeric).count() > 10));
    let kinds = if looks { Kinds::Looks } else { Kinds::Usual };
    let mut filter = AuditFilter { marks, esrd, client, kinds, since, until, after: None };
    let (mut admin, mut out, mut found) =
        (Admin::connect(config).await?, std::io::BufWriter::new(std::io::stdout()), false);
    let mut calls = Vec::new();
    if let Some(mark) = call {
        Trail::new(&mut admin.db, &config.numbering, None).find(&Search::by(mark), |call| calls.push(call)).await?;
        let of_its_records = calls.iter().flat_map(|call| call.marks());
        filter.marks = if filter.marks.is_empty() { of_its_records.chain([mark]).collect() } else { filter.marks };
    }
    let is_of_call = |key: &AuditKey| call.is_none() || calls.iter().any(|call| call.keys.binary_search(key).is_ok());
    let handset = handset.or_else(|| calls.first()?.identity.best());
    let about = handset.map(|digits| format!(" about {digits}"));
    // The trail is most needed when something is wrong, so a database that takes no writes is still read.
    let what = format!("read the audit trail{}", about.unwrap_or_default());
    if let Err(error) = admin.record_look(what, handset, Medium::Trail).await {
        note!("warning: {error:#}");
    }
    loop {
        let mut page = admin.db.audit_page(&filter, last.is_some(), last.map_or(PAGE, |last| last as usize)).await?;
        page.sort_by_key(|(key, _)| *key);
        for (_, body) in
            page.iter().filter(|(key, body)| is_of_call(key) && whole.is_none_or(|whole| !is_anothers(body, whole)))
        {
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

/// The index holds only a number's last ten digits, which another country's number can share.
fn is_anothers(body: &str, wanted: Digits) -> bool {
    let Ok(record) = serde_json::from_str::<Record>(body) else { return false };
    let mut names = Mark::of(&record).filter(|mark| matches!(mark, Mark::Number(_))).peekable();
    let is_it =
        |mark| matches!(mark, Mark::Number(name) if name == wanted || (name.count() == 14 && wanted.starts_with(name)));
    names.peek().is_some() && !names.any(is_it)
}
