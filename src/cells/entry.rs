//! What one row of a file says of a sector, which need not be everything.

use serde::{Deserialize, Serialize};

use crate::geo::{Point, Wedge};
use crate::model::{Address, AddressPart, CellId, Digits, Morphology, Name, Sector};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    pub esrd: Option<Digits>,
    pub cell_id: Option<CellId>,
    pub origin: Option<Point>,
    pub azimuth: Option<f64>,
    pub beamwidth: Option<f64>,
    pub range_m: Option<f64>,
    pub psap: Option<Name>,
    pub morphology: Option<Morphology>,
    pub indoor: bool,
    pub address: Address,
}

/// The fields that a file has columns for. Only in those does a blank take a stored value away.
#[derive(Debug, Clone, Default)]
pub struct Given(pub Vec<&'static str>);

impl Given {
    pub fn has(&self, field: &str) -> bool {
        self.0.contains(&field)
    }
}

/// For a sector that neither its row nor the table gives these.
#[derive(Debug, Clone, Copy, Default)]
pub struct Defaults {
    pub range_m: Option<f64>,
    pub beamwidth: Option<f64>,
}

/// What keeps an entry from being a sector.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Lack {
    #[error("has no position")]
    Position,
    #[error("gives no range: fill it in, or use --default-range")]
    Range,
    #[error("azimuth is missing, and a sector with a beamwidth needs one")]
    Azimuth,
}

impl Entry {
    pub fn of(sector: &Sector) -> Self {
        let Sector { esrd, cell_id, area, psap, morphology, indoor, address, .. } = sector.clone();
        let (origin, beamwidth, range_m) = (Some(area.origin), Some(area.opening), Some(area.outer_m));
        let azimuth = (area.opening < 360.0 || area.azimuth != 0.0).then_some(area.azimuth % 360.0);
        Self { esrd, cell_id, origin, azimuth, beamwidth, range_m, psap, morphology, indoor, address }
    }

    /// With whatever `row` says in its place. A position and a range can be replaced, but not taken away.
    pub(super) fn updated(self, row: &Self, given: &Given) -> Self {
        let (azimuth, beamwidth) = match (row.azimuth, row.beamwidth) {
            (None, None) if !(given.has("azimuth") && given.has("beamwidth")) => (self.azimuth, self.beamwidth),
            (Some(_), None) if !given.has("beamwidth") => (row.azimuth, self.beamwidth.filter(|&width| width < 360.0)),
            (None, Some(_)) if !given.has("azimuth") => (self.azimuth, row.beamwidth),
            stated => stated,
        };
        let part =
            |part: AddressPart| row.address.get(part).or(self.address.get(part).filter(|_| !given.has(part.word())));
        Self {
            address: match self.address.is_empty() {
                true => row.address.clone(),
                false => Address::new(|each| part(each).unwrap_or_default()),
            },
            esrd: row.esrd.or(self.esrd.filter(|_| !given.has("esrd"))),
            cell_id: row.cell_id.clone().or(self.cell_id),
            origin: row.origin.or(self.origin),
            azimuth,
            beamwidth,
            range_m: row.range_m.or(self.range_m),
            psap: row.psap.clone().or(self.psap.filter(|_| !given.has("psap"))),
            morphology: row.morphology.or(self.morphology.filter(|_| !given.has("morphology"))),
            indoor: row.indoor || (self.indoor && !given.has("indoor")),
        }
    }

    pub(super) fn sector(&self, defaults: Defaults) -> Result<Sector, Lack> {
        let origin = self.origin.ok_or(Lack::Position)?;
        let (azimuth, opening) = match (self.azimuth, self.beamwidth.or(self.azimuth.and(defaults.beamwidth))) {
            // The azimuth is kept for a later file that gives the width. Here 0 means that there is none.
            (Some(0.0), None | Some(360.0)) => (360.0, 360.0),
            (azimuth, None | Some(360.0)) => (azimuth.unwrap_or(0.0), 360.0),
            (azimuth, Some(opening)) => (azimuth.ok_or(Lack::Azimuth)?, opening),
        };
        let outer_m = self.range_m.or(defaults.range_m).ok_or(Lack::Range)?;
        let Self { esrd, cell_id, psap, morphology, indoor, address, .. } = self.clone();
        let area = Wedge { origin, inner_m: 0.0, outer_m, azimuth, opening };
        Ok(Sector { esrd, cell_id, psap, morphology, indoor, address, ..Sector::bare(area) })
    }

    /// Each field under its name in the cell file, with its value if it has one.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let text = |value: Option<f64>| value.map(|value| value.to_string());
        let own = [
            ("esrd", self.esrd.map(|esrd| esrd.to_string())),
            ("cell_id", self.cell_id.as_ref().map(ToString::to_string)),
            ("latitude", text(self.origin.map(|origin| origin.latitude))),
            ("longitude", text(self.origin.map(|origin| origin.longitude))),
            ("azimuth", text(self.azimuth)),
            ("beamwidth", text(self.beamwidth)),
            ("range_m", text(self.range_m)),
            ("psap", self.psap.as_ref().map(|psap| format!("{psap:?}"))),
            ("morphology", self.morphology.map(|morphology| morphology.to_string())),
            ("indoor", self.indoor.then(|| "yes".to_owned())),
        ];
        let address =
            AddressPart::ALL.iter().map(|&part| (part.word(), self.address.get(part).map(|text| format!("{text:?}"))));
        own.into_iter().chain(address)
    }

    /// Each field that differs, with its value here and in `other`.
    pub fn differences(&self, other: &Self) -> Vec<(&'static str, [String; 2])> {
        let pairs = self.fields().zip(other.fields()).filter(|(ours, theirs)| ours != theirs);
        pairs
            .map(|((name, ours), (_, theirs))| (name, [ours, theirs].map(|value| value.unwrap_or("none".to_owned()))))
            .collect()
    }

    pub fn label(&self) -> String {
        let keys = [self.esrd.map(|esrd| esrd.to_string()), self.cell_id.as_ref().map(ToString::to_string)];
        Vec::from_iter(keys.into_iter().flatten()).join("/")
    }

    pub fn describe(&self) -> String {
        self.fields().filter_map(|(name, value)| Some(format!("{name} {}", value?))).collect::<Vec<_>>().join(", ")
    }
}
