//! Sector circles from where callers really were, in place of a guessed range.
//!
//! The method is in `fit` and `ground`. This file holds the samples, and has the method judged before it learns from them all.

mod fit;
mod ground;
mod judging;
mod parked;
mod site;
mod spacing;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::Serialize;

use self::fit::{Fitted, fit};
pub use self::judging::Score;
use self::judging::{Split, score, splits};
use self::parked::BusyPlaces;
use self::site::{Caller, Site};
use super::Cells;
use crate::geo::{Circle, Point};
use crate::model::{Name, Sector, Time};

const ON_TOWER_M: f64 = 15.0;

/// One place at which a sector served somebody.
pub struct Sample {
    pub place: Point,
    pub time: Option<Time>,
    /// Samples of one drive on one spot are one caller.
    pub drive: Option<u32>,
}

/// Cells that share an ESRD are one sector here, as a query by that ESRD may be about any of them.
#[derive(Default)]
pub struct Samples {
    by_sector: Vec<(Arc<Sector>, Vec<Caller>)>,
    places: HashMap<Name, usize>,
    count: usize,
    dropped: Dropped,
}

/// How many samples were not learned from, and why.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Dropped {
    /// They are from before their sector was moved or turned, or have no time to show otherwise.
    pub before_a_move: usize,
    /// They have the very position of an earlier one, or are from the same parked phone.
    pub repeated: usize,
    /// They are far from the rest of their sector's. They are judged on all the same.
    pub wild: usize,
}

#[derive(Debug, Serialize)]
pub struct Trial {
    pub judged_on: Split,
    pub judged_samples: usize,
    /// How many independent callers and places those are.
    pub judged_callers: usize,
    pub judged_places: usize,
    pub today: Score,
    pub calibrated: Score,
}

pub struct Calibration {
    pub trial: Trial,
    /// Learned from all the samples, by the sector's label.
    pub circles: HashMap<Name, Circle>,
    /// How many of those sectors have samples of their own.
    pub sampled: usize,
    pub dropped: Dropped,
    /// The sectors whose circle misses a place that gave many of their samples, and may be a parked phone.
    pub missing_a_busy_place: Vec<Name>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "too few samples to shrink any circle: with some kept back to judge by, it takes at least {} independent callers at {} places {} m apart. The samples number {count}, of which {before_a_move} are from before their sector was moved or turned",
    site::LEAST_CALLERS,
    site::LEAST_PLACES,
    site::BLOCK_M
)]
pub struct TooFew {
    count: usize,
    before_a_move: usize,
}

