//! The first page: is all well?

use std::sync::Arc;

use axum::extract::State;
use maud::{Markup, html};

use super::Console;
use super::layout::{self, Page, Tab};
use crate::audit::explain::latency;
use crate::audit::report::percentile;
use crate::host::clock;
use crate::serve::ops::all_checks;
use crate::serve::ops::checks::{Check, Level, RECENT};

pub(super) async fn page(State(console): State<Arc<Console>>) -> Page {
    let (diagnostics, now) = (&console.diagnostics, clock::now());
    let mut checks = all_checks(diagnostics);
    checks.sort_by_key(|check| std::cmp::Reverse(check.level));
    let count = |level| checks.iter().filter(|check| check.level == level).count();
    let (level, verdict) = match (count(Level::Problem) + count(Level::Harm), count(Level::Notice)) {
        (0, 0) => (Level::Well, "All is well".to_owned()),
        (0, notices) => (Level::Notice, format!("Working, with {notices} to look at")),
        (1, _) => (Level::Problem, "1 problem".to_owned()),
        (problems, _) => (Level::Problem, format!("{problems} problems")),
    };

    let (service, headline) = match count(Level::Harm) {
        0 => (Level::Well, "Callers are being located"),
        _ => (Level::Harm, "Some callers are not being located as they should be"),
    };

    let recent = diagnostics.services.gateway.recorder.recent(now - RECENT);
    let mut latencies: Vec<f64> = recent.iter().map(|query| query.latency_ms).collect();
    latencies.sort_unstable_by(f64::total_cmp);
    let share =
        |count: usize| (!recent.is_empty()).then(|| format!("{:.0}%", 100.0 * count as f64 / recent.len() as f64));
    let figures = [
        ("Emergency queries", Some(recent.len().to_string())),
        ("Measured fix", share(recent.iter().filter(|query| query.measured).count())),
        ("Any position", share(recent.iter().filter(|query| query.positioned).count())),
        ("Median answer", percentile(&latencies, 0.5).map(latency)),
        ("99th percentile", percentile(&latencies, 0.99).map(latency)),
    ];
    let content = html! {
        h1.verdict.(class(service)) { (mark(service)) " " (headline) }
        p.verdict.(class(level)) { (mark(level)) " " (verdict) }
        p.quiet { "As of " (layout::moment(now)) " UTC. Figures are for this node's last 15 minutes, or last 1,000 queries." }
        dl.figures { @for (name, value) in figures { div { dt { (name) } dd { (value.as_deref().unwrap_or("–")) } } } }
        ul.checks { @for check in &checks { (line(check)) } }
    };
    layout::page(&diagnostics.name, &verdict, Tab::Status, &content)
}

fn line(check: &Check) -> Markup {
    let word = match check.level {
        Level::Well => "OK",
        Level::Notice => "Notice",
        Level::Problem => "Problem",
        Level::Harm => "Harm",
    };
    html! {
        li.(class(check.level)) {
            span.level { (mark(check.level)) " " (word) }
            span.subject { (check.topic) " " span.quiet { (check.name) } }
            span.state {
                (check.state)
                @if check.level != Level::Well {
                    span.action { @for (place, part) in check.action.split('`').enumerate() { @if place % 2 == 1 { code { (part) } } @else { (part) } } }
                }
            }
        }
    }
}

/// A shape as well as a colour.
fn mark(level: Level) -> Markup {
    html! { span.mark aria-hidden="true" { (match level { Level::Well => "✓", Level::Notice => "▲", Level::Problem | Level::Harm => "✕" }) } }
}

fn class(level: Level) -> &'static str {
    match level {
        Level::Well => "well",
        Level::Notice => "notice",
        Level::Problem | Level::Harm => "problem",
    }
}
