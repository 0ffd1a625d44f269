//! What every page has.

use std::collections::HashMap;

use axum::response::Html;
use maud::{DOCTYPE, Markup, html};

use crate::model::Time;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tab {
    Status,
    Calls,
    Sectors,
    Pools,
    Changes,
    Reports,
    None,
}

pub(super) type Page = Html<String>;

pub(super) fn page(node: &str, title: &str, tab: Tab, content: &Markup) -> Page {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if tab == Tab::Status { meta http-equiv="refresh" content="5"; }
                title { (title) " · gmlc " (node) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="/console.css";
            }
            body {
                header {
                    span.brand { "gmlc " span.quiet { (node) } }
                    nav {
                        @for (each, href, name) in [(Tab::Status, "/", "Status"), (Tab::Calls, "/calls", "Calls"), (Tab::Sectors, "/sectors", "Sectors"), (Tab::Pools, "/pools", "Pools"), (Tab::Changes, "/changes", "Changes"), (Tab::Reports, "/reports", "Reports")] {
                            a href=(href) aria-current=[(each == tab).then_some("page")] { (name) }
                        }
                    }
                }
                main {
                    // The style sheet shows this only if the page has outstayed its refresh.
                    @if tab == Tab::Status { p.stale role="alert" { "This page has stopped refreshing, so the node may be down. What it shows is out of date." } }
                    (content)
                }
            }
        }
    };
    Html(page.into_string())
}

/// Each input is its name, its label and its type.
pub(super) fn form(action: &str, inputs: &[[&str; 3]], values: &HashMap<String, String>, button: &str) -> Markup {
    html! {
        form action=(action) {
            @for [name, label, kind] in inputs { label { (label) input type=(kind) name=(name) value=[values.get(*name)]; } }
            button { (button) }
        }
    }
}

pub(super) fn call_search(values: &HashMap<String, String>) -> Markup {
    let inputs = [
        ["number", "Number, IMSI or IMEI", "search"],
        ["esrd", "ESRD", "search"],
        ["esrk", "ESRK", "search"],
        ["psap", "PSAP", "search"],
        ["since", "From (UTC)", "datetime-local"],
        ["until", "Until (UTC)", "datetime-local"],
    ];
    form("/calls", &inputs, values, "Search")
}

/// A table whose first row is its header. It scrolls by itself on a narrow screen.
pub(super) fn table(rows: &[Vec<String>]) -> Markup {
    table_with(rows, |name| html! { (name) })
}

/// The same, where each row is named by a sector.
pub(super) fn sector_table(rows: &[Vec<String>]) -> Markup {
    table_with(rows, |name| sector_link(name, name))
}

pub(super) fn sector_link(label: &str, text: &str) -> Markup {
    link("/sectors?name=", label, text)
}

/// `value` ends the query.
pub(super) fn link(start: &str, value: &str, text: &str) -> Markup {
    html! { a href={ (start) (form_urlencoded::byte_serialize(value.as_bytes()).collect::<String>()) } { (text) } }
}

/// The same, with the first cell of each row shown by `name`.
pub(super) fn table_with(rows: &[Vec<String>], name: impl Fn(&str) -> Markup) -> Markup {
    let numeric = |column: usize| {
        rows.iter().skip(1).all(|row| row[column].parse::<f64>().is_ok() || row[column].is_empty()) && column > 0
    };
    let class = |column| numeric(column).then_some("number");
    html! {
        div.scroll tabindex="0" {
            table {
                thead { tr { @for (column, title) in rows[0].iter().enumerate() { th class=[class(column)] { (title) } } } }
                tbody { @for row in &rows[1..] { tr { @for (column, cell) in row.iter().enumerate() { td class=[class(column)] { @if column == 0 { (name(cell)) } @else { (cell) } } } } } }
            }
        }
    }
}

pub(super) fn moment(time: Time) -> String {
    time.civil().strftime("%Y-%m-%d %H:%M:%S").to_string()
}
