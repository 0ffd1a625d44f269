//! GeoJSON. Each part is measured before it is parsed, as a short text can stand for a great deal of memory.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{FILE, Layer, MAX_FEATURES, Polygons, TO_GEOJSON, convert, within};
use crate::geo::is_wgs84;
use crate::model::{Psap, ServiceArea, printable};
use crate::wire::sheet::FileError;

const MAX_PROPERTIES_BYTES: usize = 1 << 20;

/// A collection, a feature or a geometry.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Object<'a> {
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(borrow)]
    crs: Option<&'a RawValue>,
    features: Option<Members<'a>>,
    properties: Option<&'a RawValue>,
    geometry: Option<&'a RawValue>,
    geometries: Option<Members<'a>>,
    coordinates: Option<&'a RawValue>,
    /// Esri's own JSON has this.
    geometry_type: Option<&'a RawValue>,
    /// An Esri server sets it on a page that is not the last.
    exceeded_transfer_limit: Option<bool>,
}

/// A list's items, unparsed, and at most one more than is allowed.
struct Members<'a>(Vec<&'a RawValue>);

impl<'de: 'a, 'a> Deserialize<'de> for Members<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<Self, S::Error> {
        while let Some(item) = items.next_element()? {
            if self.0.len() <= MAX_FEATURES {
                self.0.push(item);
            }
        }
        Ok(self)
    }
}

fn unreadable(error: serde_json::Error) -> FileError {
    FileError(format!("it is not GeoJSON: {}", printable(&error.to_string(), 200)))
}

pub(super) fn read(text: &str) -> Result<Layer, FileError> {
    let mut layer = Layer::default();
    // Some tools write a feature on each line, with no collection around them.
    for object in
        text.split('\u{1e}').flat_map(|part| serde_json::Deserializer::from_str(part).into_iter::<Object<'_>>())
    {
        let object = object.map_err(unreadable)?;
        let own = properties(object.properties)?;
        if object.exceeded_transfer_limit == Some(true)
            || own.get("exceededTransferLimit").is_some_and(|it| it == "true")
        {
            return Err(FileError(
                "its server says that it is only the first page (exceededTransferLimit): download the whole layer"
                    .to_owned(),
            ));
        }
        check_system(object.crs)?;
        match (object.kind.as_deref(), &object.features) {
            (Some("FeatureCollection"), Some(Members(features))) => {
                within(features.len(), MAX_FEATURES, "features")?;
                for feature in features {
                    add(&mut layer, &serde_json::from_str(feature.get()).map_err(unreadable)?)?;
                }
            }
            (Some("Feature"), _) => add(&mut layer, &object)?,
            (Some("Topology"), _) => {
                return Err(convert("it is TopoJSON:", "ogr2ogr -f GPKG -a_srs EPSG:4326 new.gpkg", FILE));
            }
            _ if object.geometry_type.is_some() => return Err(convert("it is Esri's own JSON:", TO_GEOJSON, FILE)),
            _ => return Err(FileError("it is neither a GeoJSON FeatureCollection nor a Feature".to_owned())),
        }
    }
    Ok(layer)
}

fn add(layer: &mut Layer, feature: &Object<'_>) -> Result<(), FileError> {
    let geometry = feature.geometry.map_or("null", RawValue::get);
    // A point is a bracket and at most four numbers. Rings count as points too, which is near enough.
    let [brackets, commas] = [b'[', b','].map(|mark| memchr::memchr_iter(mark, geometry.as_bytes()).count());
    layer.count_points(brackets.max(commas / 4))?;
    layer.add(properties(feature.properties)?, read_geometry(geometry, true))
}

fn properties(object: Option<&RawValue>) -> Result<BTreeMap<String, String>, FileError> {
    let text = object.map_or("{}", RawValue::get);
    within(text.len(), MAX_PROPERTIES_BYTES, "bytes in the properties of one feature")?;
    let as_text = |(name, value): (String, Value)| match value {
        Value::Null => (name, String::new()),
        Value::String(text) => (name, text),
        other => (name, other.to_string()),
    };
    Ok(serde_json::from_str::<BTreeMap<_, _>>(text).map_err(unreadable)?.into_iter().map(as_text).collect())
}

fn check_system(crs: Option<&RawValue>) -> Result<(), FileError> {
    let crs = properties(crs)?.remove("properties").and_then(|text| serde_json::from_str::<Value>(&text).ok());
    let Some(name) = crs.as_ref().and_then(|crs| crs["name"].as_str()) else { return Ok(()) };
    let code = name.rsplit([':', '/']).next().unwrap_or_default();
    if is_wgs84(code) || matches!(code, "CRS84" | "CRS83") {
        return Ok(());
    }
    Err(convert(&format!("its coordinate system is {:?}, and not WGS 84:", printable(name, 80)), TO_GEOJSON, FILE))
}

fn read_geometry(text: &str, is_whole: bool) -> Result<Polygons, String> {
    const NO_RINGS: &str = "its coordinates are not rings of numbers";
    let Some(geometry) = serde_json::from_str::<Option<Object<'_>>>(text).map_err(|_| NO_RINGS)? else {
        return Ok(Vec::new());
    };
    let text = geometry.coordinates.map_or("[]", RawValue::get);
    let polygons: serde_json::Result<Vec<Vec<Vec<Vec<f64>>>>> = match geometry.kind.as_deref().unwrap_or_default() {
        "Polygon" => serde_json::from_str(text).map(|rings| vec![rings]),
        "MultiPolygon" => serde_json::from_str(text),
        "GeometryCollection" if is_whole => {
            let parts = geometry.geometries.iter().flat_map(|members| &members.0);
            return Ok(parts.map(|part| read_geometry(part.get(), false)).collect::<Result<Vec<_>, _>>()?.concat());
        }
        // Clipping a layer leaves stray lines and points beside its polygons.
        "Point" | "MultiPoint" | "LineString" | "MultiLineString" if !is_whole => return Ok(Vec::new()),
        other => return Err(super::rings::no_polygon(&printable(other, 30))),
    };
    let ring = |ring: Vec<Vec<f64>>| ring.iter().map(|point| point.first_chunk().copied()).collect::<Option<_>>();
    let polygons = polygons.map_err(|_| NO_RINGS)?.into_iter().map(|rings| rings.into_iter().map(ring).collect());
    Ok(polygons.collect::<Option<_>>().ok_or("a point lacks a coordinate")?)
}

/// A file that imports back unchanged.
pub fn export<'a>(psaps: impl IntoIterator<Item = &'a Psap>) -> Value {
    let mut features = Vec::new();
    for Psap { name, uri, backup, areas, .. } in psaps {
        let undated =
            (uri.is_some() || areas.is_empty()).then(|| ServiceArea { uri: uri.clone(), ..Default::default() });
        features.extend(undated.iter().chain(areas).map(|ServiceArea { uri, effective, expires, polygons }| {
            json!({
                "type": "Feature",
                "properties": {"psap": name, "uri": uri, "backup": backup, "effective": effective, "expire": expires, "uri_only": polygons.is_empty()},
                "geometry": (!polygons.is_empty()).then(|| json!({"type": "MultiPolygon", "coordinates": polygons})),
            })
        }));
    }
    json!({"type": "FeatureCollection", "features": features})
}
