//! The columns of a cell file, and what their values and their neighbours say that their names do not.

use crate::model::metres_in;
use crate::wire::degrees::{self, Axis};
use crate::wire::sheet::value::{number, routing_number, split_unit};
use crate::wire::sheet::{Field, FileError, Header};

pub(super) const COORDINATE_UNITS: &[&str] = &[
    "decimaldegrees",
    "degrees",
    "degres",
    "decimal",
    "wgs84",
    "nad83",
    "deg",
    "dec",
    "dms",
    "dd",
    "west",
    "n",
    "e",
    "w",
];
const ANGLE_UNITS: &[&str] =
    &["degrees", "degres", "radians", "deg", "rad", "true", "truenorth", "tn", "fromnorth", "3db"];
const LENGTH_UNITS: &[&str] =
    &["kilometres", "kilometers", "metres", "meters", "miles", "yards", "feet", "km", "mi", "yd", "ft", "m"];

#[rustfmt::skip]
pub(super) const ESRD: Field =
    Field::new("esrd", &["pani", "esrdesrk", "esrdpani", "paniesrd", "esrdnumber", "pseudoani", "routingdigits"])
        .suspecting(|name, values| mentions(name, &["esrd", "pani"]) || values.iter().all(|value| is_routing_number(value)));

/// What the columns beside a latitude and a longitude may add to them.
#[rustfmt::skip]
pub(super) const POSITION_PARTS: &[Field] = &[
    Field::new("latitude_minutes", &["latitudemin", "latminutes", "latmin", "latm"]),
    Field::new("latitude_seconds", &["latitudesec", "latseconds", "latsec", "lats"]),
    Field::new("latitude_hemisphere", &["latitudedirection", "latitudedir", "lathemisphere", "lathem", "latdirection", "latdir", "latns", "ns"]),
    Field::new("longitude_minutes", &["longitudemin", "longminutes", "lonminutes", "longmin", "lonmin", "longm", "lonm"]),
    Field::new("longitude_seconds", &["longitudesec", "longseconds", "lonseconds", "longsec", "lonsec", "longs", "lons"]),
    Field::new("longitude_hemisphere", &["longitudedirection", "longitudedir", "longhemisphere", "lonhemisphere", "longhem",
        "lonhem", "longdirection", "londirection", "longdir", "londir", "longew", "lonew", "ew"]),
    // In several languages a datum is a date.
    Field::new("geodetic_datum", &["horizontaldatum", "mapdatum", "coordinatesystem", "crs", "srs", "epsg"])
        .or_vaguely(&["datum"], |text| text.starts_with(char::is_alphabetic)),
];

