//! The PSAPs and their boundaries in memory, and the files that fill them.

mod boundary;
pub mod file;
mod geojson;
pub mod review;

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;

use self::boundary::Boundary;
pub use self::geojson::export;
use crate::geo::{Point, Wedge};
use crate::model::{Name, Psap, Time};

#[derive(Default)]
pub struct Psaps(ArcSwap<BTreeMap<Name, Entry>>);

struct Entry {
    psap: Arc<Psap>,
    /// One for each of its areas.
    boundaries: Vec<Boundary>,
}

impl Entry {
    fn in_effect(&self, now: Time) -> impl Iterator<Item = &Boundary> {
        self.psap.areas.iter().zip(&self.boundaries).filter(move |(area, _)| area.is_in_effect(now)).map(|(_, it)| it)
    }
}

impl Psaps {
    pub fn of(psaps: &[Arc<Psap>]) -> Self {
        let table = Self::default();
        table.install(psaps);
        table
    }

    pub fn install(&self, psaps: &[Arc<Psap>]) {
        let entry = |psap: &Arc<Psap>| Entry {
            psap: Arc::clone(psap),
            boundaries: psap.areas.iter().map(Boundary::new).collect(),
        };
        self.0.store(Arc::new(psaps.iter().map(|psap| (Psap::key(&psap.name), entry(psap))).collect()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.load().is_empty()
    }

    /// By name.
    pub fn all(&self) -> Vec<Arc<Psap>> {
        self.0.load().values().map(|entry| Arc::clone(&entry.psap)).collect()
    }

    pub fn named(&self, name: &str) -> Option<Arc<Psap>> {
        self.0.load().get(&Psap::key(name)).map(|entry| Arc::clone(&entry.psap))
    }

    /// The PSAP whose boundary holds a place. Of several it is the `preferred` one, or else the smallest.
    pub fn holding(&self, place: Point, preferred: Option<&str>, now: Time) -> Option<Arc<Psap>> {
        let (table, preferred) = (self.0.load(), preferred.map(Psap::key));
        let rank = |(key, entry): &(&Name, &Entry)| {
            (Some(*key) != preferred.as_ref(), entry.in_effect(now).map(Boundary::square_metres).sum::<f64>() as u64)
        };
        let holders = table.iter().filter(|(_, entry)| entry.in_effect(now).any(|boundary| boundary.holds(place)));
        holders.min_by_key(rank).map(|(_, entry)| Arc::clone(&entry.psap))
    }

    /// Whether a caller in this area, or anywhere if it is not known, could belong to a PSAP other than `own`.
    pub fn has_other_within(&self, area: Option<Wedge>, own: Option<&str>, now: Time) -> bool {
        let (table, own, outline) = (self.0.load(), own.map(Psap::key), area.map(Boundary::of_wedge));
        let mut others =
            table.iter().filter(|(key, _)| Some(*key) != own.as_ref()).flat_map(|(_, it)| it.in_effect(now));
        others.any(|boundary| outline.as_ref().is_none_or(|outline| boundary.touches(outline)))
    }
}

#[cfg(test)]
mod tests;
