//! Joins each row of a file to what the table already knows of its sector.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::index::Index;
use crate::cells::entry::{Defaults, Entry, Given, Lack};
use crate::geo::Wedge;
use crate::model::{CellId, Digits, Psap, Sector, Time};

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub defaults: Defaults,
    /// The file is the whole table.
    pub replace: bool,
    pub now: Time,
}

/// A sector as a row leaves it.
pub(super) struct Joined {
    pub(super) line: usize,
    pub(super) sector: Sector,
    /// Its place among the stored ones.
    pub(super) old: Option<usize>,
}

/// How many sectors were given a default, or did without one.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) azimuths_lost: usize,
    pub(super) ranges_kept: usize,
    /// The places of those whose azimuth of 0 was given the default beamwidth.
    pub(super) facing_north: Vec<usize>,
}

pub(super) struct Joiner<'a> {
    stored: &'a [Arc<Sector>],
    pub(super) index: Index<'a>,
    waiting: &'a [Entry],
    waiting_index: Index<'a>,
    given: &'a Given,
    options: Options,
    pub(super) joined: Vec<Joined>,
    /// The line that each cell came from.
    by_cell: HashMap<CellId, usize>,
    /// The first of the joined sectors that has each ESRD.
    pub(super) by_esrd: HashMap<Digits, usize>,
    /// The places of the waiting rows that have been used.
    pub(super) taken: HashSet<usize>,
    pub(super) newly_waiting: Vec<Entry>,
    pub(super) counts: Counts,
}

pub(super) enum Fault {
    Lacks(Lack),
    Clashes(String),
}

impl<'a> Joiner<'a> {
    pub(super) fn new(
        stored: &'a [Arc<Sector>],
        waiting: &'a [Entry],
        given: &'a Given,
        options: Options,
        rows: usize,
    ) -> Self {
        Self {
            stored,
            index: Index::new(stored.iter().map(|sector| (sector.esrd, sector.cell_id.as_ref()))),
            waiting,
            waiting_index: Index::new(waiting.iter().map(|entry| (entry.esrd, entry.cell_id.as_ref()))),
            given,
            options,
            joined: Vec::with_capacity(rows),
            by_cell: HashMap::new(),
            by_esrd: HashMap::new(),
            taken: HashSet::new(),
            newly_waiting: Vec::new(),
            counts: Counts::default(),
        }
    }

    pub(super) fn add(&mut self, line: usize, row: &Entry) -> Result<(), Fault> {
        // A name is no new cell, if the table knows the row's ESRD by the cells' real identities.
        let is_real = |&place: &usize| self.stored[place].cell_id.as_ref().is_some_and(|cell| !cell.is_label());
        if self.index.esrd(row.esrd).iter().any(is_real)
            && row.cell_id.as_ref().is_some_and(|cell| self.index.cell(cell).is_none() && cell.is_label())
            && !self.options.replace
        {
            return self.add(line, &Entry { cell_id: None, ..row.clone() });
        }
        let has_no_cell = |place: &usize| self.stored[*place].cell_id.is_none();
        let sharing = self.index.esrd(row.esrd).iter().copied();
        let olds: Vec<usize> = match &row.cell_id {
            Some(cell) => self.index.cell(cell).or(sharing.clone().find(has_no_cell)).into_iter().collect(),
            None if self.options.replace && self.given.has("cell_id") => sharing.filter(has_no_cell).collect(),
            None => sharing.collect(),
        };
        let has_no_cell = |place: &usize| self.waiting[*place].cell_id.is_none();
        let sharing = self.waiting_index.esrd(row.esrd).iter().copied();
        let waits: Vec<usize> = match &row.cell_id {
            Some(cell) => sharing.filter(has_no_cell).chain(self.waiting_index.cell(cell)).collect(),
            None if olds.is_empty() && row.origin.is_some() => sharing.collect(),
            None => sharing.filter(has_no_cell).collect(),
        };
        match (&row.cell_id, &olds[..]) {
            // The row places each cell that waited under its ESRD.
            (None, []) if waits.len() > 1 => waits.iter().try_for_each(|&wait| self.join(line, row, None, &[wait])),
            (_, []) => self.join(line, row, None, &waits),
            _ => olds.iter().try_for_each(|&old| self.join(line, row, Some(old), &waits)),
        }
    }

