//! The reports, on one page and each as CSV.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::{Markup, html};

use super::layout::{self, Page, Tab};
use super::{Console, Parameters, Trouble, field, period};
use crate::audit::report::accuracy::{self, DEFAULT_PERIOD, DEFAULT_RADII_M, Within};
use crate::audit::report::{each_query, sectors};
use crate::cells::spreadsheet_text;
use crate::desk::live_calls::{self, Grouping};
use crate::desk::{Trail, outages, routing};
use crate::host::clock;
use crate::model::{Summary, Time};
use crate::store;

const WORST_SHARES: usize = 20;

type Table = Vec<Vec<String>>;
type Period = (Time, Time);

/// The reports that go by query.
struct OfQueries {
    accuracy: accuracy::Report,
    curve: Vec<Within>,
    sectors: sectors::Report,
}

impl OfQueries {
    async fn read(trail: &mut Trail<'_>, (since, until): Period) -> store::Result<Self> {
        let (mut all, mut by_sector, cells) =
            (accuracy::Tally::default(), sectors::Tally::default(), trail.cells().await?);
        let add = |summary: Summary| {
            by_sector.add(summary.clone());
            all.add(summary);
        };
        trail.unknown += each_query(trail.db, since, until, add).await?;
        let steps: Vec<u32> = (0..=80).map(|step| 10_f64.powf(f64::from(step) / 20.0).round() as u32).collect();
        Ok(Self {
            accuracy: all.report(since, until, &DEFAULT_RADII_M),
            curve: all.overall(&steps).within,
            sectors: by_sector.report(since, until, sectors::DEFAULT_MIN_CALLERS, |label| cells.by_label(label)),
        })
    }
}

/// The table of the report with this name, if there is one.
async fn table(trail: &mut Trail<'_>, name: &str, period: Period, by: Grouping) -> store::Result<Option<Table>> {
    Ok(Some(match name {
        "calls" => live_calls::Report::read(trail, period, by, &DEFAULT_RADII_M).await?.table(by),
        "outages" => outages::Report::read(trail, period, clock::now()).await?.table(),
        "routing" => routing::Report::read(trail, period).await?.table(),
        "accuracy" => OfQueries::read(trail, period).await?.accuracy.table(),
        "cells" => OfQueries::read(trail, period).await?.sectors.table(),
        "shares" => OfQueries::read(trail, period).await?.sectors.shares(usize::MAX),
        _ => return Ok(None),
    }))
}

fn read_form(form: &HashMap<String, String>) -> Result<(Period, Grouping), Trouble> {
    let (since, until) = period(form)?;
    let until = until.unwrap_or_else(clock::now);
    let since = Some(since.unwrap_or(until - DEFAULT_PERIOD)).filter(|&since| since < until);
    let by = field(form, "by", |word| word.parse::<Grouping>().map_err(|why| why.to_string()))?;
    Ok(((since.ok_or_else(Trouble::empty_period)?, until), by.unwrap_or_default()))
}

pub(super) async fn csv(
    State(console): State<Arc<Console>>,
    Path(file): Path<String>,
    Query(form): Parameters,
) -> Result<impl IntoResponse, Trouble> {
    let (period, by) = read_form(&form)?;
    let rows = console.read(async move |trail| table(trail, file.trim_end_matches(".csv"), period, by).await).await?;
    let mut out = csv::Writer::from_writer(Vec::new());
    for row in rows.ok_or(Trouble(StatusCode::NOT_FOUND, "There is no such report.".to_owned()))? {
        // Writing to memory cannot fail.
        let _ = out.write_record(row.iter().map(|cell| spreadsheet_text(cell).into_owned()));
    }
    let headers = [(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment")];
    Ok((headers, out.into_inner().unwrap_or_default()))
}

pub(super) async fn page(State(console): State<Arc<Console>>, Query(form): Parameters) -> (StatusCode, Page) {
    let inputs = [["since", "From (UTC)", "date"], ["until", "Until, not including", "date"]];
    console.form_page(
        ("Reports", Tab::Reports),
        &layout::form("/reports", &inputs, &form, "Show"),
        reports(&console, &form).await,
    )
}

async fn reports(console: &Console, form: &HashMap<String, String>) -> Result<Markup, Trouble> {
    let (period @ (since, until), by) = read_form(form)?;
    let work = async move |trail: &mut Trail<'_>| {
        let mut tables = <[Table; 3]>::default();
        for (rows, name) in tables.iter_mut().zip(["calls", "outages", "routing"]) {
            *rows = table(trail, name, period, by).await?.unwrap_or_default();
        }
        Ok((tables, OfQueries::read(trail, period).await?))
    };
    let ([calls, outages, routing], OfQueries { accuracy, curve, sectors }) = console.read(work).await?;
    let (findings, shares, asked) = (sectors.table(), sectors.shares(WORST_SHARES), accuracy.all.queries > 0);
    let query = |by: Grouping| format!("?since={since}&until={until}&by={by}");
    let heading = |title: &str, name: &str| html! { h2 { (title) " " a.download href={ "/reports/" (name) ".csv" (query(by)) } { "CSV" } } };

    Ok(html! {
        p.quiet {
            (layout::moment(since)) " to " (layout::moment(until)) " UTC, without tests. Yield is the share with a measured fix. "
            "Radii are as delivered, at 90% confidence; nobody measured where callers really were, so this shows no compliance."
        }
        @if !asked { p.verdict.notice role="status" { "No emergency query is on record for this period, so nothing can be said of accuracy or of the cells." } }
        (heading("Calls", "calls"))
        p.download { "By " @for &each in Grouping::ALL { @if each == by { b { (each) } } @else { a href={ "/reports" (query(each)) } { (each) } } " " } }
        (layout::table(&calls))
        (heading("Outages", "outages"))
        @if outages.len() > 1 { (layout::table(&outages)) } @else { p { "None is on record." } }
        (heading("Routing", "routing"))
        (layout::table(&routing))
        (heading("Accuracy", "accuracy"))
        (layout::table(&accuracy.table()))
        @if asked { (plot(&curve)) }
        (heading("Cells", "cells"))
        @if findings.len() > 1 { (layout::sector_table(&findings)) }
        @else if asked { p { "No sector's callers are repeatedly found elsewhere, and every ESRD and cell that was named is in the table." } }
        @else { p { "There is nothing to judge them by." } }
        @if shares.len() > 1 {
            (heading("The circles that hold the fewest of their callers", "shares"))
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
