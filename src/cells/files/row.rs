//! One row of a cell file.

use crate::geo::{Point, Wedge};
use crate::model::{Address, AddressPart, CellId, Sector, metres_in, printable};
use crate::wire::degrees::{self, Axis};
use crate::wire::sheet::Field;
use crate::wire::sheet::Row;
use crate::wire::sheet::value::{self, split_unit};

/// A rural site with repeaters reaches hundreds of kilometres.
const MAX_RANGE_M: f64 = 500_000.0;
const MAX_TEXT_CHARS: usize = 120;

const fn field(name: &'static str, aliases: &'static [&'static str]) -> Field {
    Field { name, aliases }
}

pub(super) const FIELDS: &[Field] = &[
    field("esrd", &["esrd", "pani", "esrdesrk", "esrdpani", "paniesrd", "esrdnumber", "pseudoani", "routingdigits"]),
    field(
        "latitude",
        &["latitude", "lat", "sitelatitude", "sitelat", "towerlatitude", "towerlat", "celllatitude", "celllat"],
    ),
    field(
        "longitude",
        &[
            "longitude",
            "long",
            "lon",
            "lng",
            "sitelongitude",
            "sitelong",
            "sitelon",
            "towerlongitude",
            "towerlong",
            "towerlon",
            "celllongitude",
            "celllon",
        ],
    ),
    field(
        "azimuth",
        &[
            "azimuth",
            "azimut",
            "az",
            "sectorazimuth",
            "antennaazimuth",
            "txantazimuth",
            "orientation",
            "sectororientation",
            "csctrornt",
            "bearing",
            "direction",
        ],
    ),
    field(
        "beamwidth",
        &[
            "beamwidth",
            "hbeamwidth",
            "horizontalbeamwidth",
            "horizbeamwidth",
            "sectorbeamwidth",
            "antennabeamwidth",
            "txanthorizbeamwidth",
            "hbw",
            "sectorwidth",
            "opening",
            "ouverture",
            "bw",
        ],
    ),
    field(
        "range_m",
        &[
            "range",
            "radius",
            "cellrange",
            "cellradius",
            "sectorrange",
            "sectorradius",
            "coverageradius",
            "maxrange",
            "coverage",
            "portee",
            "rayon",
        ],
    ),
    field("psap", &["psap", "psapname", "psapid", "primarypsap"]),
    field("cell_id", &["ecgi", "ncgi", "cgi", "eci", "nci", "cellidentity", "cell", "ci"]),
    field("enb_id", &["enodebid", "enb", "enodeb"]),
    field("plmn", &["plmnid", "mccmnc"]),
    field("mcc", &[]),
    field("mnc", &["net"]),
    field("lac", &["area"]),
    field("radio", &["technology", "rat"]),
    field("indoor", &["inbuilding"]),
    field("site", &["sitename", "csitename", "location", "name"]),
    field("house_number", &["hno", "streetnumber", "civicnumber"]),
    field("street", &["streetname", "stn", "address", "streetaddress", "siteaddress", "adresse"]),
    field("community", &["msagcommunity", "city", "town", "municipality", "mcn", "ville"]),
    field("county", &["countyid"]),
    field("state", &["province", "provincecode", "sta"]),
    field("postal_code", &["postcode", "zip", "zipcode"]),
    field("country", &[]),
    field("description", &["locationdescription", "loc"]),
];

pub(super) fn read_sector(row: &Row<'_>, default_range_m: Option<f64>) -> Result<Sector, String> {
    let esrd =
        row.get("esrd").map(|text| value::routing_number(text).map_err(|why| bad(row, "esrd", why))).transpose()?;
    let cell_id = read_cell_id(row)?;
    if esrd.is_none() && cell_id.is_none() {
        return Err("has neither an ESRD nor a cell identity".to_owned());
    }
    let origin = read_position(row)?;
    let mark =
        ["latitude", "longitude"].iter().find_map(|name| row.get(name)?.chars().find(|c| matches!(c, '.' | ',')));
    let (azimuth, opening) = read_beam(row, mark)?;
    let area = Wedge { origin, inner_m: 0.0, outer_m: read_range(row, mark, default_range_m)?, azimuth, opening };
    let texts = AddressPart::ALL.iter().map(|part| read_text(row, part.word())).collect::<Result<Vec<_>, _>>()?;
    let psap = Some(read_text(row, "psap")?).filter(|psap| !psap.is_empty()).map(Into::into);
    Ok(Sector {
        esrd,
        cell_id,
        area,
        psap,
        indoor: read_flag(row, "indoor")?,
        address: Address::new(|part| &texts[part as usize]),
        calibrated: None,
    })
}

/// Names the column and its value as the file has them.
pub(super) fn bad(row: &Row<'_>, field: &str, why: &str) -> String {
    let title = row.header.column(field).map_or(field, |column| &column.title);
    match row.get(field) {
        Some(value) => format!("{} {:?} {why}", printable(title, 40), printable(value, 40)),
        None => format!("{} {why}", printable(title, 40)),
    }
}

pub(super) fn read_text(row: &Row<'_>, field: &str) -> Result<String, String> {
    let words = row
        .get(field)
        .unwrap_or_default()
        .split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty());
    let text = words.collect::<Vec<_>>().join(" ");
    if text.chars().count() > MAX_TEXT_CHARS {
        Err(bad(row, field, &format!("is longer than {MAX_TEXT_CHARS} characters")))
    } else {
        Ok(text)
    }
}

