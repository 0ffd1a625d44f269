//! Looking a dossier over after each change and at each deadline: what is news, and what can be forgotten.

use std::sync::Arc;
use std::time::Duration;

use super::index::Key;
use super::settings::{Phase, Rules, Settings};
use super::table::{Held, Table};
use crate::model::{Call, Event, Fact, Identity, Likeness, Step, Time, Token};

/// How often to look again while the mate may still hold what is over here.
const RECHECK: Duration = Duration::from_secs(1);
/// A mate that reads a row says so within this time, or else does not use the row.
pub(super) const MARK_WITHIN: Duration = Duration::from_secs(5);
/// The most that one dossier holds of the facts that shape calls, and again of the others.
const DOSSIER_LIMIT: usize = 128;

/// A call has begun or is over, as told here or at the mate.
#[derive(Clone)]
pub struct News {
    pub call: Arc<Call>,
    pub released: bool,
}

/// What this node knows of what its mate knows.
#[derive(Default)]
pub(super) struct MateView {
    /// This node holds every fact that the mate had at this time.
    pub(super) caught_up: Time,
    /// Of our rows in the database, the mate may have used those up to `seen`, and has journalled those up to `kept`.
    pub(super) seen: i64,
    pub(super) kept: i64,
    /// When that was last read.
    pub(super) read: Time,
}

impl MateView {
    fn may_know(&self, held: &Held, last_written: Time) -> bool {
        let may_have_read =
            held.row.is_some_and(|row| row.first_sequence <= self.seen || self.read < last_written + MARK_WITHIN);
        held.offered || may_have_read
    }

    fn has(&self, held: &Held) -> bool {
        held.acknowledged || held.row.is_some_and(|row| row.sequence <= self.kept)
    }
}

pub(super) struct Review<'a> {
    pub(super) table: &'a mut Table,
    pub(super) rules: &'a Rules,
    /// `None` for a node that runs alone.
    pub(super) mate: Option<&'a MateView>,
    pub(super) now: Time,
}

/// A dossier, as a review left it.
#[derive(Default)]
pub(super) struct Reviewed {
    pub(super) calls: Vec<Call>,
    pub(super) news: Vec<News>,
    pub(super) facts: Vec<Arc<Fact>>,
}

