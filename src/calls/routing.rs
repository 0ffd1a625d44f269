//! Giving a leg its route, once, and then a key from that PSAP's pool.

use super::index::Key;
use super::service::{Calls, Told};
use super::table::Table;
use crate::model::{Call, Digits, Event, Route, Token};

/// What the reporter of a call is to be told.
#[derive(Default)]
pub struct Routed {
    /// The id of its leg, and the secret in its location URI.
    pub id: Token,
    pub uri_token: Token,
    pub call: Option<Call>,
    pub route: Route,
    /// The leg had no route before.
    pub is_first: bool,
    /// The call's own key, or else its PSAP's default.
    pub esrk: Option<Digits>,
    pub pool_exhausted: bool,
}

impl Calls {
    /// A leg that has a route keeps it. A route that `could_change` is made a fact, so that a repeat gets the same.
    pub fn route(&self, told: &Told, route: Route, could_change: bool) -> Routed {
        let (state, id) = (&mut *self.state.lock(), told.id);
        let mut routed = Routed { id, uri_token: told.uri_token, route, ..Routed::default() };
        let Some(call) = self.call_of_leg(&state.table, id) else { return routed };
        let mut decided = Vec::new();
        match call.route_of(id) {
            Some(earlier) => routed.route = earlier.clone(),
            None if could_change => {
                decided.push(self.fact(Event::Routed { handle: id, route: Box::new(routed.route.clone()) }));
                routed.is_first = true;
            }
            None => {}
        }
        // An upstream server's key is not passed on where we have a pool, as its leg may yet prove to be another's.
        let psap = routed.route.psap.clone().filter(|psap| self.keys.has_pool(psap));
        let mut keys = call.handles.iter().filter(|handle| psap.is_none() || handle.id == id);
        routed.esrk = keys.find_map(|handle| handle.esrk).filter(|_| psap.is_some() || told.is_named);
        // The core may have released the bearer while an INVITE waited for a fix, and may yet complete the call.
        let needs_key = routed.esrk.is_none() && (call.released.is_none() || routed.is_first);
        match psap.filter(|_| needs_key).and_then(|psap| self.keys.issue(&psap, &self.ledger(state))) {
            Some(Ok(esrk)) => {
                decided.push(self.fact(Event::Keyed { handle: id, esrk }));
                routed.esrk = Some(esrk);
            }
            Some(Err(default_key)) => (routed.esrk, routed.pool_exhausted) = (default_key, true),
            None => {}
        }
        let calls = self.record_together(state, decided, false).callers.calls;
        Routed { call: calls.into_iter().rfind(|call| call.has_leg(id)).or(Some(call)), ..routed }
    }

    pub(super) fn call_of_leg(&self, table: &Table, id: Token) -> Option<Call> {
        self.callers_at(table, [Key::Anchor(id)]).calls.into_iter().rfind(|call| call.has_leg(id))
    }
}
