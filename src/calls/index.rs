//! Finding the facts that belong together.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::rules::{Crowd, Dossier};
use crate::model::{Digits, Event, Fact, Identity, Numbering, Step, Target, Token};

/// A name that more handsets than this go by says nothing about any of them, and ties no facts together.
/// That is also what keeps each dossier small, however many calls share a substitute number.
const CROWD: usize = 24;
/// Within one sector, a crowded substitute number still ties up to this many messages together.
const CROWD_IN_SECTOR: usize = 48;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    /// The last ten digits, which are all that an ALI may have of a roamer's number.
    Number(Digits),
    Imsi(Digits),
    Imei(Digits),
    /// The last seven digits of a substitute number.
    Alias(Digits),
    Reference(Token),
    /// An upstream server's key, with the end of its caller's number.
    Given(Digits, Option<Digits>),
    Anchor(Token),
    /// These two find facts, and tie none together: a key passes from caller to caller.
    Esrk(Digits),
    Uri(Token),
}

enum Bucket {
    Facts(Vec<Arc<Fact>>),
    /// With how many facts have the key. It stays crowded until none has.
    Crowded(usize),
}

pub(super) struct Index {
    numbering: Numbering,
    buckets: HashMap<Key, Bucket>,
    /// By alias and sector, which finds a call in a crowd.
    sectors: BTreeMap<(Digits, Option<Digits>, Token), Arc<Fact>>,
}

impl Index {
    pub(super) fn new(numbering: Numbering) -> Self {
        Self { numbering, buckets: HashMap::new(), sectors: BTreeMap::new() }
    }

    pub(super) fn keys_of_identity(&self, identity: &Identity) -> impl Iterator<Item = Key> + Clone + use<> {
        let number = self.numbering.own_number(identity).map(|number| Key::Number(number.last(10)));
        let names = [number, identity.imsi.map(Key::Imsi), identity.imei.map(Key::Imei)];
        names.into_iter().flatten().chain(self.numbering.aliases(identity).map(Key::Alias))
    }

    pub(super) fn keys_of_target(&self, target: &Target) -> Vec<Key> {
        let tokens = target.token.into_iter().flat_map(|token| [Key::Anchor(token), Key::Uri(token)]);
        self.keys_of_identity(&target.identity).chain(target.esrk.map(Key::Esrk)).chain(tokens).collect()
    }

    /// Any other fact of the same series has the first of these too.
    pub(super) fn keys(&self, fact: &Fact) -> Vec<Key> {
        let mut keys: Vec<Key> = match &fact.event {
            Event::Told { handle, uri_token, account, .. } => {
                let tail = account.identity.number.map(|number| number.last(10));
                let given = account.esrk.into_iter().flat_map(|esrk| [Key::Given(esrk, tail), Key::Esrk(esrk)]);
                let own = [Key::Anchor(*handle), Key::Uri(*uri_token)].into_iter();
                let names = self.keys_of_identity(&account.identity);
                own.chain(names).chain(given).chain(account.reference.map(Key::Reference)).collect()
            }
            Event::Deleted { handle: anchor }
            | Event::Routed { handle: anchor, .. }
            | Event::Located { anchor, .. }
            | Event::Pushed { anchor, .. } => {
                vec![Key::Anchor(*anchor)]
            }
            Event::Keyed { handle, esrk } => vec![Key::Anchor(*handle), Key::Esrk(*esrk)],
            Event::Reported { identity, .. } => self.keys_of_identity(identity).collect(),
            // Whoever was asked about under this number before may have been someone else.
            Event::Asked { identity, .. } if self.numbering.is_nameless(identity) => vec![Key::Anchor(fact.id)],
            Event::Asked { identity, .. } => self.keys_of_identity(identity).chain([Key::Anchor(fact.id)]).collect(),
            Event::Used { live, keys } => {
                live.iter().copied().map(Key::Anchor).chain(keys.iter().copied().map(Key::Esrk)).collect()
            }
        };
        // Only aliases and the lists of a use can repeat.
        if matches!(fact.event, Event::Used { .. }) || keys.iter().any(|key| matches!(key, Key::Alias(_))) {
            let mut seen = BTreeSet::new();
            keys.retain(|&key| seen.insert(key));
        }
        keys
    }

    pub(super) fn get(&self, key: Key) -> &[Arc<Fact>] {
        match self.buckets.get(&key) {
            Some(Bucket::Facts(facts)) => facts,
            _ => &[],
        }
    }

    pub(super) fn is_crowded(&self, key: Key) -> bool {
        matches!(self.buckets.get(&key), Some(Bucket::Crowded(_)))
    }

