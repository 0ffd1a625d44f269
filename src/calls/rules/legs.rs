//! Which leg a message belongs to: rule 3 of "Whose position" in docs/calls.md. A leg is one reporter's account of a
//! call. The feed, SIP and an upstream server report call legs. The core reports the bearer, which can begin before a
//! call, outlast it, and carry the redial.

use std::sync::Arc;
use std::time::Duration;

use super::SAME_MOMENT;
use super::handsets::{Handsets, prefer};
use crate::calls::settings::Policy;
use crate::model::{
    Account, Digits, Event, Fact, Handle, Hop, Identity, Progress, Reporter, ServingNode, SipLeg, Step, Time, Token,
};

/// After this long, an origination with a leg's key but no real identity may be a new caller who was given that key.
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
    pub(super) expires: Time,
    pub(super) released: Option<Time>,
    /// When its reporter began another leg for the same handset.
    pub(super) superseded: Option<Time>,
    /// Repeats with no id. Each may really be a redial, and so needs a release of its own.
    possible_redials: u32,
    /// Its latest SIP attempt, and whether its release is only that attempt's failure.
    attempt: u32,
    has_failed: bool,
    progress: Option<Progress>,
    witness: Option<Hop>,
    /// When an E-CSCF last said that it is up, if that was news.
    pub(super) confirmed: Time,
}

impl Leg<'_> {
    pub(super) fn is_bearer(&self) -> bool {
        self.first.reporter == Reporter::Core
    }

    /// When it was released, was superseded or expires, whichever is first.
    pub(super) fn end(&self) -> Time {
        self.released.into_iter().chain(self.superseded).fold(self.expires, Time::min)
    }

    pub(super) fn has_handle(&self, id: Token) -> bool {
        self.handles.iter().any(|handle| handle.id == id)
    }

    fn key(&self) -> Option<Digits> {
        self.handles.iter().find_map(|handle| handle.esrk)
    }

    pub(super) fn as_sip_leg(&self) -> Option<SipLeg> {
        let is_open = self.first.reporter == Reporter::Sip && (self.released.is_none() || self.has_failed);
        Some(SipLeg {
            id: self.handles.first().filter(|_| is_open)?.id,
            progress: self.progress,
            witness: self.witness,
        })
    }

    fn release(&mut self, at: Time, unanswered: Option<u32>) {
        match unanswered {
            Some(attempt)
                if attempt < self.attempt || self.progress == Some(Progress::Answered) || self.released.is_some() => {}
            None if self.possible_redials > 0 => self.possible_redials -= 1,
            _ => (self.released, self.has_failed) = (self.released.or(Some(at)), unanswered.is_some()),
        }
    }

    fn confirm(&mut self, at: Time, (progress, hop): (Progress, Hop)) {
        self.released = self.released.filter(|_| !self.has_failed);
        (self.has_failed, self.confirmed) = (false, at);
        (self.progress, self.witness) = (self.progress.max(Some(progress)), Some(hop));
    }

    fn is_retried_by(&self, account: &Account) -> bool {
        account.attempt.as_ref().is_some_and(|attempt| attempt.number > self.attempt)
    }

    fn serve(&mut self, node: &ServingNode) {
        // An AMF need not name itself each time.
        if !(*node == ServingNode::Amf { id: None } && matches!(self.serving.first(), Some(ServingNode::Amf { .. }))) {
            self.serving.retain(|known| known.differs_from(node));
            self.serving.insert(0, node.clone());
        }
    }
}

/// One message from the network.
struct Message<'a> {
    step: Step,
    account: &'a Account,
    handset: Identity,
    handle: Handle,
    at: Time,
}

struct Legs<'a, 'r> {
    legs: Vec<Leg<'a>>,
    facts: &'a [Arc<Fact>],
    rules: &'r Policy,
}

/// The legs, oldest first.
pub(super) fn follow<'a>(facts: &'a [Arc<Fact>], handsets: &Handsets<'_>, rules: &Policy) -> Vec<Leg<'a>> {
    let mut all = Legs { legs: Vec::new(), facts, rules };
    for fact in facts {
        match fact.event {
            Event::Told { step, handle: id, uri_token, ref account } => {
                let number = handsets.number_in(account, fact.at);
                let handset = handsets.of_leg(Identity { number, ..account.identity }, &account.place);
                // Ten bare digits that may be either of two numbers are passed on as they were written.
                let named = Identity { number: number.or(account.spelling()), ..account.identity };
                let handle = Handle { node: fact.node.clone(), at: fact.at, id, uri_token, esrk: account.esrk };
                all.hear(fact, named, Message { step, account, handset, handle, at: fact.at });
            }
            Event::Deleted { handle, unanswered } => {
                all.legs
                    .iter_mut()
                    .filter(|leg| leg.has_handle(handle))
                    .for_each(|leg| leg.release(fact.at, unanswered));
            }
            Event::Used { ref live, confirmed: Some(ref word), .. } => {
                let legs = all.legs.iter_mut().filter(|leg| live.iter().any(|&id| leg.has_handle(id)));
                legs.for_each(|leg| leg.confirm(fact.at, **word));
            }
            // An answer can be what first tells of a handover.
            Event::Located { ref account, .. } => {
                if let Some((node, bearer)) = account.serving.as_ref().zip(all.open_bearer(&account.identity, fact.at))
                {
                    all.legs[bearer].serve(node);
                }
            }
            _ => {}
        }
    }
    all.legs
}

