//! One sector: the area that it serves, its circle, and where its recent callers were.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use maud::{Markup, html};

use super::layout::{self, Page, Tab};
use super::{Console, Parameters, Trouble, drawing, field};
use crate::audit::report::accuracy::DEFAULT_PERIOD;
use crate::audit::report::each_query;
use crate::audit::report::sectors::{DEFAULT_MIN_CALLERS, Tally};
use crate::desk::Trail;
use crate::geo::whole_metres;
use crate::host::clock;
use crate::model::{AddressPart, Asker, Coverage, Sector, Summary, Time, printable};

const MAX_LISTED: usize = 100;

pub(super) async fn page(
    State(console): State<Arc<Console>>,
    Extension(asker): Extension<Asker>,
    Query(form): Parameters,
) -> (StatusCode, Page) {
    let cells = &console.diagnostics.services.gateway.cells;
    let content = async {
        let since = field(&form, "since", clock::parse_moment)?.unwrap_or(clock::now() - DEFAULT_PERIOD);
        let Some(name) = field(&form, "name", |text| Ok(text.to_owned()))? else {
            return Ok(
                html! { p { "The cell table has " (cells.count()) " sectors. " a href="/reports" { "The reports" } " name those that need attention." } },
            );
        };
        if let Some(coverage) = cells.by_label(&name) {
            return Ok(describe(&console, asker, &coverage, since).await);
        }
        let (table, site) = (Arc::clone(cells), name.clone());
        let sectors = tokio::task::spawn_blocking(move || table.of_site(&site, MAX_LISTED)).await.unwrap_or_default();
        match sectors.is_empty() {
            true => {
                Err(Trouble(StatusCode::NOT_FOUND, format!("The cell table has no sector “{}”.", printable(&name, 60))))
            }
            false => Ok(list(&sectors)),
        }
    };
    let inputs = [["name", "ESRD, cell identity or site", "search"], ["since", "Callers from (UTC)", "date"]];
    let content = content.await;
    console.form_page(("Sectors", Tab::Sectors), &layout::form("/sectors", &inputs, &form, "Show"), content)
}

fn list(sectors: &[Arc<Sector>]) -> Markup {
    let row = |sector: &Arc<Sector>| {
        let (site, psap) = (sector.address.get(AddressPart::Site), sector.psap.as_deref());
        let [site, psap] = [site, psap].map(|text| text.unwrap_or_default().to_owned());
        vec![sector.label(), site, sector.area.azimuth.to_string(), psap]
    };
    let header = ["Sector", "Site", "Azimuth", "PSAP"].map(str::to_owned).to_vec();
    html! {
        (layout::sector_table(&Vec::from_iter([header].into_iter().chain(sectors.iter().map(row)))))
        @if sectors.len() == MAX_LISTED { p.quiet { "These are the first. Give more of the site's name." } }
    }
}

async fn describe(console: &Console, asker: Asker, coverage: &Coverage, since: Time) -> Markup {
    let (Coverage { sector, area, circle }, until) = (coverage, clock::now());
    let (label, wanted, listed) = (sector.name(), Some(sector.name()), coverage.clone());
    let work = async move |trail: &mut Trail<'_>| {
        let mut tally = Tally::default();
        let add = |summary: Summary| {
            if summary.sector == wanted {
                tally.add(Summary { unlisted: Vec::new(), ..summary });
            }
        };
        trail.unknown += each_query(trail.db, since, until, add).await?;
        let findings = tally.report(since, until, DEFAULT_MIN_CALLERS, |_| Some(listed.clone())).table();
        Ok((tally.callers(&listed.sector.name()), findings))
    };
    // The sector is in memory, so it is drawn even while the database is away.
    let read = console.read(work).await;
    let callers = read.as_ref().map_or(&[][..], |(callers, _)| callers);
    console.audit_view(
        asker,
        format!("looked at sector {label}, with the positions of {} callers", callers.len()),
        None,
    );
    let inside = callers.iter().filter(|caller| caller.is_inside(*circle)).count();
    html! {
        h2 { "Sector " (label) }
        div.call {
            section { (drawing::sector_figure(coverage, callers)) }
            section {
                p {
                    "Its tower is at " (format!("{:.5}, {:.5}", area.origin.latitude, area.origin.longitude)) ". It serves "
                    @if area.opening < 360.0 { (area.opening) "° around the bearing " (area.azimuth) "°" } @else { "every direction" }
                    ", out to " (area.outer_m) " m."
                    @if area.opening > sector.area.opening { " The table gives its beamwidth as " (sector.area.opening) "°." }
                    @if let Some(cell) = &sector.cell_id { " Its cell is " (cell) "." }
                    @if let Some(psap) = &sector.psap { " Its PSAP is " (psap) "." }
                }
                p {
                    "Its circle has a radius of " (whole_metres(circle.radius_m)) " m"
                    @if sector.calibrated.is_some() { ", and is calibrated. By its range it would be " (whole_metres(coverage.by_range().radius_m)) " m." } @else { ", worked out from its range." }
                }
                @match &read {
                    Err(Trouble(_, why)) => p { "No callers are drawn. " (why) },
                    Ok(_) if callers.is_empty() => p { "No caller has had a good fix early in a call here since " (layout::moment(since)) " UTC." },
                    Ok(_) => p { b { (inside) " of " (callers.len()) " callers were inside the circle." } " These are the callers since " (layout::moment(since)) " UTC who had a good fix early in the call." },
                }
                @for finding in read.iter().flat_map(|(_, findings)| &findings[1..]) { p { b { "Finding: " (finding[1]) ". " } (finding[2]) ". Suggestion: " (finding[3]) "." } }
                @if let Some(esrd) = sector.esrd { p { a href={ "/calls?esrd=" (esrd) } { "List its calls" } } }
            }
        }
    }
}
