//! Each reporter's account of a call. The feed, SIP and an upstream server report call legs. The core reports the
//! bearer, which can begin before a call, outlast it, and carry the redial too.

use std::sync::Arc;
use std::time::Duration;

use super::handsets::{Handsets, only};
use crate::calls::settings::Settings;
use crate::model::{
    Account, Digits, Event, Fact, Handle, Identity, Likeness, Reporter, ServingNode, Step, Time, Token,
};

/// An origination this soon after another is a repeat, and a report this soon before a call belongs to it.
pub(super) const SAME_MOMENT: Duration = Duration::from_secs(10);
/// Less than a key's rest, as the first that is heard of a leg can itself be late.
const LATEST_REPEAT: Duration = Duration::from_secs(60);
/// Nobody hangs up and dials again faster than this.
const QUICKEST_REDIAL: Duration = Duration::from_secs(2);

pub(super) struct Leg<'a> {
    pub(super) first: &'a Account,
    /// As its reporter named it.
    pub(super) named: Identity,
    /// The same, completed from other facts.
    pub(super) handset: Identity,
    pub(super) handles: Vec<Handle>,
    /// The ids of the messages about it.
    pub(super) heard: Vec<Token>,
    /// Those messages, without the ones that were delivered again.
    pub(super) said: Vec<&'a Fact>,
    /// The latest first.
    pub(super) serving: Vec<ServingNode>,
    pub(super) began: Time,
    /// Its last origination or handover.
    pub(super) renewed: Time,
    pub(super) active: Time,
    pub(super) expires: Time,
    pub(super) released: Option<Time>,
    pub(super) last_release: Option<Time>,
    /// When its reporter began another leg for the same handset.
    pub(super) superseded: Option<Time>,
    /// When a release with its key came ahead of it, and found nothing to close.
    pub(super) overtaken: Option<Time>,
    /// Repeats with no id, each of which may really be another call that no release has answered yet.
    pub(super) possible_redials: u32,
}

impl Leg<'_> {
    pub(super) fn is_bearer(&self) -> bool {
        self.first.reporter == Reporter::Core
    }

    pub(super) fn end(&self) -> Time {
        self.released.into_iter().chain(self.superseded).fold(self.expires, Time::min)
    }

    /// Whether what superseded it may be its own origination come again, there being no id or key to say.
    pub(super) fn was_perhaps_repeated(&self) -> bool {
        self.superseded.is_some()
            && self.released.is_none()
            && self.first.reference.is_none()
            && self.first.esrk.is_none()
    }

    /// The sector that its origination gave. A handover's is only where the call has gone.
    pub(super) fn first_sector(&self) -> Option<Digits> {
        self.originations().find_map(|account| account.place.sector())
    }

    pub(super) fn originations(&self) -> impl Iterator<Item = &Account> {
        self.said.iter().filter_map(|fact| match &fact.event {
            Event::Told { step: Step::Origination, account, .. } => Some(&**account),
            _ => None,
        })
    }

    pub(super) fn has_handle(&self, id: Token) -> bool {
        self.handles.iter().any(|handle| handle.id == id)
    }

    fn has_key_of(&self, account: &Account) -> bool {
        account.esrk.is_some() && self.handles.iter().any(|handle| handle.esrk == account.esrk)
    }

    fn is_open_to(&self, release: &Account) -> bool {
        self.first.reporter == release.reporter && self.released.is_none()
    }

    fn serve(&mut self, node: &ServingNode) {
        // An AMF need not name itself each time.
        if !(*node == ServingNode::Amf { id: None } && matches!(self.serving.first(), Some(ServingNode::Amf { .. }))) {
            self.serving.retain(|known| known.differs_from(node));
            self.serving.insert(0, node.clone());
        }
    }
}

/// How well the caller whom a release names fits a leg with its key, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Other,
    /// The two have no kind of name in common.
    Unnamed,
    /// Ten bare digits in another sector are read as another caller's, but with the key they show a caller who has moved.
    OtherForm,
    Named,
}

struct Legs<'a, 'r> {
    legs: Vec<Leg<'a>>,
    /// The releases that closed no leg.
    strays: Vec<(&'a Account, Time)>,
    facts: &'a [Arc<Fact>],
    handsets: &'r Handsets<'a>,
    settings: &'r Settings,
}

/// The legs, oldest first.
pub(super) fn follow<'a>(facts: &'a [Arc<Fact>], handsets: &Handsets<'a>, settings: &Settings) -> Vec<Leg<'a>> {
    let mut all = Legs { legs: Vec::new(), strays: Vec::new(), facts, handsets, settings };
    for fact in facts {
        match &fact.event {
            Event::Told { step, handle, uri_token, account } => {
                let (node, id, uri_token) = (fact.node.clone(), *handle, *uri_token);
                all.hear(fact, *step, Handle { node, at: fact.at, id, uri_token, esrk: account.esrk }, account);
            }
            Event::Deleted { handle } => {
                for &reporter in Reporter::ALL {
                    let named = |leg: &&mut Leg<'_>| leg.first.reporter == reporter && leg.has_handle(*handle);
                    let Some(leg) = all.legs.iter_mut().rfind(named) else { continue };
                    leg.possible_redials = leg.possible_redials.saturating_sub(leg.released.is_some().into());
                    (leg.released, leg.last_release) = (leg.released.or(Some(fact.at)), Some(fact.at));
                }
            }
            // An answer can be what first tells of a handover.
            Event::Located { account, .. } => {
                let serves = |leg: &&mut Leg<'_>| {
                    leg.is_bearer() && fact.at < leg.end() && handsets.is_same(&leg.handset, &account.identity)
                };
                if let Some((node, bearer)) = account.serving.as_ref().zip(all.legs.iter_mut().find(serves)) {
                    bearer.serve(node);
                }
            }
            _ => {}
        }
    }
    all.legs
}

