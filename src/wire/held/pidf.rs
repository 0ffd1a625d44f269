//! The location object.

use serde::{Deserialize, Serialize};

use crate::geo::{Point, whole_metres};
use crate::model::{Civic, Fix, Height, Method, Source};
use crate::wire::xml::{Escaped, put};

const METRES: &str = r#"uom="urn:ogc:def:uom:EPSG::9001""#;
const CIVIC: &str = r#"xmlns="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr""#;
/// 90% lies at 2.500 standard deviations in three dimensions, 2.146 in two and 1.645 in one.
/// A solid must hold the caller both across and in height, so each of its axes grows.
const ACROSS_TO_SOLID: f64 = 2.5003 / 2.1460;
const HEIGHT_TO_SOLID: f64 = 2.5003 / 1.6449;

/// Whose network it is (RFC 7852).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Provider {
    pub name: String,
    /// A NENA company id, or else a domain name.
    pub id: String,
    /// A `tel:` or `sip:` URI that is answered at all hours.
    pub contact: String,
    #[serde(default = "english")]
    pub language: String,
}

fn english() -> String {
    "en".to_owned()
}

impl Provider {
    fn write(&self, out: &mut String, pseudonym: u64) {
        const NAMESPACE: &str = "urn:ietf:params:xml:ns:EmergencyCallData";
        let [name, id, contact, language] =
            [&self.name, &self.id, &self.contact, &self.language].map(|text| Escaped(text));
        let (prefix, series) = if self.id.contains('.') { ("", "domain") } else { ("urn:nena:companyid:", "NENA") };
        put!(out, r#"<gp:provided-by><EmergencyCallDataValue xmlns="{NAMESPACE}">"#);
        put!(out, r#"<EmergencyCallData.ProviderInfo xmlns="{NAMESPACE}:ProviderInfo">"#);
        put!(out, "<DataProviderReference>{pseudonym:016x}@anonymous.invalid</DataProviderReference>");
        put!(out, "<DataProviderString>{name}</DataProviderString><ProviderID>{prefix}{id}</ProviderID>");
        put!(out, "<ProviderIDSeries>{series}</ProviderIDSeries><TypeOfProvider>Telecom Provider</TypeOfProvider>");
        put!(out, "<ContactURI>{contact}</ContactURI><Language>{language}</Language>");
        out.push_str("</EmergencyCallData.ProviderInfo></EmergencyCallDataValue></gp:provided-by>");
    }
}

pub struct Presence<'a> {
    /// Stands for the caller, who is not named.
    pub pseudonym: u64,
    pub fix: Option<&'a Fix>,
    pub geodetic: bool,
    pub address: Option<&'a Civic>,
    pub civic_first: bool,
    /// Adds the floor to the shape, if no address gives it, as RFC 5491's compound location.
    pub with_floor: bool,
    /// A Circle even where the height is known.
    pub flat: bool,
    pub provider: Option<&'a Provider>,
}

impl Presence<'_> {
    pub(super) fn write(&self, out: &mut String) {
        out.push_str(
            r#"<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10""#,
        );
        out.push_str(
            r#" xmlns:gbp="urn:ietf:params:xml:ns:pidf:geopriv10:basicPolicy" xmlns:gml="http://www.opengis.net/gml""#,
        );
        out.push_str(
            r#" xmlns:gs="http://www.opengis.net/pidflo/1.0" xmlns:con="urn:ietf:params:xml:ns:geopriv:conf""#,
        );
        put!(out, r#" entity="pres:{:016x}@anonymous.invalid">"#, self.pseudonym);
        for civic in [self.civic_first, !self.civic_first] {
            match (self.address, self.fix) {
                (Some(address), _) if civic => {
                    let method = if address.source == Source::Sector { "Cell" } else { "Derived" };
                    self.tuple(out, "civic", method, |out| write_civic(out, address))
                }
                (_, Some(fix)) if !civic && self.geodetic => {
                    self.tuple(out, "geodetic", method(fix), |out| self.write_shape(out, fix));
                    // A solid needs an uncertainty, so a height with none goes as a point of its own, after the circle.
                    if let Some(height) = fix.height.filter(|height| height.uncertainty_m.is_none() && !self.flat) {
                        self.tuple(out, "height", method(fix), |out| write_point(out, fix.circle.centre, height));
                    }
                }
                _ => {}
            }
        }
        out.push_str("</presence>");
    }

    fn tuple(&self, out: &mut String, id: &str, method: &str, location: impl FnOnce(&mut String)) {
        put!(out, r#"<tuple id="{id}"><status><gp:geopriv><gp:location-info>"#);
        location(out);
        // A call centre must be free to pass the location to those whom it sends.
        out.push_str("</gp:location-info><gp:usage-rules><gbp:retransmission-allowed>true</gbp:retransmission-allowed></gp:usage-rules>");
        put!(out, "<gp:method>{method}</gp:method>");
        self.provider.iter().for_each(|provider| provider.write(out, self.pseudonym));
        out.push_str("</gp:geopriv></status>");
        self.fix.iter().for_each(|fix| put!(out, "<timestamp>{:.0}</timestamp>", fix.measured));
        out.push_str("</tuple>");
    }

    fn write_shape(&self, out: &mut String, fix: &Fix) {
        let (Point { latitude, longitude }, radius_m) = (fix.circle.centre, fix.circle.radius_m);
        if let Some(Height { metres, uncertainty_m: Some(uncertainty_m) }) = fix.height.filter(|_| !self.flat) {
            let (across, up) =
                (whole_metres(radius_m * ACROSS_TO_SOLID), whole_metres(uncertainty_m * HEIGHT_TO_SOLID));
            let name = if across == up { "Sphere" } else { "Ellipsoid" };
            put!(
                out,
                r#"<gs:{name} srsName="urn:ogc:def:crs:EPSG::4979"><gml:pos>{latitude:.6} {longitude:.6} {metres:.1}</gml:pos>"#
            );
            if across == up {
                put!(out, "<gs:radius {METRES}>{across}</gs:radius>");
            } else {
                put!(
                    out,
                    "<gs:semiMajorAxis {METRES}>{across}</gs:semiMajorAxis><gs:semiMinorAxis {METRES}>{across}</gs:semiMinorAxis>"
                );
                put!(
                    out,
                    r#"<gs:verticalAxis {METRES}>{up}</gs:verticalAxis><gs:orientation uom="urn:ogc:def:uom:EPSG::9102">0</gs:orientation>"#
                );
            }
            put!(out, "</gs:{name}>");
        } else {
            put!(
                out,
                r#"<gs:Circle srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>{latitude:.6} {longitude:.6}</gml:pos>"#
            );
            put!(out, "<gs:radius {METRES}>{}</gs:radius></gs:Circle>", whole_metres(radius_m));
        }
        let pdf =
            if fix.is_measured() && matches!(fix.shape, crate::geo::Shape::Circle(_)) { "normal" } else { "unknown" };
        put!(out, r#"<con:confidence pdf="{pdf}">90</con:confidence>"#);
        if let Some(floor) = fix.floor.as_ref().filter(|_| self.with_floor && self.address.is_none()) {
            put!(out, "<civicAddress {CIVIC}><FLR>{}</FLR></civicAddress>", Escaped(floor));
        }
    }
}

/// IANA's token. `Derived` stands for a backend that does not say.
fn method(fix: &Fix) -> &'static str {
    match fix.method {
        Method::Cell => "Cell",
        Method::EnhancedCell => "E-CID",
        Method::Downlink => "OTDOA",
        Method::Uplink => "UTDOA",
        Method::Wifi => "802.11",
        Method::Gnss => "GPS",
        Method::AssistedGnss => "A-GPS",
        Method::Hybrid | Method::Unknown if fix.source == Source::Handset => "DBH",
        Method::Hybrid | Method::Unknown => "Derived",
    }
}

fn write_point(out: &mut String, Point { latitude, longitude }: Point, Height { metres, .. }: Height) {
    out.push_str(r#"<gml:Point srsName="urn:ogc:def:crs:EPSG::4979">"#);
    put!(out, "<gml:pos>{latitude:.6} {longitude:.6} {metres:.1}</gml:pos></gml:Point>");
}

fn write_civic(out: &mut String, address: &Civic) {
    put!(out, "<civicAddress {CIVIC}>");
    address.elements().for_each(|(name, text)| put!(out, "<{name}>{}</{name}>", Escaped(text)));
    out.push_str("</civicAddress>");
}
