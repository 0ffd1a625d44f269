//! The method. Every size in it is learned from the samples, so that it carries from one network to another.
//!
//! Each sector has a prior: a centre along its azimuth, and a spread that goes with a power of the spacing of
//! sites. Its samples pull the centre and the spread away from that. Each sample is then scored against the circle
//! that its sector would have had without that sample's block, and the radius is the spread times the score that
//! nine in ten stay within (split conformal prediction).

use std::collections::BTreeMap;

use super::ground;
use super::site::{Caller, LEAST_CALLERS, Site, Weighted, are_enough, blocks, quantile, weighted};

/// How many places the prior counts as, for the centre and for the spread.
const PRIOR_PLACES: [f64; 2] = [1.0, 2.0];
/// Scores are pooled over sectors with up to this many places, and then over the rest.
const POOLS: [usize; 4] = [0, 2, 8, 29];
/// It takes this many sampled sectors to say anything of one that has no samples.
const LEAST_SECTORS: usize = 20;
const LEAST_RADIUS_M: f64 = 100.0;
/// Sectors whose spacing, or whose range, is this many times the usual are another kind of place.
const ANOTHER_KIND: [f64; 2] = [4.0, 2.5];

pub(super) struct Fitted {
    /// Metres east and north of the tower.
    pub(super) centre: [f64; 2],
    pub(super) radius_m: f64,
    pub(super) sampled: bool,
}

/// Sums over places, each of which counts as one whatever its callers.
#[derive(Clone, Copy, Default)]
struct Sums {
    places: f64,
    at: [f64; 2],
    squares: f64,
}

/// What is expected of the sectors of one kind, in units of their spacing to the `power`.
#[derive(Clone, Copy, Default)]
struct Prior {
    power: f64,
    along: f64,
    spread: f64,
    /// The radius that holds nine in ten, in spreads. `None` if too few sectors of the kind were sampled.
    reach: Option<f64>,
    /// Of those that were, the widest spacing and the longest range. A sector beyond these is another kind of place.
    limits: (f64, f64),
}

/// A circle for each site that can be given one, from the callers that it `may_learn` from. `None` if they are too few.
///
/// Nine in ten overall would be no comfort to the few rural sectors among a town's many, so each kind learns by itself.
pub(super) fn fit(sites: &[Site<'_>], may_learn: impl Fn(&Site<'_>, &Caller) -> bool) -> Option<Vec<Option<Fitted>>> {
    let mut callers: Vec<Vec<Caller>> =
        sites.iter().map(|site| site.fit_to_learn_from(|caller| may_learn(site, caller)).0).collect();
    let sizes = |site: &Site<'_>| [site.spacing_m, site.area.outer_m];
    let sampled = || sites.iter().zip(&callers).filter(|(_, callers)| !callers.is_empty());
    let usual =
        [0, 1].map(|size| quantile(&mut Vec::from_iter(sampled().map(|(site, _)| (sizes(site)[size], 1.0))), 0.5));
    let usual = [usual[0]?, usual[1]?];
    let kind_of = |site| [0, 1].map(|size| (sizes(site)[size] / usual[size]).log(ANOTHER_KIND[size]) as i32);
    let mut kinds: BTreeMap<[i32; 2], Vec<usize>> = BTreeMap::new();
    sites.iter().enumerate().for_each(|(place, site)| kinds.entry(kind_of(site)).or_default().push(place));

    let (mut fitted, mut usual_kind) = (Vec::from_iter(sites.iter().map(|_| None)), Vec::new());
    let mut fit_together = |places: &[usize]| {
        let alike = Vec::from_iter(places.iter().map(|&place| sites[place]));
        let theirs = Vec::from_iter(places.iter().map(|&place| std::mem::take(&mut callers[place])));
        let circles = fit_alike(&alike, &theirs);
        places.iter().zip(theirs).for_each(|(&place, theirs)| callers[place] = theirs);
        circles.map(|circles| places.iter().zip(circles).for_each(|(&place, circle)| fitted[place] = circle)).is_some()
    };
    for (kind, places) in kinds {
        // Small cells that are too few to learn by themselves come to no harm among larger ones. Large ones would.
        if kind == [0, 0] || (!fit_together(&places) && kind.iter().all(|&step| step <= 0)) {
            usual_kind.extend(places);
        }
    }
    fit_together(&usual_kind);
    fitted.iter().any(Option::is_some).then_some(fitted)
}

