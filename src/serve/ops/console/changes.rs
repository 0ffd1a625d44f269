//! Diversions, and the latest changes to the tables.

use std::sync::Arc;

use axum::extract::State;
use maud::html;

use super::layout::{self, Page, Tab};
use super::{Console, Trouble};
use crate::audit::changes;
use crate::host::clock;

const SHOWN: usize = 50;

pub(super) async fn page(State(console): State<Arc<Console>>) -> Page {
    let diversions = console.diagnostics.services.gateway.psaps.diversions(clock::now());
    let content = html! {
        h1 { "Changes" }
        @for (psap, diversion) in &diversions { p.verdict.problem { "The calls of " (psap) " are diverted to " (diversion) "." } }
        @match console.read(async |trail| changes::latest(trail.db, SHOWN).await).await {
            Err(Trouble(_, why)) => p.verdict.problem role="alert" { (why) },
            Ok(changes) if changes.is_empty() => p { "No change to cells, pools, PSAPs or opt-outs is on record." },
            Ok(changes) => ol.timeline { @for change in changes.iter().rev() { li {
                p.when { (layout::moment(change.at)) " UTC" span.quiet { " · change " (change.id) } }
                p { (change.by) " " (change.what) "." }
                ul { @for row in change.rows.iter().take(5) { li { (row) } } @if change.rows.len() > 5 { li { code { "gmlc changes show " (change.id) } " has the rest." } } }
            } } },
        }
    };
    layout::page(&console.diagnostics.name, "Changes", Tab::Changes, &content)
}
