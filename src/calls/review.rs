//! Looking a dossier over after each change and at each deadline: what is news, and what can be forgotten.

use std::sync::Arc;
use std::time::Duration;

use super::index::Key;
use super::limits::Limits;
use super::roster::Line;
use super::rules::{Callers, last_use};
use super::settings::{Policy, Settings};
use super::table::{Held, Table};
use crate::model::{Call, Event, Fact, Identity, Step, Time, Token};

/// How often to look again while the mate may still hold what is over here.
const RECHECK: Duration = Duration::from_secs(1);
/// A mate that reads a row says so within this time, or else does not use the row.
pub(super) const MARK_WITHIN: Duration = Duration::from_secs(5);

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
    pub(super) rules: &'a Policy,
    /// `None` for a node that runs alone.
    pub(super) mate: Option<&'a MateView>,
    pub(super) now: Time,
}

/// A dossier, as a review left it.
#[derive(Default)]
pub(super) struct Reviewed {
    pub(super) callers: Callers,
    pub(super) news: Vec<News>,
    pub(super) facts: Vec<Arc<Fact>>,
}

impl Review<'_> {
    /// Reviews the dossier of one fact. Only a `sweep` forgets, as a change may be the first of several.
    pub(super) fn run(&mut self, id: Token, sweep: bool) -> Reviewed {
        let Some(seed) = self.table.held.get(&id).map(|held| Arc::clone(&held.fact)) else {
            return Reviewed::default();
        };
        let (dossier, mut keys) = self.table.index.dossier([&seed]);
        let (callers, facts) = (dossier.callers(self.rules), dossier.facts());
        let news = callers.calls.iter().flat_map(|call| self.announce(call, facts)).collect();
        self.enrol(&callers.calls, facts);
        let mut due = self.now + self.rules.settings.expiry / 4;
        for (doomed, at) in self.doomed(&callers, facts) {
            if sweep && at <= self.now {
                self.table.forget(doomed, self.now);
            } else {
                due = due.min(at);
            }
        }
        let changes = callers.calls.iter().flat_map(|call| [call.ends(), self.rules.settings.gone_at(call)]);
        let due = changes.filter(|&at| at > self.now).fold(due, Time::min).max(self.now + RECHECK);
        for fact in facts {
            self.keep(fact.id, due);
        }
        self.limits().trim_dossier(&callers, facts);
        if !sweep {
            for Call { caller, handles, .. } in &callers.calls {
                keys.extend(handles.iter().filter_map(|handle| handle.esrk).map(Key::Esrk));
                keys.extend(
                    self.rules
                        .numbering
                        .substitute(&caller.identity)
                        .map(|label| Key::Label(label, caller.origin.sector())),
                );
            }
            self.table.watchers.ring(keys);
        }
        Reviewed { facts: facts.to_vec(), callers, news }
    }

    pub(super) fn limits(&mut self) -> Limits<'_> {
        Limits { table: self.table, rules: self.rules, now: self.now }
    }

    fn announce(&mut self, call: &Call, facts: &[Arc<Fact>]) -> Vec<News> {
        let (over, mut before) = (call.released.is_some(), Vec::new());
        for fact in facts.iter().filter(|fact| gives_handle(fact, call)) {
            before.extend(self.table.held.get_mut(&fact.id).map(|held| held.announced_over.replace(over)));
        }
        let began = !before.is_empty() && before.iter().all(Option::is_none);
        let ended = over && (began || before.contains(&Some(false)));
        let news = [began.then_some(false), ended.then_some(true)].into_iter().flatten();
        news.map(|released| News { call: Arc::new(call.clone()), released }).collect()
    }

    /// Brings the roster up to date with these calls.
    fn enrol(&mut self, calls: &[Call], facts: &[Arc<Fact>]) {
        let firsts = Vec::from_iter(
            calls.iter().map(|call| facts.iter().find(|fact| gives_handle(fact, call)).map(|fact| fact.id)),
        );
        let is_stray = calls.is_empty() && !facts.iter().any(|fact| matches!(fact.event, Event::Keyed { .. }));
        for fact in facts {
            let call = firsts.iter().position(|&first| first == Some(fact.id)).map(|place| &calls[place]);
            self.table.roster.set(fact.id, call.map(|call| Line::of(call, calls, self.now, self.rules)));
            self.table.set_stray(fact.id, is_stray);
        }
    }

    /// Each fact that has a time to go, with that time. Facts that shape calls go all together, because half of
    /// them could make another call than the whole did. Keys and positions go sooner.
    fn doomed(&self, callers: &Callers, facts: &[Arc<Fact>]) -> Vec<(Token, Time)> {
        let (calls, settings) = (&callers.calls, &self.rules.settings);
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

        let last_end = calls.iter().map(Call::ends).max().unwrap_or_default();
        let needed = needed_until(callers, facts, settings)
            .max(self.hides_earlier_holder_until(facts))
            .max(self.awaits_mates_leg_until(calls, facts));
        let all_go = when(shaping().all(unknown) || agreed_over(last_end), needed);
        let goes = |held: &Held| match &held.fact.event {
            Event::Keyed { handle, .. } => {
                let rests_from = key_rests_from(&held.fact, *handle, calls, facts, settings);
                Some(when(unknown(held) || agreed_over(rests_from), rests_from + settings.key_rest))
            }
            // The call was dropped to make room.
            Event::Used { live, .. }
                if live.first().is_some_and(|leg| !calls.iter().any(|call| call.has_leg(*leg))) && !held.local =>
            {
                Some(held.fact.at + settings.memory())
            }
            // An answer that names a serving node bears on which release counts.
            Event::Located { account, .. } if account.serving.is_some() => None,
            Event::Located { .. } | Event::Reported { .. } => self.position_needed_until(&held.fact, callers),
            _ => None,
        };
        held().map(|held| (held.fact.id, goes(held).map_or(all_go, |at| at.min(all_go)))).collect()
    }

    /// A position goes once every call that it could belong to is gone. `None` while that cannot be said.
    fn position_needed_until(&self, fact: &Fact, Callers { calls, stand_ins }: &Callers) -> Option<Time> {
        let (settings, at) = (&self.rules.settings, fact.at);
        let could_own = |call: &&Call| call.caller.began <= at + settings.key_rest && at < settings.gone_at(call);
        let gone = calls.iter().filter(could_own).map(|call| settings.gone_at(call)).max()?;
        // An earlier call's report can be what ties a live call's legs together.
        let sender: Option<&Identity> = fact.identity().filter(|_| matches!(fact.event, Event::Reported { .. }));
        let needs_it = |call: &&Call| {
            could_own(call) || sender.is_some_and(|name| call.caller.goes_by(name, &self.rules.numbering))
        };
        let is_over = calls.iter().filter(needs_it).all(|call| call.released.is_some());
        (is_over && stand_ins.is_empty()).then(|| gone.max(at + settings.key_rest))
    }

    /// An upstream server's key must not lead back to an earlier caller whose release was lost, so the fact that it
    /// passed on is kept until that call would have expired.
    fn hides_earlier_holder_until(&self, facts: &[Arc<Fact>]) -> Time {
        let passed_on = |fact: &&Arc<Fact>| {
            let key = fact.account().and_then(|account| account.esrk);
            let mut earlier = key
                .into_iter()
                .flat_map(|key| self.table.index.givings(key).rev())
                .take_while(|other| other.at < fact.at);
            earlier.any(|other| facts.iter().all(|own| own.id != other.id))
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
}

fn gives_handle(fact: &Fact, call: &Call) -> bool {
    let Event::Told { handle: id, .. } = fact.event else { return false };
    call.handles.iter().any(|handle| (handle.id, handle.at) == (id, fact.at))
}

/// When the call that was `issued` a key ends. If that call was dropped to make room, its release or its last sign of life
/// still says when.
fn key_rests_from(issued: &Fact, leg: Token, calls: &[Call], facts: &[Arc<Fact>], settings: &Settings) -> Time {
    let by_call = calls.iter().filter(|call| call.has_leg(leg)).map(Call::ends).max();
    let by_release = || {
        facts
            .iter()
            .rfind(|fact| matches!(fact.event, Event::Deleted { handle, .. } if handle == leg))
            .map(|fact| fact.at)
    };
    by_call.or_else(by_release).unwrap_or_else(|| last_use(facts, leg).max(issued.at) + settings.expiry)
}

/// When no call, bearer or key needs the dossier any more, and no fact in it can still be waiting for its call.
fn needed_until(Callers { calls, stand_ins }: &Callers, facts: &[Arc<Fact>], settings: &Settings) -> Time {
    let by_call = calls.iter().map(|call| settings.gone_at(call).max(call.bearers_end + settings.linger));
    let by_stand_in = || stand_ins.iter().map(|stand_in| stand_in.active + settings.expiry);
    let last_found = calls.iter().map(|call| settings.found_until(call)).chain(by_stand_in()).max().unwrap_or_default();
    let by_fact = |fact: &Arc<Fact>| match &fact.event {
        Event::Used { .. } => fact.at + settings.key_rest + settings.bid_step(),
        Event::Keyed { handle, .. } => key_rests_from(fact, *handle, calls, facts, settings) + settings.key_rest,
        Event::Reported { .. } | Event::Told { .. } | Event::Deleted { .. } if fact.at >= last_found => {
            fact.at + settings.expiry
        }
        _ => fact.at + settings.key_rest.min(settings.linger),
    };
    by_call.chain(by_stand_in()).chain(facts.iter().map(by_fact)).max().unwrap_or_default()
}
