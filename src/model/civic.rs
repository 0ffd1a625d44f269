//! A caller's street address.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Address, AddressPart, Name, Source, printable};

/// The elements of a PIDF-LO `civicAddress`, in the order that its schema fixes. Namf uses the same names.
const ELEMENTS: [&str; 31] = [
    "country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM", "RDSEC", "RDBR", "RDSUBBR",
    "HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT", "ROOM", "SEAT", "PLC", "PCN", "POBOX", "ADDCODE",
];
const MAX_ELEMENT_CHARS: usize = 100;
pub const MAX_FLOOR_CHARS: usize = 24;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Civic {
    /// Who stated it. The sector's is that of an indoor cell.
    pub source: Source,
    elements: BTreeMap<Name, Name>,
}

impl Civic {
    /// From each element's text, which is cut to its limit. A country, or a floor, is no address by itself.
    pub fn new<'a>(source: Source, text_of: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        let element = |name: &&str| {
            let words = Vec::from_iter(text_of(name)?.split_whitespace().take(MAX_ELEMENT_CHARS));
            let text = match (*name, printable(&words.join(" "), MAX_ELEMENT_CHARS)) {
                ("country", code) if code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
                    code.to_ascii_uppercase()
                }
                ("country", _) => return None,
                (_, text) => text,
            };
            (!text.is_empty()).then(|| (Name::from(*name), text))
        };
        let elements = BTreeMap::from_iter(ELEMENTS.iter().filter_map(element));
        elements.keys().any(|name| !matches!(name.as_str(), "country" | "FLR")).then_some(Self { source, elements })
    }

    pub fn of_indoor_cell(site: &Address) -> Option<Self> {
        Self::new(Source::Sector, |name| {
            site.get(match name {
                "country" => AddressPart::Country,
                "A1" => AddressPart::Region,
                "A2" => AddressPart::County,
                "A3" => AddressPart::Community,
                "RD" => AddressPart::Street,
                "HNO" => AddressPart::HouseNumber,
                "LOC" => AddressPart::Description,
                "NAM" => AddressPart::Site,
                "PC" => AddressPart::PostalCode,
                _ => return None,
            })
        })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.elements.get(name).map(Name::as_str)
    }

    /// Each name with its text, in the schema's order.
    pub fn elements(&self) -> impl Iterator<Item = (&'static str, &str)> {
        ELEMENTS.iter().filter_map(|&name| Some((name, self.get(name)?)))
    }

    pub fn floor(&self) -> Option<Name> {
        self.get("FLR").map(|floor| printable(floor, MAX_FLOOR_CHARS))
    }

    pub fn is_on_another_floor(&self, floor: Option<&Name>) -> bool {
        self.floor().zip(floor).is_some_and(|(own, floor)| !is_same_floor(&own, floor))
    }

    /// With the floor that was chosen. A door on another floor is not the caller's.
    pub fn with_floor(self, floor: Option<&Name>) -> Self {
        let mut address = if self.is_on_another_floor(floor) { self.without_door() } else { self };
        if let Some(floor) = floor {
            address.elements.entry("FLR".into()).or_insert_with(|| floor.clone());
        }
        address
    }

    /// The building alone.
    pub fn without_door(mut self) -> Self {
        self.elements.retain(|name, _| !matches!(name.as_str(), "FLR" | "UNIT" | "ROOM" | "SEAT" | "LOC"));
        self
    }

    /// Those of these elements that it has, with spaces between.
    pub fn join(&self, names: &[&str]) -> String {
        Vec::from_iter(names.iter().filter_map(|name| self.get(name))).join(" ")
    }

    /// Some senders still put the street in A6.
    pub fn street(&self) -> String {
        self.join(&["PRM", "PRD", if self.get("RD").is_some() { "RD" } else { "A6" }, "STS", "POD", "POM"])
    }

    /// Where at that address, such as `floor 7, unit 704`.
    pub fn within(&self) -> String {
        let labelled = [("floor ", "FLR"), ("unit ", "UNIT"), ("room ", "ROOM"), ("seat ", "SEAT"), ("", "LOC")];
        let parts = labelled.iter().filter_map(|(label, name)| Some(format!("{label}{}", self.get(name)?)));
        Vec::from_iter(parts).join(", ")
    }

    /// As on an envelope, from the door to the state. Some may be empty.
    pub fn lines(&self) -> [String; 6] {
        [
            self.within(),
            self.join(&["NAM", "BLD", "LMK"]),
            format!("{} {}", self.join(&["HNO", "HNS"]), self.street()).trim().to_owned(),
            self.get("A3").or(self.get("PCN")).unwrap_or_default().to_owned(),
            self.join(&["A2"]),
            self.join(&["A1"]),
        ]
    }
}

