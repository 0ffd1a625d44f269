//! `shape`: every way in which a server says where a caller is, and how large the area.

use crate::geo::{Circle, Ellipse, Point, Shape, Wedge, is_wgs84};
use crate::model::{metres_in, printable};
use crate::wire::degrees::{self, Axis};
use crate::wire::xml::Element;

const MAX_PARTS: usize = 64;
const SHAPES: [&str; 9] = [
    "Point",
    "CircularArea",
    "EllipticalArea",
    "CircularArcArea",
    "Polygon",
    "LinearRing",
    "Box",
    "MultiPolygon",
    "MultiPoint",
];

pub(super) struct Area {
    pub(super) shape: Shape,
    /// The shape is a circle drawn round an area that has several parts, or a hole.
    pub(super) is_enclosure: bool,
    pub(super) altitude_m: Option<f64>,
}

pub(super) fn read_area(shape: Element<'_>) -> Result<Area, String> {
    let Some(area) = shape.all_children().find(is_shape) else {
        return Err(match shape.all_children().next() {
            Some(other) => format!("the shape {} is not an area", printable(other.name(), 32)),
            None => "its shape is empty".to_owned(),
        });
    };
    check_datum(shape)?;
    check_datum(area)?;
    let members: Vec<_> = match area.is("MultiPolygon") || area.is("MultiPoint") {
        true => area.children().filter(is_shape).take(MAX_PARTS + 1).collect(),
        false => vec![area],
    };
    if !(1..=MAX_PARTS).contains(&members.len()) {
        return Err(format!("a {} has 1 to {MAX_PARTS} parts", area.name()));
    }
    let mut parts = members.iter().map(|&member| read_part(member)).collect::<Result<Vec<_>, _>>()?;
    let has_hole =
        |member: &Element<'_>| member.child("outerBoundaryIs").and(member.child("innerBoundaryIs")).is_some();
    let is_enclosure = parts.len() > 1 || members.iter().any(has_hole);
    let shape = match is_enclosure {
        true => Shape::Circle(Shape::enclosing(&parts).map_err(|error| error.to_string())?),
        false => parts.swap_remove(0),
    };
    let altitude_m = area.child("coord").and_then(|coord| coord.number("Z")).filter(|&z| z != 0.0);
    Ok(Area { shape, is_enclosure, altitude_m })
}

fn is_shape(element: &Element<'_>) -> bool {
    SHAPES.iter().any(|name| element.is(name))
}

fn check_datum(element: Element<'_>) -> Result<(), String> {
    let Some(name) = element.attribute("srsName") else { return Ok(()) };
    let code = name.trim_end_matches('/').rsplit(['#', ':', '/', ' ']).next().unwrap_or_default();
    // 4004 names no datum. The specifications' examples carry it, and servers that mean WGS 84 have copied them.
    if is_wgs84(&name) || is_wgs84(code) || code == "4004" {
        return Ok(());
    }
    Err(format!("its srsName {:?} is not WGS 84: set the server to answer in EPSG 4326", printable(&name, 64)))
}

