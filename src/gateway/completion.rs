//! What the chosen fix takes from the others: a height, a floor and an address.
//! Pure functions. The fixes that they are given are in order, the oldest first.

use std::sync::Arc;
use std::time::Duration;

use super::growth::{FRESH, NOISE};
use crate::model::{Completion, Fix, Height, Name, Time, is_same_floor};

/// Between a walker, who stays on one floor, and a lift.
const CLIMB_MPS: f64 = 0.25;
/// How a height with no uncertainty ranks.
const UNSTATED_M: f64 = 1000.0;
/// Two heights this close are on one floor. The larger figure is for one whose own uncertainty is that much.
const SAME_FLOOR_M: [f64; 2] = [1.5, 3.0];
/// Anything older than the chosen fix by this much would pass for new beside it, and says nothing of the caller now.
const RELEVANT: Duration = Duration::from_secs(150);

/// The parts come from `givers`, which passed the checks and overlap `chosen`. The `trail` also has the fixes that are stale or
/// were replaced. Those give nothing, but can show that the caller has changed floor.
pub(super) fn completed(chosen: &Fix, givers: &[&Fix], trail: &[&Fix], now: Time) -> Fix {
    let [givers, trail] = [givers, trail].map(|others| with_relevant(chosen, others));
    let by_height = best_height(&givers, &trail, now);
    let height = by_height.and_then(|fix| fix.height);
    let last_height = height.or_else(|| best_height(&trail, &trail, now)?.height);
    let last_floor = trail.iter().rev().find_map(|fix| fix.floor.as_ref());
    let is_left = |fix: &Fix| {
        floor_at(fix, &trail).zip(last_floor).is_some_and(|(then, last)| !is_same_floor(then, last))
            || last_height.is_some_and(|height| has_changed_floor(fix, height, &trail))
    };

    let latest = givers.iter().copied().rfind(|fix| fix.floor.is_some());
    let fits = |fix: &&Fix| !is_left(fix) && fix.height.zip(height).is_none_or(are_on_one_floor);
    let by_floor = by_height.filter(|fix| fix.floor.is_some()).or(latest.filter(fits));
    let floor = by_floor.and_then(|fix| fix.floor.clone());

    let by_address = [chosen].into_iter().chain(givers.iter().rev().copied()).find(|fix| fix.address.is_some());
    let address = by_address.and_then(|fix| {
        let address = fix.address.as_deref()?.clone();
        let has_left_door = match (&fix.floor, &floor) {
            (Some(then), Some(floor)) => !is_same_floor(then, floor),
            _ => is_left(fix) || latest.is_some_and(is_left),
        };
        Some(if has_left_door { address.without_door() } else { address }.with_floor(floor.as_ref()))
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
        pressure_pa: givers.iter().rev().find_map(|fix| fix.pressure_pa),
        completion: (completion != Completion::default()).then(|| completion.into()),
        ..chosen.clone()
    }
}

fn with_relevant<'a>(chosen: &'a Fix, others: &[&'a Fix]) -> Vec<&'a Fix> {
    let mut all = Vec::from_iter(others.iter().copied().filter(|fix| chosen.measured.since(fix.measured) <= RELEVANT));
    all.insert(all.partition_point(|fix| fix.sequence() <= chosen.sequence()), chosen);
    all
}

/// The best height for `now`, among those that nothing later in the `trail` outdates.
fn best_height<'a>(fixes: &[&'a Fix], trail: &[&Fix], now: Time) -> Option<&'a Fix> {
    surest_at(now, fixes.iter().copied().filter(|fix| !trail.iter().any(|later| outdates(later, fix))))
}

/// The height with the smallest uncertainty, grown with its distance from that time. Of equals the latest wins.
fn surest_at<'a>(time: Time, fixes: impl DoubleEndedIterator<Item = &'a Fix>) -> Option<&'a Fix> {
    let rank = |fix: &Fix| Some(spread_m(fix.height?) + CLIMB_MPS * time.apart_from(fix.measured).as_secs_f64());
    fixes.rev().filter_map(|fix| Some((fix, rank(fix)?))).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(fix, _)| fix)
}

/// Whether `later` shows that the caller is no longer at the height of `earlier`.
fn outdates(later: &Fix, earlier: &Fix) -> bool {
    later.measured.since(earlier.measured) > FRESH
        && match later.height.zip(earlier.height) {
            Some((a, b)) => (a.metres - b.metres).abs() > NOISE * spread_m(a).hypot(spread_m(b)),
            None => name_two_floors(later, earlier),
        }
}

/// The fix's own floor, or else the one that was stated nearest in time.
fn floor_at<'a>(fix: &'a Fix, trail: &[&'a Fix]) -> Option<&'a Name> {
    let stated = trail.iter().filter(|other| other.floor.is_some());
    fix.floor.as_ref().or_else(|| stated.min_by_key(|other| other.measured.apart_from(fix.measured))?.floor.as_ref())
}

/// Whether a caller who is now at `height` has left the floor that they were on at `stated`. Their height then is taken
/// from the nearest in time, which may be too coarse to show a move, and from the surest, which may be from after one.
fn has_changed_floor(stated: &Fix, height: Height, trail: &[&Fix]) -> bool {
    let (other_floors, heights): (Vec<&Fix>, Vec<&Fix>) =
        trail.iter().filter(|fix| fix.height.is_some()).partition(|fix| name_two_floors(fix, stated));
    let nearest = heights.iter().copied().min_by_key(|fix| fix.measured.apart_from(stated.measured));
    let surest = surest_at(stated.measured, heights.into_iter());
    let is_at_height = |fix: &Fix| fix.height.is_some_and(|own| are_on_one_floor((own, height)));
    let is_back_on_another = !is_at_height(stated) && other_floors.into_iter().any(is_at_height);
    is_back_on_another
        || [nearest, surest]
            .into_iter()
            .any(|fix| fix.and_then(|it| it.height).is_some_and(|then| are_apart(then, height)))
}

/// Only for one source, as two may count floors differently.
fn name_two_floors(a: &Fix, b: &Fix) -> bool {
    a.source == b.source && a.floor.as_ref().zip(b.floor.as_ref()).is_some_and(|(a, b)| !is_same_floor(a, b))
}

/// A floor stays with its `own` height, or with one that says the same.
fn are_on_one_floor((own, chosen): (Height, Height)) -> bool {
    let [least_m, most_m] = SAME_FLOOR_M;
    (own.metres - chosen.metres).abs() <= own.uncertainty_m.unwrap_or_default().clamp(least_m, most_m)
}

fn are_apart(a: Height, b: Height) -> bool {
    let doubt_m = a.uncertainty_m.unwrap_or_default() + b.uncertainty_m.unwrap_or_default();
    (a.metres - b.metres).abs() > doubt_m.max(SAME_FLOOR_M[0])
}

fn spread_m(height: Height) -> f64 {
    height.uncertainty_m.unwrap_or(UNSTATED_M)
}
