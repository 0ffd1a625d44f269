//! A sector's samples, and how many independent callers and places they come to.

use std::collections::HashSet;

use crate::geo::{Point, Wedge};

/// Samples within one square of this size say much the same, so together they count as one place.
pub(super) const BLOCK_M: f32 = 300.0;
pub(super) const LEAST_CALLERS: usize = 40;
pub(super) const LEAST_PLACES: usize = 3;
/// A phone that stands still wanders about this far. Its samples on one spot are one caller.
const SPOT_M: f32 = 50.0;
/// A logger may name a new drive each day, so even named ones count only this often on a spot.
const MOST_CALLERS_PER_SPOT: usize = 3;
const MOST_CALLERS_PER_BLOCK: usize = 30;
/// One drive crosses about this many spots of a block. More are a phone that wanders indoors.
const SPOTS_PER_CROSSING: usize = 6;
const STAY_MS: i64 = 6 * 3_600_000;
/// Beyond this, and twice the stated range, a sample is taken for a mistake.
const FURTHEST_M: f64 = 35_000.0;
/// A sample is wild if it is this far from the middle of its sector's, and this many times as far as is usual.
const WILD: (f64, f64) = (1000.0, 5.0);
/// Fewer callers than the first of these have no middle of their own. It takes the second to show one beyond the range.
const LEAST_FOR_MIDDLE: [usize; 2] = [3, 8];

/// A value, and how many callers it stands for.
pub(super) type Weighted = (f64, f64);

#[derive(Clone, Copy)]
pub(super) struct Site<'a> {
    pub(super) area: Wedge,
    pub(super) indoor: bool,
    pub(super) spacing_m: f64,
    pub(super) callers: &'a [Caller],
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// Metres east and north of the tower.
    pub(super) at: [f32; 2],
    pub(super) millis: i64,
    pub(super) drive: u32,
}

impl Caller {
    pub(super) const NO_TIME: i64 = -1;
    pub(super) const NO_DRIVE: u32 = u32::MAX;

    pub(super) fn block(&self) -> [i32; 2] {
        self.at.map(|metres| (metres / BLOCK_M).floor() as i32)
    }

    pub(super) fn spot(&self) -> [i32; 2] {
        self.at.map(|metres| (metres / SPOT_M).floor() as i32)
    }

    /// Equal for samples that repeat one another.
    pub(super) fn exact_position(&self) -> [u32; 2] {
        self.at.map(f32::to_bits)
    }

    pub(super) fn is_too_far_for(&self, area: &Wedge) -> bool {
        self.metres_to([0.0; 2]) > FURTHEST_M.max(2.0 * area.outer_m)
    }

    pub(super) fn metres_to(&self, place: [f64; 2]) -> f64 {
        metres_between(self.at.map(f64::from), place)
    }
}

pub(super) fn metres_between(a: [f64; 2], b: [f64; 2]) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

