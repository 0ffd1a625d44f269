use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{CellId, Digits, Fix, Identity, Name, Time, words};

/// 128 random bits, written as 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 16]);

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

/// What one node gave out when the network told it of a call. A call reported to both nodes has two.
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
    Reporter {
        /// `POST /v1/calls`.
        Feed = "feed",
        /// An MME or AMF.
        Core = "core",
        /// An upstream server's `emerep`.
        Upstream = "upstream",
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
    /// Whether these are certainly two nodes. An AMF need not name itself.
    pub fn differs_from(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Amf { id: ours }, Self::Amf { id: theirs }) => ours.is_some() && theirs.is_some() && ours != theirs,
            (Self::Mme { host: ours, .. }, Self::Mme { host: theirs, .. }) => ours != theirs,
            _ => self != other,
        }
    }
}

/// What the network says of where a call now is. `None` leaves a value as it was.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Movement {
    pub cell_id: Option<CellId>,
    pub serving: Option<ServingNode>,
}

/// What the network knows of a handset at one moment of its call.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sighting {
    pub identity: Identity,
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

/// An emergency call. With no handle it is only a caller whom a query or a handset has named.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Call {
    /// Oldest first.
    pub handles: Vec<Handle>,
    /// Who has reported it, and when each first did.
    pub reporters: Vec<(Reporter, Time)>,
    pub identity: Identity,
    /// The mobile identification number of a CDMA handset, which E2 passes on.
    pub min: Option<Digits>,
    /// As the call event or the query stated it.
    pub esrd: Option<Digits>,
    /// The ESRD of the cell in which the call began, by the cell table.
    pub cell_esrd: Option<Digits>,
    /// The PSAP of the sector in which the call began.
    pub psap: Option<Name>,
    /// The serving cell, and when it was last reported.
    pub cell: Option<(CellId, Time)>,
    /// The serving node, and since when.
    pub serving: Option<(ServingNode, Time)>,
    pub began: Time,
    /// The last event, report or query, from which a call with no release expires.
    pub active: Time,
    pub released: Option<Time>,
    /// The same handset has called again, so only this call's handles still lead to it.
    pub replaced: bool,
    pub fixes: Vec<Fix>,
    /// Handset reports, by time of arrival, that were filed here and proved to be another caller's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub disowned: Vec<Time>,
}

impl Call {
    pub fn is_announced(&self) -> bool {
        !self.handles.is_empty()
    }

    /// The ESRD of a call event. One that an earlier query stated may be from an earlier call.
    pub fn reported_esrd(&self) -> Option<Digits> {
        self.esrd.filter(|_| self.is_announced())
    }

    /// Whether the call is known to be served by a node other than `node`.
    pub fn has_left(&self, node: Option<&ServingNode>) -> bool {
        self.serving.as_ref().zip(node).is_some_and(|((serving, _), node)| serving.differs_from(node))
    }

    /// What `node` gave out for this call, or failing that what its mate did.
    pub fn handle(&self, node: &str) -> Option<&Handle> {
        self.handles.iter().find(|handle| handle.node == node).or(self.handles.first())
    }
}

/// What the journal and the database carry. Applying one twice, or two in either order, gives the same table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CallEvent {
    /// All that a node knows of one call.
    Call(Call),
    /// A handset's report that matched no call.
    Report { identity: Identity, fix: Fix },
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
