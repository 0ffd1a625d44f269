//! The callers, and the indexes that find them.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::Caller;
use super::tombstones::Tombstones;
use crate::model::{Call, Digits, Identity, Reporter, Time, Token};

#[derive(Default)]
pub(super) struct Table {
    /// By serial, so the oldest comes first.
    pub(super) announced: BTreeMap<u64, Arc<Caller>>,
    pub(super) unannounced: BTreeMap<u64, Arc<Caller>>,
    index: HashMap<Key, Vec<Arc<Caller>>>,
    serials: u64,
    pub(super) unsaved: BTreeSet<u64>,
    pub(super) unshared: BTreeSet<u64>,
    /// How many changes have been noted.
    pub(super) changes: u64,
    /// When each ESRK's last call ended.
    pub(super) key_freed: HashMap<Digits, Time>,
    pub(super) evicted: u64,
    pub(super) tombstones: Tombstones,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    /// The last ten digits, which are all that an ALI may have of a roamer's number.
    Number(Digits),
    Imsi(Digits),
    Imei(Digits),
    Esrk(Digits),
    Token(Token),
}

fn identity_keys(identity: &Identity) -> impl Iterator<Item = Key> + use<> {
    [
        identity.number.map(|number| Key::Number(number.last(10))),
        identity.imsi.map(Key::Imsi),
        identity.imei.map(Key::Imei),
    ]
    .into_iter()
    .flatten()
}

fn keys(call: &Call) -> impl Iterator<Item = Key> {
    let handles = call.handles.iter().flat_map(|handle| {
        [Some(Key::Token(handle.id)), Some(Key::Token(handle.uri_token)), handle.esrk.map(Key::Esrk)]
    });
    identity_keys(&call.identity).chain(handles.flatten())
}

impl Table {
    pub(super) fn get(&self, serial: u64) -> Option<&Arc<Caller>> {
        self.announced.get(&serial).or_else(|| self.unannounced.get(&serial))
    }

    /// Callers that have any of these identities, or a number that ends the same; oldest first.
    pub(super) fn sharing(&self, identity: &Identity) -> Vec<Arc<Caller>> {
        let mut callers: Vec<_> =
            identity_keys(identity).filter_map(|key| self.index.get(&key)).flatten().cloned().collect();
        callers.sort_by_key(|caller| caller.serial);
        callers.dedup_by_key(|caller| caller.serial);
        callers
    }

    pub(super) fn by_token(&self, token: Token) -> Option<Arc<Caller>> {
        self.index.get(&Key::Token(token))?.first().cloned()
    }

    pub(super) fn by_key(&self, esrk: Digits) -> &[Arc<Caller>] {
        self.index.get(&Key::Esrk(esrk)).map_or(&[], Vec::as_slice)
    }

    /// A caller that is in no index, for a query that must share nothing.
    pub(super) fn detached(&mut self, call: Call) -> Arc<Caller> {
        self.serials += 1;
        Arc::new(Caller::new(self.serials, call))
    }

    pub(super) fn insert(&mut self, call: Call) -> Arc<Caller> {
        let caller = self.detached(call);
        self.link(&caller, &caller.state().call);
        caller
    }

    /// Makes any edit to a caller, keeping the indexes true.
    pub(super) fn edit(&mut self, caller: &Arc<Caller>, edit: impl FnOnce(&mut Call)) {
        let call = &mut caller.state().call;
        self.unlink(caller, call);
        edit(call);
        self.link(caller, call);
        caller.bell.notify_waiters();
    }

    /// Drops the oldest beyond `max`. A new call matters more than one that has outlived all the others.
    pub(super) fn trim(&mut self, max: usize, now: Time) {
        for announced in [true, false] {
            let oldest = |table: &Self| {
                let callers = if announced { &table.announced } else { &table.unannounced };
                callers.values().next().filter(|_| callers.len() > max).cloned()
            };
            while let Some(caller) = oldest(self) {
                self.evicted += u64::from(announced);
                self.remove(&caller, now, max);
            }
        }
    }

    pub(super) fn note(&mut self, serial: u64, share: bool) {
        if self.get(serial).is_some() {
            self.changes += 1;
            self.unsaved.insert(serial);
            self.unshared.extend(share.then_some(serial));
        }
    }

    /// Removes those for which `ended` gives a time, among a few from `serial` on. Says where to go on from.
    pub(super) fn sweep(&mut self, serial: u64, max: usize, ended: impl Fn(&Call) -> Option<Time>) -> Option<u64> {
        const STEP: u64 = 512;
        let start = [&self.announced, &self.unannounced]
            .iter()
            .filter_map(|callers| callers.range(serial..).next())
            .map(|(&next, _)| next)
            .min()?;
        let some = self.announced.range(start..start + STEP).chain(self.unannounced.range(start..start + STEP));
        let gone: Vec<_> =
            some.filter_map(|(_, caller)| Some((ended(&caller.state().call)?, Arc::clone(caller)))).collect();
        for (at, caller) in gone {
            self.remove(&caller, at, max);
        }
        Some(start + STEP)
    }

    fn remove(&mut self, caller: &Arc<Caller>, ended: Time, max: usize) {
        let call = &caller.state().call;
        self.tombstones.add(call, max);
        self.unlink(caller, call);
        self.unsaved.remove(&caller.serial);
        self.unshared.remove(&caller.serial);
        // Keys that the network gave are not ours to rest, and would never be forgotten.
        for esrk in call
            .handles
            .iter()
            .filter_map(|handle| handle.esrk)
            .filter(|_| call.reporters.iter().any(|(reporter, _)| *reporter == Reporter::Feed))
        {
            self.key_freed.insert(esrk, ended);
        }
    }

    fn link(&mut self, caller: &Arc<Caller>, call: &Call) {
        let callers = if call.is_announced() { &mut self.announced } else { &mut self.unannounced };
        callers.insert(caller.serial, Arc::clone(caller));
        for key in keys(call) {
            self.index.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(Arc::clone(caller));
        }
    }

    fn unlink(&mut self, caller: &Arc<Caller>, call: &Call) {
        let callers = if call.is_announced() { &mut self.announced } else { &mut self.unannounced };
        callers.remove(&caller.serial);
        for key in keys(call) {
            if let Entry::Occupied(mut entry) = self.index.entry(key) {
                entry.get_mut().retain(|each| !Arc::ptr_eq(each, caller));
                if entry.get().is_empty() {
                    entry.remove();
                }
            }
        }
    }
}
