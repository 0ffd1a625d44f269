//! Sector circles from where callers really were, in place of a guessed range.
//!
//! The method is in `fit`. This file holds the samples, and judges the method on samples that it did not learn from.

mod fit;
mod spacing;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::Serialize;

use self::fit::{Caller, Fitted, Site, fit};
use super::Cells;
use crate::geo::{Circle, Point};
use crate::model::{Name, Order, Sector, Time, words};

const DAY_MS: i64 = 86_400_000;
const ON_TOWER_M: f64 = 15.0;

/// One place at which a sector served somebody.
pub struct Sample {
    pub place: Point,
    pub time: Option<Time>,
    /// Samples of one drive that are seconds apart are one caller.
    pub drive: Option<u32>,
}

/// Cells that share an ESRD are one sector here, as a query by that ESRD may be about any of them.
#[derive(Default)]
pub struct Samples {
    by_sector: Vec<(Arc<Sector>, Vec<Caller>)>,
    places: HashMap<Name, usize>,
    count: usize,
}

words! {
    /// Which samples are kept back, to judge by.
    Split {
        Days = "later days",
        Drives = "other drives or callers",
        Places = "other places",
    }
}

/// How one kind of circle does on the samples that were kept back.
#[derive(Debug, Serialize)]
pub struct Score {
    /// From 0 to 1.
    pub inside: f64,
    pub median_radius_m: u32,
}

#[derive(Debug, Serialize)]
pub struct Trial {
    pub judged_on: Split,
    pub judged_samples: usize,
    pub today: Score,
    pub calibrated: Score,
}

pub struct Calibration {
    pub trial: Trial,
    /// Learned from all the samples, by the sector's label.
    pub circles: HashMap<Name, Circle>,
    /// How many of those sectors have samples of their own.
    pub sampled: usize,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "too few samples to shrink any circle: with some kept back to judge by, it takes at least {} callers at {} places {} m apart, and the samples number {count} in all",
    fit::LEAST_CALLERS,
    fit::LEAST_PLACES,
    fit::BLOCK_M
)]
pub struct TooFew {
    count: usize,
}

impl Samples {
    pub fn add(&mut self, sector: &Arc<Sector>, sample: Sample) {
        let next = self.by_sector.len();
        let place = *self.places.entry(sector.name()).or_insert(next);
        if place == next {
            self.by_sector.push((Arc::clone(sector), Vec::new()));
        }
        let (first, callers) = &mut self.by_sector[place];
        let (east, north) = first.area.origin.project(sample.place);
        let millis = sample.time.map_or(Caller::NO_TIME, Time::millis);
        callers.push(Caller { at: [east as f32, north as f32], millis, drive: sample.drive.unwrap_or(u32::MAX) });
        self.count += 1;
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

    fn all(&self) -> impl Iterator<Item = &Caller> {
        self.by_sector.iter().flat_map(|(_, callers)| callers)
    }
}

/// `cells` holds `table`, and gives today's circles.
pub fn calibrate(table: &[Arc<Sector>], cells: &Cells, samples: &Samples) -> Result<Calibration, TooFew> {
    let mut named: Vec<(Name, &Arc<Sector>)> = table.iter().map(|sector| (sector.name(), sector)).collect();
    named.order_by(|a, b| a.0.cmp(&b.0));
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

    let trial = splits(samples).find_map(|(judged_on, kept_back)| {
        let learned = circles(fit(&sites, |site, caller| !kept_back(site, caller))?);
        let calibrated = |place: usize| learned[place].or_else(|| Some(coverage(place)?.by_range()));
        let (judged_samples, today) = score(&sites, &kept_back, |place| Some(coverage(place)?.circle))?;
        Some(Trial { judged_on, judged_samples, today, calibrated: score(&sites, &kept_back, calibrated)?.1 })
    });
    let (trial, fitted) = trial.zip(fit(&sites, |_, _| true)).ok_or(TooFew { count: samples.count })?;
    let sampled = fitted.iter().flatten().filter(|fitted| fitted.sampled).count();
    let circles = named.iter().zip(circles(fitted)).filter_map(|((name, _), circle)| Some((name.clone(), circle?)));
    Ok(Calibration { trial, circles: circles.collect(), sampled })
}

type KeptBack = Box<dyn Fn(&Site<'_>, &Caller) -> bool>;

/// The ways to keep a third of the samples back, the most telling first.
fn splits(samples: &Samples) -> impl Iterator<Item = (Split, KeptBack)> {
    let days: BTreeSet<i64> =
        samples.all().filter(|each| each.millis != Caller::NO_TIME).map(|each| each.millis / DAY_MS).collect();
    let drives: BTreeSet<u32> = samples.all().map(|each| each.drive).collect();
    let from_day = days.iter().copied().nth(days.len() * 2 / 3).filter(|_| days.len() > 1);
    let from_drive = drives.iter().copied().nth(drives.len() * 2 / 3).filter(|_| drives.len() > 1);
    let by_place = |site: &Site<'_>, caller: &Caller| {
        let [east, north] = caller.block();
        (i64::from(east) + 2 * i64::from(north) + (site.area.origin.latitude * 1e4) as i64).rem_euclid(3) == 0
    };
    let splits: [Option<(Split, KeptBack)>; 3] = [
        from_day.map(|day| {
            (Split::Days, Box::new(move |_: &Site<'_>, caller: &Caller| caller.millis / DAY_MS >= day) as _)
        }),
        from_drive
            .map(|drive| (Split::Drives, Box::new(move |_: &Site<'_>, caller: &Caller| caller.drive >= drive) as _)),
        Some((Split::Places, Box::new(by_place))),
    ];
    splits.into_iter().flatten()
}

/// How many samples were kept back, and how `circle_of` each sector does on them. `None` if they are too few to say.
fn score(
    sites: &[Site<'_>],
    kept_back: &KeptBack,
    circle_of: impl Fn(usize) -> Option<Circle>,
) -> Option<(usize, Score)> {
    let (mut inside, mut radii) = (0, Vec::new());
    for (place, site) in sites.iter().enumerate() {
        let judged: Vec<&Caller> = site.callers.iter().filter(|caller| kept_back(site, caller)).collect();
        let Some(circle) = (!judged.is_empty()).then(|| circle_of(place)).flatten() else { continue };
        let centre = site.area.origin.project(circle.centre).into();
        inside += judged.iter().filter(|caller| caller.metres_to(centre) <= circle.radius_m).count();
        radii.push((circle.radius_m, judged.len() as f64));
    }
    let count = radii.iter().map(|(_, count)| *count as usize).sum::<usize>();
    let median_radius_m = crate::geo::whole_metres(fit::quantile(&mut radii, 0.5)?);
    (count >= fit::LEAST_CALLERS / 2)
        .then_some((count, Score { inside: inside as f64 / count as f64, median_radius_m }))
}

#[cfg(test)]
mod tests;
