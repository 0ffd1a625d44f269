//! The OMA Mobile Location Protocol, 3.0 to 3.2, in both directions.

mod ask;
mod position;
mod read_answer;
mod read_request;
mod shape;
mod write_answer;

use std::fmt;

pub use ask::Ask;
pub use read_answer::{Answer, NoFix, Position, Trigger, read_answer, read_report};
pub use read_request::{Fault, Order, Request, read_request};
pub use write_answer::{Item, Style, write_answer, write_general_error, write_refusal, write_report};

use super::xml::{Element, Escaped};
use crate::model::{Digits, Failure, Identity, Name, Numbering, Target, words};

/// The services that are offered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Service {
    /// `eme_lir` and `eme_lia`.
    Emergency,
    /// `slir` and `slia`.
    Standard,
}

words! {
    /// The versions that are written. A later 3.x is answered as 3.2.0.
    #[derive(Default)]
    Version {
        V300 = "3.0.0",
        V310 = "3.1.0",
        #[default]
        V320 = "3.2.0",
    }
}

impl Version {
    /// As the DTDs' file names have it.
    fn file_suffix(self) -> &'static str {
        match self {
            Self::V300 => "300",
            Self::V310 => "310",
            Self::V320 => "320",
        }
    }
}

/// A result code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Resid(pub u16);

impl Resid {
    pub const SYSTEM_FAILURE: Self = Self(1);
    pub const UNAUTHORIZED: Self = Self(3);
    pub const UNKNOWN_SUBSCRIBER: Self = Self(4);
    pub const POSITION_METHOD_FAILURE: Self = Self(6);
    pub const CONGESTION: Self = Self(101);
    pub const UNSUPPORTED_VERSION: Self = Self(103);
    pub const TOO_MANY_ITEMS: Self = Self(104);
    pub const FORMAT_ERROR: Self = Self(105);
    pub const SYNTAX_ERROR: Self = Self(106);
    pub const ELEMENT_NOT_SUPPORTED: Self = Self(107);
    pub const SERVICE_NOT_SUPPORTED: Self = Self(108);
    pub const INVALID_VALUE: Self = Self(110);
    pub const VALUE_NOT_SUPPORTED: Self = Self(112);
    pub const ATTRIBUTE_VALUE_NOT_SUPPORTED: Self = Self(113);
    pub const NOT_ALLOWED: Self = Self(202);

    pub fn of(failure: Failure, version: Version) -> Self {
        match failure {
            Failure::Denied => Self::NOT_ALLOWED,
            Failure::AbsentSubscriber | Failure::Withheld => Self(5),
            Failure::PositioningFailed | Failure::Unusable | Failure::TimedOut | Failure::NotWaited => {
                Self::POSITION_METHOD_FAILURE
            }
            Failure::Congested if version == Version::V320 => Self(203),
            Failure::Congested => Self(102),
            Failure::SystemFailure | Failure::Unreachable | Failure::Abandoned => Self::SYSTEM_FAILURE,
            Failure::UnknownSubscriber
            | Failure::NoBackend
            | Failure::NoCall
            | Failure::CallEnded
            | Failure::Ambiguous => Self::UNKNOWN_SUBSCRIBER,
            Failure::Overloaded => Self::CONGESTION,
        }
    }

    /// What an upstream server means by it. A refusal of our login or our request is a fault on our side.
    pub fn failure(self) -> Failure {
        match self.0 {
            4 => Failure::UnknownSubscriber,
            5 => Failure::AbsentSubscriber,
            2 | 6 | 7 | 201 => Failure::PositioningFailed,
            101 | 102 | 203 => Failure::Congested,
            202 | 204 => Failure::Denied,
            _ => Failure::SystemFailure,
        }
    }

    pub fn slogan(self) -> &'static str {
        match self.0 {
            0 => "OK",
            1 => "SYSTEM FAILURE",
            3 => "UNAUTHORIZED APPLICATION",
            4 => "UNKNOWN SUBSCRIBER",
            5 => "ABSENT SUBSCRIBER",
            6 => "POSITION METHOD FAILURE",
            101 => "CONGESTION IN LOCATION SERVER",
            102 | 203 => "CONGESTION IN MOBILE NETWORK",
            103 => "UNSUPPORTED VERSION",
            104 => "TOO MANY POSITION ITEMS",
            105 => "FORMAT ERROR",
            106 => "SYNTAX ERROR",
            107 => "PROTOCOL ELEMENT NOT SUPPORTED",
            108 => "SERVICE NOT SUPPORTED",
            110 => "INVALID PROTOCOL ELEMENT VALUE",
            112 => "PROTOCOL ELEMENT VALUE NOT SUPPORTED",
            113 => "PROTOCOL ELEMENT ATTRIBUTE VALUE NOT SUPPORTED",
            202 => "POSITIONING NOT ALLOWED",
            _ => "UNSPECIFIED ERROR",
        }
    }
}

