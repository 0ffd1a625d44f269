//! Which position to deliver, and why each other one lost. A pure function.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::completion::{completed, grown, growth_mps};
use crate::cells::LEAST_BEAMWIDTH;
use crate::geo::Wedge;
use crate::host::setting::amount;
use crate::model::{Candidate, Fix, Method, Source, Time, Verdict};

/// The `[choice]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// How far outside its sector a caller can be served: this, and `margin_share` of the sector's range.
    #[serde(deserialize_with = "amount")]
    pub margin_m: f64,
    /// The same for a satellite fix, which cannot come from an access point that has been moved.
    #[serde(deserialize_with = "amount")]
    pub satellite_margin_m: f64,
    #[serde(deserialize_with = "amount")]
    pub margin_share: f64,
    /// Two circles overlap if they do once both are this much larger.
    /// One honest 90% circle in ten misses the caller, and would condemn a good fix. At 1.4 times it is one in a hundred.
    #[serde(deserialize_with = "amount")]
    pub overlap_factor: f64,
    /// The fastest that a caller is taken to travel.
    #[serde(deserialize_with = "amount")]
    pub travel_speed_mps: f64,
    /// How fast a fix with no speed of its own loses rank.
    #[serde(deserialize_with = "amount")]
    pub walking_speed_mps: f64,
    /// A handset's circle is never smaller than this, as its smallest claims hold too few callers.
    #[serde(deserialize_with = "amount")]
    pub least_handset_radius_m: f64,
    /// A sector is never narrower than this many degrees, whatever its antenna's beamwidth.
    #[serde(deserialize_with = "amount")]
    pub least_beamwidth: f64,
    /// Whether a moving caller's circle grows with its age.
    pub grow_circles: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            margin_m: 2000.0,
            satellite_margin_m: 5000.0,
            margin_share: 0.25,
            overlap_factor: 1.4,
            travel_speed_mps: 40.0,
            walking_speed_mps: 1.4,
            least_handset_radius_m: 10.0,
            least_beamwidth: LEAST_BEAMWIDTH,
            grow_circles: true,
        }
    }
}

pub struct ServingArea {
    pub area: Wedge,
    /// The last cell of a caller on Wi-Fi does not, and so rejects no fix.
    pub binds: bool,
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

    pub fn newest_stale(&self) -> Option<&Fix> {
        self.losers.iter().rfind(|loser| loser.verdict == Verdict::Stale).map(|loser| &loser.fix)
    }

    /// An old position beats none.
    pub fn or_stale(mut self) -> Self {
        let stale = self.losers.iter().rposition(|loser| loser.verdict == Verdict::Stale);
        self.chosen = self.chosen.or_else(|| Some(self.losers.remove(stale?).fix));
        self
    }

    /// Whether a usable fix says more than the sector does.
    pub fn betters_sector(&self, fix: &Fix) -> bool {
        let others = self.losers.iter().filter(|loser| loser.verdict.passed()).map(|loser| &loser.fix);
        let mut sector = self.chosen.iter().chain(others).filter(|each| !each.is_measured());
        sector.all(|sector| fix.circle.radius_m < sector.circle.radius_m)
    }
}

/// A candidate that is still in the running is marked as one that will have lost on size.
const IN_PLAY: Verdict = Verdict::Larger;

