//! One node's calls: what it is told and what it does become facts, and queries are matched against them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast};

use super::index::Key;
use super::keys::{Half, Keys, Ledger, PoolUse};
use super::past::Past;
use super::review::{MateView, News, Review, Reviewed};
use super::rules::{self, Found, Nearness};
use super::settings::{Phase, Rules, Settings};
use super::table::{Dating, Table, in_series};
use super::watch::Alarm;
use crate::host::{Clock, Machine, Signal};
use crate::model::{
    Account, Call, Digits, Event, Fact, Fix, Identity, KeyPool, Likeness, LocType, Name, Numbering, Push, Reporter,
    Step, Target, Time, Token,
};

/// What became of a message from the network.
#[derive(Default)]
pub struct Told {
    /// The call that it is about, if there is one.
    pub call: Option<Call>,
    /// The id of its leg, and the secret in its location URI.
    pub id: Token,
    pub uri_token: Token,
    /// It named a handset, and not only a number that several may share.
    pub(super) is_named: bool,
    /// The calls that it began or ended.
    pub news: Vec<News>,
}

/// What became of a handset's report.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Filed {
    WithCall,
    /// Kept for a query, or for a call that is about to be reported.
    Kept,
    /// Two callers match. It is used only if their sectors are far apart.
    Ambiguous,
}

pub(super) struct State {
    pub(super) table: Table,
    /// `None` for a node that runs alone.
    pub(super) mate: Option<MateView>,
    /// Whether the node knows every key that it has out: from its journal, its mate or the database.
    pub(super) whole: bool,
    /// When the database last gave this node the mate's facts.
    pub(super) database_read: Option<Time>,
    /// The mate's run, where it is of a release that takes facts.
    pub(super) mate_run: Option<Token>,
    pub(super) past: Past,
}

pub struct Calls {
    pub(super) state: Mutex<State>,
    pub(super) keys: Keys,
    pub(super) rules: Rules,
    pub(super) node: Name,
    pub(super) machine: Arc<Machine>,
    news: broadcast::Sender<News>,
    /// These ring when there is something for the journal, and for the mate.
    pub(super) unsaved: Notify,
    pub(super) unsent: Notify,
    /// Every fact up to this serial is in the journal, unless there is none that works.
    pub(super) saved: Signal<u64>,
    /// Every fact up to this serial has been acknowledged by the mate.
    pub(super) sent: Signal<u64>,
}

/// Rings an alarm at each change to a caller, until it is dropped.
pub struct Watch<'a> {
    calls: &'a Calls,
    keys: Vec<Key>,
    serial: u64,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.calls.state.lock().table.watchers.remove(&self.keys, self.serial);
    }
}

impl Calls {
    pub fn new(node: Name, half: Half, settings: Settings, numbering: Numbering, machine: Arc<Machine>) -> Self {
        let state = State {
            table: Table::new(node.clone(), numbering.clone(), settings.max),
            mate: (half != Half::Both).then(MateView::default),
            whole: true,
            database_read: None,
            mate_run: None,
            past: Past::default(),
        };
        Self {
            state: Mutex::new(state),
            keys: Keys::new(half),
            rules: Rules { settings, numbering },
            node,
            machine,
            news: broadcast::Sender::new(16_384),
            unsaved: Notify::new(),
            unsent: Notify::new(),
            saved: Signal::new(u64::MAX),
            sent: Signal::default(),
        }
    }

    /// A `reserved` key is never issued.
    pub fn install_pools(&self, pools: &[Arc<KeyPool>], reserved: &[Digits]) {
        self.keys.install(pools, reserved);
    }

    pub fn has_pools(&self) -> bool {
        !self.keys.is_empty()
    }

    pub fn pool_use(&self) -> Vec<PoolUse> {
        self.keys.usage(&self.ledger(&self.state.lock()))
    }

    /// Whether the node issues no key, because it has lost its journal and nobody has yet told it what was in it.
    pub fn withholds_keys(&self) -> bool {
        !self.ledger(&self.state.lock()).whole
    }

    pub fn subscribe(&self) -> broadcast::Receiver<News> {
        self.news.subscribe()
    }

    pub fn expiry(&self) -> Duration {
        self.rules.settings.expiry
    }

