//! Seeded simulations of the choice between fixes, and of the report that finds wrong sectors.
//! The error models are assumptions, stated here and in docs/development.md. No real call is behind them.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "this is a benchmark")]

use std::sync::Arc;
use std::time::Duration;

use gmlc::harness::sectors::{DEFAULT_MIN_CALLERS, Suggestion, Tally};
use gmlc::harness::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const CALLS: usize = 100_000;
const START: Time = Time::from_millis(1_800_000_000_000);
const MAX_AGE: Duration = Duration::from_secs(75);
const TOWER: Point = Point { latitude: 45.4215, longitude: -75.6972 };

#[derive(Clone, Copy, PartialEq)]
enum Planted {
    Nothing,
    /// The antenna faces 120 degrees from where the table says, as when two feeders are crossed.
    Azimuth,
    /// The tower is 5 to 50 km from where the table says.
    Position,
    /// It reaches three times as far as the table says.
    Range,
}

struct World(StdRng);

impl World {
    fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    /// Spread evenly over the orders of magnitude.
    fn scale(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    /// A sector as the table has it, and as it is.
    fn sector(&mut self, planted: Planted) -> (Wedge, Wedge) {
        let table = Wedge {
            origin: TOWER,
            inner_m: 0.0,
            outer_m: self.scale(800.0, 10_000.0),
            azimuth: self.between(0.0, 360.0),
            opening: 120.0,
        };
        let real = match planted {
            Planted::Nothing => table,
            Planted::Azimuth => Wedge { azimuth: table.azimuth + 120.0, ..table },
            Planted::Position => {
                Wedge { origin: TOWER.travel(self.between(0.0, 360.0), self.between(5000.0, 50_000.0)), ..table }
            }
            Planted::Range => Wedge { outer_m: table.outer_m * 3.0, ..table },
        };
        (table, real)
    }

    /// Evenly within the sector. But one caller in twenty is served from up to a third beyond it, and one in
    /// thirty from 0.5 to 6 km beyond its range.
    fn caller(&mut self, sector: Wedge) -> Point {
        let reach = if self.0.random_bool(0.05) { 1.33 } else { 1.0 };
        let bearing = sector.azimuth + sector.opening * reach * self.between(-0.5, 0.5);
        let metres = match self.0.random_ratio(1, 30) {
            true => sector.outer_m + self.scale(500.0, 6000.0),
            false => sector.outer_m * reach * self.between(0.0, 1.0).sqrt(),
        };
        sector.origin.travel(bearing, metres)
    }

    /// A fix whose circle is honest: a normal error, stated at `confidence`.
    fn fix(&mut self, source: Source, truth: Point, radius_m: f64, confidence: Confidence, at: Time) -> Fix {
        let deviation = radius_m / (-2.0 * (1.0 - confidence.percent() / 100.0).ln()).sqrt();
        let [east, north] = [(); 2].map(|()| deviation * self.0.sample::<f64, _>(StandardNormal));
        Fix::new(source, Shape::Circle(Circle { centre: truth.offset(east, north), radius_m }), confidence, at, at)
            .unwrap()
    }

    /// 45% good (15 to 60 m), 45% poor (150 to 1,500 m) and 10% none, at 67%.
    fn network_fix(&mut self, truth: Point, at: Time) -> Option<Fix> {
        let radius_m = match self.between(0.0, 1.0) {
            ..0.45 => self.scale(15.0, 60.0),
            ..0.9 => self.scale(150.0, 1500.0),
            _ => return None,
        };
        Some(self.fix(Source::Network("network".into()), truth, radius_m, Confidence::NETWORK_DEFAULT, at))
    }

    /// 35% by satellite (5 to 25 m, with a speed), 45% by Wi-Fi (15 to 60 m) and 20% none, at 90%.
    /// One Wi-Fi fix in 25 comes from an access point that has moved 300 m to 300 km.
    fn handset_fix(&mut self, truth: Point, speed: f64, at: Time) -> Option<Fix> {
        let (centre, radius_m, speed) = match self.between(0.0, 1.0) {
            ..0.35 => (truth, self.scale(5.0, 25.0), Some(speed)),
            ..0.8 if self.0.random_bool(0.04) => {
                (truth.travel(self.between(0.0, 360.0), self.scale(300.0, 300_000.0)), self.scale(15.0, 60.0), None)
            }
            ..0.8 => (truth, self.scale(15.0, 60.0), None),
            _ => return None,
        };
        let method = if speed.is_some() { Method::Gnss } else { Method::Wifi };
        Some(Fix { method, ..self.fix(Source::Handset, centre, radius_m, Confidence::NINETY, at).with_speed(speed) })
    }
}

/// One call of five minutes, in a straight line. The gateway hears of no handover, which is the harder case.
struct Journey {
    serving: ServingArea,
    origin: Point,
    heading: f64,
    speed: f64,
    /// As they arrived, with the handset's times by its own clock.
    fixes: Vec<Fix>,
    /// Whether the first report holds a fix from before the call.
    first_is_old: bool,
    /// When the first bid and the rebid are answered.
    answered: [Time; 2],
}

impl Journey {
    fn new(world: &mut World) -> Self {
        let planted = match world.between(0.0, 1.0) {
            ..0.005 => Planted::Azimuth,
            ..0.01 => Planted::Position,
            _ => Planted::Nothing,
        };
        let (table, real) = world.sector(planted);
        let speed = match world.between(0.0, 1.0) {
            ..0.75 => 0.0,
            ..0.9 => 1.4,
            _ => world.between(8.0, 30.0),
        };
        let after = |seconds| START + Duration::from_secs_f64(seconds);
        let (first_report, positioned) =
            (after(world.between(3.0, 5.0)), [after(world.between(2.0, 6.0)), after(world.between(30.0, 300.0))]);
        let mut journey = Self {
            serving: ServingArea { area: table, binds: true, seen: START, fix: coverage(table).fix(START) },
            origin: world.caller(real),
            heading: world.between(0.0, 360.0),
            speed,
            fixes: Vec::new(),
            first_is_old: false,
            answered: [positioned[0].max(first_report), positioned[1]],
        };
        let sign = if world.0.random_bool(0.5) { 1.0 } else { -1.0 };
        let clock_ms = if world.0.random_bool(0.1) { (sign * world.scale(20_000.0, 86_400_000.0)) as i64 } else { 0 };
        let call_time = world.0.random_bool(0.8).then(|| START.shifted(clock_ms));
        for arrived in (0..5).map(|minute| first_report + Duration::from_secs(60 * minute)) {
            // One report in fifty holds a fix from an hour before, when the caller was somewhere else.
            let (place, measured) = match world.0.random_ratio(1, 50) {
                true => (
                    journey.origin.travel(world.between(0.0, 360.0), world.scale(300.0, 30_000.0)),
                    arrived - Duration::from_secs(3600),
                ),
                false => (journey.place(arrived), arrived),
            };
            journey.first_is_old |= arrived == first_report && measured < arrived;
            let as_sent = |fix| Fix { arrived, handset_time: Some(measured.shifted(clock_ms)), call_time, ..fix };
            journey.fixes.extend(world.handset_fix(place, speed, arrived).map(as_sent));
        }
        for at in positioned {
            journey.fixes.extend(world.network_fix(journey.place(at), at));
        }
        journey
    }

