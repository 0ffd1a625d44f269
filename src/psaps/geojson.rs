//! GeoJSON as GIS offices save it: its features as rows of properties, each with its polygons.

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::geo::is_wgs84;
use crate::model::{Psap, ServiceArea, printable};
use crate::wire::sheet::FileError;

const MAX_POINTS: usize = 5_000_000;
pub(super) const CONVERT: &str = "convert it with `ogr2ogr -f GeoJSON -t_srs EPSG:4326 new.geojson OLD`";
pub(super) const SWAP: &str = "GeoJSON puts the longitude first: swap them with `ogr2ogr -f GeoJSON -ct \
    \"+proj=axisswap +order=2,1\" -t_srs EPSG:4326 new.geojson OLD`, or export the layer again";

pub(super) type Polygons = Vec<Vec<Vec<[f64; 2]>>>;

pub(super) struct Feature {
    pub(super) properties: Map<String, Value>,
    /// The error is why the row is bad.
    pub(super) polygons: Result<Polygons, String>,
}

/// A collection, a feature or a geometry.
#[derive(Deserialize)]
struct Object<'a> {
    #[serde(rename = "type")]
    kind: Option<String>,
    crs: Option<Value>,
    #[serde(borrow)]
    features: Option<Vec<Object<'a>>>,
    properties: Option<Map<String, Value>>,
    geometry: Option<Box<Object<'a>>>,
    geometries: Option<Vec<Object<'a>>>,
    coordinates: Option<&'a RawValue>,
}

pub(super) fn read(text: &str) -> Result<Vec<Feature>, FileError> {
    let unreadable = |error| FileError(format!("it is not GeoJSON: {}", printable(&format!("{error}"), 200)));
    let (mut features, mut points) = (Vec::new(), 0);
    // Some tools write a feature on each line, with no collection around them.
    for object in serde_json::Deserializer::from_str(text).into_iter::<Object<'_>>() {
        let mut object = object.map_err(unreadable)?;
        check_system(object.crs.as_ref())?;
        let members = match (object.kind.as_deref(), object.features.take()) {
            (Some("FeatureCollection"), Some(members)) => members,
            (Some("Feature"), _) => vec![object],
            _ => return Err(FileError(format!("it is neither a GeoJSON FeatureCollection nor a Feature: {CONVERT}"))),
        };
        for Object { properties, geometry, .. } in members {
            let polygons = geometry.map_or(Ok(Vec::new()), |geometry| read_geometry(&geometry));
            points += polygons.iter().flatten().flatten().map(Vec::len).sum::<usize>();
            if points > MAX_POINTS {
                return Err(FileError(format!("it has more than {MAX_POINTS} points: simplify it, or split it")));
            }
            features.push(Feature { properties: properties.unwrap_or_default(), polygons });
        }
    }
    Ok(features)
}

fn check_system(crs: Option<&Value>) -> Result<(), FileError> {
    let Some(name) = crs.and_then(|crs| crs["properties"]["name"].as_str()) else { return Ok(()) };
    let code = name.rsplit([':', '/']).next().unwrap_or_default();
    if is_wgs84(code) || matches!(code, "CRS84" | "CRS83") {
        return Ok(());
    }
    Err(FileError(format!("its coordinate system is {:?}, and not WGS 84: {CONVERT}", printable(name, 80))))
}

fn read_geometry(geometry: &Object<'_>) -> Result<Polygons, String> {
    let text = geometry.coordinates.map_or("[]", RawValue::get);
    let polygons: serde_json::Result<Vec<Vec<Vec<Vec<f64>>>>> = match geometry.kind.as_deref().unwrap_or_default() {
        "Polygon" => serde_json::from_str(text).map(|rings| vec![rings]),
        "MultiPolygon" => serde_json::from_str(text),
        // Clipping a layer leaves stray lines and points beside its polygons.
        "GeometryCollection" => {
            let areas = geometry
                .geometries
                .iter()
                .flatten()
                .filter(|each| each.kind.as_deref().is_some_and(|kind| kind.ends_with("Polygon")));
            return Ok(areas.map(read_geometry).collect::<Result<Vec<_>, _>>()?.concat());
        }
        other => {
            return Err(format!(
                "its geometry is a {:?}, and a boundary is a Polygon or a MultiPolygon",
                printable(other, 30)
            ));
        }
    };
    let polygons = polygons.map_err(|_| "its coordinates are not rings of numbers")?;
    polygons
        .iter()
        .filter(|rings| !rings.is_empty())
        .map(|rings| rings.iter().map(|ring| read_ring(ring)).collect())
        .collect()
}

/// Drops any height, and closes the ring.
fn read_ring(ring: &[Vec<f64>]) -> Result<Vec<[f64; 2]>, String> {
    let mut points: Vec<[f64; 2]> = ring
        .iter()
        .map(|point| point.first_chunk().copied())
        .collect::<Option<_>>()
        .ok_or("a point lacks a coordinate")?;
    points.extend(points.first().copied().filter(|first| Some(first) != points.last()));
    if points.len() < 4 { Err("a ring has fewer than three corners".to_owned()) } else { Ok(points) }
}

/// A mistake in the coordinates is the whole file's, so no flag skips it.
pub(super) fn check_coordinates(polygons: &Polygons) -> Result<(), String> {
    for &[x, y] in polygons.iter().flatten().flatten() {
        match (x.abs(), y.abs()) {
            (..=180.0, ..=90.0) if y > -60.0 => {}
            // No emergency service has a boundary in Antarctica.
            (..=90.0, ..=180.0) => {
                return Err(format!("[{x}, {y}] looks like a latitude and then a longitude. {SWAP}"));
            }
            _ => {
                return Err(format!(
                    "[{x}, {y}] is not in degrees, so the file is projected: {CONVERT}, adding -s_srs with its own system"
                ));
            }
        }
    }
    if polygons.iter().flatten().flat_map(|ring| ring.windows(2)).any(|edge| (edge[0][0] - edge[1][0]).abs() > 180.0) {
        return Err(
            "an edge crosses the 180th meridian: cut the polygon there, as `ogr2ogr -wrapdateline` does".to_owned()
        );
    }
    Ok(())
}

/// A file that imports back unchanged.
pub fn export<'a>(psaps: impl IntoIterator<Item = &'a Psap>) -> Value {
    let mut features = Vec::new();
    for Psap { name, uri, areas } in psaps {
        if uri.is_some() || areas.is_empty() {
            features.push(json!({"type": "Feature", "properties": {"psap": name, "uri": uri}, "geometry": null}));
        }
        features.extend(areas.iter().map(|ServiceArea { uri, effective, expires, polygons }| {
            json!({
                "type": "Feature",
                "properties": {"psap": name, "uri": uri, "effective": effective, "expire": expires},
                "geometry": {"type": "MultiPolygon", "coordinates": polygons},
            })
        }));
    }
    json!({"type": "FeatureCollection", "features": features})
}