    /// Whether a location URI goes on answering after its call.
    pub fn keeps_past(&self) -> bool {
        !self.rules.settings.uri_life.is_zero()
    }

    pub fn phase(&self, call: &Call) -> Phase {
        self.rules.settings.phase(call, self.now())
    }

    /// How many calls are held, and how many have been dropped to make room.
    pub fn census(&self) -> (usize, u64) {
        let table = &self.state.lock().table;
        (table.calls.len(), table.evicted)
    }

    /// Takes in one message from the network.
    pub fn tell(&self, step: Step, mut account: Account) -> Told {
        let state = &mut *self.state.lock();
        if account.reporter == Reporter::Core && account.reference.is_some_and(|id| state.table.is_forgotten(id)) {
            return Told::default();
        }
        // A release may name its call by the key alone.
        if let Some(esrk) = account.esrk.filter(|_| account.identity.is_empty() && step == Step::Release) {
            let given = state.table.index.get(Key::Esrk(esrk)).iter().rev().find_map(|fact| fact.account());
            (account.identity, account.bare) = given.map(|given| (given.identity, given.bare)).unwrap_or_default();
        }
        let is_named = !self.rules.numbering.is_nameless(&account.identity);
        let (mut id, mut uri_token) = (self.machine.token(), self.machine.token());
        let mut fact =
            Fact { id, ..self.fact(Event::Told { step, handle: id, uri_token, account: Box::new(account) }) };
        let index = &state.table.index;
        let dossier = index.dossier(index.keys(&fact).into_iter().flat_map(|key| index.get(key))).0;
        fact.at = self.after(dossier.facts());
        (id, uri_token) = dossier.handle_for(&fact, &self.rules).unwrap_or((id, uri_token));
        if let Event::Told { handle, uri_token: secret, .. } = &mut fact.event {
            (*handle, *secret) = (id, uri_token);
        }
        let Reviewed { calls, news, .. } = self.record(state, fact, false);
        let call = calls.into_iter().rfind(|call| call.has_leg(id));
        call.iter().for_each(|call| self.keep_alive(state, call));
        Told { call, id, uri_token, is_named, news }
    }

    /// Takes in the feed's or SIP's release of the leg `id`, and gives the calls that it ended.
    pub fn delete(&self, id: Token) -> Vec<News> {
        let state = &mut *self.state.lock();
        let dossier = state.table.index.dossier(state.table.index.get(Key::Anchor(id))).0;
        let fact = Fact { at: self.after(dossier.facts()), ..self.fact(Event::Deleted { handle: id }) };
        self.record(state, fact, false).news
    }

    /// Files a handset's fix.
    pub fn report(&self, identity: Identity, fix: Fix) -> Filed {
        let state = &mut *self.state.lock();
        let index = &state.table.index;
        let known = || index.keys_of_identity(&identity).flat_map(|key| index.get(key));
        let is_repeat = |fact: &&Arc<Fact>| matches!(&fact.event, Event::Reported { identity: who, fix: held } if *who == identity && held.repeats(&fix));
        let (circle, first) = (fix.circle, known().find(is_repeat).map(|fact| fact.id));
        let at = known().map(|fact| fact.at).filter(|&at| at <= self.soon()).fold(self.now(), Time::max);
        let crowded = index.keys_of_identity(&identity).all(|key| index.is_crowded(key));
        let calls = match first {
            Some(id) => self.review(state).run(id, false).calls,
            None => {
                self.record(state, Fact { at, ..self.fact(Event::Reported { identity, fix: Box::new(fix) }) }, false)
                    .calls
            }
        };
        let mut current = calls.iter().filter(|call| call.is_announced() && self.phase(call) <= Phase::Lingering);
        let holds = |call: &&Call| call.fixes.iter().chain(&call.unproven).any(|held| held.circle == circle);
        let fits = |call: &Call| {
            let likeness = self.rules.numbering.compare(&call.identity, &identity);
            matches!(likeness, Likeness::Same | Likeness::Alias)
        };
        match current.clone().rfind(holds) {
            Some(call) if call.rivals.iter().any(|(of, _)| *of == circle) => Filed::Ambiguous,
            Some(call) => {
                self.keep_alive(state, call);
                Filed::WithCall
            }
            None if crowded || current.any(fits) => Filed::Ambiguous,
            None => Filed::Kept,
        }
    }

