//! Finding the facts that belong together, and the last holder of a key.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::rules::Dossier;
use crate::model::{Digits, Event, Fact, Identity, Numbering, Step, Target, Time, Token};

/// A name that more handsets than this go by says nothing about any of them, and ties no facts together.
const CROWD: usize = 24;
/// A substitute number with more facts than this is shared, even if some IMEI happens to end like it.
const CROWD_OF_FACTS: usize = 96;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    /// The last ten digits, which are all that an ALI may have of a roamer's number.
    Number(Digits),
    Imsi(Digits),
    Imei(Digits),
    Reference(Token),
    Anchor(Token),
    /// The last seven digits of a substitute number that comes with no other name, and those of an IMEI. Each ties its
    /// facts to the other's, and not to each other.
    SubstituteEnd(Digits),
    ImeiEnd(Digits),
    /// These find facts, and tie none together. `Esrk` finds the bids by that key.
    Uri(Token),
    Esrk(Digits),
    /// A label in a sector. It has no facts, and only wakes the queries that wait for such a call.
    Label(Digits, Option<Digits>),
}

/// The facts that have one key. Most keys have just one, and there are several keys for each call, so this is kept small.
enum Bucket {
    One(Arc<Fact>),
    #[expect(clippy::box_collection, reason = "a bare Vec would make every bucket larger by half")]
    Many(Box<Vec<Arc<Fact>>>),
    /// With how many facts have the key. It stays crowded until none has.
    Crowded(usize),
}

impl Bucket {
    fn add(&mut self, key: Key, fact: Arc<Fact>) {
        match self {
            Self::One(first) => *self = Self::Many(Box::new(vec![Arc::clone(first), fact])),
            Self::Many(facts) => {
                facts.push(fact);
                if facts.len() > CROWD && is_crowd(key, facts) {
                    *self = Self::Crowded(facts.len());
                }
            }
            Self::Crowded(count) => *count += 1,
        }
    }

    /// Says whether any fact is left.
    fn remove(&mut self, id: Token) -> bool {
        match self {
            Self::One(fact) => fact.id != id,
            Self::Many(facts) => {
                facts.retain(|fact| fact.id != id);
                !facts.is_empty()
            }
            Self::Crowded(count) => {
                *count -= 1;
                *count > 0
            }
        }
    }
}

pub(super) struct Index {
    numbering: Numbering,
    buckets: HashMap<Key, Bucket>,
    /// The facts that gave each ESRK to a call, by the key and then by time.
    givings: BTreeMap<(Digits, Time, Token), Arc<Fact>>,
}

impl Index {
    pub(super) fn new(numbering: Numbering) -> Self {
        Self { numbering, buckets: HashMap::new(), givings: BTreeMap::new() }
    }

    pub(super) fn keys_of_identity(&self, identity: &Identity) -> impl Iterator<Item = Key> + Clone + use<> {
        let number = self.numbering.own_number(identity).map(|number| Key::Number(number.last(10)));
        let substitute = identity.number.filter(|_| self.numbering.is_nameless(identity));
        let substitute = substitute.map(|number| Key::SubstituteEnd(number.last(7)));
        let names = [number, identity.imsi.map(Key::Imsi), identity.imei.map(Key::Imei), substitute];
        names.into_iter().flatten().chain(self.numbering.imei_ends(identity).map(Key::ImeiEnd))
    }

    /// The keys of the facts that may be about whoever a query names. A label has none.
    pub(super) fn keys_of_name(&self, target: &Target) -> Vec<Key> {
        let mut keys = Vec::from_iter(self.keys_of_identity(&target.identity));
        keys.retain(|key| !matches!(key, Key::SubstituteEnd(_) | Key::ImeiEnd(_)));
        if let Some(number) = self.numbering.substitute(&target.identity) {
            keys.push(Key::ImeiEnd(number.last(7)));
            // A roamer's number can end like a substitute.
            keys.extend(target.maybe_cut.then(|| Key::Number(number.last(10))));
        }
        keys
    }

    pub(super) fn keys_of_target(&self, target: &Target) -> Vec<Key> {
        let mut keys = self.keys_of_name(target);
        keys.extend(self.numbering.substitute(&target.identity).map(|label| Key::Label(label, target.esrd)));
        keys.extend(target.token.into_iter().flat_map(|token| [Key::Anchor(token), Key::Uri(token)]));
        keys.extend(target.esrk.map(Key::Esrk));
        keys
    }

    /// Any other fact of the same series has the first of these too.
    pub(super) fn keys(&self, fact: &Fact) -> Vec<Key> {
        match &fact.event {
            Event::Told { handle, uri_token, account, .. } => {
                let own = [Key::Anchor(*handle), Key::Uri(*uri_token)].into_iter();
                own.chain(self.keys_of_identity(&account.identity))
                    .chain(account.reference.map(Key::Reference))
                    .collect()
            }
            Event::Deleted { handle: anchor, .. }
            | Event::Routed { handle: anchor, .. }
            | Event::Keyed { handle: anchor, .. }
            | Event::Located { anchor, .. }
            | Event::Pushed { anchor, .. } => vec![Key::Anchor(*anchor)],
            Event::Reported { identity, .. } => self.keys_of_identity(identity).collect(),
            // Whoever was asked about under this number before may have been someone else.
            Event::Asked { identity, .. } if self.numbering.is_nameless(identity) => vec![Key::Anchor(fact.id)],
            Event::Asked { identity, .. } => self.keys_of_identity(identity).chain([Key::Anchor(fact.id)]).collect(),
            Event::Used { live, keys, .. } => {
                let mut seen = BTreeSet::new();
                let all = live.iter().copied().map(Key::Anchor).chain(keys.iter().copied().map(Key::Esrk));
                all.filter(|&key| seen.insert(key)).collect()
            }
        }
    }

