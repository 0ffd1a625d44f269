use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::judging::DAY_MS;
use super::*;
use crate::geo::Wedge;
use crate::model::Address;

const TOWN: Point = Point { latitude: 45.4215, longitude: -75.6972 };

/// Three sectors on each of 64 sites that are 800 m apart, all listed with a range of 3 km.
fn town(opening: f64) -> Vec<Arc<Sector>> {
    let sector = |n: u32| Sector {
        esrd: format!("613511{n:04}").parse().ok(),
        cell_id: None,
        area: Wedge {
            origin: TOWN.offset(f64::from(n / 3 % 8) * 800.0, f64::from(n / 24) * 800.0),
            inner_m: 0.0,
            outer_m: 3000.0,
            azimuth: f64::from(n % 3) * 120.0,
            opening,
        },
        psap: None,
        morphology: None,
        indoor: false,
        address: Address::default(),
        calibrated: None,
        moved: None,
    };
    (0..192).map(sector).map(Arc::new).collect()
}

/// Most are within 600 m of the tower, and a few are several times as far.
fn caller(sector: &Sector, random: &mut StdRng) -> Point {
    let reach = if random.random_bool(0.15) { 1500.0 } else { 600.0 };
    sector
        .area
        .origin
        .travel(sector.area.azimuth + random.random_range(-70.0..70.0), reach * random.random::<f64>().sqrt())
}

fn drive(sectors: &[Arc<Sector>], each: i64, random: &mut StdRng) -> Samples {
    let mut samples = Samples::default();
    for (sector, n) in sectors.iter().flat_map(|sector| (0..each).map(move |n| (sector, n))) {
        let time = Some(Time::from_millis(1_800_000_000_000 + n * DAY_MS));
        samples.add(sector, Sample { place: caller(sector, random), time, drive: None });
    }
    samples
}

fn run(table: &[Arc<Sector>], mut samples: Samples) -> Result<Calibration, TooFew> {
    let cells = Cells::default();
    cells.install(table);
    calibrate(table, &cells, &mut samples)
}

/// The share of new callers inside their circles, and the mean radius.
fn judge(sectors: &[Arc<Sector>], calibration: &Calibration, random: &mut StdRng) -> (f64, f64) {
    let circles = || sectors.iter().map(|sector| (sector, calibration.circles[&sector.name()]));
    let tries = circles().flat_map(|each| [each; 50]);
    let inside =
        tries.filter(|(sector, circle)| circle.centre.metres_to(caller(sector, random)) <= circle.radius_m).count();
    let count = sectors.len() as f64;
    (inside as f64 / count / 50.0, circles().map(|(_, circle)| circle.radius_m).sum::<f64>() / count)
}

#[test]
fn circles_hold_nine_new_callers_in_ten_with_or_without_samples_and_azimuths_shrink_them() {
    let radii = [360.0, 65.0].map(|opening| {
        let (table, mut random) = (town(opening), StdRng::seed_from_u64(1));
        let (driven, other) = table.split_at(120);
        let calibration = run(&table, drive(driven, 9, &mut random)).unwrap();
        let Trial { judged_on, judged_samples, today, calibrated, .. } = &calibration.trial;
        assert_eq!((*judged_on, *judged_samples, calibration.sampled), (Split::Days, 360, 120));
        assert!(
            (0.85..0.96).contains(&calibrated.inside) && calibrated.median_radius_m * 2 < today.median_radius_m,
            "{calibrated:?}"
        );
        [driven, other].map(|sectors| {
            let (inside, radius_m) = judge(sectors, &calibration, &mut random);
            assert!((0.87..0.95).contains(&inside), "{opening}: {inside}");
            radius_m
        })
    });
    assert!(radii[1][1] < 0.9 * radii[0][1], "{radii:?}");
}

