//! When something was down, and how many calls got less for it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::call::CallRecord;
use super::search::Search;
use super::trail::Trail;
use crate::model::{Component, Entry, Failure, Name, OutageRecord, Record, Time};
use crate::store::{AuditFilter, Kinds, Result};

const PAGE: usize = 10_000;
/// A fault is noticed only when a request fails, so the calls of this long before an outage count for it.
const NOTICED_WITHIN: Duration = Duration::from_secs(10);
/// A node that has not reported to the database for this long is taken to be down.
const SILENT: Duration = Duration::from_secs(10);

/// Oldest first.
#[derive(Serialize)]
pub struct Report(Vec<Outage>);

#[derive(Serialize)]
struct Outage {
    /// The node that saw it.
    node: Name,
    #[serde(flatten)]
    record: OutageRecord,
    /// Those that began, or were bid on, while it lasted.
    calls: usize,
    got_less: usize,
}

impl Report {
    pub async fn read(trail: &mut Trail<'_>, (since, until): (Time, Time), now: Time) -> Result<Self> {
        let mut outages = recorded(trail).await?;
        for node in trail.db.nodes().await?.into_iter().filter(|node| node.stopped || now.since(node.seen) > SILENT) {
            let cause = if node.stopped { "it was stopped" } else { "it has not reported to the database since" };
            let (what, name) = (Component::Node, node.name.clone());
            let record = OutageRecord { what, name, since: node.seen, until: None, cause: cause.to_owned() };
            outages.push(Outage { node: node.name, record, calls: 0, got_less: 0 });
        }
        outages.sort_by_key(|outage| outage.record.since);
        end_with_their_nodes(&mut outages);
        outages.retain(|Outage { record, .. }| record.since < until && record.until.is_none_or(|end| end > since));

        let mut rest = &mut outages[..];
        while let Some((overlapping, period)) = take_overlapping(&mut rest, until) {
            // A call that began shortly before an outage may have been bid on during it.
            let first = (period.0 - Duration::from_secs(3600)).max(since);
            let search = Search { since: Some(first), until: Some(period.1), ..Search::default() };
            let count = |call: CallRecord| overlapping.iter_mut().for_each(|outage| outage.count(&call));
            trail.scan(&search, Kinds::OfCalls, count).await?;
        }
        Ok(Self(outages))
    }

    pub fn table(&self) -> Vec<Vec<String>> {
        let header = ["From (UTC)", "Until", "Seconds", "What", "Name", "Seen by", "Calls", "Got less", "Cause"];
        let row = |Outage { node, record, calls, got_less }: &Outage| {
            let OutageRecord { what, name, since, until, cause } = record;
            vec![
                format!("{since:.0}"),
                until.map_or("still down".to_owned(), |until| format!("{until:.0}")),
                until.map(|until| until.since(*since).as_secs().to_string()).unwrap_or_default(),
                what.to_string(),
                name.to_string(),
                node.to_string(),
                calls.to_string(),
                got_less.to_string(),
                cause.clone(),
            ]
        };
        [header.map(str::to_owned).into()].into_iter().chain(self.0.iter().map(row)).collect()
    }
}

/// An outage is recorded when it begins, and again when it ends.
async fn recorded(trail: &mut Trail<'_>) -> Result<Vec<Outage>> {
    let (mut filter, mut outages) = (AuditFilter { kinds: Kinds::Outages, ..AuditFilter::default() }, BTreeMap::new());
    loop {
        let page = trail.db.audit_page(&filter, false, PAGE).await?;
        let Some((last, _)) = page.last() else { return Ok(outages.into_values().collect()) };
        filter.after = Some(*last);
        for (_, body) in &page {
            match serde_json::from_str(body) {
                Ok(Record { node, entry: Entry::Outage(record), .. }) => {
                    let key = (record.since, node.clone(), record.what.word(), record.name.clone());
                    outages.insert(key, Outage { node, record, calls: 0, got_less: 0 });
                }
                _ => trail.unknown += 1,
            }
        }
    }
}

/// A node that dies records no end to the outages that it was watching.
fn end_with_their_nodes(outages: &mut [Outage]) {
    let mut next_stop: BTreeMap<Name, Time> = BTreeMap::new();
    for Outage { node, record, .. } in outages.iter_mut().rev() {
        match record.what {
            Component::Node => drop(next_stop.insert(node.clone(), record.since)),
            _ => record.until = record.until.or(next_stop.get(node).copied()),
        }
    }
}

/// The first outages, as far as they are close enough to be read in one pass, and their period.
fn take_overlapping<'a>(outages: &mut &'a mut [Outage], until: Time) -> Option<(&'a mut [Outage], (Time, Time))> {
    let since = outages.first()?.record.since;
    let (mut end, mut count) = (since, 0);
    while let Some(next) = outages.get(count).filter(|next| next.record.since <= end + super::collator::LONGEST_SILENCE)
    {
        (end, count) = (end.max(next.record.until.unwrap_or(until)), count + 1);
    }
    Some((outages.split_off_mut(..count)?, (since, end.min(until))))
}

impl Outage {
    fn count(&mut self, call: &CallRecord) {
        use Failure::{Ambiguous, Congested, NoCall, SystemFailure, TimedOut, Unreachable};
        let OutageRecord { what, since, until, .. } = self.record;
        let is_during = |time: Time| since - NOTICED_WITHIN <= time && until.is_none_or(|until| time < until);
        let (began, bids) = (is_during(call.began), || call.bids.iter().filter(|bid| is_during(bid.at)));
        if call.test || !(began || bids().next().is_some()) {
            return;
        }
        let missed = |causes: &[Failure]| bids().any(|bid| bid.no_fix.is_some_and(|cause| causes.contains(&cause)));
        self.calls += 1;
        self.got_less += usize::from(match what {
            Component::Backend | Component::DiameterPeer => {
                missed(&[Unreachable, SystemFailure, TimedOut, Congested])
                    || (began && call.bids.is_empty() && !call.is_located())
            }
            Component::E2Link => began && call.bids.is_empty(),
            Component::Node | Component::MateLink | Component::Database => missed(&[NoCall, Ambiguous]),
        });
    }
}