fn fit_alike(sites: &[Site<'_>], callers: &[Vec<Caller>]) -> Option<Vec<Option<Fitted>>> {
    let sampled = || sites.iter().zip(callers).filter(|(_, callers)| !callers.is_empty());
    let priors = [false, true].map(|faces| Prior::learn(sampled().filter(|(site, _)| site.faces() == faces)));
    let prior_of = |site: &Site<'_>| &priors[usize::from(site.faces())];

    if !are_enough(sampled()) {
        return None;
    }
    let mut pools = <[Vec<Weighted>; POOLS.len() + 1]>::default();
    for (site, callers) in sampled() {
        let all = Sums::of(callers);
        for block in blocks(callers) {
            let rest = all.without(Sums::of(block));
            let (centre, spread) = prior_of(site).circle(site, rest);
            pools[rest.pool()].extend(weighted(block, |caller| caller.metres_to(centre) / spread));
        }
    }
    let total = |scores: &[Weighted]| scores.iter().map(|(_, weight)| weight).sum::<f64>();
    let overall = quantile(&mut pools.concat(), 0.9)?;
    let factors =
        pools.map(|mut pool| (total(&pool) >= LEAST_CALLERS as f64).then(|| quantile(&mut pool, 0.9)).flatten());

    let fitted = |(site, callers): (&Site<'_>, &Vec<Caller>)| {
        let (prior, sums) = (prior_of(site), Sums::of(callers));
        // Where sectors have one place each, only the prior has been tried, so it stands.
        let sums =
            if sums.pool() == 1 && factors[1].is_none() && factors[0].is_some() { Sums::default() } else { sums };
        let is_alike = !site.indoor && site.spacing_m <= prior.limits.0 && site.area.outer_m <= prior.limits.1;
        let factor = if callers.is_empty() {
            prior.reach.filter(|_| is_alike)?
        } else {
            factors[sums.pool()].unwrap_or(overall)
        };
        let (centre, spread) = prior.circle(site, sums);
        let (centre, radius_m) = ground::widen(site, callers, centre, spread * factor);
        Some(Fitted { centre, radius_m: radius_m.max(LEAST_RADIUS_M).ceil(), sampled: !callers.is_empty() })
    };
    Some(sites.iter().zip(callers).map(fitted).collect())
}

impl Prior {
    fn learn<'a>(sampled: impl Iterator<Item = (&'a Site<'a>, &'a Vec<Caller>)> + Clone) -> Self {
        let power = power_of_spacing(sampled.clone());
        let each = |measure: &dyn Fn(&Site<'_>, &Caller) -> f64| -> Vec<Weighted> {
            let of_site = |(site, callers): (&Site<'_>, &Vec<Caller>)| {
                weighted(callers, |caller| measure(site, caller) / site.spacing_m.powf(power))
            };
            sampled.clone().flat_map(of_site).collect()
        };
        let forward = |site: &Site<'_>, caller: &Caller| {
            let [east, north] = site.ahead(1.0);
            f64::from(caller.at[0]) * east + f64::from(caller.at[1]) * north
        };
        let along = quantile(&mut each(&forward), 0.5).unwrap_or(0.0).max(0.0);
        let mut distances = each(&|site, caller| caller.metres_to(site.ahead(along * site.spacing_m.powf(power))));
        let spread = quantile(&mut distances, 0.5).unwrap_or(0.0).max(0.001);
        let reach = quantile(&mut distances, 0.9).filter(|_| sampled.clone().count() >= LEAST_SECTORS);
        let largest = |size: fn(&Site<'_>) -> f64| sampled.clone().map(|(site, _)| size(site)).fold(0.0, f64::max);
        Self {
            power,
            along,
            spread,
            reach: reach.map(|reach| reach / spread),
            limits: (largest(|site| site.spacing_m), largest(|site| site.area.outer_m)),
        }
    }

    /// The centre and the spread of a sector whose places add up to `sums`.
    fn circle(&self, site: &Site<'_>, sums: Sums) -> ([f64; 2], f64) {
        let (unit, [for_centre, for_spread]) = (site.spacing_m.powf(self.power), PRIOR_PLACES);
        let expected = site.ahead(self.along * unit);
        let centre = [0, 1].map(|axis| (sums.at[axis] + for_centre * expected[axis]) / (sums.places + for_centre));
        let dot = |a: [f64; 2], b: [f64; 2]| a[0] * b[0] + a[1] * b[1];
        let scatter = (sums.squares - 2.0 * dot(sums.at, centre) + sums.places * dot(centre, centre)).max(0.0);
        // Samples that are far from where they were expected are a reason for doubt in themselves.
        let moved = [0, 1].map(|axis| centre[axis] - expected[axis]);
        let squares = scatter + for_centre * dot(moved, moved) + for_spread * (self.spread * unit).powi(2);
        (centre, (squares / (sums.places + for_spread)).sqrt())
    }
}

/// How callers' distance grows with the spacing of sites, by least squares on the logarithms. Sites that are close
/// together say little of it, so it is kept between the square root and proportion.
fn power_of_spacing<'a>(sampled: impl Iterator<Item = (&'a Site<'a>, &'a Vec<Caller>)>) -> f64 {
    let point = |(site, callers): (&Site<'_>, &Vec<Caller>)| {
        let sums = Sums::of(callers);
        [site.spacing_m, (sums.squares / sums.places).sqrt().max(1.0)].map(f64::ln)
    };
    let points: Vec<[f64; 2]> = sampled.map(point).collect();
    let mean = [0, 1].map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64);
    let moment =
        |axis: usize| points.iter().map(|point| (point[0] - mean[0]) * (point[axis] - mean[axis])).sum::<f64>();
    if points.len() < LEAST_SECTORS || moment(0) < 1.0 { 0.5 } else { (moment(1) / moment(0)).clamp(0.5, 1.0) }
}

impl Sums {
    fn of(callers: &[Caller]) -> Self {
        let mut sums = Self::default();
        for block in blocks(callers) {
            sums.places += 1.0;
            for caller in block {
                let ([east, north], share) = (caller.at.map(f64::from), 1.0 / block.len() as f64);
                sums.at = [sums.at[0] + share * east, sums.at[1] + share * north];
                sums.squares += share * (east * east + north * north);
            }
        }
        sums
    }

    fn without(self, part: Self) -> Self {
        let at = [0, 1].map(|axis| self.at[axis] - part.at[axis]);
        Self { places: self.places - part.places, at, squares: self.squares - part.squares }
    }

    fn pool(self) -> usize {
        POOLS.partition_point(|&most| (most as f64) < self.places)
    }
}