impl<'a> Legs<'a, '_> {
    fn hear(&mut self, fact: &'a Fact, named: Identity, message: Message<'a>) {
        let by_id = self.by_id(&message);
        let place = match (by_id.or_else(|| self.continued(&message)), message.step) {
            (Some(place), _) => place,
            (None, Step::Release) => return,
            // A handover shows that a bearer is up, even if its origination was missed.
            (None, _) => self.begin(&message),
        };
        let (Message { step, account, handset, handle, at }, leg) = (message, &mut self.legs[place]);
        let is_new = by_id.is_none() || leg.is_retried_by(account);
        leg.heard.push(fact.id);
        leg.said.extend(is_new.then_some(fact));
        leg.expires = leg.expires.max(last_use(self.facts, handle.id).max(at) + self.rules.settings.expiry);
        match step {
            Step::Release if by_id.is_some() => return,
            Step::Release => return leg.release(at, None),
            _ => (leg.named, leg.handset) = (leg.named.joined(named), leg.handset.joined(handset)),
        }
        let is_known = |known: &Handle| (known.id, &known.node, known.esrk) == (handle.id, &handle.node, handle.esrk);
        if !leg.has_handle(handle.id) || (step == Step::Origination && !leg.handles.iter().any(is_known)) {
            leg.handles.push(handle);
        }
        if let Some(attempt) = account.attempt.as_ref().filter(|attempt| attempt.number >= leg.attempt) {
            leg.witness = leg.witness.filter(|&hop| hop == attempt.hop);
        }
        if is_new {
            let may_be_redial = by_id.is_none() && !leg.is_bearer() && at.since(leg.began) >= QUICKEST_REDIAL;
            leg.possible_redials += u32::from(may_be_redial);
            leg.progress = leg.progress.filter(|&progress| progress == Progress::Answered && leg.released.is_none());
            (leg.released, leg.renewed) = (None, at);
            leg.attempt = account.attempt.as_ref().map_or(0, |attempt| attempt.number);
            account.serving.iter().for_each(|node| leg.serve(node));
        }
    }

    fn begin(&mut self, &Message { account, handset, at, .. }: &Message<'a>) -> usize {
        for leg in &mut self.legs {
            if leg.first.reporter == account.reporter && self.rules.numbering.is_same(&leg.handset, &handset) {
                leg.superseded.get_or_insert(at);
            }
        }
        self.legs.push(Leg {
            first: account,
            named: Identity::default(),
            handset,
            handles: Vec::new(),
            heard: Vec::new(),
            said: Vec::new(),
            serving: Vec::new(),
            began: at,
            renewed: at,
            expires: at,
            released: None,
            superseded: None,
            possible_redials: 0,
            attempt: 0,
            has_failed: false,
            progress: None,
            witness: None,
            confirmed: Time::default(),
        });
        self.legs.len() - 1
    }

    /// The leg that has had a message with this id. A feed may use an id again once its call has stopped lingering.
    fn by_id(&self, message: &Message<'_>) -> Option<usize> {
        let id = Some(message.account.reference?);
        self.legs.iter().rposition(|leg| {
            let is_current = leg.is_bearer()
                || leg.is_retried_by(message.account)
                || message.at < leg.released.unwrap_or(leg.expires) + self.rules.settings.linger;
            let mut ids = leg.said.iter().filter_map(|fact| fact.account()).map(|said| said.reference);
            is_current && ids.any(|said| said == id) && !self.says_otherwise(leg, message)
        })
    }

    /// The leg that a message continues, where no id says so.
    fn continued(&self, message: &Message<'_>) -> Option<usize> {
        match (message.step, message.account.reporter) {
            (Step::Origination, _) => self.legs.iter().rposition(|leg| self.is_repeat(leg, message)),
            (Step::Handover, _) => self.legs.iter().rposition(|leg| self.is_handed_over(leg, message)),
            (Step::Release, Reporter::Core) => {
                // After a handover the old node sends a release too, which must not end the bearer.
                let bearer = self.open_bearer(&message.handset, message.at)?;
                let nodes = self.legs[bearer].serving.first().zip(message.account.serving.as_ref());
                nodes.is_none_or(|(current, sender)| !current.differs_from(sender)).then_some(bearer)
            }
            (Step::Release, _) => self.released_upstream(message),
        }
    }

    /// Whether an origination repeats an open leg's. Another id, key or sector makes it another call.
    fn is_repeat(&self, leg: &Leg<'_>, message @ &Message { account, at, .. }: &Message<'_>) -> bool {
        let age = at.since(leg.began);
        let is_alike = match leg.key().zip(account.esrk) {
            Some((ours, theirs)) if ours != theirs => false,
            Some(_) => {
                self.is_its_handset(leg, message) || (leg.first.identity == account.identity && age <= LATEST_REPEAT)
            }
            None if !leg.is_bearer() && leg.first.reference.and(account.reference).is_some() => false,
            None => self.is_its_handset(leg, message) && age <= SAME_MOMENT,
        };
        let is_open = leg.first.reporter == account.reporter && at < leg.end();
        is_open && (leg.has_handle(message.handle.id) || (is_alike && !leg.first.place.differs_from(&account.place)))
    }

    /// The old node's release can overtake a handover, so a bearer that has just closed is taken up again.
    fn is_handed_over(&self, leg: &Leg<'_>, message: &Message<'_>) -> bool {
        let until = leg.released.map_or(leg.expires, |released| released + self.rules.settings.linger);
        leg.is_bearer() && leg.superseded.is_none() && message.at < until && self.is_its_handset(leg, message)
    }

    fn open_bearer(&self, handset: &Identity, at: Time) -> Option<usize> {
        let is_open = |leg: &Leg<'_>| leg.is_bearer() && at < leg.end();
        self.legs.iter().rposition(|leg| is_open(leg) && self.rules.numbering.is_same(&leg.handset, handset))
    }

    /// The leg that an upstream server's release names. If that fits a call that ended lately as well as a later one, it
    /// could be late or a copy. It then goes to the earlier call, and the later stays up.
    fn released_upstream(&self, message @ &Message { account, at, .. }: &Message<'_>) -> Option<usize> {
        let is_named = |leg: &Leg<'_>| match leg.key().zip(account.esrk) {
            Some((ours, theirs)) => ours == theirs && !self.says_otherwise(leg, message),
            None => self.is_its_handset(leg, message) || leg.first.identity == account.identity,
        };
        let mut fitting = Vec::from_iter(self.legs.iter().enumerate());
        fitting.retain(|(_, leg)| leg.first.reporter == account.reporter && at < leg.expires && is_named(leg));
        prefer(&mut fitting, |(_, leg)| leg.key() == account.esrk);
        prefer(&mut fitting, |(_, leg)| self.is_its_handset(leg, message));
        prefer(&mut fitting, |(_, leg)| leg.named.ends_like(&account.identity) == Some(true));
        let mut next_starts = Vec::from_iter(fitting.iter().map(|(_, leg)| leg.began)).into_iter().skip(1);
        fitting.retain(|(_, leg)| {
            let ended = leg.released.into_iter().chain(next_starts.next()).min();
            ended.is_none_or(|ended| at < ended + self.rules.settings.lately())
        });
        prefer(&mut fitting, |(_, leg)| !leg.first.place.differs_from(&account.place));
        match fitting[..] {
            [_, _, ..] if self.rules.numbering.is_nameless(&account.identity) => None,
            _ => fitting.first().map(|&(place, _)| place),
        }
    }

    fn is_its_handset(&self, leg: &Leg<'_>, Message { account, handset, .. }: &Message<'_>) -> bool {
        let is_written_alike = (leg.first.identity, leg.first.bare) == (account.identity, account.bare);
        self.rules.numbering.is_same(&leg.handset, handset)
            || (is_written_alike && !self.rules.numbering.is_nameless(&account.identity))
    }

    /// Whether a message that has a leg's id or key names another caller. Two spellings of one number do not.
    fn says_otherwise(&self, leg: &Leg<'_>, Message { account, handset, .. }: &Message<'_>) -> bool {
        let numbering = &self.rules.numbering;
        match leg.named.ends_like(&account.identity) {
            Some(false) => !numbering.is_same(&leg.handset, handset),
            Some(true) if leg.first.bare || account.bare => false,
            _ => numbering.is_different(&leg.handset, handset),
        }
    }
}

/// When the leg or the stand-in with this anchor last showed a sign of life.
pub fn last_use(facts: &[Arc<Fact>], anchor: Token) -> Time {
    let uses = |fact: &&Arc<Fact>| matches!(&fact.event, Event::Used { live, .. } if live.contains(&anchor));
    facts.iter().rfind(uses).map(|fact| fact.at).unwrap_or_default()
}
