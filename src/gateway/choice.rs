//! Which position to deliver, and why each other one lost. A pure function.

use serde::Deserialize;

use crate::geo::Wedge;
use crate::host::setting::amount;
use crate::model::{Candidate, Fix, Source, Time, Verdict};

/// The `[choice]` settings.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// How far outside its sector a caller can be served: this, and `margin_share` of the sector's range.
    #[serde(deserialize_with = "amount")]
    pub margin_m: f64,
    #[serde(deserialize_with = "amount")]
    pub margin_share: f64,
    /// A handset's circle and the network's must overlap once both are this much larger.
    /// One honest 90% circle in ten misses the caller, and would condemn a good fix. At 1.4 times it is one in a hundred.
    #[serde(deserialize_with = "amount")]
    pub overlap_factor: f64,
    /// The fastest that a caller is taken to travel.
    #[serde(deserialize_with = "amount")]
    pub travel_speed_mps: f64,
    /// How fast a fix with no speed of its own loses rank.
    #[serde(deserialize_with = "amount")]
    pub walking_speed_mps: f64,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            margin_m: 500.0,
            margin_share: 0.25,
            overlap_factor: 1.4,
            travel_speed_mps: 40.0,
            walking_speed_mps: 1.4,
        }
    }
}

pub struct ServingArea {
    pub area: Wedge,
    /// When the caller was known to be in it.
    pub seen: Time,
    /// The area as a candidate.
    pub fix: Fix,
}

pub struct Situation<'a> {
    pub now: Time,
    /// A fix measured before this is stale.
    pub oldest: Time,
    pub serving: Option<&'a ServingArea>,
    pub fixes: &'a [Fix],
}

#[derive(Debug, Default)]
pub struct Choice {
    pub chosen: Option<Fix>,
    pub losers: Vec<Candidate>,
}

impl Choice {
    /// The measured fixes that passed every check.
    pub fn usable(&self) -> impl Iterator<Item = &Fix> {
        let others = self.losers.iter().filter(|loser| loser.verdict.passed()).map(|loser| &loser.fix);
        self.chosen.iter().chain(others).filter(|fix| fix.is_measured())
    }
}

/// A candidate that is still in the running is marked as one that will have lost on size.
const IN_PLAY: Verdict = Verdict::Larger;

pub fn choose(situation: &Situation<'_>, rules: &Rules) -> Choice {
    let verdict = |fix: &Fix| match situation.serving {
        _ if fix.measured < situation.oldest => Verdict::Stale,
        Some(serving) if !rules.touches(fix, serving) => Verdict::OutsideServingArea,
        _ => IN_PLAY,
    };
    let mut all: Vec<Candidate> =
        situation.fixes.iter().map(|fix| Candidate { verdict: verdict(fix), fix: fix.clone() }).collect();
    all.sort_by_key(|each| each.fix.sequence(situation.fixes));

    let overruled = readmit_agreeing_outsiders(&mut all, rules);
    keep_latest(&mut all, |source| *source != Source::Handset);
    let network: Vec<Fix> = all
        .iter()
        .filter(|each| each.verdict == IN_PLAY && each.fix.source != Source::Handset)
        .map(|each| each.fix.clone())
        .collect();
    for handset in all.iter_mut().filter(|each| each.verdict == IN_PLAY && each.fix.source == Source::Handset) {
        if !network.is_empty() && !network.iter().any(|fix| rules.agree(&handset.fix, fix)) {
            handset.verdict = Verdict::ContradictsNetwork;
        }
    }
    keep_latest(&mut all, |source| *source == Source::Handset);

    let sector_verdict = if overruled { Verdict::Overruled } else { IN_PLAY };
    all.extend(situation.serving.map(|serving| Candidate { fix: serving.fix.clone(), verdict: sector_verdict }));
    let rank = |place: &usize| rules.aged_radius(&all[*place].fix, situation.now);
    let best = (0..all.len()).filter(|&place| all[place].verdict == IN_PLAY).min_by(|a, b| rank(a).total_cmp(&rank(b)));
    Choice { chosen: best.map(|place| all.remove(place).fix), losers: all }
}

