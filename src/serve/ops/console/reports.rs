//! The accuracy and cell reports, with a plot of the delivered radii.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use maud::{Markup, html};

use super::layout::{self, Page, Tab};
use super::{Console, Parameters, Trouble, field};
use crate::audit::report::accuracy::{self, DEFAULT_PERIOD, DEFAULT_RADII_M, Within};
use crate::audit::report::sectors;
use crate::host::clock;
use crate::model::Summary;

pub(super) async fn page(State(console): State<Arc<Console>>, Query(form): Parameters) -> (StatusCode, Page) {
    let inputs = [["since", "From (UTC)", "date"], ["until", "Until, not including", "date"]];
    console.form_page(
        ("Reports", Tab::Reports),
        &layout::form("/reports", &inputs, &form, "Show"),
        reports(&console, &form).await,
    )
}

async fn reports(console: &Console, form: &HashMap<String, String>) -> Result<Markup, Trouble> {
    let until = field(form, "until", clock::parse_moment)?.unwrap_or_else(clock::now);
    let since = field(form, "since", clock::parse_moment)?.unwrap_or(until - DEFAULT_PERIOD);
    let cells = Arc::clone(&console.diagnostics.services.gateway.cells);
    let add = |(all, by_sector): &mut (accuracy::Tally, sectors::Tally), summary: Summary| {
        by_sector.add(summary.clone());
        all.add(summary);
    };
    let conclude = move |(all, by_sector): (accuracy::Tally, sectors::Tally)| {
        let steps: Vec<u32> = (0..=80).map(|step| 10_f64.powf(f64::from(step) / 20.0).round() as u32).collect();
        let sectors = by_sector.report(since, until, sectors::DEFAULT_MIN_CALLERS, |label| cells.by_label(label));
        (all.report(since, until, &DEFAULT_RADII_M), all.overall(&steps).within, sectors.table(), sectors.shares(20))
    };
    let (report, curve, findings, shares) = console.tally((since, until), add, conclude).await?;

    Ok(html! {
        h2 { "Accuracy" }
        p.quiet {
            (layout::moment(since)) " to " (layout::moment(until)) " UTC. Yield is the share with a measured fix. "
            "Radii are as delivered, at 90% confidence; nobody measured where callers really were, so this shows no compliance."
        }
        (layout::table(&report.table()))
        @if report.all.queries > 0 { (plot(&curve)) }
        h2 { "Cells" }
        @if findings.len() > 1 { (layout::sector_table(&findings)) } @else { p { "No sector's callers are repeatedly found elsewhere, and every ESRD and cell that was named is in the table." } }
        @if shares.len() > 1 {
            h2 { "The circles that hold the fewest of their callers" }
            p.quiet { "These count callers with a good fix early in the call. Nine in ten should be inside." }
            (layout::sector_table(&shares))
        }
    })
}

fn plot(curve: &[Within]) -> Markup {
    let x = |metres: f64| (56.0 + metres.log10() * 115.0).round();
    let y = |share: f64| (230.0 - share * 215.0).round();
    let points: Vec<String> =
        curve.iter().map(|step| format!("{},{}", x(step.radius_m.into()), y(step.share.unwrap_or(0.0)))).collect();
    html! {
        figure.plot {
            svg viewBox="0 0 550 262" role="img" aria-label="The share of queries answered within each radius" {
                @for percent in [0_u8, 25, 50, 75, 100] {
                    @let level = y(f64::from(percent) / 100.0);
                    path.grid d={ "M56," (level) " h460" } {}
                    text x="50" y=(level + 5.0) text-anchor="end" { (percent) "%" }
                }
                @for (metres, label) in [(1.0, "1 m"), (10.0, "10 m"), (100.0, "100 m"), (1000.0, "1 km"), (10_000.0, "10 km")] {
                    path.grid d={ "M" (x(metres)) ",15 v215" } {}
                    text x=(x(metres)) y="252" text-anchor="middle" { (label) }
                }
                polyline.curve points=(points.join(" ")) {}
            }
            figcaption { "The share of emergency queries answered within each radius" }
        }
    }
}