#[test]
fn too_few_samples_shrink_nothing_however_often_one_spot_is_logged() {
    let (table, mut random) = (town(120.0), StdRng::seed_from_u64(2));
    assert_eq!(run(&table, drive(&table[..4], 5, &mut random)).err(), Some(TooFew { count: 20, before_a_move: 0 }));
    let mut parked = Samples::default();
    for n in 0..5000 {
        let time = Some(Time::from_millis(1_800_000_000_000 + n * 60_000));
        parked.add(&table[0], Sample { place: TOWN.offset(100.0, 100.0), time, drive: None });
    }
    assert!(run(&table, parked).is_err());
}

#[test]
fn a_town_says_nothing_of_the_country_or_of_indoors_and_one_sector_nothing_of_the_rest() {
    let (mut table, mut random) = (town(120.0), StdRng::seed_from_u64(3));
    let samples = drive(&table[..120], 9, &mut random);
    Arc::make_mut(&mut table[189]).area.origin = TOWN.offset(40_000.0, 0.0);
    Arc::make_mut(&mut table[190]).area.outer_m = 20_000.0;
    Arc::make_mut(&mut table[191]).indoor = true;
    let calibration = run(&table, samples).unwrap();
    assert_eq!(
        [150, 189, 190, 191].map(|n| calibration.circles.contains_key(&table[n].name())),
        [true, false, false, false]
    );
    assert_eq!(run(&table, drive(&table[..1], 300, &mut random)).unwrap().circles.len(), 1);
}

#[test]
fn the_spacing_is_that_of_other_sites() {
    let towers: Vec<Point> = town(120.0).iter().map(|sector| sector.area.origin).collect();
    let spacings = spacing::of_sites(&towers);
    assert_eq!([spacings[0], spacings[3 * 27]].map(|metres| (metres / 10.0).round()), [91.0, 80.0]);
    assert_eq!(spacing::of_sites(&towers[..3]), [35_000.0; 3]);
}

#[test]
fn a_towns_samples_do_not_shrink_the_countrys_sectors() {
    let (mut random, town) = (StdRng::seed_from_u64(5), town(120.0));
    let enlarge = |(n, sector): (usize, &Arc<Sector>)| {
        let (east, north) = TOWN.project(sector.area.origin);
        let area =
            Wedge { origin: TOWN.offset(east * 12.0 + 30_000.0, north * 12.0), outer_m: 20_000.0, ..sector.area };
        Arc::new(Sector { esrd: format!("613512{n:04}").parse().ok(), area, ..(**sector).clone() })
    };
    let country: Vec<_> = town.iter().take(96).enumerate().map(enlarge).collect();
    let far_caller = |sector: &Sector, random: &mut StdRng| {
        let (bearing, metres) = sector.area.origin.course_to(caller(sector, random));
        sector.area.origin.travel(bearing, metres * 12.0)
    };
    for (sampled, shrunk) in [(12, false), (96, true)] {
        let mut samples = drive(&town, 30, &mut random);
        for sector in &country[..sampled] {
            samples.add(sector, Sample { place: far_caller(sector, &mut random), time: None, drive: None });
        }
        let circles = run(&[&town[..], &country].concat(), samples).unwrap().circles;
        let tries = country.iter().filter_map(|sector| Some([(sector, *circles.get(&sector.name())?); 50])).flatten();
        let held: Vec<bool> = tries
            .map(|(sector, circle)| circle.centre.metres_to(far_caller(sector, &mut random)) <= circle.radius_m)
            .collect();
        let inside = held.iter().filter(|&&inside| inside).count();
        assert!(held.is_empty() != shrunk && inside * 100 >= held.len() * 85, "{inside} of {}", held.len());
    }
}

#[test]
fn samples_at_the_towers_or_across_the_world_are_named_as_such() {
    let table = town(120.0);
    let doubt = |place: &dyn Fn(usize, Point) -> Point| {
        let mut samples = Samples::default();
        for (n, sector) in table.iter().enumerate() {
            samples.add(sector, Sample { place: place(n, sector.area.origin), time: None, drive: None });
        }
        samples.doubt()
    };
    let signless = |every| {
        move |n: usize, tower: Point| Point {
            longitude: if n.is_multiple_of(every) { 75.7 } else { tower.longitude + 0.004 },
            ..tower
        }
    };
    assert!(doubt(&|_, tower| tower).unwrap_err().contains("at their own tower"));
    assert!(doubt(&signless(1)).unwrap_err().contains("has a sign been lost"));
    assert!(doubt(&signless(8)).unwrap().unwrap().starts_with("24 of the 192"));
}

