//! The location object.

use serde::{Deserialize, Serialize};

use crate::geo::{Point, whole_metres};
use crate::model::{Address, AddressPart, Fix, Height, Method, Source};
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
    pub fix: &'a Fix,
    pub geodetic: bool,
    pub address: Option<&'a Address>,
    pub civic_first: bool,
    /// Adds the handset's floor to the shape, as RFC 5491's compound location.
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
            match self.address {
                Some(address) if civic => self.tuple(out, "civic", "Cell", |out| write_civic(out, address)),
                _ if !civic && self.geodetic => {
                    self.tuple(out, "geodetic", method(self.fix), |out| self.write_shape(out))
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
        put!(out, "</gp:geopriv></status><timestamp>{:.0}</timestamp></tuple>", self.fix.measured);
    }

    fn write_shape(&self, out: &mut String) {
        let (Point { latitude, longitude }, radius_m) = (self.fix.circle.centre, self.fix.circle.radius_m);
        if let Some(Height { metres, uncertainty_m: Some(uncertainty_m) }) = self.fix.height.filter(|_| !self.flat) {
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
        let pdf = if self.fix.is_measured() && matches!(self.fix.shape, crate::geo::Shape::Circle(_)) {
            "normal"
        } else {
            "unknown"
        };
        put!(out, r#"<con:confidence pdf="{pdf}">90</con:confidence>"#);
        if let Some(floor) = self.fix.floor.as_ref().filter(|_| self.with_floor) {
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

fn write_civic(out: &mut String, address: &Address) {
    use AddressPart::{Community, Country, County, Description, HouseNumber, PostalCode, Region, Site, Street};
    put!(out, "<civicAddress {CIVIC}>");
    if let Some(code) =
        address.get(Country).filter(|code| code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic()))
    {
        put!(out, "<country>{}</country>", code.to_ascii_uppercase());
    }
    for (name, part) in [
        ("A1", Region),
        ("A2", County),
        ("A3", Community),
        ("RD", Street),
        ("HNO", HouseNumber),
        ("LOC", Description),
        ("NAM", Site),
        ("PC", PostalCode),
    ] {
        if let Some(text) = address.get(part) {
            put!(out, "<{name}>{}</{name}>", Escaped(text));
        }
    }
    out.push_str("</civicAddress>");
}
