//! The cell table in memory, and the files that fill it.

mod export;
mod header;
mod import;
pub mod key_file;
mod quantity;
mod row;
mod sheet;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

pub use export::{export, spreadsheet_text};
pub use import::{Options, Plan, plan, read_cell_file};
pub use sheet::{Findings, Format, MAX_FILE_BYTES};

use crate::geo::{Circle, Confidence, Shape};
use crate::model::{CellId, Digits, Fix, Method, Sector, Source, Time};

#[derive(Default)]
pub struct Cells(ArcSwap<Index>);

#[derive(Default)]
struct Index {
    /// Each sector's circle is worked out when it is first asked for.
    sectors: Vec<(Arc<Sector>, OnceLock<Circle>)>,
    by_esrd: HashMap<Digits, u32>,
    by_cell: HashMap<CellId, u32>,
}

/// A sector, with the circle that holds nine tenths of it.
#[derive(Debug, Clone)]
pub struct Coverage {
    pub sector: Arc<Sector>,
    pub circle: Circle,
}

impl Coverage {
    pub fn of(sector: Arc<Sector>) -> Self {
        Self { circle: sector.area.covering_circle(Confidence::NINETY), sector }
    }

    /// The sector as a position, where the caller was `seen`.
    pub fn fix(&self, seen: Time) -> Fix {
        Fix {
            source: Source::Sector,
            method: Method::Cell,
            circle: self.circle,
            shape: Shape::Arc(self.sector.area),
            confidence: Confidence::CERTAIN,
            measured: seen,
            arrived: seen,
            handset_time: None,
            height: None,
            floor: None,
            speed_mps: None,
            shift_ms: 0,
        }
    }
}

impl Cells {
    pub fn install(&self, sectors: &[Arc<Sector>]) {
        let mut index = Index {
            sectors: sectors.iter().map(|sector| (Arc::clone(sector), OnceLock::new())).collect(),
            by_esrd: HashMap::with_capacity(sectors.iter().filter(|sector| sector.esrd.is_some()).count()),
            by_cell: HashMap::with_capacity(sectors.iter().filter(|sector| sector.cell_id.is_some()).count()),
        };
        let reach = |sector: &Sector| (sector.area.outer_m.powi(2) * sector.area.opening, sector.cell_id.clone());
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
        self.0.store(Arc::new(index));
    }

    pub fn count(&self) -> usize {
        self.0.load().sectors.len()
    }

    pub fn by_esrd(&self, esrd: Digits) -> Option<Coverage> {
        let index = self.0.load();
        Some(index.coverage(*index.by_esrd.get(&esrd)?))
    }

    pub fn by_cell(&self, cell: &CellId) -> Option<Coverage> {
        let index = self.0.load();
        let place = index.by_cell.get(cell).or_else(|| index.by_cell.get(&cell.without_network()?))?;
        Some(index.coverage(*place))
    }

    /// By an ESRD or a cell identity, as a person would type either.
    pub fn by_label(&self, label: &str) -> Option<Coverage> {
        Digits::parse_routing(label).and_then(|esrd| self.by_esrd(esrd)).or_else(|| self.by_cell(&label.parse().ok()?))
    }
}

impl Index {
    fn coverage(&self, place: u32) -> Coverage {
        let (sector, circle) = &self.sectors[place as usize];
        Coverage { sector: Arc::clone(sector), circle: *circle.get_or_init(|| Coverage::of(Arc::clone(sector)).circle) }
    }
}

#[cfg(test)]
mod tests;
