//! Sectors whose callers are found elsewhere, and ESRDs that the table lacks.
//!
//! Callers are judged against the table as it is now, so a sector that has been corrected leaves the report.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::percentile;
use crate::geo::{Confidence, Point, Wedge};
use crate::model::{Evidence, Name, Summary, Time};

pub const DEFAULT_MIN_CALLERS: usize = 5;
const MAX_CALLERS_PER_SECTOR: usize = 400;
/// An antenna's stated beamwidth is where it is 3 dB down. It serves a third of the circle all the same.
const LEAST_OPENING: f64 = 120.0;
/// The share of its callers that must be elsewhere. Overshoot and bad fixes account for fewer.
const SUSPECT_SHARE: f64 = 0.4;

#[derive(Debug, Serialize)]
pub struct Report {
    pub since: Time,
    pub until: Time,
    pub suspect: Vec<Suspect>,
    pub missing: Vec<Missing>,
}

#[derive(Debug, Serialize)]
pub struct Suspect {
    pub sector: Name,
    /// Distinct callers with a measured fix early in their call.
    pub callers: usize,
    pub elsewhere: usize,
    /// How far outside the sector those are.
    pub median_miss_m: u32,
    pub suggestion: Suggestion,
    /// How many would still be elsewhere with the suggestion taken.
    pub elsewhere_after: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Suggestion {
    Azimuth(f64),
    RangeM(f64),
    /// Of the tower.
    Position(Point),
}

#[derive(Debug, Serialize)]
pub struct Missing {
    pub esrd: Name,
    pub queries: usize,
    pub last_asked: Time,
    /// The middle of its callers, where any were measured.
    pub callers_near: Option<Point>,
}

#[derive(Default)]
pub struct Tally(HashMap<Name, Seen>);

#[derive(Default)]
struct Seen {
    queries: usize,
    last_millis: i64,
    /// One fix a caller, so that one caller's rebids cannot condemn a sector.
    callers: BTreeMap<u32, Evidence>,
}

impl Tally {
    pub fn add(&mut self, summary: Summary) {
        let Some(label) = summary.sector else { return };
        let seen = self.0.entry(label).or_default();
        (seen.queries, seen.last_millis) = (seen.queries + 1, summary.at_millis);
        seen.callers.extend(summary.evidence.map(|evidence| (summary.caller, evidence)));
        // The key is a hash, so what stays is a fair sample.
        if seen.callers.len() > MAX_CALLERS_PER_SECTOR {
            seen.callers.pop_last();
        }
    }

