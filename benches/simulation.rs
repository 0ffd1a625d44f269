//! Seeded simulations of the choice between fixes, and of the report that finds wrong sectors.
//! The error models are assumptions, stated here and in docs/performance.md. No real call is behind them.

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

    /// Evenly within the sector, except that one caller in twenty is served from up to a third beyond it.
    fn caller(&mut self, sector: Wedge) -> Point {
        let reach = if self.0.random_bool(0.05) { 1.33 } else { 1.0 };
        sector.origin.travel(
            sector.azimuth + sector.opening * reach * self.between(-0.5, 0.5),
            sector.outer_m * reach * self.between(0.0, 1.0).sqrt(),
        )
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
        Some(self.fix(Source::Handset, centre, radius_m, Confidence::NINETY, at).with_speed(speed))
    }
}

#[derive(Default)]
struct Score {
    inside_when_measured: usize,
    inside_when_answered: usize,
    radii: Vec<f64>,
}

fn choice() {
    let (mut world, rules, mut scores) = (World(StdRng::seed_from_u64(911)), Rules::default(), <[Score; 3]>::default());
    for _ in 0..CALLS {
        let planted = match world.between(0.0, 1.0) {
            ..0.005 => Planted::Azimuth,
            ..0.01 => Planted::Position,
            _ => Planted::Nothing,
        };
        let (table, real) = world.sector(planted);
        // 75% stand still, 15% walk and 10% drive, in a straight line.
        let speed = match world.between(0.0, 1.0) {
            ..0.75 => 0.0,
            ..0.9 => 1.4,
            _ => world.between(8.0, 30.0),
        };
        let (origin, heading) = (world.caller(real), world.between(0.0, 360.0));
        let truth = |at: Time| origin.travel(heading, speed * at.since(START).as_secs_f64());
        // The handset reports 3 to 5 s into the call, and the network 2 to 6 s. The answer goes with the later.
        let [handset_at, network_at] =
            [(3.0, 5.0), (2.0, 6.0)].map(|(low, high)| START + Duration::from_secs_f64(world.between(low, high)));
        let (network, handset) =
            (world.network_fix(truth(network_at), network_at), world.handset_fix(truth(handset_at), speed, handset_at));
        let now = handset_at.max(network_at);

        let sector =
            Sector { esrd: None, cell_id: None, area: table, psap: None, indoor: false, address: Address::default() };
        let serving = ServingArea { area: table, seen: START, fix: Coverage::of(Arc::new(sector)).fix(START) };
        let fixes: Vec<Fix> = network.iter().chain(&handset).cloned().collect();
        let checked =
            choose(&Situation { now, oldest: START, serving: Some(&serving), fixes: &fixes }, &rules).chosen.unwrap();
        let smallest =
            fixes.iter().chain([&serving.fix]).min_by(|a, b| a.circle.radius_m.total_cmp(&b.circle.radius_m)).unwrap();
        for (score, fix) in scores.iter_mut().zip([&checked, network.as_ref().unwrap_or(&serving.fix), smallest]) {
            let inside = |at| usize::from(fix.circle.centre.metres_to(truth(at)) <= fix.circle.radius_m.ceil());
            score.inside_when_measured += inside(fix.measured);
            score.inside_when_answered += inside(now);
            score.radii.push(fix.circle.radius_m.ceil());
        }
    }
    println!(
        "{CALLS} simulated calls\n| Choice | Inside, at the fix's time | Inside, when answered | Median radius | 90th percentile |\n|---|---|---|---|---|"
    );
    for (name, mut score) in ["gmlc", "Network only", "Smallest circle, unchecked"].into_iter().zip(scores) {
        score.radii.sort_by(f64::total_cmp);
        let [then, now] =
            [score.inside_when_measured, score.inside_when_answered].map(|inside| 100.0 * inside as f64 / CALLS as f64);
        let [median, high] = [0.5, 0.9].map(|share| percentile(&score.radii, share).unwrap());
        println!("| {name} | {then:.1}% | {now:.1}% | {median} m | {high} m |");
    }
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
                });
            }
        }
        let report =
            tally.report(START, START, DEFAULT_MIN_CALLERS, |label| table.get(label.parse::<usize>().ok()?).copied());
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