/// An `msid` element as it was written, to be sent back the same.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Msid {
    pub kind: Option<Name>,
    pub value: Name,
    /// Its digits, if it has any, are not the handset's.
    pub encrypted: bool,
}

impl Msid {
    pub fn new(kind: &str, value: impl fmt::Display) -> Self {
        Self { kind: Some(kind.into()), value: compact_str::format_compact!("{value}"), encrypted: false }
    }

    /// Names a handset by its number, or failing that its IMSI or IMEI.
    pub fn of(identity: &Identity) -> Option<Self> {
        let named = |kind, digits: Option<Digits>| Some(Self::new(kind, digits?));
        named("MSISDN", identity.number)
            .or_else(|| named("IMSI", identity.imsi))
            .or_else(|| named("IMEI", identity.imei))
    }

    fn read(element: Element<'_>) -> Self {
        let encrypted = element.attribute("enc").is_some_and(|encoding| !encoding.eq_ignore_ascii_case("ASC"));
        Self { kind: element.attribute("type").map(Name::from), value: element.text().into(), encrypted }
    }

    fn is_kind(&self, kinds: &[&str]) -> bool {
        kinds.iter().any(|kind| kind.eq_ignore_ascii_case(self.kind.as_deref().unwrap_or("MSISDN")))
    }

    fn is_number(&self) -> bool {
        self.is_kind(&["MSISDN", "MDN", "MIN", "EME_MSID"])
    }

    fn is_known_kind(&self) -> bool {
        self.is_number() || self.is_kind(&["IMSI", "IMEI"])
    }

    /// `None` if the value is encrypted, or does not suit the type.
    pub fn identity(&self, numbering: &Numbering) -> Option<Identity> {
        let identity = Identity {
            number: self.is_number().then(|| numbering.number(&self.value)).flatten(),
            imsi: self.is_kind(&["IMSI"]).then(|| Identity::parse_imsi(&self.value)).flatten(),
            imei: self.is_kind(&["IMEI"]).then(|| Identity::parse_imei(&self.value)).flatten(),
        };
        (!identity.is_empty() && !self.encrypted).then_some(identity)
    }
}

impl fmt::Display for Msid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encoding = if self.encrypted { r#" enc="CRP""# } else { "" };
        match &self.kind {
            Some(kind) => write!(f, r#"<msid type="{}"{encoding}>{}</msid>"#, Escaped(kind), Escaped(&self.value)),
            None => write!(f, "<msid{encoding}>{}</msid>", Escaped(&self.value)),
        }
    }
}

/// One handset in a message: as it was written, and as it is understood.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Subject {
    pub msid: Msid,
    pub esrd: Option<Name>,
    pub esrk: Option<Name>,
    pub target: Target,
}

impl Subject {
    pub fn heartbeat() -> Self {
        Self { msid: Msid::new("MSISDN", "0000000000"), esrd: Some("0000000000".into()), ..Self::default() }
    }

    /// The ALI's heartbeat: `msid` and `esrd` are both all zeros.
    pub fn is_heartbeat(&self) -> bool {
        let zeros = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte == b'0');
        zeros(&self.msid.value) && self.esrd.as_deref().is_some_and(zeros)
    }

    /// Takes in an `esrd` or `esrk`. One that is not digits, or is all zeros, is sent back, and otherwise ignored.
    fn read_key(&mut self, element: Element<'_>) {
        let (written, key) = if element.is("esrd") {
            (&mut self.esrd, &mut self.target.esrd)
        } else if element.is("esrk") {
            (&mut self.esrk, &mut self.target.esrk)
        } else {
            return;
        };
        if !element.text().is_empty() {
            *written = Some(crate::model::printable(element.text(), 64));
            *key = Digits::parse_routing(element.text()).and_then(Digits::unless_zeros);
        }
    }

    fn write_keys(&self, out: &mut String) {
        for (name, key) in [("esrd", &self.esrd), ("esrk", &self.esrk)] {
            if let Some(key) = key {
                super::xml::put!(out, "<{name}>{}</{name}>", Escaped(key));
            }
        }
    }
}

#[cfg(test)]
mod tests;
