//! A file of PSAPs: boundaries in GeoJSON, or a table of names and URIs.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::geojson::{self, Feature, Polygons};
use crate::model::{Name, Psap, ServiceArea, Time, printable};
use crate::wire::sheet::{self, DATE_MARK, Field, FileError, Findings, Format, Problem, Row, Sheet};
use crate::wire::sip::check_route_uri;

#[rustfmt::skip]
const FIELDS: &[Field] = &[
    Field::new("psap", &["psapname", "dsplayname", "displayname", "name"]).suspecting(|name, _| name.contains("name")),
    Field::new("uri", &["serviceuri", "sipuri", "route"])
        .suspecting(|_, values| values.iter().all(|value| value.starts_with("sip"))),
    Field::new("service", &["serviceurn"]).suspecting(|_, values| values.iter().all(|value| value.starts_with("urn:"))),
    Field::new("effective", &["effectivedate"]),
    Field::new("expire", &["expires", "expiry", "expiredate", "expirationdate"]),
];

const EXPIRED: &str = "they have expired";

pub struct PsapFile {
    /// As the file has them, with nothing of what is stored.
    pub psaps: Vec<Psap>,
    /// How many rows were used, or left out for a good reason.
    pub good_rows: usize,
    /// A table leaves boundaries as they are.
    pub has_boundaries: bool,
    /// The PSAPs, by their keys, of which the file has only rows that have expired.
    pub expired: BTreeSet<Name>,
    pub findings: Findings,
}

/// A GeoJSON file's features are numbered from 1, in place of lines.
pub fn read_psap_file(bytes: &[u8], format: &Format, now: Time) -> Result<PsapFile, FileError> {
    if [&b"\0\0\x27\x0a"[..], b"SQLite format 3"].iter().any(|mark| bytes.starts_with(mark)) {
        return Err(FileError(format!("it is a shapefile or a GeoPackage: {}", geojson::CONVERT)));
    }
    let (mut features, mut decoding) = (Vec::new(), Findings::default());
    let text = if sheet::is_workbook(bytes) { "".into() } else { sheet::decode(bytes, format, &mut decoding)? };
    let has_boundaries = text.trim_start().starts_with('{');
    let sheet = if has_boundaries {
        features = geojson::read(&text)?;
        let titles =
            Vec::from_iter(features.iter().flat_map(|it| it.properties.keys().cloned()).collect::<BTreeSet<_>>());
        Sheet::of_records(
            &titles,
            features.iter().map(|feature| properties(feature, &titles)).collect(),
            FIELDS,
            format,
        )?
    } else {
        Sheet::open(bytes, FIELDS, format)?
    };
    sheet.header.require(&["psap"])?;
    if !has_boundaries {
        sheet.header.require(&["uri"])?;
    }
    let (mut rows, mut misplaced) = (Rows { now, ..Rows::default() }, None);
    let mut findings = sheet.read(sheet::MAX_ROWS, |row| {
        let polygons =
            features.get_mut(row.line.wrapping_sub(1)).map(|it| std::mem::replace(&mut it.polygons, Ok(Vec::new())));
        if let Some(why) = rows.why_left_out(row)? {
            rows.expired.extend(row.get("psap").filter(|_| why == EXPIRED && has_boundaries).map(Psap::key));
            *rows.left_out.entry(why).or_default() += 1;
            return Ok(());
        }
        let polygons = polygons.transpose()?.unwrap_or_default();
        if let Err(why) = geojson::check_coordinates(&polygons) {
            misplaced.get_or_insert(format!("feature {}: {why}", row.line));
        }
        rows.add(row, polygons)
    })?;
    if let Some(why) = misplaced {
        return Err(FileError(why));
    }
    if has_boundaries {
        findings.doubts.append(&mut decoding.doubts);
    }
    findings.notes.extend(rows.left_out.iter().map(|(why, count)| format!("left out {count} of the rows, as {why}")));
    let expired = rows.expired.into_iter().filter(|name| !rows.psaps.contains_key(name)).collect();
    let psaps = rows.psaps.into_values().collect();
    Ok(PsapFile {
        psaps,
        good_rows: rows.used,
        has_boundaries,
        expired,
        findings: Findings { first_row: rows.first, ..findings },
    })
}

fn properties(feature: &Feature, titles: &[String]) -> Vec<String> {
    let text = |title| match feature.properties.get(title) {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    };
    titles.iter().map(text).collect()
}

#[derive(Default)]
struct Rows {
    now: Time,
    psaps: BTreeMap<Name, Psap>,
    used: usize,
    expired: BTreeSet<Name>,
    left_out: BTreeMap<String, usize>,
    first: Option<Problem>,
}

impl Rows {
    fn why_left_out(&self, row: &Row<'_>) -> Result<Option<String>, String> {
        const PSAP_SERVICES: [&str; 5] = [
            "urn:service:sos",
            "urn:service:sos.psap",
            "urn:emergency:service:sos.psap",
            "urn:nena:service:sos.psap",
            "urn:emergency:service:sos",
        ];
        let other_service =
            row.get("service").filter(|urn| !PSAP_SERVICES.iter().any(|it| it.eq_ignore_ascii_case(urn)));
        Ok(match (other_service, row.get("uri")) {
            (Some(urn), _) => Some(format!("they are for {}", printable(urn, 60))),
            (_, Some(uri)) if uri.to_ascii_lowercase().ends_with(":servicenotimplemented") => {
                Some("they mark areas with no service".to_owned())
            }
            _ if row.parse("expire", read_time)?.is_some_and(|until| until <= self.now) => Some(EXPIRED.to_owned()),
            _ => None,
        })
    }

