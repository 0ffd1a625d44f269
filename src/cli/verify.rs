//! `gmlc cells verify`: where each sector's calls would go, without a call from any.

use anyhow::{Result, ensure};

use super::admin::Admin;
use super::output::{self, counted, note, or_blank, sample};
use super::tables::Routed;
use crate::cells::{Cells, Entry};
use crate::geo::whole_metres;
use crate::host::clock;
use crate::model::Psap;
use crate::psaps::Psaps;
use crate::psaps::review::Tables;
use crate::store::NoteKind;

const HEADER: [&str; 11] =
    ["cell_id", "esrd", "psap", "goes_to", "uri", "pool", "latitude", "longitude", "radius_m", "verdict", "faults"];

pub(super) async fn run(admin: &mut Admin<'_>, csv: bool, json: bool) -> Result<()> {
    let (Routed { mut sectors, psaps, pools }, config) = (Routed::read_but(admin, "").await?, admin.config);
    ensure!(!sectors.is_empty(), "there are no sectors in {}: add them with `gmlc cells import`", admin.place);
    sectors.sort_unstable_by(|a, b| (a.esrd, &a.cell_id).cmp(&(b.esrd, &b.cell_id)));
    let (psaps, cells, now) = (Psaps::of(&psaps), Cells::new(config.choice.least_beamwidth), clock::now());
    cells.install(&sectors);
    let (tables, mut ranges) = (Tables::new(&psaps, &sectors, &pools), std::collections::HashMap::<_, Vec<_>>::new());
    pools.iter().for_each(|pool| {
        ranges.entry(Psap::key(&pool.psap)).or_default().push(format!("{} to {}", pool.first, pool.last))
    });

    let (mut rows, mut harmed) = (vec![output::header(HEADER)], Vec::new());
    for sector in &sectors {
        let mut faults = tables.faults_of_sector(sector, config.routing(), now);
        let found =
            sector.cell_id.as_ref().and_then(|cell| cells.by_cell(cell)).or_else(|| cells.by_esrd(sector.real_esrd()?));
        faults.extend(
            found.is_none().then_some(("It has neither an ESRD nor a cell identity, so no call finds it", true)),
        );
        let taker = sector.psap.as_ref().and_then(|name| psaps.taker(name, now));
        let goes_to = taker.as_ref().map(|psap| &psap.name).or(sector.psap.as_ref());
        let (circle, harms) = (found.map(|coverage| coverage.circle), faults.iter().any(|(_, harms)| *harms));
        harmed.extend(harms.then(|| sector.label()));
        rows.push(vec![
            or_blank(sector.cell_id.as_ref()),
            or_blank(sector.esrd),
            or_blank(sector.psap.as_ref()),
            or_blank(goes_to),
            or_blank(taker.as_ref().and_then(|psap| psap.uri_at(now)).or(config.sip.default_uri.as_deref())),
            or_blank(goes_to.and_then(|name| ranges.get(&Psap::key(name))).map(|ranges| ranges.join(", "))),
            or_blank(circle.map(|circle| format!("{:.5}", circle.centre.latitude))),
            or_blank(circle.map(|circle| format!("{:.5}", circle.centre.longitude))),
            or_blank(circle.map(|circle| whole_metres(circle.radius_m))),
            (if harms {
                "fails"
            } else if faults.is_empty() {
                "ok"
            } else {
                "doubtful"
            })
            .to_owned(),
            Vec::from_iter(faults.iter().map(|(what, _)| *what)).join(". "),
        ]);
    }
    match (csv, json) {
        (true, _) => output::csv(&rows)?,
        (_, true) => output::json(&Vec::from_iter(
            rows[1..].iter().map(|row| serde_json::Value::from_iter(HEADER.into_iter().zip(row.clone()))),
        ))?,
        _ => output::table(&rows)?,
    }
    let (waiting, _) = admin.db.note::<Entry>(NoteKind::Waiting).await?;
    harmed.extend(waiting.iter().map(|entry| format!("{} (it waits for a position)", entry.label())));
    ensure!(
        harmed.is_empty(),
        "callers would suffer in {}: {}",
        counted(harmed.len(), "sector"),
        sample(harmed.into_iter())
    );
    note!("No caller would suffer in any of the {}.", counted(sectors.len(), "sector"));
    Ok(())
}
