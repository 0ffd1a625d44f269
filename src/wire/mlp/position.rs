//! `pd`: reading any shape that a server sends.

use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, Wedge};
use crate::model::{Assumptions, Estimate, Fix, Method, Time};
use crate::wire::degrees::{self, Axis};
use crate::wire::xml::Element;

/// `None` if the position cannot be read, or states too little to be used.
pub(super) fn read_fix(pd: Element<'_>, method: Method, assumptions: &Assumptions, arrived: Time) -> Option<Fix> {
    let area = pd.child("shape")?.all_children().next()?;
    let measured = match pd.child("time").filter(|time| !time.text().is_empty()) {
        Some(time) => read_time(time)?,
        None => arrived,
    };
    let estimate = Estimate {
        altitude_m: pd.number("alt").or_else(|| area.child("coord")?.number("Z").filter(|&z| z != 0.0)),
        altitude_uncertainty_m: pd.number("alt_unc").or(pd.number("alt_acc")),
        ..Estimate::flat(read_shape(area)?, pd.number("lev_conf").and_then(Confidence::from_percent))
    };
    Some(Fix { method, ..estimate.into_fix(assumptions, measured, arrived)?.with_speed(pd.number("speed")) })
}

pub(super) fn read_method(position: Element<'_>) -> Method {
    match position.attribute("pos_method").map(|word| word.to_ascii_uppercase()).as_deref() {
        Some("CELL") => Method::Cell,
        Some("ECID" | "E-CID") => Method::EnhancedCell,
        Some("OTDOA" | "E-OTD" | "EOTD" | "AFLT") => Method::Downlink,
        Some("U-TDOA" | "UTDOA") => Method::Uplink,
        Some("GPS" | "GNSS") => Method::Gnss,
        Some("A-GPS" | "A-GNSS") => Method::AssistedGnss,
        _ => Method::Unknown,
    }
}

fn read_time(time: Element<'_>) -> Option<Time> {
    let offset = time.attribute("utc_off").unwrap_or_default().replace(':', "");
    let number: i32 = if offset.is_empty() || offset == "Z" { 0 } else { offset.parse().ok()? };
    let hours_only = offset.trim_start_matches(['+', '-']).len() <= 2;
    let minutes = if hours_only { number * 60 } else { number / 100 * 60 + number % 100 };
    let whole_seconds = time.text().split('.').next()?;
    Time::from_compact(whole_seconds, Some(minutes).filter(|minutes| minutes.abs() <= 24 * 60)?)
}

fn read_shape(area: Element<'_>) -> Option<Shape> {
    let metre = match area.value("distanceUnit").map(str::to_ascii_lowercase).as_deref() {
        None | Some("00" | "m" | "meter" | "meters" | "metre" | "metres") => 1.0,
        Some("km" | "kilometer" | "kilometers" | "kilometre") => 1000.0,
        Some("ft" | "foot" | "feet") => 0.3048,
        Some(_) => return None,
    };
    let radians = area.value("angularUnit").is_some_and(|unit| unit.to_ascii_lowercase().starts_with("rad"));
    let size = |name| area.number(name).map(|value| value * metre);
    let angle = |name| area.number(name).map(|value| if radians { value.to_degrees() } else { value });
    let centre = || read_point(area.child("coord")?);
    Some(match area.name().to_ascii_lowercase().as_str() {
        "point" => Shape::Circle(Circle { centre: centre()?, radius_m: 0.0 }),
        "circulararea" => Shape::Circle(Circle { centre: centre()?, radius_m: size("radius")? }),
        "ellipticalarea" => Shape::Ellipse(Ellipse::new(
            centre()?,
            size("semiMajor")?,
            size("semiMinor")?,
            angle("angle").unwrap_or(0.0),
        )),
        "circulararcarea" => {
            // `stopAngle` is the sweep, and servers write a full ring as either 0 or 360.
            let opening = angle("stopAngle").map(|sweep| if sweep == 0.0 { 360.0 } else { sweep.min(360.0) })?;
            let azimuth = (angle("startAngle")? + opening / 2.0).rem_euclid(360.0);
            Shape::Arc(Wedge {
                origin: centre()?,
                inner_m: size("inRadius")?,
                outer_m: size("outRadius")?,
                azimuth,
                opening,
            })
        }
        "polygon" => {
            let ring = area.find(&["outerBoundaryIs", "LinearRing"])?;
            Shape::Polygon(ring.children().filter(|child| child.is("coord")).map(read_point).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

fn read_point(coord: Element<'_>) -> Option<Point> {
    let latitude = degrees::parse(coord.value("X")?, Axis::Latitude)?;
    let longitude = degrees::parse(coord.value("Y")?, Axis::Longitude)?;
    Point::new(latitude, longitude).ok()
}
