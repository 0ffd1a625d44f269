//! Facts on their way to and from the mate.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::service::{Calls, State};
use super::table::{Dating, Held, Table};
use crate::host::Clock;
use crate::model::{Fact, Target, Time, Token};

/// Leaves room in the 64 KiB that a request can have.
const PARCEL_BYTES: usize = 48 << 10;

/// Some facts, dated by the steady clock of the node that is asked.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "UnreadParcel")]
pub struct Parcel {
    pub facts: Vec<Fact>,
    /// Those whose times came from a wall clock, which may have been stepped since.
    pub restored: Vec<Fact>,
    /// Those about a caller with no call, which are sent only when asked for.
    pub local: Vec<Fact>,
    /// How many more it held, of kinds that this release does not know.
    #[serde(skip)]
    pub unknown: u64,
}

/// Each fact is read by itself, so that one from a later release does not cost the others.
#[derive(Default, Deserialize)]
#[serde(default)]
struct UnreadParcel {
    facts: Vec<Box<RawValue>>,
    restored: Vec<Box<RawValue>>,
    local: Vec<Box<RawValue>>,
}

impl From<UnreadParcel> for Parcel {
    fn from(parcel: UnreadParcel) -> Self {
        let mut unknown = 0;
        let [facts, restored, local] = [parcel.facts, parcel.restored, parcel.local].map(|texts| {
            let known =
                Vec::from_iter(texts.iter().filter_map(|text| serde_json::from_slice(text.get().as_bytes()).ok()));
            unknown += (texts.len() - known.len()) as u64;
            known
        });
        Self { facts, restored, local, unknown }
    }
}

impl Parcel {
    pub fn ids(&self) -> Vec<Token> {
        self.facts.iter().chain(&self.restored).map(|fact| fact.id).collect()
    }

    pub fn shift(&mut self, millis: i64) {
        for fact in self.facts.iter_mut().chain(&mut self.restored).chain(&mut self.local) {
            fact.at = fact.at.shifted(millis);
        }
    }

    fn pack(table: &mut Table, ids: impl IntoIterator<Item = Token>) -> Self {
        let (mut parcel, mut bytes) = (Self::default(), 0);
        for id in ids {
            let Some(held) = table.held.get_mut(&id) else { continue };
            let size = serde_json::to_vec(&*held.fact).map_or(0, |json| json.len());
            if bytes > 0 && bytes + size > PARCEL_BYTES {
                break;
            }
            (bytes, held.offered) = (bytes + size, true);
            match held.dating {
                _ if held.local => &mut parcel.local,
                Dating::Steady => &mut parcel.facts,
                _ => &mut parcel.restored,
            }
            .push((*held.fact).clone());
        }
        parcel
    }
}

/// The calls, as the link to the mate and the database see them.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub(super) calls: &'a Calls,
}

