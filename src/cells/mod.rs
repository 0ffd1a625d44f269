//! The cell table in memory, and the files that fill it.

pub mod calibration;
mod entry;
mod files;
pub mod import;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use hashbrown::HashTable;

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
fn psaps_of(sectors: &[Arc<Sector>]) -> BTreeSet<Name> {
    // Collecting would first make a list with an entry for each sector.
    let mut spellings = BTreeSet::new();
    spellings.extend(sectors.iter().filter_map(|sector| sector.psap.as_deref()));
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
    /// Places in `sectors`. A copy of each key would take 40 MB more in a table of half a million.
    by_esrd: HashTable<u32>,
    by_cell: HashTable<u32>,
    hasher: RandomState,
    psaps: BTreeSet<Name>,
}

impl Cells {
    pub fn new(least_beamwidth: f64) -> Self {
        Self { index: ArcSwap::default(), least_beamwidth }
    }

    pub fn install(&self, sectors: &[Arc<Sector>]) {
        let psaps = psaps_of(sectors);
        let sectors = Vec::from_iter(sectors.iter().map(|sector| (without_filler(sector), OnceLock::new())));
        let all = || sectors.iter().map(|(sector, _)| &**sector);
        let (hasher, at) = (RandomState::new(), |&place: &u32| &*sectors[place as usize].0);
        let (esrd_hash, cell_hash) = (
            |place: &u32| hasher.hash_one(at(place).esrd),
            |place: &u32| hasher.hash_one(at(place).cell_id.as_ref().map(CellId::last_part)),
        );
        let mut by_esrd = HashTable::with_capacity(all().filter(|sector| sector.esrd.is_some()).count());
        let mut by_cell = HashTable::with_capacity(all().filter(|sector| sector.cell_id.is_some()).count());
        let reach =
            |sector: &Sector| (sector.area.outer_m.powi(2) * self.served_area(sector).opening, sector.cell_id.clone());
        for (sector, place) in all().zip(0..) {
            if sector.esrd.is_some() {
                // Where the cells of several bands share an ESRD, the caller may be in the largest.
                let entry = by_esrd.entry(esrd_hash(&place), |held| at(held).esrd == sector.esrd, esrd_hash);
                let held = entry.or_insert(place).into_mut();
                if *held != place && reach(sector) > reach(at(held)) {
                    *held = place;
                }
            }
            if sector.cell_id.is_some() {
                by_cell.entry(cell_hash(&place), |held| at(held).cell_id == sector.cell_id, cell_hash).insert(place);
            }
        }
        self.index.store(Arc::new(Index { sectors, by_esrd, by_cell, hasher, psaps }));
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
        Some(self.coverage(&index, index.place_of_esrd(esrd)?))
    }

    pub fn by_cell(&self, cell: &CellId) -> Option<Coverage> {
        let index = self.index.load();
        Some(self.coverage(&index, index.place_of_cell(cell)?))
    }

    /// By its cell, or else by its ESRD. Unlike the others this works out no circle.
    fn sector(&self, esrd: Option<Digits>, cell: Option<&CellId>) -> Option<Arc<Sector>> {
        let index = self.index.load();
        let place = cell.and_then(|cell| index.place_of_cell(cell)).or_else(|| index.place_of_esrd(esrd?))?;
        Some(Arc::clone(&index.sectors[place as usize].0))
    }

    /// By an ESRD or a cell identity, as a person would type either.
    pub fn by_label(&self, label: &str) -> Option<Coverage> {
        Digits::parse_routing(label).and_then(|esrd| self.by_esrd(esrd)).or_else(|| self.by_cell(&label.parse().ok()?))
    }

    /// The same, with no circle worked out.
    pub fn listed(&self, label: &str) -> Option<Arc<Sector>> {
        self.sector(Digits::parse_routing(label), None).or_else(|| self.sector(None, Some(&label.parse().ok()?)))
    }

    /// The first `limit` sectors whose site's name holds this text, in any case and with or without accents.
    pub fn of_site(&self, text: &str, limit: usize) -> Vec<Arc<Sector>> {
        let (index, wanted) = (self.index.load(), deunicode::deunicode(text).to_lowercase());
        let sectors = index.sectors.iter().map(|(sector, _)| sector);
        let site_of = |sector: &Sector| sector.address.get(crate::model::AddressPart::Site).map(deunicode::deunicode);
        let is_wanted =
            |sector: &&Arc<Sector>| site_of(sector).is_some_and(|site| site.to_lowercase().contains(&wanted));
        sectors.filter(is_wanted).take(limit).cloned().collect()
    }

    fn coverage(&self, index: &Index, place: u32) -> Coverage {
        let (sector, circle) = &index.sectors[place as usize];
        let circle = *circle.get_or_init(|| Coverage::of(Arc::clone(sector), self.least_beamwidth).circle);
        Coverage { sector: Arc::clone(sector), area: self.served_area(sector), circle }
    }
}

fn without_filler(sector: &Arc<Sector>) -> Arc<Sector> {
    match sector.real_esrd() {
        esrd if esrd == sector.esrd => Arc::clone(sector),
        esrd => Arc::new(Sector { esrd, ..Sector::clone(sector) }),
    }
}

impl Index {
    fn place_of_esrd(&self, esrd: Digits) -> Option<u32> {
        let has_it = |&place: &u32| self.sectors[place as usize].0.esrd == Some(esrd);
        self.by_esrd.find(self.hasher.hash_one(Some(esrd)), has_it).copied()
    }

    /// A bare number stands for that cell in any network, in the table or in the question, if only one fits.
    fn place_of_cell(&self, cell: &CellId) -> Option<u32> {
        let places = self.by_cell.iter_hash(self.hasher.hash_one(Some(cell.last_part())));
        let alike = places.filter_map(|&place| Some((place, self.sectors[place as usize].0.cell_id.as_ref()?)));
        let mut fitting = Vec::new();
        for (place, listed) in alike {
            if listed == cell {
                return Some(place);
            } else if listed.without_network().as_ref() == Some(cell) || cell.without_network().as_ref() == Some(listed)
            {
                fitting.push(place);
            }
        }
        fitting.pop().filter(|_| fitting.is_empty())
    }
}

#[cfg(test)]
mod tests;