fn read_flag(row: &Row<'_>, field: &str) -> Result<bool, String> {
    match row.get(field).map(str::to_lowercase).as_deref() {
        Some("1" | "y" | "yes" | "true" | "x" | "oui" | "vrai" | "indoor") => Ok(true),
        None | Some("0" | "n" | "no" | "false" | "non" | "faux" | "outdoor") => Ok(false),
        Some(_) => Err(bad(row, field, "is neither yes nor no")),
    }
}

pub(super) fn read_cell_id(row: &Row<'_>) -> Result<Option<CellId>, String> {
    let whole = |field| row.get(field).map(value::whole);
    let Some(text) = whole("cell_id") else { return Ok(None) };
    if text.to_ascii_uppercase().contains("E+") {
        return Err(bad(row, "cell_id", "was rounded by a spreadsheet: format the column as text and save it again"));
    }
    let number = |field| whole(field).and_then(CellId::parse_number);
    let ungrouped =
        text.contains([',', '.', ' ', '\u{a0}', '\u{202f}']).then(|| value::number(text, Some(' ')).ok()).flatten();
    let Some(cell) =
        number("cell_id").or(ungrouped.filter(|cell| cell.fract() == 0.0 && *cell >= 0.0).map(|cell| cell as u64))
    else {
        return text.parse().map(Some).map_err(|why| bad(row, "cell_id", &format!("is not a cell identity: {why}")));
    };
    // Beside an eNodeB's id, a number below 256 is the cell within it.
    let cell = number("enb_id").filter(|&enb| cell < 256 && enb < 1 << 20).map_or(cell, |enb| enb * 256 + cell);
    let plmn = whole("plmn").map(|plmn| plmn.replace(|c: char| !c.is_ascii_alphanumeric(), ""));
    let network = whole("mcc").zip(whole("mnc")).or_else(|| plmn.as_deref()?.split_at_checked(3));
    let Some((mcc, mnc)) = network else { return Ok(cell.to_string().parse().ok()) };
    // An LTE or NR cell is unique in its network. An older one is unique only in its location area.
    let modern = row
        .get("radio")
        .is_some_and(|radio| ["LTE", "NR", "4G", "5G"].iter().any(|word| radio.to_uppercase().contains(word)));
    let id = CellId::new(mcc, mnc, number("lac").filter(|_| !modern), cell);
    id.map(Some).ok_or_else(|| bad(row, "cell_id", "and its network code are not a cell identity"))
}

