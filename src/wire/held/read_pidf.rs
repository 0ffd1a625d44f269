//! The position that a handset puts in its INVITE, and the address that an MME gives (RFC 5139, 5491 and 7459).

use std::sync::Arc;

use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, Wedge, is_wgs84};
use crate::model::{Civic, Fix, Height, MAX_FLOOR_CHARS, Method, Name, Source, Time, finite, printable};
use crate::wire::xml::{Document, Element};

const MAX_DOCUMENTS: usize = 8;

/// The first fix in a body. Handsets get their MIME boundaries and ids wrong, so the documents are found by their tags.
/// One with only an address is no fix, and no fault.
pub fn read_presence(body: &[u8], arrived: Time) -> Result<Option<Fix>, String> {
    let (text, mut outcome) = (String::from_utf8_lossy(body), Ok(None));
    if documents(&text).next().is_none() && text.to_ascii_lowercase().contains("application/pidf+xml") {
        return Err("it is empty, or encoded".to_owned());
    }
    for document in documents(&text).take(MAX_DOCUMENTS) {
        let document = Document::parse(document).map_err(|error| error.to_string());
        match document.and_then(|document| read_document(document.root(), arrived)) {
            Ok(None) => {}
            Ok(fix) => return Ok(fix),
            failed => outcome = failed,
        }
    }
    outcome
}

/// The first address in a body, and the first floor. The body may be a bare `civicAddress`.
pub fn read_civic(body: &[u8], source: &Source) -> (Option<Arc<Civic>>, Option<Name>) {
    fn collect<'d>(element: Element<'d>, found: &mut Vec<Element<'d>>) {
        match element.is("civicAddress") {
            true => found.push(element),
            // The provider's own address is not the caller's.
            false if element.is("provided-by") => {}
            false => element.all_children().for_each(|each| collect(each, found)),
        }
    }
    if memchr::memmem::find(body, b"civicAddress").is_none() {
        return (None, None);
    }
    let text = String::from_utf8_lossy(body);
    let whole = documents(&text).next().is_none().then_some(text.trim_start_matches('\u{feff}'));
    let (mut address, mut floor) = (None, None);
    for document in documents(&text).chain(whole).take(MAX_DOCUMENTS).filter(|it| it.contains("civicAddress")) {
        let (Ok(document), mut found) = (Document::parse(document), Vec::new()) else { continue };
        collect(document.root(), &mut found);
        for civic in found {
            let text_of = |name: &str| child(civic, name).map(Element::text).filter(|text| !text.is_empty());
            address = address.or_else(|| Civic::new(source.clone(), text_of));
            floor = floor.or_else(|| Some(printable(text_of("FLR")?, MAX_FLOOR_CHARS)));
        }
    }
    (address.map(Arc::new), floor)
}

fn documents(mut text: &str) -> impl Iterator<Item = &str> {
    fn name_at(rest: &str) -> &str {
        rest.split(|c: char| c.is_whitespace() || matches!(c, '>' | '<' | '/')).next().unwrap_or_default()
    }
    std::iter::from_fn(move || {
        let mut names = text.match_indices('<').map(|(at, _)| (at, name_at(&text[at + 1..])));
        let (start, name) = names.find(|(_, name)| name.rsplit(':').next() == Some("presence"))?;
        let closing = text[start..].find(&format!("</{name}")).map_or(text.len(), |at| start + at);
        let end = text[closing..].find('>').map_or(text.len(), |at| closing + at + 1);
        let document = &text[start..end];
        text = &text[end..];
        Some(document)
    })
}

/// Handsets mix their namespaces up, so a name is enough.
fn child<'d>(parent: Element<'d>, name: &str) -> Option<Element<'d>> {
    parent.all_children().find(|child| child.is(name))
}

fn descendant<'d>(parent: Element<'d>, name: &str) -> Option<Element<'d>> {
    parent.all_children().find_map(|each| if each.is(name) { Some(each) } else { descendant(each, name) })
}

fn read_document(presence: Element<'_>, arrived: Time) -> Result<Option<Fix>, String> {
    let holders = ["device", "tuple", "person"]
        .into_iter()
        .flat_map(|kind| presence.all_children().filter(move |it| it.is(kind)));
    let mut outcome = Ok(None);
    for holder in holders {
        let stated = child(holder, "timestamp").map(Element::text).filter(|text| !text.is_empty());
        for geopriv in child(holder, "status").unwrap_or(holder).all_children().filter(|it| it.is("geopriv")) {
            match read_geopriv(geopriv, stated, arrived) {
                Ok(None) => {}
                Ok(fix) => return Ok(fix),
                failed => outcome = failed,
            }
        }
    }
    outcome
}

