//! A parked phone logs a cloud of positions around one point, and must count as one caller.

use std::collections::BTreeMap;

use super::site::{Caller, quantile};

/// A cloud has this many of one drive's samples in its core.
const LEAST_IN_CORE: usize = 12;
/// How many spots from its middle a cloud's core reaches, and how many its surroundings do. At least half of the samples
/// in the surroundings are in the core. For a road that would be a third, and for open ground a ninth.
const CORE: i32 = 1;
const SURROUNDINGS: i32 = 4;
/// A cloud reaches this many times as far as its median sample.
const REACH: f64 = 4.0;

/// The places in a drive's samples, by spot.
type BySpot = BTreeMap<[i32; 2], Vec<usize>>;

/// Moves the samples of each cloud to its middle, so that they become repeats of one another.
pub(super) fn gather(callers: &mut [Caller]) {
    callers.sort_by_key(|caller| caller.drive);
    for drive in callers.chunk_by_mut(|a, b| a.drive == b.drive).filter(|drive| drive.len() >= LEAST_IN_CORE) {
        let mut by_spot = BySpot::new();
        for (place, caller) in drive.iter().enumerate() {
            by_spot.entry(caller.spot()).or_default().push(place);
        }
        for &spot in by_spot.keys().filter(|&&spot| is_middle_of_cloud(&by_spot, spot)) {
            let places = |reach| around(&by_spot, spot, reach).flat_map(|(_, places)| places).copied();
            let median = |reach, measure: &dyn Fn(&Caller) -> f64| {
                let mut values = Vec::from_iter(places(reach).map(|place| (measure(&drive[place]), 1.0)));
                quantile(&mut values, 0.5).unwrap_or_default()
            };
            let middle = [0, 1].map(|axis| median(CORE, &|caller| caller.at[axis].into()));
            let reach_m = REACH * median(SURROUNDINGS, &|caller| caller.metres_to(middle));
            for place in places(SURROUNDINGS) {
                if drive[place].metres_to(middle) <= reach_m {
                    drive[place].at = middle.map(|metres| metres as f32);
                }
            }
        }
    }
}

fn is_middle_of_cloud(by_spot: &BySpot, spot: [i32; 2]) -> bool {
    let count = |reach| around(by_spot, spot, reach).map(|(_, places)| places.len()).sum::<usize>();
    let busiest = || around(by_spot, spot, SURROUNDINGS).max_by_key(|(_, places)| places.len()).map(|(&it, _)| it);
    count(CORE) >= LEAST_IN_CORE && 2 * count(CORE) >= count(SURROUNDINGS) && busiest() == Some(spot)
}

/// The spots within `reach` of this one.
fn around(by_spot: &BySpot, [east, north]: [i32; 2], reach: i32) -> impl Iterator<Item = (&[i32; 2], &Vec<usize>)> {
    (east - reach..=east + reach).flat_map(move |east| by_spot.range([east, north - reach]..=[east, north + reach]))
}
