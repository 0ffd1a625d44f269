//! One row of a cell file.

use super::columns::{STREET, compass_point, is_in_radians, is_omni};
use super::identity::Naming;
use crate::cells::entry::Entry;
use crate::geo::{Point, is_wgs84};
use crate::model::{Address, AddressPart, metres_in};
use crate::wire::degrees::{self, Axis};
use crate::wire::sheet::Row;
use crate::wire::sheet::value::{self, routing_number, split_unit};

/// A rural site with repeaters reaches hundreds of kilometres.
const MAX_RANGE_M: f64 = 500_000.0;

/// `decimal_mark` is the file's, for a row with no coordinates to show its own.
pub(super) fn read_entry(row: &Row<'_>, naming: &Naming, decimal_mark: Option<char>) -> Result<Entry, String> {
    let (esrd, cell_id) = (row.parse("esrd", routing_number)?, naming.read(row)?);
    // Beside a cell, zeros only fill the column. A row that has nothing else gets a warning.
    let esrd = esrd.filter(|esrd| cell_id.is_none() || esrd.unless_zeros().is_some());
    if esrd.is_none() && cell_id.is_none() {
        return Err("has neither an ESRD nor a cell identity".to_owned());
    }
    let coordinates = ["latitude", "longitude"].map(|name| row.get(name));
    let origin = (coordinates != [None; 2]).then(|| read_position(row)).transpose()?;
    let mark = coordinates.iter().find_map(|text| (*text)?.chars().find(|c| matches!(c, '.' | ','))).or(decimal_mark);
    let (azimuth, beamwidth) = read_beam(row, mark)?;
    let text =
        |&part: &AddressPart| if part == AddressPart::Street { row.text(&STREET) } else { row.text(&[part.word()]) };
    let texts = AddressPart::ALL.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    Ok(Entry {
        esrd,
        cell_id,
        origin,
        azimuth,
        beamwidth,
        range_m: read_range(row, mark)?,
        psap: Some(row.text(&["psap"])?).filter(|psap| !psap.is_empty()).map(Into::into),
        morphology: row.parse("morphology", read_morphology)?,
        indoor: row.parse("indoor", read_flag)?.unwrap_or(false),
        address: Address::new(|part| &texts[part as usize]),
    })
}

fn read_morphology(text: &str) -> Result<crate::model::Morphology, &'static str> {
    use crate::model::Morphology::{DenseUrban, Rural, Suburban, Urban};
    match text.to_lowercase().replace([' ', '-', '_'], "").as_str() {
        "denseurban" | "du" => Ok(DenseUrban),
        "urban" | "u" => Ok(Urban),
        "suburban" | "su" | "s" => Ok(Suburban),
        "rural" | "ru" | "r" => Ok(Rural),
        _ => Err("is not dense urban, urban, suburban or rural"),
    }
}

fn read_flag(text: &str) -> Result<bool, &'static str> {
    match text.to_lowercase().as_str() {
        "1" | "y" | "yes" | "true" | "x" | "oui" | "vrai" | "indoor" => Ok(true),
        "0" | "n" | "no" | "false" | "non" | "faux" | "outdoor" => Ok(false),
        _ => Err("is neither yes nor no"),
    }
}