#[rustfmt::skip]
pub(super) const FIELDS: &[Field] = &[
    ESRD,
    // An antenna can be far from its site's equipment, so a cell's own position comes first.
    Field::new("latitude", &["lat", "celllatitude", "celllat", "antennalatitude", "antennalat", "antlat", "sectorlatitude",
        "sectorlat", "sitelatitude", "sitelat", "towerlatitude", "towerlat", "nodeblat", "enodeblat", "latiuke", "lati"])
        .with_units(COORDINATE_UNITS)
        .suspecting(|name, values| name.contains("latit") || (name.starts_with("lat") && values.iter().all(|text| is_number(text))) || (name != "x" && !name.contains("lon") && are_degrees(values, Axis::Latitude))),
    Field::new("longitude", &["long", "lon", "lng", "celllongitude", "celllong", "celllon", "antennalongitude", "antennalon",
        "antlon", "sectorlongitude", "sectorlon", "sitelongitude", "sitelong", "sitelon", "towerlongitude", "towerlong",
        "towerlon", "nodeblon", "enodeblon", "longuke"])
        .with_units(COORDINATE_UNITS)
        .suspecting(|name, values| name.contains("longit") || (name.starts_with("lon") && values.iter().all(|text| is_number(text))) || (name != "y" && !name.contains("lat") && are_degrees(values, Axis::Longitude))),
    Field::new("azimuth", &["azimut", "azymut", "az", "azi", "sectorazimuth", "antennaazimuth", "antazimuth", "txantazimuth",
        "trueazimuth", "antdirection", "antennadirection", "antorientation", "antennaorientation", "sectororientation",
        "sectordirection", "csctrornt"])
        .or_vaguely(&["orientation", "bearing", "direction", "dir"], |text| is_number(text) || is_omni(text) || compass_point(text).is_some())
        .with_units(ANGLE_UNITS)
        .suspecting(|name, _| mentions(name, &["azim", "bearing", "heading"])),
    Field::new("beamwidth", &["hbeamwidth", "horizontalbeamwidth", "horizbeamwidth", "sectorbeamwidth", "antennabeamwidth",
        "antbeamwidth", "txanthorizbeamwidth", "hbw", "hbwd", "hpbw", "sectorwidth"])
        .or_vaguely(&["opening", "ouverture", "beam", "bw"], |text| is_number(text) || is_omni(text))
        .with_units(ANGLE_UNITS)
        .suspecting(|name, _| name.contains("beam") && !name.contains("vert") && !name.starts_with('v')),
    Field::new("range_m", &["range", "radius", "cellrange", "cellradius", "sectorrange", "sectorradius", "avgsectorradius",
        "averagesectorradius", "coverageradius", "maxrange", "portee", "rayon"])
        .or_vaguely(&["coverage"], is_number)
        .with_units(LENGTH_UNITS)
        // A planning tool's calculation radius bounds a computation, and is no range.
        .suspecting(|name, _| mentions(name, &["radius", "range"]) && !name.contains("calc")),
    Field::new("range_unit", &["rangeunits", "radiusunit", "radiusunits"])
        .or_vaguely(&["unit", "units", "uom"], |text| metres_in(&text.to_lowercase()).is_some()),
    Field::new("psap", &["psapname", "psapid", "primarypsap"]).suspecting(|name, _| name.contains("psap")),
    Field::new("morphology", &["morphologyclass", "morphologytype"]),
    Field::new("indoor", &["inbuilding"]),
    Field::new("site", &["sitename", "csitename", "location", "name"]),
    Field::new("house_number", &["hno", "houseno", "house", "streetnumber", "civicnumber"]),
    Field::new("street", &["streetname", "stn", "address", "streetaddress", "siteaddress", "adresse"]),
    Field::new("street_direction", &["predirection", "predirectional", "prefixdirection", "predir", "prd"])
        .or_vaguely(&["direction", "dir"], |text| compass_point(text).is_some()),
    Field::new("street_suffix", &["streettype", "suffix", "sts"]),
    Field::new("street_post_direction", &["postdirection", "postdirectional", "postdir", "pod"]),
    Field::new("community", &["msagcommunity", "city", "town", "municipality", "mcn", "ville"]),
    Field::new("county", &["countyid"]),
    Field::new("state", &["province", "provincecode", "sta"]),
    Field::new("postal_code", &["postcode", "zip", "zipcode"]),
    Field::new("country", &[]),
    Field::new("description", &["locationdescription", "loc"]),
];

pub(super) const STREET: [&str; 4] = ["street", "street_direction", "street_suffix", "street_post_direction"];

pub(super) fn mentions(name: &str, words: &[&str]) -> bool {
    words.iter().any(|word| name.contains(word))
}

fn value_of(text: &str) -> Option<f64> {
    number(split_unit(text).0, Some('.')).ok()
}

fn is_number(text: &str) -> bool {
    value_of(text).is_some()
}

pub(super) fn is_omni(text: &str) -> bool {
    text.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("omni"))
}

/// In degrees.
pub(super) fn compass_point(text: &str) -> Option<f64> {
    const POINTS: [&str; 16] =
        ["n", "nne", "ne", "ene", "e", "ese", "se", "sse", "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw"];
    let words = [("north", "n"), ("south", "s"), ("east", "e"), ("west", "w"), (".", ""), ("-", ""), (" ", "")];
    let letters = words.iter().fold(text.to_lowercase(), |text, (word, letter)| text.replace(word, letter));
    POINTS.iter().position(|&point| point == letters).map(|point| point as f64 * 22.5)
}

/// North American routing numbers are set aside in the exchanges 211 and 511.
fn is_routing_number(text: &str) -> bool {
    routing_number(text).is_ok_and(|digits| matches!(digits.last(7).first(3).value(), 211 | 511))
}

/// No other column of a cell file is measured so finely.
fn are_degrees(values: &[String], axis: Axis) -> bool {
    let is_fine = |text: &String| {
        text.rsplit_once(['.', ',']).is_some_and(|(_, decimals)| decimals.len() >= 3) || text.contains('°')
    };
    values.iter().all(|text| degrees::parse(&text.replace(',', "."), axis).is_some()) && values.iter().any(is_fine)
}