    /// `area_of` looks a sector up in today's table.
    pub fn report(
        self,
        since: Time,
        until: Time,
        min_callers: usize,
        area_of: impl Fn(&str) -> Option<Wedge>,
    ) -> Report {
        let mut report = Report { since, until, suspect: Vec::new(), missing: Vec::new() };
        for (label, seen) in self.0 {
            let callers: Vec<Evidence> = seen.callers.into_values().collect();
            match area_of(&label) {
                Some(area) => report.suspect.extend(judge(label, area, &callers, min_callers)),
                None => {
                    let callers_near = middle(&callers).map(rounded);
                    report.missing.push(Missing {
                        esrd: label,
                        queries: seen.queries,
                        last_asked: Time::from_millis(seen.last_millis),
                        callers_near,
                    });
                }
            }
        }
        report.suspect.sort_by(|a, b| (b.elsewhere, &a.sector).cmp(&(a.elsewhere, &b.sector)));
        report.missing.sort_by(|a, b| (b.queries, &a.esrd).cmp(&(a.queries, &b.esrd)));
        report
    }
}

fn place(evidence: &Evidence) -> Point {
    Point { latitude: evidence.latitude.into(), longitude: evidence.longitude.into() }
}

/// How far outside `area` each caller is whose circle clearly misses it, nearest first.
fn misses(area: Wedge, callers: &[Evidence]) -> Vec<f64> {
    let area = Wedge { opening: area.opening.max(LEAST_OPENING), ..area };
    let miss = |caller: &Evidence| {
        Some(area.metres_from(place(caller))).filter(|&metres| metres > f64::from(caller.radius_m) + 0.1 * area.outer_m)
    };
    sorted(callers.iter().filter_map(miss))
}

fn judge(sector: Name, area: Wedge, callers: &[Evidence], min_callers: usize) -> Option<Suspect> {
    // A fix as large as the sector says nothing about it.
    let callers: Vec<Evidence> =
        callers.iter().copied().filter(|caller| f64::from(caller.radius_m) <= area.outer_m.max(200.0) / 2.0).collect();
    let outside = Some(&callers).filter(|callers| callers.len() >= min_callers).map(|callers| misses(area, callers))?;
    if outside.len() < min_callers || (outside.len() as f64) < SUSPECT_SHARE * callers.len() as f64 {
        return None;
    }
    let centre = middle(&callers)?;
    let azimuth = area.origin.course_to(centre).0.round() % 360.0;
    let reach = percentile(&sorted(callers.iter().map(|caller| area.origin.metres_to(place(caller)))), 0.9)?;
    let range = (reach / 100.0).ceil() * 100.0;
    let centroid_offset = area.origin.metres_to(area.covering_circle(Confidence::NINETY).centre);
    let tower = rounded(centre.travel(area.azimuth + 180.0, centroid_offset));
    let near = percentile(&sorted(callers.iter().map(|caller| area.origin.metres_to(place(caller)))), 0.1)?;
    let options = [
        Some((Suggestion::Azimuth(azimuth), Wedge { azimuth, ..area })),
        // A longer range covers anything in front of the tower, but is the cause only if callers begin near it.
        (near < 0.55 * reach).then_some((Suggestion::RangeM(range), Wedge { outer_m: range, ..area })),
        Some((Suggestion::Position(tower), Wedge { origin: tower, ..area })),
    ];
    let tried: Vec<(Suggestion, usize)> =
        options.into_iter().flatten().map(|(suggestion, area)| (suggestion, misses(area, &callers).len())).collect();
    // Moving the tower can mimic the other two, so the simplest change that does about as well is preferred.
    let fewest = tried.iter().map(|&(_, left)| left).min()?;
    let (suggestion, elsewhere_after) = tried.into_iter().find(|&(_, left)| left <= fewest + callers.len() / 10)?;
    Some(Suspect {
        sector,
        callers: callers.len(),
        elsewhere: outside.len(),
        median_miss_m: percentile(&outside, 0.5)? as u32,
        suggestion,
        elsewhere_after,
    })
}

/// The median east and north, which a few wild fixes do not move.
fn middle(callers: &[Evidence]) -> Option<Point> {
    let origin = place(callers.first()?);
    let (east, north): (Vec<f64>, Vec<f64>) = callers.iter().map(|caller| origin.project(place(caller))).unzip();
    Some(origin.offset(percentile(&sorted(east), 0.5)?, percentile(&sorted(north), 0.5)?))
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

fn rounded(point: Point) -> Point {
    Point { latitude: (point.latitude * 1e4).round() / 1e4, longitude: (point.longitude * 1e4).round() / 1e4 }
}

impl Report {
    /// The header, and a row for each finding.
    pub fn table(&self) -> Vec<Vec<String>> {
        let suspect = self.suspect.iter().map(|each| {
            let suggestion = match each.suggestion {
                Suggestion::Azimuth(degrees) => format!("azimuth {degrees}"),
                Suggestion::RangeM(metres) => format!("range {metres} m"),
                Suggestion::Position(tower) => format!("tower at {}, {}", tower.latitude, tower.longitude),
            };
            let evidence =
                format!("{} of {} callers, typically {} m outside", each.elsewhere, each.callers, each.median_miss_m);
            [
                each.sector.to_string(),
                "callers elsewhere".to_owned(),
                evidence,
                format!("{suggestion} (leaves {} outside)", each.elsewhere_after),
            ]
        });
        let missing = self.missing.iter().map(|each| {
            let near = each
                .callers_near
                .map(|point| format!("; its callers are near {}, {}", point.latitude, point.longitude))
                .unwrap_or_default();
            [
                each.esrd.to_string(),
                "not in the table".to_owned(),
                format!("last asked for at {:.0}; queries: {}", each.last_asked, each.queries),
                format!("add it{near}"),
            ]
        });
        std::iter::once(["Sector", "Finding", "Evidence", "Suggestion"].map(str::to_owned))
            .chain(suspect)
            .chain(missing)
            .map(Vec::from)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::summary;
    use super::*;
    use crate::model::Delivered;

    const TABLE: Wedge = Wedge {
        origin: Point { latitude: 45.0, longitude: -75.0 },
        inner_m: 0.0,
        outer_m: 2000.0,
        azimuth: 90.0,
        opening: 65.0,
    };

    /// Forty queries from `callers` callers spread evenly over `real`, a third of a circle.
    fn report(label: &str, real: Wedge, callers: u32) -> Report {
        let mut tally = Tally::default();
        for n in 0..40_u32 {
            let at = real.origin.travel(
                real.azimuth - 57.0 + f64::from(n * 17 % 40) * 2.9,
                real.outer_m * (f64::from(n + 1) / 40.0).sqrt(),
            );
            let evidence =
                Some(Evidence { latitude: at.latitude as f32, longitude: at.longitude as f32, radius_m: 50.0 });
            tally.add(Summary {
                sector: Some(label.into()),
                caller: n % callers,
                evidence,
                ..summary(0, "a", Delivered::Handset, 50)
            });
        }
        tally.report(Time::default(), Time::default(), DEFAULT_MIN_CALLERS, |label| (label == "known").then_some(TABLE))
    }

    #[test]
    fn each_kind_of_error_gets_its_own_suggestion() {
        let suggestion = |real| report("known", real, 40).suspect.first().map(|suspect| suspect.suggestion);
        assert_eq!(suggestion(TABLE), None);
        assert!(matches!(suggestion(Wedge { azimuth: 210.0, ..TABLE }), Some(Suggestion::Azimuth(200.0..220.0))));
        assert!(matches!(suggestion(Wedge { outer_m: 6000.0, ..TABLE }), Some(Suggestion::RangeM(5500.0..6100.0))));
        let tower = TABLE.origin.travel(90.0, 9000.0);
        assert!(
            matches!(suggestion(Wedge { origin: tower, ..TABLE }), Some(Suggestion::Position(found)) if found.metres_to(tower) < 200.0)
        );
    }

    #[test]
    fn a_few_callers_condemn_nothing_and_an_unknown_esrd_is_listed() {
        assert!(report("known", Wedge { azimuth: 270.0, ..TABLE }, 4).suspect.is_empty());
        let missing = report("6135110099", TABLE, 40).missing.remove(0);
        assert_eq!((missing.esrd.as_str(), missing.queries), ("6135110099", 40));
        assert_eq!(TABLE.metres_from(missing.callers_near.unwrap()), 0.0);
    }
}
