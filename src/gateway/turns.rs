//! One request at a time about a handset, from the whole pair. Some cores abort the first when a second comes, so
//! nothing that we send may follow an emergency's request while that is in flight.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;

use super::mate::{self, Claim, Mate};
use crate::calls::{Alarm, Calls, Half, Phase};
use crate::host::Signal;
use crate::model::{Caller, Fix, Identity, Numbering, ServingNode, Sought, Target, Token};

/// The emergency positionings that this node has in hand for the core.
pub(super) struct Turns {
    numbering: Numbering,
    calls: Arc<Calls>,
    mate: Option<Arc<Mate>>,
    /// By the anchor of their call.
    held: Mutex<HashMap<Token, Vec<Arc<Hold>>>>,
}

struct Hold {
    claim: Claim,
    state: Signal<State>,
}

#[derive(Clone, PartialEq)]
enum State {
    /// The mate is being asked whether it has a request out.
    Conferring,
    /// The same, and the mate has meanwhile been told to go ahead, so its answer is out of date.
    Overtaken,
    Sent,
    /// Nothing more is expected from the core.
    Over(Option<Arc<Fix>>),
}

struct Rival {
    hold: Arc<Hold>,
    is_same_call: bool,
}

/// One positioning's hold, which it gives up when this is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    hold: Arc<Hold>,
    /// Those at this node that it must wait for.
    ahead: Vec<Arc<Hold>>,
}

impl Turns {
    pub(super) fn new(numbering: &Numbering, calls: &Arc<Calls>, mate: Option<Arc<Mate>>) -> Self {
        Self { numbering: numbering.clone(), calls: Arc::clone(calls), mate, held: Default::default() }
    }

    pub(super) fn enter(&self, claim: Claim) -> Turn<'_> {
        // A call's own queries share a positioning already. These are about the handset under another call's name.
        let (own, mut others): (Vec<_>, Vec<_>) = self.rivals(&claim).into_iter().partition(|rival| rival.is_same_call);
        // One anchor can be both a stand-in's and a call's.
        others.retain(|other| own.iter().all(|own| !Arc::ptr_eq(&own.hold, &other.hold)));
        let ahead = others.into_iter().map(|rival| rival.hold).collect();
        let hold = Arc::new(Hold { claim, state: Signal::new(State::Conferring) });
        self.held.lock().entry(hold.claim.anchor).or_default().push(Arc::clone(&hold));
        Turn { turns: self, hold, ahead }
    }

    /// Answers the mate's claim once this node has no request out about that caller, with the fix that one brought.
    pub(super) async fn give_way(&self, claim: &Claim) -> Option<Fix> {
        // Of two claims that cross, that of the node whose name sorts first goes ahead.
        let goes_first = self.mate.as_ref().is_some_and(|mate| mate::half(&mate.own_name, &mate.name) == Half::Lower);
        for Rival { hold, .. } in self.rivals(claim) {
            hold.state.update(|state| {
                if *state == State::Conferring && !goes_first {
                    *state = State::Overtaken;
                }
            });
            let is_settled = |state: &State| matches!(state, State::Over(_) | State::Overtaken);
            if let State::Over(Some(fix)) = hold.state.until(is_settled).await {
                return Some((*fix).clone());
            }
        }
        None
    }

    /// Whether either node knows that this subscriber is on an emergency call, or is being positioned for one.
    pub(super) async fn is_in_emergency(&self, identity: Identity) -> bool {
        match &self.mate {
            Some(mate) if !self.knows_emergency(identity) => {
                mate.knows_emergency(identity).await || self.knows_emergency(identity)
            }
            _ => self.knows_emergency(identity),
        }
    }

    pub(super) fn knows_emergency(&self, identity: Identity) -> bool {
        let mut all = self.calls.lookup().about(None, &identity);
        all.retain(|each| each.caller().goes_by(&identity, &self.numbering));
        let is_live = |each: &Sought| each.call().is_some_and(|call| self.calls.phase(call) == Phase::Live);
        all.iter().any(|each| is_live(each) || !self.holds_of(each.caller()).is_empty())
    }

    /// Ends when this node learns of such a call.
    pub(super) async fn until_emergency(&self, identity: Identity) {
        let alarm = Arc::<Alarm>::default();
        let _watch = self.calls.lookup().watch(&Target { identity, ..Target::default() }, &alarm);
        while !self.knows_emergency(identity) {
            alarm.rung().await;
            alarm.reset();
        }
    }

    /// The positionings here whose fix the claim's own would be. An earlier call's is not, and may be aborted.
    fn rivals(&self, claim: &Claim) -> Vec<Rival> {
        let mut rivals = Vec::new();
        for sought in self.calls.lookup().about(Some(claim.anchor), &claim.identity) {
            let is_same_call = sought.caller().anchors.contains(&claim.anchor);
            let is_latest = sought.call().is_some_and(|call| call.released.or(call.redialled).is_none());
            let is_rival = |hold: &Arc<Hold>| {
                let own = &hold.claim;
                let has_left = ServingNode::is_left(own.serving.as_ref(), claim.serving.as_ref());
                let may_be_earlier = own.is_announced && claim.is_announced && !is_latest;
                let by_name = !may_be_earlier && self.numbering.is_same(&own.identity, &claim.identity);
                !has_left && self.numbering.is_as_good(&own.identity, &claim.identity) && (by_name || is_same_call)
            };
            let holds = self.holds_of(sought.caller()).into_iter().filter(is_rival);
            rivals.extend(holds.map(|hold| Rival { hold, is_same_call }));
        }
        rivals
    }

    fn holds_of(&self, caller: &Caller) -> Vec<Arc<Hold>> {
        let held = self.held.lock();
        caller.anchors.iter().filter_map(|anchor| held.get(anchor)).flatten().cloned().collect()
    }
}

impl Turn<'_> {
    /// Ends when the request may be sent, or with the fix that another has brought.
    pub(super) async fn wait(&self) -> Option<Fix> {
        for other in &self.ahead {
            if let State::Over(Some(fix)) = other.state.until(|state| matches!(state, State::Over(_))).await {
                return Some((*fix).clone());
            }
        }
        let Hold { claim, state } = &*self.hold;
        while state.get() != State::Sent {
            let fix = OptionFuture::from(self.turns.mate.as_ref().map(|mate| mate.claim(claim)));
            if let Some(fix) = fix.await.flatten() {
                return Some(fix);
            }
            state.update(|state| *state = if *state == State::Overtaken { State::Conferring } else { State::Sent });
        }
        None
    }

    /// Lets the mate go on. The first word stands.
    pub(super) fn end(&self, fix: Option<&Fix>) {
        if !matches!(self.hold.state.get(), State::Over(_)) {
            self.hold.state.set(State::Over(fix.cloned().map(Arc::new)));
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.end(None);
        let (mut held, anchor) = (self.turns.held.lock(), self.hold.claim.anchor);
        held.entry(anchor).or_default().retain(|other| !Arc::ptr_eq(other, &self.hold));
        if held.get(&anchor).is_some_and(Vec::is_empty) {
            held.remove(&anchor);
        }
    }
}
