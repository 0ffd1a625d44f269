//! A GeoPackage, which is an SQLite database with a table for each layer.

use std::io::Write;

use futures_util::TryStreamExt;
use geo_traits::{
    CoordTrait, GeometryCollectionTrait, GeometryTrait, GeometryType, LineStringTrait, MultiPolygonTrait, PolygonTrait,
};
use sqlx::sqlite::{SqliteColumn, SqliteConnectOptions, SqliteRow};
use sqlx::{AssertSqlSafe, Column, ConnectOptions, Row, SqliteConnection, TypeInfo, ValueRef};

use super::rings::no_polygon;
use super::{FILE, Layer, Polygons, Ring, TO_GEOJSON, choose, convert, damaged, is_in_degrees, quoted};
use crate::wire::sheet::{FileError, Findings, Format};

const DEFINITIONS: &str = "SELECT CAST(sql AS TEXT) FROM sqlite_master WHERE sql IS NOT NULL";
/// A view could run for ever, so only tables are read.
const CHECK_TABLES: &str = "SELECT count(*) FROM sqlite_master WHERE type = 'table' AND name IN ('gpkg_geometry_columns', 'gpkg_spatial_ref_sys')";
const LAYERS: &str = "SELECT table_name, column_name, coalesce(definition, '') \
    FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) \
    WHERE table_name IN (SELECT name FROM sqlite_master WHERE type = 'table') \
    AND geometry_type_name NOT LIKE '%POINT' AND geometry_type_name NOT LIKE '%LINESTRING' LIMIT 1000";
/// The least that a point or a ring takes in well-known binary, and what a point usually takes.
const BYTES_PER_POINT: usize = 16;

pub(super) fn read(bytes: &[u8], format: &Format, findings: &mut Findings) -> Result<Layer, FileError> {
    let mut copy = tempfile::NamedTempFile::new().map_err(damaged)?;
    copy.write_all(bytes).map_err(damaged)?;
    let options = SqliteConnectOptions::new()
        .filename(copy.path())
        .read_only(true)
        .immutable(true)
        .pragma("trusted_schema", "OFF");
    let work = async { read_layer(&mut options.connect().await.map_err(damaged)?, format, findings).await };
    // The driver is asynchronous, and this thread may be inside a runtime already.
    let on_its_own = || tokio::runtime::Builder::new_current_thread().build().map_err(damaged)?.block_on(work);
    std::thread::scope(|scope| scope.spawn(on_its_own).join()).map_err(|_| damaged("its contents make no sense"))?
}

async fn read_layer(db: &mut SqliteConnection, format: &Format, findings: &mut Findings) -> Result<Layer, FileError> {
    check_definitions(db).await?;
    if sqlx::query_scalar::<_, i64>(CHECK_TABLES).fetch_one(&mut *db).await.map_err(damaged)? != 2 {
        return Err(convert(
            "it is an SQLite database, and no GeoPackage. If it is a map,",
            super::TO_GEOPACKAGE,
            FILE,
        ));
    }
    let layers: Vec<(String, String, String)> = sqlx::query_as(LAYERS).fetch_all(&mut *db).await.map_err(damaged)?;
    let names = Vec::from_iter(layers.iter().map(|(name, ..)| name.clone()));
    let chosen = choose(&names, format.sheet.as_deref(), findings)?;
    let (name, column, system) = layers.iter().find(|(name, ..)| name == chosen).ok_or_else(|| damaged("no layer"))?;
    // One that states no system is judged by its coordinates.
    if system.contains('[') && !is_in_degrees(system) {
        return Err(convert("it is projected, or not on WGS 84:", TO_GEOJSON, &format!("{FILE} {}", quoted(name))));
    }
    let (select, mut layer) = (format!("SELECT * FROM \"{}\"", name.replace('"', "\"\"")), Layer::default());
    let mut rows = sqlx::query(AssertSqlSafe(select)).fetch(db);
    while let Some(row) = rows.try_next().await.map_err(damaged)? {
        let (shapes, others): (Vec<_>, Vec<_>) =
            row.columns().iter().partition(|each| each.name().eq_ignore_ascii_case(column));
        let blob: Option<&[u8]> =
            shapes.first().and_then(|shape| row.try_get_unchecked(shape.ordinal()).ok()).flatten();
        layer.count_points(blob.map_or(0, <[u8]>::len) / BYTES_PER_POINT)?;
        let feature = layer.geometries.len() + 1;
        let properties: Result<Vec<_>, _> = others.iter().map(|each| property(&row, each, feature)).collect();
        layer.add(properties?, blob.map_or(Ok(Vec::new()), geometry))?;
    }
    Ok(layer)
}

/// The driver panics at a column whose name or type is not UTF-8, so those are checked before any table is read.
async fn check_definitions(db: &mut SqliteConnection) -> Result<(), FileError> {
    match sqlx::query_scalar::<_, String>(DEFINITIONS).fetch_all(db).await {
        Ok(_) => Ok(()),
        Err(sqlx::Error::ColumnDecode { .. }) => Err(damaged("the name of a table or column is not UTF-8")),
        Err(error) => Err(damaged(error)),
    }
}

/// The column's name and its value. SQLite turns a number into text, and a picture or other blob is left empty.
fn property(row: &SqliteRow, column: &SqliteColumn, feature: usize) -> Result<(String, String), FileError> {
    let is_blob = row.try_get_raw(column.ordinal()).is_ok_and(|value| value.type_info().name() == "BLOB");
    let text = match row.try_get_unchecked::<Option<String>, _>(column.ordinal()) {
        Ok(text) => text.unwrap_or_default(),
        Err(_) if is_blob => String::new(),
        Err(_) => return Err(damaged(format!("in feature {feature}, {:?} is not UTF-8", column.name()))),
    };
    Ok((column.name().to_owned(), text))
}

/// A header, whose flags say how long its envelope is, and then well-known binary.
fn geometry(blob: &[u8]) -> Result<Polygons, String> {
    let envelope = match blob {
        [b'G', b'P', _, flags, ..] => [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7)),
        _ => None,
    };
    let binary = envelope.and_then(|bytes| blob.get(8 + bytes..)).ok_or("its geometry is damaged")?;
    let curved =
        |_| "its geometry is damaged, or has curves, which `ogr2ogr -nlt CONVERT_TO_LINEAR` straightens".to_owned();
    polygons(&wkb::reader::read_wkb(binary).map_err(curved)?).ok_or_else(|| no_polygon("point or a line"))
}

fn polygons(geometry: &impl GeometryTrait<T = f64>) -> Option<Polygons> {
    fn rings(polygon: &impl PolygonTrait<T = f64>) -> Vec<Ring> {
        let all = polygon.exterior().into_iter().chain(polygon.interiors());
        all.map(|ring| ring.coords().map(|point| [point.x(), point.y()]).collect()).collect()
    }
    fn simple(geometry: &impl GeometryTrait<T = f64>) -> Option<Polygons> {
        match geometry.as_type() {
            GeometryType::Polygon(polygon) => Some(vec![rings(polygon)]),
            GeometryType::MultiPolygon(parts) => Some(parts.polygons().map(|polygon| rings(&polygon)).collect()),
            _ => None,
        }
    }
    match geometry.as_type() {
        GeometryType::GeometryCollection(parts) => {
            Some(parts.geometries().filter_map(|part| simple(&part)).flatten().collect())
        }
        _ => simple(geometry),
    }
}