fn read_geopriv(geopriv: Element<'_>, stated: Option<&str>, arrived: Time) -> Result<Option<Fix>, String> {
    const SHAPES: [&str; 8] = ["Circle", "Sphere", "Ellipse", "Ellipsoid", "ArcBand", "Polygon", "Prism", "Point"];
    let Some(info) = child(geopriv, "location-info") else { return Ok(None) };
    let Some(area) = SHAPES.iter().find_map(|name| child(child(info, "location").unwrap_or(info), name)) else {
        return Ok(None);
    };
    if area.attribute("srsName").is_some_and(|name| !is_wgs84(name.rsplit([':', '#', '/']).next().unwrap_or_default()))
    {
        return Err("it is not in WGS 84".to_owned());
    }
    let confidence = match descendant(geopriv, "confidence") {
        Some(stated) => finite(stated.text()).and_then(Confidence::from_percent).unwrap_or(Confidence::HANDSET_DEFAULT),
        None => Confidence::from_percent(95.0).unwrap_or(Confidence::NINETY),
    };
    // A time that cannot be read may be hours old.
    let measured = match stated {
        Some(text) => {
            text.parse::<Time>().or_else(|_| format!("{text}Z").parse()).map_err(|_| "its timestamp is not a time")?
        }
        None => arrived,
    };
    let (shape, height) = read_shape(area)?;
    let fix = Fix::new(Source::Handset, shape, confidence, arrived, arrived).map_err(|error| error.to_string())?;
    if (fix.circle.centre.latitude, fix.circle.centre.longitude) == (0.0, 0.0) {
        return Ok(None);
    }
    Ok(Some(Fix {
        // The INVITE states no time for the call, by which to check the handset's clock, so its time is taken as true.
        measured: measured.min(arrived),
        handset_time: None,
        method: read_method(child(geopriv, "method").map(Element::text).unwrap_or_default()),
        height: height.and_then(|(metres, uncertainty_m)| Height::new(metres, uncertainty_m, confidence)),
        ..fix
    }))
}

/// A height, and its uncertainty.
type Vertical = Option<(f64, Option<f64>)>;

/// Android scales a solid's width and its height separately, so each is read at the stated confidence by itself.
fn read_shape(area: Element<'_>) -> Result<(Shape, Vertical), String> {
    let measure = |name: &str, units: &[(&str, f64)]| {
        let element = child(area, name).ok_or_else(|| format!("it has no {name}"))?;
        let unit = element
            .attribute("uom")
            .map_or(Some(1.0), |uom| units.iter().find(|(code, _)| uom.ends_with(code)).map(|it| it.1));
        finite(element.text())
            .zip(unit)
            .map(|(value, unit)| value * unit)
            .ok_or_else(|| format!("its {name} is not a number in a known unit"))
    };
    let size = |name| measure(name, &[("9001", 1.0), ("9002", 0.3048), ("9036", 1000.0)]);
    let angle = |name| measure(name, &[("9102", 1.0), ("9101", 1.0_f64.to_degrees())]);
    let name = area.name().to_ascii_lowercase();
    if matches!(name.as_str(), "polygon" | "prism") {
        let ring = descendant(area, "LinearRing").ok_or("it has no LinearRing")?;
        let is_solid = area.attribute("srsName").is_some_and(|name| name.ends_with("4979"));
        let corners = match child(ring, "posList") {
            Some(list) => numbers(list)?.chunks(2 + usize::from(is_solid)).map(point).collect::<Result<_, _>>()?,
            None => ring.all_children().map(|pos| point(&numbers(pos)?)).collect::<Result<_, _>>()?,
        };
        return Ok((Shape::Polygon(corners), None));
    }
    let place = numbers(child(area, "pos").ok_or("it has no pos")?)?;
    let (centre, vertical) = (point(&place)?, |name| place.get(2).map(|&metres| (metres, size(name).ok())));
    Ok(match name.as_str() {
        "circle" => (Shape::Circle(Circle { centre, radius_m: size("radius")? }), vertical("verticalAxis")),
        "sphere" => (Shape::Circle(Circle { centre, radius_m: size("radius")? }), vertical("radius")),
        "ellipse" | "ellipsoid" => {
            let (major, minor) = (size("semiMajorAxis")?, size("semiMinorAxis")?);
            let shape = match major == minor {
                true => Shape::Circle(Circle { centre, radius_m: major }),
                false => Shape::Ellipse(Ellipse::new(centre, major, minor, angle("orientation").unwrap_or(0.0))),
            };
            (shape, vertical("verticalAxis"))
        }
        "arcband" => {
            let (inner_m, outer_m, opening) = (size("innerRadius")?, size("outerRadius")?, angle("openingAngle")?);
            let azimuth = (angle("startAngle")? + opening / 2.0).rem_euclid(360.0);
            (Shape::Arc(Wedge { origin: centre, inner_m, outer_m, azimuth, opening }), None)
        }
        _ => return Err("it is a point with no size".to_owned()),
    })
}

fn numbers(element: Element<'_>) -> Result<Vec<f64>, String> {
    element
        .text()
        .split_whitespace()
        .map(|word| finite(word).ok_or_else(|| "a coordinate is not a number".to_owned()))
        .collect()
}

fn point(numbers: &[f64]) -> Result<Point, String> {
    let &[latitude, longitude] = numbers.first_chunk().ok_or("a position lacks a coordinate")?;
    Point::new(latitude, longitude).map_err(|error| error.to_string())
}

fn read_method(token: &str) -> Method {
    match token.to_ascii_uppercase().as_str() {
        "GPS" | "GNSS" => Method::Gnss,
        "A-GPS" | "A-GNSS" => Method::AssistedGnss,
        "802.11" | "ELS-WIFI" | "WIFI" => Method::Wifi,
        "CELL" => Method::Cell,
        "DBH" | "DBH_HELO" => Method::Hybrid,
        _ => Method::Unknown,
    }
}