    fn add(&mut self, row: &Row<'_>, polygons: Polygons) -> Result<(), String> {
        let name =
            Some(row.text(&["psap"])?).filter(|name| !name.is_empty()).ok_or_else(|| row.bad("psap", "is missing"))?;
        let uri = row.parse("uri", |uri| check_route_uri(uri).map(|()| uri.to_owned()))?;
        let area = ServiceArea {
            uri,
            effective: row.parse("effective", read_time)?,
            expires: row.parse("expire", read_time)?,
            polygons,
        };
        if area.effective.zip(area.expires).is_some_and(|(from, until)| until <= from) {
            return Err(row.bad("expire", "is not after the row takes effect"));
        }
        let known = self.psaps.get(&Psap::key(&name));
        let own_uris = known.into_iter().flat_map(|psap| &psap.areas).filter(|other| other.coincides_with(&area));
        let is_undated = area.polygons.is_empty() && area.effective.or(area.expires).is_none();
        let rival = match is_undated {
            true => known.and_then(|psap| psap.uri.as_ref()),
            false => own_uris.filter_map(|other| other.uri.as_ref()).next(),
        };
        if let Some(other) = rival.filter(|&other| area.uri.as_ref().is_some_and(|uri| uri != other)) {
            return Err(
                row.bad("uri", &format!("is not {other}, which an earlier row gives {name:?} for the same time"))
            );
        }
        self.used += 1;
        self.first
            .get_or_insert_with(|| Problem { line: row.line, cause: format!("psap {name:?}, {}", describe(&area)) });
        let psap = self.psaps.entry(Psap::key(&name)).or_insert_with(|| Psap { name: name.into(), ..Psap::default() });
        match is_undated {
            true => psap.uri = area.uri.or(psap.uri.take()),
            false if psap.areas.contains(&area) => {}
            false => psap.areas.push(area),
        }
        Ok(())
    }
}

pub fn describe(area: &ServiceArea) -> String {
    let parts = [
        area.uri.as_ref().map(|uri| format!("uri {uri}")),
        Some(format!("polygons {}", area.polygons.len())),
        area.polygons
            .iter()
            .flatten()
            .flatten()
            .next()
            .map(|[x, y]| format!("the first corner at latitude {y}, longitude {x}")),
        area.effective.map(|from| format!("from {from:.0}")),
        area.expires.map(|until| format!("until {until:.0}")),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

/// A time with no zone is taken for UTC. Esri's tools write milliseconds since 1970, and GDAL's write slashes.
fn read_time(text: &str) -> Result<Time, &'static str> {
    let text = text.trim_start_matches(DATE_MARK).replace('/', "-");
    let as_utc = || format!("{}Z", text.parse::<jiff::civil::DateTime>().ok()?).parse().ok();
    // The year 9999 stands for "never", and its last days are beyond any clock.
    let never = text.starts_with("9999-").then_some(Time::from_millis(i64::MAX));
    let by_number = text.parse::<i64>().ok().filter(|millis| millis.abs() > 10_000_000_000).map(Time::from_millis);
    let is_dated = text.contains('-') || text.len() == 8;
    (never.or(by_number).or_else(|| text.parse().ok()).or_else(|| as_utc().filter(|_| is_dated)))
        .ok_or("is not a date such as 2026-03-01 or 2026-03-01T04:00:00-05:00")
}

/// A stored PSAP with what a file says of it. A file changes only what it has.
pub fn updated(stored: &Psap, read: &Psap, has_boundaries: bool, now: Time) -> Psap {
    let gives_uri = read.uri.is_some() || read.areas.iter().any(|area| area.uri.is_some());
    let mut psap = Psap { name: if has_boundaries { &read.name } else { &stored.name }.clone(), ..read.clone() };
    // A file of next year's boundaries must not take this year's away.
    let first_day = read.areas.iter().map(|area| area.effective).min().flatten().filter(|&from| from > now);
    if let Some(from) = first_day.filter(|_| has_boundaries) {
        let until_then = |area: &ServiceArea| ServiceArea {
            expires: Some(area.expires.map_or(from, |own| own.min(from))),
            ..area.clone()
        };
        psap.areas.extend(stored.areas.iter().filter(|area| area.is_in_effect(now)).map(until_then));
        psap.uri = psap.uri.or(stored.uri.clone());
    }
    if !gives_uri {
        psap.uri = stored.uri_at(now).map(str::to_owned);
    }
    if !has_boundaries || read.areas.is_empty() {
        if !gives_uri {
            return Psap { name: psap.name, ..stored.clone() };
        }
        let drawn = stored.areas.iter().filter(|area| !area.polygons.is_empty());
        psap.areas.extend(drawn.map(|area| ServiceArea { uri: None, ..area.clone() }));
    }
    psap
}
