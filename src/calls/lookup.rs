//! What a query may ask of the calls, and what its asking leaves behind.

use std::sync::Arc;
use std::time::Duration;

use super::index::Key;
use super::rules::{self, Found, Nearness, SAME_MOMENT};
use super::service::Calls;
use super::settings::Phase;
use super::table::Table;
use super::watch::Alarm;
use crate::model::{Call, Caller, Digits, Event, Fact, Identity, LocType, Place, Sought, Target, Token};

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

/// The calls, as a query sees them.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub(super) calls: &'a Calls,
}

impl<'a> Lookup<'a> {
    /// The call that a query is about.
    pub fn find(self, target: &Target, near: Nearness<'_>) -> Found {
        let state = self.calls.state.lock();
        let holder = match (target.token, target.esrk) {
            (Some(token), _) => self.holder_of_uri(&state.table, token),
            (None, Some(esrk)) => self.holder_of_key(&state.table, esrk),
            (None, None) => None,
        };
        match holder
            .map_or(Found::Nothing, |holder| rules::lead_to(holder, target, self.calls.now(), &self.calls.rules))
        {
            Found::Call(call) => Found::Call(call),
            _ if !target.identity.is_empty() => self.by_name(&state.table, target, near),
            Found::Nothing => target.token.and_then(|token| state.past.get(token)).map_or(Found::Nothing, Found::Ended),
            found => found,
        }
    }

    /// Every call and stand-in that has this anchor, or anything in common with this identity.
    pub fn about(self, anchor: Option<Token>, identity: &Identity) -> Vec<Sought> {
        let table = &self.calls.state.lock().table;
        let names = table.index.keys_of_name(&Target { identity: *identity, ..Target::default() });
        let callers = self.calls.callers_at(table, names.into_iter().chain(anchor.map(Key::Anchor)));
        callers.calls.into_iter().map(Sought::Call).chain(callers.stand_ins.into_iter().map(Sought::StandIn)).collect()
    }

    /// One for each call that is held.
    pub fn anchors(self) -> Vec<Token> {
        self.calls.state.lock().table.roster.anchors()
    }

    /// A call as it now stands, or as it last stood if it has been forgotten.
    pub fn latest(self, call: &Call) -> Call {
        let (anchor, began) = (call.caller.anchor(), call.caller.began);
        let mut calls = self.calls.callers_at(&self.calls.state.lock().table, [Key::Anchor(anchor)]).calls;
        calls.retain(|each| each.caller.anchors.contains(&anchor));
        calls.into_iter().min_by_key(|each| each.caller.began.apart_from(began)).unwrap_or_else(|| call.clone())
    }

    /// The same for a stand-in.
    pub fn latest_stand_in(self, stand_in: &Caller) -> Caller {
        let stand_ins =
            self.calls.callers_at(&self.calls.state.lock().table, [Key::Anchor(stand_in.anchor())]).stand_ins;
        stand_ins.into_iter().find(|each| each.anchors.contains(&stand_in.anchor())).unwrap_or_else(|| stand_in.clone())
    }

    /// Notes a bid. It keeps a live call alive, and rests the key that it names, even if that leads nowhere.
    pub fn bid(self, call: Option<&Call>, esrk: Option<Digits>) {
        let live = call.filter(|call| self.calls.phase(call) == Phase::Live);
        if live.is_some_and(|call| self.calls.now().since(call.caller.active) < self.calls.rules.settings.bid_step()) {
            return;
        }
        let mut keys = Vec::from_iter(live.iter().flat_map(|call| &call.handles).filter_map(|handle| handle.esrk));
        keys.extend(esrk.filter(|esrk| !keys.contains(esrk)));
        keys.retain(|&esrk| self.calls.keys.is_ours(esrk));
        self.calls.note_use(&mut self.calls.state.lock(), live.map(Call::kept_alive).unwrap_or_default(), keys, false);
    }

    /// Stands in for a call that nobody has reported, so that queries about the caller share fixes and positionings.
    pub fn stand_in(self, target: &Target, loc_type: LocType) -> Caller {
        let (state, Target { identity, esrd, .. }) = (&mut *self.calls.state.lock(), *target);
        let (now, settings, numbering) = (self.calls.now(), &self.calls.rules.settings, &self.calls.rules.numbering);
        let mut known = self.calls.callers_at(&state.table, state.table.index.keys_of_name(target)).stand_ins;
        known.retain(|each| now < each.active + settings.expiry && each.goes_by(&identity, numbering));
        known.retain(|each| !each.origin.differs_from(&Place::of_esrd(esrd)));
        // A second first bid from the same sector is a transfer, and does not move the call's start.
        if let Some(known) = known.into_iter().max_by_key(|each| each.active) {
            if now.since(known.active) >= settings.keep_alive_step() {
                self.calls.note_use(state, known.anchors.clone(), Vec::new(), true);
            }
            return known;
        }
        let (initial, contested) = (loc_type == LocType::Initial, numbering.is_nameless(&identity));
        let fact = self.calls.fact(Event::Asked { identity, esrd, initial, contested });
        let id = fact.id;
        let made = self.calls.record(state, fact, true).callers.stand_ins;
        made.into_iter().rfind(|each| each.anchors.contains(&id)).unwrap_or_default()
    }