    pub(super) fn get(&self, key: Key) -> &[Arc<Fact>] {
        match self.buckets.get(&key) {
            Some(Bucket::One(fact)) => std::slice::from_ref(fact),
            Some(Bucket::Many(facts)) => facts,
            _ => &[],
        }
    }

    /// The facts to which this key ties a fact that has it.
    pub(super) fn tied_by(&self, key: Key) -> &[Arc<Fact>] {
        match key {
            Key::Uri(_) | Key::Esrk(_) => &[],
            Key::SubstituteEnd(_) | Key::ImeiEnd(_) if self.is_crowded(key) => &[],
            Key::SubstituteEnd(end) => self.get(Key::ImeiEnd(end)),
            Key::ImeiEnd(end) => self.get(Key::SubstituteEnd(end)),
            _ => self.get(key),
        }
    }

    pub(super) fn is_crowded(&self, key: Key) -> bool {
        matches!(self.buckets.get(&key), Some(Bucket::Crowded(_)))
    }

    /// The facts that gave this key to a call, the latest first.
    pub(super) fn givings(&self, esrk: Digits) -> impl DoubleEndedIterator<Item = &Arc<Fact>> {
        let range = (esrk, Time::default(), Token([0; 16]))..=(esrk, Time::from_millis(i64::MAX), Token([255; 16]));
        self.givings.range(range).rev().map(|(_, fact)| fact)
    }

    /// From now on, the key that `fact` gave leads to none of its earlier holders.
    pub(super) fn pass_key_on(&mut self, fact: &Fact) {
        let Some(given) = giving(fact) else { return };
        let earlier = Vec::from_iter(
            self.givings.range((given.0, Time::default(), Token([0; 16]))..given).map(|(entry, _)| *entry),
        );
        for entry in earlier {
            self.givings.remove(&entry);
        }
    }

    /// `seeds` and every fact that is tied to them, with all their keys.
    pub(super) fn dossier<'a>(&self, seeds: impl IntoIterator<Item = &'a Arc<Fact>>) -> (Dossier, BTreeSet<Key>) {
        let (mut ids, mut keys) = (BTreeSet::new(), BTreeSet::new());
        let mut facts: Vec<Arc<Fact>> = seeds.into_iter().filter(|fact| ids.insert(fact.id)).cloned().collect();
        let mut next = 0;
        while let Some(fact) = facts.get(next) {
            for key in self.keys(fact).into_iter().filter(|&key| keys.insert(key)) {
                facts.extend(self.tied_by(key).iter().filter(|fact| ids.insert(fact.id)).cloned());
            }
            next += 1;
        }
        (Dossier::new(facts), keys)
    }

    /// Gives the fact's first key.
    pub(super) fn add(&mut self, fact: &Arc<Fact>) -> Option<Key> {
        let keys = self.keys(fact);
        for &key in &keys {
            match self.buckets.entry(key) {
                Entry::Occupied(mut bucket) => bucket.get_mut().add(key, Arc::clone(fact)),
                Entry::Vacant(place) => _ = place.insert(Bucket::One(Arc::clone(fact))),
            }
        }
        self.givings.extend(giving(fact).map(|entry| (entry, Arc::clone(fact))));
        keys.first().copied()
    }

    pub(super) fn remove(&mut self, fact: &Fact) {
        for key in self.keys(fact) {
            if let Entry::Occupied(mut bucket) = self.buckets.entry(key)
                && !bucket.get_mut().remove(fact.id)
            {
                bucket.remove();
            }
        }
        if let Some(entry) = giving(fact) {
            self.givings.remove(&entry);
        }
    }
}

fn giving(fact: &Fact) -> Option<(Digits, Time, Token)> {
    match &fact.event {
        Event::Keyed { esrk, .. } => Some((*esrk, fact.at, fact.id)),
        Event::Told { step: Step::Origination, account, .. } => Some((account.esrk?, fact.at, fact.id)),
        _ => None,
    }
}

/// Whether too many handsets go by `key`. What a handset says of itself cannot crowd out a subscriber's number.
fn is_crowd(key: Key, facts: &[Arc<Fact>]) -> bool {
    let handset = |fact: &Arc<Fact>| match (&fact.event, key) {
        (Event::Told { account, .. }, _) => Some(account.identity),
        (Event::Reported { identity, .. }, Key::Imei(_) | Key::ImeiEnd(_)) => Some(*identity),
        _ => None,
    };
    match key {
        Key::Anchor(_) | Key::Uri(_) | Key::Esrk(_) => false,
        Key::SubstituteEnd(_) => facts.len() > CROWD_OF_FACTS,
        _ => facts.iter().filter_map(handset).collect::<HashSet<_>>().len() > CROWD,
    }
}