/// If the handset's latest fix and a backend's agree on a place outside the sector, it is the table that is wrong.
fn readmit_agreeing_outsiders(all: &mut [Candidate], rules: &Rules) -> bool {
    let latest = |place: usize| {
        !all[place + 1..]
            .iter()
            .any(|later| later.fix.source == all[place].fix.source && later.verdict != Verdict::Stale)
    };
    let outsiders = (0..all.len()).filter(|&place| all[place].verdict == Verdict::OutsideServingArea && latest(place));
    let (handset, network): (Vec<usize>, Vec<usize>) =
        outsiders.partition(|&place| all[place].fix.source == Source::Handset);
    let Some(&handset) = handset.first() else { return false };
    let agreeing: Vec<usize> =
        network.into_iter().filter(|&place| rules.agree(&all[handset].fix, &all[place].fix)).collect();
    for &place in &agreeing {
        (all[place].verdict, all[handset].verdict) = (IN_PLAY, IN_PLAY);
    }
    !agreeing.is_empty()
}

/// Of each such source's usable fixes, only the latest stays in play. `all` is in order of sequence.
fn keep_latest(all: &mut [Candidate], such: impl Fn(&Source) -> bool) {
    for place in 0..all.len() {
        let (this, later) = (&all[place], &all[place + 1..]);
        if such(&this.fix.source)
            && this.verdict == IN_PLAY
            && later.iter().any(|each| each.verdict == IN_PLAY && each.fix.source == this.fix.source)
        {
            all[place].verdict = Verdict::Replaced;
        }
    }
}

impl Rules {
    /// How far beyond the edge of `area` its callers can be.
    pub fn margin(&self, area: &Wedge) -> f64 {
        self.margin_m + self.margin_share * area.outer_m
    }

    fn touches(&self, fix: &Fix, serving: &ServingArea) -> bool {
        let travelled = self.travel_speed_mps * fix.measured.apart_from(serving.seen).as_secs_f64();
        serving.area.metres_from(fix.circle.centre) <= fix.circle.radius_m + self.margin(&serving.area) + travelled
    }

    fn agree(&self, handset: &Fix, network: &Fix) -> bool {
        let speed = handset.speed_mps.map_or(self.travel_speed_mps, |speed| speed + self.walking_speed_mps);
        let moved = speed * handset.measured.apart_from(network.measured).as_secs_f64();
        handset.circle.centre.metres_to(network.circle.centre)
            <= self.overlap_factor * (handset.circle.radius_m + network.circle.radius_m) + moved
    }

    fn aged_radius(&self, fix: &Fix, now: Time) -> f64 {
        fix.circle.radius_m
            + fix.speed_mps.unwrap_or(0.0).max(self.walking_speed_mps) * now.since(fix.measured).as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Chosen, ContradictsNetwork, Larger, OutsideServingArea, Overruled, Replaced, Stale};
    use super::*;
    use crate::geo::{Circle, Confidence, Point, Shape};

    const TOWER: Point = Point { latitude: 45.4215, longitude: -75.6972 };

    fn at(seconds: i64) -> Time {
        Time::from_millis(1_800_000_000_000 + seconds * 1000)
    }

    /// A fix `east_m` east of the tower.
    fn fix(source: Source, east_m: f64, radius_m: f64, seconds: i64) -> Fix {
        let shape = Shape::Circle(Circle { centre: TOWER.travel(90.0, east_m), radius_m });
        Fix::new(source, shape, Confidence::NINETY, at(seconds), at(seconds)).unwrap()
    }

    fn handset(east_m: f64, radius_m: f64, seconds: i64) -> Fix {
        fix(Source::Handset, east_m, radius_m, seconds)
    }

    fn network(east_m: f64, radius_m: f64, seconds: i64) -> Fix {
        fix(Source::Network("smlc".into()), east_m, radius_m, seconds)
    }

