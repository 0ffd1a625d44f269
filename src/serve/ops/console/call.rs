//! One call: what to read out, and why the caller was placed there.

use std::sync::Arc;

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
use crate::desk::{CallRecord, Search};
use crate::geo::{Point, Wedge, whole_metres};
use crate::host::clock::{self, span};
use crate::model::{Asker, Entry, Fix, Identity, Name, QueryRecord, Record, RouteRecord, Verdict};
use crate::store::Mark;

/// Of a long call, the timeline shows this many records from its start, and this many from its end.
const SHOWN: [usize; 2] = [50, 150];

struct Case {
    call: CallRecord,
    /// Oldest first.
    records: Vec<Record>,
    /// The query that is drawn.
    drawn: Option<usize>,
    /// Why there are no records, for a call that is known only from memory.
    fault: Option<String>,
}

fn query_of(record: &Record) -> Option<&QueryRecord> {
    if let Entry::Query(query) = &record.entry { Some(query) } else { None }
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
    /// Loads the call with this id, or with a record of this time and id, and audits the look.
    async fn open(console: &Console, asker: Asker, name: &str) -> Result<Self, Trouble> {
        let gateway = &console.diagnostics.services.gateway;
        let missing = || {
            Trouble(StatusCode::NOT_FOUND, "There is no such call. It may have passed its retention time.".to_owned())
        };
        let mark = Mark::of_call(name).map_err(|_| missing())?;
        let search = Search::by(mark);
        let wanted = search.clone();
        let (mut records, fault) = match console.read(async move |trail| trail.records_around(&wanted).await).await {
            Ok(records) => (records, None),
            Err(trouble) => (Vec::new(), Some(trouble)),
        };
        let stored = search.among(records.clone(), &gateway.numbering).pop();
        let id = name.parse().ok().or_else(|| stored?.ids.first().copied());
        let held = id.map(|id| gateway.held_calls(Some(id), &Identity::default())).unwrap_or_default();
        let Some(call) = search.among([records.clone(), held].concat(), &gateway.numbering).pop() else {
            return Err(fault.unwrap_or_else(missing));
        };
        let what = format!("looked at the call from {} at {:.0}", call.identity, call.began);
        console.audit_view(asker, what, call.identity.best());

        records.retain(|record| call.keys.binary_search(&(record.at, record.id)).is_ok());
        let named =
            records.iter().position(|record| Mark::Record((record.at, record.id)) == mark && is_drawable(record));
        let drawn = named.filter(|_| name != call.id()).or_else(|| records.iter().rposition(is_drawable));
        Ok(Self { call, records, drawn, fault: fault.map(|Trouble(_, why)| why) })
    }
}

fn is_drawable(record: &Record) -> bool {
    query_of(record).is_some_and(|query| query.outcome.fix().is_some())
}

pub(super) async fn page(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Path(name): Path<String>,
) -> Result<Page, Trouble> {
    let case = Case::open(&console, asker, &name).await?;
    let (Case { call, records, drawn, fault }, cells) = (&case, &console.diagnostics.services.gateway.cells);
    let drawn = drawn.map(|place| &records[place]);
    let content = html! {
        h1 { "Call from " (call.identity.brief()) @if call.test { " (a test)" } }
        (readout(call))
        p.quiet {
            (call.identity) " · began " (layout::moment(call.began)) " UTC"
            @if let Some(ended) = call.ended { " · ended " (ended.civil().strftime("%H:%M:%S")) }
            @if let Some(psap) = &call.psap { " · " (psap) }
            @if let Some(esrk) = call.esrks.first() { " · ESRK " (esrk) }
            " · " a href={ "/calls/" (name) "/geojson" } { "GeoJSON" }
        }
        @if let Some(why) = &call.no_key { p.verdict.problem { "It got no key of its own, as " (why) "." } }
        @if let Some(why) = fault { p.verdict.problem { (why) " This is what the node holds now." } }
        div.call {
            section {
                @if let Some((record, query)) = drawn.and_then(|record| Some((record, query_of(record)?))) {
                    h2 { "The answer at " (record.at.civil().strftime("%H:%M:%S")) }
                    (drawing::figure(query, query.sector.as_ref().map(|sector| cells.served_area(sector))))
                    @if let Some(sector) = &query.sector { p { (layout::sector_link(&sector.label(), "See this sector and its recent callers")) } }
                } @else if let Some(best) = &call.best {
                    h2 { "The best position" }
                    (drawing::position_figure(best, call.esrd.and_then(|esrd| cells.by_esrd(esrd)).map(|coverage| coverage.area)))
                } @else { h2 { "The answer" } p { "No position was delivered, so there is nothing to draw." } }
                @if let Some(route) = &call.route {
                    h2 { "The route" }
                    (routing(&console, route))
                }
            }
            section { h2 { "Timeline" } (timeline(records, drawn)) }
        }
    };
    Ok(layout::page(&console.diagnostics.name, "Call", Tab::Calls, &content))
}

fn readout(call: &CallRecord) -> Markup {
    let Some(best) = call.position() else {
        return html! { p.verdict.problem { "There is no position for this call." } };
    };
    html! {
        dl.figures.readout { @for (name, value) in best.readout() { div {
            dt { (name) }
            dd { (value) @if name == "Measured" { " " span.quiet { "(" (span(clock::now().since(best.measured))) " ago)" } } }
        } } }
    }
}

fn timeline(records: &[Record], drawn: Option<&Record>) -> Markup {
    let start = records.first().map(|first| first.at).unwrap_or_default();
    let left_out = SHOWN[0]..records.len().saturating_sub(SHOWN[1]);
    html! {
        ol.timeline { @for (place, record) in records.iter().enumerate() {
            @if !left_out.contains(&place) {
                @let explanation = explain(record);
                li aria-current=[(Some(record) == drawn).then_some("true")] {
                    p.when { (record.at.civil().strftime("%H:%M:%S")) span.quiet { " · +" (format!("{:.1}", record.at.since(start).as_secs_f64())) " s · node " (record.node) } }
                    p { (explanation.headline) }
                    ul { @for detail in &explanation.details { li { (detail) } } }
                    @if Some(record) != drawn && is_drawable(record) { a href=(address(record)) { "Draw this answer" } }
                }
            } @else if place == left_out.start {
                li { p.quiet { (left_out.len()) " records are left out here. " code { "gmlc audit --number" } " gives them all." } }
            }
        } }
    }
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
            let kind = if verdict == Verdict::Chosen { "delivered" } else { "candidate" };
            features.push(circle(fix, json!({"kind": kind, "query": record.at, "verdict": verdict})));
        }
    }
    // A call that nobody bid on has only this.
    if features.is_empty() {
        features.extend(case.call.best.iter().map(|fix| circle(fix, json!({"kind": "best"}))));
    }
    let headers =
        [(CONTENT_TYPE, "application/geo+json"), (CONTENT_DISPOSITION, "attachment; filename=\"call.geojson\"")];
    Ok((headers, json!({"type": "FeatureCollection", "features": features}).to_string()))
}

fn circle(fix: &Fix, mut properties: Value) -> Value {
    let (origin, outer_m) = (fix.circle.centre, fix.circle.radius_m);
    (properties["source"], properties["measured"]) = (json!(fix.source.word()), json!(fix.measured));
    (properties["latitude"], properties["longitude"]) = (json!(origin.latitude), json!(origin.longitude));
    properties["radius_m"] = json!(whole_metres(outer_m));
    feature(&Wedge { origin, inner_m: 0.0, outer_m, azimuth: 0.0, opening: 360.0 }, &properties)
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
