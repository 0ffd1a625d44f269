//! HELD (RFC 5985, 6155 and 6753), and the PIDF-LO that it carries (RFC 4119, 5139, 5491 and 7459).

mod pidf;
mod read_pidf;

use std::time::Duration;

pub use pidf::{Presence, Provider};
pub use read_pidf::{read_civic, read_presence};

use super::xml::{self, Document, Element, Escaped, put};
use crate::model::{Identity, Name, Numbering, Target, Time, Token, printable};

const HELD: &str = "urn:ietf:params:xml:ns:geopriv:held";
const DEVICE: &str = "urn:ietf:params:xml:ns:geopriv:held:id";
const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ResponseTime {
    Routing,
    Dispatch,
    Within(Duration),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LocationType {
    Geodetic,
    Civic,
    Uri,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub response_time: ResponseTime,
    /// In the order asked for. Empty is `any`.
    pub types: Vec<LocationType>,
    pub exact: bool,
    /// `None` with no `device` element.
    pub device: Option<Device>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Device {
    pub target: Target,
    /// The identifiers that were understood, to be sent back.
    used: Vec<(&'static str, Name)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Error {
    pub code: &'static str,
    pub message: &'static str,
}

impl Error {
    pub const BAD_IDENTIFIER: Self =
        Self { code: "badIdentifier", message: "name the device by a tel or sip URI, msisdn, mdn, imsi or imei" };
    pub const CANNOT_PROVIDE: Self =
        Self { code: "cannotProvideLiType", message: "not every location type asked for is available" };

    pub fn write(self) -> String {
        let mut out = format!(
            r#"{DECLARATION}<error xmlns="{HELD}" code="{}"><message xml:lang="en">{}</message>"#,
            self.code,
            Escaped(self.message)
        );
        if self == Self::BAD_IDENTIFIER {
            put!(out, r#"<requiredIdentifiers xmlns="{DEVICE}">uri</requiredIdentifiers>"#);
        }
        out + "</error>"
    }
}

impl Request {
    /// What a GET of a location URI stands for.
    pub fn dereference() -> Self {
        Self {
            response_time: ResponseTime::Dispatch,
            types: vec![LocationType::Geodetic, LocationType::Civic],
            exact: false,
            device: None,
        }
    }

    pub fn read(bytes: &[u8], numbering: &Numbering) -> Result<Self, Error> {
        let text = xml::decode(bytes);
        let document = Document::parse(&text).map_err(|_| Error {
            code: "xmlError",
            message: "the request is not well-formed XML, or is nested too deeply",
        })?;
        let root = document.root();
        if (root.namespace(), root.name()) != (HELD, "locationRequest") {
            return Err(Error {
                code: "unsupportedMessage",
                message: "expected locationRequest in the HELD namespace",
            });
        }
        let response_time = match root.attribute("responseTime").as_deref() {
            Some("emergencyRouting") => ResponseTime::Routing,
            // The time is advisory, so one that cannot be read is no reason to withhold a position.
            other => other
                .and_then(|millis| millis.parse().ok())
                .map_or(ResponseTime::Dispatch, |millis| ResponseTime::Within(Duration::from_millis(millis))),
        };
        let wanted = root.child("locationType");
        let exact =
            wanted.and_then(|wanted| wanted.attribute("exact")).is_some_and(|exact| matches!(&*exact, "true" | "1"));
        let mut types = Vec::new();
        for word in wanted.map_or("", Element::text).split_whitespace() {
            match word {
                "geodetic" => types.push(LocationType::Geodetic),
                "civic" => types.push(LocationType::Civic),
                "locationURI" => types.push(LocationType::Uri),
                "any" => {}
                _ if exact => return Err(Error::CANNOT_PROVIDE),
                _ => {}
            }
        }
        let device = root.all_children().find(|child| (child.namespace(), child.name()) == (DEVICE, "device"));
        Ok(Self {
            response_time,
            exact: exact && !types.is_empty(),
            types,
            device: device.map(|device| read_device(device, numbering)).transpose()?,
        })
    }
}

fn read_device(element: Element<'_>, numbering: &Numbering) -> Result<Device, Error> {
    let mut device = Device::default();
    for child in element.children().filter(|child| child.text().len() <= 256).take(16) {
        let (text, none) = (child.text(), Identity::default());
        let number = |text: &str| numbering.number(text).map(Identity::of_number).unwrap_or(none);
        let (name, named) = match child.name() {
            "uri" => ("uri", read_uri(text, numbering).unwrap_or(none)),
            "msisdn" => ("msisdn", number(text)),
            "mdn" => ("mdn", number(text)),
            "imsi" => ("imsi", Identity { imsi: Identity::parse_imsi(text), ..none }),
            "imei" => ("imei", Identity { imei: Identity::parse_imei(text), ..none }),
            _ => continue,
        };
        if named.is_empty() {
            continue;
        }
        let written = text.split_once(':').map_or(text, |(_, rest)| rest).split(['@', ';']).next().unwrap_or_default();
        let maybe_cut = named.number.is_some() && Target::may_be_cut(written) && !text.contains("phone-context");
        // RFC 6155 has an msisdn in its international form.
        let target =
            Target { identity: named, maybe_cut, likely_whole: maybe_cut && name == "msisdn", ..Target::default() };
        device.target = one_device(device.target, target)
            .ok_or(Error { code: "badIdentifier", message: "the identifiers name different devices" })?;
        device.used.push((name, printable(text, 256)));
    }
    if device.used.is_empty() { Err(Error::BAD_IDENTIFIER) } else { Ok(device) }
}

/// What two identifiers say together. Ten bare digits give way to a whole number that ends in them. Any other two numbers
/// are two devices, and a location for either might be taken for the other's.
fn one_device(a: Target, b: Target) -> Option<Target> {
    let certainty = |it: &Target| (it.identity.number.is_some(), !it.maybe_cut, it.likely_whole);
    let (surer, mut other) = if certainty(&a) >= certainty(&b) { (a, b) } else { (b, a) };
    if other.maybe_cut && other.identity.ends_like(&surer.identity) == Some(true) {
        other.identity.number = None;
    }
    let identity = surer.identity.joined(other.identity);
    (identity == other.identity.joined(surer.identity)).then_some(Target { identity, ..surer })
}

pub fn read_uri(text: &str, numbering: &Numbering) -> Option<Identity> {
    // Some clients send a whole SIP name-addr.
    let uri = text.split_once('<').map_or(text, |(_, rest)| rest.trim_end_matches('>'));
    let (scheme, rest) = uri.split_once(':')?;
    if scheme.eq_ignore_ascii_case("urn") {
        let imei = rest.strip_prefix("gsma:imei:")?.split(';').next()?;
        return Some(Identity { imei: Identity::parse_imei(imei), ..Identity::default() });
    }
    if !["tel", "sip", "sips"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
        return None;
    }
    let user = rest.split(['@', '>']).next()?.replace("%2B", "+").replace("%2b", "+");
    let mut parts = user.split(';');
    let number = parts.next()?;
    // With no number to give, IMS builds a URI from the IMSI (TS 23.003, 13.4B).
    if rest.to_ascii_lowercase().contains(".3gppnetwork.org")
        && number.len() >= 14
        && !rest.contains("user=phone")
        && number.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Some(Identity { imsi: Identity::parse_imsi(number), ..Identity::default() });
    }
    let context = parts
        .find_map(|part| part.strip_prefix("phone-context="))
        .filter(|context| context.starts_with('+') && !number.starts_with('+'));
    numbering.number(&format!("{}{number}", context.unwrap_or_default())).map(Identity::of_number)
}

/// A call's location URI, under the URL at which the service is reached.
pub fn location_uri(base: &impl ToString, token: Token) -> String {
    format!("{}/held/{token}", base.to_string().trim_end_matches('/'))
}

/// A `locationResponse`, on one line: Kamailio reads only the first.
pub fn write_response(uri: Option<(&str, Time)>, presence: Option<&Presence<'_>>, device: Option<&Device>) -> String {
    let mut out = format!(r#"{DECLARATION}<locationResponse xmlns="{HELD}">"#);
    if let Some((uri, expires)) = uri {
        put!(
            out,
            r#"<locationUriSet expires="{expires:.0}"><locationURI>{}</locationURI></locationUriSet>"#,
            Escaped(uri)
        );
    }
    if let Some(presence) = presence {
        presence.write(&mut out);
    }
    // Without this the client must assume that its own address was located.
    if let Some(device) = device {
        put!(out, r#"<device xmlns="{DEVICE}">"#);
        for (name, text) in &device.used {
            // The schema wants bare digits and a bare URI, whatever was sent.
            let bare: String = if *name == "uri" {
                let uri = text.rsplit('<').next().unwrap_or_default().split('>').next().unwrap_or_default();
                uri.replace('[', "%5B").replace(']', "%5D")
            } else {
                text.chars().filter(char::is_ascii_digit).take(15).collect()
            };
            put!(out, "<{name}>{}</{name}>", Escaped(&bare));
        }
        out.push_str("</device>");
    }
    out + "</locationResponse>"
}

/// A PIDF-LO document by itself.
pub fn write_presence(presence: &Presence<'_>) -> String {
    let mut out = DECLARATION.to_owned();
    presence.write(&mut out);
    out
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::{Circle, Confidence, Point, Shape};
    use crate::model::{Fix, Height, Method, Source};

    fn read(attributes: &str, content: &str) -> Result<Request, Error> {
        let text = format!(
            r#"<h:locationRequest xmlns:h="{HELD}" xmlns="{DEVICE}" {attributes}>{content}</h:locationRequest>"#
        );
        Request::read(text.as_bytes(), &Numbering::default())
    }

    #[test]
    fn every_way_of_naming_a_number_is_one_device() {
        for identifier in [
            "<uri>tel:+1-613-555-0123</uri>",
            "<uri>tel:555-0123;phone-context=+1-613</uri>",
            "<uri>tel:6135550123;phone-context=example.com</uri>",
            "<uri>SIP:%2B16135550123;npdi@ims.example;user=phone</uri>",
            "<uri>\"Caller\" &lt;sips:6135550123@ims.example&gt;;tag=1</uri>",
            "<ip v='4'>192.0.2.1</ip><msisdn>16135550123</msisdn><mdn>6135550123</mdn>",
        ] {
            let device = read("", &format!("<device>{identifier}</device>")).unwrap().device.unwrap();
            assert_eq!(device.target.identity.to_string(), "+16135550123", "{identifier}");
        }
    }

    #[test]
    fn ten_digits_give_way_to_a_whole_number_that_ends_in_them() {
        for (whole, ten) in [("447700900123", "7700900123"), ("4745550123", "4745550123")] {
            let [uri, mdn] = [format!("<uri>tel:+{whole}</uri>"), format!("<mdn>{ten}</mdn>")];
            for both in [format!("{uri}{mdn}"), format!("{mdn}{uri}")] {
                let target = read("", &format!("<device>{both}</device>")).unwrap().device.unwrap().target;
                assert_eq!((target.identity.to_string(), target.maybe_cut), (format!("+{whole}"), false));
            }
        }
    }

    #[test]
    fn an_ims_identity_is_an_imsi_and_an_ipv6_host_is_echoed_as_the_schema_wants() {
        let device = |uri| read("", &format!("<device><uri>{uri}</uri></device>")).unwrap().device.unwrap();
        let ims = device("sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org");
        assert_eq!(ims.target.identity.to_string(), "IMSI 001010000000001");
        assert!(write_response(None, None, Some(&device("sip:6135550123@[::1]"))).contains("@%5B::1%5D</uri>"));
    }

    #[test]
    fn each_fault_has_its_code() {
        for (content, code) in [
            ("<device><min>6135550123</min></device>", "badIdentifier"),
            ("<device>", "xmlError"),
            ("<device><uri>sip:alice@example.com</uri></device>", "badIdentifier"),
            ("<device><msisdn>16135550123</msisdn><uri>tel:+16135550124</uri></device>", "badIdentifier"),
            ("<h:locationType exact='1'>postal</h:locationType>", "cannotProvideLiType"),
        ] {
            assert_eq!(read("", content).unwrap_err().code, code);
        }
        assert_eq!(Request::read(b"<locationRequest/>", &Numbering::default()).unwrap_err().code, "unsupportedMessage");
    }

    #[test]
    fn times_and_types_are_read() {
        let request =
            read("responseTime='1500'", "<h:locationType exact='true'>civic locationURI</h:locationType>").unwrap();
        assert_eq!((request.response_time, request.exact), (ResponseTime::Within(Duration::from_millis(1500)), true));
        assert_eq!(request.types, [LocationType::Civic, LocationType::Uri]);
        assert!(!read("", "<h:locationType exact='true'>any</h:locationType>").unwrap().exact);
    }

    #[test]
    fn a_height_makes_a_solid_that_still_holds_90_percent() {
        let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m: 100.0 });
        let fix = Fix {
            method: Method::Wifi,
            ..Fix::new(Source::Handset, shape, Confidence::NINETY, Time::default(), Time::default()).unwrap()
        };
        let write = |uncertainty_m| {
            let fix = Fix { height: Some(Height { metres: 70.0, uncertainty_m }), ..fix.clone() };
            write_presence(&Presence {
                pseudonym: 1,
                fix: Some(&fix),
                geodetic: true,
                address: None,
                civic_first: false,
                with_floor: false,
                flat: false,
                provider: None,
            })
        };
        let sizes = |text: String| {
            text.split("9001\">").skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect::<Vec<_>>()
        };
        assert_eq!(sizes(write(None)), ["100"]);
        assert!(
            write(None)
                .contains("<gml:Point srsName=\"urn:ogc:def:crs:EPSG::4979\"><gml:pos>45.000000 -75.000000 70.0")
        );
        assert_eq!(sizes(write(Some(10.0))), ["117", "117", "16"]);
        assert!(write(Some(76.5)).contains(
            "<gs:Sphere srsName=\"urn:ogc:def:crs:EPSG::4979\"><gml:pos>45.000000 -75.000000 70.0</gml:pos>"
        ));
    }
}
