//! A whole cell file: its rows against each other, and against the table that it will change.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::row::{FIELDS, read_sector};
use crate::geo::{Point, Wedge};
use crate::model::{CellId, Digits, Sector};
use crate::wire::sheet::{self, FileError, Findings, Format, Problem};

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub format: Format,
    /// For rows that give no range.
    pub default_range_m: Option<f64>,
}

/// `progress` is called once a row.
pub fn read_cell_file(
    bytes: &[u8],
    options: &Options,
    progress: impl Fn(),
) -> Result<(Vec<Sector>, Findings), FileError> {
    let mut rows = Rows::default();
    let mut unitless_range = None;
    let check = |header: &crate::wire::sheet::Header| {
        header.require(&["esrd", "cell_id"], "")?;
        header.require(&["latitude"], "")?;
        header.require(&["longitude"], "")?;
        options
            .default_range_m
            .map_or_else(|| header.require(&["range_m"], ", or give --default-range METRES"), |_| Ok(()))
    };
    let (mut longest_bare_range, mut azimuths_lost) = (0.0_f64, 0);
    let mut findings = sheet::read(bytes, FIELDS, &options.format, sheet::MAX_ROWS, check, |row| {
        progress();
        let sector = read_sector(row, options.default_range_m)?;
        let faces = row.get("azimuth").is_some_and(|text| text != "0" && !text.to_lowercase().starts_with("omni"));
        azimuths_lost += usize::from(faces && row.get("beamwidth").is_none());
        let bare = row.get("range_m").is_some_and(|text| text != "0" && !text.ends_with(char::is_alphabetic));
        if let Some(column) = row.header.column("range_m").filter(|column| bare && column.unit.is_none()) {
            unitless_range.get_or_insert_with(|| column.title.clone());
            longest_bare_range = longest_bare_range.max(sector.area.outer_m);
        }
        rows.add(sector, row.line)
    })?;
    // Kilometres read as metres would put every caller within a few steps of the tower.
    if let Some(title) = unitless_range.filter(|_| longest_bare_range < 100.0) {
        return Err(FileError(format!(
            "column {title:?} names no unit, and no value in it reaches 100: say which with --column range_km={title:?} or --column range_m={title:?}"
        )));
    }
    if rows.repeats > 0 {
        findings.notes.push(format!("{} rows repeat an earlier one, and were read once", rows.repeats));
    }
    if azimuths_lost > 0 {
        findings
            .notes
            .push(format!("rows with an azimuth and no beamwidth were read as full circles: {azimuths_lost}"));
    }
    findings.warnings.extend(doubtful_positions(&rows));
    findings.warnings.extend(doubtful_ranges(&rows));
    findings.warnings.sort_by_key(|warning| warning.line);
    Ok((rows.sectors, findings))
}

#[derive(Default)]
struct Rows {
    sectors: Vec<Sector>,
    lines: Vec<usize>,
    by_esrd: HashMap<Digits, usize>,
    by_cell: HashMap<CellId, usize>,
    repeats: usize,
}

impl Rows {
    fn add(&mut self, sector: Sector, line: usize) -> Result<(), String> {
        let same_cell = sector.cell_id.as_ref().and_then(|cell| self.by_cell.get(cell));
        let same_esrd = sector.esrd.and_then(|esrd| self.by_esrd.get(&esrd));
        if let Some(&earlier) = same_cell.or(same_esrd) {
            let (other, line) = (&self.sectors[earlier], self.lines[earlier]);
            if *other == sector {
                self.repeats += 1;
                return Ok(());
            }
            if let (Some(cell), Some(_)) = (&sector.cell_id, same_cell) {
                return Err(format!("cell {cell} is also on line {line}, with other values"));
            }
            if !is_another_band(&sector, other) {
                return Err(format!("ESRD {} is also on line {line}, with other values", sector.label()));
            }
        }
        if let Some(Entry::Vacant(vacant)) = sector.esrd.map(|esrd| self.by_esrd.entry(esrd)) {
            vacant.insert(self.sectors.len());
        }
        self.by_cell.extend(sector.cell_id.clone().map(|cell| (cell, self.sectors.len())));
        self.sectors.push(sector);
        self.lines.push(line);
        Ok(())
    }
}

/// Cells may share an ESRD if they face the same way from the same tower.
fn is_another_band(a: &Sector, b: &Sector) -> bool {
    let turn = ((a.area.azimuth - b.area.azimuth + 180.0).rem_euclid(360.0) - 180.0).abs();
    a.cell_id.is_some()
        && b.cell_id.is_some()
        && a.psap == b.psap
        && turn <= 20.0
        && a.area.origin.metres_to(b.area.origin) <= 100.0
}

/// An outdoor cell this small is more likely one in kilometres, and its callers would get a circle of a few steps.
fn doubtful_ranges(rows: &Rows) -> impl Iterator<Item = Problem> {
    // Few cells reach beyond 35 km.
    const LEAST_OUTDOOR_M: f64 = 36.0;
    let tiny = rows
        .sectors
        .iter()
        .zip(&rows.lines)
        .filter(|(sector, _)| !sector.indoor && sector.area.outer_m < LEAST_OUTDOOR_M);
    tiny.map(|(sector, &line)| Problem {
        line,
        cause: format!(
            "a range of {} m is very small for a cell that is not indoor: is it kilometres?",
            sector.area.outer_m
        ),
    })
}

