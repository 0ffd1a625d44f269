//! Asking the backends about an emergency caller. Queries for one caller share whatever is in flight.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Gateway, Reply, Request};
use crate::calls::{Attempt, Caller, add_fix, apply_movement};
use crate::host::clock;
use crate::model::{Call, Class, Failure, LocType, Quality, Query, ServingNode, Urgency};

/// For a positioning that no query's deadline limits.
const TIME_ALLOWED: Duration = Duration::from_secs(29);
/// How long a node that a call has left is given to finish its positioning.
const HANDOVER_GRACE: Duration = Duration::from_secs(1);

/// One query's view of the backends.
pub(super) struct Asking<'a> {
    gateway: &'a Arc<Gateway>,
    caller: &'a Arc<Caller>,
    query: &'a Query,
    deadline: Instant,
    /// By backend.
    turns: Vec<Turn>,
    serving: Option<ServingNode>,
}

#[derive(Clone, Copy)]
struct Turn {
    /// How many attempts had ended when this query last looked.
    seen: u32,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Unasked,
    /// Another query, or the call's start, has asked.
    Sharing,
    Asked,
    Ended(Option<Failure>),
}

impl<'a> Asking<'a> {
    pub(super) fn new(gateway: &'a Arc<Gateway>, caller: &'a Arc<Caller>, query: &'a Query, deadline: Instant) -> Self {
        let state = caller.state();
        let turn = |backend| Turn {
            seen: state.attempts.get(backend).map_or(0, |attempt: &Attempt| attempt.ended),
            stage: Stage::Unasked,
        };
        let (turns, serving) = ((0..gateway.backends.len()).map(turn).collect(), serving_node(&state.call));
        Self { gateway, caller, query, deadline, turns, serving }
    }

    /// Asks whichever backends still need asking, unless the query is `satisfied` with `call`'s fixes.
    /// Says whether all have answered, or `None` if an answer has come since `call` was copied.
    pub(super) fn advance(&mut self, call: &Call, satisfied: bool) -> Option<bool> {
        if self.turns.is_empty() {
            return Some(true);
        }
        let mut request = self.gateway.request(call, self.query.loc_type, self.query.quality, self.deadline);
        request.esrd = request.esrd.or(self.query.target.esrd);

        let mut state = self.caller.state();
        if state.call.fixes != call.fixes || state.call.serving != call.serving {
            return None;
        }
        // After a handover, a backend that had nothing may now have the call.
        let moved = self.serving != request.serving;
        self.serving.clone_from(&request.serving);
        state.attempts.resize(self.turns.len(), Attempt::default());
        let mut to_ask = Vec::new();
        for (backend, (turn, attempt)) in self.turns.iter_mut().zip(&mut state.attempts).enumerate() {
            if std::mem::replace(&mut turn.seen, attempt.ended) != attempt.ended {
                // Someone else's deadline need not be this query's.
                let ran_out = turn.stage != Stage::Asked
                    && matches!(attempt.failure, Some(Failure::TimedOut | Failure::Overloaded));
                turn.stage = match turn.stage {
                    Stage::Ended(_) => turn.stage,
                    _ if ran_out || (attempt.outdated && attempt.failure.is_some()) => Stage::Unasked,
                    _ => Stage::Ended(attempt.failure),
                };
            }
            if moved && matches!(turn.stage, Stage::Ended(Some(_))) {
                turn.stage = Stage::Unasked;
            }
            if turn.stage == Stage::Unasked && attempt.in_flight {
                turn.stage = Stage::Sharing;
            } else if turn.stage == Stage::Unasked
                && !satisfied
                && Instant::now() < self.deadline
                && self.gateway.backends[backend].serves(&request)
            {
                (turn.stage, attempt.in_flight) = (Stage::Asked, true);
                to_ask.push(backend);
            }
        }
        drop(state);
        self.gateway.position(self.caller, request, to_ask);
        Some(!self.is_waiting())
    }

    fn is_waiting(&self) -> bool {
        self.turns.iter().any(|turn| matches!(turn.stage, Stage::Sharing | Stage::Asked))
    }

