//! A parked phone logs a cloud of positions around one point, and must not pass for many callers. But a busy building
//! looks just the same. So a cloud counts as one caller unless that could make a circle miss the building.

use std::collections::{BTreeMap, BTreeSet};

use super::judging::DAY_MS;
use super::site::{BLOCK_M, Caller, metres_between, quantile};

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
/// Clouds are busy if they have one in this many of their sector's visits. A circle that misses them may not hold 90%.
const BUSY_ONE_IN: usize = 10;
/// One logger may name a new drive each day, or a few. A place with more than this many a day has many phones.
const MOST_DRIVES_A_DAY: usize = 3;

/// The places in a sector's samples, by spot.
type BySpot = BTreeMap<[i32; 2], Vec<usize>>;

struct Cloud {
    middle: [f64; 2],
    places: Vec<usize>,
}

/// A sector's clouds within twice its range. They count for little in learning, so its circle may miss them.
#[derive(Default)]
pub(super) struct BusyPlaces {
    places: Vec<BusyPlace>,
    /// The visits that are in no cloud. Rows are not counted, as most of those may be from one phone.
    elsewhere: usize,
}

struct BusyPlace {
    middle: [f64; 2],
    /// It holds nine in ten of the cloud's samples.
    radius_m: f64,
    samples: usize,
    /// `None` if it is out of range, or has so few drives that it may be one parked phone and some passers-by.
    phones: Option<usize>,
}

impl BusyPlaces {
    /// The radius that a circle needs, if the places with many phones that it misses are together too busy to miss.
    pub(super) fn radius_to_hold(&self, centre: [f64; 2], radius_m: f64) -> f64 {
        let reach_m = |place: &BusyPlace| metres_between(place.middle, centre) + place.radius_m;
        let missed = || self.places.iter().filter(|place| place.phones.is_some() && reach_m(place) > radius_m);
        let visits = self.elsewhere + self.places.iter().filter_map(|place| place.phones).sum::<usize>();
        match missed().filter_map(|place| place.phones).sum::<usize>() * BUSY_ONE_IN >= visits {
            true => missed().map(reach_m).fold(radius_m, f64::max),
            false => radius_m,
        }
    }

    /// Whether a circle may miss too many callers: each sample that it misses may be one, and each cloud that it holds one phone.
    pub(super) fn are_missed_by(&self, centre: [f64; 2], radius_m: f64) -> bool {
        let missed = self.places.iter().filter(|place| metres_between(place.middle, centre) > radius_m);
        let samples: usize = missed.map(|place| place.samples).sum();
        samples > 0 && samples * BUSY_ONE_IN >= samples + self.elsewhere
    }
}

impl BusyPlace {
    fn of(cloud: &Cloud, callers: &[Caller], range_m: f64) -> Self {
        let Cloud { middle, places } = cloud;
        let dated = || places.iter().map(|&place| callers[place]).filter(|it| it.millis != Caller::NO_TIME);
        let by_position = BTreeMap::from_iter(dated().map(|caller| (caller.exact_position(), caller.drive)));
        let drives = BTreeSet::from_iter(by_position.into_values()).len();
        let days = BTreeSet::from_iter(dated().map(|caller| caller.millis / DAY_MS)).len();
        let has_many_phones = drives >= LEAST_IN_CORE && drives > MOST_DRIVES_A_DAY * days;
        Self {
            middle: *middle,
            radius_m: share_within(callers, places, 0.9, |it| it.metres_to(*middle)).unwrap_or_default(),
            samples: places.len(),
            phones: (has_many_phones && middle[0].hypot(middle[1]) <= range_m).then_some(drives),
        }
    }
}

/// The samples of one drive on one spot are one visit. Where no drive is named, the day stands for it.
fn count_visits<'a>(callers: impl Iterator<Item = &'a Caller>) -> usize {
    let day = |caller: &Caller| (caller.drive == Caller::NO_DRIVE).then_some(caller.millis / DAY_MS);
    BTreeSet::from_iter(callers.map(|caller| (caller.spot(), caller.drive, day(caller)))).len()
}

/// Moves a cloud's samples to its middle, so that they become repeats of one another. One that is on the outskirts of the
/// other samples, and within twice the sector's range, is left as it is.
pub(super) fn gather(callers: &mut [Caller], range_m: f64) -> BusyPlaces {
    let clouds = clouds(callers);
    if clouds.is_empty() {
        return BusyPlaces::default();
    }
    let mut is_in_cloud = vec![false; callers.len()];
    clouds.iter().flat_map(|cloud| &cloud.places).for_each(|&place| is_in_cloud[place] = true);
    let others = Vec::from_iter((0..callers.len()).filter(|&place| !is_in_cloud[place]));
    let middle = middle_of(callers, &others);
    let outskirts_m = share_within(callers, &others, OUTSKIRTS, |caller| caller.metres_to(middle));
    // The others may be no more than the cloud's own strays.
    let outskirts_m = outskirts_m.map(|metres| metres.max(BLOCK_M.into()));
    let mut busy =
        BusyPlaces { places: Vec::new(), elsewhere: count_visits(others.iter().map(|&place| &callers[place])) };
    for cloud in clouds {
        let [east, north] = cloud.middle;
        let is_on_outskirts = outskirts_m.is_some_and(|metres| metres_between(cloud.middle, middle) > metres);
        let is_near_enough = east.hypot(north) <= 2.0 * range_m;
        busy.places.extend(is_near_enough.then(|| BusyPlace::of(&cloud, callers, range_m)));
        if !(is_on_outskirts && is_near_enough) {
            cloud.places.into_iter().for_each(|place| callers[place].at = [east as f32, north as f32]);
        }
    }
    busy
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
