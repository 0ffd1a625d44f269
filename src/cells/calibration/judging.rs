//! Judging circles on samples that they were not learned from.

use std::collections::BTreeSet;

use serde::Serialize;

use super::site::{Caller, LEAST_CALLERS, Site, blocks, quantile, weight};
use crate::geo::{Circle, whole_metres};
use crate::model::{Name, words};

pub(super) const DAY_MS: i64 = 86_400_000;
const WORST_LISTED: usize = 5;
/// A sector with fewer callers kept back than this is not named among the worst.
const LEAST_TO_NAME: f64 = 5.0;

words! {
    /// Which samples are kept back, to judge by.
    Split {
        Days = "later days",
        Drives = "other drives or callers",
        Places = "other places",
    }
}

/// How one kind of circle does on the independent callers that were kept back.
#[derive(Debug, Serialize)]
pub struct Score {
    /// From 0 to 1.
    pub inside: f64,
    /// A 95% interval for that. Neighbours fare alike, so it counts places and not callers.
    pub inside_interval: [f64; 2],
    pub median_radius_m: u32,
    pub p90_radius_m: u32,
    /// Those that missed the most callers, the worst first.
    pub worst_sectors: Vec<SectorScore>,
    #[serde(skip)]
    pub(super) samples: usize,
    #[serde(skip)]
    pub(super) callers: usize,
    #[serde(skip)]
    pub(super) places: usize,
}

#[derive(Debug, Serialize)]
pub struct SectorScore {
    pub sector: Name,
    pub callers: usize,
    pub inside: f64,
    pub radius_m: u32,
}

pub(super) type KeptBack = Box<dyn Fn(&Site<'_>, &Caller) -> bool>;

/// The ways to keep a third of the samples back, the most telling first.
pub(super) fn splits(sites: &[Site<'_>]) -> impl Iterator<Item = (Split, KeptBack)> + use<> {
    let all = || sites.iter().flat_map(|site| site.callers);
    let days: BTreeSet<i64> =
        all().filter(|each| each.millis != Caller::NO_TIME).map(|each| each.millis / DAY_MS).collect();
    let drives: BTreeSet<u32> = all().map(|each| each.drive).collect();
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

/// How `circle_of` each site does on the callers that were kept back. `None` if they are too few to say.
pub(super) fn score(
    sites: &[Site<'_>],
    names: &[Name],
    kept_back: &KeptBack,
    circle_of: impl Fn(usize) -> Option<Circle>,
) -> Option<Score> {
    let (mut inside, mut samples, mut places, mut radii, mut sectors) = (0.0, 0, 0, Vec::new(), Vec::new());
    for (place, site) in sites.iter().enumerate() {
        let judged = site.independent(|caller| kept_back(site, caller));
        let Some(circle) = (!judged.is_empty()).then(|| circle_of(place)).flatten() else { continue };
        let (centre, mut held, mut all) = (site.area.origin.project(circle.centre).into(), 0.0, 0.0);
        for block in blocks(&judged) {
            held += weight(block)
                * block.iter().filter(|caller| caller.metres_to(centre) <= circle.radius_m).count() as f64;
            all += weight(block) * block.len() as f64;
            places += 1;
        }
        inside += held;
        samples += site.callers.iter().filter(|caller| kept_back(site, caller)).count();
        radii.push((circle.radius_m, all));
        if all >= LEAST_TO_NAME && held < 0.9 * all {
            let (sector, radius_m) = (names[place].clone(), whole_metres(circle.radius_m));
            sectors.push((
                all - held,
                SectorScore { sector, callers: all.round() as usize, inside: held / all, radius_m },
            ));
        }
    }
    let callers: f64 = radii.iter().map(|(_, callers)| callers).sum();
    sectors.sort_by(|a, b| b.0.total_cmp(&a.0));
    let score = Score {
        inside: inside / callers,
        inside_interval: wilson(inside / callers, places as f64),
        median_radius_m: whole_metres(quantile(&mut radii, 0.5)?),
        p90_radius_m: whole_metres(quantile(&mut radii, 0.9)?),
        worst_sectors: sectors.into_iter().take(WORST_LISTED).map(|(_, sector)| sector).collect(),
        samples,
        callers: callers.round() as usize,
        places,
    };
    (score.callers >= LEAST_CALLERS / 2).then_some(score)
}

fn wilson(share: f64, count: f64) -> [f64; 2] {
    let spread = 1.96_f64.powi(2) / count;
    let reach = (spread * share * (1.0 - share) + spread * spread / 4.0).sqrt();
    [-reach, reach].map(|reach| ((share + spread / 2.0 + reach) / (1.0 + spread)).clamp(0.0, 1.0))
}
