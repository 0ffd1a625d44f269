//! How many of its callers each sector's circle holds, which sectors the table has wrong, and which it lacks.
//!
//! Callers are judged against the table as it is now, so a sector that has been corrected leaves the report.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

pub use super::remedy::Suggestion;
use super::remedy::{self, Suspect, TooLong};
use crate::geo::{Point, whole_metres};
use crate::model::{Coverage, Evidence, Name, SectorName, Summary, Time};

pub const DEFAULT_MIN_CALLERS: usize = 5;
const MAX_CALLERS_PER_SECTOR: usize = 400;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub since: Time,
    pub until: Time,
    pub suspect: Vec<Suspect>,
    pub too_long: Vec<TooLong>,
    pub missing: Vec<Missing>,
    pub missing_cells: Vec<Missing>,
    /// Those with the most callers too few inside come first.
    pub sectors: Vec<Share>,
}

#[derive(Debug, Serialize)]
pub struct Share {
    pub sector: Name,
    /// Distinct callers with a good fix early in their call.
    pub callers: usize,
    pub inside: usize,
    /// From 0 to 1.
    pub share: f64,
    pub radius_m: u32,
    pub calibrated: bool,
}

#[derive(Debug, Serialize)]
pub struct Missing {
    #[serde(flatten)]
    pub label: SectorName,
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
    /// Whether any query went by this name, and not only by another that the table had.
    served: bool,
    /// What a sender gave it as, when the table lacked it.
    unlisted: Option<SectorName>,
    /// One fix a caller, so that one caller's rebids cannot condemn a sector.
    callers: BTreeMap<u32, Evidence>,
}

impl Tally {
    pub fn add(&mut self, summary: Summary) {
        let unlisted =
            summary.unlisted.iter().map(SectorName::text).filter(|&label| Some(label) != summary.sector.as_ref());
        // The first release recorded an ESRD of zeros as the name of any sector that had one.
        for label in summary.sector.iter().filter(|&label| label != "0000000000").chain(unlisted) {
            let seen = self.0.entry(label.clone()).or_default();
            (seen.queries, seen.last_millis) = (seen.queries + 1, summary.at_millis);
            seen.served |= Some(label) == summary.sector.as_ref();
            if seen.unlisted.is_none() {
                seen.unlisted = summary.unlisted.iter().find(|name| name.text() == label).cloned();
            }
            seen.callers.extend(summary.evidence.map(|evidence| (summary.caller, evidence)));
            // The key is a hash, so what stays is a fair sample.
            if seen.callers.len() > MAX_CALLERS_PER_SECTOR {
                seen.callers.pop_last();
            }
        }
    }

    /// The good fixes of one sector's callers.
    pub fn callers(&self, label: &str) -> Vec<Evidence> {
        self.0.get(label).iter().flat_map(|seen| seen.callers.values().copied()).filter(Evidence::is_good).collect()
    }

    pub fn report(
        &self,
        since: Time,
        until: Time,
        min_callers: usize,
        look_up: impl Fn(&str) -> Option<Coverage>,
    ) -> Report {
        let mut report = Report { since, until, ..Report::default() };
        for (label, seen) in &self.0 {
            let callers: Vec<Evidence> = seen.callers.values().copied().collect();
            let Some(Coverage { sector, area, circle }) = look_up(label) else {
                // Nothing states the kind of a sector that has since left the table, or in a record of format 1.
                let by_its_form = || match label.bytes().all(|byte| byte.is_ascii_digit()) {
                    true => SectorName::Esrd(label.clone()),
                    false => SectorName::CellId(label.clone()),
                };
                let label = seen.unlisted.clone().unwrap_or_else(by_its_form);
                let list = match label {
                    SectorName::Esrd(_) => &mut report.missing,
                    SectorName::CellId(_) => &mut report.missing_cells,
                };
                let (last_asked, callers_near) =
                    (Time::from_millis(seen.last_millis), remedy::middle(&callers).map(remedy::rounded));
                list.push(Missing { label, queries: seen.queries, last_asked, callers_near });
                continue;
            };
            if !seen.served {
                continue;
            }
            let (good, calibrated) = (self.callers(label), sector.calibrated.is_some());
            report.suspect.extend(remedy::suspect(label, area, &callers, min_callers));
            // A calibrated circle owes nothing to the range.
            report.too_long.extend(remedy::too_long(label, area, &good, min_callers).filter(|_| !calibrated));
            let inside = good.iter().filter(|caller| caller.is_inside(circle)).count();
            report.sectors.extend((!good.is_empty()).then(|| Share {
                sector: label.clone(),
                callers: good.len(),
                inside,
                share: inside as f64 / good.len() as f64,
                radius_m: whole_metres(circle.radius_m),
                calibrated,
            }));
        }
        report.suspect.sort_by(|a, b| (b.elsewhere, &a.sector).cmp(&(a.elsewhere, &b.sector)));
        report.too_long.sort_by(|a, b| (b.callers, &a.sector).cmp(&(a.callers, &b.sector)));
        for list in [&mut report.missing, &mut report.missing_cells] {
            list.sort_by(|a, b| (b.queries, &a.label).cmp(&(a.queries, &b.label)));
        }
        report.sectors.sort_by_key(|each| (10 * each.inside as i64 - 9 * each.callers as i64, each.sector.clone()));
        report
    }
}