impl Exchange<'_> {
    /// Waits for facts that the mate has not acknowledged.
    pub async fn has_unsent(self) {
        while self.calls.state.lock().table.unsent.is_empty() {
            self.calls.unsent.notified().await;
        }
    }

    /// The oldest of those. From now on the mate may know them, whether or not it says so.
    pub fn next_parcel(self) -> Parcel {
        let table = &mut self.calls.state.lock().table;
        let ids: Vec<Token> = table.unsent.values().take(512).copied().collect();
        Parcel::pack(table, ids)
    }

    /// What the mate may lack of whoever `target` could be.
    pub fn parcel_about(self, target: &Target) -> Parcel {
        let table = &mut self.calls.state.lock().table;
        let seeds = table.facts_about(target, &self.calls.rules.numbering);
        let is_lacking =
            |id: &Token| table.held.get(id).is_some_and(|held| held.local || table.unsent.contains_key(&held.serial));
        let ids: Vec<Token> =
            table.index.dossier(seeds).0.facts().iter().rev().map(|fact| fact.id).filter(is_lacking).collect();
        Parcel::pack(table, ids)
    }

    /// Takes in the mate's facts. Gives the ids of those that this node is long done with.
    pub fn receive(self, parcel: Parcel) -> Vec<Token> {
        let state = &mut *self.calls.state.lock();
        let mut forgotten = parcel.ids();
        forgotten.retain(|&id| state.table.is_forgotten(id));
        let Parcel { facts, restored, local, unknown } = parcel;
        state.unknown += unknown;
        let mut changed = Vec::new();
        for (facts, dating, local) in
            [(facts, Dating::Steady, false), (restored, Dating::Journal, false), (local, Dating::Steady, true)]
        {
            for fact in facts {
                let (id, at) = (fact.id, fact.at);
                changed.extend(state.table.insert(fact, dating, local, self.calls.now()).then_some(id));
                acknowledge(&mut state.table, id);
                // The mate has come back with a wrong clock, and needs this fact's true date.
                let knows_better = |held: &&Held| {
                    dating < Dating::Steady
                        && held.dating == Dating::Steady
                        && held.fact.at.ahead_of(at).abs() > Clock::TOLERANCE_MS
                };
                if let Some(held) = state.table.held.get(&id).filter(knows_better) {
                    state.table.unsent.insert(held.serial, id);
                    self.calls.unsent.notify_one();
                }
            }
        }
        self.take_up(state, changed);
        forgotten
    }

    /// That run of the mate has journalled these facts, and had already `forgotten` some of them.
    pub fn acknowledged(self, run: Token, ids: &[Token], forgotten: &[Token]) {
        let state = &mut *self.calls.state.lock();
        if state.mate_run == Some(run) {
            let table = &mut state.table;
            ids.iter().for_each(|&id| acknowledge(table, id));
            forgotten.iter().filter(|id| ids.contains(id)).for_each(|&id| table.forget(id, self.calls.now()));
            self.calls.sent.set(table.unsent.keys().next().map_or(table.serials, |first| first - 1));
        }
    }

    /// A mate of the first release acknowledges nothing. While it is up it asks before each answer, which must do.
    pub fn rely_on_first_release(self) {
        let state = &mut *self.calls.state.lock();
        while let Some((_, id)) = state.table.unsent.pop_first() {
            acknowledge(&mut state.table, id);
        }
        state.whole |= state.database_read.is_some();
        state.mate.iter_mut().for_each(|mate| mate.caught_up = self.calls.now());
    }

    /// Waits until the mate has acknowledged every fact so far.
    pub async fn delivered(self) {
        let Some(&last) = self.calls.state.lock().table.unsent.keys().next_back() else { return };
        self.calls.sent.until(|&sent| sent >= last).await;
    }

    /// Notes which run the mate is in; `None` is the release before facts. A new run may have lost anything.
    pub fn meet(self, run: Option<Token>) {
        let state = &mut *self.calls.state.lock();
        if std::mem::replace(&mut state.mate_run, run) == run {
            return;
        }
        let table = &mut state.table;
        table.unsent = table.held.values().filter(|held| !held.local).map(|held| (held.serial, held.fact.id)).collect();
        if run.is_none() {
            table.unwritten.clone_from(&table.unsent);
        }
        self.calls.sent.set(0);
        self.calls.unsent.notify_one();
    }

    /// How long the oldest fact that the mate lacks has been held.
    pub fn backlog(self) -> Option<Duration> {
        let table = &self.calls.state.lock().table;
        let oldest = table.held.get(table.unsent.values().next()?)?;
        Some(self.calls.now().since(oldest.learned) + Duration::from_millis(1))
    }

    /// This node now holds every fact that the mate held `at` that time.
    pub fn catch_up(self, at: Time) {
        let state = &mut *self.calls.state.lock();
        state.whole |= at >= self.calls.machine.clock.started();
        if let Some(mate) = &mut state.mate {
            mate.caught_up = mate.caught_up.max(at);
        }
    }

    /// Whether the mate has told this run of the node all that it held.
    pub fn has_caught_up(self) -> bool {
        self.calls.state.lock().mate.as_ref().is_none_or(|mate| mate.caught_up >= self.calls.machine.clock.started())
    }

    /// Whether the database has lately been bringing the mate's facts.
    pub fn hears_database(self) -> bool {
        self.database_silence() < Duration::from_secs(1)
    }

    #[cfg(test)]
    pub fn note_database_read(self) {
        self.calls.state.lock().database_read = Some(self.calls.now());
    }

    pub fn database_silence(self) -> Duration {
        self.calls.state.lock().database_read.map_or(Duration::MAX, |read| self.calls.now().since(read))
    }

    /// Reviews the dossier of each new fact, once.
    pub(super) fn take_up(self, state: &mut State, ids: Vec<Token>) {
        let mut reviewed = HashSet::new();
        for id in ids {
            if !reviewed.contains(&id) {
                let dossier = self.calls.review(state).run(id, false);
                reviewed.extend(dossier.facts.iter().map(|fact| fact.id));
                self.calls.publish(state, &dossier.news);
            }
        }
    }
}

/// Notes that the mate has this fact.
fn acknowledge(table: &mut Table, id: Token) {
    if let Some(held) = table.held.get_mut(&id) {
        (held.offered, held.acknowledged) = (true, true);
        table.unsent.remove(&held.serial);
    }
}
