//! A map layer as a GIS office saves it: features, each with its properties and its polygons.

mod geojson;
mod geopackage;
mod rings;
mod shapefile;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use self::geojson::export;
pub(super) use self::rings::{SWAP, check_coordinates, crossing, tidied};
use crate::model::printable;
use crate::wire::sheet::{self, FileError, Findings, Format};

const MAX_POINTS: usize = 5_000_000;
const MAX_FEATURES: usize = 200_000;
const MAX_TITLES: usize = 1024;
/// Features times the names of their properties.
const MAX_VALUES: usize = 10_000_000;
const MAX_TEXT_BYTES: usize = 256 << 20;

/// In a cure, this stands for the file's name.
pub const FILE: &str = "OLD_FILE";
const TO_GEOJSON: &str = "ogr2ogr -f GeoJSON -t_srs EPSG:4326 new.geojson";
/// GeoJSON holds only one layer.
const TO_GEOPACKAGE: &str = "ogr2ogr -f GPKG -t_srs EPSG:4326 new.gpkg";

pub(super) type Ring = Vec<[f64; 2]>;
/// The rings of each are in any order, until they are tidied.
pub(super) type Polygons = Vec<Vec<Ring>>;

/// It counts what it is given, so that no reader can pass a limit.
#[derive(Default)]
pub(super) struct Layer {
    /// Each property's name, and its place in a row.
    titles: BTreeMap<String, usize>,
    rows: Vec<Vec<String>>,
    /// The error is why the feature is bad.
    pub(super) geometries: Vec<Result<Polygons, String>>,
    points: usize,
    text_bytes: usize,
}

impl Layer {
    /// To be called before the points are put in memory.
    fn count_points(&mut self, count: usize) -> Result<(), FileError> {
        self.points = self.points.saturating_add(count);
        within(self.points, MAX_POINTS, "points: simplify it, or split it")
    }

    fn add(
        &mut self,
        properties: impl IntoIterator<Item = (String, String)>,
        geometry: Result<Polygons, String>,
    ) -> Result<(), FileError> {
        let mut row = Vec::new();
        for (title, value) in properties {
            self.text_bytes += value.len();
            let next = self.titles.len();
            let place = *self.titles.entry(title).or_insert(next);
            within(self.titles.len(), MAX_TITLES, "names of properties")?;
            row.resize(row.len().max(place + 1), String::new());
            row[place] = value;
        }
        self.rows.push(row);
        self.geometries.push(geometry);
        within(self.rows.len(), MAX_FEATURES, "features")?;
        within(self.text_bytes, MAX_TEXT_BYTES, "bytes of properties")?;
        within(
            self.rows.len() * self.titles.len(),
            MAX_VALUES,
            "values of properties: leave out those that are not needed",
        )
    }

    /// The titles, and a row for each feature.
    pub(super) fn take_table(&mut self) -> (Vec<String>, Vec<Vec<String>>) {
        let in_order = |mut row: Vec<String>| {
            self.titles.values().map(|&place| row.get_mut(place).map(std::mem::take).unwrap_or_default()).collect()
        };
        (self.titles.keys().cloned().collect(), std::mem::take(&mut self.rows).into_iter().map(in_order).collect())
    }
}

fn within(count: usize, limit: usize, what: &str) -> Result<(), FileError> {
    if count > limit { Err(FileError(format!("it has more than {limit} {what}"))) } else { Ok(()) }
}