impl Report {
    /// The header, and a row for each finding.
    pub fn table(&self) -> Vec<Vec<String>> {
        let place = |point: Point| format!("{}, {}", point.latitude, point.longitude);
        let row = |sector: &Name, finding: &str, evidence, suggestion| {
            vec![sector.to_string(), finding.to_owned(), evidence, suggestion]
        };
        let suspect = self.suspect.iter().map(|each| {
            let suggestion = match each.suggestion {
                Suggestion::Azimuth(degrees) => format!("azimuth {degrees}"),
                Suggestion::RangeM(metres) => format!("range {metres} m"),
                Suggestion::Beamwidth(degrees) => format!("beamwidth {degrees}"),
                Suggestion::AzimuthAndRangeM(degrees, metres) => format!("azimuth {degrees} and range {metres} m"),
                Suggestion::Position(tower) => format!("tower at {}", place(tower)),
            };
            let doubt =
                each.or_tower.map(|tower| format!("; none is near the site, which would also fit at {}", place(tower)));
            let evidence =
                format!("{} of {} callers, typically {} m outside", each.elsewhere, each.callers, each.median_miss_m);
            let suggestion =
                format!("{suggestion} (leaves {} outside){}", each.elsewhere_after, doubt.unwrap_or_default());
            row(&each.sector, "callers elsewhere", evidence, suggestion)
        });
        let too_long = self.too_long.iter().map(|each| {
            let evidence = format!(
                "nine in ten of {} callers are within {} m, and the range is {} m",
                each.callers, each.reach_m, each.range_m
            );
            row(
                &each.sector,
                "range far too long",
                evidence,
                format!("range {} m, or `gmlc cells calibrate`", each.suggested_range_m),
            )
        });
        let missing = self.missing.iter().chain(&self.missing_cells).map(|each| {
            let near =
                each.callers_near.map(|point| format!("; its callers are near {}", place(point))).unwrap_or_default();
            let evidence = format!("last asked for at {:.0}; queries: {}", each.last_asked, each.queries);
            row(each.label.text(), "not in the table", evidence, format!("add it{near}"))
        });
        let header = ["Sector", "Finding", "Evidence", "Suggestion"].map(str::to_owned).to_vec();
        std::iter::once(header).chain(suspect).chain(too_long).chain(missing).collect()
    }

