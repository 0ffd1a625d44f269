//! The facts that a node holds, what has become of each, and the limits on how many there can be.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use super::index::{Index, Key};
use super::roster::Roster;
use super::rules::SAME_MOMENT;
use super::watch::Watchers;
use crate::host::Clock;
use crate::model::{Caller, Digits, Event, Fact, Name, Numbering, Reporter, Target, Time, Token};

/// How far a fact's time can be trusted, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Dating {
    /// By a wall clock that may have been stepped since.
    Journal,
    Database,
    /// By monotonic clocks alone.
    Steady,
}

pub(super) struct Held {
    pub(super) fact: Arc<Fact>,
    /// Rises in the order in which this node learned them.
    pub(super) serial: u64,
    pub(super) learned: Time,
    pub(super) dating: Dating,
    /// It is about a caller with no call, and so is neither stored nor sent unasked.
    pub(super) local: bool,
    /// When to see next whether it can be forgotten.
    pub(super) due: Time,
    /// Of an origination: whether its call was last announced as over, or as up.
    pub(super) announced_over: Option<bool>,
    /// The mate may have it by some way other than the database.
    pub(super) offered: bool,
    pub(super) acknowledged: bool,
    pub(super) row: Option<Row>,
}

/// When a fact was put in the database, or may have been.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) first_sequence: i64,
    pub(super) sequence: i64,
    pub(super) at: Time,
}

pub(super) enum Change {
    Learned(Arc<Fact>),
    Forgotten(Token, Time),
}

pub(super) struct Table {
    node: Name,
    pub(super) index: Index,
    pub(super) watchers: Watchers,
    pub(super) held: HashMap<Token, Held>,
    pub(super) serials: u64,
    pub(super) due: BTreeSet<(Time, Token)>,
    pub(super) roster: Roster,
    /// By serial, the facts of dossiers that have no call: queries, handsets' reports, and the rest. Each has its own limit.
    strays: [BTreeMap<u64, Token>; 3],
    /// How many live calls have been dropped to make room.
    pub(super) dropped: u64,
    /// By serial: what the mate has not acknowledged, and what the database has not been given.
    pub(super) unsent: BTreeMap<u64, Token>,
    pub(super) unwritten: BTreeMap<u64, Token>,
    pub(super) unsaved: Vec<Change>,
    /// The ids of forgotten facts and of their messages, so that one that comes again does not bring its call back.
    forgotten: HashSet<Token>,
    /// Oldest first.
    pub(super) forgotten_at: VecDeque<(Token, Time)>,
    /// When each of our keys was last given up.
    pub(super) key_freed: HashMap<Digits, Time>,
    max: usize,
}

impl Table {
    /// How many of a key's latest holders a message or a query looks at.
    pub(super) const RECENT_HOLDERS: usize = 3;

    pub(super) fn new(node: Name, numbering: Numbering, max: usize) -> Self {
        Self {
            node,
            index: Index::new(numbering),
            watchers: Watchers::default(),
            held: HashMap::new(),
            serials: 0,
            due: BTreeSet::new(),
            roster: Roster::default(),
            strays: Default::default(),
            dropped: 0,
            unsent: BTreeMap::new(),
            unwritten: BTreeMap::new(),
            unsaved: Vec::new(),
            forgotten: HashSet::new(),
            forgotten_at: VecDeque::new(),
            key_freed: HashMap::new(),
            max,
        }
    }

    pub(super) fn is_forgotten(&self, id: Token) -> bool {
        self.forgotten.contains(&id)
    }

    /// Some facts of each caller whom a query may mean, by any of its names.
    pub(super) fn facts_about(&self, target: &Target, numbering: &Numbering) -> Vec<&Arc<Fact>> {
        let mut keys = self.index.keys_of_target(target);
        if let Some(label) = numbering.substitute(&target.identity) {
            keys.extend(
                self.roster.first_with_label(label, target.esrd, Time::default()).0.into_iter().map(Key::Anchor),
            );
        }
        let holders = target.esrk.into_iter().flat_map(|esrk| self.index.givings(esrk).take(Self::RECENT_HOLDERS));
        keys.into_iter().flat_map(|key| self.index.get(key)).chain(holders).collect()
    }

    /// Until when a backend that is asked by this caller's label may answer about another caller in the sector.
    pub(super) fn label_shared_until(&self, caller: &Caller, numbering: &Numbering) -> Time {
        let Some(label) = numbering.substitute(&caller.identity) else { return Time::default() };
        let own = caller.handset().imei.or(caller.handset().imsi);
        let lists = self.roster.with_label(label, caller.origin.sector(), Time::default());
        let others = lists.filter_map(|mut list| {
            list.find(|line| !caller.anchors.contains(&line.anchor) && (own.is_none() || line.handset() != own))
        });
        others.map(|line| line.ends + SAME_MOMENT).max().unwrap_or_default()
    }

