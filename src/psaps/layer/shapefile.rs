//! A Shapefile in a zip archive.

use std::io::{Cursor, Read};

use shapefile::dbase::encoding::EncodingRs;
use shapefile::dbase::{FieldValue, ReaderBuilder};
use shapefile::record::traits::HasXY;
use shapefile::{PolygonRing, Shape, ShapeReader};
use zip::ZipArchive;

use super::{
    FILE, Layer, MAX_POINTS, Polygons, Ring, TO_GEOJSON, TO_GEOPACKAGE, choose, convert, damaged, is_in_degrees,
    quoted, within,
};
use crate::wire::sheet::{FileError, Findings, Format};

/// A point with a height and a measure takes 32 bytes.
const MAX_MEMBER_BYTES: usize = 32 * MAX_POINTS;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

/// `None` for an archive that is no map, and so may be a workbook.
pub(super) fn read_zip(bytes: &[u8], format: &Format, findings: &mut Findings) -> Result<Option<Layer>, FileError> {
    let Ok(mut archive) = ZipArchive::new(Cursor::new(bytes)) else { return Ok(None) };
    let mut names =
        Vec::from_iter((0..archive.len()).filter_map(|place| Some(archive.name_for_index(place)?.ok()?.to_string())));
    // macOS adds a file of its own for each real one.
    names.retain(|name| !name.starts_with("__MACOSX"));
    let ending_in = |suffix: &'static str| names.iter().filter(move |name| name.to_ascii_lowercase().ends_with(suffix));
    let inside = |name: &str| format!("/vsizip/{FILE}/{}", quoted(name));
    let stems = Vec::from_iter(ending_in(".shp").map(|name| name[..name.len() - 4].to_owned()));
    if stems.is_empty() {
        let folder = names.iter().find_map(|name| Some(("a geodatabase", &name[..name.find(".gdb/")? + 4])));
        let kinds = [(".kml", "KML"), (".gpkg", "a GeoPackage"), (".geojson", "GeoJSON")];
        let file = || kinds.into_iter().find_map(|(suffix, kind)| Some((kind, ending_in(suffix).next()?.as_str())));
        return match folder.or_else(file) {
            Some(("KML", _)) => Err(convert("it is KMZ:", TO_GEOPACKAGE, FILE)),
            Some((kind, name)) => Err(convert(&format!("it is {kind} in an archive:"), TO_GEOPACKAGE, &inside(name))),
            None => Ok(None),
        };
    }
    let stem = choose(&stems, format.sheet.as_deref(), findings)?;
    let mut part = |suffix: &str| {
        let name = names.iter().find(|name| name.eq_ignore_ascii_case(&format!("{stem}.{suffix}")));
        name.map(|name| member(&mut archive, name)).transpose()
    };
    let source = inside(ending_in(".shp").find(|name| name[..name.len() - 4] == **stem).map_or("", String::as_str));
    if part("prj")?.is_some_and(|system| !is_in_degrees(&String::from_utf8_lossy(&system))) {
        return Err(convert("it is projected, or not on WGS 84:", TO_GEOJSON, &source));
    }
    let (shapes, index, page) = (part("shp")?.unwrap_or_default(), part("shx")?, part("cpg")?);
    let table = part("dbf")?.ok_or_else(|| damaged("the Shapefile lacks its .dbf, which holds the names"))?;
    let label = format.encoding.clone().or(page.map(|page| String::from_utf8_lossy(&page).trim().to_owned()));
    let layer = read(&shapes, index.as_deref(), &table, encoding(label, &table))?;
    // A cure must name the file inside the archive.
    let misplaced = layer.geometries.iter().flatten().find_map(|polygons| super::check_coordinates(polygons).err());
    misplaced.map_or(Ok(Some(layer)), |why| Err(FileError(why.replace(FILE, &source))))
}

fn member(archive: &mut Archive<'_>, name: &str) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    archive
        .by_name(name)
        .map_err(damaged)?
        .take(MAX_MEMBER_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(damaged)?;
    within(bytes.len(), MAX_MEMBER_BYTES, "bytes in one part of the Shapefile: simplify it, or split it")?;
    Ok(bytes)
}

/// Esri names a code page by its number alone. With no name, text that is valid UTF-8 is taken for it.
fn encoding(label: Option<String>, table: &[u8]) -> &'static encoding_rs::Encoding {
    let by_label = |label: String| {
        let numbered = format!("windows-{}", label.trim_start_matches("ANSI "));
        [label, numbered].iter().find_map(|label| encoding_rs::Encoding::for_label(label.as_bytes()))
    };
    let header_bytes = table.get(8..10).map_or(0, |size| usize::from(size[0]) | usize::from(size[1]) << 8);
    let is_utf8 = table.get(header_bytes..).is_some_and(|records| str::from_utf8(records).is_ok());
    label.and_then(by_label).unwrap_or(if is_utf8 { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 })
}

fn read(
    shapes: &[u8],
    index: Option<&[u8]>,
    table: &[u8],
    encoding: &'static encoding_rs::Encoding,
) -> Result<Layer, FileError> {
    let mut shapes = match index {
        Some(index) => ShapeReader::with_shx(Cursor::new(shapes), Cursor::new(index)),
        None => ShapeReader::new(Cursor::new(shapes)),
    }
    .map_err(damaged)?;
    let mut table =
        ReaderBuilder::new().with_encoding(EncodingRs::from(encoding)).build(Cursor::new(table)).map_err(damaged)?;
    let (mut layer, mut records) = (Layer::default(), table.iter_records());
    // The library skips a deleted row and not its shape, which would give each later PSAP its neighbour's boundary.
    let uneven =
        || damaged("its shapes and its rows differ in number, as when rows were deleted and it was not packed");
    for shape in shapes.iter_shapes() {
        let (geometry, record) =
            (polygons(shape.map_err(damaged)?), records.next().ok_or_else(uneven)?.map_err(damaged)?);
        layer.count_points(geometry.iter().flatten().flatten().map(Vec::len).sum())?;
        layer.add(record.into_iter().map(|(name, value)| (name, text(value))), geometry)?;
    }
    records.next().map_or(Ok(layer), |_| Err(uneven()))
}

/// A shape's rings come as one polygon, since which way they wind is not to be trusted.
fn polygons(shape: Shape) -> Result<Polygons, String> {
    fn flat<P: HasXY>(rings: &[PolygonRing<P>]) -> Polygons {
        let ring = |ring: &PolygonRing<P>| ring.points().iter().map(|point| [point.x(), point.y()]).collect::<Ring>();
        vec![rings.iter().map(ring).collect()]
    }
    match shape {
        Shape::NullShape => Ok(Vec::new()),
        Shape::Polygon(polygon) => Ok(flat(polygon.rings())),
        Shape::PolygonM(polygon) => Ok(flat(polygon.rings())),
        Shape::PolygonZ(polygon) => Ok(flat(polygon.rings())),
        other => Err(super::rings::no_polygon(&other.shapetype().to_string())),
    }
}

fn text(value: FieldValue) -> String {
    match value {
        FieldValue::Character(Some(text)) | FieldValue::Memo(text) => text,
        FieldValue::Numeric(Some(number)) | FieldValue::Double(number) => number.to_string(),
        FieldValue::Integer(number) => number.to_string(),
        FieldValue::Logical(Some(flag)) => flag.to_string(),
        FieldValue::Date(Some(date)) => date.to_string(),
        FieldValue::DateTime(moment) => moment.date().to_string(),
        _ => String::new(),
    }
}
