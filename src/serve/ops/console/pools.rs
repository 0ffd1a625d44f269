//! The ESRK pools, and how much of this node's part of each is in use. It does not need the database.

use std::sync::Arc;

use axum::extract::State;
use maud::html;

use super::Console;
use super::layout::{self, Page, Tab};

pub(super) async fn page(State(console): State<Arc<Console>>) -> Page {
    let gateway = &console.diagnostics.services.gateway;
    let header =
        ["PSAP", "Keys here", "Free", "In use or resting", "Default key", "Ranges"].map(str::to_owned).to_vec();
    let rows = gateway.calls.pool_use().into_iter().map(|pool| {
        let ranges: Vec<String> = pool.ranges.iter().map(|(first, last)| format!("{first} to {last}")).collect();
        let counts = [pool.size, pool.free, pool.size - pool.free].map(|count| count.to_string());
        let default_key = pool.default_key.map(|key| key.to_string()).unwrap_or_default();
        [pool.psap.to_string()].into_iter().chain(counts).chain([default_key, ranges.join(", ")]).collect()
    });
    let rows: Vec<Vec<String>> = std::iter::once(header).chain(rows).collect();
    let content = html! {
        h1 { "ESRK pools" }
        @if rows.len() == 1 { p { "There are no pools. " code { "gmlc esrk import" } " adds them." } } @else {
            @if gateway.pair.is_some() { p.quiet { "Each node issues half of each range. These counts are for this node's half." } }
            @if gateway.calls.withholds_keys() { p.verdict.problem { "No key is issued until this node has learned which are in use." } }
            (layout::table_with(&rows, |psap| layout::link("/calls?psap=", psap, psap)))
        }
    };
    layout::page(&console.diagnostics.name, "Pools", Tab::Pools, &content)
}