impl Samples {
    pub fn add(&mut self, sector: &Arc<Sector>, sample: Sample) {
        self.count += 1;
        if sector.moved > sample.time {
            self.dropped.before_a_move += 1;
            return;
        }
        let next = self.by_sector.len();
        let place = *self.places.entry(sector.name()).or_insert(next);
        if place == next {
            self.by_sector.push((Arc::clone(sector), Vec::new()));
        }
        let (first, callers) = &mut self.by_sector[place];
        let (east, north) = first.area.origin.project(sample.place);
        let millis = sample.time.map_or(Caller::NO_TIME, Time::millis);
        callers.push(Caller {
            at: [east as f32, north as f32],
            millis,
            drive: sample.drive.unwrap_or(Caller::NO_DRIVE),
        });
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// What is amiss with the samples' positions. The error is something that leaves nothing to learn from.
    pub fn doubt(&self) -> Result<Option<String>, String> {
        let count = |holds: &dyn Fn(&Sector, &Caller) -> bool| -> usize {
            self.by_sector
                .iter()
                .map(|(sector, callers)| callers.iter().filter(|caller| holds(sector, caller)).count())
                .sum()
        };
        let (all, on_towers) = (self.count, count(&|_, caller| caller.metres_to([0.0; 2]) < ON_TOWER_M));
        if on_towers * 4 > all {
            return Err(format!(
                "{on_towers} of the {all} samples are at their own tower, so these are the sites' positions and not the \
                 handsets': name the right columns with --column latitude=TITLE and --column longitude=TITLE"
            ));
        }
        let far = count(&|sector, caller| caller.is_too_far_for(&sector.area));
        let doubt = format!(
            "{far} of the {all} samples are over 35 km from their tower: are latitude and longitude swapped, or has a sign been lost?"
        );
        if far * 2 > all {
            Err(doubt)
        } else {
            Ok((far > 0).then(|| doubt + " Nothing is learned from them, and they count as misses."))
        }
    }

    /// A file that holds its rows twice must not be judged on the copies of what it learned from.
    /// Gives each sector's busy places.
    fn drop_repeats(&mut self) -> Vec<(Arc<Sector>, BusyPlaces)> {
        let mut busy = Vec::new();
        for (sector, callers) in &mut self.by_sector {
            let before = callers.len();
            busy.push((Arc::clone(sector), parked::gather(callers, sector.area.outer_m)));
            callers.sort_by_key(|caller| (caller.exact_position(), caller.millis));
            callers.dedup_by_key(|caller| caller.exact_position());
            self.dropped.repeated += before - callers.len();
        }
        busy
    }
}

/// `cells` holds `table`, and gives today's circles.
pub fn calibrate(table: &[Arc<Sector>], cells: &Cells, samples: &mut Samples) -> Result<Calibration, TooFew> {
    let busy = samples.drop_repeats();
    let mut named: Vec<(Name, &Arc<Sector>)> = table.iter().map(|sector| (sector.name(), sector)).collect();
    named.sort_by(|a, b| a.0.cmp(&b.0));
    named.dedup_by(|a, b| a.0 == b.0);
    let spacings = spacing::of_sites(&named.iter().map(|(_, sector)| sector.area.origin).collect::<Vec<_>>());
    let site = |((name, sector), spacing_m): (&(Name, &Arc<Sector>), f64)| {
        let sampled = samples.places.get(name).map(|&place| &samples.by_sector[place]);
        let (sector, callers) = sampled.map_or((*sector, &[][..]), |(first, callers)| (first, callers));
        Site { area: sector.area, indoor: sector.indoor, spacing_m, callers }
    };
    let sites: Vec<Site<'_>> = named.iter().zip(spacings).map(site).collect();
    let coverage = |place: usize| {
        let sector = named[place].1;
        sector.esrd.map_or_else(|| cells.by_cell(sector.cell_id.as_ref()?), |esrd| cells.by_esrd(esrd))
    };
    // A sector with no samples gains nothing from a guess that is larger than the table's own.
    let circles = |fitted: Vec<Option<Fitted>>| -> Vec<Option<Circle>> {
        let circle = |(place, fitted): (usize, Option<Fitted>)| {
            let Fitted { centre: [east, north], radius_m, sampled } = fitted?;
            let smaller = || coverage(place).is_some_and(|coverage| radius_m < coverage.by_range().radius_m);
            (sampled || smaller()).then(|| Circle { centre: sites[place].area.origin.offset(east, north), radius_m })
        };
        fitted.into_iter().enumerate().map(circle).collect()
    };

    let names = Vec::from_iter(named.iter().map(|(name, _)| name.clone()));
    let trial = splits(&sites).find_map(|(judged_on, kept_back)| {
        let learned = circles(fit(&sites, |site, caller| !kept_back(site, caller))?);
        let today = score(&sites, &names, &kept_back, |place| Some(coverage(place)?.circle))?;
        let calibrated = |place: usize| learned[place].or_else(|| Some(coverage(place)?.by_range()));
        let calibrated = score(&sites, &names, &kept_back, calibrated)?;
        let Score { samples: judged_samples, callers: judged_callers, places: judged_places, .. } = today;
        Some(Trial { judged_on, judged_samples, judged_callers, judged_places, today, calibrated })
    });
    let dropped =
        Dropped { wild: sites.iter().map(|site| site.fit_to_learn_from(|_| true).1).sum(), ..samples.dropped };
    let too_few = TooFew { count: samples.count, before_a_move: dropped.before_a_move };
    let (trial, fitted) = trial.zip(fit(&sites, |_, _| true)).ok_or(too_few)?;
    let sampled = fitted.iter().flatten().filter(|fitted| fitted.sampled).count();
    let circles = named.iter().zip(circles(fitted)).filter_map(|((name, _), circle)| Some((name.clone(), circle?)));
    let mut circles = HashMap::from_iter(circles);
    let missing_a_busy_place = hold_busy_places(&mut circles, busy);
    Ok(Calibration { trial, circles, sampled, dropped, missing_a_busy_place })
}

/// Widens each circle to hold the busy places in its range that have many phones. Gives the sectors whose circle misses another.
fn hold_busy_places(circles: &mut HashMap<Name, Circle>, busy: Vec<(Arc<Sector>, BusyPlaces)>) -> Vec<Name> {
    let mut missing = BTreeSet::new();
    for (sector, places) in busy {
        let Some(circle) = circles.get_mut(&sector.name()) else { continue };
        let centre = sector.area.origin.project(circle.centre).into();
        circle.radius_m = places.radius_to_hold(centre, circle.radius_m);
        missing.extend(places.are_missed_by(centre, circle.radius_m).then(|| sector.name()));
    }
    Vec::from_iter(missing)
}

#[cfg(test)]
mod tests;
