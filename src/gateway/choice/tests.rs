//! The choice of the circle, and what is added to it.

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
    let choice =
        choose(&Situation { now: at(now), oldest: at(now - 75), serving: Some(&serving), fixes }, &Rules::default());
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
    choose(&Situation { now: at(now), oldest: at(now - 75), serving: None, fixes }, &Rules::default()).chosen.unwrap()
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
    let fixes = [up(handset(0.0, 10.0, 0), 92.0, 2.0, Some("7")), second, up(handset(0.0, 10.0, 18), 77.0, 2.0, None)];
    assert_eq!(chosen(18, &fixes).floor.as_deref(), Some("2"));
}

#[test]
fn an_address_loses_its_door_when_the_caller_leaves_that_floor() {
    let elements = [("RD", "Example"), ("FLR", "7"), ("UNIT", "704")];
    let address = Civic::new(Source::Handset, |name| Some(elements.iter().find(|(it, _)| *it == name)?.1));
    let at_home = Fix { address: address.map(Into::into), ..up(handset(0.0, 15.0, 0), 92.0, 2.0, Some("7")) };
    for (metres, floor, within) in [(92.0, None, "floor 7, unit 704"), (68.0, None, ""), (68.0, Some("1"), "floor 1")] {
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
fn a_floor_and_its_door_stand_while_the_caller_is_at_the_height_that_they_had_then() {
    let door = |floor: Option<&str>| {
        let elements = [("RD", Some("Example")), ("FLR", floor), ("UNIT", Some("704"))];
        let address = Civic::new(Source::Handset, |name| elements.iter().find(|(it, _)| *it == name)?.1);
        Fix { address: address.map(Into::into), floor: floor.map(Into::into), ..network(0.0, 80.0, 10) }
    };
    let at = |seconds, metres, uncertainty_m| up(handset(0.0, 15.0, seconds), metres, uncertainty_m, None);
    let on = |floor: &str, fix| Fix { floor: Some(floor.into()), ..fix };
    let (seventh, home) = (door(Some("7")), "floor 7, unit 704");
    let outside = handset(60.0, 15.0, 30);
    let astray = up(fix(Source::Network("lte".into()), 0.0, 90.0, 21), 70.0, 15.0, None);
    for (fixes, within) in [
        (vec![at(4, 88.0, 30.0), seventh.clone(), at(20, 92.0, 2.0)], home),
        (vec![at(4, 88.0, 30.0), seventh.clone(), at(20, 92.0, 2.0), at(30, 65.0, 2.0)], ""),
        (vec![up(seventh.clone(), 88.0, 30.0, Some("7")), at(20, 92.0, 2.0), at(30, 65.0, 2.0)], ""),
        (vec![on("6", at(0, 92.0, 2.0)), seventh.clone(), at(30, 65.0, 2.0)], ""),
        (vec![seventh.clone(), at(11, 90.0, 4.0), at(20, 92.0, 2.0), at(30, 85.0, 2.0)], ""),
        (vec![at(-70, 65.0, 2.0), seventh.clone(), at(11, 92.0, 24.0)], home),
        (vec![on("1", up(handset(900.0, 15.0, -50), 65.0, 2.0, None)), door(None)], "unit 704"),
        (vec![on("1", at(-9, 65.0, 2.0)), at(8, 92.0, 2.0), door(None)], "unit 704"),
        (vec![seventh.clone(), on("7", at(11, 92.0, 2.0)), on("1", at(30, 65.0, 15.0))], "floor 1"),
        (vec![at(9, 92.0, 10.0), seventh.clone(), at(30, 65.0, 2.0)], ""),
        (vec![at(-18, 65.0, 2.0), seventh.clone(), at(15, 92.0, 2.0)], home),
        (vec![at(3, 80.0, 8.0), seventh.clone(), at(13, 92.0, 2.0)], home),
        (vec![seventh.clone(), at(12, 92.0, 2.0), at(20, 99.0, 2.0), at(30, 92.0, 2.0)], home),
        (vec![seventh.clone(), at(12, 92.0, 2.0), up(outside.clone(), 65.0, 2.0, None)], ""),
        (vec![seventh.clone(), at(12, 92.0, 2.0), at(20, 65.0, 2.0), outside.clone()], ""),
        (vec![seventh.clone(), on("1", handset(0.0, 15.0, 20)), outside], ""),
        (vec![door(None), on("7", at(12, 92.0, 2.0)), on("6", at(30, 88.5, 2.0))], "floor 6"),
        (vec![at(0, 65.0, 2.0), seventh.clone(), at(11, 92.0, 2.0)], home),
        (vec![at(-9, 65.0, 2.0), at(0, 92.0, 2.0), seventh.clone(), at(30, 92.5, 2.0)], home),
        (vec![seventh.clone(), at(20, 92.0, 2.0), astray, at(30, 92.0, 2.0)], home),
        (vec![up(seventh, 92.0, 2.0, Some("7")), at(20, 65.0, 2.0), at(30, 92.0, 2.0)], home),
        (vec![door(None), at(20, 92.0, 2.0), at(30, 92.0, 2.0)], "unit 704"),
        (vec![door(None), at(20, 92.0, 2.0), on("1", at(30, 65.0, 2.0))], "floor 1"),
    ] {
        let fix = chosen(30, &fixes);
        assert_eq!(fix.address.unwrap().within(), within, "{fixes:?}");
        assert_eq!(fix.floor.is_some(), within.contains("floor"), "{fixes:?}");
    }
    let returned = chosen(30, &[on("7", at(0, 92.0, 2.0)), on("1", handset(0.0, 15.0, 10)), at(30, 92.0, 2.0)]);
    assert_eq!(returned.floor, None);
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