pub fn choose(situation: &Situation<'_>, rules: &Rules) -> Choice {
    let judge = |fix: Fix| {
        let verdict = match situation.serving {
            _ if fix.measured < situation.oldest => Verdict::Stale,
            Some(serving) if serving.binds && !rules.touches(&fix, serving) => Verdict::OutsideServingArea,
            _ => IN_PLAY,
        };
        Candidate { fix, verdict }
    };
    let mut all: Vec<Candidate> = situation.fixes.iter().map(|fix| rules.floored(fix)).map(judge).collect();
    all.sort_by_key(|each| each.fix.sequence());

    let overruled = readmit_agreeing_outsiders(&mut all, rules);
    for place in 0..all.len() {
        if all[place].verdict == IN_PLAY && contradicts_network(&all[place].fix, &all, rules) {
            all[place].verdict = Verdict::ContradictsNetwork;
        }
    }
    // The caller has left any circle that a newer usable one does not overlap. Most protocols cut a time to the second.
    let is_left = |fix: &Fix, newer: &[Candidate], since: Time| {
        let mut newer = newer.iter().filter(|each| each.verdict == IN_PLAY && each.fix.measured >= since);
        newer.any(|each| !rules.overlap(fix, &each.fix, 0.0))
    };
    let sector = situation.serving.map(|serving| {
        let since = if serving.binds { serving.seen - Duration::from_secs(1) } else { Time::default() };
        let verdict = match () {
            () if overruled => Verdict::Overruled,
            () if is_left(&serving.fix, &all, since) => Verdict::Replaced,
            () => IN_PLAY,
        };
        Candidate { fix: serving.fix.clone(), verdict }
    });
    for place in 0..all.len() {
        if all[place].verdict == IN_PLAY && is_left(&all[place].fix, &all[place + 1..], Time::default()) {
            all[place].verdict = Verdict::Replaced;
        }
    }

    let is_trusted = |each: &&Candidate| matches!(each.verdict, IN_PLAY | Verdict::Replaced | Verdict::Stale);
    let trail = Vec::from_iter(all.iter().filter(is_trusted).map(|each| &each.fix));
    let growth_mps = if rules.grow_circles { growth_mps(&trail) } else { 0.0 };
    let measured = all.len();
    all.extend(sector);
    let rank = |place: &usize| rules.aged_radius(&all[*place].fix, growth_mps, situation.now);
    // Of equals the first wins, so the newest fix goes first and the sector last.
    let in_play = (0..measured).rev().chain(measured..all.len()).filter(|&place| all[place].verdict == IN_PLAY);
    let best = in_play.min_by(|a, b| rank(a).total_cmp(&rank(b)));
    let deliver = |best: &Fix, others: &[Candidate], verdict: Verdict| {
        let agrees = |each: &&Candidate| each.verdict == verdict && rules.overlap(best, &each.fix, 0.0);
        let others = Vec::from_iter(others.iter().filter(agrees).map(|each| &each.fix).filter(|fix| fix.is_measured()));
        grown(completed(best, &others, situation.now), growth_mps, situation.now)
    };
    let chosen = best.map(|place| all.remove(place).fix).map(|best| deliver(&best, &all, IN_PLAY));
    // With nothing better, the newest stale fix may yet be delivered, and so it is made ready as any other is.
    if let (None, [earlier @ .., newest @ Candidate { verdict: Verdict::Stale, .. }]) = (&chosen, &mut all[..]) {
        newest.fix = deliver(&newest.fix, earlier, Verdict::Stale);
    }
    Choice { chosen, losers: all }
}

/// If two sources' latest fixes agree on a place outside the sector, it is the table that is wrong.
fn readmit_agreeing_outsiders(all: &mut [Candidate], rules: &Rules) -> bool {
    let is_latest = |place: usize| {
        let mut later = all[place + 1..].iter().filter(|later| later.verdict != Verdict::Stale);
        later.all(|later| later.fix.source != all[place].fix.source)
    };
    let outsiders =
        || (0..all.len()).filter(|&place| all[place].verdict == Verdict::OutsideServingArea && is_latest(place));
    let is_confirmed =
        |&place: &usize| outsiders().any(|other| other != place && rules.agree(&all[place].fix, &all[other].fix));
    let agreeing: Vec<usize> = outsiders().filter(is_confirmed).collect();
    agreeing.iter().for_each(|&place| all[place].verdict = IN_PLAY);
    !agreeing.is_empty()
}

/// Whether a handset's fix agrees with no backend. Each speaks by its usable fix that is nearest in time.
fn contradicts_network(fix: &Fix, all: &[Candidate], rules: &Rules) -> bool {
    let network = || {
        all.iter().filter(|each| each.verdict == IN_PLAY && each.fix.source != Source::Handset).map(|each| &each.fix)
    };
    let apart = |other: &Fix| other.measured.apart_from(fix.measured);
    let is_nearest = |one: &&Fix| network().all(|other| other.source != one.source || apart(one) <= apart(other));
    fix.source == Source::Handset
        && network().next().is_some()
        && !network().filter(is_nearest).any(|one| rules.agree(fix, one))
}

impl Rules {
    /// The mate's fix comes as it would have been delivered.
    fn floored(&self, fix: &Fix) -> Fix {
        match fix.clone().as_measured() {
            fix if fix.source == Source::Handset && fix.circle.radius_m < self.least_handset_radius_m => {
                fix.with_radius(self.least_handset_radius_m)
            }
            fix => fix,
        }
    }

