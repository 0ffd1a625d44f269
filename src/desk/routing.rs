//! How calls were routed.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use crate::model::{Entry, Name, Psap, Record, RouteRecord, RoutedBy, Time};
use crate::store::{AuditFilter, Db, Result};

const PAGE: usize = 10_000;

#[derive(Serialize)]
pub struct Report {
    since: Time,
    until: Time,
    all: Counts,
    /// A call that had no PSAP is under an empty name.
    psaps: BTreeMap<Name, Counts>,
    /// Records that were skipped, as this release does not know their kind.
    #[serde(skip)]
    pub unknown: usize,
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
    /// A call that both nodes routed counts once, as it was routed first.
    pub async fn read(db: &mut Db, since: Time, until: Time) -> Result<Self> {
        let (mut report, mut seen) =
            (Self { since, until, all: Counts::default(), psaps: BTreeMap::new(), unknown: 0 }, HashSet::new());
        let mut filter =
            AuditFilter { routes_only: true, since: Some(since), until: Some(until), ..AuditFilter::default() };
        loop {
            let page = db.audit_page(&filter, false, PAGE).await?;
            let Some((last, _)) = page.last() else { return Ok(report) };
            filter.after = Some(*last);
            for (_, body) in &page {
                match serde_json::from_str(body) {
                    Ok(Record { entry: Entry::Route(record), .. }) if seen.insert(record.id) => report.add(&record),
                    Ok(_) => {}
                    Err(_) => report.unknown += 1,
                }
            }
        }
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
