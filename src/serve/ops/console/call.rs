//! One call: why the caller was placed where they were.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::layout::{self, Page, Tab};
use super::{Console, Trouble, drawing};
use crate::audit::explain::explain;
use crate::geo::{Point, Wedge, whole_metres};
use crate::host::clock;
use crate::model::{Asker, Entry, Identity, Name, Order, QueryRecord, Record, RouteRecord, Time, Verdict};
use crate::store::AuditFilter;

/// With no call record, queries about one caller that are this close are taken for one call.
pub(super) const SAME_CALL: Duration = Duration::from_secs(30 * 60);
const MAX_RECORDS: usize = 200;

struct Case {
    identity: Identity,
    /// Oldest first.
    records: Vec<Record>,
    /// The query that is drawn.
    shown: Option<usize>,
}

fn query_of(record: &Record) -> Option<&QueryRecord> {
    if let Entry::Query(query) = &record.entry { Some(query) } else { None }
}

fn route_of(record: &Record) -> Option<&RouteRecord> {
    if let Entry::Route(route) = &record.entry { Some(route) } else { None }
}

/// The decision, drawn on today's boundaries.
fn routing(console: &Console, record: &RouteRecord) -> Markup {
    let (gateway, route) = (&console.diagnostics.services.gateway, &record.route);
    let listed = |name: &Option<Name>| gateway.psaps.named(name.as_ref()?);
    let (chosen, of_sector) = (listed(&route.psap), listed(&route.sector_psap).filter(|_| route.overrules_sector()));
    let area = record.esrd.and_then(|esrd| gateway.cells.by_esrd(esrd)).map(|coverage| coverage.area);
    html! {
        p { "Routed " (route.routed_by.phrase()) @if let Some(psap) = &route.psap { ": " b { (psap) } } "."
            @if route.overrules_sector() { " The tower alone would have chosen " (route.sector_psap.as_deref().unwrap_or("the default")) "." } }
        (drawing::route_figure(record.fix.as_ref(), area, [chosen.as_deref(), of_sector.as_deref()], clock::now()))
    }
}

fn address(record: &Record) -> String {
    format!("/calls/{}-{}", record.at.millis(), record.id)
}

impl Case {
    /// Loads the call that `name`, a record's time and id, belongs to, and audits the look.
    async fn open(console: &Console, asker: Asker, name: &str) -> Result<Self, Trouble> {
        let missing = || {
            Trouble(StatusCode::NOT_FOUND, "There is no such record. It may have passed its retention time.".to_owned())
        };
        let (at, id) = name
            .split_once('-')
            .and_then(|(at, id)| Some((Time::from_millis(at.parse().ok()?), id.parse::<i64>().ok()?)))
            .ok_or_else(missing)?;
        let (mut db, _turn) = console.database().await?;
        let just_before =
            AuditFilter { after: Some((at, id.saturating_sub(1))), calls_only: true, ..AuditFilter::default() };
        let (_, body) = db
            .audit_page(&just_before, false, 1)
            .await?
            .pop()
            .filter(|(key, _)| *key == (at, id))
            .ok_or_else(missing)?;
        let anchor: Record = serde_json::from_str(&body).map_err(|_| missing())?;
        let (call, identity) = match &anchor.entry {
            Entry::Query(query) => (query.call, query.target.identity),
            Entry::Call { id, identity, .. } => (Some(*id), *identity),
            Entry::Route(route) => (Some(route.id), route.identity),
            _ => return Err(missing()),
        };
        console.audit_view(asker, format!("looked at the call from {identity} at {at:.0}"), identity.best());

        let mut records = match (call, identity.best()) {
            (Some(_), _) => db.latest_records(&AuditFilter { call, ..AuditFilter::default() }, MAX_RECORDS).await?,
            (None, Some(number)) => {
                let near = AuditFilter {
                    numbers: Some([number; 2]),
                    since: Some(at - SAME_CALL),
                    until: Some(at + SAME_CALL),
                    calls_only: true,
                    ..AuditFilter::default()
                };
                let esrd = query_of(&anchor).and_then(QueryRecord::esrd);
                let mut records = db.latest_records(&near, MAX_RECORDS).await?;
                records.retain(|record| {
                    query_of(record).is_some_and(|query| {
                        (query.call, query.target.identity, query.esrd()) == (None, identity, esrd)
                    })
                });
                records
            }
            (None, None) => Vec::new(),
        };
        records.extend((!records.contains(&anchor)).then(|| anchor.clone()));
        records.order_by_key(|record| (record.at, record.id));
        let drawable = |record: &Record| query_of(record).is_some_and(|query| query.outcome.fix().is_some());
        let shown = records
            .iter()
            .position(|record| *record == anchor && drawable(record))
            .or_else(|| records.iter().rposition(drawable));
        Ok(Self { identity, records, shown })
    }
}

