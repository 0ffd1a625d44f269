//! A file of PSAPs: a map layer of boundaries, or a table of names and URIs.

use std::collections::BTreeMap;

use super::boundary::Boundary;
use super::layer::{self, Polygons};
use crate::geo::Point;
use crate::model::{Name, Psap, ServiceArea, Time, Token, printable};
use crate::wire::sheet::{self, DATE_MARK, Field, FileError, Findings, Format, Problem, Row, Sheet};
use crate::wire::sip::check_route_uri;

#[rustfmt::skip]
const FIELDS: &[Field] = &[
    Field::new("psap", &["psapname", "dsplayname", "displayname", "name"]).suspecting(|name, _| name.contains("name")),
    Field::new("uri", &["serviceuri", "sipuri", "route"])
        .suspecting(|_, values| values.iter().all(|value| value.starts_with("sip"))),
    Field::new("service", &["serviceurn"]).suspecting(|_, values| values.iter().all(|value| value.starts_with("urn:"))),
    Field::new("backup", &["backupuri", "backuppsap"]),
    // An export marks the features that are meant to have no geometry.
    Field::new("uri_only", &[]),
    Field::new("effective", &["effectivedate"]),
    Field::new("expire", &["expires", "expiry", "expiredate", "expirationdate"]),
];

const EXPIRED: &str = "they have expired";
/// Two parts of one PSAP are seldom further apart than this, and two counties with one name are seldom closer.
const FAR_APART_M: f64 = 200_000.0;

pub struct PsapFile {
    /// As the file has them, with nothing of what is stored.
    pub psaps: Vec<Psap>,
    /// How many rows were used, or left out for a good reason.
    pub good_rows: usize,
    pub has_boundaries: bool,
    /// Without the column, a PSAP keeps its backup.
    pub has_backups: bool,
    /// By their keys, the PSAPs of which the file has only rows that have expired.
    pub expired: BTreeMap<Name, Vec<ServiceArea>>,
    pub findings: Findings,
}

/// A layer's features are numbered from 1, in place of lines.
pub fn read_psap_file(bytes: &[u8], format: &Format, now: Time) -> Result<PsapFile, FileError> {
    let mut of_layer = Findings::default();
    let mut layer = layer::read(bytes, format, &mut of_layer)?;
    let sheet = match layer.as_mut().map(layer::Layer::take_table) {
        Some((titles, records)) => Sheet::of_records(&titles, records, FIELDS, format)?,
        None => Sheet::open(bytes, FIELDS, format)?,
    };
    let (has_boundaries, has_backups) = (layer.is_some(), sheet.header.has("backup"));
    sheet.header.require(&["psap"])?;
    if !has_boundaries && !has_backups {
        sheet.header.require(&["uri"])?;
    }
    let (mut rows, mut misplaced) = (Rows { now, has_boundaries, ..Rows::default() }, None);
    let mut geometries = layer.map(|layer| layer.geometries).unwrap_or_default().into_iter();
    let mut findings = sheet.read(sheet::MAX_ROWS, |row| {
        let (polygons, left_out) = (geometries.next().unwrap_or(Ok(Vec::new())), rows.why_left_out(row));
        let fault = polygons.as_ref().ok().and_then(|polygons| layer::check_coordinates(polygons).err());
        match (left_out?, fault) {
            (Some(why), fault) => rows.leave_out(row, why, polygons.ok().filter(|_| fault.is_none())),
            (None, Some(why)) => drop(misplaced.get_or_insert(format!("feature {}: {why}", row.line))),
            (None, None) => rows.add(row, layer::tidied(polygons?)?)?,
        }
        Ok(())
    })?;
    if let Some(why) = misplaced {
        return Err(FileError(why));
    }
    findings.doubts.append(&mut of_layer.doubts);
    findings.warnings.append(&mut rows.warnings);
    findings.notes.append(&mut of_layer.notes);
    findings.notes.extend(rows.left_out.iter().map(|(why, count)| format!("left out {count} of the rows, as {why}")));
    let expired = rows.expired.into_iter().filter(|(name, _)| !rows.psaps.contains_key(name)).collect();
    let (psaps, findings) = (rows.psaps.into_values().collect(), Findings { first_row: rows.first, ..findings });
    Ok(PsapFile { psaps, good_rows: rows.used, has_boundaries, has_backups, expired, findings })
}