impl<'a> Legs<'a, '_> {
    fn hear(&mut self, fact: &'a Fact, step: Step, handle: Handle, account: &'a Account) {
        let named = self.handsets.named_by(account);
        let (handset, at) = (self.handsets.complete_since(named, fact.at - SAME_MOMENT), fact.at);
        let delivered_before = self.delivered_before(account, &handset, at);
        let known = delivered_before.or_else(|| match step {
            Step::Origination => self.repeated(account, &handset, at),
            Step::Handover => self.handed_over(&handset, at),
            Step::Release => self.released(account, &handset, at),
        });
        let place = match known {
            Some(place) => place,
            None if step == Step::Release => return self.strays.push((account, at)),
            // A handover shows that a bearer is up, even if its origination was missed.
            None => self.begin(account, handset, at),
        };
        let active = self.last_use(handle.id).max(at);
        let leg = &mut self.legs[place];
        leg.heard.push(fact.id);
        let is_new = |known: &Handle| (known.id, &known.node, known.esrk) != (handle.id, &handle.node, handle.esrk);
        let gives_handle = step == Step::Origination || (step == Step::Handover && !leg.has_handle(handle.id));
        if gives_handle && leg.handles.iter().all(is_new) {
            leg.handles.push(handle);
        }
        leg.active = leg.active.max(active);
        leg.expires = leg.active + self.settings.expiry;
        (leg.named, leg.handset) = (leg.named.joined(named), leg.handset.joined(handset));
        if delivered_before.is_some() {
            return;
        }
        leg.said.push(fact);
        if step == Step::Release {
            leg.released = Some(at);
            return;
        }
        let unnamed_repeat = step == Step::Origination && account.reference.is_none() && account.esrk.is_none();
        // Another handset with the same substitute number can dial at any moment.
        let had_time = at.since(leg.began) >= QUICKEST_REDIAL
            || (leg.said.len() > 1 && self.handsets.numbering.is_nameless(&account.identity));
        leg.possible_redials += u32::from(unnamed_repeat && had_time);
        (leg.released, leg.renewed) = (None, at);
        if let Some(node) = &account.serving {
            leg.serve(node);
        }
    }

    fn begin(&mut self, first: &'a Account, handset: Identity, at: Time) -> usize {
        let is_over = |leg: &Leg<'_>| {
            leg.first.reporter == first.reporter
                && (self.handsets.is_same(&leg.handset, &handset) || self.has_passed_on(leg, first, at))
        };
        for place in Vec::from_iter(self.places(is_over)) {
            self.legs[place].superseded.get_or_insert(at);
        }
        let overtook_it = |(release, came): &&(&Account, Time)| {
            first.esrk.is_some()
                && (release.esrk, release.identity) == (first.esrk, first.identity)
                && !release.place.differs_from(&first.place)
                && at.since(*came) <= LATEST_REPEAT
        };
        self.legs.push(Leg {
            first,
            named: Identity::default(),
            handset,
            handles: Vec::new(),
            heard: Vec::new(),
            said: Vec::new(),
            serving: Vec::new(),
            began: at,
            renewed: at,
            active: at,
            expires: at,
            released: None,
            last_release: None,
            superseded: None,
            overtaken: self.strays.iter().rfind(overtook_it).map(|&(_, came)| came),
            possible_redials: 0,
        });
        self.legs.len() - 1
    }

    /// The leg that has had a message with this id. A feed may use an id again once its call has stopped lingering.
    fn delivered_before(&self, account: &Account, handset: &Identity, at: Time) -> Option<usize> {
        let reference = account.reference?;
        let is_its_handset = |leg: &Leg<'_>| match self.handsets.compare(&leg.handset, handset) {
            // A SIP call's id is unique, and its caller may have no name at all.
            Likeness::Unknown => account.reporter == Reporter::Sip,
            likeness => likeness != Likeness::Different,
        };
        self.legs.iter().rposition(|leg| {
            leg.said.iter().any(|fact| fact.account().is_some_and(|said| said.reference == Some(reference)))
                && is_its_handset(leg)
                && (leg.is_bearer() || at < leg.end() + self.settings.linger)
        })
    }

    /// The open leg that an origination repeats. Different ids, keys or sectors make it another call.
    fn repeated(&self, account: &Account, handset: &Identity, at: Time) -> Option<usize> {
        self.legs.iter().rposition(|leg| {
            let first = leg.first;
            let same = self.handsets.is_same(&leg.handset, handset) || first.identity == account.identity;
            let two_ids = !leg.is_bearer() && first.reference.and(account.reference).is_some();
            let named_alike = match first.esrk.zip(account.esrk) {
                Some((ours, theirs)) => ours == theirs && !self.has_passed_on(leg, account, at),
                None => !two_ids && at.since(leg.began) <= SAME_MOMENT,
            };
            first.reporter == account.reporter
                && at < leg.end()
                && same
                && named_alike
                && !first.place.differs_from(&account.place)
        })
    }

    /// Whether an origination that reads like a leg's own may be that of the next caller with its key. Only a substitute
    /// number leaves that open.
    fn has_passed_on(&self, leg: &Leg<'_>, account: &Account, at: Time) -> bool {
        account.esrk.is_some()
            && (leg.first.esrk, leg.first.identity) == (account.esrk, account.identity)
            && self.handsets.numbering.is_nameless(&account.identity)
            && !leg.first.place.differs_from(&account.place)
            && at.since(leg.began) > LATEST_REPEAT.min(self.settings.key_rest)
    }

    /// The handset's bearer. The old node's release can overtake the handover, so that may have closed it.
    fn handed_over(&self, handset: &Identity, at: Time) -> Option<usize> {
        only(self.places(|leg| {
            let open = at < leg.released.map_or(leg.expires, |released| released + self.settings.linger);
            leg.is_bearer() && open && leg.superseded.is_none() && self.handsets.is_same(&leg.handset, handset)
        }))
    }

    /// The leg that a release names: by its key, or else by being the handset's only one.
    fn released(&self, account: &Account, handset: &Identity, at: Time) -> Option<usize> {
        let fits = |leg: &Leg<'_>| {
            // The node that a call has left releases its own part, and the call goes on.
            let has_left = leg.serving.first().zip(account.serving.as_ref()).is_some_and(|(a, b)| a.differs_from(b));
            let by_alias = self.handsets.is_alias((&leg.handset, &leg.first.place), (handset, &account.place));
            leg.is_open_to(account)
                && at < leg.end()
                && (self.handsets.is_same(&leg.handset, handset) || by_alias)
                && leg.first.esrk.and(account.esrk).is_none()
                && !has_left
        };
        self.released_by_key(account, handset).or_else(|| only(self.places(fits)))
    }

    /// The key may have passed to another caller, so the release must fit the leg better than the key's other holders.
    fn released_by_key(&self, account: &Account, handset: &Identity) -> Option<usize> {
        let holders = || self.legs.iter().filter(|leg| leg.has_key_of(account));
        let fit = |leg: &Leg<'_>| match (
            self.handsets.compare(&leg.handset, handset),
            leg.named.ends_like(&account.identity),
        ) {
            (_, Some(false)) => Fit::Other,
            (Likeness::Different, Some(true)) if leg.first.bare != account.bare => Fit::OtherForm,
            (Likeness::Different, _) => Fit::Other,
            (Likeness::Unknown, None) => Fit::Unnamed,
            _ => Fit::Named,
        };
        let best = holders().map(fit).max().filter(|&best| best > Fit::Other)?;
        if best == Fit::OtherForm && holders().filter(|leg| leg.is_open_to(account) && fit(leg) == best).count() > 1 {
            return None;
        }
        // A caller can have moved, so another sector counts only if the key's earlier holder was there.
        let is_closed_there = |closed: &Leg<'_>| {
            let was_said = |said: &Account| {
                account.place.sector().is_some()
                    && (said.identity, said.place.sector()) == (account.identity, account.place.sector())
            };
            closed.released.is_some()
                && ((fit(closed) >= best && !closed.first.place.differs_from(&account.place))
                    || closed.said.iter().filter_map(|fact| fact.account()).any(was_said))
        };
        self.legs.iter().rposition(|leg| {
            let comes_again = || leg.first.place.differs_from(&account.place) && holders().any(is_closed_there);
            leg.is_open_to(account) && leg.has_key_of(account) && fit(leg) == best && !comes_again()
        })
    }

    fn places(&self, holds: impl Fn(&Leg<'_>) -> bool) -> impl Iterator<Item = usize> {
        (0..self.legs.len()).filter(move |&place| holds(&self.legs[place]))
    }

    fn last_use(&self, anchor: Token) -> Time {
        last_use(self.facts, anchor)
    }
}

/// When the leg or the caller with this anchor last showed a sign of life.
pub(super) fn last_use(facts: &[Arc<Fact>], anchor: Token) -> Time {
    let uses = |fact: &&Arc<Fact>| matches!(&fact.event, Event::Used { live, .. } if live.contains(&anchor));
    facts.iter().rfind(uses).map(|fact| fact.at).unwrap_or_default()
}