    /// The verdict on each fix and then on the sector, in a call that began at 0.
    fn verdicts(now: i64, fixes: &[Fix]) -> Vec<Verdict> {
        let area = Wedge { origin: TOWER, inner_m: 0.0, outer_m: 2000.0, azimuth: 90.0, opening: 120.0 };
        let serving = ServingArea { area, seen: at(0), fix: fix(Source::Sector, 1100.0, 1290.0, 0) };
        let choice = choose(
            &Situation { now: at(now), oldest: at(now - 75), serving: Some(&serving), fixes },
            &Rules::default(),
        );
        let verdict =
            |fix: &Fix| choice.losers.iter().find(|loser| loser.fix == *fix).map_or(Chosen, |loser| loser.verdict);
        fixes.iter().chain([&serving.fix]).map(verdict).collect()
    }

    #[test]
    fn the_smallest_checked_circle_wins() {
        assert_eq!(verdicts(0, &[handset(1000.0, 12.0, 0), network(1155.0, 100.0, 0)]), [Chosen, Larger, Larger]);
        assert_eq!(
            verdicts(0, &[handset(1000.0, 12.0, 0), network(1160.0, 100.0, 0)]),
            [ContradictsNetwork, Chosen, Larger]
        );
        assert_eq!(verdicts(0, &[network(1000.0, 5000.0, 0)]), [Larger, Chosen]);
        assert_eq!(verdicts(76, &[handset(1000.0, 12.0, 0)]), [Stale, Chosen]);
    }

    #[test]
    fn the_serving_area_has_a_margin_and_grows_with_the_call() {
        assert_eq!(verdicts(0, &[handset(3005.0, 12.0, 0)]), [Chosen, Larger]);
        assert_eq!(verdicts(0, &[handset(3020.0, 12.0, 0)]), [OutsideServingArea, Chosen]);
        assert_eq!(verdicts(300, &[handset(14_000.0, 12.0, 300)]), [Chosen, Larger]);
        assert_eq!(
            verdicts(0, &[handset(1000.0, 12.0, 0), network(9000.0, 50.0, 0)]),
            [Chosen, OutsideServingArea, Larger]
        );
    }

    #[test]
    fn only_a_usable_later_fix_replaces_an_earlier_one() {
        assert_eq!(verdicts(9, &[handset(1500.0, 80.0, 9), handset(1000.0, 5.0, 5)]), [Chosen, Replaced, Larger]);
        assert_eq!(
            verdicts(9, &[handset(1000.0, 20.0, 5), handset(90_000.0, 5.0, 9)]),
            [Chosen, OutsideServingArea, Larger]
        );
    }

    #[test]
    fn movement_is_allowed_for_and_age_costs_rank() {
        let driving = handset(1000.0, 10.0, 0).with_speed(Some(25.0));
        assert_eq!(verdicts(20, &[driving, network(1500.0, 100.0, 20)]), [Larger, Chosen, Larger]);
        assert_eq!(verdicts(20, &[handset(1000.0, 10.0, 0), network(1050.0, 100.0, 20)]), [Chosen, Larger, Larger]);
        let parked = handset(1000.0, 10.0, 0).with_speed(Some(0.0));
        assert_eq!(verdicts(20, &[parked, network(1500.0, 100.0, 20)]), [ContradictsNetwork, Chosen, Larger]);
    }

    #[test]
    fn only_agreement_overrules_the_sector() {
        assert_eq!(verdicts(0, &[handset(9000.0, 2000.0, 0), network(9050.0, 3000.0, 0)]), [Chosen, Larger, Overruled]);
        assert_eq!(
            verdicts(0, &[handset(9000.0, 12.0, 0), network(19_000.0, 100.0, 0)]),
            [OutsideServingArea, OutsideServingArea, Chosen]
        );
    }

    #[test]
    fn with_no_sector_every_fresh_fix_passes() {
        let fixes = [handset(900_000.0, 12.0, 0)];
        let choice = choose(&Situation { now: at(0), oldest: at(0), serving: None, fixes: &fixes }, &Rules::default());
        assert_eq!(choice.chosen.as_ref(), fixes.first());
    }
}
