//! The PSAPs and their boundaries in memory, and the files that fill them.

mod boundary;
pub mod file;
pub mod layer;
pub mod review;
pub mod schedule;

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

use self::boundary::Boundary;
pub use self::layer::export;
use crate::geo::{Point, Wedge};
use crate::model::{Diversion, Name, Psap, Time};

/// A chain of diversions is followed this far, so that a loop ends.
const MOST_DIVERSIONS: usize = 8;

#[derive(Default)]
pub struct Psaps(ArcSwap<Table>);

#[derive(Default)]
struct Table {
    /// By name.
    entries: Vec<Entry>,
    places: BTreeMap<Name, usize>,
    parts: RTree<Part>,
}

/// The box around one polygon, with the places of its entry and its area.
type Part = GeomWithData<Rectangle<[f64; 2]>, (usize, usize)>;

impl Table {
    fn named(&self, name: &str) -> Option<&Entry> {
        self.places.get(&Psap::key(name)).map(|&place| &self.entries[place])
    }

    /// The boundaries in effect that may reach into a box, some more than once.
    fn near(&self, around: AABB<[f64; 2]>, now: Time) -> impl Iterator<Item = (&Entry, &Boundary)> {
        let found =
            self.parts.locate_in_envelope_intersecting(around).map(|part| (&self.entries[part.data.0], part.data.1));
        found
            .filter(move |(entry, area)| entry.psap.areas[*area].is_in_effect(now))
            .map(|(entry, area)| (entry, &entry.boundaries[area]))
    }
}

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
        let mut entries = Vec::from_iter(psaps.iter().map(entry));
        entries.sort_by_cached_key(|entry| Psap::key(&entry.psap.name));
        let mut parts = Vec::new();
        for (place, entry) in entries.iter().enumerate() {
            for (area, boundary) in entry.boundaries.iter().enumerate() {
                parts.extend(
                    boundary.boxes().map(|around| GeomWithData::new(Rectangle::from_aabb(around), (place, area))),
                );
            }
        }
        let places = entries.iter().zip(0..).map(|(entry, place)| (Psap::key(&entry.psap.name), place)).collect();
        self.0.store(Arc::new(Table { entries, places, parts: RTree::bulk_load(parts) }));
    }

    pub fn is_empty(&self) -> bool {
        self.0.load().entries.is_empty()
    }

    /// By name.
    pub fn all(&self) -> Vec<Arc<Psap>> {
        self.0.load().entries.iter().map(|entry| Arc::clone(&entry.psap)).collect()
    }

    pub fn named(&self, name: &str) -> Option<Arc<Psap>> {
        self.0.load().named(name).map(|entry| Arc::clone(&entry.psap))
    }

    /// The PSAP that takes this one's calls: itself, unless it is diverted.
    pub fn taker(&self, name: &str, now: Time) -> Option<Arc<Psap>> {
        let next = |psap: &Arc<Psap>| self.named(psap.diverted_to(now)?);
        std::iter::successors(self.named(name), next).take(MOST_DIVERSIONS).last()
    }

    pub fn diversions(&self, now: Time) -> Vec<(Name, Diversion)> {
        let diverted = self.all().into_iter().filter(|psap| psap.diverted_to(now).is_some());
        diverted.filter_map(|psap| Some((psap.name.clone(), psap.diversion.clone()?))).collect()
    }

    /// The URI of a PSAP's backup, and the backup's name if it is a PSAP.
    pub fn backup_of(&self, name: &str, now: Time) -> Option<(String, Option<Name>)> {
        let backup = self.named(name)?.backup.clone()?;
        match self.taker(&backup, now) {
            Some(psap) => Some((psap.uri_at(now)?.to_owned(), Some(psap.name.clone()))),
            None => backup.contains(':').then(|| (backup.into(), None)),
        }
    }

    /// The PSAP whose boundary holds a place. Of several it is the `preferred` one, or else the smallest.
    pub fn holding(&self, place: Point, preferred: Option<&str>, now: Time) -> Option<Arc<Psap>> {
        let (table, preferred) = (self.0.load(), preferred.map(Psap::key));
        let rank = |entry: &&Entry| {
            let (key, size) =
                (Psap::key(&entry.psap.name), entry.in_effect(now).map(Boundary::square_metres).sum::<f64>());
            (Some(&key) != preferred.as_ref(), size as u64, key)
        };
        let near = table.near(AABB::from_point([place.longitude, place.latitude]), now);
        let holders = near.filter(|(_, boundary)| boundary.holds(place)).map(|(entry, _)| entry);
        holders.min_by_key(rank).map(|entry| Arc::clone(&entry.psap))
    }

    /// Whether a caller in this area, or anywhere if it is not known, could belong to a PSAP other than `own`.
    pub fn has_other_within(&self, area: Option<Wedge>, own: Option<&str>, now: Time) -> bool {
        let (table, own, outline) = (self.0.load(), own.map(Psap::key), area.map(Boundary::of_wedge));
        let around = outline.as_ref().and_then(|outline| outline.boxes().next());
        let near = table.near(around.unwrap_or(AABB::from_corners([-180.0, -90.0], [180.0, 90.0])), now);
        let mut others = near.filter(|(entry, _)| Some(Psap::key(&entry.psap.name)) != own);
        others.any(|(_, boundary)| outline.as_ref().is_none_or(|outline| boundary.touches(outline)))
    }
}

#[cfg(test)]
mod tests;
