//! Live emergency calls, and whose position is whose.

mod caller;
pub mod journal;
mod keys;
mod matching;
mod rules;
mod table;
mod tombstones;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::{Notify, broadcast, watch};

pub use caller::{Attempt, Caller, State};
pub use keys::{Half, PoolUse};
pub use matching::Found;
pub use rules::Phase;

use self::keys::Keys;
use self::table::Table;
use crate::host::setting::duration;
use crate::model::{
    Call, CallEvent, Digits, Fix, Handle, Identity, KeyPool, Name, Numbering, Source, Target, Time, Token,
};
use crate::store::SharedEvent;

/// The `[calls]` settings.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A call with no release ends this long after its last event, report or query.
    #[serde(deserialize_with = "duration")]
    pub expiry: Duration,
    /// A released call is still found for this long.
    #[serde(deserialize_with = "duration")]
    pub linger: Duration,
    /// An ESRK is not issued again for this long after its call ends.
    #[serde(deserialize_with = "duration")]
    pub key_rest: Duration,
    /// The most calls that are held, at about 2 KiB each, and again the most callers with no call.
    pub max: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self { expiry: seconds(1800), linger: seconds(60), key_rest: seconds(90), max: 50_000 }
    }
}

/// A call has begun or been released, here or at the mate.
#[derive(Clone)]
pub struct News {
    pub caller: Arc<Caller>,
    pub released: bool,
}

/// What became of an origination.
pub struct Begun {
    pub caller: Arc<Caller>,
    pub handle: Handle,
    /// It repeats, or joins, a live call.
    pub repeated: bool,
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
    /// Two callers match.
    Ambiguous,
}

pub struct Calls {
    table: Mutex<Table>,
    keys: Keys,
    settings: Settings,
    numbering: Numbering,
    node: Name,
    news: broadcast::Sender<News>,
    /// Rings when any call begins.
    pub began: Notify,
    /// Rings when there is something for the journal.
    unsaved: Notify,
    /// How many changes the journal holds.
    saved: watch::Sender<u64>,
}

impl Calls {
    pub fn new(node: Name, half: Half, settings: Settings, numbering: Numbering) -> Self {
        Self {
            table: Mutex::default(),
            keys: Keys::new(half),
            settings,
            numbering,
            node,
            news: broadcast::Sender::new(16_384),
            began: Notify::new(),
            unsaved: Notify::new(),
            saved: watch::Sender::new(0),
        }
    }

    /// A `reserved` key is never issued.
    pub fn install_pools(&self, pools: &[Arc<KeyPool>], reserved: &[Digits]) {
        self.keys.install(pools, reserved);
    }

    pub fn pool_use(&self, now: Time) -> Vec<PoolUse> {
        self.keys.usage(&self.table.lock(), now, self.settings.key_rest)
    }

    pub fn subscribe(&self) -> broadcast::Receiver<News> {
        self.news.subscribe()
    }

    pub fn phase(&self, call: &Call, now: Time) -> Phase {
        rules::phase(call, now, &self.settings)
    }

    /// How many calls are held, and how many have been dropped to make room.
    pub fn census(&self) -> (usize, u64) {
        let table = self.table.lock();
        (table.announced.len(), table.evicted)
    }

    /// Takes in an origination: `call` has no handle yet. A key comes from `pool`, unless the network gave one.
    pub fn begin(&self, mut call: Call, given_key: Option<Digits>, pool: Option<&str>) -> Begun {
        let now = call.began;
        let mut table = self.table.lock();
        let same = self.repeated(&table, &call, now);
        let known = same.as_ref().map(|caller| caller.state().call.handles.clone()).unwrap_or_default();
        let fresh = || Handle {
            node: self.node.clone(),
            at: now,
            id: Token(rand::random()),
            uri_token: Token(rand::random()),
            esrk: None,
        };
        let mut handle = known.iter().find(|handle| handle.node == self.node).cloned().unwrap_or_else(fresh);
        let mut issued = None;
        handle.esrk = known.iter().find_map(|handle| handle.esrk).or(given_key).or_else(|| {
            issued = self.keys.issue(pool?, &table, now, self.settings.key_rest);
            issued?.ok()
        });
        call.handles = vec![handle.clone()];
        let repeated = same.is_some();
        let caller = match same {
            Some(caller) => self.join(&mut table, caller, call),
            None => self.add(&mut table, call),
        };
        self.note(&mut table, &caller, true);
        let default_key = issued.and_then(Result::err);
        Begun {
            caller,
            esrk: handle.esrk.or(default_key.flatten()),
            handle,
            repeated,
            pool_exhausted: default_key.is_some(),
        }
    }

    /// Says whether this was news.
    pub fn release(&self, caller: &Arc<Caller>, now: Time) -> bool {
        let news = self.update(caller, |call| call.released.is_none() && call.released.replace(now).is_none());
        if news {
            let _ = self.news.send(News { caller: Arc::clone(caller), released: true });
        }
        news
    }

    /// Edits anything but a call's identities and handles. `edit` says whether it changed something.
    pub fn update(&self, caller: &Arc<Caller>, edit: impl FnOnce(&mut Call) -> bool) -> bool {
        self.update_state(caller, |state| edit(&mut state.call))
    }

