//! What the chosen fix takes from the others: a height, a floor and an address.
//! Pure functions. The fixes that they are given are in order, the oldest first.

use std::sync::Arc;
use std::time::Duration;

use super::growth::{FRESH, NOISE};
use crate::model::{Completion, Fix, Height, Time, is_same_floor};

/// Between a walker, who stays on one floor, and a lift.
const CLIMB_MPS: f64 = 0.25;
/// How a height with no uncertainty ranks.
const UNSTATED_M: f64 = 1000.0;
/// Two heights this close are on one floor. The larger figure is for one whose own uncertainty is that much.
const SAME_FLOOR_M: [f64; 2] = [1.5, 3.0];
/// Anything older than the chosen fix by this much would pass for new beside it, and says nothing of the caller now.
const RELEVANT: Duration = Duration::from_secs(150);

/// `others` passed the checks, and overlap `chosen`.
pub(super) fn completed(chosen: &Fix, others: &[&Fix], now: Time) -> Fix {
    let mut all = Vec::from_iter(others.iter().copied().filter(|fix| chosen.measured.since(fix.measured) <= RELEVANT));
    all.insert(all.partition_point(|fix| fix.sequence() <= chosen.sequence()), chosen);
    let by_height = best_height(&all, now);
    let height = by_height.and_then(|fix| fix.height);
    let latest_floor = all.iter().copied().rfind(|fix| fix.floor.is_some());
    let is_ruled_out = latest_floor.and_then(|fix| height_of_floor(fix, &all)).zip(height).is_some_and(are_apart);
    let fits = |fix: &&Fix| !is_ruled_out && fix.height.zip(height).is_none_or(are_on_one_floor);
    let by_floor = by_height.filter(|fix| fix.floor.is_some()).or(latest_floor.filter(fits));
    let floor = by_floor.and_then(|fix| fix.floor.clone());
    let address = [chosen].into_iter().chain(all.iter().rev().copied()).find_map(|fix| fix.address.as_deref().cloned());
    let last_known = latest_floor.and_then(|fix| fix.floor.as_ref());
    let address = address.map(|address| match &floor {
        None if is_ruled_out || address.is_on_another_floor(last_known) => address.without_door(),
        floor => address.with_floor(floor.as_ref()),
    });
    let completion = Completion {
        measured_radius_m: None,
        height_from: by_height.map(Fix::height_source).filter(|&it| *it != chosen.source).cloned(),
        floor_from: by_floor.map(Fix::floor_source).filter(|&it| *it != chosen.source).cloned(),
    };
    Fix {
        height,
        address: address.map(Arc::new),
        floor,
        pressure_pa: all.iter().rev().find_map(|fix| fix.pressure_pa),
        completion: (completion != Completion::default()).then(|| completion.into()),
        ..chosen.clone()
    }
}

/// The height that came with a fix's floor, or else the one nearest in time that names no other floor.
fn height_of_floor(fix: &Fix, all: &[&Fix]) -> Option<Height> {
    let heights = all.iter().filter(|other| other.height.is_some() && !name_two_floors(fix, other));
    fix.height.or_else(|| heights.min_by_key(|other| other.measured.apart_from(fix.measured))?.height)
}

fn name_two_floors(a: &Fix, b: &Fix) -> bool {
    a.floor.as_ref().zip(b.floor.as_ref()).is_some_and(|(a, b)| !is_same_floor(a, b))
}

/// A floor stays with its `own` height, or with one that says the same.
fn are_on_one_floor((own, chosen): (Height, Height)) -> bool {
    let [least_m, most_m] = SAME_FLOOR_M;
    (own.metres - chosen.metres).abs() <= own.uncertainty_m.unwrap_or_default().clamp(least_m, most_m)
}

fn are_apart((own, chosen): (Height, Height)) -> bool {
    let doubt_m = own.uncertainty_m.unwrap_or_default() + chosen.uncertainty_m.unwrap_or_default();
    (own.metres - chosen.metres).abs() > doubt_m.max(SAME_FLOOR_M[0])
}

/// The smallest uncertainty, grown with age, among the heights that no later one shows the caller to have left.
fn best_height<'a>(fixes: &[&'a Fix], now: Time) -> Option<&'a Fix> {
    let spread = |height: Height| height.uncertainty_m.unwrap_or(UNSTATED_M);
    let heights = Vec::from_iter(fixes.iter().filter_map(|&fix| Some((fix, fix.height?))));
    let is_left = |&(fix, height): &(&Fix, Height)| {
        fixes.iter().filter(|later| later.measured.since(fix.measured) > FRESH).any(|later| match later.height {
            Some(other) => (other.metres - height.metres).abs() > NOISE * spread(other).hypot(spread(height)),
            // Two sources may count floors differently.
            None => later.source == fix.source && name_two_floors(later, fix),
        })
    };
    let rank = |&(fix, height): &(&Fix, Height)| spread(height) + CLIMB_MPS * now.since(fix.measured).as_secs_f64();
    // Of equals the first wins.
    let best = heights.iter().rev().filter(|each| !is_left(each)).min_by(|a, b| rank(a).total_cmp(&rank(b)));
    best.map(|(fix, _)| *fix)
}
