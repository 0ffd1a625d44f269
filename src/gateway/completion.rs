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
/// Two sources that measure within this time speak of one moment.
const SAME_MOMENT: Duration = Duration::from_secs(2);

/// `others` passed the checks, and overlap `chosen`.
pub(super) fn completed(chosen: &Fix, others: &[&Fix], now: Time) -> Fix {
    let mut all = Vec::from_iter(others.iter().copied().filter(|fix| chosen.measured.since(fix.measured) <= RELEVANT));
    all.insert(all.partition_point(|fix| fix.sequence() <= chosen.sequence()), chosen);
    let by_height = best_height(&all, now);
    let height = by_height.and_then(|fix| fix.height);
    let is_left = |fix: &Fix| height.is_some_and(|height| has_changed_floor(fix, height, &all));

    let latest_floor = all.iter().copied().rfind(|fix| fix.floor.is_some());
    let fits = |fix: &&Fix| !is_left(fix) && fix.height.zip(height).is_none_or(are_on_one_floor);
    let by_floor = by_height.filter(|fix| fix.floor.is_some()).or(latest_floor.filter(fits));
    let floor = by_floor.and_then(|fix| fix.floor.clone());

    let by_address = [chosen].into_iter().chain(all.iter().rev().copied()).find(|fix| fix.address.is_some());
    let address = by_address.and_then(|fix| {
        let address = fix.address.as_deref()?.clone();
        let has_left_door = match (&floor, latest_floor) {
            (Some(_), _) if address.floor().is_some() => false,
            (None, Some(latest)) if is_left(latest) || address.is_on_another_floor(latest.floor.as_ref()) => true,
            _ => is_left(fix),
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
        pressure_pa: all.iter().rev().find_map(|fix| fix.pressure_pa),
        completion: (completion != Completion::default()).then(|| completion.into()),
        ..chosen.clone()
    }
}

/// The smallest uncertainty, grown with age, among the heights that no later fix outdates.
fn best_height<'a>(fixes: &[&'a Fix], now: Time) -> Option<&'a Fix> {
    let rank = |fix: &Fix| Some(spread_m(fix.height?) + CLIMB_MPS * now.since(fix.measured).as_secs_f64());
    let current = fixes.iter().rev().filter(|fix| !fixes.iter().any(|later| outdates(later, fix)));
    // Of equals the first wins.
    current.filter_map(|&fix| Some((fix, rank(fix)?))).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(fix, _)| fix)
}

/// Whether `later` shows that the caller is no longer at the height of `earlier`.
fn outdates(later: &Fix, earlier: &Fix) -> bool {
    later.measured.since(earlier.measured) > FRESH
        && match later.height.zip(earlier.height) {
            Some((a, b)) => (a.metres - b.metres).abs() > NOISE * spread_m(a).hypot(spread_m(b)),
            None => name_two_floors(later, earlier),
        }
}

/// Whether a caller who is now at `height` has left the floor that they were on at `stated`.
fn has_changed_floor(stated: &Fix, height: Height, all: &[&Fix]) -> bool {
    let is_at_height = |fix: &Fix| fix.height.is_some_and(|own| are_on_one_floor((own, height)));
    let is_elsewhere = |fix: &Fix| fix.height.is_some_and(|own| are_apart(own, height));
    let is_back_on_another = all.iter().any(|fix| name_two_floors(fix, stated) && is_at_height(fix));
    !is_at_height(stated) && (is_elsewhere(stated) || is_back_on_another || best_since(stated, all).any(is_elsewhere))
}

/// The fix that had the best height at the moment of `stated`, and each that has had it since.
fn best_since<'a>(stated: &Fix, all: &[&'a Fix]) -> impl Iterator<Item = &'a Fix> {
    let first = all.partition_point(|fix| fix.sequence() <= stated.sequence());
    let by_then = &all[..all.partition_point(|fix| fix.measured.since(stated.measured) <= SAME_MOMENT)];
    let best = (first.max(1)..=all.len()).filter_map(|end| best_height(&all[..end], all[end - 1].measured));
    best.filter(|fix| !by_then.iter().any(|later| outdates(later, fix)))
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
