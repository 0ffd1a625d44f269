//! Reading calls from the audit trail.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::Deserialize;

use super::call::CallRecord;
use super::collator::{Collator, LONGEST_SILENCE, collate};
use super::search::Search;
use crate::cells::Cells;
use crate::model::{CallEvent, Entry, FixRecord, Name, Numbering, QueryRecord, Record, RouteRecord, Time};
use crate::store::{AuditFilter, AuditKey, Db, Kinds, Mark, Result};

const PAGE: usize = 10_000;
const MARKS_PER_QUERY: usize = 200;
/// While one page is fetched, this many are parsed.
const PAGES_IN_HAND: usize = 2;

pub struct Trail<'a> {
    pub db: &'a mut Db,
    numbering: &'a Numbering,
    /// A command reads the cell table only if a call turns out to need it.
    cells: Option<Arc<Cells>>,
    /// Is told of each page's records, during a long read.
    pub progress: &'a (dyn Fn(usize) + Sync),
    /// Records that were skipped, as this release cannot read them.
    pub unknown: usize,
}

impl<'a> Trail<'a> {
    pub fn new(db: &'a mut Db, numbering: &'a Numbering, cells: Option<Arc<Cells>>) -> Self {
        Self { db, numbering, cells, progress: &|_| (), unknown: 0 }
    }

    pub async fn cells(&mut self) -> Result<Arc<Cells>> {
        if self.cells.is_none() {
            let cells = Cells::default();
            cells.install(&self.db.list().await?.items);
            self.cells = Some(cells.into());
        }
        Ok(self.cells.clone().unwrap_or_default())
    }

    /// Passes on each wanted call, oldest first.
    pub async fn find(&mut self, search: &Search, each: impl FnMut(CallRecord)) -> Result<()> {
        if search.marks.is_empty() {
            return self.scan(search, Kinds::OfCalls, each).await;
        }
        let records = self.records_around(search).await?;
        self.pass_on(collate(records, self.numbering), search, each).await
    }

    /// The same from every record of the period, or those of some kinds.
    pub(super) async fn scan(&mut self, search: &Search, kinds: Kinds, mut each: impl FnMut(CallRecord)) -> Result<()> {
        let (mut since, until) = widened(search);
        let (mut collator, mut pages) = (Collator::new(self.numbering.clone()), VecDeque::new());
        loop {
            while since < until && pages.len() <= PAGES_IN_HAND {
                let (text, end) = self.db.audit_bodies(kinds, since, until).await?;
                pages.push_back(tokio::task::spawn_blocking(move || parse(text.lines())));
                since = end;
            }
            let Some(page) = pages.pop_front() else { return Ok(()) };
            let (records, unknown) = page.await.map_err(std::io::Error::other)?;
            (self.progress)(records.len());
            self.unknown += unknown;
            records.into_iter().for_each(|record| collator.push(record));
            let is_last = since >= until && pages.is_empty();
            self.pass_on(std::iter::from_fn(|| collator.pop(is_last)).collect(), search, &mut each).await?;
        }
    }

    /// The records that have the search's first mark, and all that may be of the same calls.
    pub async fn records_around(&mut self, search: &Search) -> Result<Vec<Record>> {
        let (mut found, (since, until)) = (BTreeMap::new(), widened(search));
        let mut marks = search.marks.first().cloned().unwrap_or_default();
        let mut followed = BTreeSet::from_iter(marks.iter().copied());
        self.read(&marks, (since, until), &mut found).await?;
        let times = found.first_key_value().zip(found.last_key_value());
        let Some((first, last)) = times.map(|(first, last)| (first.0.0, last.0.0)) else { return Ok(Vec::new()) };
        // A key leads to a call, that to its handset, and that to the mate's id for the same call.
        for _ in 0..3 {
            marks = found.values().flat_map(Mark::of).filter(|&mark| followed.insert(mark)).collect();
            marks.sort_unstable();
            self.read(&marks, (first - LONGEST_SILENCE, last + LONGEST_SILENCE), &mut found).await?;
        }
        Ok(found.into_values().collect())
    }

    async fn read(
        &mut self,
        marks: &[Mark],
        period: (Time, Time),
        found: &mut BTreeMap<AuditKey, Record>,
    ) -> Result<()> {
        let alike = marks.chunk_by(|a, b| std::mem::discriminant(a) == std::mem::discriminant(b));
        for marks in alike.flat_map(|marks| marks.chunks(MARKS_PER_QUERY)) {
            let (since, until) = (Some(period.0), Some(period.1));
            let mut filter =
                AuditFilter { marks: marks.to_vec(), kinds: Kinds::OfCalls, since, until, ..AuditFilter::default() };
            loop {
                let page = self.db.audit_page(&filter, false, PAGE).await?;
                let new = page.iter().filter(|(key, _)| !found.contains_key(key));
                let (records, unknown) = parse(new.map(|(_, body)| body.as_str()));
                found.extend(records.into_iter().map(|record| ((record.at, record.id), record)));
                self.unknown += unknown;
                filter.after = page.last().map(|(key, _)| *key);
                if page.len() < PAGE {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn pass_on(
        &mut self,
        calls: Vec<CallRecord>,
        search: &Search,
        mut each: impl FnMut(CallRecord),
    ) -> Result<()> {
        for mut call in calls {
            // Release 0.2.0 recorded no PSAP for a call that had neither a route nor a bid.
            if let Some(esrd) = call.esrd.filter(|_| call.psap.is_none() && call.best.is_none()) {
                call.psap = self.cells().await?.listed(&esrd.to_string()).and_then(|sector| sector.psap.clone());
            }
            if search.wants(&call) {
                each(call);
            }
        }
        Ok(())
    }
}

/// The period with enough on each side to see its calls whole, and not to take an earlier call's end for a call.
fn widened(search: &Search) -> (Time, Time) {
    let until = search.until.map_or(Time::from_millis(i64::MAX), |until| until + LONGEST_SILENCE);
    (search.since.map_or(Time::default(), |since| since - LONGEST_SILENCE), until)
}

/// A [`Record`] of a call. That type must buffer every value to find its kind, and takes three times as long.
#[derive(Deserialize)]
struct Stored {
    at: Time,
    id: i64,
    node: Name,
    query: Option<Box<QueryRecord>>,
    call: Option<Box<CallEvent>>,
    route: Option<Box<RouteRecord>>,
    fix: Option<Box<FixRecord>>,
}

/// The records in order, and how many could not be read.
fn parse<'a>(bodies: impl Iterator<Item = &'a str>) -> (Vec<Record>, usize) {
    let record = |body| {
        let Stored { at, id, node, query, call, route, fix } = serde_json::from_str(body).ok()?;
        let entry = query.map(Entry::Query).or(call.map(Entry::Call)).or(route.map(Entry::Route));
        Some(Record { at, id, node, entry: entry.or(fix.map(Entry::Fix))? })
    };
    let mut count = 0;
    let mut records = Vec::from_iter(bodies.inspect(|_| count += 1).filter_map(record));
    records.sort_by_key(|record| (record.at, record.id));
    let unknown = count - records.len();
    (records, unknown)
}