/// `None` for a file that is no map, and so may be a table.
pub(super) fn read(bytes: &[u8], format: &Format, findings: &mut Findings) -> Result<Option<Layer>, FileError> {
    // The libraries trust some of what a file says of itself.
    let guarded = |read: &mut dyn FnMut() -> Result<Option<Layer>, FileError>| {
        catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(damaged("its contents make no sense")))
    };
    match bytes {
        [b'P', b'K', 3, 4, ..] => guarded(&mut || shapefile::read_zip(bytes, format, findings)),
        _ if bytes.starts_with(b"SQLite format 3") => {
            guarded(&mut || geopackage::read(bytes, format, findings).map(Some))
        }
        [0, 0, 0x27, 0x0a, ..] => {
            Err(convert("it is one part of a Shapefile. Zip it with its .shx, .dbf and .prj, or", TO_GEOJSON, FILE))
        }
        [b'f', b'g', b'b', ..] => Err(convert("it is FlatGeobuf:", TO_GEOJSON, FILE)),
        _ if sheet::is_workbook(bytes) => Ok(None),
        _ => {
            let mut decoding = Findings::default();
            let text = sheet::decode(bytes, format, &mut decoding)?;
            match text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{1e}').chars().next() {
                Some('{') => {
                    findings.doubts.append(&mut decoding.doubts);
                    geojson::read(&text).map(Some)
                }
                Some('<') => Err(convert("it is XML, such as KML or GML:", TO_GEOPACKAGE, FILE)),
                _ => Ok(None),
            }
        }
    }
}

/// The cure for a file that is a geodatabase's folder, which cannot be read at all.
pub fn folder_cure() -> FileError {
    convert("it is a folder. If it is a geodatabase,", TO_GEOPACKAGE, FILE)
}

fn convert(why: &str, command: &str, source: &str) -> FileError {
    FileError(format!("{why} convert it with `{command} {source}`, and import the new file"))
}

fn damaged(why: impl ToString) -> FileError {
    FileError(format!(
        "it cannot be read ({}): export the layer again, perhaps as GeoJSON",
        printable(&why.to_string(), 200)
    ))
}

/// Whether a coordinate system, in well-known text, is in degrees on a datum within a few metres of WGS 84.
fn is_in_degrees(definition: &str) -> bool {
    const DATUMS: [&str; 9] = [
        "WGS84",
        "WGS1984",
        "NAD83",
        "NORTHAMERICAN1983",
        "NORTHAMERICANDATUM1983",
        "NAD1983",
        "ETRS89",
        "ETRS1989",
        "EUROPEANTERRESTRIAL",
    ];
    let plain = definition.to_ascii_uppercase().replace([' ', '_', '-'], "");
    // Other datums name WGS 84 too, as the spheroid or in their shift to it.
    let names = plain.split("SPHEROID").next().and_then(|start| start.split("ELLIPSOID").next()).unwrap_or_default();
    plain.contains("GEOG") && !plain.contains("PROJC") && DATUMS.iter().any(|datum| names.contains(datum))
}

/// The layer that is `wanted`, or the only one, or NENA's.
fn choose<'a>(names: &'a [String], wanted: Option<&str>, findings: &mut Findings) -> Result<&'a String, FileError> {
    let plain = |name: &str| name.rsplit('/').next().unwrap_or(name).to_lowercase().replace([' ', '_', '-'], "");
    let only = |fits: &dyn Fn(&str) -> bool| match Vec::from_iter(names.iter().filter(|name| fits(&plain(name))))[..] {
        [name] => Some(name),
        _ => None,
    };
    let of_nena = || {
        let named = ["psappolygon", "psapboundary", "psap", "serviceboundary"].iter();
        named.into_iter().find_map(|word| only(&|name| name.contains(word)))
    };
    let chosen = match wanted {
        Some(wanted) => names.iter().find(|name| *name == wanted).or_else(|| only(&|name| name == plain(wanted))),
        None => only(&|_| true).or_else(of_nena),
    };
    let list = printable(&names.join(", "), 600);
    let chosen =
        chosen.ok_or_else(|| FileError(format!("choose its layer of PSAPs with --layer. It has these: {list}")))?;
    if names.len() > 1 {
        findings.notes.push(format!("read layer {:?} only: choose another with --layer", printable(chosen, 120)));
    }
    Ok(chosen)
}

/// As one word for a shell.
pub fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    if word.chars().all(is_plain) {
        word.to_owned()
    } else {
        format!("'{}'", printable(word, 1000).replace('\'', r"'\''"))
    }
}