fn on_day(day: i64, place: Point) -> Sample {
    Sample { place, time: Some(Time::from_millis(1_800_000_000_000 + day * DAY_MS)), drive: None }
}

#[test]
fn a_parked_phone_repeats_and_a_wild_point_change_neither_the_report_nor_a_circle_much() {
    let table = town(120.0);
    let [clean, dirty] = [false, true].map(|is_dirty| {
        let mut random = StdRng::seed_from_u64(6);
        let mut samples = drive(&table[..60], 9, &mut random);
        for n in 0..9000 * i64::from(is_dirty) {
            let desk = TOWN.offset(random.random_range(95.0..105.0), random.random_range(195.0..205.0));
            samples.add(&table[0], on_day(n % 9, desk));
            samples.add(&table[1], on_day(n % 9, TOWN.offset(300.0, -100.0)));
        }
        samples.add(&table[2], on_day(0, TOWN.offset(if is_dirty { -14_000.0 } else { -300.0 }, 0.0)));
        run(&table, samples).unwrap()
    });
    assert!((clean.trial.calibrated.inside - dirty.trial.calibrated.inside).abs() < 0.03, "{:?}", dirty.trial);
    assert!(dirty.dropped.repeated >= 8999 && dirty.dropped.wild == clean.dropped.wild + 1, "{:?}", dirty.dropped);
    assert!(dirty.circles[&table[2].name()].radius_m < 1.3 * clean.circles[&table[2].name()].radius_m);
}

#[test]
fn samples_from_before_a_move_or_with_no_time_do_not_send_the_circle_back() {
    let (mut table, mut random) = (town(120.0), StdRng::seed_from_u64(7));
    let (old, mut samples) = (Arc::clone(&table[0]), drive(&table[1..], 9, &mut random));
    let sector = Arc::make_mut(&mut table[0]);
    (sector.area.origin, sector.moved) = (TOWN.offset(2000.0, 2000.0), on_day(20, TOWN).time);
    for day in 0..20 {
        samples.add(&table[0], on_day(day, caller(&old, &mut random)));
    }
    samples.add(&table[0], Sample { time: None, ..on_day(0, caller(&old, &mut random)) });
    let calibration = run(&table, samples).unwrap();
    assert!(calibration.dropped.before_a_move == 21 && judge(&table[..1], &calibration, &mut random).0 > 0.75);
}

#[test]
fn samples_from_half_of_each_sector_still_give_circles_that_hold_the_whole() {
    let (table, mut random, mut samples) = (town(120.0), StdRng::seed_from_u64(8), Samples::default());
    for (sector, day) in table.iter().flat_map(|sector| (0..40).map(move |day| (sector, day))) {
        let place = caller(sector, &mut random);
        if (sector.area.origin.course_to(place).0 - sector.area.azimuth).rem_euclid(360.0) < 180.0 {
            samples.add(sector, on_day(day, place));
        }
    }
    let inside = judge(&table, &run(&table, samples).unwrap(), &mut random).0;
    assert!(inside > 0.85, "{inside}");
}

#[test]
fn a_parked_phone_is_one_caller_however_it_wanders() {
    let (table, mut random) = (town(120.0), StdRng::seed_from_u64(9));
    let mut park = |samples: &mut Samples, sector: &Arc<Sector>, metres: f64| {
        for n in 0..300 {
            let desk = sector.area.origin.travel(sector.area.azimuth, metres);
            let wander_m = 180.0 * random.random::<f64>().powi(2);
            samples.add(sector, on_day(n % 30, desk.travel(random.random_range(0.0..360.0), wander_m)));
        }
    };
    let mut only_parked = Samples::default();
    table.iter().step_by(9).take(8).for_each(|sector| park(&mut only_parked, sector, 150.0));
    assert!(run(&table, only_parked).is_err());

    let mut samples = drive(&table[..60], 9, &mut StdRng::seed_from_u64(9));
    park(&mut samples, &table[0], 13_000.0);
    let calibration = run(&table, samples).unwrap();
    assert!(calibration.circles[&table[0].name()].radius_m < 1200.0 && calibration.dropped.repeated > 280);
}

