//! What a query may ask of the calls, and what its asking leaves behind.

use std::sync::Arc;
use std::time::Duration;

use super::index::Key;
use super::rules::{self, Found, Nearness};
use super::service::Calls;
use super::settings::Phase;
use super::table::Table;
use super::watch::Alarm;
use crate::model::{Call, Digits, Event, Fact, Identity, Likeness, LocType, Target, Token};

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
        let mut keys = index.keys_of_identity(&identity);
        let calls = self.calls_at(&state.table, keys.clone());
        let contested = keys.any(|key| index.is_crowded(key))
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
}
