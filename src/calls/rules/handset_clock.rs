//! A handset's times are by its own clock, which can be minutes or years out. Telling that from a fix that
//! really is old takes something to set the clock by.

use crate::model::{Caller, Fix, Time};

/// How far the network's report of a call can be from the handset's own time for it, with both clocks right.
const CALL_SETUP_MS: i64 = 10_000;
/// How much longer than `CALL_SETUP_MS` the network can take to report a call.
const LATE_REPORT_MS: i64 = 30_000;
/// A handset time this near to the report's arrival is not corrected, as delay or an old fix could explain it.
const BELIEVABLE_MS: std::ops::RangeInclusive<i64> = -75_000..=2000;
/// Call times this close count as equal, as a handset may give them in whole seconds.
const ROUNDING_MS: i64 = 2000;

/// Dates each of one call's handset fixes by this node's clock. `began` is the call's start, if the network gave one.
pub fn set_right(fixes: &mut [Fix], began: Option<Time>) {
    // Nothing arrives before it happens, so the clock is at least this far ahead: by the least delayed report.
    let ahead_of_arrival = |fix: &Fix| Some(fix.handset_time.max(fix.call_time)?.ahead_of(fix.arrived));
    let Some(least) = fixes.iter().filter_map(ahead_of_arrival).max() else { return };
    let by_arrival = if BELIEVABLE_MS.contains(&least) { 0 } else { least };
    for fix in fixes {
        let Some(stated) = fix.handset_time else { continue };
        let ahead_ms = match fix.call_time.zip(began).map(|(theirs, ours)| theirs.ahead_of(ours)) {
            Some(by_call) if by_call.abs() <= CALL_SETUP_MS => 0,
            // This correction would date the fix after its arrival, so the fix is an old one from an earlier call.
            Some(by_call) if by_call + LATE_REPORT_MS < stated.ahead_of(fix.arrived) => least.max(0),
            // The clock looks right, so its call is a later one that the network has not reported.
            Some(by_call) if by_call > least + LATE_REPORT_MS && by_arrival == 0 => 0,
            Some(by_call) => by_call,
            None => by_arrival,
        };
        fix.measured = stated.shifted(-ahead_ms).min(fix.arrived);
    }
}

/// Which of the handset's `earlier` calls a report's call time fits better than it does the `likely` one, if any.
pub(super) fn better_by_call_time<'a>(
    fix: &Fix,
    likely: &Caller,
    earlier: impl Iterator<Item = (usize, &'a Caller)>,
) -> Option<usize> {
    let stated = fix.call_time?;
    // A call's other reports are by the same clock, so they fit even if it is wrong, and better than the call's start.
    let misfit =
        |call: &Caller| match call.fixes.iter().filter_map(|fix| Some(fix.call_time?.ahead_of(stated).abs())).min() {
            Some(..=ROUNDING_MS) => 0,
            Some(_) => i64::MAX,
            None => call.began.ahead_of(stated).abs(),
        };
    let (least, call) = earlier.map(|(place, call)| (misfit(call), place)).min()?;
    let lead = if least == 0 { 0 } else { ROUNDING_MS };
    (least <= CALL_SETUP_MS && least + lead < misfit(likely)).then_some(call)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::{Circle, Confidence, Point, Shape};
    use crate::model::Source;

    /// Each report is its call time, its fix's time and its arrival. All are seconds into the call.
    fn measured(reports: &[(Option<i64>, i64, i64)], began: bool) -> Vec<i64> {
        let at = |seconds: i64| Time::from_millis(1_800_000_000_000 + seconds * 1000);
        let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m: 9.0 });
        let fix = |&(call, stated, arrived): &(Option<i64>, i64, i64)| Fix {
            call_time: call.map(at),
            ..Fix::new(Source::Handset, shape.clone(), Confidence::NINETY, at(stated), at(arrived)).unwrap()
        };
        let mut fixes: Vec<Fix> = reports.iter().map(fix).collect();
        set_right(&mut fixes, began.then(|| at(0)));
        fixes.iter().map(|fix| fix.measured.ahead_of(at(0)) / 1000).collect()
    }

    #[test]
    fn the_call_time_tells_a_wrong_clock_from_an_old_fix() {
        for wrong in [0, -60, -240, 240, -86_400, 86_400] {
            let reports =
                [(Some(wrong), wrong + 4, 5), (Some(wrong), wrong - 3600, 65), (Some(wrong), wrong + 60, 300)];
            assert_eq!(measured(&reports, true), [4, -3600, 60], "{wrong}");
            assert_eq!(measured(&reports[1..2], true)[0], -3600, "{wrong}");
        }
    }

    #[test]
    fn with_no_known_start_a_fix_is_still_as_old_as_it_was_when_the_call_began() {
        assert_eq!(measured(&[(Some(-240), -3840, 5)], false), [-3595]);
    }

    #[test]
    fn a_report_from_another_call_does_not_set_the_clock() {
        assert_eq!(measured(&[(Some(-600), -300, 5)], true), [-300]);
        assert_eq!(measured(&[(Some(600), 604, 605)], true), [604]);
    }

    #[test]
    fn with_no_call_time_other_reports_set_the_clock_and_failing_that_the_arrival() {
        assert_eq!(measured(&[(None, -236, 5), (None, -3840, 65), (None, -200, 100)], true), [5, -3599, 41]);
        assert_eq!(measured(&[(None, 3610, 10), (None, 3600, 12)], false), [10, 0]);
        assert_eq!([-35, -240].map(|stated| measured(&[(None, stated, 5)], true)[0]), [-35, 5]);
    }
}
