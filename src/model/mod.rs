//! The words that every protocol shares: numbers, sectors, fixes, queries and outcomes.

mod call;
mod caller;
mod cell_id;
mod civic;
mod client;
mod coverage;
mod dialog;
mod digits;
mod fact;
mod fix;
mod identity;
mod outcome;
mod psap;
mod query;
mod record;
mod sector;
mod source;
mod summary;
mod time;

pub use call::{AmfNames, CoreEvent, Handle, KeyPool, Movement, Place, Push, Reporter, ServingNode, Sighting, Token};
pub use caller::{Call, Caller, Sought};
pub use cell_id::CellId;
pub use civic::{Civic, MAX_FLOOR_CHARS, is_same_floor};
pub use client::{Class, Client, MAX_CREDENTIAL_CHARS, MayLocate, OptOut, Password, PasswordUse, Privacy, Profile};
pub use coverage::Coverage;
pub use dialog::{Attempt, Hop, Progress, SipLeg};
pub use digits::Digits;
pub use fact::{Account, Event, Fact, Step};
pub use fix::{Assumptions, Completion, Estimate, Fix, Height, Method};
pub use identity::{Identity, Numbering};
pub use outcome::{Candidate, Failure, Outcome, Refusal, Reply, Verdict};
pub use psap::{Diversion, Psap, Route, RoutedBy, ServiceArea};
pub use query::{Asker, LocType, Protocol, Quality, Query, Requester, Target, Urgency};
pub use record::{
    CallEvent, Component, Entry, FixRecord, Medium, OutageRecord, QueryRecord, Record, Role, RouteRecord,
};
pub use sector::{Address, AddressPart, Morphology, Sector, SectorName};
pub use source::Source;
pub use summary::{Delivered, Evidence, Summary};
pub use time::Time;

/// Short text, held without an allocation up to 24 bytes.
pub type Name = compact_str::CompactString;

/// A peer's text made safe to keep and to show: at most `limit` characters, none of them a control, a line
/// separator or a mark that changes the direction of what follows.
pub fn printable(text: &str, limit: usize) -> Name {
    let misleads = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().take(limit).map(|c| if misleads(c) { '\u{fffd}' } else { c }).collect()
}

/// Metres in one of a unit of length, which is in lower case.
pub fn metres_in(unit: &str) -> Option<f64> {
    match unit.replace([' ', '_', '-'], "").trim_end_matches('.') {
        "m" | "metre" | "metres" | "meter" | "meters" | "mètres" => Some(1.0),
        "km" | "kms" | "kilometre" | "kilometres" | "kilometer" | "kilometers" => Some(1000.0),
        "dm" | "decimetre" | "decimetres" | "decimeter" | "decimeters" => Some(0.1),
        "cm" | "centimetre" | "centimetres" | "centimeter" | "centimeters" => Some(0.01),
        "mm" | "millimetre" | "millimetres" | "millimeter" | "millimeters" => Some(0.001),
        "mi" | "mile" | "miles" | "statutemile" | "statutemiles" => Some(1609.344),
        "nm" | "nmi" | "nauticalmile" | "nauticalmiles" => Some(1852.0),
        "yd" | "yds" | "yard" | "yards" => Some(0.9144),
        "ft" | "foot" | "feet" => Some(0.3048),
        "inch" | "inches" => Some(0.0254),
        _ => None,
    }
}

/// Parses a number, refusing the `NaN` and `inf` that Rust accepts and that real carriers send.
pub fn finite(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|value: &f64| value.is_finite())
}

/// Declares an enum whose variants each have one stable word, used in JSON, SQL, metrics and flags.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$doc])* #[serde(rename = $word)] $variant),+ }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];
            pub const WORDS: &[&str] = &[$($word),+];

            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|each| each.word().eq_ignore_ascii_case(text));
                found.copied().ok_or_else(|| format!("expected one of: {}", Self::WORDS.join(", ")))
            }
        }
    };
}
pub(crate) use words;

/// Serialises a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::model::Name::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

#[cfg(test)]
mod tests {
    #[test]
    fn printable_text_cannot_break_or_reverse_a_line() {
        assert_eq!(super::printable("é\n\u{2028}\u{202e}\u{2067}ab", 6), "é\u{fffd}\u{fffd}\u{fffd}\u{fffd}a");
    }
}