    fn touches(&self, fix: &Fix, serving: &ServingArea) -> bool {
        let by_satellite = matches!(fix.method, Method::Gnss | Method::AssistedGnss);
        let margin = if by_satellite { self.satellite_margin_m.max(self.margin_m) } else { self.margin_m };
        let travelled = self.travel_speed_mps * fix.measured.apart_from(serving.seen).as_secs_f64();
        let reach = fix.circle.radius_m + margin + self.margin_share * serving.area.outer_m + travelled;
        serving.area.metres_from(fix.circle.centre) <= reach
    }

    /// Whether one caller can have been at both, given the time between them.
    fn agree(&self, a: &Fix, b: &Fix) -> bool {
        let own_speed = [a, b].into_iter().find(|fix| fix.source == Source::Handset).and_then(|fix| fix.speed_mps);
        let speed = own_speed.map_or(self.travel_speed_mps, |speed| speed + self.walking_speed_mps);
        self.overlap(a, b, speed * a.measured.apart_from(b.measured).as_secs_f64())
    }

    fn overlap(&self, a: &Fix, b: &Fix, moved_m: f64) -> bool {
        a.circle.centre.metres_to(b.circle.centre)
            <= self.overlap_factor * (a.circle.radius_m + b.circle.radius_m) + moved_m
    }

