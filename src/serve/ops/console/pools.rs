//! The ESRK pools, and how much of each node's half is free. It does not need the database.

use std::sync::Arc;

use axum::extract::State;
use maud::{Markup, html};

use super::Console;
use super::layout::{self, Page, Tab};

pub(super) async fn page(State(console): State<Arc<Console>>) -> Page {
    let (gateway, node) = (&console.diagnostics.services.gateway, &console.diagnostics.name);
    let (pools, mate) = (gateway.calls.pool_use(), gateway.pair.as_ref().map(|pair| &pair.mate));
    let content = html! {
        h1 { "ESRK pools" }
        @if pools.is_empty() { p { "There are no pools. " code { "gmlc esrk import" } " adds them." } } @else {
            @if mate.is_some() { p.quiet { "Each node issues half of each range. A call gets no key if its node's half is empty." } }
            @if gateway.is_mate_down() { p.verdict.problem { "The mate cannot be reached, so its counts may be out of date." } }
            @if gateway.calls.withholds_keys() { p.verdict.problem { "No key is issued until this node has learned which are in use." } }
            div.scroll tabindex="0" { table {
                thead { tr { th { "PSAP" } th { "Free at " (node) } @if let Some(mate) = mate { th { "Free at " (mate.name) } } th { "Default key" } th { "Ranges" } } }
                tbody { @for pool in &pools { tr {
                    td { (layout::link("/calls?psap=", &pool.psap, &pool.psap)) }
                    (half(pool.free, pool.size))
                    @if mate.is_some() { (half(pool.mates_free, pool.mates_size)) }
                    td { @if let Some(key) = pool.default_key { (key) } }
                    td { (Vec::from_iter(pool.ranges.iter().map(|(first, last)| format!("{first} to {last}"))).join(", ")) }
                } } }
            } }
        }
    };
    layout::page(node, "Pools", Tab::Pools, &content)
}

fn half(free: usize, size: usize) -> Markup {
    html! { td { (free) " of " (size) @if free == 0 { " " b.verdict.problem { "✕ empty" } } } }
}
