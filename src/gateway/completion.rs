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

/// The parts come from `givers`, which passed the checks and overlap `chosen`. The `track` also has the fixes that are stale or
/// were replaced. Those give nothing, but can show that the caller has changed floor.
pub(super) fn completed(chosen: &Fix, givers: &[&Fix], track: &[&Fix], now: Time) -> Fix {
    let [givers, fixes] = [givers, track].map(|others| with_relevant(chosen, others));
    let by_height = best_height(&givers, &fixes, now);
    let height = by_height.and_then(|fix| fix.height);
    let track = Track { last_height: by_height.or_else(|| best_height(&fixes, &fixes, now)), fixes };

    let latest = givers.iter().copied().rfind(|fix| fix.floor.is_some());
    let by_floor = by_height.filter(|fix| fix.floor.is_some()).or(latest.filter(|fix| track.bears_out(fix, height)));
    let floor = by_floor.and_then(|fix| fix.floor.clone());

    let by_address = [chosen].into_iter().chain(givers.iter().rev().copied()).find(|fix| fix.address.is_some());
    let address = by_address.and_then(|fix| {
        let address = fix.address.as_deref()?.clone();
        let has_left = track.has_left_door(fix, floor.as_ref(), latest);
        Some(if has_left { address.without_door() } else { address }.with_floor(floor.as_ref()))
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

/// The smallest uncertainty, grown with age, among the heights that nothing later in the `track` outdates.
fn best_height<'a>(fixes: &[&'a Fix], track: &[&Fix], now: Time) -> Option<&'a Fix> {
    let rank = |fix: &Fix| Some(spread_m(fix.height?) + CLIMB_MPS * now.since(fix.measured).as_secs_f64());
    let current = fixes.iter().rev().filter(|fix| !track.iter().any(|later| outdates(later, fix)));
    // Of equals the first wins.
    current.filter_map(|&fix| Some((fix, rank(fix)?))).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(fix, _)| fix)
}

/// Whether `later` shows that the caller is no longer at the height of `earlier`.
fn outdates(later: &Fix, earlier: &Fix) -> bool {
    later.measured.since(earlier.measured) > FRESH
        && match (later.height.zip(earlier.height), name_two_floors(later, earlier)) {
            (Some((a, b)), false) => (a.metres - b.metres).abs() > NOISE * spread_m(a).hypot(spread_m(b)),
            (Some((a, b)), true) => are_apart(a, b),
            (None, is_another_floor) => is_another_floor,
        }
}

/// What shows where the caller has been.
struct Track<'a> {
    fixes: Vec<&'a Fix>,
    /// The fix with the caller's height now, or else with the last that is known.
    last_height: Option<&'a Fix>,
}

impl Track<'_> {
    /// Whether the floor of `stated` can be sent beside the chosen `height`.
    fn bears_out(&self, stated: &Fix, height: Option<Height>) -> bool {
        !self.has_changed_floor(stated)
            && !differ(stated.floor.as_ref(), self.last_floor())
            && stated.height.zip(height).is_none_or(is_within_a_floor)
    }

    /// Whether the caller has left the floor, unit and room in the address of `fix`. `floor` is the chosen one, and
    /// `latest` is the last giver that states any.
    fn has_left_door(&self, fix: &Fix, floor: Option<&Name>, latest: Option<&Fix>) -> bool {
        if differ(self.floor_at(fix), floor.or(self.last_floor())) {
            return true;
        }
        if fix.floor.is_some() && floor.is_some() {
            return false;
        }
        self.has_changed_floor(fix)
            || latest.is_some_and(|latest| latest.measured > fix.measured && self.has_changed_floor(latest))
    }

    fn last_floor(&self) -> Option<&Name> {
        self.fixes.iter().rev().find_map(|fix| fix.floor.as_ref())
    }

    /// The fix's own floor, or else the one that was stated nearest in time.
    fn floor_at<'a>(&'a self, fix: &'a Fix) -> Option<&'a Name> {
        let stated = self.fixes.iter().filter(|other| other.floor.is_some());
        let nearest = stated.min_by_key(|other| other.measured.apart_from(fix.measured));
        fix.floor.as_ref().or_else(|| nearest?.floor.as_ref())
    }

    /// Whether the caller has left the floor that they were on at `stated`. The height nearest in time to `stated` decides,
    /// unless it is too coarse to tell, and then the next nearest does.
    fn has_changed_floor(&self, stated: &Fix) -> bool {
        let Some(last) = self.last_height else { return false };
        let Some(height) = last.height else { return false };
        let is_at_height = |fix: &Fix| fix.height.is_some_and(|own| is_within_a_floor((own, height)));
        let is_back_on_another = self.fixes.iter().any(|fix| name_two_floors(fix, stated) && is_at_height(fix));

        let apart = |fix: &Fix| fix.measured.apart_from(stated.measured);
        let nearer = self.fixes.iter().filter(|fix| apart(fix) <= apart(last) && !name_two_floors(fix, stated));
        let can_tell =
            |then: &Height| are_apart(*then, height) || then.uncertainty_m.unwrap_or_default() <= SAME_FLOOR_M[1];
        let decider = nearer.filter_map(|fix| Some((apart(fix), fix.height.filter(can_tell)?))).min_by_key(|it| it.0);
        (is_back_on_another && !is_at_height(stated)) || decider.is_some_and(|(_, then)| are_apart(then, height))
    }
}

/// Only for one source, as two may count floors differently.
fn name_two_floors(a: &Fix, b: &Fix) -> bool {
    a.source == b.source && differ(a.floor.as_ref(), b.floor.as_ref())
}

fn differ(a: Option<&Name>, b: Option<&Name>) -> bool {
    a.zip(b).is_some_and(|(a, b)| !is_same_floor(a, b))
}

/// A floor stays with its `own` height, or with one that says the same.
fn is_within_a_floor((own, chosen): (Height, Height)) -> bool {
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