#[test]
fn samples_that_stop_short_do_not_shrink_sectors_whose_sites_are_further_apart_than_their_range() {
    let spread = |sector: &Arc<Sector>| {
        let (east, north) = TOWN.project(sector.area.origin);
        let area = Wedge { origin: TOWN.offset(east * 5.0, north * 5.0), ..sector.area };
        Arc::new(Sector { area, ..(**sector).clone() })
    };
    let (table, mut random) = (Vec::from_iter(town(120.0).iter().map(spread)), StdRng::seed_from_u64(10));
    let mut within = |sector: &Sector, metres: f64| {
        let bearing = sector.area.azimuth + random.random_range(-60.0..60.0);
        sector.area.origin.travel(bearing, metres * random.random::<f64>().sqrt())
    };
    let mut samples = Samples::default();
    for (sector, day) in table[..120].iter().flat_map(|sector| (0..30).map(move |day| (sector, day))) {
        samples.add(sector, on_day(day, within(sector, 1150.0)));
    }
    let circles = run(&table, samples).unwrap().circles;
    // A sector with no samples may be left with the circle of its range.
    let tries = table.iter().filter_map(|sector| Some([(sector, *circles.get(&sector.name())?); 10])).flatten();
    let held = Vec::from_iter(tries.map(|(sector, it)| it.centre.metres_to(within(sector, 2300.0)) <= it.radius_m));
    assert!(held.len() >= 1200 && held.iter().filter(|&&inside| inside).count() * 100 >= held.len() * 85);
}

#[test]
fn a_busy_building_at_the_edge_of_a_sector_is_not_dropped_as_a_parked_phone() {
    let (table, mut random) = (town(120.0), StdRng::seed_from_u64(11));
    let mut samples = drive(&table[..30], 60, &mut random);
    let building = |sector: &Sector| sector.area.origin.travel(sector.area.azimuth, 1200.0);
    for (sector, day) in table[..30].iter().flat_map(|sector| (0..40).map(move |day| (sector, day))) {
        let place = building(sector).travel(random.random_range(0.0..360.0), random.random_range(0.0..60.0));
        samples.add(sector, on_day(day, place));
    }
    let circles = run(&table, samples).unwrap().circles;
    let holds = |sector: &&Arc<Sector>| {
        let circle = circles[&sector.name()];
        circle.centre.metres_to(building(sector)) <= circle.radius_m
    };
    assert!(table[..30].iter().filter(holds).count() >= 27);
}

#[test]
fn a_circle_holds_a_busy_place_with_many_phones_and_is_named_if_it_misses_what_may_be_one_phone() {
    let table = town(120.0);
    for has_many_phones in [false, true] {
        let (mut random, mut samples, mut buildings) = (StdRng::seed_from_u64(13), Samples::default(), Vec::new());
        for sector in &table[..27] {
            let Wedge { origin, azimuth, .. } = sector.area;
            let building = origin.travel(azimuth + random.random_range(-55.0..55.0), 1200.0);
            buildings.push((sector.name(), building));
            for n in 0..400 {
                let outside =
                    origin.travel(azimuth + random.random_range(-60.0..60.0), 700.0 * random.random::<f64>().sqrt());
                let inside = building.travel(random.random_range(0.0..360.0), random.random_range(0.0..30.0));
                let (day, drive) = (i64::from(n % 9), if has_many_phones { n } else { n % 9 });
                samples.add(sector, Sample { drive: Some(1000 + n), ..on_day(day, outside) });
                samples.add(sector, Sample { drive: Some(drive), ..on_day(day, inside) });
            }
        }
        let Calibration { circles, missing_a_busy_place, .. } = run(&table, samples).unwrap();
        buildings.retain(|(name, building)| circles[name].centre.metres_to(*building) > circles[name].radius_m);
        assert_eq!(buildings.is_empty(), has_many_phones);
        assert_eq!(missing_a_busy_place, Vec::from_iter(buildings.into_iter().map(|(name, _)| name)));
    }
}