impl Review<'_> {
    /// Reviews the dossier of one fact. Only a `sweep` forgets, as a change may be the first of several.
    pub(super) fn run(&mut self, id: Token, sweep: bool) -> Reviewed {
        let Some(seed) = self.table.held.get(&id).map(|held| Arc::clone(&held.fact)) else {
            return Reviewed::default();
        };
        let (dossier, keys) = self.table.index.dossier([&seed]);
        let (calls, facts) = (dossier.calls(self.rules), dossier.facts());
        let news = calls.iter().flat_map(|call| self.announce(call, facts)).collect();
        let mut due = self.now + self.rules.settings.expiry / 4;
        for (doomed, at) in self.doomed(&calls, facts) {
            if sweep && at <= self.now {
                self.table.forget(doomed, self.now);
            } else {
                due = due.min(at);
            }
        }
        let changes = calls.iter().map(|call| self.rules.settings.gone_at(call)).filter(|&at| at > self.now);
        let due = changes.fold(due, Time::min).max(self.now + RECHECK);
        for fact in facts {
            self.keep(fact.id, due);
        }
        self.trim(facts);
        if !sweep {
            self.table.watchers.ring(keys);
        }
        Reviewed { facts: facts.to_vec(), calls, news }
    }

    /// Drops the oldest calls beyond `calls.max`. Their keys stay out of use, as the callers may still be on the line.
    pub(super) fn evict(&mut self) {
        while self.table.calls.len() > self.rules.settings.max
            && let Some((_, oldest)) = self.table.calls.pop_first()
        {
            let Some(Event::Told { handle, .. }) = self.table.held.get(&oldest).map(|held| &held.fact.event) else {
                continue;
            };
            let (handle, index) = (*handle, &self.table.index);
            let calls = index.dossier(index.get(Key::Anchor(handle))).0.calls(self.rules);
            let anchors = calls.iter().filter(|call| call.anchors.contains(&handle)).flat_map(|call| &call.anchors);
            let facts = anchors.flat_map(|&anchor| index.get(Key::Anchor(anchor)));
            let doomed: Vec<Token> = facts.filter(|fact| !holds_key(fact)).map(|fact| fact.id).collect();
            doomed.into_iter().for_each(|id| self.table.forget(id, self.now));
            self.table.evicted += 1;
        }
    }

    fn announce(&mut self, call: &Call, facts: &[Arc<Fact>]) -> Vec<News> {
        let gives_handle = |fact: &&Arc<Fact>| {
            let Event::Told { handle: id, .. } = fact.event else { return false };
            call.handles.iter().any(|handle| (handle.id, handle.at) == (id, fact.at))
        };
        let (over, mut counts) = (call.released.is_some(), self.rules.settings.phase(call, self.now) != Phase::Gone);
        let mut before = Vec::new();
        for fact in facts.iter().filter(gives_handle) {
            let Some(held) = self.table.held.get_mut(&fact.id) else { continue };
            before.push(held.announced_over.replace(over));
            if std::mem::take(&mut counts) {
                self.table.calls.insert(held.serial, fact.id);
            } else {
                self.table.calls.remove(&held.serial);
            }
        }
        let began = !before.is_empty() && before.iter().all(Option::is_none);
        let ended = over && (began || before.contains(&Some(false)));
        let news = [began.then_some(false), ended.then_some(true)].into_iter().flatten();
        news.map(|released| News { call: Arc::new(call.clone()), released }).collect()
    }

    /// Each fact that has a time to go, with that time. Facts that shape calls go all together, because half of
    /// them could make another call than the whole did. Keys and positions go sooner.
    fn doomed(&self, calls: &[Call], facts: &[Arc<Fact>]) -> Vec<(Token, Time)> {
        let settings = &self.rules.settings;
        let held = || facts.iter().filter_map(|fact| self.table.held.get(&fact.id));
        let shaping = || held().filter(|held| held.fact.shapes_calls());
        // While a release is unwritten, a mate that comes back finds only the beginning of the call in the database.
        let written = |held: &Held| {
            if self.table.unwritten.contains_key(&held.serial) { Some(self.now) } else { Some(held.row?.at) }
        };
        let last_written = shaping().filter_map(written).max().unwrap_or_default();
        let last_learned = shaping().map(|held| held.learned).max().unwrap_or_default();
        let unknown = |held: &Held| self.mate.is_none_or(|mate| !mate.may_know(held, last_written));
        // The mate has all that ended the call, and had no word of its going on.
        let agreed_over = |at: Time| {
            self.mate.is_none_or(|mate| mate.caught_up > at.max(last_learned) && shaping().all(|held| mate.has(held)))
        };
        let when = |settled: bool, at: Time| at.max(if settled { last_learned + RECHECK } else { self.now + RECHECK });

        let announced = || calls.iter().filter(|call| call.is_announced());
        let last_end = announced().map(|call| call.ends).max().unwrap_or_default();
        let needed = needed_until(calls, facts, settings)
            .max(self.hides_earlier_holder_until(facts))
            .max(self.awaits_mates_leg_until(calls, facts));
        let all_go = when(shaping().all(unknown) || agreed_over(last_end), needed);
        let goes = |held: &Held| match &held.fact.event {
            Event::Keyed { handle, .. } => {
                let users = announced().filter(|call| call.anchors.contains(handle));
                let rests_from = users.map(|call| call.keys_rest_from).max()?;
                Some(when(unknown(held) || agreed_over(rests_from), rests_from + settings.key_rest))
            }
            // An answer that names a serving node bears on which release counts.
            Event::Located { account, .. } if account.serving.is_some() => None,
            Event::Located { .. } | Event::Reported { .. } => {
                let at = held.fact.at;
                let could_own = |call: &&Call| call.began <= at + settings.key_rest && at < settings.gone_at(call);
                let gone = calls.iter().filter(could_own).map(|call| settings.gone_at(call)).max()?;
                // An earlier call's report can be what ties a live call's legs together.
                let reporter = held.fact.identity().filter(|_| matches!(held.fact.event, Event::Reported { .. }));
                let is_same = |name: &Identity| {
                    reporter.is_some_and(|who| self.rules.numbering.compare(name, who) == Likeness::Same)
                };
                let needs_it =
                    |call: &&Call| could_own(call) || (call.is_announced() && call.names.iter().any(is_same));
                let is_over = calls.iter().filter(needs_it).all(|call| call.released.is_some());
                is_over.then(|| gone.max(at + settings.key_rest))
            }
            _ => None,
        };
        held().map(|held| (held.fact.id, goes(held).map_or(all_go, |at| at.min(all_go)))).collect()
    }

    /// An upstream server's key must not lead back to an earlier caller whose release was lost, so the fact that it
    /// passed on is kept until that call would have expired.
    fn hides_earlier_holder_until(&self, facts: &[Arc<Fact>]) -> Time {
        let passed_on = |fact: &&Arc<Fact>| {
            let is_earlier = |other: &Arc<Fact>| {
                other.at < fact.at && other.account().is_some() && facts.iter().all(|own| own.id != other.id)
            };
            let key = fact.account().and_then(|account| account.esrk);
            key.is_some_and(|key| self.table.index.get(Key::Esrk(key)).iter().any(is_earlier))
        };
        facts.iter().rfind(passed_on).map(|fact| fact.at + self.rules.settings.expiry).unwrap_or_default()
    }

    /// A release that closed no leg here may be for one that the mate was told of, and has had no way to pass on.
    /// Without it, that leg would come to stand for a call that is up.
    fn awaits_mates_leg_until(&self, calls: &[Call], facts: &[Arc<Fact>]) -> Time {
        let (Some(mate), settings) = (self.mate, &self.rules.settings) else { return Time::default() };
        let is_stray = |fact: &&Arc<Fact>| {
            let Event::Told { step: Step::Release, account, .. } = &fact.event else { return false };
            let closes = |call: &Call| {
                fact.at <= settings.found_until(call)
                    && call.reporters.iter().any(|&(reporter, began)| reporter == account.reporter && began <= fact.at)
            };
            mate.caught_up <= fact.at && !calls.iter().any(closes)
        };
        facts.iter().rfind(is_stray).map(|fact| fact.at + settings.expiry).unwrap_or_default()
    }

    fn keep(&mut self, id: Token, due: Time) {
        let Some(held) = self.table.held.get(&id) else { return };
        // A long call's row must be written again before it expires.
        if held.row.is_some_and(|row| self.now.since(row.at) > self.rules.settings.expiry / 2) {
            self.table.unwritten.insert(held.serial, id);
        }
        if held.due <= self.now || due < held.due {
            self.table.schedule(id, due);
        }
    }

    /// One handset can dial without end. Its oldest facts then make room.
    fn trim(&mut self, facts: &[Arc<Fact>]) {
        if facts.len() <= DOSSIER_LIMIT {
            return;
        }
        for shaping in [true, false] {
            let such = facts.iter().rev().filter(|fact| fact.shapes_calls() == shaping && !holds_key(fact));
            such.skip(DOSSIER_LIMIT).for_each(|fact| self.table.forget(fact.id, self.now));
        }
    }
}

