//! The cell table in memory, and the files that fill it.

pub mod calibration;
mod entry;
mod files;
pub mod import;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

pub use entry::{Defaults, Entry};
pub use files::{Network, export, key_file, parse_plmn, read_cell_file, read_sample_file, spreadsheet_text};

use crate::geo::{Circle, Wedge};
use crate::model::{CellId, Coverage, Digits, Name, Psap, Sector};
use crate::wire::sheet::{FileError, Findings, Format};

/// An antenna's stated beamwidth is where it is 3 dB down. It serves a third of the circle all the same.
pub const LEAST_BEAMWIDTH: f64 = 120.0;

/// The sectors that a file makes of an empty table.
pub fn read_sectors(bytes: &[u8]) -> Result<(Vec<Sector>, Findings), FileError> {
    let file = read_cell_file(bytes, &Format::default(), &Network::default(), || ())?;
    let plan = import::plan(&[], &[], file, import::Options::default())?;
    Ok((plan.put.into_iter().map(|(sector, _)| sector).collect(), plan.findings))
}

/// The PSAPs that these sectors name, in upper case.
pub fn psaps_of(sectors: &[Arc<Sector>]) -> BTreeSet<Name> {
    let spellings = BTreeSet::from_iter(sectors.iter().filter_map(|sector| sector.psap.as_deref()));
    spellings.into_iter().map(Psap::key).collect()
}

pub struct Cells {
    index: ArcSwap<Index>,
    least_beamwidth: f64,
}

impl Default for Cells {
    fn default() -> Self {
        Self::new(LEAST_BEAMWIDTH)
    }
}

#[derive(Default)]
struct Index {
    /// Each sector's circle is worked out when it is first asked for.
    sectors: Vec<(Arc<Sector>, OnceLock<Circle>)>,
    by_esrd: HashMap<Digits, u32>,
    by_cell: HashMap<CellId, u32>,
    psaps: BTreeSet<Name>,
}

impl Cells {
    pub fn new(least_beamwidth: f64) -> Self {
        Self { index: ArcSwap::default(), least_beamwidth }
    }

    pub fn install(&self, sectors: &[Arc<Sector>]) {
        let mut index = Index {
            sectors: sectors.iter().map(|sector| (Arc::clone(sector), OnceLock::new())).collect(),
            by_esrd: HashMap::with_capacity(sectors.iter().filter(|sector| sector.esrd.is_some()).count()),
            by_cell: HashMap::with_capacity(sectors.iter().filter(|sector| sector.cell_id.is_some()).count()),
            psaps: psaps_of(sectors),
        };
        let reach =
            |sector: &Sector| (sector.area.outer_m.powi(2) * self.served_area(sector).opening, sector.cell_id.clone());
        for (sector, place) in sectors.iter().zip(0..) {
            if let Some(esrd) = sector.esrd {
                // Where the cells of several bands share an ESRD, the caller may be in the largest.
                let held = index.by_esrd.entry(esrd).or_insert(place);
                if *held != place && reach(sector) > reach(&sectors[*held as usize]) {
                    *held = place;
                }
            }
            if let Some(cell) = &sector.cell_id {
                index.by_cell.insert(cell.clone(), place);
            }
        }
        self.index.store(Arc::new(index));
    }

    pub fn served_area(&self, sector: &Sector) -> Wedge {
        sector.served_area(self.least_beamwidth)
    }

    /// In upper case.
    pub fn psaps(&self) -> BTreeSet<Name> {
        self.index.load().psaps.clone()
    }

    pub fn count(&self) -> usize {
        self.index.load().sectors.len()
    }

    pub fn by_esrd(&self, esrd: Digits) -> Option<Coverage> {
        let index = self.index.load();
        Some(self.coverage(&index, *index.by_esrd.get(&esrd)?))
    }

    pub fn by_cell(&self, cell: &CellId) -> Option<Coverage> {
        let index = self.index.load();
        Some(self.coverage(&index, index.place_of(cell)?))
    }

    /// By its cell, or else by its ESRD. Unlike the others this works out no circle.
    fn sector(&self, esrd: Option<Digits>, cell: Option<&CellId>) -> Option<Arc<Sector>> {
        let index = self.index.load();
        let place = cell.and_then(|cell| index.place_of(cell)).or_else(|| index.by_esrd.get(&esrd?).copied())?;
        Some(Arc::clone(&index.sectors[place as usize].0))
    }

    /// By an ESRD or a cell identity, as a person would type either.
    pub fn by_label(&self, label: &str) -> Option<Coverage> {
        Digits::parse_routing(label).and_then(|esrd| self.by_esrd(esrd)).or_else(|| self.by_cell(&label.parse().ok()?))
    }

    fn coverage(&self, index: &Index, place: u32) -> Coverage {
        let (sector, circle) = &index.sectors[place as usize];
        let circle = *circle.get_or_init(|| Coverage::of(Arc::clone(sector), self.least_beamwidth).circle);
        Coverage { sector: Arc::clone(sector), area: self.served_area(sector), circle }
    }
}

impl Index {
    fn place_of(&self, cell: &CellId) -> Option<u32> {
        self.by_cell.get(cell).or_else(|| self.by_cell.get(&cell.without_network()?)).copied()
    }
}

#[cfg(test)]
mod tests;
