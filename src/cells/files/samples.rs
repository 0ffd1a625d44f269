//! A file of places at which cells served somebody, such as a drive test. It is read as generously as a cell file.

use std::collections::{BTreeSet, HashMap};

use super::columns::{COORDINATE_UNITS, ESRD, POSITION_PARTS, judge_position};
use super::identity::{self, Naming, Network};
use super::row::read_position;
use crate::cells::calibration::{Sample, Samples};
use crate::cells::{Cells, Entry};
use crate::model::{Time, printable};
use crate::wire::sheet::{DATE_MARK, Field, FileError, Findings, Format, Problem, Row, Sheet, value};

const MAX_SAMPLES: usize = 10_000_000;
/// A drive test often gives the site's position too, which a cell file's own titles would find.
#[rustfmt::skip]
const OWN: &[Field] = &[
    Field::new("latitude", &["uelatitude", "uelat", "gpslatitude", "gpslat", "handsetlatitude", "devicelatitude",
        "callerlatitude", "lat"]).with_units(COORDINATE_UNITS),
    Field::new("longitude", &["uelongitude", "uelong", "uelon", "gpslongitude", "gpslong", "gpslon", "handsetlongitude",
        "devicelongitude", "callerlongitude", "long", "lon", "lng"]).with_units(COORDINATE_UNITS),
    Field::new("time", &["timestamp", "datetime", "timeutc", "utc", "epoch", "unixtime", "measuredat"]),
    Field::new("date", &["day"]),
    Field::new("drive", &["driveid", "route", "trip", "run", "session", "logfile"]),
];

/// `progress` is called once a row.
pub fn read_sample_file(
    bytes: &[u8],
    format: &Format,
    network: &Network,
    cells: &Cells,
    progress: impl Fn(),
) -> Result<(Samples, Findings), FileError> {
    let mut sheet = Sheet::open(bytes, &[&[ESRD], identity::FIELDS, OWN, POSITION_PARTS].concat(), format)?;
    judge_position(&mut sheet.header)?;
    let naming = Naming::judge(&mut sheet, network, false)?;
    [&["esrd", "cell_id"][..], &["latitude"], &["longitude"]]
        .into_iter()
        .try_for_each(|fields| sheet.header.require(fields))?;
    let mut first_row = None;
    let (mut samples, mut drives) = (Samples::default(), HashMap::<String, u32>::new());
    let (mut strangers, mut names, mut unplaced) = (0, BTreeSet::new(), 0);
    let mut findings = sheet.read(MAX_SAMPLES, |row| {
        progress();
        // A drive test goes on logging while it has no satellites, or no cell.
        let is_blank = |field| row.get(field).is_none_or(|text| text.trim_matches(['0', '.', ',']).is_empty());
        if ["latitude", "longitude"].into_iter().all(is_blank)
            || ["esrd", "cell_id"].into_iter().all(|field| row.get(field).is_none())
        {
            unplaced += 1;
            return Ok(());
        }
        let (place, time) = (read_position(row)?, read_time(row)?);
        let (esrd, cell) = (row.parse("esrd", value::routing_number)?, naming.read(row)?);
        first_row.get_or_insert_with(|| {
            let entry = Entry { esrd, cell_id: cell.clone(), origin: Some(place), ..Entry::default() };
            Problem {
                line: row.line,
                cause: entry.describe() + &time.map(|time| format!(", time {time}")).unwrap_or_default(),
            }
        });
        let Some(sector) = cells.sector(esrd, cell.as_ref()) else {
            strangers += 1;
            names.extend(
                row.get("esrd").or(row.get("cell_id")).filter(|_| names.len() < 5).map(|name| printable(name, 40)),
            );
            return Ok(());
        };
        let drive = row.get("drive").map(|name| {
            let next = drives.len() as u32;
            drives.get(name).copied().unwrap_or_else(|| *drives.entry(name.to_owned()).or_insert(next))
        });
        samples.add(&sector, Sample { place, time, drive });
        Ok(())
    })?;
    if strangers > 0 {
        let names = Vec::from_iter(names).join(", ");
        findings.notes.push(format!("left out {strangers} rows whose sector is not in the table, such as {names}"));
    }
    findings
        .notes
        .extend((unplaced > 0).then(|| format!("left out {unplaced} rows that have no position, or no cell")));
    Ok((samples, Findings { first_row, ..findings }))
}

/// Only its day and the seconds between samples matter, so a time with no zone is taken for UTC.
fn read_time(row: &Row<'_>) -> Result<Option<Time>, String> {
    let [date, time] = ["date", "time"].map(|field| row.get(field).map(|text| text.trim_start_matches(DATE_MARK)));
    let (field, text) = match (date, time) {
        (Some(date), Some(time))
            if time.parse::<jiff::civil::Time>().is_ok() && !time.contains('-') && time.contains(':') =>
        {
            ("date", format!("{} {time}", date.split([' ', 'T']).next().unwrap_or(date)))
        }
        (_, Some(time)) => ("time", time.to_owned()),
        (Some(date), None) => ("date", date.to_owned()),
        (None, None) => return Ok(None),
    };
    let time = match value::number(&text, Some('.')) {
        // Milliseconds and seconds since 1970, from 1985 to 2128. A smaller number counts something else.
        Ok(millis @ 5e11..5e12) => Some(Time::from_millis(millis as i64)),
        Ok(seconds @ 5e8..5e9) => Some(Time::from_millis((seconds * 1000.0) as i64)),
        Ok(_) => None,
        Err(_) => {
            let text = text.trim_end_matches(" UTC").replace('/', "-");
            text.parse().ok().or_else(|| format!("{}Z", text.parse::<jiff::civil::DateTime>().ok()?).parse().ok())
        }
    };
    let why = || {
        format!(
            "is neither seconds since 1970 nor a date such as 2026-03-01 14:30:00; --column {field}= leaves it unread"
        )
    };
    time.map(Some).ok_or_else(|| row.bad(field, &why()))
}
