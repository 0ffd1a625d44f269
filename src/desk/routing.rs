//! How calls were routed.

use std::collections::BTreeMap;

use serde::Serialize;

use super::call::CallRecord;
use super::search::Search;
use super::trail::Trail;
use crate::model::{Name, Psap, RouteRecord, RoutedBy, Time};
use crate::store::{Kinds, Result};

#[derive(Serialize)]
pub struct Report {
    since: Time,
    until: Time,
    all: Counts,
    /// A call that had no PSAP is under an empty name.
    psaps: BTreeMap<Name, Counts>,
}

#[derive(Default, Serialize)]
struct Counts {
    calls: usize,
    fix: usize,
    sector: usize,
    coarse_fix: usize,
    default: usize,
    /// Of those routed by a fix, how many the tower alone would have sent elsewhere.
    sector_elsewhere: usize,
    /// Of the others, how many had a fix that did not route.
    fix_unused: usize,
}

impl Counts {
    fn add(&mut self, RouteRecord { route, fix, .. }: &RouteRecord) {
        self.calls += 1;
        match route.routed_by {
            RoutedBy::Fix => self.fix += 1,
            RoutedBy::Sector => self.sector += 1,
            RoutedBy::CoarseFix => self.coarse_fix += 1,
            RoutedBy::Default => self.default += 1,
        }
        self.sector_elsewhere += usize::from(route.overrules_sector());
        self.fix_unused += usize::from(fix.is_some() && !route.routed_by.is_by_position());
    }
}

impl Report {
    pub async fn read(trail: &mut Trail<'_>, (since, until): (Time, Time)) -> Result<Self> {
        let mut report = Self { since, until, all: Counts::default(), psaps: BTreeMap::new() };
        let search = Search { since: Some(since), until: Some(until), ..Search::default() };
        let count = |call: CallRecord| call.route.iter().filter(|_| !call.test).for_each(|route| report.add(route));
        trail.scan(&search, Kinds::Routes, count).await?;
        Ok(report)
    }

    fn add(&mut self, record: &RouteRecord) {
        self.all.add(record);
        self.psaps.entry(record.route.psap.as_deref().map(Psap::key).unwrap_or_default()).or_default().add(record);
    }

    pub fn table(&self) -> Vec<Vec<String>> {
        let header = [
            "PSAP",
            "Calls",
            "By fix",
            "By sector",
            "To default",
            "Tower would differ",
            "Fix not used",
            "By coarse fix",
        ];
        let row = |name: &str, counts: &Counts| {
            let Counts { calls, fix, sector, coarse_fix, default, sector_elsewhere, fix_unused } = counts;
            let counts =
                [calls, fix, sector, default, sector_elsewhere, fix_unused, coarse_fix].map(ToString::to_string);
            std::iter::once(name.to_owned()).chain(counts).collect()
        };
        let psaps = self.psaps.iter().map(|(name, counts)| row(if name.is_empty() { "(none)" } else { name }, counts));
        [header.map(str::to_owned).into(), row("All", &self.all)].into_iter().chain(psaps).collect()
    }
}
