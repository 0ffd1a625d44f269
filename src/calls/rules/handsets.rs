//! Which facts are about one handset.

use std::sync::Arc;

use crate::model::{Account, Digits, Event, Fact, Identity, Likeness, Numbering, Place, Time};

/// Where too many calls share the dossier's substitute number for their facts to be in it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Crowd {
    None,
    Elsewhere,
    InSector,
}

pub(super) struct Handsets<'a> {
    pub(super) numbering: &'a Numbering,
    pub(super) crowd: Crowd,
    facts: &'a [Arc<Fact>],
    /// Each identity that the network or a handset gave without ambiguity, with where it was given.
    known: Vec<(Identity, Option<&'a Place>)>,
}

impl<'a> Handsets<'a> {
    pub(super) fn new(facts: &'a [Arc<Fact>], numbering: &'a Numbering, crowd: Crowd) -> Self {
        let mut known = Vec::new();
        for fact in facts {
            let given = match &fact.event {
                Event::Told { account, .. } if !account.bare => (account.identity, Some(&account.place)),
                Event::Reported { identity, bare, .. } => (reporter(facts, *identity, *bare), None),
                _ => continue,
            };
            if !known.contains(&given) {
                known.push(given);
            }
        }
        Self { numbering, crowd, facts, known }
    }

    /// Adds what other facts about the same handset agree on. So a report that names both a number and an IMEI
    /// ties the leg that is known by the one to the leg that is known by the other.
    pub(super) fn complete(&self, identity: Identity) -> Identity {
        // Two handsets can have one IMEI, which then says nothing of either.
        let is_clone =
            |other: &Identity| other.imei == identity.imei && self.compare(&identity, other) == Likeness::Different;
        let is_cloned = identity.imei.is_some() && self.known.iter().any(|(other, _)| is_clone(other));
        let by = Identity { imei: identity.imei.filter(|_| !is_cloned), ..identity };
        let same: Vec<_> = self.known.iter().filter(|(other, _)| self.is_same(&by, other)).collect();
        let agreed = |part: &dyn Fn(&Identity) -> Option<Digits>| {
            let mut values = same.iter().filter_map(|(other, _)| part(other));
            values.next().filter(|&first| values.all(|value| value == first))
        };
        Identity {
            number: identity.number.or_else(|| agreed(&|other| other.number)),
            imsi: identity.imsi.or_else(|| agreed(&|other| other.imsi)),
            imei: identity.imei.or_else(|| agreed(&|other| other.imei)),
        }
    }

    /// Completes a leg's identity. That its handset had a substitute number in an earlier call does not set it apart from the
    /// others who have that number, so only what was said `since` counts.
    pub(super) fn complete_since(&self, identity: Identity, since: Time) -> Identity {
        let whole = self.complete(identity);
        let is_given = || {
            let told = |fact: &&Arc<Fact>| matches!(fact.event, Event::Told { .. } | Event::Reported { .. });
            let given = self.facts.iter().filter(|fact| fact.at >= since).filter(told);
            given.filter_map(|fact| fact.identity()).any(|other| other.number.is_some() && self.is_same(other, &whole))
        };
        let is_shared = whole.number.is_some_and(|number| self.numbering.is_substitute(number));
        if is_shared && identity.number.is_none() && !is_given() { Identity { number: None, ..whole } } else { whole }
    }

    /// Whom an account is about. Ten bare digits are read as another fact from that sector reads them. Failing
    /// that they are a domestic number, unless its subscriber is known to be elsewhere.
    pub(super) fn named_by(&self, account: &Account) -> Identity {
        let Some(domestic) = account.identity.number.filter(|_| account.bare) else { return account.identity };
        let digits = domestic.last(10);
        let mentions = |number| self.known.iter().filter(move |(other, _)| other.number == Some(number));
        let is_here = |number| {
            let mut places = mentions(number).filter_map(|(_, place)| place.as_ref()?.sector());
            places.any(|sector| Some(sector) == account.place.sector())
        };
        let is_elsewhere =
            |number| mentions(number).any(|(_, place)| place.is_some_and(|p| p.differs_from(&account.place)));
        let longer = self.known.iter().filter_map(|(other, _)| other.number).filter(|number| number.last(10) == digits);
        let is_foreign = is_elsewhere(domestic) || (mentions(digits).next().is_some() && !is_elsewhere(digits));
        let here = [digits, domestic].into_iter().chain(longer).find(|&number| is_here(number));
        let number = here.unwrap_or(if is_foreign { digits } else { domestic });
        Identity { number: Some(number), ..account.identity }
    }

    pub(super) fn compare(&self, a: &Identity, b: &Identity) -> Likeness {
        self.numbering.compare(a, b)
    }

    pub(super) fn is_same(&self, a: &Identity, b: &Identity) -> bool {
        self.compare(a, b) == Likeness::Same
    }

    /// Whether one's substitute number was made from the other's IMEI, which few other handsets' can have been.
    pub(super) fn is_made_from(&self, a: &Identity, b: &Identity) -> bool {
        let part = |number, imei| Identity { number, imsi: None, imei };
        self.compare(&part(a.number, None), &part(None, b.imei)) == Likeness::Alias
    }

    /// Whether a substitute number may tie two sightings. It can only in one sector, with all who share it in view.
    pub(super) fn is_alias(&self, (a, here): (&Identity, &Place), (b, there): (&Identity, &Place)) -> bool {
        let in_view = match self.crowd {
            Crowd::None => true,
            Crowd::Elsewhere => here.sector().and(there.sector()).is_some(),
            Crowd::InSector => false,
        };
        in_view && !here.differs_from(there) && self.compare(a, b) == Likeness::Alias
    }
}

/// Whom a handset's report is about. Ten bare digits name nobody once a roamer is known to have them too.
pub(super) fn reporter(facts: &[Arc<Fact>], identity: Identity, bare: bool) -> Identity {
    let Some(domestic) = identity.number.filter(|_| bare) else { return identity };
    let mut told = facts.iter().filter_map(|fact| fact.account()?.identity.number);
    let is_shared = told.any(|number| number != domestic && number.last(10) == domestic.last(10));
    Identity { number: identity.number.filter(|_| !is_shared), ..identity }
}

/// The one item, if there is exactly one.
pub(super) fn only<T>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut items = items.into_iter();
    items.next().filter(|_| items.next().is_none())
}

/// Keeps those of which `holds` is true, unless that is none.
pub(super) fn prefer<T>(items: &mut Vec<T>, holds: impl Fn(&T) -> bool) {
    if items.len() > 1 && items.iter().any(&holds) {
        items.retain(holds);
    }
}