    /// The same, for an edit that must be seen together with the end of an attempt.
    pub fn update_state(&self, caller: &Arc<Caller>, edit: impl FnOnce(&mut State) -> bool) -> bool {
        let (changed, announced) = {
            let mut state = caller.state();
            (edit(&mut state), state.call.is_announced())
        };
        if changed && announced {
            self.note(&mut self.table.lock(), caller, true);
        }
        caller.bell.notify_waiters();
        changed
    }

    /// Each query keeps its call alive.
    pub fn touch(&self, caller: &Arc<Caller>, now: Time) {
        // Not every query need cost a write.
        let step = (self.settings.expiry / 20).min(Duration::from_secs(5));
        if now.since(caller.state().call.active) >= step {
            self.update(caller, |call| std::mem::replace(&mut call.active, now) != now);
        }
    }

    /// Files a handset's fix.
    pub fn report(&self, identity: Identity, fix: Fix, now: Time) -> Filed {
        self.file(identity, fix, now, true)
    }

    /// Takes in what the journal, the database or the mate knows.
    pub fn merge(&self, event: CallEvent, now: Time) {
        match event {
            CallEvent::Report { identity, fix } if now.since(fix.arrived) < self.settings.expiry => {
                self.file(identity, fix, now, false);
            }
            CallEvent::Call(call) if call.is_announced() => {
                let mut table = self.table.lock();
                let known = call.handles.iter().find_map(|handle| table.by_token(handle.id));
                if known.is_none() && table.tombstones.refute(&call) {
                    return;
                }
                let caller = match known.or_else(|| self.repeated(&table, &call, now)) {
                    Some(caller) if caller.state().call == call => return,
                    Some(caller) => self.join(&mut table, caller, call),
                    None if self.phase(&call, now) == Phase::Gone => {
                        return table.tombstones.add(&call, self.settings.max);
                    }
                    None => self.add(&mut table, call),
                };
                self.note(&mut table, &caller, false);
            }
            _ => {}
        }
    }

    /// All that is known of whoever `target` could be, for the mate.
    pub fn knowledge(&self, target: &Target) -> Vec<CallEvent> {
        const MAX_CALLERS: usize = 16;
        let table = self.table.lock();
        let mut callers = table.sharing(&target.identity);
        callers.extend(
            target
                .esrk
                .iter()
                .flat_map(|&esrk| table.by_key(esrk))
                .cloned()
                .chain(target.token.and_then(|token| table.by_token(token))),
        );
        callers.iter().rev().take(MAX_CALLERS).rev().flat_map(|caller| events(&caller.state().call)).collect()
    }

    /// Up to `limit` callers' changes that the database has not been given.
    pub fn take_unshared(&self, limit: usize) -> Vec<SharedEvent> {
        let mut table = self.table.lock();
        let serials: BTreeSet<u64> = std::iter::from_fn(|| table.unshared.pop_first()).take(limit).collect();
        let shared = |call: &Call| {
            // A release must outlast any record of the call as live, which a node that was down may restore.
            let outlasting = call.released.map(|released| released + self.settings.expiry);
            let expires = rules::gone_at(call, &self.settings).max(outlasting.unwrap_or_default());
            events(call).into_iter().map(move |event| SharedEvent { event, expires })
        };
        let reminders = std::mem::take(&mut table.tombstones.reminders);
        let changed = serials.iter().filter_map(|&serial| table.get(serial));
        changed.flat_map(|caller| shared(&caller.state().call)).chain(reminders.values().flat_map(shared)).collect()
    }

    pub fn has_unshared(&self, at_least: usize) -> bool {
        self.table.lock().unshared.len() >= at_least
    }

    /// After an outage there is no telling what the database holds.
    pub fn share_all_again(&self) {
        let mut table = self.table.lock();
        table.unshared = table.announced.keys().chain(table.unannounced.keys()).copied().collect();
    }

    /// Drops what has expired, a little at a time so that no query waits for long.
    pub fn sweep(&self, now: Time) {
        // By then the mate's record of the call has expired by itself.
        self.table.lock().tombstones.forget_before(now - self.settings.expiry - self.settings.key_rest);
        let mut from = Some(0);
        while let Some(serial) = from {
            from = self.table.lock().sweep(serial, self.settings.max, |call| {
                (self.phase(call, now) == Phase::Gone).then(|| rules::ended_at(call, &self.settings))
            });
        }
    }

    fn note(&self, table: &mut Table, caller: &Caller, share: bool) {
        table.note(caller.serial, share);
        self.unsaved.notify_one();
    }
}

/// What the journal and the mate are told of a caller. Having merely been asked about is not worth telling.
fn events(call: &Call) -> Vec<CallEvent> {
    if call.is_announced() {
        return vec![CallEvent::Call(call.clone())];
    }
    let reports = call.fixes.iter().filter(|fix| fix.source == Source::Handset);
    reports.map(|fix| CallEvent::Report { identity: call.identity, fix: fix.clone() }).collect()
}

pub use rules::{add_fix, apply_movement};

#[cfg(test)]
mod tests;