pub(super) fn read_position(row: &Row<'_>) -> Result<Point, String> {
    let text = |field| row.get(field).map(|text| text.replace(',', ".")).ok_or_else(|| bad(row, field, "is missing"));
    // In French, west is O.
    let (north, east) = (text("latitude")?, text("longitude")?.replace('O', "W"));
    let Some(latitude) = degrees::parse(&north, Axis::Latitude) else {
        let swapped =
            degrees::parse(&north, Axis::Longitude).is_some() && degrees::parse(&east, Axis::Latitude).is_some();
        return Err(bad(
            row,
            "latitude",
            if swapped {
                "is not a latitude: is it swapped with the longitude?"
            } else {
                "is not a latitude from -90 to 90"
            },
        ));
    };
    let mut longitude = degrees::parse(&east, Axis::Longitude)
        .ok_or_else(|| bad(row, "longitude", "is not a longitude from -180 to 180"))?;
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

/// The azimuth and the opening. A sector with no beamwidth is a full circle.
fn read_beam(row: &Row<'_>, mark: Option<char>) -> Result<(f64, f64), String> {
    const COMPASS: [&str; 16] =
        ["n", "nne", "ne", "ene", "e", "ese", "se", "sse", "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw"];
    let is_omni = |field| row.get(field).is_some_and(|text| text.to_lowercase().starts_with("omni"));
    let angle = |field: &str| -> Result<Option<f64>, String> {
        let Some(text) = row.get(field) else { return Ok(None) };
        let (number, unit) = split_unit(text);
        if let Some(point) =
            COMPASS.iter().position(|&point| point == unit).filter(|_| number.is_empty() && field == "azimuth")
        {
            return Ok(Some(point as f64 * 22.5));
        }
        if !matches!(unit.as_str(), "" | "°" | "º" | "deg" | "degrees") {
            return Err(bad(row, field, "is not an angle in degrees"));
        }
        let value = value::number(number, mark).map_err(|why| bad(row, field, why))?;
        let radians = matches!(row.header.column(field).and_then(|column| column.unit), Some("rad" | "radians"));
        Ok(Some(if radians { value.to_degrees() } else { value }))
    };
    if is_omni("azimuth") || is_omni("beamwidth") {
        return Ok((0.0, 360.0));
    }
    match (angle("azimuth")?, angle("beamwidth")?) {
        (Some(azimuth), _) if !(-180.0..=360.0).contains(&azimuth) => Err(bad(row, "azimuth", "is not from 0 to 360")),
        (_, None | Some(0.0 | 360.0)) => Ok((0.0, 360.0)),
        (_, Some(opening)) if !(1.0..360.0).contains(&opening) => Err(bad(row, "beamwidth", "is not from 1 to 360")),
        (None, Some(_)) => Err(bad(row, "azimuth", "is missing, and a sector with a beamwidth needs one")),
        (Some(azimuth), Some(opening)) => Ok((azimuth.rem_euclid(360.0), opening)),
    }
}

fn read_range(row: &Row<'_>, mark: Option<char>, default_m: Option<f64>) -> Result<f64, String> {
    let (number, unit) = split_unit(row.get("range_m").unwrap_or("0"));
    let unit = if unit.is_empty() {
        row.header.column("range_m").and_then(|column| column.unit).unwrap_or("m")
    } else {
        &unit
    };
    let value = value::number(number, mark).map_err(|why| bad(row, "range_m", why))?;
    let metres = value * metres_in(unit).ok_or_else(|| bad(row, "range_m", "is not in m, km, mi or ft"))?;
    match (metres, default_m) {
        (0.0, Some(default_m)) => Ok(default_m),
        (0.0, None) => Err(bad(row, "range_m", "gives no range: fill it in, or use --default-range")),
        (1.0..=MAX_RANGE_M, _) => Ok((metres * 1000.0).round() / 1000.0),
        _ => Err(bad(row, "range_m", "is not from 1 m to 500 km")),
    }
}