pub(super) async fn page(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Path(name): Path<String>,
) -> Result<Page, Trouble> {
    let case = Case::open(&console, asker, &name).await?;
    let cells = &console.diagnostics.services.gateway.cells;
    let shown = case.shown.map(|place| &case.records[place]);
    let start = case.records.first().map(|first| first.at).unwrap_or_default();
    let content = html! {
        h1 { "Call from " (case.identity.brief()) }
        p.quiet { (case.identity) " · " (layout::moment(start)) " UTC · " a href={ "/calls/" (name) "/geojson" } { "GeoJSON" } }
        div.call {
            section {
                @if let Some((record, query)) = shown.and_then(|record| Some((record, query_of(record)?))) {
                    h2 { "The answer at " (record.at.civil().strftime("%H:%M:%S")) }
                    (drawing::figure(query, query.sector.as_ref().map(|sector| cells.served_area(sector))))
                    @if let Some(sector) = &query.sector { p { (layout::sector_link(&sector.label(), "See this sector and its recent callers")) } }
                } @else { p { "No position was delivered, so there is nothing to draw." } }
                @if let Some(route) = case.records.iter().find_map(route_of) {
                    h2 { "The route" }
                    (routing(&console, route))
                }
            }
            section {
                h2 { "Timeline" }
                ol.timeline { @for record in &case.records {
                    @let explanation = explain(record);
                    li aria-current=[(Some(record) == shown).then_some("true")] {
                        p.when { "+" (format!("{:.1}", record.at.since(start).as_secs_f64())) " s" span.quiet { " · node " (record.node) } }
                        p { (explanation.headline) }
                        ul { @for detail in &explanation.details { li { (detail) } } }
                        @if Some(record) != shown && query_of(record).is_some_and(|query| query.outcome.fix().is_some()) { a href=(address(record)) { "Draw this answer" } }
                    }
                } }
            }
        }
    };
    Ok(layout::page(&console.diagnostics.name, "Call", Tab::Calls, &content))
}

pub(super) async fn geojson(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Path(name): Path<String>,
) -> Result<impl IntoResponse, Trouble> {
    let case = Case::open(&console, asker, &name).await?;
    let mut features = Vec::new();
    for (record, query) in case.records.iter().filter_map(|record| Some((record, query_of(record)?))) {
        features.extend(query.sector.iter().map(|sector| {
            feature(
                &console.diagnostics.services.gateway.cells.served_area(sector),
                &json!({"kind": "sector", "query": record.at, "sector": sector.label()}),
            )
        }));
        for (fix, verdict) in query.positions() {
            let (centre, radius_m) = (fix.circle.centre, fix.circle.radius_m);
            let properties = json!({
                "kind": if verdict == Verdict::Chosen { "delivered" } else { "candidate" }, "query": record.at, "source": fix.source.word(),
                "verdict": verdict, "measured": fix.measured, "latitude": centre.latitude, "longitude": centre.longitude, "radius_m": whole_metres(radius_m),
            });
            features.push(feature(
                &Wedge { origin: centre, inner_m: 0.0, outer_m: radius_m, azimuth: 0.0, opening: 360.0 },
                &properties,
            ));
        }
    }
    let headers =
        [(CONTENT_TYPE, "application/geo+json"), (CONTENT_DISPOSITION, "attachment; filename=\"call.geojson\"")];
    Ok((headers, json!({"type": "FeatureCollection", "features": features}).to_string()))
}

fn feature(area: &Wedge, properties: &Value) -> Value {
    // Longitudes run on past 180 rather than wrap, so that a shape on the antimeridian is drawn whole.
    let east = |point: &Point| {
        area.origin.longitude + (point.longitude - area.origin.longitude + 180.0).rem_euclid(360.0) - 180.0
    };
    let ring: Vec<[f64; 2]> = area
        .outline()
        .iter()
        .map(|point| [east(point), point.latitude].map(|degrees| (degrees * 1e6).round() / 1e6))
        .collect();
    json!({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": properties})
}
