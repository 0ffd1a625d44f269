//! A sector serves ground that nobody sampled. Its circle must not be shrunk as if the samples covered all of it.

use super::site::{Caller, Site, metres_between, quantile, weighted};
use crate::cells::LEAST_BEAMWIDTH;

/// The sector's ground is cut into patches, this many degrees wide and in this many rings.
const PATCH_DEGREES: f64 = 20.0;
const RINGS: usize = 3;
/// A sector of a three-sector grid reaches this share of the way to the next sites, or else to the end of its range.
const SHARE_OF_SPACING: f64 = 2.0 / 3.0;
/// Where the table has no azimuth, callers whose mean direction is this pronounced are taken to be in one sector's beam.
const ONE_SIDED: f64 = 0.5;

/// The learned circle, or else a larger one that holds nine in ten when the unsampled patches have their share of callers.
pub(super) fn widen(site: &Site<'_>, callers: &[Caller], centre: [f64; 2], radius_m: f64) -> ([f64; 2], f64) {
    let sampled_m = quantile(&mut weighted(callers, |caller| caller.metres_to([0.0; 2])), 0.95).unwrap_or_default();
    let served_m = (SHARE_OF_SPACING * site.spacing_m).min(site.area.outer_m);
    let (reach_m, (azimuth, opening)) = (sampled_m.max(served_m), beam(site, callers));
    let (slices, first) = ((opening / PATCH_DEGREES).round() as usize, azimuth - opening / 2.0);

    let mut is_sampled = vec![false; slices * RINGS];
    for caller in callers {
        let slice = ((bearing(caller) - first).rem_euclid(360.0) / opening * slices as f64) as usize;
        let ring = ((caller.metres_to([0.0; 2]) / reach_m * RINGS as f64) as usize).min(RINGS - 1);
        is_sampled.get_mut(slice * RINGS + ring).into_iter().for_each(|patch| *patch = true);
    }
    let middle_of = |patch: usize| {
        let bearing = first + ((patch / RINGS) as f64 + 0.5) * opening / slices as f64;
        let (metres, (east, north)) =
            (((patch % RINGS) as f64 + 0.5) * reach_m / RINGS as f64, bearing.to_radians().sin_cos());
        ([east * metres, north * metres], 1.0)
    };
    let mut points = Vec::from_iter((0..is_sampled.len()).filter(|&patch| !is_sampled[patch]).map(middle_of));
    let each = (is_sampled.len() - points.len()).max(1) as f64 / callers.len() as f64;
    points.extend(callers.iter().map(|caller| (caller.at.map(f64::from), each)));

    let holding = |[east, north]: [f64; 2]| {
        let mut distances =
            Vec::from_iter(points.iter().map(|(at, weight)| (metres_between(*at, [east, north]), *weight)));
        ([east, north], quantile(&mut distances, 0.9).unwrap_or(0.0).max(radius_m))
    };
    let total: f64 = points.iter().map(|(_, weight)| weight).sum();
    let mean = [0, 1].map(|axis| points.iter().map(|(at, weight)| at[axis] * weight).sum::<f64>() / total);
    let (kept, moved) = (holding(centre), holding(mean));
    if moved.1 < kept.1 { moved } else { kept }
}

/// The azimuth and the opening that the sector serves.
fn beam(site: &Site<'_>, callers: &[Caller]) -> (f64, f64) {
    if site.faces() {
        return (site.area.azimuth, site.area.opening.max(LEAST_BEAMWIDTH));
    }
    let directions = callers.iter().map(|caller| bearing(caller).to_radians().sin_cos());
    let (east, north) = directions.fold((0.0, 0.0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
    let is_one_sided = east.hypot(north) > ONE_SIDED * callers.len() as f64;
    (east.atan2(north).to_degrees(), if is_one_sided { LEAST_BEAMWIDTH } else { 360.0 })
}

fn bearing(caller: &Caller) -> f64 {
    f64::from(caller.at[0].atan2(caller.at[1]).to_degrees())
}
