//! Which audit records are one call. Every list of calls, and every report on them, comes from here.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::call::CallRecord;
use crate::model::{Class, Digits, Entry, Identity, Name, Numbering, Outcome, Record, Time, Token};

/// A call that nobody has released is taken to be over after this long with no record.
pub(super) const LONGEST_SILENCE: Duration = Duration::from_secs(4 * 3600);
/// Records of one handset that no id ties together are one call if they are this close.
const SAME_CALL: Duration = Duration::from_secs(30 * 60);
/// The reports of one call's start, by its handset, its ALI and to each node, are this close. So are those of its end.
const SAME_EVENT: Duration = Duration::from_secs(75);
/// Thousands may share a substitute number, so only its latest calls are tried.
const RECENT_CALLS: usize = 32;

/// Takes records in order of time, and gives each call once nothing more can join it.
pub(super) struct Collator {
    numbering: Numbering,
    /// In order of their first records. Each is known by its place, counted from the first call of all.
    open: VecDeque<Open>,
    closed: usize,
    by_id: HashMap<Token, usize>,
    by_name: HashMap<Digits, VecDeque<usize>>,
    now: Time,
}

#[derive(Default)]
struct Open {
    call: CallRecord,
    last: Time,
    /// The nodes that were told of its start.
    told: Vec<Name>,
}

/// What a record says of whose it is.
struct Clue {
    id: Option<Token>,
    identity: Identity,
    esrd: Option<Digits>,
    is_start: bool,
}

impl Collator {
    pub(super) fn new(numbering: Numbering) -> Self {
        let (by_id, by_name) = Default::default();
        Self { numbering, open: VecDeque::new(), closed: 0, by_id, by_name, now: Time::default() }
    }

    pub(super) fn push(&mut self, record: Record) {
        self.now = record.at;
        let Some(clue) = self.clue(&record.entry) else { return };
        let known = clue.id.and_then(|id| self.by_id.get(&id).copied());
        let place = known.or_else(|| self.of_handset(&clue, &record.node)).unwrap_or_else(|| {
            self.open
                .push_back(Open { call: CallRecord { began: record.at, ..Default::default() }, ..Open::default() });
            self.closed + self.open.len() - 1
        });
        let Open { call, last, told } = &mut self.open[place - self.closed];
        if let Some(id) = clue.id.filter(|_| known.is_none()) {
            self.by_id.insert(id, place);
            call.ids.push(id);
        }
        let identity = call.identity.joined(clue.identity);
        for name in names(identity).filter(|&name| names(call.identity).all(|known| known != name)) {
            self.by_name.entry(name).or_default().push_back(place);
        }
        told.extend(clue.is_start.then(|| record.node.clone()));
        (call.identity, call.esrd, *last) = (identity, call.esrd.or(clue.esrd), record.at);
        call.test |= self.numbering.is_test(&identity);
        call.add(record);
    }

    /// The oldest call, if no later record can join it. With `is_last` there are no later records.
    pub(super) fn pop(&mut self, is_last: bool) -> Option<CallRecord> {
        let Open { call, .. } = self.open.pop_front_if(|Open { call, last, .. }| {
            let may_be_up = call.ended.is_none() && !call.ids.is_empty();
            is_last || self.now.since(*last) > if may_be_up { LONGEST_SILENCE } else { SAME_CALL }
        })?;
        for id in &call.ids {
            self.by_id.remove(id);
        }
        for name in names(call.identity) {
            let Some(places) = self.by_name.get_mut(&name) else { continue };
            places.iter().position(|&place| place == self.closed).and_then(|at| places.remove(at));
            if places.is_empty() {
                self.by_name.remove(&name);
            }
        }
        self.closed += 1;
        Some(call)
    }

    /// `None` for what is no part of an emergency call.
    fn clue(&self, entry: &Entry) -> Option<Clue> {
        let (id, identity, esrd, is_start) = match entry {
            Entry::Call(event) => (Some(event.id), event.identity, event.esrd, !event.released),
            Entry::Route(route) => (Some(route.id), route.identity, route.esrd, true),
            Entry::Fix(fix) => (fix.call, fix.identity, fix.esrd, false),
            Entry::Query(query) if query.class != Some(Class::Emergency) => return None,
            Entry::Query(query) if matches!(query.outcome, Outcome::Refused(_)) => return None,
            // An ALI's test of its link is no bid, even if it names a real caller.
            Entry::Query(query) if query.test && !self.numbering.is_test(&query.target.identity) => return None,
            Entry::Query(query) => (query.call, query.target.identity, query.esrd(), false),
            Entry::Change { .. } | Entry::View { .. } | Entry::Outage(_) => return None,
        };
        (id.is_some() || !identity.is_empty()).then_some(Clue { id, identity, esrd, is_start })
    }

    /// The latest call of the same handset that a record can belong to.
    fn of_handset(&self, clue: &Clue, node: &Name) -> Option<usize> {
        let lists = names(clue.identity).filter_map(|name| self.by_name.get(&name));
        let places = lists.flat_map(|places| places.iter().rev().take(RECENT_CALLS)).copied();
        places.filter(|&place| self.may_join(&self.open[place - self.closed], clue, node)).max()
    }

    fn may_join(&self, Open { call, last, told }: &Open, clue: &Clue, node: &Name) -> bool {
        let is_elsewhere = call.esrd.zip(clue.esrd).is_some_and(|(ours, theirs)| ours != theirs);
        // Only the sector tells callers with one substitute number apart.
        let is_same = self.numbering.is_same(&call.identity, &clue.identity)
            || (!self.numbering.is_different(&call.identity, &clue.identity)
                && call.esrd.is_some()
                && call.esrd == clue.esrd);
        let silence = self.now.since(*last);
        let is_in_time = match (call.ended, clue.id) {
            (Some(_), Some(_)) => false,
            (Some(ended), None) => self.now.since(ended) <= SAME_EVENT,
            // A node that is told of a second start has heard of a redial. Its mate may only have taken the call over.
            (None, _) if clue.is_start => silence <= SAME_EVENT && !told.contains(node),
            (None, _) => silence <= if call.confirmed { SAME_CALL } else { SAME_EVENT },
        };
        is_same && !is_elsewhere && is_in_time
    }
}

fn names(Identity { number, imsi, imei }: Identity) -> impl Iterator<Item = Digits> {
    [number, imsi, imei].into_iter().flatten()
}

/// The calls that these records make, in the order in which they began.
pub(super) fn collate(mut records: Vec<Record>, numbering: &Numbering) -> Vec<CallRecord> {
    let mut collator = Collator::new(numbering.clone());
    records.sort_by_key(|record| (record.at, record.id));
    records.into_iter().for_each(|record| collator.push(record));
    std::iter::from_fn(|| collator.pop(true)).collect()
}