    /// Files what a backend said of the call with this anchor.
    pub fn located(&self, anchor: Token, account: Account) {
        let state = &mut *self.state.lock();
        let local = state.table.held.get(&anchor).is_some_and(|held| held.local);
        self.record(state, self.fact(Event::Located { anchor, account: Box::new(account) }), local);
    }

    pub fn pushed(&self, anchor: Token, push: Push) {
        self.record(&mut self.state.lock(), self.fact(Event::Pushed { anchor, push }), false);
    }

    /// The call that a query is about.
    pub fn find(&self, target: &Target, near: Nearness<'_>) -> Found {
        let state = self.state.lock();
        match self.find_in(&state.table, target, near) {
            Found::Nothing => target.token.and_then(|token| state.past.get(token)).map_or(Found::Nothing, Found::Ended),
            found => found,
        }
    }

    /// Every call that has this anchor or anything in common with this identity, stand-ins included.
    pub fn about(&self, anchor: Option<Token>, identity: &Identity) -> Vec<Call> {
        let table = &self.state.lock().table;
        let names = table.index.keys_of_identity(identity).filter(|&key| !table.index.is_crowded(key));
        self.calls_at(table, names.chain(anchor.map(Key::Anchor)))
    }

    /// A call as it now stands, or as it last stood if it has been forgotten.
    pub fn latest(&self, call: &Call) -> Call {
        let anchors = call.anchors.iter().copied().map(Key::Anchor);
        let calls = self.calls_at(&self.state.lock().table, anchors);
        let is_this = |each: &Call| {
            each.is_announced() == call.is_announced()
                && each.anchors.iter().any(|anchor| call.anchors.first() == Some(anchor))
        };
        calls
            .into_iter()
            .filter(is_this)
            .min_by_key(|each| each.began.apart_from(call.began))
            .unwrap_or_else(|| call.clone())
    }

    /// Notes a bid. It keeps a live call alive, and rests the key that it names, even if that leads nowhere.
    pub fn bid(&self, call: Option<&Call>, esrk: Option<Digits>) {
        let live = call.filter(|call| self.phase(call) == Phase::Live);
        if live.is_some_and(|call| self.now().since(call.active) < self.rules.settings.bid_step()) {
            return;
        }
        let mut keys: Vec<Digits> =
            live.iter().flat_map(|call| &call.handles).filter_map(|handle| handle.esrk).collect();
        keys.extend(esrk.filter(|&esrk| self.keys.is_ours(esrk) && !keys.contains(&esrk)));
        self.note_use(&mut self.state.lock(), live, keys);
    }

    /// Stands in for a call that nobody has reported, so that queries about the caller share fixes and positionings.
    pub fn stand_in(&self, target: &Target, loc_type: LocType) -> Call {
        let (state, initial) = (&mut *self.state.lock(), loc_type == LocType::Initial);
        let (index, identity) = (&state.table.index, target.identity);
        let calls = self.calls_at(&state.table, index.keys_of_identity(&identity));
        let contested = index.keys_of_identity(&identity).any(|key| index.is_crowded(key))
            || calls.iter().any(|call| call.is_announced() && self.phase(call) <= Phase::Lingering);
        // A second first bid from the same sector is a transfer, and does not move the call's start.
        if let Some(known) = rules::stand_in(calls, target, self.now(), &self.rules) {
            self.keep_alive(state, &known);
            return known;
        }
        let fact = self.fact(Event::Asked { identity, esrd: target.esrd, initial, contested });
        let id = fact.id;
        let made = self.record(state, fact, true).calls.into_iter().rfind(|call| call.anchors.contains(&id));
        made.unwrap_or_default()
    }

    /// Whether a backend that is asked about this call by its number alone could answer about another caller.
    pub fn is_contested(&self, call: &Call) -> bool {
        if call.spelling.is_none() && !self.rules.numbering.is_nameless(&call.identity) {
            return false;
        }
        let target = Target { identity: call.identity, esrd: call.origin.sector(), ..Target::default() };
        let rivals = || self.calls_of(&self.state.lock().table, &target);
        // Once a call is over, only another can be found under the number.
        call.released.is_some()
            || (call.spelling.is_none()
                && rivals().is_none_or(|calls| rules::has_rival(&calls, call, self.now(), &self.rules)))
    }