#[test]
fn a_parked_phones_rows_do_not_hide_a_building_in_its_sector() {
    for wanders_m in [[20.0; 3], [0.0, 0.0, 30.0], [200.0; 3]] {
        let (table, mut random) = (town(120.0), StdRng::seed_from_u64(15));
        let mut samples = drive(&table[..30], 120, &mut random);
        let [building, desk] = [2800.0, 300.0].map(|metres| TOWN.travel(180.0, metres));
        let parked = wanders_m.repeat(900).into_iter().map(|wander_m| (desk, wander_m, 99));
        for (middle, wander_m, drive) in (0..60).map(|drive| (building, 20.0, drive)).chain(parked) {
            let place = middle.travel(random.random_range(0.0..360.0), wander_m * random.random::<f64>());
            samples.add(&table[0], Sample { drive: Some(drive), ..on_day(0, place) });
        }
        let circle = run(&table, samples).unwrap().circles[&table[0].name()];
        assert!(circle.centre.metres_to(building) <= circle.radius_m, "{wanders_m:?} {circle:?}");
    }
}

#[test]
fn small_buildings_are_held_if_together_they_have_a_tenth_of_the_callers() {
    for (near_callers, are_held) in [(0, true), (600, false)] {
        let (table, mut random) = (town(120.0), StdRng::seed_from_u64(16));
        let mut samples = drive(&table[..30], 300, &mut random);
        let buildings = [150.0, 165.0, 180.0, 195.0].map(|bearing| TOWN.travel(bearing, 2800.0));
        let near = vec![TOWN.travel(0.0, 200.0); near_callers];
        for (drive, middle) in (0..).zip([buildings.repeat(14), near].concat()) {
            let place = middle.travel(random.random_range(0.0..360.0), random.random_range(0.0..20.0));
            samples.add(&table[0], Sample { drive: Some(drive), ..on_day(0, place) });
        }
        let circle = run(&table, samples).unwrap().circles[&table[0].name()];
        assert_eq!(buildings.map(|building| circle.centre.metres_to(building) <= circle.radius_m), [are_held; 4]);
    }
}

#[test]
fn neither_passers_by_nor_repeated_rows_make_a_parked_phone_a_building() {
    let table = town(120.0);
    let radius_m = |drives: u32, wander_m: f64| {
        let mut random = StdRng::seed_from_u64(14);
        let (mut samples, desk) = (drive(&table[..30], 120, &mut random), TOWN.travel(180.0, 2900.0));
        for n in 0..200 {
            let place = desk.travel(random.random_range(0.0..360.0), wander_m * random.random::<f64>());
            samples.add(&table[0], Sample { drive: Some(n % drives), ..on_day(0, place) });
        }
        run(&table, samples).unwrap().circles[&table[0].name()].radius_m
    };
    let radii = [(12, 20.0), (200, 0.0), (200, 20.0)].map(|(drives, wander_m)| radius_m(drives, wander_m));
    assert_eq!(radii.map(|radius_m| radius_m > 2500.0), [false, false, true], "{radii:?}");
}

#[test]
fn a_village_far_beyond_the_range_is_not_wild_though_a_few_callers_are_near_the_tower() {
    let (table, mut random) = (town(120.0), StdRng::seed_from_u64(12));
    let (mut samples, village) = (drive(&table[..60], 9, &mut random), TOWN.travel(0.0, 7000.0));
    for day in 0..90 {
        let place = village.travel(random.random_range(0.0..360.0), 500.0 * random.random::<f64>().sqrt());
        samples.add(&table[0], on_day(day % 9, place));
    }
    let circle = run(&table, samples).unwrap().circles[&table[0].name()];
    assert!(circle.centre.metres_to(village) <= circle.radius_m, "{circle:?}");
}