    /// Adds a fact, to be sent to the mate unless it is `local`. Says whether that changed anything.
    pub(super) fn insert(&mut self, fact: Fact, dating: Dating, local: bool, now: Time) -> bool {
        if let Some(held) = self.held.get_mut(&fact.id) {
            let misdated = held.dating < dating && held.fact.at.ahead_of(fact.at).abs() > Clock::TOLERANCE_MS;
            if held.dating < dating {
                held.dating = dating;
            }
            if misdated {
                let (fact, before) = (Arc::new(fact), Arc::clone(&held.fact));
                held.fact = Arc::clone(&fact);
                self.index.remove(&before);
                self.index.add(&fact);
                self.schedule(fact.id, now);
                self.unsaved.push(Change::Learned(fact));
            }
            return misdated;
        }
        if self.is_forgotten(fact.id) {
            return false;
        }
        self.serials += 1;
        let (fact, serial) = (Arc::new(fact), self.serials);
        if !local {
            self.unsent.insert(serial, fact.id);
            self.unwritten.extend((fact.node == self.node).then_some((serial, fact.id)));
            self.unsaved.push(Change::Learned(Arc::clone(&fact)));
        }
        let first_key = self.index.add(&fact);
        self.due.insert((now, fact.id));
        let held = Held {
            fact: Arc::clone(&fact),
            serial,
            learned: now,
            dating,
            local,
            due: now,
            announced_over: None,
            offered: false,
            acknowledged: false,
            row: None,
        };
        self.held.insert(fact.id, held);
        if let Some(key) = first_key {
            self.trim_series(&fact, key);
        }
        self.held.contains_key(&fact.id)
    }

    pub(super) fn schedule(&mut self, id: Token, due: Time) {
        let Some(held) = self.held.get_mut(&id) else { return };
        self.due.remove(&(std::mem::replace(&mut held.due, due), id));
        self.due.insert((due, id));
    }

    /// Removes a fact for good: it is refused if it comes again.
    pub(super) fn forget(&mut self, id: Token, now: Time) {
        let Some(fact) = self.remove(id).filter(|fact| fact.shapes_calls()) else { return };
        let message = fact.account().filter(|account| account.reporter == Reporter::Core).and_then(|a| a.reference);
        for id in std::iter::once(id).chain(message) {
            self.bury(id, now);
            self.unsaved.push(Change::Forgotten(id, now));
        }
        if let Event::Keyed { esrk, .. } = fact.event {
            self.key_freed.insert(esrk, now);
        }
    }

    pub(super) fn bury(&mut self, id: Token, at: Time) {
        self.remove(id);
        if self.forgotten.insert(id) {
            self.forgotten_at.push_back((id, at));
        }
    }

    /// Lets go of the ids that were forgotten before `time`, and of any beyond their limit.
    pub(super) fn unbury(&mut self, time: Time) {
        while let Some(&(id, at)) = self.forgotten_at.front()
            && (at < time || self.forgotten_at.len() > self.max.saturating_mul(8))
        {
            self.forgotten.remove(&id);
            self.forgotten_at.pop_front();
        }
    }

    pub(super) fn remove(&mut self, id: Token) -> Option<Arc<Fact>> {
        let Held { fact, serial, due, .. } = self.held.remove(&id)?;
        self.index.remove(&fact);
        self.due.remove(&(due, id));
        self.roster.set(id, None);
        for queue in self.strays.iter_mut().chain([&mut self.unsent, &mut self.unwritten]) {
            queue.remove(&serial);
        }
        Some(fact)
    }

    /// Keeps the latest few of each series, whatever the order in which they came.
    fn trim_series(&mut self, fact: &Fact, first_key: Key) {
        let (limit, spared) = match fact.event {
            Event::Used { .. } => (1, 0),
            Event::Located { .. } => (4, 0),
            Event::Reported { .. } | Event::Asked { .. } => (8, 0),
            // The first is the one that began or ended its leg.
            _ => (12, 1),
        };
        let series = self.index.get(first_key).iter().filter(|other| in_series(fact, other));
        if series.clone().count() > limit {
            let mut series = Vec::from_iter(series);
            series.sort_by_key(|each| (each.at, each.id));
            self.remove(series[spared].id);
        }
    }

    /// Notes whether a fact's dossier has no call and no key. Only then can other callers' facts push it out.
    pub(super) fn set_stray(&mut self, id: Token, is_stray: bool) {
        let Some(Held { fact, serial, .. }) = self.held.get(&id) else { return };
        let queue = match &fact.event {
            Event::Used { keys, .. } if !keys.is_empty() => return,
            Event::Asked { .. } => &mut self.strays[0],
            Event::Reported { .. } => &mut self.strays[1],
            _ => &mut self.strays[2],
        };
        match is_stray {
            true => queue.insert(*serial, id),
            false => queue.remove(serial),
        };
    }

    pub(super) fn trim_strays(&mut self) {
        for (kind, per_call) in [1, 4, 8].into_iter().enumerate() {
            while self.strays[kind].len() > self.max.saturating_mul(per_call)
                && let Some((_, oldest)) = self.strays[kind].pop_first()
            {
                // A query takes its answers with it.
                let anchored = self.index.get(Key::Anchor(oldest)).iter().filter(|_| kind == 0).map(|fact| fact.id);
                for id in Vec::from_iter(anchored.chain([oldest])) {
                    self.remove(id);
                }
            }
        }
    }
}

/// Whether the two say the same kind of thing about the same subject, so that later ones outdate earlier ones.
pub(super) fn in_series(a: &Fact, b: &Fact) -> bool {
    let source = |fact: &Fact| fact.account()?.fix.as_ref().map(|fix| fix.source.clone());
    match (&a.event, &b.event) {
        (Event::Told { step: ours, .. }, Event::Told { step: theirs, .. }) => ours == theirs,
        (Event::Located { .. }, Event::Located { .. }) => source(a) == source(b),
        (Event::Used { .. }, Event::Used { .. }) => a.event == b.event,
        (Event::Reported { .. }, Event::Reported { .. }) | (Event::Asked { .. }, Event::Asked { .. }) => {
            a.identity() == b.identity()
        }
        (Event::Deleted { .. }, Event::Deleted { .. }) => true,
        _ => false,
    }
}