    /// Why there is no usable fix, supposing that there is none.
    pub(super) fn failure(&self) -> Failure {
        let out_of_time = Instant::now() >= self.deadline;
        let cause = |turn: &Turn| match turn.stage {
            Stage::Ended(failure) => Some(failure.unwrap_or(Failure::Unusable)),
            _ if out_of_time => Some(Failure::TimedOut),
            Stage::Sharing | Stage::Asked => Some(Failure::NotWaited),
            Stage::Unasked => None,
        };
        self.turns.iter().filter_map(cause).min().unwrap_or(Failure::NoBackend)
    }

    pub(super) fn met_own_fault(&self) -> bool {
        self.turns.iter().any(|turn| matches!(turn.stage, Stage::Ended(Some(failure)) if failure.is_local()))
    }
}

fn serving_node(call: &Call) -> Option<ServingNode> {
    call.serving.as_ref().map(|(node, _)| node.clone())
}

/// Ends once the call has been handed over from the node that `request` went to.
async fn left_behind(caller: &Caller, request: &Request) {
    loop {
        let changed = caller.bell.notified();
        if caller.state().call.has_left(request.serving.as_ref()) {
            return sleep(HANDOVER_GRACE).await;
        }
        changed.await;
    }
}

impl Gateway {
    /// Starts the positioning of a new call, so that the ALI's first query finds the fix waiting.
    pub(super) fn position_new_call(self: &Arc<Self>, caller: &Arc<Caller>) {
        let call = caller.state().call.clone();
        let request = self.request(&call, LocType::Current, Quality::default(), Instant::now() + TIME_ALLOWED);
        let mut state = caller.state();
        state.attempts.resize(self.backends.len(), Attempt::default());
        let to_ask = (0..self.backends.len())
            .filter(|&backend| {
                self.backends[backend].serves(&request)
                    && !std::mem::replace(&mut state.attempts[backend].in_flight, true)
            })
            .collect();
        drop(state);
        self.position(caller, request, to_ask);
    }

    fn request(&self, call: &Call, loc_type: LocType, quality: Quality, deadline: Instant) -> Request {
        let has_other_name = call.identity.imsi.or(call.identity.imei).is_some();
        // A query that will not wait still starts a full positioning, for the next one.
        let (quality, deadline) = match quality.urgency {
            Urgency::NoDelay => (Quality::default(), deadline.max(Instant::now() + TIME_ALLOWED)),
            _ => (quality, deadline),
        };
        Request {
            class: Class::Emergency,
            identity: call.identity,
            number_is_shared: has_other_name && self.calls.is_shared(&call.identity, clock::now()),
            esrd: call.reported_esrd().or(call.cell_esrd),
            serving: serving_node(call),
            // A backend's last known position may be from long before the call, so a new one is preferred.
            loc_type: if matches!(loc_type, LocType::Initial | LocType::Current) {
                LocType::Current
            } else {
                LocType::CurrentOrLast
            },
            quality,
            deadline,
        }
    }

    /// Runs apart from the query, as others may share it and a later one can use its fix.
    fn position(self: &Arc<Self>, caller: &Arc<Caller>, request: Request, backends: Vec<usize>) {
        if backends.is_empty() {
            return;
        }
        let (gateway, caller) = (Arc::clone(self), Arc::clone(caller));
        tokio::spawn(async move {
            let slot = gateway.queue.acquire(Class::Emergency, request.deadline).await;
            let (gateway, caller, request, granted) = (&gateway, &caller, &request, slot.is_some());
            join_all(backends.into_iter().map(|backend| async move {
                let asked = &gateway.backends[backend];
                let reply = tokio::select! {
                    reply = asked.ask(request), if granted => reply,
                    () = left_behind(caller, request), if granted && asked.asks_serving_node() => {
                        Err(Failure::PositioningFailed).into()
                    }
                    else => Err(Failure::Overloaded).into(),
                };
                gateway.deposit(caller, backend, request, reply);
            }))
            .await;
        });
    }

    fn deposit(&self, caller: &Arc<Caller>, backend: usize, request: &Request, reply: Reply) {
        let failure = reply.result.as_ref().err().copied();
        self.calls.update_state(caller, |state| {
            let outdated = serving_node(&state.call) != request.serving;
            let attempt = &mut state.attempts[backend];
            *attempt = Attempt { in_flight: false, ended: attempt.ended.wrapping_add(1), failure, outdated };
            let moved = apply_movement(&mut state.call, reply.movement, clock::now());
            reply.result.is_ok_and(|fix| add_fix(&mut state.call, fix)) || moved
        });
    }
}