    fn join(&mut self, line: usize, row: &Entry, old: Option<usize>, waits: &[usize]) -> Result<(), Fault> {
        let before = old.map(|old| &*self.stored[old]);
        // A cell that is new to an ESRD serves the same PSAP from the same address.
        let kin = self.index.esrd(row.esrd).first().map(|&kin| &*self.stored[kin]);
        let kin = kin.filter(|kin| {
            let origin = row.origin.or(before.map(|before| before.area.origin));
            before.is_none_or(|before| before.esrd != row.esrd)
                && origin.is_some_and(|at| at.metres_to(kin.area.origin) <= SAME_SITE_M)
        });
        let base = kin.map(|kin| Entry { psap: kin.psap.clone(), address: kin.address.clone(), ..Entry::default() });
        let known = before.map(Entry::of).into_iter().chain(waits.iter().map(|&wait| self.waiting[wait].clone()));
        let known = known.fold(base.unwrap_or_default(), |known, more| known.updated(&more, &Given::default()));
        let fuller =
            known.cell_id.clone().filter(|cell| cell.without_network() == row.cell_id && !self.options.replace);
        let mut entry = known.updated(row, self.given);
        entry.cell_id = fuller.or(entry.cell_id);

        let mut sector = match entry.sector(self.options.defaults) {
            Err(Lack::Position) if !self.given.has("latitude") => {
                self.taken.extend(waits);
                self.newly_waiting.push(Entry {
                    beamwidth: entry.beamwidth.or(entry.azimuth.and(self.options.defaults.beamwidth)),
                    ..entry
                });
                return Ok(());
            }
            sector => sector.map_err(Fault::Lacks)?,
        };
        if let Some(earlier) = sector.cell_id.as_ref().and_then(|cell| self.by_cell.get(cell)) {
            return Err(Fault::Clashes(format!("is about the same sector as line {earlier}")));
        }
        if let Some(first) = sector.esrd.and_then(|esrd| self.by_esrd.get(&esrd)).map(|&first| &self.joined[first])
            && let Some(why) = why_not_one_sector(&sector, &first.sector)
            && !(self.had_its_esrd(first) && before.is_some_and(|before| before.esrd == sector.esrd))
        {
            let (esrd, line) = (sector.label(), first.line);
            return Err(Fault::Clashes(match self.given.has("esrd") {
                true => format!("ESRD {esrd} is also on line {line}, {why}"),
                false => format!(
                    "an earlier file gave ESRD {esrd} to this cell and to that on line {line}, {why}. Import that file again, corrected"
                ),
            }));
        }
        let calibrated = before.or(kin).filter(|old| aims_alike(old.area, sector.area) && !sector.indoor);
        sector.calibrated = calibrated.and_then(|old| old.calibrated.clone());
        sector.moved = before
            .or(kin)
            .and_then(|old| if aims_alike(old.area, sector.area) { old.moved } else { Some(self.options.now) });

        let lacks_width = entry.beamwidth.is_none();
        self.counts.azimuths_lost +=
            usize::from(lacks_width && sector.area.opening == 360.0 && entry.azimuth.is_some_and(|it| it != 0.0));
        self.counts.facing_north.extend(
            (lacks_width && sector.area.opening < 360.0 && sector.area.azimuth == 0.0).then_some(self.joined.len()),
        );
        self.counts.ranges_kept += usize::from(
            row.range_m.is_none() && self.options.defaults.range_m.is_some_and(|it| it != sector.area.outer_m),
        );
        self.taken.extend(waits);
        self.by_cell.extend(sector.cell_id.clone().map(|cell| (cell, line)));
        if let Some(esrd) = sector.esrd {
            self.by_esrd.entry(esrd).or_insert(self.joined.len());
        }
        self.joined.push(Joined { line, sector, old });
        Ok(())
    }

    /// The sectors, the places of the waiting rows that were used, and the new rows that wait. It frees the indexes.
    pub(super) fn finish(self) -> (Vec<Joined>, HashSet<usize>, Vec<Entry>) {
        (self.joined, self.taken, self.newly_waiting)
    }

    pub(super) fn had_its_esrd(&self, joined: &Joined) -> bool {
        joined.old.is_some_and(|old| self.stored[old].esrd == joined.sector.esrd)
    }
}

pub(super) const SAME_SITE_M: f64 = 100.0;

/// A full circle faces every way.
fn turn(a: Wedge, b: Wedge) -> f64 {
    if a.opening.max(b.opening) >= 360.0 {
        return 0.0;
    }
    ((a.azimuth - b.azimuth + 180.0).rem_euclid(360.0) - 180.0).abs()
}

/// Cells may share an ESRD if they face the same way from the same tower.
pub fn why_not_one_sector(a: &Sector, b: &Sector) -> Option<String> {
    let (apart_m, turn) = (a.area.origin.metres_to(b.area.origin), turn(a.area, b.area));
    let upper = |sector: &Sector| sector.psap.as_ref().map(|psap| Psap::key(psap));
    let how = match () {
        () if apart_m > SAME_SITE_M => format!("{apart_m:.0} m away"),
        () if turn > 20.0 => format!("facing {turn:.0}° away"),
        () if upper(a).zip(upper(b)).is_some_and(|(a, b)| a != b) => "with another PSAP".to_owned(),
        () => return None,
    };
    Some(format!("{how}: cells may share an ESRD only if they face the same way from one site, with one PSAP"))
}

/// Whether the two differ by no more than rounding or a new survey would make them.
fn aims_alike(old: Wedge, new: Wedge) -> bool {
    old.origin.metres_to(new.origin) <= 20.0 && turn(old, new) <= 2.0 && (old.opening < 360.0) == (new.opening < 360.0)
}