pub(super) fn read_position(row: &Row<'_>) -> Result<Point, String> {
    if row.get("geodetic_datum").is_some_and(|datum| !is_wgs84(datum)) {
        return Err(
            row.bad("geodetic_datum", "is not WGS 84, and can be hundreds of metres out: convert the positions first")
        );
    }
    let text = |[field, minutes, seconds, hemisphere]: [&str; 4]| {
        let mut text = row.get(field).ok_or_else(|| row.bad(field, "is missing"))?.replace(',', ".");
        if let Some(minutes) = row.get(minutes).filter(|_| value::whole(&text).parse::<i16>().is_ok()) {
            text =
                format!("{} {minutes} {}", value::whole(&text), row.get(seconds).unwrap_or_default()).replace(',', ".");
        }
        let letter =
            row.get(hemisphere).and_then(|word| word.chars().next()).filter(|_| !text.contains(char::is_alphabetic));
        text.extend(letter.map(|letter| letter.to_ascii_uppercase()));
        Ok::<_, String>(text)
    };
    // In French, west is O.
    let (north, east) = (
        text(["latitude", "latitude_minutes", "latitude_seconds", "latitude_hemisphere"])?,
        text(["longitude", "longitude_minutes", "longitude_seconds", "longitude_hemisphere"])?.replace('O', "W"),
    );
    let Some(latitude) = degrees::parse(&north, Axis::Latitude) else {
        let swapped =
            degrees::parse(&north, Axis::Longitude).is_some() && degrees::parse(&east, Axis::Latitude).is_some();
        return Err(row.bad(
            "latitude",
            if swapped {
                "is not a latitude: is it swapped with the longitude?"
            } else {
                "is not a latitude from -90 to 90"
            },
        ));
    };
    let mut longitude = degrees::parse(&east, Axis::Longitude)
        .ok_or_else(|| row.bad("longitude", "is not a longitude from -180 to 180"))?;
    if matches!(row.header.column("longitude").and_then(|column| column.unit), Some("w" | "west")) {
        longitude = -longitude.abs();
    }
    if (latitude, longitude) == (0.0, 0.0) {
        return Err("the position is 0, 0, which stands for none".to_owned());
    }
    // Eight decimals are a millimetre, and make degrees and minutes equal to the same place in decimals.
    let rounded = |degrees: f64| (degrees * 1e8).round() / 1e8;
    Ok(Point { latitude: rounded(latitude), longitude: rounded(longitude) })
}

/// The azimuth and the beamwidth.
fn read_beam(row: &Row<'_>, mark: Option<char>) -> Result<(Option<f64>, Option<f64>), String> {
    let angle = |field: &str| {
        row.parse(field, |text| {
            let (number, unit) = split_unit(text);
            let may_be_point = field == "azimuth" && text.contains(char::is_alphabetic);
            if let Some(point) = may_be_point.then(|| compass_point(text)).flatten() {
                return Ok(point);
            }
            if !matches!(unit.as_str(), "" | "°" | "º" | "deg" | "degrees") {
                return Err("is not an angle in degrees");
            }
            value::number(number, mark)
                .map(|value| if is_in_radians(row.header, field) { value.to_degrees() } else { value })
        })
    };
    if ["azimuth", "beamwidth"].iter().any(|field| row.get(field).is_some_and(is_omni)) {
        return Ok((None, Some(360.0)));
    }
    let bearing = |azimuth: f64| azimuth.rem_euclid(360.0) % 360.0;
    match (angle("azimuth")?, angle("beamwidth")?) {
        (Some(azimuth), _) if !(-180.0..=360.0).contains(&azimuth) => Err(row.bad("azimuth", "is not from 0 to 360")),
        (azimuth, Some(0.0 | 360.0)) => Ok((azimuth.filter(|&azimuth| azimuth != 0.0).map(bearing), Some(360.0))),
        (_, Some(opening)) if !(1.0..360.0).contains(&opening) => Err(row.bad("beamwidth", "is not from 1 to 360")),
        (azimuth, opening) => Ok((azimuth.map(bearing), opening)),
    }
}

/// Zero is how an export says that it has no range.
fn read_range(row: &Row<'_>, mark: Option<char>) -> Result<Option<f64>, String> {
    let beside = row.get("range_unit").map(str::to_lowercase);
    let column_unit = beside.as_deref().or(row.header.column("range_m").and_then(|column| column.unit)).unwrap_or("m");
    let read = |text: &str| {
        let (number, unit) = split_unit(text);
        let value = value::number(number, mark)?;
        match value * metres_in(if unit.is_empty() { column_unit } else { &unit }).ok_or("is not in m, km, mi or ft")? {
            0.0 => Ok(None),
            metres @ 1.0..=MAX_RANGE_M => Ok(Some((metres * 1000.0).round() / 1000.0)),
            _ => Err("is not from 1 m to 500 km"),
        }
    };
    Ok(row.parse("range_m", read)?.flatten())
}
