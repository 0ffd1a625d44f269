//! What goes into the gateway with a query, and what comes out.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::choice::Choice;
use crate::host::clock;
use crate::model::{
    Call, Candidate, Civic, Coverage, Digits, Failure, Identity, Name, Outcome, Query, Role, SectorName, Time, Token,
};

/// When a request came, by both clocks.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub instant: Instant,
    pub time: Time,
}

impl Arrival {
    pub fn now() -> Self {
        Self { instant: Instant::now(), time: clock::now() }
    }

    pub(super) fn earlier(self, by: Duration) -> Self {
        Self { instant: self.instant.checked_sub(by).unwrap_or(self.instant), time: self.time - by }
    }

    pub(super) fn deadline(self, query: &Query) -> Instant {
        self.instant + query.time_allowed()
    }
}

/// What an answer says of its call.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CallDetails {
    pub id: Token,
    pub uri_token: Token,
    /// By the wall clock.
    pub began: Time,
    pub identity: Identity,
    pub min: Option<Digits>,
    pub esrd: Option<Digits>,
    pub esrk: Option<Digits>,
    pub released: bool,
}

impl CallDetails {
    /// `step_ms` is how far the wall clock is ahead of the call's times.
    pub(super) fn of(call: &Call, step_ms: i64) -> Option<Self> {
        let first = call.handles.first()?;
        Some(Self {
            id: first.id,
            uri_token: first.uri_token,
            began: call.caller.began.shifted(step_ms),
            identity: call.caller.identity,
            min: call.min,
            esrd: call.caller.origin.sector(),
            esrk: call.handles.iter().find_map(|handle| handle.esrk),
            released: call.released.is_some(),
        })
    }
}

/// An outcome with its reasons.
pub(super) struct Finding {
    pub(super) outcome: Outcome,
    pub(super) coverage: Option<Coverage>,
    /// The ESRD and the cell that were named for the caller, if the cell table lacks them.
    pub(super) unlisted: Vec<SectorName>,
    pub(super) call: Option<CallDetails>,
    pub(super) routed_to: Option<Name>,
    pub(super) losers: Vec<Candidate>,
    /// One that came with no fix, where the outcome has none.
    pub(super) address: Option<Arc<Civic>>,
    /// Why the outcome is only the sector.
    pub(super) no_fix: Option<Failure>,
    /// The position was obtained for this query, and was not held from before it.
    pub(super) fresh: bool,
    /// A fault of this node's left the query without the fix that it wanted, so the mate may do better.
    pub(super) own_fault: bool,
    /// The caller was seen in the sector only moments before.
    pub(super) early: bool,
    pub(super) role: Role,
}

impl Finding {
    pub(super) fn of(outcome: Outcome) -> Self {
        Self {
            outcome,
            coverage: None,
            unlisted: Vec::new(),
            call: None,
            routed_to: None,
            losers: Vec::new(),
            address: None,
            no_fix: None,
            fresh: false,
            own_fault: false,
            early: false,
            role: Role::Owner,
        }
    }

    /// `failure` is why the backends gave nothing usable, should that be so.
    pub(super) fn of_choice(choice: Choice, failure: Failure) -> Self {
        let no_fix = (choice.usable().next().is_none() && choice.chosen.is_some()).then_some(failure);
        let as_stated = |loser: Candidate| Candidate { fix: loser.fix.unshifted(), ..loser };
        let outcome = choice.chosen.map_or(Outcome::Failed(failure), |fix| Outcome::Located(fix.unshifted()));
        Self { losers: choice.losers.into_iter().map(as_stated).collect(), no_fix, ..Self::of(outcome) }
    }
}
