//! One node's calls: what it is told and what it does become facts.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast};
use tokio::time::timeout;

use super::index::Key;
use super::keys::{Half, Keys, Ledger, PoolUse};
use super::past::Past;
use super::review::{MateView, News, Review, Reviewed};
use super::rules::Callers;
use super::settings::{Phase, Policy, Settings};
use super::table::{Dating, Table, in_series};
use crate::host::{Clock, Machine, Signal};
use crate::model::{
    Account, Call, Digits, Event, Fact, Fix, Identity, KeyPool, Name, Numbering, Push, Reporter, Route, Step, Time,
    Token,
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

/// What the reporter of a call is to be told.
#[derive(Default)]
pub struct Routed {
    /// The id of its leg, and the secret in its location URI.
    pub id: Token,
    pub uri_token: Token,
    pub call: Option<Call>,
    pub route: Route,
    /// The leg had no route before.
    pub is_first: bool,
    /// The call's own key, or else its PSAP's default.
    pub esrk: Option<Digits>,
    pub pool_exhausted: bool,
}

/// What became of a handset's report.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Filed {
    WithCall,
    /// Kept for a query, or for a call that is about to be reported.
    Kept,
    /// It fits two callers, or gives only a number that several may share.
    Ambiguous,
}

/// What a node holds now, and what it has let go since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Census {
    pub calls: usize,
    /// Live calls that were dropped to make room.
    pub dropped: u64,
    /// Facts that were skipped, as this release does not know their kind.
    pub unknown: u64,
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
    /// How many facts have been skipped.
    pub(super) unknown: u64,
}