#[derive(Default)]
struct Rows {
    now: Time,
    has_boundaries: bool,
    psaps: BTreeMap<Name, Psap>,
    used: usize,
    expired: BTreeMap<Name, Vec<ServiceArea>>,
    left_out: BTreeMap<String, usize>,
    warnings: Vec<Problem>,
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
            _ if read_date(row, "expire")?.is_some_and(|until| until <= self.now) => Some(EXPIRED.to_owned()),
            _ => None,
        })
    }

    fn leave_out(&mut self, row: &Row<'_>, why: String, polygons: Option<Polygons>) {
        if let Some((name, Ok(polygons))) = row.get("psap").filter(|_| why == EXPIRED).zip(polygons.map(layer::tidied))
        {
            self.expired.entry(Psap::key(name)).or_default().push(ServiceArea { polygons, ..ServiceArea::default() });
        }
        *self.left_out.entry(why).or_default() += 1;
    }

    /// What could lose a PSAP some of its ground, or give it another's.
    fn doubts(&self, row: &Row<'_>, name: &str, area: &ServiceArea) -> impl Iterator<Item = String> + use<> {
        let is_undrawn = self.has_boundaries && area.polygons.is_empty() && row.get("uri_only") != Some("true");
        let others = self.psaps.get(&Psap::key(name)).into_iter().flat_map(|psap| psap.areas.iter().rev());
        let doubts = [
            is_undrawn.then(|| format!("{name:?} has no geometry here, so this feature adds no ground and takes none away")),
            area.polygons.iter().flatten().find_map(layer::crossing).map(|[x, y]| {
                format!("a ring of {name:?} crosses itself at latitude {y:.5}, longitude {x:.5}, so some ground may be left out")
            }),
            far_apart_m(area, others).map(|metres| {
                format!("{name:?} is also a feature {:.0} km away, and the two become one PSAP: if they are two, give each its own name", metres / 1000.0)
            }),
        ];
        doubts.into_iter().flatten()
    }

    fn add(&mut self, row: &Row<'_>, polygons: Polygons) -> Result<(), String> {
        let name =
            Some(row.text(&["psap"])?).filter(|name| !name.is_empty()).ok_or_else(|| row.bad("psap", "is missing"))?;
        let uri = row.parse("uri", |uri| check_route_uri(uri).map(|()| uri.to_owned()))?;
        let area =
            ServiceArea { uri, effective: read_date(row, "effective")?, expires: read_date(row, "expire")?, polygons };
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
        let backup = row.parse("backup", read_backup)?;
        if backup.as_ref().zip(known.and_then(|psap| psap.backup.as_ref())).is_some_and(|(ours, theirs)| ours != theirs)
        {
            return Err(row.bad("backup", "is not the one that an earlier row gives"));
        }
        if backup.as_ref().is_some_and(|backup| Psap::key(backup) == Psap::key(&name)) {
            return Err(row.bad("backup", "is this PSAP itself"));
        }
        let doubts = self.doubts(row, &name, &area);
        self.warnings.extend(doubts.map(|cause| Problem { line: row.line, cause }));
        self.used += 1;
        self.first
            .get_or_insert_with(|| Problem { line: row.line, cause: format!("psap {name:?}, {}", describe(&area)) });
        let psap = self.psaps.entry(Psap::key(&name)).or_insert_with(|| Psap { name: name.into(), ..Psap::default() });
        psap.backup = backup.or(psap.backup.take());
        match is_undated {
            true => psap.uri = area.uri.or(psap.uri.take()),
            false if psap.areas.contains(&area) || (area.uri.is_none() && area.polygons.is_empty()) => {}
            false => psap.areas.push(area),
        }
        Ok(())
    }
}

pub fn describe(area: &ServiceArea) -> String {
    let corner = area.polygons.iter().flatten().flatten().next();
    let parts = [
        area.uri.as_ref().map(|uri| format!("uri {uri}")),
        Some(format!("polygons {}", area.polygons.len())),
        corner.map(|[x, y]| format!("the first corner at latitude {y}, longitude {x}")),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ") + &area.dates()
}

/// With a digest, so that two outlines of one size can be told apart.
pub fn describe_boundary(area: &ServiceArea) -> String {
    let digest = Token::of_text(&serde_json::json!(area.polygons).to_string()).to_string();
    format!("{:.1} km² (outline {digest:.8}){}", Boundary::new(area).square_metres() / 1e6, area.dates())
}

/// How far the nearest of `others` is from `area`, if that is too far for both to be one PSAP's.
pub fn far_apart_m<'a>(area: &ServiceArea, others: impl IntoIterator<Item = &'a ServiceArea>) -> Option<f64> {
    // A circle around each, as its middle and its radius.
    let circle = |area: &ServiceArea| {
        let corners = || {
            area.polygons
                .iter()
                .filter_map(|rings| rings.first())
                .flat_map(|ring| ring.iter().step_by(ring.len() / 50 + 1))
        };
        let mut points = corners().map(|&[longitude, latitude]| Point { latitude, longitude });
        let first = points.next()?;
        Some((first, points.map(|point| point.metres_to(first)).fold(0.0, f64::max)))
    };
    let (centre, radius_m) = circle(area)?;
    let mut gaps =
        others.into_iter().filter_map(circle).map(|(other, its_m)| (centre.metres_to(other), radius_m + its_m));
    gaps.try_fold(None, |nearest: Option<f64>, (metres, reach_m)| {
        (metres - reach_m > FAR_APART_M).then(|| Some(nearest.map_or(metres, |nearest| nearest.min(metres))))
    })?
}

fn read_backup(text: &str) -> Result<Name, &'static str> {
    match text.contains(':') {
        true => check_route_uri(text).map(|()| text.into()),
        false => Some(printable(text, 120)).filter(|name| name == text).ok_or("is neither a URI nor a PSAP's name"),
    }
}

/// `None` for no date, and for the day zero that Esri's tools and others write in its place.
fn read_date(row: &Row<'_>, field: &str) -> Result<Option<Time>, String> {
    let is_zero = |text: &str| {
        ["0", "00000000", "18991230"].contains(&text)
            || ["1899", "1900", "0001", "0000"]
                .iter()
                .any(|year| text.starts_with(year) && !text.bytes().all(|byte| byte.is_ascii_digit()))
    };
    if row.get(field).is_some_and(|text| is_zero(text.trim_start_matches(DATE_MARK)) || text.starts_with("12/30/1899"))
    {
        return Ok(None);
    }
    Ok(row.parse(field, read_time)?.filter(|&time| time > Time::default()))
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
