//! Kinds of value that several sections of the configuration share.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use hyper::Uri;
use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Keeps every sum of a moment and a setting far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .ok()
        .filter(|&duration| duration <= LONGEST)
        .ok_or_else(|| "expected a duration with its unit, such as \"500ms\", \"30s\" or \"14d\"".to_owned())
}

pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer).unwrap_or_default();
    parse_duration(&text).map_err(D::Error::custom)
}

/// A period that a loop sleeps for, which must not be zero.
pub fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Some(duration(deserializer)?)
        .filter(|period| *period >= Duration::from_millis(10))
        .ok_or(D::Error::custom("must be 10ms or more"))
}

/// A distance, speed or share: a number that is not negative.
pub fn amount<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let amount = f64::deserialize(deserializer)?;
    (0.0..=1e6).contains(&amount).then_some(amount).ok_or(D::Error::custom("must be from 0 to 1,000,000"))
}

/// A network such as `192.0.2.0/24`, or one address.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let parsed = text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(|one| one.to_canonical().into()));
    parsed
        .map(|net: IpNet| net.trunc())
        .map_err(|_| format!("{text:?} is not an address or a network such as 192.0.2.0/24"))
}

pub fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    Vec::<String>::deserialize(deserializer)?.iter().map(|text| parse_network(text).map_err(D::Error::custom)).collect()
}

/// A password, token or key. It never prints.
#[derive(Debug, Clone, Default)]
pub struct Secret(SecretString);

impl Secret {
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Compares in constant time: that is how BLAKE3 hashes compare.
    pub fn is(&self, offered: &str) -> bool {
        blake3::hash(self.expose().as_bytes()) == blake3::hash(offered.as_bytes())
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

/// Only a short digest is written. That is enough to see that two secrets differ, and too little to recover either.
impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("secret {:.4}", blake3::hash(self.expose().as_bytes()).to_hex().as_str()))
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's own message would quote the value.
        let text = String::deserialize(deserializer).ok().filter(|text| !text.is_empty());
        text.map(|text| Self(text.into())).ok_or(D::Error::custom("a secret is text in quotes, and not empty"))
    }
}

/// An `http` or `https` URL.
#[derive(Debug, Clone, PartialEq)]
pub struct Url(Uri);

impl Url {
    pub fn uri(&self) -> &Uri {
        &self.0
    }

    pub fn is_tls(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    /// The host and port, as a socket takes them.
    pub fn endpoint(&self) -> String {
        let port = self.0.port_u16().unwrap_or(if self.is_tls() { 443 } else { 80 });
        format!("{}:{port}", self.0.host().unwrap_or_default())
    }

    /// This URL with `path`, which begins with a slash, added to its own.
    pub fn join(&self, path: &str) -> Self {
        format!("{}{path}", self.to_string().trim_end_matches('/')).parse().unwrap_or_else(|_| self.clone())
    }
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = text.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        match uri {
            Some(uri) if uri.authority().is_some_and(|host| host.as_str().contains('@')) => {
                Err("a URL here cannot hold a user name or password")
            }
            Some(uri) if uri.host().is_some_and(|host| !host.is_empty()) => Ok(Self(uri)),
            _ => Err("expected a URL such as http://host:9210/"),
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::model::serde_as_text!(Url);

/// A host, by name or address, and a port.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(String);

impl Endpoint {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => {
                Ok(Self(text))
            }
            _ => Err(format!("{text:?} is not a host and port such as \"host.example:3868\"")),
        }
    }
}

/// One address, a list of them, or `"off"`.
#[derive(Debug, Clone, Default)]
pub struct Addresses(pub Vec<std::net::SocketAddr>);

impl<'de> Deserialize<'de> for Addresses {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match toml::Value::deserialize(deserializer)? {
            toml::Value::Array(values) => values,
            off if off.as_str() == Some("off") => Vec::new(),
            one => vec![one],
        };
        let parsed: Option<Vec<std::net::SocketAddr>> =
            values.iter().map(|value| value.as_str()?.parse().ok()).collect();
        parsed.map(Self).ok_or(D::Error::custom(
            r#"expected an address and port such as "0.0.0.0:9210" or "[::]:9210", a list of them, or "off""#,
        ))
    }
}
