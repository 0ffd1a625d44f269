//! A whole cell file: which columns it has, and its rows against each other.

use std::collections::HashMap;

use super::identity::{self, Naming, Network};
use super::{columns, row};
use crate::cells::entry::{Entry, Given};
use crate::model::{CellId, Digits};
use crate::wire::sheet::{self, FileError, Findings, Format, Header, Problem, Sheet};

pub struct CellFile {
    /// Each with its line.
    pub rows: Vec<(usize, Entry)>,
    pub given: Given,
    /// What to say if a new sector needs a range, and the file has no column for it.
    pub no_range: Option<String>,
    /// The same for --default-beamwidth, if the file has no column for an azimuth.
    pub no_azimuth: Option<String>,
    pub findings: Findings,
}

/// `progress` is called once a row.
pub fn read_cell_file(
    bytes: &[u8],
    format: &Format,
    network: &Network,
    progress: impl Fn(),
) -> Result<CellFile, FileError> {
    let (essentials, others) = columns::FIELDS.split_at(3);
    let mut sheet =
        Sheet::open(bytes, &[essentials, identity::FIELDS, others, columns::POSITION_PARTS].concat(), format)?;
    columns::judge(&mut sheet.header);
    columns::judge_position(&mut sheet.header)?;
    let naming = Naming::judge(&mut sheet, network, true)?;
    let header = &sheet.header;
    check_columns(header)?;
    let given = Given(
        columns::FIELDS.iter().map(|field| field.name).chain(["cell_id"]).filter(|name| header.has(name)).collect(),
    );
    let no_range = (!header.has("range_m")).then(|| header.lack_of(&["range_m"], ", or give --default-range METRES"));
    let no_azimuth = (!header.has("azimuth")).then(|| lack_of_azimuth(header));
    let unitless = header.column("range_m").filter(|column| column.unit.is_none()).map(|column| {
        let flags = ["range_km", "range_mi", "range_ft", "range_m"].map(|field| header.flag(field, column.place));
        (header.label(column.place), flags)
    });
    let decimal_mark = header.column("range_m").and_then(|column| decimal_mark(header.samples(column.place)));

    let (mut rows, mut bare_ranges) = (Rows::default(), Vec::new());
    let mut findings = sheet.read(sheet::MAX_ROWS, |row| {
        progress();
        let entry = row::read_entry(row, &naming, decimal_mark)?;
        let is_bare = unitless.is_some()
            && row.get("range_unit").is_none()
            && row.get("range_m").is_some_and(|text| !text.ends_with(char::is_alphabetic));
        bare_ranges.extend(entry.range_m.filter(|_| is_bare));
        rows.add(entry, row.line)
    })?;
    if let Some((label, [km, miles, feet, metres])) = unitless.filter(|_| !bare_ranges.is_empty()) {
        // Kilometres read as metres would put every caller within a few steps of the tower.
        if bare_ranges.iter().all(|&range| range < 100.0) {
            return Err(FileError(format!(
                "column {label} names no unit, and no value in it reaches 100: say which with {km}, {miles}, {feet} or {metres}"
            )));
        }
        let are_quarter_miles = bare_ranges.iter().all(|range| range % 1320.0 == 0.0);
        let remarks = if are_quarter_miles { &mut findings.doubts } else { &mut findings.notes };
        remarks.push(format!("column {label} names no unit, and is read as metres: if it is in feet, add {feet}"));
    }
    findings.warnings.extend(naming.warnings());
    if rows.repeats > 0 {
        findings.notes.push(format!("rows that repeat an earlier one were read once: {}", rows.repeats));
    }
    findings.first_row = rows.rows.first().map(|(line, entry)| Problem { line: *line, cause: entry.describe() });
    Ok(CellFile { rows: rows.rows, given, no_range, no_azimuth, findings })
}

fn lack_of_azimuth(header: &Header) -> String {
    let are_bearings = |values: &[String]| {
        let degrees: Option<Vec<f64>> = values.iter().map(|text| text.trim().parse().ok()).collect();
        degrees.is_some_and(|all| all.iter().all(|it| (0.0..=360.0).contains(it)) && all.iter().any(|&it| it > 90.0))
    };
    let cure = match header.likeliest("azimuth", are_bearings) {
        Some(place) => {
            format!("column {} looks like one, and {} reads it", header.label(place), header.flag("azimuth", place))
        }
        None => "name one with --column azimuth=HEADER".to_owned(),
    };
    format!(
        "--default-beamwidth needs an azimuth, and no column is read as that, so sectors with none are full circles: {cure}"
    )
}

/// A file may have no positions at all, but none may be overlooked.
fn check_columns(header: &Header) -> Result<(), FileError> {
    header.require(&["esrd", "cell_id"])?;
    let axes = ["latitude", "longitude"];
    let read = columns::FIELDS.iter().map(|field| field.name).chain(["cell_id"]).filter(|name| header.has(name));
    if read.count() < 2 || axes.iter().any(|axis| header.has(axis) || header.suspect(axis).is_some()) {
        axes.into_iter().try_for_each(|axis| header.require(&[axis]))?;
    }
    Ok(())
}

/// The mark of a value that cannot be one of thousands.
fn decimal_mark(values: &[String]) -> Option<char> {
    values.iter().find_map(|text| {
        let at = text.rfind(['.', ','])?;
        (text[at + 1..].bytes().take_while(u8::is_ascii_digit).count() != 3).then(|| char::from(text.as_bytes()[at]))
    })
}

#[derive(Default)]
struct Rows {
    rows: Vec<(usize, Entry)>,
    by_esrd: HashMap<Digits, usize>,
    by_cell: HashMap<CellId, usize>,
    repeats: usize,
}

impl Rows {
    fn add(&mut self, entry: Entry, line: usize) -> Result<(), String> {
        let same_cell = entry.cell_id.as_ref().and_then(|cell| self.by_cell.get_key_value(cell));
        let same_cell = same_cell.map(|(cell, &earlier)| (format!("cell {cell}"), earlier));
        // Cells may share an ESRD, but a row with no cell speaks for all of it.
        let same_esrd = || {
            let (esrd, earlier) = entry.esrd.and_then(|esrd| Some((esrd, *self.by_esrd.get(&esrd)?)))?;
            (entry.cell_id.is_none() || self.rows[earlier].1.cell_id.is_none())
                .then(|| (format!("ESRD {esrd}"), earlier))
        };
        if let Some((name, earlier)) = same_cell.or_else(same_esrd) {
            let (line, other) = &self.rows[earlier];
            let describe = |(field, [there, here]): (&str, [String; 2])| format!("{field} {there} against {here} here");
            let differences: Vec<String> = other.differences(&entry).into_iter().map(describe).collect();
            self.repeats += usize::from(differences.is_empty());
            return match differences.is_empty() {
                true => Ok(()),
                false => Err(format!("{name} is also on line {line}, with {}", differences.join(", "))),
            };
        }
        if let Some(esrd) = entry.esrd {
            self.by_esrd.entry(esrd).or_insert(self.rows.len());
        }
        self.by_cell.extend(entry.cell_id.clone().map(|cell| (cell, self.rows.len())));
        self.rows.push((line, entry));
        Ok(())
    }
}
