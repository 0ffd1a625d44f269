//! The Contact of a 300: where to send the call, and the headers to send with it.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use sip_header::sip_uri::{Uri, UriParse};

use crate::model::Digits;

/// What must be escaped in a URI's headers (RFC 3261 25.1).
#[rustfmt::skip]
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-').remove(b'_').remove(b'.').remove(b'!').remove(b'~').remove(b'*').remove(b'\'').remove(b'(').remove(b')')
    .remove(b'[').remove(b']').remove(b'/').remove(b'?').remove(b':').remove(b'+').remove(b'$');
const NAMES: [&str; 5] = ["{esrk}", "{esrd}", "{callback}", "{country_code}", "{location_uri}"];

/// What a template may say of a call. None of it is text that a caller wrote.
#[derive(Clone, Default)]
pub struct Fields {
    pub esrk: Option<Digits>,
    pub esrd: Option<Digits>,
    pub callback: Option<Digits>,
    pub country_code: Option<Digits>,
    pub location_uri: Option<String>,
    /// The caller has forbidden routing by their position, which no template may overrule.
    pub forbids_routing: bool,
}

/// Headers by name, whose values have fields such as `{esrk}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Template(BTreeMap<String, String>);

impl Default for Template {
    fn default() -> Self {
        let headers = [
            ("P-Asserted-Identity", "<tel:+{country_code}{esrk}>"),
            ("Geolocation", "<{location_uri}>"),
            ("Geolocation-Routing", "yes"),
        ];
        Self(headers.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
    }
}

impl TryFrom<BTreeMap<String, String>> for Template {
    type Error = String;

    fn try_from(headers: BTreeMap<String, String>) -> Result<Self, String> {
        for (name, value) in &headers {
            if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
                return Err(format!("{name:?} is not a header's name"));
            }
            if headers.keys().filter(|other| other.eq_ignore_ascii_case(name)).count() > 1 {
                return Err(format!("{name} is given twice"));
            }
            if value.len() > 512 || value.contains(char::is_control) {
                return Err(format!("{name} must be one line of at most 512 characters"));
            }
            if NAMES.iter().fold(value.clone(), |rest, field| rest.replace(field, "")).contains(['{', '}']) {
                return Err(format!("{name} has a field that is not known: the fields are {}", NAMES.join(", ")));
            }
        }
        if headers.len() > 16 { Err("there can be at most 16 headers".to_owned()) } else { Ok(Self(headers)) }
    }
}

impl Template {
    pub fn uses(&self, field: &str) -> bool {
        self.0.values().any(|value| value.contains(field))
    }
}

/// A whole header line. A header whose field is not known is left out.
pub fn contact(uri: &str, template: &Template, fields: &Fields, q: &str) -> String {
    let Fields { esrk, esrd, callback, country_code, location_uri, forbids_routing } = fields;
    let [esrk, esrd, callback, country_code] =
        [esrk, esrd, callback, country_code].map(|it| it.map(|digits| digits.to_string()));
    let values = [esrk, esrd, callback, country_code, location_uri.clone()];
    let fill = |text: &String| {
        let mut used = NAMES.iter().zip(&values).filter(|(name, _)| text.contains(**name));
        used.try_fold(text.clone(), |text, (name, value)| Some(text.replace(name, value.as_ref()?)))
    };
    let embed = |(name, value): (&String, _)| match name.eq_ignore_ascii_case("Geolocation-Routing") {
        true if *forbids_routing => Some(format!("{name}=no")),
        _ => Some(format!("{name}={}", utf8_percent_encode(&fill(value)?, RESERVED))),
    };
    let headers = Vec::from_iter(template.0.iter().filter_map(embed)).join("&");
    format!("Contact: <{uri}{}{headers}>;q={q}", if headers.is_empty() { "" } else { "?" })
}

/// Whether a call can be sent to this URI with headers embedded in it.
pub fn check_route_uri(uri: &str) -> Result<(), &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"<>\"\\".contains(&byte);
    match Uri::parse_strict(uri) {
        _ if uri.len() > 256 => Err("is longer than 256 characters"),
        _ if uri.contains('?') => Err("has headers of its own: put them in [sip.psap.NAME.embed]"),
        Ok(Uri::Sip(_)) if uri.bytes().all(is_plain) => Ok(()),
        Ok(Uri::Tel(_)) => Err("cannot carry the call's key: write it as sip:NUMBER@GATEWAY;user=phone"),
        _ => Err("is not a URI such as sip:psap@esrp.example"),
    }
}