    /// What the network has told of calls with this alias, in this sector or in none that is known.
    /// `None` if that is a crowd too.
    pub(super) fn in_sector(&self, alias: Digits, esrd: Digits) -> Option<Vec<&Arc<Fact>>> {
        let within = |sector| self.sectors.range((alias, sector, Token([0; 16]))..=(alias, sector, Token([255; 16])));
        let facts: Vec<_> =
            within(Some(esrd)).chain(within(None)).map(|(_, fact)| fact).take(CROWD_IN_SECTOR + 1).collect();
        (facts.len() <= CROWD_IN_SECTOR).then_some(facts)
    }

    /// `seeds`, and every fact that is tied to them.
    pub(super) fn dossier<'a>(&self, seeds: impl IntoIterator<Item = &'a Arc<Fact>>) -> (Dossier, BTreeSet<Key>) {
        let (mut ids, mut keys, mut sectors, mut crowd) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), Crowd::None);
        let mut facts: Vec<Arc<Fact>> = seeds.into_iter().filter(|fact| ids.insert(fact.id)).cloned().collect();
        let mut next = 0;
        while let Some(fact) = facts.get(next) {
            let sector = fact.account().filter(|_| fact.shapes_calls()).and_then(|account| account.place.sector());
            for key in self.keys(fact) {
                let mut tie = |fact: &Arc<Fact>| facts.extend(ids.insert(fact.id).then(|| Arc::clone(fact)));
                match (key, self.buckets.get(&key)) {
                    (Key::Alias(alias), Some(Bucket::Crowded(_))) => {
                        let unseen = sector.filter(|&esrd| sectors.insert((alias, esrd)));
                        let nearby = unseen.map(|esrd| self.in_sector(alias, esrd));
                        crowd =
                            crowd.max(if matches!(nearby, Some(None)) { Crowd::InSector } else { Crowd::Elsewhere });
                        nearby.flatten().into_iter().flatten().for_each(tie);
                    }
                    (_, Some(Bucket::Crowded(_))) => {}
                    _ if !keys.insert(key) => {}
                    (Key::Esrk(_) | Key::Uri(_), _) | (_, None) => {}
                    (_, Some(Bucket::Facts(tied))) => tied.iter().for_each(&mut tie),
                }
            }
            next += 1;
        }
        (Dossier::new(facts, crowd), keys)
    }

    /// Gives the fact's first key.
    pub(super) fn add(&mut self, fact: &Arc<Fact>) -> Option<Key> {
        let keys = self.keys(fact);
        for &key in &keys {
            let bucket = self.buckets.entry(key).or_insert_with(|| Bucket::Facts(Vec::with_capacity(1)));
            match bucket {
                Bucket::Crowded(count) => *count += 1,
                Bucket::Facts(facts) => {
                    facts.push(Arc::clone(fact));
                    if facts.len() > CROWD && handsets(key, facts, &self.numbering) > CROWD {
                        *bucket = Bucket::Crowded(facts.len());
                    }
                }
            }
        }
        self.sectors.extend(self.sector_entries(fact).map(|entry| (entry, Arc::clone(fact))));
        keys.first().copied()
    }

    pub(super) fn remove(&mut self, fact: &Fact) {
        for key in self.keys(fact) {
            let Entry::Occupied(mut bucket) = self.buckets.entry(key) else { continue };
            let left = match bucket.get_mut() {
                Bucket::Crowded(count) => {
                    *count -= 1;
                    *count
                }
                Bucket::Facts(facts) => {
                    facts.retain(|each| each.id != fact.id);
                    facts.len()
                }
            };
            if left == 0 {
                bucket.remove();
            }
        }
        for entry in self.sector_entries(fact) {
            self.sectors.remove(&entry);
        }
    }

    fn sector_entries(&self, fact: &Fact) -> impl Iterator<Item = (Digits, Option<Digits>, Token)> + use<> {
        let (identity, sector, id) = match &fact.event {
            Event::Told { step, account, .. } if *step == Step::Origination || account.place.sector().is_some() => {
                (account.identity, account.place.sector(), fact.id)
            }
            _ => Default::default(),
        };
        self.numbering.aliases(&identity).map(move |alias| (alias, sector, id))
    }
}

/// How many handsets go by `key`. What a handset says of itself cannot crowd out a subscriber's number.
fn handsets(key: Key, facts: &[Arc<Fact>], numbering: &Numbering) -> usize {
    let handset = |fact: &Arc<Fact>| match (&fact.event, key) {
        (_, Key::Anchor(_) | Key::Esrk(_) | Key::Uri(_) | Key::Given(..)) => None,
        (Event::Told { step: Step::Origination, handle, account, .. }, _)
            if numbering.is_nameless(&account.identity) =>
        {
            Some((account.identity, Some(*handle)))
        }
        (Event::Told { account, .. }, _) => Some((account.identity, None)),
        (Event::Reported { identity, .. }, Key::Alias(_) | Key::Imei(_)) => Some((*identity, None)),
        _ => None,
    };
    facts.iter().filter_map(handset).collect::<std::collections::HashSet<_>>().len()
}
