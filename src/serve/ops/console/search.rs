//! Finding calls.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use maud::{Markup, html};

use super::layout::{self, Page, Tab};
use super::{Console, Parameters, Trouble, field, period};
use crate::desk::{CallRecord, Search, Trail};
use crate::host::clock;
use crate::model::{Asker, Digits, Identity, Time, printable};
use crate::store::{self, Mark};

const MAX_CALLS: usize = 200;
/// A search with no start, and nothing that is indexed, goes back by each of these until it has a page of calls.
const LOOK_BACK: [Duration; 2] = [Duration::from_secs(3600), Duration::from_secs(7 * 86_400)];

pub(super) async fn page(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Query(form): Parameters,
) -> (StatusCode, Page) {
    console.form_page(("Calls", Tab::Calls), &layout::call_search(&form), list(&console, asker, &form).await)
}

fn read_form(console: &Console, form: &HashMap<String, String>) -> Result<Search, Trouble> {
    let numbering = &console.diagnostics.services.gateway.numbering;
    let routing = |text: &str| Digits::parse_routing(text).ok_or("expected digits".to_owned());
    let handset = field(form, "number", |text| Ok(Mark::of_handset(text, numbering)?))?;
    let (key, (since, until)) = (field(form, "esrk", routing)?.map(|esrk| vec![Mark::Esrk(esrk)]), period(form)?);
    let (esrd, psap) = (field(form, "esrd", routing)?, field(form, "psap", |text| Ok(printable(text, 120)))?);
    Ok(Search { marks: handset.into_iter().chain(key).collect(), esrd, psap, since, until })
}

async fn list(console: &Console, asker: Asker, form: &HashMap<String, String>) -> Result<Markup, Trouble> {
    let search = read_form(console, form)?;
    let wanted = search.clone();
    let (calls, from, fault) = match console.read(async move |trail| latest(trail, wanted).await).await {
        Ok((calls, from)) => (calls, from, None),
        Err(Trouble(_, why)) => (in_memory(console, search.clone()).await, None, Some(why)),
    };
    console.audit_view(asker, format!("listed {} calls{}", calls.len(), search.phrase()), search.handset());
    Ok(html! {
        @if let Some(why) = &fault { p.verdict.problem role="alert" { (why) " These are only the calls that this node holds now." } }
        @if calls.is_empty() { p { "No call matches. A record takes about a second to reach the database." } } @else {
            div.scroll { table {
                thead { tr { th { "Time (UTC)" } th { "Caller" } th { "Best position" } th { "PSAP" } th { "ESRD" } th.number { "Bids" } } }
                tbody { @for call in calls.iter().rev() { (row(call)) } }
            } }
        }
        @if calls.len() == MAX_CALLS { p.quiet { "These are the latest. Narrow the search to see earlier calls." } }
        @else if let Some(from) = from { p.quiet { "This goes back to " (layout::moment(from)) " UTC. Fill in a start to see earlier calls." } }
    })
}

fn row(call: &CallRecord) -> Markup {
    html! { tr {
        td { span.date { (call.began.civil().strftime("%Y-%m-%d")) } " " (call.began.civil().strftime("%H:%M:%S")) }
        td { a href={ "/calls/" (call.id()) } { (call.identity.brief()) } @if call.test { " (a test)" } }
        td { (call.position().map_or("no position".to_owned(), |best| format!("{} m, {}", best.radius_m, best.source))) }
        td { (call.psap.as_deref().unwrap_or_default()) }
        td { @if let Some(esrd) = call.esrd { (esrd) } }
        td.number { (call.bids.len()) }
    } }
}

/// The latest calls, oldest first, and how far back they were looked for if the search itself did not say.
async fn latest(trail: &mut Trail<'_>, mut search: Search) -> store::Result<(VecDeque<CallRecord>, Option<Time>)> {
    let end = search.until.or(trail.db.newest_audit().await?).unwrap_or_default().min(clock::now());
    let is_open = search.since.is_none() && search.marks.is_empty();
    let (mut calls, starts) =
        (VecDeque::new(), if is_open { LOOK_BACK.map(|back| Some(end - back)).into() } else { vec![search.since] });
    for since in starts {
        if calls.len() < MAX_CALLS {
            (search.since, calls) = (since, VecDeque::new());
            trail.find(&search, |call| keep_latest(&mut calls, call)).await?;
        }
    }
    Ok((calls, search.since.filter(|_| is_open)))
}

fn keep_latest(calls: &mut VecDeque<CallRecord>, call: CallRecord) {
    if calls.len() == MAX_CALLS {
        calls.pop_front();
    }
    calls.push_back(call);
}

async fn in_memory(console: &Console, search: Search) -> VecDeque<CallRecord> {
    let gateway = Arc::clone(&console.diagnostics.services.gateway);
    let work = tokio::task::spawn_blocking(move || {
        let held = gateway
            .calls
            .lookup()
            .anchors()
            .into_iter()
            .flat_map(|it| gateway.held_calls(Some(it), &Identity::default()));
        let mut calls = VecDeque::new();
        search.among(held.collect(), &gateway.numbering).into_iter().for_each(|call| keep_latest(&mut calls, call));
        calls
    });
    work.await.unwrap_or_default()
}
