//! Finding calls by number, ESRD and time.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use maud::{Markup, html};

use super::layout::{self, Page, Tab};
use super::{Console, Parameters, Trouble, field};
use crate::host::clock;
use crate::model::{Asker, Digits, Entry, Identity, Order, Outcome, Record, Time, Token, printable};
use crate::store::AuditFilter;

const MAX_RECORDS: usize = 400;

/// One call, or the queries about one caller for whom no call was reported.
struct Case<'a> {
    /// The latest record, by which the case is opened.
    anchor: &'a Record,
    began: Time,
    identity: Identity,
    esrd: Option<Digits>,
    queries: usize,
    outcome: Option<&'a Outcome>,
}

pub(super) async fn page(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Query(form): Parameters,
) -> (StatusCode, Page) {
    console.form_page(("Calls", Tab::Calls), &layout::call_search(&form), list(&console, asker, &form).await)
}

async fn list(console: &Console, asker: Asker, form: &HashMap<String, String>) -> Result<Markup, Trouble> {
    let numbering = &console.diagnostics.services.gateway.numbering;
    let filter = AuditFilter {
        numbers: field(form, "number", |text| {
            Identity::spellings(text, numbering).ok_or("expected 3 to 16 digits".to_owned())
        })?,
        esrd: field(form, "esrd", |text| Digits::parse_routing(text).ok_or("expected digits".to_owned()))?,
        esrk: field(form, "esrk", |text| Digits::parse_routing(text).ok_or("expected digits".to_owned()))?,
        psap: field(form, "psap", |text| Ok(printable(text, 120)))?,
        since: field(form, "since", clock::parse_moment)?,
        until: field(form, "until", clock::parse_moment)?,
        calls_only: true,
        ..AuditFilter::default()
    };
    let (mut db, _turn) = console.database().await?;
    let mut records = db.latest_records(&filter, MAX_RECORDS).await?;
    // A call that had the key may have been asked for by its number.
    if filter.esrk.is_some() {
        let calls: BTreeSet<Token> = records
            .iter()
            .filter_map(|record| if let Entry::Call { id, .. } = record.entry { Some(id) } else { None })
            .take(40)
            .collect();
        for call in calls {
            records.extend(db.latest_records(&AuditFilter { call: Some(call), ..AuditFilter::default() }, 20).await?);
        }
        records.order_by_key(|record| std::cmp::Reverse((record.at, record.id)));
        records.dedup_by_key(|record| (record.at, record.id));
    }
    let cases = cases(&records);
    let number = filter.numbers.map(|[number, _]| number);
    let scope = [
        number.map(|number| format!(" from {number}")),
        filter.esrd.map(|esrd| format!(" in sector {esrd}")),
        filter.esrk.map(|esrk| format!(" with ESRK {esrk}")),
        filter.psap.map(|psap| format!(" for {psap}")),
    ];
    console.audit_view(
        asker,
        format!("listed {} calls{}", cases.len(), scope.into_iter().flatten().collect::<String>()),
        number,
    );

    Ok(html! {
        @if cases.is_empty() { p { "No call matches. A record takes about a second to reach the database." } } @else {
            div.scroll { table {
                thead { tr { th { "Time (UTC)" } th { "Caller" } th { "Last answer" } th { "ESRD" } th.number { "Queries" } } }
                tbody { @for case in &cases { tr {
                    td { span.date { (case.began.civil().strftime("%Y-%m-%d")) } " " (case.began.civil().strftime("%H:%M:%S")) }
                    td { a href={ "/calls/" (case.anchor.at.millis()) "-" (case.anchor.id) } { (case.identity.brief()) } }
                    td { (case.outcome.map_or("not asked".to_owned(), layout::outcome)) }
                    td { @if let Some(esrd) = case.esrd { (esrd) } }
                    td.number { (case.queries) }
                } } }
            } }
            @if records.len() >= MAX_RECORDS { p.quiet { "These are the latest. Narrow the search to see earlier calls." } }
        }
    })
}

/// `records` are newest first, and so are the cases.
fn cases(records: &[Record]) -> Vec<Case<'_>> {
    let mut cases: Vec<Case<'_>> = Vec::new();
    let mut places: HashMap<Result<Token, (Identity, Option<Digits>)>, usize> = HashMap::new();
    for record in records {
        let (call, identity, esrd, outcome) = match &record.entry {
            Entry::Query(query) => (query.call, query.target.identity, query.esrd(), Some(&query.outcome)),
            Entry::Call { id, identity, esrd, .. } => (Some(*id), *identity, *esrd, None),
            _ => continue,
        };
        let key = call.ok_or((identity, esrd));
        let same = places
            .get(&key)
            .copied()
            .filter(|&place| call.is_some() || cases[place].anchor.at.since(record.at) <= super::call::SAME_CALL);
        let place = same.unwrap_or_else(|| {
            cases.push(Case { anchor: record, began: record.at, identity, esrd, queries: 0, outcome: None });
            places.insert(key, cases.len() - 1);
            cases.len() - 1
        });
        let (case, answer) = (&mut cases[place], outcome.filter(|outcome| **outcome != Outcome::LeftToMate));
        (case.began, case.esrd, case.outcome) = (record.at, case.esrd.or(esrd), case.outcome.or(answer));
        case.queries += usize::from(answer.is_some());
    }
    cases
}
