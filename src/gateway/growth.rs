//! Room in the circle for a caller who moves. Pure functions. The fixes that they are given are in order, the oldest first.

use std::time::Duration;

use crate::model::{Fix, Time};

/// A caller who was driving this lately, and has not been seen to stop, is taken to drive still.
const SPEED_LASTS: Duration = Duration::from_secs(300);
/// A stated speed below this is a standing handset's noise.
const STANDING_MPS: f64 = 1.0;
const DRIVING_MPS: f64 = 3.0;
/// Traffic that crawls now may well move on.
const LEAST_DRIVING_MPS: f64 = 5.0;
/// Two fixes that would need more than this are a fault of one of them.
const FASTEST_MPS: f64 = 70.0;
/// Roads bend and speeds change. With this margin, nine drivers in ten of a public drive test were inside.
const SPEED_MARGIN: f64 = 1.25;
/// Two honest fixes of one place differ by less than this many times their joint 90% error, 9,999 times in 10,000.
pub(super) const NOISE: f64 = 2.0;
pub(super) const FRESH: Duration = Duration::from_secs(5);
const LONGEST_GROWTH: Duration = Duration::from_secs(600);

/// How fast the caller's circle must grow, in metres a second. It is zero for one who is not known to move.
pub(super) fn growth_mps(fixes: &[&Fix]) -> f64 {
    match speed_mps(fixes) {
        speed if speed >= DRIVING_MPS => SPEED_MARGIN * speed.max(LEAST_DRIVING_MPS),
        speed if speed >= STANDING_MPS => SPEED_MARGIN * speed,
        _ => 0.0,
    }
}

/// The latest speed that a fix states or two fixes show, unless later fixes are too close together for it.
fn speed_mps(fixes: &[&Fix]) -> f64 {
    let newest = fixes.last().map_or(Time::default(), |fix| fix.measured);
    let recent = &fixes[fixes.partition_point(|fix| newest.since(fix.measured) > SPEED_LASTS)..];
    let mut at_most = FASTEST_MPS;
    for (place, fix) in recent.iter().enumerate().rev() {
        let mut paces = recent[..place].iter().rev().filter_map(|earlier| pace(earlier, fix));
        let shown = fix.speed_mps.or_else(|| {
            paces.find_map(|pace| match pace {
                Pace::Moving(speed) => Some(speed).filter(|&speed| speed <= FASTEST_MPS),
                Pace::AtMost(speed) => {
                    at_most = at_most.min(speed);
                    None
                }
            })
        });
        if let Some(speed) = shown {
            return if speed <= at_most || at_most == FASTEST_MPS { speed } else { 0.0 };
        }
    }
    0.0
}

/// What two fixes say of the caller's speed, in metres a second.
enum Pace {
    Moving(f64),
    /// They are within each other's noise.
    AtMost(f64),
}

fn pace(earlier: &Fix, later: &Fix) -> Option<Pace> {
    let seconds = Some(later.measured.since(earlier.measured)).filter(|&apart| apart >= FRESH)?.as_secs_f64();
    let metres = earlier.circle.centre.metres_to(later.circle.centre);
    let noise_m = NOISE * earlier.circle.radius_m.hypot(later.circle.radius_m);
    Some(if metres > noise_m { Pace::Moving(metres / seconds) } else { Pace::AtMost((metres + noise_m) / seconds) })
}

/// The centre and the time stay as they were measured.
pub(super) fn grown(fix: Fix, growth_mps: f64, now: Time) -> Fix {
    let age = now.since(fix.measured).min(LONGEST_GROWTH);
    if growth_mps == 0.0 || age <= FRESH {
        return fix;
    }
    let measured_m = fix.circle.radius_m;
    let mut fix = fix.with_radius(measured_m + growth_mps * age.as_secs_f64());
    fix.completion.get_or_insert_default().measured_radius_m = Some(measured_m);
    fix
}