    /// Whether another current call has this one's number, so that the network might take one for the other.
    pub fn shares_number(&self, call: &Call) -> bool {
        let Some(number) = call.identity.number else { return false };
        let (table, numbering) = (&self.state.lock().table, &self.rules.numbering);
        let is_another = |other: &Call| {
            other.identity.number == Some(number)
                && self.phase(other) <= Phase::Lingering
                && numbering.compare(&other.identity, &call.identity) == Likeness::Different
        };
        let key = Key::Number(number.last(10));
        let has_other_imsi = |fact: &Arc<Fact>| {
            fact.identity().is_some_and(|other| other.imsi.is_some() && other.imsi != call.identity.imsi)
        };
        numbering.is_substitute(number)
            || table.index.is_crowded(key)
            || (table.index.get(key).iter().any(has_other_imsi) && self.calls_at(table, [key]).iter().any(is_another))
    }

    /// Whether a query that was about the `earlier` call may be answered from the `later`.
    pub fn is_same_caller(&self, earlier: &Call, later: &Call) -> bool {
        let same = |name| later.names.iter().any(|other| self.rules.numbering.compare(name, other) == Likeness::Same);
        !earlier.is_announced()
            || earlier.anchors.iter().any(|each| later.anchors.contains(each))
            || earlier.names.iter().any(same)
    }

    /// Whether the name by which a query found `call` could have gone to another caller during a `silence`.
    /// A substitute number can at once. An upstream server is trusted to rest its keys as long as we do.
    pub fn could_have_passed_on(&self, call: &Call, target: &Target, silence: Duration) -> bool {
        let key = target.esrk.filter(|&esrk| call.handles.iter().any(|handle| handle.esrk == Some(esrk)));
        let by_key = |esrk| !self.keys.is_ours(esrk) && silence > self.rules.settings.key_rest;
        target.token.is_none() && self.rules.numbering.is_nameless(&target.identity) && key.is_none_or(by_key)
    }