    fn aged_radius(&self, fix: &Fix, growth_mps: f64, now: Time) -> f64 {
        fix.circle.radius_m
            + fix.speed_mps.unwrap_or(0.0).max(self.walking_speed_mps).max(growth_mps)
                * now.since(fix.measured).as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Chosen, ContradictsNetwork, Larger, OutsideServingArea, Overruled, Replaced, Stale};
    use super::*;
    use crate::geo::{Circle, Confidence, Point, Shape};
    use crate::model::{Civic, Height};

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
        let serving = ServingArea { area, binds: true, seen: at(0), fix: fix(Source::Sector, 1100.0, 1290.0, 0) };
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
        let by_satellite = |east_m| Fix { method: Method::Gnss, ..handset(east_m, 12.0, 0) };
        for (inside, outside) in
            [(handset(4505.0, 12.0, 0), handset(4520.0, 12.0, 0)), (by_satellite(7505.0), by_satellite(7520.0))]
        {
            assert_eq!(
                [verdicts(0, &[inside]), verdicts(0, &[outside])],
                [[Chosen, Replaced], [OutsideServingArea, Chosen]]
            );
        }
        assert_eq!(verdicts(300, &[handset(14_000.0, 12.0, 300)]), [Chosen, Replaced]);
        assert_eq!(
            verdicts(0, &[handset(1000.0, 12.0, 0), network(9000.0, 50.0, 0)]),
            [Chosen, OutsideServingArea, Larger]
        );
    }

    #[test]
    fn only_a_usable_later_fix_replaces_an_earlier_one() {
        assert_eq!(verdicts(9, &[handset(1500.0, 80.0, 9), handset(1000.0, 10.0, 5)]), [Chosen, Replaced, Larger]);
        assert_eq!(
            verdicts(9, &[handset(1000.0, 20.0, 5), handset(90_000.0, 10.0, 9)]),
            [Chosen, OutsideServingArea, Larger]
        );
    }

    #[test]
    fn movement_is_allowed_for_and_age_costs_rank() {
        let driving = handset(1000.0, 10.0, 0).with_speed(Some(25.0));
        assert_eq!(verdicts(20, &[driving, network(1500.0, 100.0, 20)]), [Replaced, Chosen, Larger]);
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
    fn a_candidate_loses_to_a_newer_fix_that_it_does_not_overlap_and_to_no_other() {
        assert_eq!(verdicts(45, &[handset(200.0, 12.0, 0), network(1800.0, 300.0, 45)]), [Replaced, Chosen, Larger]);
        assert_eq!(verdicts(600, &[network(18_000.0, 3000.0, 600)]), [Chosen, Replaced]);
        assert_eq!(verdicts(9, &[network(1000.0, 15.0, 0), network(1500.0, 2500.0, 9)]), [Chosen, Larger, Larger]);
        assert_eq!(verdicts(9, &[network(1000.0, 50.0, 9), network(1001.0, 50.0, 9)]), [Larger, Chosen, Larger]);
    }

    #[test]
    fn an_old_network_fix_does_not_vouch_for_a_handset_that_the_new_one_contradicts() {
        let fixes = [network(1000.0, 50.0, 0), network(1010.0, 50.0, 60), handset(2500.0, 20.0, 61)];
        assert_eq!(verdicts(61, &fixes), [Larger, Chosen, ContradictsNetwork, Larger]);
    }

    #[test]
    fn two_backends_that_agree_overrule_the_sector_and_one_that_repeats_itself_does_not() {
        let other = fix(Source::Network("lte".into()), 30_000.0, 90.0, 0);
        assert_eq!(verdicts(0, &[network(30_000.0, 50.0, 0), other]), [Chosen, Larger, Overruled]);
        assert_eq!(verdicts(1, &[network(30_000.0, 50.0, 0), network(30_000.0, 60.0, 1)])[2], Chosen);
    }

    #[test]
    fn a_handsets_circle_is_never_under_ten_metres_in_any_form() {
        let situation = Situation { now: at(0), oldest: at(0), serving: None, fixes: &[handset(0.0, 3.0, 0)] };
        let chosen = choose(&situation, &Rules::default()).chosen.unwrap();
        assert_eq!((chosen.circle.radius_m, chosen.shape), (10.0, Shape::Circle(chosen.circle)));
    }

    fn chosen(now: i64, fixes: &[Fix]) -> Fix {
        choose(&Situation { now: at(now), oldest: at(now - 75), serving: None, fixes }, &Rules::default())
            .chosen
            .unwrap()
    }

    fn up(fix: Fix, metres: f64, uncertainty_m: f64, floor: Option<&str>) -> Fix {
        Fix { height: Some(Height { metres, uncertainty_m: Some(uncertainty_m) }), floor: floor.map(Into::into), ..fix }
    }

    #[test]
    fn the_height_is_chosen_apart_from_the_circle_and_a_floor_stays_with_its_height() {
        let seventh = up(handset(0.0, 25.0, 0), 92.0, 2.0, Some("7"));
        for (other, expected) in [
            (network(0.0, 15.0, 2), Some((92.0, Some("7")))),
            (up(network(0.0, 15.0, 2), 60.0, 60.0, None), Some((92.0, Some("7")))),
            (up(handset(0.0, 25.0, 1), 92.0, 2.0, None), Some((92.0, Some("7")))),
            (up(handset(0.0, 25.0, 40), 86.0, 3.0, None), Some((86.0, None))),
            (up(handset(0.0, 25.0, 10), 60.0, 8.0, Some("1")), Some((60.0, Some("1")))),
            (up(network(0.0, 15.0, 0), 94.0, 1.0, None), Some((94.0, Some("7")))),
            (Fix { floor: Some("07".into()), ..handset(0.0, 25.0, 20) }, Some((92.0, Some("7")))),
            (network(900.0, 15.0, 0), None),
        ] {
            let now = other.measured.since(at(0)).as_secs() as i64;
            let fix = chosen(now, &[seventh.clone(), other]);
            assert_eq!(fix.height.map(|height| (height.metres, fix.floor.as_deref())), expected);
        }
        let fix = chosen(2, &[seventh, network(0.0, 15.0, 2)]);
        assert_eq!(
            [fix.source.word(), fix.height_source().word(), fix.floor_source().word()],
            ["network", "handset", "handset"]
        );
    }

    #[test]
    fn a_later_floor_outdates_an_earlier_one_and_its_height() {
        let second = Fix { floor: Some("2".into()), ..handset(0.0, 60.0, 8) };
        let seventh = up(handset(0.0, 10.0, 0), 92.0, 2.0, Some("7"));
        for earlier in [Fix { height: None, ..seventh.clone() }, seventh] {
            let fix = chosen(8, &[earlier, second.clone()]);
            assert_eq!((fix.circle.radius_m, fix.floor.as_deref(), fix.height), (10.0, Some("2"), None));
        }
        let fixes =
            [up(handset(0.0, 10.0, 0), 92.0, 2.0, Some("7")), second, up(handset(0.0, 10.0, 18), 77.0, 2.0, None)];
        assert_eq!(chosen(18, &fixes).floor.as_deref(), Some("2"));
    }

    #[test]
    fn an_address_loses_its_door_when_the_caller_leaves_that_floor() {
        let elements = [("RD", "Example"), ("FLR", "7"), ("UNIT", "704")];
        let address = Civic::new(Source::Handset, |name| Some(elements.iter().find(|(it, _)| *it == name)?.1));
        let at_home = Fix { address: address.map(Into::into), ..up(handset(0.0, 15.0, 0), 92.0, 2.0, Some("7")) };
        for (metres, floor, within) in
            [(92.0, None, "floor 7, unit 704"), (68.0, None, ""), (68.0, Some("1"), "floor 1")]
        {
            let fix = chosen(40, &[at_home.clone(), up(handset(0.0, 15.0, 40), metres, 2.0, floor)]);
            assert_eq!(fix.address.unwrap().within(), within);
        }
        let within = |fixes: &[Fix]| chosen(45, fixes).address.unwrap().within();
        assert_eq!(within(&[at_home.clone(), up(handset(0.0, 15.0, 45), 96.0, 10.0, None)]), "floor 7, unit 704");
        // The first floor, which had no height, must not come back when the second is left too.
        let [first, below] = [(20, 68.0, Some("1")), (45, 65.0, None)]
            .map(|(seconds, metres, floor)| up(handset(0.0, 15.0, seconds), metres, 2.0, floor));
        let flat = Fix { height: None, ..at_home };
        assert_eq!(within(&[flat.clone(), first, below.clone()]), "");
        for seconds in [-5, 5] {
            assert_eq!(within(&[flat.clone(), up(handset(0.0, 15.0, seconds), 92.0, 2.0, None), below.clone()]), "");
        }
        let [high, higher] = [(5, 92.0), (45, 92.2)].map(|(seconds, metres)| Fix {
            height: Some(Height { metres, uncertainty_m: None }),
            ..handset(0.0, 15.0, seconds)
        });
        assert_eq!(within(&[flat, high, higher]), "floor 7, unit 704");
    }

    #[test]
    fn an_address_stands_and_falls_with_its_fix() {
        let address = Civic::new(Source::Handset, |name| (name == "RD").then_some("Example")).map(Into::into);
        let at_home = Fix { address, ..handset(0.0, 40.0, 0) };
        let has_address = |east_m| chosen(0, &[at_home.clone(), network(east_m, 15.0, 0)]).address.is_some();
        assert_eq!([has_address(20.0), has_address(900.0)], [true, false]);
    }

    #[test]
    fn a_moving_callers_circle_grows_once_and_a_standing_ones_does_not() {
        let stated = |speed| handset(0.0, 10.0, 0).with_speed(Some(speed));
        for (now, fixes, radius_m) in [
            (30, vec![stated(20.0)], 760.0),
            (5, vec![stated(20.0)], 10.0),
            (32, vec![stated(3.0)], 210.0),
            (30, vec![stated(0.4)], 10.0),
            (30, vec![handset(-1200.0, 10.0, -60), handset(0.0, 10.0, 0)], 760.0),
            (30, vec![handset(-1200.0, 10.0, -60), stated(0.0)], 10.0),
            (30, vec![handset(-25.0, 10.0, -6), handset(0.0, 10.0, 0)], 10.0),
            (30, vec![handset(-90_000.0, 10.0, -60), handset(0.0, 10.0, 0)], 10.0),
            (30, vec![chosen(20, &[stated(20.0)])], 760.0),
        ] {
            let fix = chosen(now, &fixes);
            assert_eq!(
                (fix.circle.radius_m.round(), fix.circle.centre, fix.measured),
                (radius_m, stated(0.0).circle.centre, at(0))
            );
        }
        let situation = Situation { now: at(30), oldest: at(0), serving: None, fixes: &[stated(20.0)] };
        assert_eq!(choose(&situation, &Rules { grow_circles: false, ..Rules::default() }).chosen, Some(stated(20.0)));
    }

    #[test]
    fn a_drivers_circle_goes_on_growing_when_the_fix_is_stale_and_there_is_no_other() {
        let fixes = [handset(0.0, 10.0, 0).with_speed(Some(20.0))];
        let situation = Situation { now: at(80), oldest: at(5), serving: None, fixes: &fixes };
        let fix = choose(&situation, &Rules::default()).or_stale().chosen.unwrap();
        assert_eq!((fix.circle.radius_m, fix.measured_radius_m(), fix.measured), (2010.0, 10.0, at(0)));
    }

    #[test]
    fn with_no_sector_every_fresh_fix_passes() {
        let fixes = [handset(900_000.0, 12.0, 0)];
        let choice = choose(&Situation { now: at(0), oldest: at(0), serving: None, fixes: &fixes }, &Rules::default());
        assert_eq!(choice.chosen.as_ref(), fixes.first());
    }
}
