//! How well emergency callers were located, by the radii that were delivered. Nobody measured where they really were.

use std::collections::BTreeMap;

use serde::Serialize;

use super::percentile;
use crate::model::{Delivered, Name, Summary, Time};

pub const DEFAULT_RADII_M: [u32; 3] = [50, 150, 1000];
pub const DEFAULT_PERIOD: std::time::Duration = std::time::Duration::from_secs(30 * 86_400);

#[derive(Debug, Serialize)]
pub struct Report {
    pub since: Time,
    pub until: Time,
    #[serde(flatten)]
    pub all: Figures,
    pub psaps: Vec<PsapFigures>,
}

#[derive(Debug, Serialize)]
pub struct PsapFigures {
    /// `None` for queries whose sector is unknown, or has no PSAP.
    pub psap: Option<Name>,
    #[serde(flatten)]
    pub figures: Figures,
}

/// Shares are of all the queries, from 0 to 1, and `None` when there were none.
#[derive(Debug, PartialEq, Serialize)]
pub struct Figures {
    pub queries: usize,
    /// Answered with a measured fix, from the handset or the network.
    #[serde(rename = "yield")]
    pub measured: Option<f64>,
    /// Answered with any position, the sector included.
    pub positioned: Option<f64>,
    pub within: Vec<Within>,
    pub sources: BTreeMap<Delivered, usize>,
    pub latency_ms: Latency,
    pub sector_check: SectorCheck,
}

/// Of the good fixes from early in a call, the share that the sector's circle held. Nine in ten should be.
#[derive(Debug, PartialEq, Serialize)]
pub struct SectorCheck {
    pub fixes: usize,
    pub inside: Option<f64>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Within {
    pub radius_m: u32,
    pub share: Option<f64>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Latency {
    pub p50: Option<f32>,
    pub p90: Option<f32>,
    pub p99: Option<f32>,
}

#[derive(Default)]
pub struct Tally(BTreeMap<Option<Name>, Group>);

#[derive(Default)]
struct Group {
    radii: Vec<u32>,
    latencies: Vec<f32>,
    sources: [usize; 4],
    /// Outside the sector's circle, and inside it.
    checks: [usize; 2],
}

impl Tally {
    pub fn add(&mut self, summary: Summary) {
        let group = self.0.entry(summary.psap).or_default();
        group.radii.extend(summary.radius_m);
        group.latencies.push(summary.latency_ms);
        group.sources[summary.delivered as usize] += 1;
        summary.inside.into_iter().for_each(|inside| group.checks[usize::from(inside)] += 1);
    }

    pub fn report(&self, since: Time, until: Time, radii_m: &[u32]) -> Report {
        let psaps =
            self.0.iter().map(|(psap, group)| PsapFigures { psap: psap.clone(), figures: figures(&[group], radii_m) });
        Report { since, until, all: self.overall(radii_m), psaps: psaps.collect() }
    }

    pub fn overall(&self, radii_m: &[u32]) -> Figures {
        figures(&self.0.values().collect::<Vec<_>>(), radii_m)
    }
}

fn figures(groups: &[&Group], radii_m: &[u32]) -> Figures {
    let mut latencies: Vec<f32> = groups.iter().flat_map(|group| &group.latencies).copied().collect();
    latencies.sort_unstable_by(f32::total_cmp);
    let queries = latencies.len();
    let share = |count: usize| (queries > 0).then(|| count as f64 / queries as f64);
    let count = |source: Delivered| groups.iter().map(|group| group.sources[source as usize]).sum::<usize>();
    let within = |&radius_m: &u32| Within {
        radius_m,
        share: share(groups.iter().flat_map(|group| &group.radii).filter(|&&each| each <= radius_m).count()),
    };
    let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| percentile(&latencies, share));
    let [outside, inside] = [0, 1].map(|kind| groups.iter().map(|group| group.checks[kind]).sum::<usize>());
    let fixes = outside + inside;
    Figures {
        sector_check: SectorCheck { fixes, inside: (fixes > 0).then(|| inside as f64 / fixes as f64) },
        queries,
        measured: share(count(Delivered::Handset) + count(Delivered::Network)),
        positioned: share(queries - count(Delivered::Nothing)),
        within: radii_m.iter().map(within).collect(),
        sources: Delivered::ALL.iter().map(|&source| (source, count(source))).collect(),
        latency_ms: Latency { p50, p90, p99 },
    }
}

impl Report {
    /// The header, then all PSAPs together, then each. Shares are in percent.
    pub fn table(&self) -> Vec<Vec<String>> {
        let radii = self.all.within.iter().map(|within| format!("Within {} m %", within.radius_m));
        let header = ["PSAP", "Queries", "Yield %"].map(str::to_owned).into_iter().chain(radii);
        let header = header.chain(
            ["Handset", "Network", "Sector", "None", "p50 ms", "p90 ms", "p99 ms", "Early fixes", "In sector circle %"]
                .map(str::to_owned),
        );
        let row = |name: &str, figures: &Figures| {
            let decimal = |value: Option<f64>| value.map(|value| format!("{value:.1}")).unwrap_or_default();
            let shares = std::iter::once(figures.measured).chain(figures.within.iter().map(|within| within.share));
            let Latency { p50, p90, p99 } = figures.latency_ms;
            let cells = [name.to_owned(), figures.queries.to_string()]
                .into_iter()
                .chain(shares.map(|share| decimal(share.map(|share| share * 100.0))));
            cells
                .chain(figures.sources.values().map(usize::to_string))
                .chain([p50, p90, p99].map(|millis| decimal(millis.map(f64::from))))
                .chain([
                    figures.sector_check.fixes.to_string(),
                    decimal(figures.sector_check.inside.map(|share| share * 100.0)),
                ])
                .collect()
        };
        let each = self.psaps.iter().map(|each| row(each.psap.as_deref().unwrap_or("(none)"), &each.figures));
        [header.collect(), row("(all)", &self.all)].into_iter().chain(each).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::summary;
    use super::*;

    #[test]
    fn shares_are_of_all_queries_and_a_sector_is_no_yield() {
        let mut tally = Tally::default();
        for (psap, delivered, radius, latency_ms) in [
            ("A", Delivered::Handset, 50, 1.0),
            ("A", Delivered::Network, 51, 2.0),
            ("B", Delivered::Sector, 900, 3.0),
            ("B", Delivered::Nothing, 0, 9.0),
        ] {
            let inside = (psap == "A").then_some(radius == 50);
            tally.add(Summary { psap: Some(psap.into()), latency_ms, inside, ..summary(0, "a", delivered, radius) });
        }
        let table = tally.report(Time::default(), Time::default(), &DEFAULT_RADII_M).table();
        assert_eq!(table[1].join(" "), "(all) 4 50.0 25.0 50.0 75.0 1 1 1 1 2.0 9.0 9.0 2 50.0");
        assert_eq!(table[3].join(" "), "B 2 0.0 0.0 0.0 50.0 0 0 1 1 3.0 9.0 9.0 0 ");
        assert_eq!(Tally::default().overall(&[50]).measured, None);
    }
}