fn holds_key(fact: &Fact) -> bool {
    matches!(&fact.event, Event::Keyed { .. }) || matches!(&fact.event, Event::Used { keys, .. } if !keys.is_empty())
}

/// When no call, bearer or key needs the dossier any more, and no fact in it can still be waiting for its call.
fn needed_until(calls: &[Call], facts: &[Arc<Fact>], settings: &Settings) -> Time {
    let by_call = |call: &Call| {
        let has_key = facts
            .iter()
            .any(|fact| matches!(&fact.event, Event::Keyed { handle, .. } if call.anchors.contains(handle)));
        let rests = if has_key { call.keys_rest_from + settings.key_rest } else { Time::default() };
        settings.gone_at(call).max(rests).max(call.bearers_end + settings.linger)
    };
    let last_found = calls.iter().map(|call| settings.found_until(call)).max().unwrap_or_default();
    let by_fact = |fact: &Arc<Fact>| match &fact.event {
        Event::Used { .. } => fact.at + settings.key_rest + settings.bid_step(),
        Event::Keyed { handle, .. } if !calls.iter().any(|call| call.anchors.contains(handle)) => {
            fact.at + settings.memory()
        }
        Event::Reported { .. } | Event::Told { .. } | Event::Deleted { .. } if fact.at >= last_found => {
            fact.at + settings.expiry
        }
        _ => fact.at + settings.key_rest.min(settings.linger),
    };
    calls.iter().map(by_call).chain(facts.iter().map(by_fact)).max().unwrap_or_default()
}