/// `7`, `07`, `7.0` and `7th floor` are one floor.
pub fn is_same_floor(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || floor_number(a).is_some_and(|number| floor_number(b) == Some(number))
}

/// `None` if a word beside the number may change its meaning, as in `2B` or `2nd basement`.
fn floor_number(label: &str) -> Option<f64> {
    const PLAIN: &str = "st nd rd th f fl flr floor lvl level storey story \
        e er re eme ème ieme ième ét etage étage niveau og stock º ª piso planta piano andar";
    let (before, rest) = label.split_at(label.find(|c: char| c.is_ascii_digit())?);
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = rest.strip_suffix(after)?.parse().ok()?;
    // The hyphen of `Level-1` may or may not be a minus.
    let minus = before.strip_suffix('-').filter(|before| before.is_empty() || before.ends_with(' '));
    let (sign, before) = minus.map_or((1.0, before), |before| (-1.0, before));
    let words = format!("{before} {}", after.replace('-', " ")).to_lowercase();
    let is_plain = |word: &str| word.is_empty() || PLAIN.split(' ').any(|plain| plain == word);
    words.split([' ', '.', ',', '/', '°']).all(is_plain).then_some(sign * number)
}

/// As it would be read out, the street first.
impl fmt::Display for Civic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [within, name, street, town, county, state] = self.lines();
        let parts =
            [street, within, name, self.join(&["A4", "A5"]), town, county, state, self.join(&["PC", "country"])];
        f.write_str(&Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn civic(elements: &[(&str, &str)]) -> Option<Civic> {
        Civic::new(Source::Handset, |name| elements.iter().find(|(it, _)| *it == name).map(|(_, text)| *text))
    }

    #[test]
    fn an_address_is_kept_within_its_limits_and_read_out_street_first() {
        assert_eq!(civic(&[("country", "CA"), ("FLR", "7"), ("RD", " ")]), None);
        let address =
            civic(&[("country", "ca"), ("UNIT", "704"), ("RD", "Example\n Road"), ("HNO", "100"), ("A3", "Ottawa")]);
        let address = address.unwrap().with_floor(Some(&"7".into()));
        assert_eq!(address.to_string(), "100 Example Road, floor 7, unit 704, Ottawa, CA");
        for same in ["07", "7.0", "7th floor", "7/F", "7e Étage", "7. OG", "7th-floor", "7º", "Level 7"] {
            assert_eq!(address.clone().with_floor(Some(&same.into())), address);
        }
        for other in
            ["7B", "B7", "-7", "7th basement", "7e sous-sol", "7. UG", "Level -7", "7-8", "7 East", "7.5", "−7"]
        {
            assert!(address.is_on_another_floor(Some(&other.into())), "{other}");
        }
        assert_eq!(["Level -1", "Level-1"].map(|label| is_same_floor(label, "-1")), [true, false]);
        assert_eq!(address.with_floor(Some(&"15".into())).to_string(), "100 Example Road, floor 15, Ottawa, CA");
        let odd = civic(&[("country", "Canada"), ("RD", &"\u{202e}x".repeat(900))]).unwrap();
        assert_eq!(Vec::from_iter(odd.elements()), [("RD", "\u{fffd}x".repeat(50).as_str())]);
    }
}