    /// Whether a backend that is asked about this caller by their number alone could answer about another.
    pub fn is_contested(self, sought: &Sought) -> bool {
        let (caller, now, numbering) = (sought.caller(), self.calls.now(), &self.calls.rules.numbering);
        // Once a call is over, only another can be found under the number.
        let is_over = sought.call().is_some_and(|call| call.released.is_some());
        if numbering.is_nameless(&caller.identity) {
            let has_no_sector = caller.origin.sector().is_none() && caller.origin.cell.is_none();
            return is_over
                || has_no_sector
                || now < self.calls.state.lock().table.label_shared_until(caller, numbering);
        }
        if caller.shares_number {
            return true;
        }
        let Some(digits) = caller.spelling else { return false };
        let is_another_there = |other: &Call| {
            let is_own =
                other.caller.anchors.contains(&caller.anchor()) || other.caller.goes_by(&caller.handset(), numbering);
            let has_digits = other.caller.identity.ends_like(&caller.identity) == Some(true);
            !is_own
                && has_digits
                && now < other.ends() + SAME_MOMENT
                && !other.caller.origin.differs_from(&caller.origin)
        };
        is_over
            || self
                .calls
                .callers_at(&self.calls.state.lock().table, [Key::Number(digits)])
                .calls
                .iter()
                .any(is_another_there)
    }

    /// Whether another current call has this caller's number, so that the network might take one for the other.
    pub fn shares_number(self, Caller { identity, shares_number, .. }: &Caller) -> bool {
        let Some(number) = identity.number else { return false };
        let (table, numbering, key) =
            (&self.calls.state.lock().table, &self.calls.rules.numbering, Key::Number(number.last(10)));
        let is_another = |other: &Call| {
            other.caller.identity.number == Some(number)
                && self.calls.phase(other) <= Phase::Lingering
                && numbering.is_different(&other.caller.identity, identity)
        };
        let has_other_imsi =
            |fact: &Arc<Fact>| fact.identity().is_some_and(|other| other.imsi.is_some() && other.imsi != identity.imsi);
        *shares_number
            || numbering.is_substitute(number)
            || table.index.is_crowded(key)
            || (table.index.get(key).iter().any(has_other_imsi)
                && self.calls.callers_at(table, [key]).calls.iter().any(is_another))
    }

    /// Whether a query that was about the `earlier` call may be answered from the `later`.
    pub fn is_same_caller(self, earlier: &Caller, later: &Caller) -> bool {
        earlier.anchors.iter().any(|each| later.anchors.contains(each))
            || earlier.names.iter().any(|name| later.goes_by(name, &self.calls.rules.numbering))
    }

    /// Whether the name by which a query found `call` could have gone to another caller during a `silence`.
    /// A substitute number can at once. An upstream server is trusted to rest its keys as long as we do.
    pub fn could_have_passed_on(self, call: &Call, target: &Target, silence: Duration) -> bool {
        let key = target.esrk.filter(|&esrk| call.handles.iter().any(|handle| handle.esrk == Some(esrk)));
        let by_key = |esrk| !self.calls.keys.is_ours(esrk) && silence > self.calls.rules.settings.key_rest;
        target.token.is_none() && self.calls.rules.numbering.is_nameless(&target.identity) && key.is_none_or(by_key)
    }

    pub fn watch(self, target: &Target, alarm: &Arc<Alarm>) -> Watch<'a> {
        let table = &mut self.calls.state.lock().table;
        let keys = table.index.keys_of_target(target);
        Watch { calls: self.calls, serial: table.watchers.add(&keys, alarm), keys }
    }

    fn holder_of_uri(self, table: &Table, token: Token) -> Option<Call> {
        let calls = self.calls.callers_at(table, [Key::Uri(token)]).calls;
        calls.into_iter().rfind(|call| call.handles.iter().any(|handle| handle.uri_token == token))
    }

    /// A key leads to its last holder. But if it has just come back to a caller while the one in between is still on the
    /// line, that was a late copy of the first origination.
    fn holder_of_key(self, table: &Table, esrk: Digits) -> Option<Call> {
        let holder = |giving: &Fact| {
            let mut calls = self.calls.callers_at(table, [Key::Anchor(giving.anchor()?)]).calls;
            let place = calls.iter().rposition(|call| giving.anchor().is_some_and(|leg| call.has_leg(leg)))?;
            Some((rules::held_key_since(&calls[place], esrk, &calls, &self.calls.rules), calls.swap_remove(place)))
        };
        let mut givings = table.index.givings(esrk).take(Table::RECENT_HOLDERS);
        let (since, last) = holder(givings.next()?)?;
        let between = givings.take_while(|giving| since.is_some_and(|since| since < giving.at));
        let is_displaced =
            |call: &Call| self.calls.phase(call) == Phase::Live && !self.is_same_caller(&call.caller, &last.caller);
        between.filter_map(|giving| Some(holder(giving)?.1)).find(is_displaced).or(Some(last))
    }

    fn by_name(self, table: &Table, target: &Target, near: Nearness<'_>) -> Found {
        let (now, numbering, mut keys) =
            (self.calls.now(), &self.calls.rules.numbering, table.index.keys_of_name(target));
        let find = |keys: Vec<Key>| {
            rules::by_name(self.calls.callers_at(table, keys).calls, target, near, now, &self.calls.rules)
        };
        if !numbering.is_nameless(&target.identity) {
            if keys.iter().all(|&key| table.index.is_crowded(key)) {
                return Found::Ambiguous;
            }
            match find(keys.clone()) {
                Found::Nothing => {}
                found => return found,
            }
        }
        let Some(label) = numbering.substitute(&target.identity) else { return Found::Nothing };
        match table.roster.first_with_label(label, target.esrd, now - self.calls.rules.settings.linger) {
            (_, true) if numbering.is_nameless(&target.identity) => Found::Ambiguous,
            // The query has a better name, by which a backend can be asked.
            (_, true) => Found::Nothing,
            (anchors, false) => {
                keys.extend(anchors.into_iter().map(Key::Anchor));
                find(keys)
            }
        }
    }
}