/// Positions that are out of place as they stand, and in place with a sign changed or the two values swapped.
fn doubtful_positions(rows: &Rows) -> Vec<Problem> {
    let median = |axis: fn(&Sector) -> f64| {
        let mut values: Vec<f64> = rows.sectors.iter().map(axis).collect();
        let middle = values.len() / 2;
        (!values.is_empty()).then(|| *values.select_nth_unstable_by(middle, f64::total_cmp).1)
    };
    let (Some(north), Some(east)) =
        (median(|each| each.area.origin.latitude), median(|each| each.area.origin.longitude))
    else {
        return Vec::new();
    };
    let doubt = |sector: &Sector| {
        let plausible = |latitude: f64, longitude: f64| match sector.esrd {
            // Only North America has ESRDs: the continent with Hawaii, and Guam with the Marianas.
            Some(_) => {
                ((13.0..84.0).contains(&latitude) && (-180.0..-50.0).contains(&longitude))
                    || ((13.0..21.0).contains(&latitude) && (144.0..147.0).contains(&longitude))
            }
            None => (latitude - north).abs() < 5.0 && (longitude - east).abs() < 8.0,
        };
        let Point { latitude, longitude } = sector.area.origin;
        let place = if sector.esrd.is_some() { "outside North America" } else { "far from the other rows" };
        let guess = match () {
            () if plausible(latitude, longitude) => return None,
            () if plausible(latitude, -longitude) => "does the longitude have the wrong sign?",
            () if plausible(-latitude, longitude) => "does the latitude have the wrong sign?",
            () if plausible(longitude, latitude) || plausible(longitude, -latitude) => {
                "are latitude and longitude swapped?"
            }
            () => return None,
        };
        Some(format!("{latitude}, {longitude} is {place}: {guess}"))
    };
    rows.sectors
        .iter()
        .zip(&rows.lines)
        .filter_map(|(sector, &line)| Some(Problem { line, cause: doubt(sector)? }))
        .collect()
}

/// What an import changes.
#[derive(Debug, Default, PartialEq)]
pub struct Plan {
    pub put: Vec<Sector>,
    /// By key.
    pub remove: Vec<String>,
    /// The keys of those in `put` that replace a sector.
    pub changed: Vec<String>,
    pub unchanged: usize,
    /// How many sectors lose their calibrated circle by being moved or turned.
    pub uncalibrated: usize,
}

/// Whether the two differ by no more than rounding or a new survey would make them.
fn aims_alike(old: Wedge, new: Wedge) -> bool {
    let turn = ((old.azimuth - new.azimuth + 180.0).rem_euclid(360.0) - 180.0).abs();
    old.origin.metres_to(new.origin) <= 20.0 && turn <= 2.0 && (old.opening < 360.0) == (new.opening < 360.0)
}

/// A row replaces every stored sector that shares its ESRD or its cell. With `replace`, all others go too.
pub fn plan(stored: &[Arc<Sector>], sectors: Vec<Sector>, replace: bool) -> Plan {
    let calibrated = || stored.iter().filter(|sector| sector.calibrated.is_some());
    let by_esrd: HashMap<_, _> = calibrated().filter_map(|sector| Some((sector.esrd?, sector))).collect();
    let by_cell: HashMap<_, _> = calibrated().filter_map(|sector| Some((sector.cell_id.as_ref()?, sector))).collect();
    let mut stored: HashMap<String, &Sector> = stored.iter().map(|sector| (sector.key(), &**sector)).collect();
    let (mut plan, mut esrds, mut cells) = (Plan::default(), HashSet::new(), HashSet::new());
    for mut sector in sectors {
        if let Some(old) =
            sector.cell_id.as_ref().and_then(|cell| by_cell.get(cell)).or_else(|| by_esrd.get(&sector.esrd?))
        {
            sector.calibrated = old.calibrated.clone().filter(|_| aims_alike(old.area, sector.area) && !sector.indoor);
            plan.uncalibrated += usize::from(sector.calibrated.is_none());
        }
        if !stored.is_empty() {
            esrds.extend(sector.esrd);
            cells.extend(sector.cell_id.clone());
        }
        match stored.remove(&sector.key()) {
            Some(old) if *old == sector => plan.unchanged += 1,
            old => {
                plan.changed.extend(old.map(Sector::key));
                plan.put.push(sector);
            }
        }
    }
    let superseded = |old: &Sector| {
        old.esrd.is_some_and(|esrd| esrds.contains(&esrd))
            || old.cell_id.as_ref().is_some_and(|cell| cells.contains(cell))
    };
    plan.remove = stored.into_iter().filter(|(_, old)| replace || superseded(old)).map(|(key, _)| key).collect();
    plan.remove.sort();
    plan
}
