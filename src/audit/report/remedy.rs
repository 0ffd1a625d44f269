//! What a sector's callers say is wrong with its row in the table, and the simplest change that mends it.

use serde::Serialize;

use super::{percentile, sorted};
use crate::geo::{Confidence, Point, Wedge};
use crate::model::{Evidence, Name};

/// The share of its callers that must be elsewhere. Overshoot and bad fixes account for fewer.
const SUSPECT_SHARE: f64 = 0.4;
/// Few cells serve from further than this, so callers who seem to be there are a sign of a misplaced tower.
const LONGEST_RANGE_M: f64 = 35_000.0;
/// A range is far too long if it is this many times the distance within which nine callers in ten are.
const FAR_TOO_LONG: f64 = 3.0;

#[derive(Debug, Serialize)]
pub struct Suspect {
    pub sector: Name,
    /// Distinct callers with a measured fix early in their call.
    pub callers: usize,
    pub elsewhere: usize,
    /// How far outside the sector those are.
    pub median_miss_m: u32,
    pub suggestion: Suggestion,
    /// How many would still be elsewhere with the suggestion taken.
    pub elsewhere_after: usize,
    /// Where the tower may be instead, if a longer range is suggested although no caller is near the tower.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub or_tower: Option<Point>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Suggestion {
    Azimuth(f64),
    RangeM(f64),
    /// It serves every direction.
    Beamwidth(f64),
    AzimuthAndRangeM(f64, f64),
    /// Of the tower.
    Position(Point),
}

#[derive(Debug, Serialize)]
pub struct TooLong {
    pub sector: Name,
    pub callers: usize,
    pub range_m: f64,
    /// Nine callers in ten are within this distance of the tower.
    pub reach_m: f64,
    pub suggested_range_m: f64,
}

pub(super) fn suspect(sector: &Name, area: Wedge, callers: &[Evidence], min_callers: usize) -> Option<Suspect> {
    // A fix as large as the sector says nothing about it.
    let is_telling = |caller: &Evidence| f64::from(caller.radius_m) <= area.outer_m.max(200.0) / 2.0;
    let callers: Vec<Evidence> = callers.iter().copied().filter(is_telling).collect();
    let is_many = |count: usize| count as f64 >= SUSPECT_SHARE * callers.len() as f64;
    let outside = Some(&callers).filter(|callers| callers.len() >= min_callers).map(|callers| misses(area, callers))?;
    if outside.len() < min_callers || !is_many(outside.len()) {
        return None;
    }
    let (centre, distances) = (middle(&callers)?, distances(area, &callers));
    let azimuth = area.origin.course_to(centre).0.round() % 360.0;
    let range = hundreds(percentile(&distances, 0.9)?);
    let centroid_offset = area.origin.metres_to(area.covering_circle(Confidence::NINETY).centre);
    let tower = rounded(centre.travel(area.azimuth + 180.0, centroid_offset));

    let tried = |suggestion, area| (suggestion, misses(area, &callers).len());
    let turned = tried(Suggestion::Azimuth(azimuth), Wedge { azimuth, ..area });
    let (outer_m, is_possible) = (range, range <= LONGEST_RANGE_M);
    let longer = is_possible.then(|| tried(Suggestion::RangeM(range), Wedge { outer_m, ..area }));
    let wider = tried(Suggestion::Beamwidth(360.0), Wedge { opening: 360.0, ..area });
    let moved = tried(Suggestion::Position(tower), Wedge { origin: tower, ..area });
    let both = (is_possible && range > area.outer_m)
        .then(|| tried(Suggestion::AzimuthAndRangeM(azimuth, range), Wedge { azimuth, outer_m, ..area }));
    let simple = longer.filter(|longer| longer.1 + callers.len() / 10 < turned.1).unwrap_or(turned);
    // Moving the tower fits any cluster of callers, such as those on one far road, so it must fit well, and comes late.
    let fits_well = |left: usize| !is_many(2 * left);
    let remedies =
        [Some(simple), Some(wider), Some(moved).filter(|moved| fits_well(moved.1)), both].into_iter().flatten();
    let good = remedies
        .clone()
        .enumerate()
        .find(|&(place, (_, left))| fits_well(left) || (place == 0 && !is_many(left) && !fits_well(wider.1)));
    let (suggestion, elsewhere_after) = good.map(|(_, remedy)| remedy).or(remedies.min_by_key(|&(_, left)| left))?;
    let is_all_far = matches!(suggestion, Suggestion::RangeM(_)) && percentile(&distances, 0.1)? > 2.0 * area.outer_m;
    Some(Suspect {
        sector: sector.clone(),
        callers: callers.len(),
        elsewhere: outside.len(),
        median_miss_m: percentile(&outside, 0.5)? as u32,
        suggestion,
        elsewhere_after,
        or_tower: (is_all_far && !is_many(moved.1)).then_some(tower),
    })
}

/// Shortening a range can lose callers, so it takes twice as many of them, and leaves room for half as far again.
pub(super) fn too_long(sector: &Name, area: Wedge, callers: &[Evidence], min_callers: usize) -> Option<TooLong> {
    let distances = Some(callers)
        .filter(|callers| callers.len() >= min_callers.saturating_mul(2))
        .map(|callers| distances(area, callers))?;
    let reach_m = hundreds(percentile(&distances, 0.9)?);
    (area.outer_m >= FAR_TOO_LONG * reach_m).then(|| TooLong {
        sector: sector.clone(),
        callers: callers.len(),
        range_m: area.outer_m,
        reach_m,
        suggested_range_m: hundreds(1.5 * reach_m),
    })
}

/// The median east and north, which a few wild fixes do not move.
pub(super) fn middle(callers: &[Evidence]) -> Option<Point> {
    let origin = callers.first()?.place();
    let (east, north): (Vec<f64>, Vec<f64>) = callers.iter().map(|caller| origin.project(caller.place())).unzip();
    Some(origin.offset(percentile(&sorted(east), 0.5)?, percentile(&sorted(north), 0.5)?))
}

pub(super) fn rounded(point: Point) -> Point {
    Point { latitude: (point.latitude * 1e4).round() / 1e4, longitude: (point.longitude * 1e4).round() / 1e4 }
}

/// How far outside `area` each caller is whose circle clearly misses it, nearest first.
fn misses(area: Wedge, callers: &[Evidence]) -> Vec<f64> {
    let miss = |caller: &Evidence| {
        Some(area.metres_from(caller.place()))
            .filter(|&metres| metres > f64::from(caller.radius_m) + 0.1 * area.outer_m)
    };
    sorted(callers.iter().filter_map(miss))
}

/// From the tower, nearest first.
fn distances(area: Wedge, callers: &[Evidence]) -> Vec<f64> {
    sorted(callers.iter().map(|caller| area.origin.metres_to(caller.place())))
}

fn hundreds(metres: f64) -> f64 {
    (metres / 100.0).ceil().max(1.0) * 100.0
}