impl Site<'_> {
    pub(super) fn faces(&self) -> bool {
        self.area.opening < 360.0
    }

    /// The point `metres` along the azimuth.
    pub(super) fn ahead(&self, metres: f64) -> [f64; 2] {
        let (east, north) = if self.faces() { self.area.azimuth.to_radians().sin_cos() } else { (0.0, 0.0) };
        [east * metres, north * metres]
    }

    /// The independent callers among the `wanted` samples, in order of block.
    pub(super) fn independent(&self, wanted: impl Fn(&Caller) -> bool) -> Vec<Caller> {
        let mut callers = Vec::from_iter(self.callers.iter().copied().filter(wanted));
        callers.sort_by_key(|caller| (caller.block(), caller.spot(), caller.drive));
        callers.dedup_by_key(|caller| (caller.spot(), caller.drive));
        let spots = callers.chunk_by(|a, b| a.spot() == b.spot());
        spots.flat_map(|spot| spot.iter().take(MOST_CALLERS_PER_SPOT)).copied().collect()
    }

    /// The same without the wild ones, and how many of those there were. An indoor cell's callers have no satellites,
    /// so those who do say nothing of it.
    pub(super) fn fit_to_learn_from(&self, wanted: impl Fn(&Caller) -> bool) -> (Vec<Caller>, usize) {
        let mut callers = self.independent(|caller| !self.indoor && wanted(caller));
        let (count, (middle, furthest_m)) = (callers.len(), self.tame_circle(&callers));
        callers.retain(|caller| caller.metres_to(middle) <= furthest_m && !caller.is_too_far_for(&self.area));
        let wild = count - callers.len();
        (callers, wild)
    }

    fn tame_circle(&self, callers: &[Caller]) -> ([f64; 2], f64) {
        let median =
            |measure: &dyn Fn(&Caller) -> f64| quantile(&mut weighted(callers, measure), 0.5).unwrap_or_default();
        let (middle, range_m) = ([0, 1].map(|axis| median(&|caller| caller.at[axis].into())), self.area.outer_m);
        if callers.len() < LEAST_FOR_MIDDLE[usize::from(middle[0].hypot(middle[1]) > range_m)] {
            return ([0.0; 2], range_m.max(WILD.0));
        }
        (middle, (WILD.1 * median(&|caller| caller.metres_to(middle))).max(WILD.0))
    }
}

/// Whether there is enough to learn from. One phone that several sectors serve is still one caller at one place.
pub(super) fn are_enough<'a>(sampled: impl Iterator<Item = (&'a Site<'a>, &'a Vec<Caller>)>) -> bool {
    let (mut places, mut callers) = (Vec::<Point>::new(), HashSet::new());
    for (site, theirs) in sampled {
        for caller in arrivals(theirs) {
            let point = site.area.origin.offset(caller.at[0].into(), caller.at[1].into());
            if places.len() < LEAST_PLACES && places.iter().all(|known| known.metres_to(point) > BLOCK_M.into()) {
                places.push(point);
            }
            let (east, north) = places[0].project(point);
            callers.insert((Caller { at: [east as f32, north as f32], ..caller }.spot(), caller.drive));
            if places.len() >= LEAST_PLACES && callers.len() >= LEAST_CALLERS {
                return true;
            }
        }
    }
    false
}

/// The first sample of each stay. A phone that is parked indoors wanders over many spots, and is still one caller.
fn arrivals(callers: &[Caller]) -> Vec<Caller> {
    let mut callers = callers.to_vec();
    callers.sort_by_key(|caller| (caller.drive, caller.millis));
    callers.dedup_by(|next, first| {
        let is_soon = first.millis != Caller::NO_TIME && next.millis - first.millis <= STAY_MS;
        is_soon && next.drive == first.drive && next.metres_to(first.at.map(f64::from)) <= BLOCK_M.into()
    });
    callers
}

pub(super) fn blocks(callers: &[Caller]) -> impl Iterator<Item = &[Caller]> {
    callers.chunk_by(|a, b| a.block() == b.block())
}

/// What each caller in a block counts for, so that one busy corner does not outweigh the rest.
pub(super) fn weight(block: &[Caller]) -> f64 {
    let drives = HashSet::<u32>::from_iter(block.iter().map(|caller| caller.drive)).len();
    ((drives * SPOTS_PER_CROSSING).min(MOST_CALLERS_PER_BLOCK) as f64 / block.len() as f64).min(1.0)
}

pub(super) fn weighted(callers: &[Caller], measure: impl Fn(&Caller) -> f64) -> Vec<Weighted> {
    let mut values = Vec::with_capacity(callers.len());
    for block in blocks(callers) {
        let weight = weight(block);
        values.extend(block.iter().map(|caller| (measure(caller), weight)));
    }
    values
}

/// The least value with `share` of the weight at or below it.
pub(super) fn quantile(values: &mut [Weighted], share: f64) -> Option<f64> {
    values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut left = share * values.iter().map(|(_, weight)| weight).sum::<f64>();
    let reaches = |&&(_, weight): &&Weighted| {
        left -= weight;
        left <= 0.0
    };
    values.iter().find(reaches).or(values.last()).map(|(value, _)| *value)
}
