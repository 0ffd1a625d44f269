//! Which facts are about one handset: rule 1 of "Whose position" in docs/calls.md.

use std::sync::Arc;

use super::SAME_MOMENT;
use crate::model::{Account, Digits, Event, Fact, Identity, Numbering, Place, Reporter, Step, Time};

pub(super) struct Handsets<'a> {
    numbering: &'a Numbering,
    /// The messages that gave an identity in full, each with its time unless its call was ending.
    told: Vec<(&'a Account, Option<Time>)>,
    /// Those identities, and the ones that handsets gave themselves.
    known: Vec<Identity>,
    /// The numbers with which two devices are on the line at once.
    shared: Vec<Digits>,
}

impl<'a> Handsets<'a> {
    pub(super) fn new(facts: &'a [Arc<Fact>], numbering: &'a Numbering) -> Self {
        let mut handsets =
            Self { numbering, told: Vec::new(), known: Vec::new(), shared: shared_numbers(facts, numbering) };
        for fact in facts {
            if let Event::Told { step, account, .. } = &fact.event
                && !account.bare
            {
                handsets.told.push((account, (*step != Step::Release).then_some(fact.at)));
                handsets.learn(account.identity);
            }
        }
        for fact in facts {
            if let Event::Reported { identity, bare, .. } = fact.event {
                handsets.learn(handsets.sender(identity, bare));
            }
        }
        handsets
    }

    fn learn(&mut self, identity: Identity) {
        let identity = self.without_shared_number(identity);
        self.known.extend((!self.known.contains(&identity)).then_some(identity));
    }

    pub(super) fn is_shared(&self, identity: &Identity) -> bool {
        identity.number.is_some_and(|number| self.shared.contains(&number))
    }

    fn without_shared_number(&self, identity: Identity) -> Identity {
        Identity {
            number: identity.number.filter(|_| identity.imei.is_none() || !self.is_shared(&identity)),
            ..identity
        }
    }

    /// Who sent a handset's report. Ten bare digits name nobody once a roamer is known to have them too.
    pub(super) fn sender(&self, identity: Identity, bare: bool) -> Identity {
        let is_a_roamers = |(Account { identity: other, .. }, _): &(&Account, _)| {
            other.number != identity.number && other.ends_like(&identity) == Some(true)
        };
        if bare && self.told.iter().any(is_a_roamers) { Identity { number: None, ..identity } } else { identity }
    }

    /// The number that a message means. Ten bare digits mean the one known number in that sector that ends in them,
    /// preferring those reported within `SAME_MOMENT`, but never one that their own reporter writes in full. If there is
    /// none, they are read as a domestic number, unless that subscriber is known and has been ruled out.
    pub(super) fn number_in(&self, account: &Account, at: Time) -> Option<Digits> {
        let written = &account.identity;
        if !account.bare || self.numbering.own_number(written).is_none() {
            return written.number;
        }
        let alike = self.told.iter().filter(|(other, _)| other.identity.ends_like(written) == Some(true));
        let is_known = |number, by: Option<Reporter>| {
            alike.clone().any(|(other, _)| other.identity.number == number && by.is_none_or(|by| other.reporter == by))
        };
        let mut here = Vec::from_iter(alike.clone().filter(|(other, _)| !other.place.differs_from(&account.place)));
        here.retain(|(other, _)| !is_known(other.identity.number, Some(account.reporter)));
        prefer(&mut here, |(_, when)| when.is_some_and(|when| when.apart_from(at) <= SAME_MOMENT));
        match here[..] {
            [] if is_known(written.number, None) => account.spelling(),
            [] => written.number,
            _ => agreed(here.iter().filter_map(|(other, _)| other.identity.number)),
        }
    }

    /// The handset that a leg is about. A number that two devices have names none, nor does an IMEI that two subscribers have.
    pub(super) fn of_leg(&self, identity: Identity, place: &Place) -> Identity {
        let mut handset = self.complete(identity, place);
        handset.number = handset.number.filter(|_| !self.is_shared(&identity));
        let is_named = !self.numbering.is_nameless(&Identity { imei: None, ..handset });
        Identity { imei: handset.imei.filter(|&imei| is_named || !self.has_two_owners(imei)), ..handset }
    }

    /// Adds what other messages about the same handset agree on. So a report that gives both a number and an IMEI ties
    /// the leg that is known by the one to the leg that is known by the other.
    pub(super) fn complete(&self, identity: Identity, place: &Place) -> Identity {
        let identity = self.without_shared_number(identity);
        let identity = Identity { imei: identity.imei.or(self.imei_behind(&identity, place)), ..identity };
        let tie = Identity { imei: identity.imei.filter(|&imei| !self.has_two_owners(imei)), ..identity };
        let same = || self.known.iter().filter(|other| self.numbering.is_same(&tie, other));
        identity.joined(Identity {
            number: agreed(same().filter_map(|other| self.numbering.own_number(other))),
            imsi: agreed(same().filter_map(|other| other.imsi)),
            imei: agreed(same().filter_map(|other| other.imei)),
        })
    }

    /// The IMEI from which a substitute number was made, unless that handset is known only in other sectors.
    fn imei_behind(&self, identity: &Identity, place: &Place) -> Option<Digits> {
        let number = identity.number.filter(|_| self.numbering.is_nameless(identity))?;
        let may_be_here = |handset: &&Identity| {
            let mut places = self.told.iter().filter(|(other, _)| other.identity.imei == handset.imei).peekable();
            places.peek().is_none() || places.any(|(seen, _)| !seen.place.differs_from(place))
        };
        let makers = self.known.iter().filter(|handset| self.numbering.is_made_from(number, handset));
        agreed(makers.filter(may_be_here).filter_map(|handset| handset.imei))
    }

    /// An IMEI that comes with two numbers, or two IMSIs, must not make one caller of them.
    fn has_two_owners(&self, imei: Digits) -> bool {
        let owners = || self.known.iter().filter(|other| other.imei == Some(imei));
        owners().any(|one| owners().any(|other| self.numbering.is_different(one, other)))
    }
}

/// Two SIP calls that overlap are from two handsets if their IMEIs differ, even with one number, as a watch and a phone
/// have. Only SIP can be trusted to say that both are up.
fn shared_numbers(facts: &[Arc<Fact>], numbering: &Numbering) -> Vec<Digits> {
    let (mut open, mut shared) = (Vec::new(), Vec::new());
    for fact in facts {
        match &fact.event {
            Event::Told { handle, account, .. } if account.reporter == Reporter::Sip => {
                let Some((number, imei)) = numbering.own_number(&account.identity).zip(account.identity.imei) else {
                    continue;
                };
                if open.iter().any(|&(_, theirs, other)| theirs == number && other != imei) {
                    shared.push(number);
                }
                open.push((*handle, number, imei));
            }
            Event::Deleted { handle, .. } => open.retain(|(leg, ..)| leg != handle),
            _ => {}
        }
    }
    shared
}

/// The value, if there is one and all are the same.
fn agreed(mut values: impl Iterator<Item = Digits>) -> Option<Digits> {
    values.next().filter(|&first| values.all(|value| value == first))
}

/// Keeps those of which `holds` is true, unless that is none.
pub(super) fn prefer<T>(items: &mut Vec<T>, holds: impl Fn(&T) -> bool) {
    if items.len() > 1 && items.iter().any(&holds) {
        items.retain(holds);
    }
}
