//! What the follower of a SIP leg asks and says.

use super::index::Key;
use super::service::Calls;
use super::settings::Phase;
use crate::model::{Attempt, Call, Event, Fact, Hop, Progress, Token};

/// The calls, as those who follow SIP dialogs see them.
#[derive(Clone, Copy)]
pub struct Dialogs<'a> {
    pub(super) calls: &'a Calls,
}

impl Dialogs<'_> {
    /// The call of a SIP leg, until the IMS core has said that it is over or it is forgotten.
    pub fn call_to_follow(self, leg: Token) -> Option<Call> {
        let call = self.calls.call_of_leg(&self.calls.state.lock().table, leg)?;
        (call.sip_leg.is_some() && self.calls.phase(&call) != Phase::Gone).then_some(call)
    }

    /// The SIP legs of all such calls.
    pub fn legs_to_follow(self) -> Vec<Token> {
        self.calls.state.lock().table.roster.sip_legs().collect()
    }

    /// Whether the leg is known, and its call is over.
    pub fn has_released(self, leg: Token) -> bool {
        self.calls.call_of_leg(&self.calls.state.lock().table, leg).is_some_and(|call| call.released.is_some())
    }

    /// The latest attempt of a SIP leg, and whether any of its INVITEs came to this node.
    pub fn last_attempt(self, leg: Token) -> Option<(Attempt, bool)> {
        let table = &self.calls.state.lock().table;
        let attempts = || {
            let facts = table.index.get(Key::Anchor(leg)).iter();
            facts.filter_map(|fact| Some((fact.account()?.attempt.as_deref()?, fact)))
        };
        let (last, _) = attempts().max_by_key(|(attempt, fact)| (attempt.number, fact.at))?;
        Some((last.clone(), attempts().any(|(_, fact)| fact.node == self.calls.node)))
    }

    /// An E-CSCF says that the call of this leg is up. That puts off its expiry, and takes back any lesser word of its end.
    pub fn confirm(self, leg: Token, progress: Progress, hop: Hop) {
        let state = &mut *self.calls.state.lock();
        let Some(call) = self.calls.call_of_leg(&state.table, leg) else { return };
        let Some(sip_leg) = &call.sip_leg else { return };
        match self.calls.phase(&call) {
            Phase::Gone => {}
            Phase::Live if sip_leg.progress >= Some(progress) && sip_leg.witness == Some(hop) => {
                self.calls.keep_alive(state, &call)
            }
            _ => {
                let used = Event::Used {
                    live: call.kept_alive(),
                    keys: Vec::new(),
                    confirmed: Some(Box::new((progress, hop))),
                };
                let fact = Fact { at: self.calls.after_leg(&state.table, leg), ..self.calls.fact(used) };
                self.calls.record(state, fact, false);
            }
        }
    }
}