pub struct Calls {
    pub(super) state: Mutex<State>,
    pub(super) keys: Keys,
    pub(super) rules: Policy,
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

impl Calls {
    pub fn new(node: Name, half: Half, settings: Settings, numbering: Numbering, machine: Arc<Machine>) -> Self {
        let state = State {
            table: Table::new(node.clone(), numbering.clone(), settings.max),
            mate: (half != Half::Both).then(MateView::default),
            whole: true,
            database_read: None,
            mate_run: None,
            past: Past::default(),
            unknown: 0,
        };
        Self {
            state: Mutex::new(state),
            keys: Keys::new(half),
            rules: Policy { settings, numbering },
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

    /// Waits until every fact so far is on disk, though not for a disk that has stalled.
    pub async fn journalled(&self) {
        let serial = {
            let table = &self.state.lock().table;
            self.unsaved.notify_one();
            table.serials
        };
        let _ = timeout(Duration::from_millis(250), self.saved.until(|&saved| saved >= serial)).await;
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

    pub fn census(&self) -> Census {
        let State { table, unknown, .. } = &*self.state.lock();
        Census { calls: table.roster.current(), dropped: table.dropped, unknown: *unknown }
    }

    /// Takes in one message from the network.
    pub fn tell(&self, step: Step, account: Account) -> Told {
        let state = &mut *self.state.lock();
        if account.reporter == Reporter::Core && account.reference.is_some_and(|id| state.table.is_forgotten(id)) {
            return Told::default();
        }
        let is_named = !self.rules.numbering.is_nameless(&account.identity);
        let (mut id, mut uri_token) = (self.machine.token(), self.machine.token());
        let mut fact =
            Fact { id, ..self.fact(Event::Told { step, handle: id, uri_token, account: Box::new(account) }) };
        let dossier = state.table.index.dossier(self.facts_near(&state.table, &fact)).0;
        fact.at = self.after(dossier.facts());
        (id, uri_token) = dossier.handle_for(&fact, &self.rules).unwrap_or((id, uri_token));
        if let Event::Told { handle, uri_token: secret, .. } = &mut fact.event {
            (*handle, *secret) = (id, uri_token);
        }
        let Reviewed { callers, news, .. } = self.record(state, fact, false);
        let call = callers.calls.into_iter().rfind(|call| call.has_leg(id));
        call.iter().for_each(|call| self.keep_alive(state, call));
        Told { call, id, uri_token, is_named, news }
    }

    /// Some facts of each leg that a message may belong to. A key or a label ties no facts together, so the legs that have
    /// it are looked up only now. The message then takes its leg's handle, which does tie it.
    fn facts_near<'a>(&self, table: &'a Table, told: &Fact) -> Vec<&'a Arc<Fact>> {
        let (index, numbering) = (&table.index, &self.rules.numbering);
        let mut facts = Vec::from_iter(index.keys(told).into_iter().flat_map(|key| index.tied_by(key)));
        let Event::Told { step, account, .. } = &told.event else { return facts };
        let (is_release, is_nameless) = (*step == Step::Release, numbering.is_nameless(&account.identity));
        if let Some(esrk) = account.esrk.filter(|_| is_release || is_nameless) {
            facts.extend(index.givings(esrk).take(Table::RECENT_HOLDERS));
        }
        if let Some((label, sector)) =
            account.identity.number.zip(account.place.sector()).filter(|_| is_release && is_nameless)
            && let (anchors, false) =
                table.roster.first_with_label(label, Some(sector), told.at - self.rules.settings.lately())
        {
            facts.extend(anchors.into_iter().flat_map(|anchor| index.get(Key::Anchor(anchor))));
        }
        facts
    }

    /// A leg that has a route keeps it. A route that `could_change` is made a fact, so that a repeat gets the same.
    pub fn route(&self, told: &Told, route: Route, could_change: bool) -> Routed {
        let (state, id) = (&mut *self.state.lock(), told.id);
        let mut routed = Routed { id, uri_token: told.uri_token, route, ..Routed::default() };
        let Some(call) = self.call_of_leg(&state.table, id) else { return routed };
        let mut decided = Vec::new();
        match call.route_of(id) {
            Some(earlier) => routed.route = earlier.clone(),
            None if could_change => {
                decided.push(self.fact(Event::Routed { handle: id, route: Box::new(routed.route.clone()) }));
                routed.is_first = true;
            }
            None => {}
        }
        // An upstream server's key is not passed on where we have a pool, as its leg may yet prove to be another's.
        let psap = routed.route.psap.clone().filter(|psap| self.keys.has_pool(psap));
        let mut keys = call.handles.iter().filter(|handle| psap.is_none() || handle.id == id);
        routed.esrk = keys.find_map(|handle| handle.esrk).filter(|_| psap.is_some() || told.is_named);
        // The core may have released the bearer while an INVITE waited for a fix, and may yet complete the call.
        let needs_key = routed.esrk.is_none() && (call.released.is_none() || routed.is_first);
        match psap.filter(|_| needs_key).and_then(|psap| self.keys.issue(&psap, &self.ledger(state))) {
            Some(Ok(esrk)) => {
                decided.push(self.fact(Event::Keyed { handle: id, esrk }));
                routed.esrk = Some(esrk);
            }
            Some(Err(default_key)) => (routed.esrk, routed.pool_exhausted) = (default_key, true),
            None => {}
        }
        let calls = self.record_together(state, decided, false).callers.calls;
        Routed { call: calls.into_iter().rfind(|call| call.has_leg(id)).or(Some(call)), ..routed }
    }

    pub(super) fn call_of_leg(&self, table: &Table, id: Token) -> Option<Call> {
        self.callers_at(table, [Key::Anchor(id)]).calls.into_iter().rfind(|call| call.has_leg(id))
    }

    /// Takes in the feed's or SIP's release of the leg `id`, and gives the calls that it ended.
    pub fn delete(&self, id: Token, unanswered: Option<u32>) -> Vec<News> {
        let state = &mut *self.state.lock();
        let fact =
            Fact { at: self.after_leg(&state.table, id), ..self.fact(Event::Deleted { handle: id, unanswered }) };
        self.record(state, fact, false).news
    }

    /// Files a handset's fix.
    pub fn report(&self, identity: Identity, bare: bool, fix: Fix) -> Filed {
        let state = &mut *self.state.lock();
        let index = &state.table.index;
        let known = || index.keys_of_identity(&identity).flat_map(|key| index.get(key));
        let is_repeat = |fact: &&Arc<Fact>| matches!(&fact.event, Event::Reported { identity: who, fix: held, .. } if *who == identity && held.repeats(&fix));
        let (circle, first) = (fix.circle, known().find(is_repeat).map(|fact| fact.id));
        let at = known().map(|fact| fact.at).filter(|&at| at <= self.soon()).fold(self.now(), Time::max);
        let is_shared = self.rules.numbering.is_nameless(&identity)
            || index.keys_of_identity(&identity).all(|key| index.is_crowded(key));
        let reviewed = match first {
            Some(id) => self.review(state).run(id, false),
            None => self.record(
                state,
                Fact { at, ..self.fact(Event::Reported { identity, bare, fix: Box::new(fix) }) },
                false,
            ),
        };
        let mut current = reviewed.callers.calls.iter().filter(|call| self.phase(call) <= Phase::Lingering);
        match current.clone().rfind(|call| call.caller.fixes.iter().any(|held| held.circle == circle)) {
            Some(call) => {
                self.keep_alive(state, call);
                Filed::WithCall
            }
            None if is_shared || current.any(|call| call.caller.goes_by(&identity, &self.rules.numbering)) => {
                Filed::Ambiguous
            }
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
            guard.past.keep(reviewed.callers.calls, now, &self.rules.settings);
            parking_lot::MutexGuard::unlock_fair(guard);
        }
    }

    /// What the facts with these keys, and all that are tied to them, come to.
    pub(super) fn callers_at(&self, table: &Table, keys: impl IntoIterator<Item = Key>) -> Callers {
        let mut seeds = keys.into_iter().flat_map(|key| table.index.get(key)).peekable();
        if seeds.peek().is_none() {
            return Callers::default();
        }
        let mut callers = table.index.dossier(seeds).0.callers(&self.rules);
        // The other caller's origination may have come late, so what a backend said before it is in doubt too.
        for caller in callers.calls.iter_mut().map(|call| &mut call.caller).filter(|caller| !caller.unproven.is_empty())
        {
            let shared_until = table.label_shared_until(caller, &self.rules.numbering);
            caller.unproven.retain(|fix| shared_until <= fix.arrived);
        }
        callers
    }

    /// Any sign of life puts off a call's expiry. Not every one need cost a write.
    pub(super) fn keep_alive(&self, state: &mut State, call: &Call) {
        if self.phase(call) == Phase::Live
            && self.now().since(call.caller.active) >= self.rules.settings.keep_alive_step()
        {
            self.note_use(state, call.kept_alive(), Vec::new(), false);
        }
    }

    pub(super) fn note_use(&self, state: &mut State, live: Vec<Token>, keys: Vec<Digits>, local: bool) {
        let fact = self.fact(Event::Used { live, keys, confirmed: None });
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

    pub(super) fn after_leg(&self, table: &Table, leg: Token) -> Time {
        self.after(table.index.dossier(table.index.get(Key::Anchor(leg))).0.facts())
    }

    fn soon(&self) -> Time {
        self.now().shifted(Clock::TOLERANCE_MS)
    }

    pub(super) fn record(&self, state: &mut State, fact: Fact, local: bool) -> Reviewed {
        self.record_together(state, [fact], local)
    }

    /// Takes facts of one dossier, which is then reviewed once.
    pub(super) fn record_together(
        &self,
        state: &mut State,
        facts: impl IntoIterator<Item = Fact>,
        local: bool,
    ) -> Reviewed {
        let mut last = None;
        for fact in facts {
            last = Some(fact.id);
            state.table.insert(fact, Dating::Steady, local, self.now());
        }
        let reviewed = last.map(|id| self.review(state).run(id, false)).unwrap_or_default();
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
        self.review(state).limits().trim_table();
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
