use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{CellId, Civic, Digits, Fix, Identity, Name, Time, words};

/// 128 random bits, written as 32 hexadecimal digits.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 16]);

impl Token {
    /// The same for the same text, on both nodes and in every release.
    pub fn of_text(text: &str) -> Self {
        let mut bytes = [0; 16];
        blake3::Hasher::new().update(text.as_bytes()).finalize_xof().fill(&mut bytes);
        Self(bytes)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A location URI's token is a secret, so a stray `{:?}` must not show one.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}…", self.0[0])
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "expected 32 hexadecimal digits")?;
        Ok(Self(bytes))
    }
}

super::serde_as_text!(Token);

/// What a node gave out when the network told it of a call. A call reported to both nodes can have two.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Handle {
    pub node: Name,
    pub at: Time,
    pub id: Token,
    /// The secret in the call's location URI.
    pub uri_token: Token,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub esrk: Option<Digits>,
}

words! {
    /// The ways in which the network reports a call. One call may come by several.
    #[derive(Default)]
    Reporter {
        /// `POST /v1/calls`.
        #[default]
        Feed = "feed",
        /// An MME or AMF.
        Core = "core",
        /// An upstream server's `emerep`.
        Upstream = "upstream",
        /// An IMS core's INVITE.
        Sip = "sip",
    }
}

impl Reporter {
    /// Whether it is told where to send the call, and so is given a key from our pools.
    pub fn takes_key(self) -> bool {
        matches!(self, Self::Feed | Self::Sip)
    }
}

/// The part of the core network that holds a call, and so can position it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServingNode {
    Mme {
        host: Name,
        realm: Name,
    },
    /// By NF instance id, where the AMF gave one.
    Amf {
        id: Option<Name>,
    },
    /// An MSC or SGSN, which neither SLg nor Namf_Location can ask.
    Legacy,
}

impl ServingNode {
    /// Whether a request that went to `asked` has been left behind, now that the call is at `current`. An AMF that
    /// had no name gets one only by a handover.
    pub fn is_left(asked: Option<&Self>, current: Option<&Self>) -> bool {
        asked.zip(current).is_some_and(|nodes| {
            nodes.0.differs_from(nodes.1) || matches!(nodes, (Self::Amf { id: None }, Self::Amf { id: Some(_) }))
        })
    }

    /// Whether these are one name, however it is spelt.
    pub fn is(&self, other: &Self) -> bool {
        self == other || (matches!(self, Self::Mme { .. }) && !self.differs_from(other))
    }

    /// Whether these are certainly two nodes. An AMF need not name itself.
    pub fn differs_from(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Amf { id: ours }, Self::Amf { id: theirs }) => ours.is_some() && theirs.is_some() && ours != theirs,
            (Self::Mme { host: ours, .. }, Self::Mme { host: theirs, .. }) => !ours.eq_ignore_ascii_case(theirs),
            _ => self != other,
        }
    }
}

/// A handset's names as its AMF wrote them, where an [`Identity`] cannot give them back. Some AMFs know no other form.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AmfNames {
    pub supi: Option<Name>,
    pub pei: Option<Name>,
}

/// What the network says of where a call now is. `None` leaves a value as it was.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Movement {
    pub cell_id: Option<CellId>,
    pub serving: Option<ServingNode>,
    /// One that came with no fix.
    pub address: Option<Arc<Civic>>,
}

/// What the network knows of a handset at one moment of its call.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sighting {
    pub identity: Identity,
    pub amf_names: Option<Box<AmfNames>>,
    pub movement: Movement,
    pub fix: Option<Fix>,
}

/// Why the core network reports a sighting.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CoreEvent {
    Origination,
    Handover,
    Release,
    /// Not about an emergency call.
    Other,
}

/// Where the network said that a caller was, and what the cell table made of it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Place {
    /// As the reporter, or the query, stated it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub esrd: Option<Digits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cell: Option<CellId>,
    /// The ESRD of that cell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cell_esrd: Option<Digits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub psap: Option<Name>,
    /// The caller is on Wi-Fi, and this is only the last cell that their handset saw.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_last_seen: bool,
}

impl Place {
    pub fn of_esrd(esrd: Option<Digits>) -> Self {
        Self { esrd, ..Self::default() }
    }

    pub fn sector(&self) -> Option<Digits> {
        self.esrd.or(self.cell_esrd)
    }

    /// Whether these are certainly two sectors.
    pub fn differs_from(&self, other: &Self) -> bool {
        let by_sector = self.sector().zip(other.sector()).map(|(ours, theirs)| ours != theirs);
        by_sector.or_else(|| Some(self.cell.as_ref()? != other.cell.as_ref()?)).unwrap_or(false)
    }
}

/// A report that a receiver has been sent.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Push {
    /// By its place among the `[[report_to]]`.
    pub receiver: usize,
    pub release: bool,
    /// How the report named the caller. The receiver must recognise the release.
    pub named: Identity,
}

/// A range of ESRKs that routes to one PSAP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyPool {
    pub psap: Name,
    pub first: Digits,
    pub last: Digits,
    /// Given when the pool is exhausted. It routes the call, and never maps to a caller.
    pub default_key: Option<Digits>,
}

impl KeyPool {
    pub fn keys(&self) -> impl Iterator<Item = Digits> + use<> {
        let count = self.first.count();
        (self.first.value()..=self.last.value()).filter_map(move |value| Digits::new(value, count))
    }
}
