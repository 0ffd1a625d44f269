use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Digits, Name, Time, words};
use crate::geo::Confidence;

/// The Canadian profile's limit on an id, a password and a `serviceid`.
pub const MAX_CREDENTIAL_CHARS: usize = 24;

words! {
    /// What a client may do, and so its priority.
    Class {
        Emergency = "emergency",
        Commercial = "commercial",
        Operator = "operator",
    }
}

words! {
    /// The dialect of MLP that a client is answered in.
    #[derive(Default)]
    Profile {
        #[default]
        Canada = "canada",
        Etsi = "etsi",
    }
}

words! {
    /// What the core is to tell or ask a subscriber whom a commercial client locates (TS 23.271 9.5).
    #[derive(Default)]
    Privacy {
        #[default]
        Silent = "silent",
        Notify = "notify",
        /// With no reply, the subscriber is located.
        AskOrAllow = "ask-or-allow",
        AskOrRefuse = "ask-or-refuse",
    }
}

words! {
    /// Whom an operator may look up with `gmlc locate`.
    #[derive(Default)]
    MayLocate {
        #[default]
        Nobody = "nobody",
        Callers = "callers",
        Anyone = "anyone",
    }
}

impl MayLocate {
    pub fn is_nobody(&self) -> bool {
        *self == Self::Nobody
    }
}

impl Privacy {
    pub fn is_silent(&self) -> bool {
        *self == Self::Silent
    }
}

/// A subscriber whom no commercial client may locate.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OptOut {
    pub number: Digits,
    pub since: Time,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Client {
    pub id: Name,
    pub class: Class,
    pub profile: Profile,
    /// Where it may ask from; empty is anywhere.
    pub allow: Vec<IpNet>,
    /// Prefixes, in international form, of the numbers that it may locate commercially.
    pub subscribers: Vec<Digits>,
    #[serde(default, skip_serializing_if = "Privacy::is_silent")]
    pub privacy: Privacy,
    #[serde(default, skip_serializing_if = "MayLocate::is_nobody")]
    pub may_locate: MayLocate,
    /// Commercial targets a second; `None` is the node's default.
    pub rate: Option<u32>,
    /// For the ETSI profile: the confidence of its answers, if not 90%.
    pub confidence: Option<Confidence>,
    /// For the ETSI profile: answer with a circle in place of an ellipse.
    pub circle: bool,
    /// For the ETSI profile: add the address of an indoor cell.
    pub caller_location: bool,
    /// For HELD: a Circle even where the height is known.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub flat_shapes: bool,
    /// SHA-256 fingerprints, in lower-case hex, of the certificates that identify it to HELD.
    pub certificates: Vec<String>,
    pub password: Password,
    /// The password before the last rotation, until it is retired.
    pub old_password: Option<Password>,
    pub rotated: Option<Time>,
    /// Settings of a later release, kept so that an edit during a rolling upgrade does not lose them.
    #[serde(flatten)]
    pub later: serde_json::Map<String, serde_json::Value>,
}

impl Client {
    /// A client with no restrictions and no subscribers.
    pub fn new(id: Name, class: Class, password: Password) -> Self {
        Self {
            id,
            class,
            profile: Profile::default(),
            allow: Vec::new(),
            subscribers: Vec::new(),
            privacy: Privacy::default(),
            may_locate: MayLocate::default(),
            rate: None,
            confidence: None,
            circle: false,
            caller_location: false,
            flat_shapes: false,
            certificates: Vec::new(),
            password,
            old_password: None,
            rotated: None,
            later: serde_json::Map::new(),
        }
    }

    pub fn live_old_password(&self, now: Time) -> Option<&Password> {
        self.old_password.as_ref().filter(|old| old.is_live(now))
    }

    pub fn may_ask_from(&self, address: IpAddr) -> bool {
        self.allow.is_empty() || self.allow.iter().any(|net| net.contains(&address))
    }

    pub fn has_subscriber(&self, number: Digits) -> bool {
        self.subscribers.iter().any(|&prefix| number.starts_with(prefix))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Password {
    /// Random, so that its use can be recorded without naming it.
    pub id: Name,
    /// Argon2id, as a PHC string.
    pub hash: String,
    pub created: Time,
    /// The end of an explicit overlap.
    pub ends: Option<Time>,
}

impl Password {
    pub fn is_live(&self, now: Time) -> bool {
        self.ends.is_none_or(|end| now < end)
    }
}

/// The last time that one machine used one password at one node.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct PasswordUse {
    #[serde(skip)]
    pub password_id: Name,
    pub node: Name,
    /// The `serviceid` if one was sent, and the address.
    pub by: Name,
    pub at: Time,
}
