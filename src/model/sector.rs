use std::collections::BTreeMap;

use compact_str::ToCompactString;
use serde::{Deserialize, Serialize, Serializer};

use super::{CellId, Digits, Name, Time, words};
use crate::geo::{Circle, Wedge};

/// One row of the cell table: where a cell's callers can be. It has an ESRD, a cell identity or both.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sector {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub esrd: Option<Digits>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cell_id: Option<CellId>,
    pub area: Wedge,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub psap: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub morphology: Option<Morphology>,
    /// An indoor cell's address is the caller's as well.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub indoor: bool,
    #[serde(default, skip_serializing_if = "Address::is_empty")]
    pub address: Address,
    /// Where its callers were measured to be. It replaces the circle of `area`, and never the check against it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calibrated: Option<Box<Circle>>,
    /// When an import last moved or turned it. Earlier samples say nothing of where its callers now are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved: Option<Time>,
}

words! {
    /// The kinds of place by which the United States asks for figures.
    Morphology {
        DenseUrban = "dense urban",
        Urban = "urban",
        Suburban = "suburban",
        Rural = "rural",
    }
}

/// What a sender called a sector. A cell can be named by bare digits too, so the kind is kept.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SectorName {
    Esrd(Name),
    CellId(Name),
}

impl SectorName {
    pub fn text(&self) -> &Name {
        let (Self::Esrd(text) | Self::CellId(text)) = self;
        text
    }
}

impl Sector {
    /// An area with no name yet.
    pub fn bare(area: Wedge) -> Self {
        Self {
            esrd: None,
            cell_id: None,
            area,
            psap: None,
            morphology: None,
            indoor: false,
            address: Address::default(),
            calibrated: None,
            moved: None,
        }
    }

    /// Its ESRD, unless that is all zeros, which is how a file fills the column for a cell that has none.
    pub fn real_esrd(&self) -> Option<Digits> {
        self.esrd?.unless_zeros()
    }

    /// Unique in a table. Cells on several bands may share one ESRD.
    pub fn key(&self) -> String {
        match (self.esrd, &self.cell_id) {
            (Some(esrd), Some(cell)) => format!("{esrd}/{cell}"),
            (Some(esrd), None) => format!("{esrd}/"),
            (None, Some(cell)) => format!("/{cell}"),
            (None, None) => String::new(),
        }
    }

    /// The stored area, widened to what an antenna really serves.
    pub fn served_area(&self, least_beamwidth: f64) -> Wedge {
        Wedge { opening: self.area.opening.max(least_beamwidth).min(360.0), ..self.area }
    }

    /// The label, with no allocation.
    pub fn name(&self) -> Name {
        match (self.esrd, &self.cell_id) {
            (Some(esrd), _) => esrd.to_compact_string(),
            (None, cell) => cell.as_ref().map(ToCompactString::to_compact_string).unwrap_or_default(),
        }
    }

    /// For people: the ESRD, or failing that the cell identity.
    pub fn label(&self) -> String {
        self.name().into()
    }
}

words! {
    /// The descriptive columns of the cell file.
    AddressPart {
        Site = "site",
        HouseNumber = "house_number",
        Street = "street",
        Community = "community",
        County = "county",
        Region = "state",
        PostalCode = "postal_code",
        Country = "country",
        Description = "description",
    }
}

/// A site's name and address, packed into one allocation because a table holds half a million.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(from = "BTreeMap<AddressPart, Name>")]
pub struct Address(Box<str>);

const SEPARATOR: char = '\u{1f}';

impl Address {
    pub fn new<'a>(part: impl Fn(AddressPart) -> &'a str) -> Self {
        let mut joined = String::with_capacity(128);
        for &each in AddressPart::ALL {
            match part(each) {
                text if text.contains(SEPARATOR) => joined.push_str(&text.replace(SEPARATOR, " ")),
                text => joined.push_str(text),
            }
            joined.push(SEPARATOR);
        }
        Self(joined.trim_end_matches(SEPARATOR).into())
    }

    pub fn get(&self, part: AddressPart) -> Option<&str> {
        self.0.split(SEPARATOR).nth(part as usize).filter(|text| !text.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<BTreeMap<AddressPart, Name>> for Address {
    fn from(parts: BTreeMap<AddressPart, Name>) -> Self {
        Self::new(|part| parts.get(&part).map_or("", Name::as_str))
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let parts = AddressPart::ALL.iter().zip(self.0.split(SEPARATOR));
        serializer.collect_map(parts.filter(|(_, text)| !text.is_empty()))
    }
}