    /// The header, and a row for each of the `most` sectors that do worst.
    pub fn shares(&self, most: usize) -> Vec<Vec<String>> {
        let row = |each: &Share| {
            let [sector, circle] =
                [each.sector.as_str(), if each.calibrated { "calibrated" } else { "by range" }].map(str::to_owned);
            vec![
                sector,
                each.callers.to_string(),
                each.inside.to_string(),
                format!("{:.1}", each.share * 100.0),
                each.radius_m.to_string(),
                circle,
            ]
        };
        let header = ["Sector", "Callers", "Inside", "Inside %", "Radius m", "Circle"].map(str::to_owned).to_vec();
        std::iter::once(header).chain(self.sectors.iter().take(most).map(row)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::summary;
    use super::*;
    use crate::geo::Wedge;
    use crate::model::{Delivered, Sector};

    const TABLE: Wedge = Wedge {
        origin: Point { latitude: 45.0, longitude: -75.0 },
        inner_m: 0.0,
        outer_m: 2000.0,
        azimuth: 90.0,
        opening: 120.0,
    };

    /// Forty queries from `callers` callers spread evenly over `real`.
    fn report(label: &str, real: Wedge, callers: u32) -> Report {
        let mut tally = Tally::default();
        for n in 0..40_u32 {
            let at = real.origin.travel(
                real.azimuth + real.opening * (f64::from(n * 17 % 40) - 19.5) / 41.0,
                real.outer_m * (f64::from(n + 1) / 40.0).sqrt(),
            );
            let evidence =
                Some(Evidence { latitude: at.latitude as f32, longitude: at.longitude as f32, radius_m: 50.0 });
            tally.add(Summary {
                sector: Some(label.into()),
                caller: n % callers,
                unlisted: ["001-01-999", "6135110900"].map(|cell| SectorName::CellId(cell.into())).into(),
                evidence,
                ..summary(0, "a", Delivered::Handset, 50)
            });
        }
        let listed = Coverage::of(Sector::bare(TABLE).into(), 120.0);
        tally.report(Time::default(), Time::default(), DEFAULT_MIN_CALLERS, |label| {
            (label == "known").then(|| listed.clone())
        })
    }

    #[test]
    fn nobody_is_told_to_add_an_esrd_of_zeros() {
        let named = |label| serde_json::to_string(&report(label, TABLE, 40)).unwrap().contains(label);
        assert_eq!(["6135110777", "0000000000"].map(named), [true, false]);
    }

    #[test]
    fn each_kind_of_error_gets_its_own_suggestion() {
        let suggestion = |real| report("known", real, 40).suspect.first().map(|suspect| suspect.suggestion);
        assert_eq!(suggestion(TABLE), None);
        assert!(matches!(suggestion(Wedge { azimuth: 210.0, ..TABLE }), Some(Suggestion::Azimuth(200.0..220.0))));
        assert!(matches!(suggestion(Wedge { outer_m: 6000.0, ..TABLE }), Some(Suggestion::RangeM(5500.0..6100.0))));
        assert_eq!(suggestion(Wedge { opening: 360.0, ..TABLE }), Some(Suggestion::Beamwidth(360.0)));
        let twice_wrong = suggestion(Wedge { azimuth: 210.0, outer_m: 6000.0, ..TABLE });
        assert!(
            matches!(twice_wrong, Some(Suggestion::AzimuthAndRangeM(195.0..225.0, 5500.0..6100.0))),
            "{twice_wrong:?}"
        );
        let tower = TABLE.origin.travel(0.0, 9000.0);
        assert!(
            matches!(suggestion(Wedge { origin: tower, ..TABLE }), Some(Suggestion::Position(found)) if found.metres_to(tower) < 200.0)
        );
    }

    #[test]
    fn far_callers_in_the_beam_get_a_longer_range_unless_no_cell_reaches_so_far() {
        let ahead = |metres| {
            report("known", Wedge { origin: TABLE.origin.travel(90.0, metres), ..TABLE }, 40).suspect.remove(0)
        };
        assert!(matches!(
            ahead(9000.0),
            Suspect { suggestion: Suggestion::RangeM(10_000.0..11_000.0), or_tower: Some(_), .. }
        ));
        assert!(matches!(ahead(40_000.0).suggestion, Suggestion::Position(_)));
    }

    #[test]
    fn a_right_sector_holds_nine_in_ten_and_one_three_times_too_long_is_named() {
        let right = report("known", TABLE, 40);
        assert!(right.too_long.is_empty() && (34..=38).contains(&right.sectors[0].inside), "{right:?}");
        let small = Wedge { outer_m: 600.0, ..TABLE };
        assert_eq!(report("known", small, 40).too_long[0].suggested_range_m, 900.0);
        assert!(report("known", small, 9).too_long.is_empty());
    }

    #[test]
    fn a_few_callers_condemn_nothing_and_an_unknown_esrd_is_listed() {
        assert!(report("known", Wedge { azimuth: 270.0, ..TABLE }, 4).suspect.is_empty());
        let report = report("6135110099", TABLE, 40);
        let json = serde_json::to_value(&report).unwrap();
        assert_eq!([&json["missing"][0]["esrd"], &json["missing_cells"][0]["cell_id"]], ["6135110099", "001-01-999"]);
        assert_eq!((report.missing.len(), &json["missing_cells"][1]["cell_id"]), (1, &"6135110900".into()));
        assert_eq!((report.missing[0].queries, TABLE.metres_from(report.missing[0].callers_near.unwrap())), (40, 0.0));
    }
}