    pub fn watch(&self, target: &Target, alarm: &Arc<Alarm>) -> Watch<'_> {
        let table = &mut self.state.lock().table;
        let keys = table.index.keys_of_target(target);
        Watch { calls: self, serial: table.watchers.add(&keys, alarm), keys }
    }

    /// Forgets what is over, a little at a time so that no query waits for long.
    pub fn sweep(&self) {
        let now = self.now();
        self.state.lock().table.unbury(now - self.rules.settings.memory() - self.rules.settings.memory());
        self.state.lock().past.forget(now, &self.rules.settings);
        loop {
            let mut guard = self.state.lock();
            let Some(&(_, id)) = guard.table.due.first().filter(|(due, _)| *due <= now) else { return };
            let reviewed = self.review(&mut guard).run(id, true);
            self.publish(&mut guard, &reviewed.news);
            guard.past.keep(reviewed.calls, now, &self.rules.settings);
            parking_lot::MutexGuard::unlock_fair(guard);
        }
    }

    fn find_in(&self, table: &Table, target: &Target, near: Nearness<'_>) -> Found {
        let (now, rules) = (self.now(), &self.rules);
        let by_key = match (target.token, target.esrk) {
            (Some(token), _) => rules::by_token(self.calls_at(table, [Key::Uri(token)]), token, now, rules),
            (None, Some(esrk)) => rules::by_key(self.calls_at(table, [Key::Esrk(esrk)]), target, now, rules),
            (None, None) => Found::Nothing,
        };
        if matches!(by_key, Found::Call(_)) || target.identity.is_empty() {
            return by_key;
        }
        self.calls_of(table, target)
            .map_or(Found::Ambiguous, |calls| rules::by_handset(calls, target, near, now, rules))
    }

    /// The calls that may go by the target's name. `None` if they are too many to tell apart.
    fn calls_of(&self, table: &Table, target: &Target) -> Option<Vec<Call>> {
        let index = &table.index;
        let (crowded, plain): (Vec<Key>, Vec<Key>) =
            index.keys_of_identity(&target.identity).partition(|&key| index.is_crowded(key));
        match (&crowded[..], target.esrd) {
            _ if !plain.is_empty() => Some(self.calls_at(table, plain)),
            (&[Key::Alias(alias)], Some(esrd)) => {
                Some(index.dossier(index.in_sector(alias, esrd)?).0.calls(&self.rules))
            }
            _ => None,
        }
    }

    pub(super) fn calls_at(&self, table: &Table, keys: impl IntoIterator<Item = Key>) -> Vec<Call> {
        table.index.dossier(keys.into_iter().flat_map(|key| table.index.get(key))).0.calls(&self.rules)
    }

    /// Any sign of life puts off a call's expiry. Not every one need cost a write.
    pub(super) fn keep_alive(&self, state: &mut State, call: &Call) {
        if self.phase(call) == Phase::Live && self.now().since(call.active) >= self.rules.settings.expiry / 20 {
            self.note_use(state, Some(call), Vec::new());
        }
    }

    fn note_use(&self, state: &mut State, live: Option<&Call>, keys: Vec<Digits>) {
        let local = live.is_some_and(|call| !call.is_announced());
        let fact = self.fact(Event::Used { live: live.map(|call| call.anchors.clone()).unwrap_or_default(), keys });
        let Some(&key) = state.table.index.keys(&fact).first() else { return };
        let is_recent =
            |other: &Arc<Fact>| in_series(&fact, other) && fact.at.since(other.at) < self.rules.settings.bid_step();
        if !state.table.index.get(key).iter().any(is_recent) {
            self.record(state, fact, local);
        }
    }

    pub(super) fn fact(&self, event: Event) -> Fact {
        Fact { id: self.machine.token(), node: self.node.clone(), at: self.now(), event }
    }

    /// Now, but after every message that this node already holds, so that the order in which it heard them stands.
    fn after(&self, facts: &[Arc<Fact>]) -> Time {
        let messages = facts.iter().filter(|fact| fact.shapes_calls() && fact.at < self.soon());
        messages.map(|fact| fact.at.shifted(1)).fold(self.now(), Time::max)
    }

    fn soon(&self) -> Time {
        self.now().shifted(Clock::TOLERANCE_MS)
    }

    pub(super) fn record(&self, state: &mut State, fact: Fact, local: bool) -> Reviewed {
        let id = fact.id;
        state.table.insert(fact, Dating::Steady, local, self.now());
        let reviewed = self.review(state).run(id, false);
        self.publish(state, &reviewed.news);
        reviewed
    }

    /// Puts back a stored fact, which the mate may or may not have. Gives its id if that changed anything.
    pub(super) fn restore(&self, table: &mut Table, fact: Fact, dating: Dating) -> Option<Token> {
        let (id, from_mate) = (fact.id, fact.node != self.node);
        table.insert(fact, dating, false, self.now()).then_some(())?;
        let held = table.held.get_mut(&id)?;
        (held.offered, held.acknowledged) = (true, held.acknowledged || from_mate);
        Some(id)
    }

    pub(super) fn review<'a>(&'a self, state: &'a mut State) -> Review<'a> {
        Review { table: &mut state.table, rules: &self.rules, mate: state.mate.as_ref(), now: self.now() }
    }

    /// Passes on whatever a change has brought.
    pub(super) fn publish(&self, state: &mut State, news: &[News]) {
        self.review(state).evict();
        for news in news {
            let _ = self.news.send(news.clone());
        }
        if state.mate.is_none() {
            state.table.unsent.clear();
        }
        if !state.table.unsaved.is_empty() {
            self.unsaved.notify_one();
            self.unsent.notify_one();
        }
    }

    pub(super) fn ledger<'a>(&'a self, state: &'a State) -> Ledger<'a> {
        let (settings, now) = (&self.rules.settings, self.now());
        // By then a call from before the start has either expired, or has rested its key by being bid on.
        let whole = state.whole || now.since(self.machine.clock.started()) > settings.memory();
        Ledger { table: &state.table, settings, now, whole }
    }

    pub(super) fn now(&self) -> Time {
        self.machine.clock.now()
    }
}