    fn place(&self, at: Time) -> Point {
        self.origin.travel(self.heading, self.speed * at.since(START).as_secs_f64())
    }

    /// What has come by `now`, dated by its arrival.
    fn held(&self, now: Time) -> impl Iterator<Item = &Fix> {
        self.fixes.iter().filter(move |fix| fix.arrived <= now)
    }

    fn choose(&self, now: Time, rules: &Rules) -> Choice {
        let mut fixes: Vec<Fix> = self.held(now).cloned().collect();
        set_right(&mut fixes, Some(START));
        choose(&Situation { now, oldest: now - MAX_AGE, serving: Some(&self.serving), fixes: &fixes }, rules)
    }

    /// The smallest circle of those that have come lately and are `wanted`, the sector's included.
    fn smallest(&self, now: Time, wanted: impl Fn(&Fix) -> bool) -> Fix {
        let recent =
            self.held(now).filter(|fix| fix.arrived >= now - MAX_AGE && wanted(fix)).chain([&self.serving.fix]);
        recent.min_by(|a, b| a.circle.radius_m.total_cmp(&b.circle.radius_m)).unwrap().clone()
    }

    /// Whether a fix is no honest error, but another place altogether.
    fn is_astray(&self, fix: &Fix) -> bool {
        fix.circle.centre.metres_to(self.place(fix.arrived)) > 4.0 * fix.circle.radius_m
    }
}

fn coverage(area: Wedge) -> Coverage {
    Coverage::of(Arc::new(Sector::bare(area)), LEAST_BEAMWIDTH)
}

/// Prints a row, and gives the share that was inside at the fix's time and when answered, and the median radius.
fn score(title: &str, journeys: &[&Journey], bid: usize, answer: impl Fn(&Journey, Time) -> Fix) -> (f64, f64, f64) {
    let (mut inside, mut radii) = ([0_u32; 2], Vec::new());
    for journey in journeys {
        let (now, fix) = (journey.answered[bid], answer(journey, journey.answered[bid]));
        for (count, at) in inside.iter_mut().zip([fix.measured, now]) {
            *count += u32::from(fix.circle.centre.metres_to(journey.place(at)) <= fix.circle.radius_m.ceil());
        }
        radii.push(fix.circle.radius_m.ceil());
    }
    radii.sort_by(f64::total_cmp);
    let [then, now] = inside.map(|count| 100.0 * f64::from(count) / journeys.len() as f64);
    let [median, high] = [0.5, 0.9].map(|share| percentile(&radii, share).unwrap());
    println!("| {title} | {then:.1}% | {now:.1}% | {median} m | {high} m |");
    (then, now, median)
}

fn choice() {
    let (mut world, rules) = (World(StdRng::seed_from_u64(9_112)), Rules::default());
    let journeys: Vec<Journey> = (0..CALLS).map(|_| Journey::new(&mut world)).collect();
    let (all, drivers) = (Vec::from_iter(&journeys), Vec::from_iter(journeys.iter().filter(|each| each.speed > 2.0)));
    println!(
        "{CALLS} simulated calls\n| Bid | Choice | Inside, at the fix's time | Inside, when answered | Median radius | 90th percentile |"
    );
    let mut on_target = true;
    for (name, journeys, bid) in [("First", &all, 0), ("Rebid", &all, 1), ("Rebid, drivers", &drivers, 1)] {
        let (inside, when_answered, median) =
            score(&format!("{name} | gmlc"), journeys, bid, |each, now| each.choose(now, &rules).chosen.unwrap());
        score(&format!("{name} | Network only"), journeys, bid, |each, now| {
            each.smallest(now, |fix| fix.source != Source::Handset)
        });
        let (_, _, unchecked) =
            score(&format!("{name} | Smallest, unchecked"), journeys, bid, |each, now| each.smallest(now, |_| true));
        // On a rebid the smallest circle is often one that the caller has left, so it is no measure of size.
        on_target &= inside >= 89.0 && when_answered >= 85.0 && (bid > 0 || median <= 1.1 * unchecked);
    }
    let standing = Vec::from_iter(journeys.iter().filter(|each| each.speed == 0.0));
    let is_grown = |each: &&&Journey| {
        each.choose(each.answered[1], &rules).chosen.is_some_and(|fix| fix.measured_radius_m() < fix.circle.radius_m)
    };
    println!(
        "\nStanding callers whose circle was grown: {} of {}",
        standing.iter().filter(is_grown).count(),
        standing.len()
    );

    println!(
        "\nFirst bids\n| Margin | True handset fixes rejected as outside | Wi-Fi fixes from elsewhere that pass | And are delivered |"
    );
    for (name, rules) in [
        ("500 m", Rules { margin_m: 500.0, satellite_margin_m: 500.0, ..rules.clone() }),
        ("2,000 m and 5,000 m", rules),
    ] {
        let (mut true_fixes, mut rejected, mut moved, mut passed, mut delivered) = (0, 0, 0, 0, 0);
        for journey in journeys.iter().filter(|journey| !journey.first_is_old) {
            let Choice { chosen, losers } = journey.choose(journey.answered[0], &rules);
            let judged = chosen.map(|fix| Candidate { fix, verdict: Verdict::Chosen }).into_iter().chain(losers);
            for Candidate { fix, verdict } in judged.filter(|each| each.fix.source == Source::Handset) {
                let outside = verdict == Verdict::OutsideServingArea;
                if !journey.is_astray(&fix) {
                    (true_fixes, rejected) = (true_fixes + 1, rejected + u32::from(outside));
                } else {
                    (moved, passed) = (moved + 1, passed + u32::from(!outside));
                    delivered += u32::from(verdict == Verdict::Chosen);
                }
            }
        }
        let percent = |part: u32, whole: u32| 100.0 * f64::from(part) / f64::from(whole);
        let shares = [percent(rejected, true_fixes), percent(passed, moved), percent(delivered, moved)];
        println!("| {name} | {:.1}% of {true_fixes} | {:.1}% of {moved} | {:.1}% |", shares[0], shares[1], shares[2]);
    }
    assert!(
        on_target,
        "the choice must hold 89%, and 85% when answered, with a first bid's median radius within a tenth of the unchecked one"
    );
}

fn wrong_sectors() {
    const SECTORS: usize = 3000;
    println!(
        "\n{SECTORS} simulated sectors, 100 with each planted error\n| Calls a sector | Azimuth missed | Position missed | Range missed | False alarms | Right kind of remedy |\n|---|---|---|---|---|---|"
    );
    let kinds = [Planted::Azimuth, Planted::Position, Planted::Range];
    let planted = |sector: usize| kinds.get(sector / 100).copied().unwrap_or(Planted::Nothing);
    for calls in [8, 15, 50] {
        let (mut world, mut tally, mut table) = (World(StdRng::seed_from_u64(112)), Tally::default(), Vec::new());
        for sector in 0..SECTORS {
            let (listed, real) = world.sector(planted(sector));
            table.push(listed);
            for caller in 0..calls {
                let truth = world.caller(real);
                let fixes = world.network_fix(truth, START).into_iter().chain(world.handset_fix(truth, 0.0, START));
                // The smallest, unchecked, which is a little worse than what the audit trail holds.
                let best = fixes.map(|fix| fix.circle).min_by(|a, b| a.radius_m.total_cmp(&b.radius_m));
                let evidence = best.map(|best| Evidence {
                    latitude: best.centre.latitude as f32,
                    longitude: best.centre.longitude as f32,
                    radius_m: best.radius_m as f32,
                });
                let (node, sector, delivered) = (Name::default(), Some(sector.to_string().into()), Delivered::Network);
                tally.add(Summary {
                    at_millis: 0,
                    node,
                    question: 0,
                    caller,
                    delivered,
                    radius_m: None,
                    latency_ms: 0.0,
                    psap: None,
                    sector,
                    evidence,
                    inside: None,
                    unlisted: Vec::new(),
                });
            }
        }
        let report = tally.report(START, START, DEFAULT_MIN_CALLERS, |label| {
            table.get(label.parse::<usize>().ok()?).copied().map(coverage)
        });
        let found: Vec<(Planted, Suggestion)> =
            report.suspect.iter().map(|each| (planted(each.sector.parse().unwrap()), each.suggestion)).collect();
        let count = |kind| found.iter().filter(|(planted, _)| *planted == kind).count();
        let fits = |each: &&(Planted, Suggestion)| {
            matches!(
                each,
                (Planted::Azimuth, Suggestion::Azimuth(_))
                    | (Planted::Position, Suggestion::Position(_))
                    | (Planted::Range, Suggestion::RangeM(_))
            )
        };
        let ([azimuth, position, range], false_alarms) = (kinds.map(|kind| 100 - count(kind)), count(Planted::Nothing));
        println!(
            "| {calls} | {azimuth} | {position} | {range} | {false_alarms} of {} | {} of {} |",
            SECTORS - 300,
            found.iter().filter(fits).count(),
            found.len() - false_alarms
        );
    }
}

fn main() {
    choice();
    wrong_sectors();
}