fn read_part(area: Element<'_>) -> Result<Shape, String> {
    check_datum(area)?;
    let name = area.name();
    let number = |field: &str| area.number(field).ok_or_else(|| format!("{name} has no {field} that is a number"));
    let size = |field| Ok::<_, String>(number(field)? * read_unit(area, field, "distanceUnit", metres_in)?);
    let angle = |field| Ok::<_, String>(number(field)? * read_unit(area, field, "angularUnit", degrees_in)?);
    let centre = || read_point(area.child("coord").ok_or_else(|| format!("{name} has no coord"))?);
    let has = |field| area.value(field).is_some();
    Ok(match name.to_ascii_lowercase().as_str() {
        "point" => Shape::Circle(Circle { centre: centre()?, radius_m: 0.0 }),
        // Some servers put one shape's sizes in the other's element.
        "circulararea" | "ellipticalarea"
            if has("semiMajor")
                && (area.is("EllipticalArea") || area.number("radius").is_none_or(|radius| radius == 0.0)) =>
        {
            let orientation = if area.number("angle").is_some() { angle("angle")? } else { 0.0 };
            Shape::Ellipse(Ellipse::new(centre()?, size("semiMajor")?, size("semiMinor")?, orientation))
        }
        "ellipticalarea" if !has("radius") => return Err(format!("{name} has no semiMajor")),
        "circulararea" | "ellipticalarea" => Shape::Circle(Circle { centre: centre()?, radius_m: size("radius")? }),
        "circulararcarea" => {
            // `stopAngle` is the sweep, and servers write a full ring as either 0 or 360.
            let opening = angle("stopAngle").map(|sweep| if sweep == 0.0 { 360.0 } else { sweep.min(360.0) })?;
            let azimuth = (angle("startAngle")? + opening / 2.0).rem_euclid(360.0);
            let (inner_m, outer_m) = (size("inRadius")?, size("outRadius")?);
            Shape::Arc(Wedge { origin: centre()?, inner_m, outer_m, azimuth, opening })
        }
        "box" => match read_corners(area)?[..] {
            [a, b] => {
                Shape::Polygon(vec![a, Point { latitude: a.latitude, ..b }, b, Point { latitude: b.latitude, ..a }])
            }
            _ => return Err("a Box has two coords".to_owned()),
        },
        "polygon" | "linearring" => {
            let is_inner = |child: &Element<'_>| child.is("innerBoundaryIs");
            let boundary = match area.child("outerBoundaryIs") {
                None if area.children().filter(is_inner).count() > 1 => {
                    return Err("a Polygon has several inner rings and no outer one".to_owned());
                }
                outer => outer.or_else(|| area.children().find(is_inner)).unwrap_or(area),
            };
            let ring = boundary.child("LinearRing").unwrap_or(boundary);
            check_datum(ring)?;
            Shape::Polygon(read_corners(ring)?)
        }
        _ => return Err(format!("a {name} cannot be part of another shape")),
    })
}

/// What the value of `field` is multiplied by. Its unit is the element `name`, or an attribute of its own.
fn read_unit(area: Element<'_>, field: &str, name: &str, factor: fn(&str) -> Option<f64>) -> Result<f64, String> {
    let own = [name, "uom", "unit", "units"].iter().find_map(|attribute| area.child(field)?.attribute(attribute));
    match own.as_deref().or(area.value(name)) {
        // ETSI writes the default unit as 00. The others are GML's metre and degree.
        None | Some("0" | "00" | "urn:ogc:def:uom:EPSG::9001" | "urn:ogc:def:uom:EPSG::9102") => Ok(1.0),
        Some(unit) => factor(&unit.to_ascii_lowercase())
            .ok_or_else(|| format!("its {name} {:?} is not known", printable(unit, 40))),
    }
}

fn degrees_in(unit: &str) -> Option<f64> {
    match unit.trim_end_matches('s') {
        "deg" | "degree" | "°" => Some(1.0),
        "rad" | "radian" => Some(1.0_f64.to_degrees()),
        "gon" | "grad" | "gradian" => Some(0.9),
        _ => None,
    }
}

fn read_corners(ring: Element<'_>) -> Result<Vec<Point>, String> {
    ring.children().filter(|child| child.is("coord")).map(read_point).collect()
}

fn read_point(coord: Element<'_>) -> Result<Point, String> {
    if coord.value("Zone").is_some() {
        return Err("its coord has a Zone, so it is projected: set the server to answer in EPSG 4326".to_owned());
    }
    let read = |name, axis| degrees::parse(coord.value(name)?, axis);
    let latitude = read("X", Axis::Latitude).ok_or("its X is not a latitude")?;
    let longitude = read("Y", Axis::Longitude).ok_or("its Y is not a longitude")?;
    Point::new(latitude, longitude).map_err(|error| error.to_string())
}
