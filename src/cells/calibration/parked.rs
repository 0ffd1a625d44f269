//! A parked phone logs a cloud of positions around one point, and must not pass for many callers. But a busy building
//! looks just the same. So a cloud counts as one caller unless that could make a circle miss the building.

use std::collections::BTreeMap;

use super::site::{BLOCK_M, Caller, quantile};

/// A cloud has this many samples in its core.
const LEAST_IN_CORE: usize = 12;
/// How many spots from its middle a cloud's core reaches, and how many its surroundings do. At least half of the samples
/// in the surroundings are in the core. For a road that would be a third, and for open ground a ninth.
const CORE: i32 = 1;
const SURROUNDINGS: i32 = 4;
/// A cloud reaches this many times as far as its median sample.
const REACH: f64 = 4.0;
/// A cloud is on the outskirts if it is further from the middle of the other samples than this share of them.
const OUTSKIRTS: f64 = 0.75;

/// The places in a sector's samples, by spot.
type BySpot = BTreeMap<[i32; 2], Vec<usize>>;

struct Cloud {
    middle: [f64; 2],
    places: Vec<usize>,
}

/// Moves a cloud's samples to its middle, so that they become repeats of one another. One that is on the outskirts of the
/// other samples, and within twice the sector's range, is left as it is.
pub(super) fn gather(callers: &mut [Caller], range_m: f64) {
    let clouds = clouds(callers);
    if clouds.is_empty() {
        return;
    }
    let mut is_in_cloud = vec![false; callers.len()];
    clouds.iter().flat_map(|cloud| &cloud.places).for_each(|&place| is_in_cloud[place] = true);
    let others = Vec::from_iter((0..callers.len()).filter(|&place| !is_in_cloud[place]));
    let middle = middle_of(callers, &others);
    let outskirts_m = share_within(callers, &others, OUTSKIRTS, |caller| caller.metres_to(middle));
    // The others may be no more than the cloud's own strays.
    let outskirts_m = outskirts_m.map(|metres| metres.max(BLOCK_M.into()));
    for Cloud { middle: [east, north], places } in clouds {
        let is_on_outskirts = outskirts_m.is_some_and(|metres| (east - middle[0]).hypot(north - middle[1]) > metres);
        if !is_on_outskirts || east.hypot(north) > 2.0 * range_m {
            places.into_iter().for_each(|place| callers[place].at = [east as f32, north as f32]);
        }
    }
}

fn clouds(callers: &[Caller]) -> Vec<Cloud> {
    let mut by_spot = BySpot::new();
    for (place, caller) in callers.iter().enumerate() {
        by_spot.entry(caller.spot()).or_default().push(place);
    }
    let cloud = |&spot: &[i32; 2]| {
        let within = |reach| Vec::from_iter(around(&by_spot, spot, reach).flat_map(|(_, places)| places).copied());
        let (middle, mut places) = (middle_of(callers, &within(CORE)), within(SURROUNDINGS));
        let median_m = share_within(callers, &places, 0.5, |caller| caller.metres_to(middle)).unwrap_or_default();
        places.retain(|&place| callers[place].metres_to(middle) <= REACH * median_m);
        Cloud { middle, places }
    };
    by_spot.keys().filter(|&&spot| is_middle_of_cloud(&by_spot, spot)).map(cloud).collect()
}

fn middle_of(callers: &[Caller], places: &[usize]) -> [f64; 2] {
    [0, 1].map(|axis| share_within(callers, places, 0.5, |caller| caller.at[axis].into()).unwrap_or_default())
}

/// The `measure` that this share of the samples at `places` do not exceed.
fn share_within(callers: &[Caller], places: &[usize], share: f64, measure: impl Fn(&Caller) -> f64) -> Option<f64> {
    quantile(&mut Vec::from_iter(places.iter().map(|&place| (measure(&callers[place]), 1.0))), share)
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