pub(super) fn judge(header: &mut Header) {
    judge_direction(header);
    judge_beamwidth(header);
    if !header.has("street") {
        STREET.iter().for_each(|field| header.release(field));
    }
}

pub(super) fn judge_position(header: &mut Header) -> Result<(), FileError> {
    for axis in ["latitude", "longitude"] {
        let Some(place) = header.column(axis).map(|column| column.place).or(header.suspect(axis)) else { continue };
        let label = header.label(place);
        if mentions(&header.name(place), &["nad27", "ed50", "osgb"]) {
            return Err(FileError(format!(
                "column {label} is not in WGS 84, and can be hundreds of metres out: convert it first"
            )));
        }
        let is_whole = header.samples(place).iter().all(|text| text.trim_start_matches('-').parse::<u8>().is_ok());
        let next = header.unread().find(|&next| next == place + 1 && header.mostly(next, is_number));
        if let Some(next) = next.filter(|_| is_whole && header.has(axis) && !header.has(&format!("{axis}_minutes"))) {
            let [minutes, seconds] = [("minutes", next), ("seconds", next + 1)]
                .map(|(part, at)| format!("--column {axis}_{part}={}", at + 1));
            header.doubt(format!(
                "column {label} has only whole degrees: if the next two hold the rest, add {minutes} {seconds}"
            ));
        }
    }
    Ok(())
}

/// `Direction` is a street's as often as an antenna's.
fn judge_direction(header: &mut Header) {
    let Some(place) = header.guessed("azimuth").filter(|&place| header.name(place).starts_with("dir")) else { return };
    let (label, flag, values) = (header.label(place), header.flag("azimuth", place), header.samples(place));
    if values.iter().any(|value| is_number(value) || is_omni(value)) {
        return;
    }
    if header.has("street") || header.has("house_number") {
        header.pass_over(place);
        if !header.has("street_direction") && !header.is_settled("street_direction") {
            header.assign("street_direction", place, None);
        }
        header.doubt(format!(
            "column {label} holds compass points beside an address, so it is taken for the street's direction and not \
             for the azimuth: {flag} reads it as the antenna's"
        ));
    } else {
        header.doubt(format!(
            "column {label} is read as the antenna's azimuth: if it is a street's direction, add --column azimuth="
        ));
    }
}

/// `BW` is a channel's bandwidth as often as a beam's width.
fn judge_beamwidth(header: &mut Header) {
    const CHANNEL_MHZ: [f64; 19] =
        [0.2, 1.25, 1.4, 3.0, 3.84, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0, 40.0, 50.0, 60.0, 70.0, 75.0, 80.0, 90.0, 100.0];
    let Some(place) = header.guessed("beamwidth") else { return };
    let (label, flag) = (header.label(place), header.flag("beamwidth", place));
    let values: Vec<f64> =
        header.samples(place).iter().filter_map(|text| value_of(text)).filter(|&it| it != 0.0).collect();
    let all = |is_so: fn(f64) -> bool| !values.is_empty() && values.iter().all(|&value| is_so(value));
    let is_bare_bw = header.name(place) == "bw";
    let has_channels =
        header.unread().any(|other| mentions(&header.name(other), &["arfcn", "band", "freq", "channel", "pci"]));
    let could_be_channels = all(|value| CHANNEL_MHZ.contains(&value) || value > 360.0)
        || header.samples(place).iter().any(|text| text.to_lowercase().ends_with("hz"));
    if is_bare_bw && could_be_channels && (has_channels || !all(|value| (60.0..=360.0).contains(&value))) {
        header.pass_over(place);
        header.doubt(format!(
            "column {label} holds what look like channel bandwidths, so it is not read: if it is the beamwidth in degrees, add {flag}"
        ));
    } else if (is_bare_bw && (could_be_channels || has_channels))
        || (all(|value| value <= 20.0) && !is_in_radians(header, "beamwidth"))
    {
        header.doubt(format!(
            "column {label} is read as the horizontal beamwidth in degrees: if it is a channel's bandwidth or the vertical \
             beamwidth, add --column beamwidth="
        ));
    }
}

pub(super) fn is_in_radians(header: &Header, field: &str) -> bool {
    header.column(field).is_some_and(|column| matches!(column.unit, Some("rad" | "radians")))
}
