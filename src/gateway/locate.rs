//! Locating an emergency caller: find the call, ask the backends, and choose until there is no point in waiting.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::choice::{Choice, ServingArea, Situation, choose};
use super::patience::Patience;
use super::positioning::Asking;
use super::{Arrival, CallFacts, Finding, Gateway};
use crate::calls::{Caller, Found};
use crate::cells::Coverage;
use crate::host::clock;
use crate::model::{Call, Failure, Fix, Outcome, Query, Source, Target, Time, Urgency};

/// A caller who was in a sector this recently is still near it.
const EARLY: Duration = Duration::from_secs(30);

impl Gateway {
    pub(super) async fn locate(self: &Arc<Self>, query: &Query, arrival: Arrival) -> Finding {
        let target = &query.target;
        let caller = match self.find_call(query, arrival).await {
            Found::Call(caller) if query.only_while_live && caller.state().call.released.is_some() => {
                return self.ended(&caller);
            }
            Found::Call(caller) => {
                self.calls.touch(&caller, arrival.time);
                caller
            }
            Found::Ended(caller) => return self.ended(&caller),
            Found::Ambiguous => return self.sector_only(target, arrival.time, Failure::Ambiguous),
            Found::Nothing if self.settings.require_call || target.identity.is_empty() => {
                return self.sector_only(target, arrival.time, Failure::NoCall);
            }
            Found::Nothing => self.calls.stand_in(target, query.loc_type, arrival.time),
        };
        tokio::select! {
            biased;
            finding = self.follow(&caller, query, arrival) => finding,
            never = self.seek_second_opinion(&caller, query, arrival) => match never {},
        }
    }

    async fn find_call(&self, query: &Query, arrival: Arrival) -> Found {
        // The ALI can be quicker than the network's own report of the call. A key, though, comes from a call.
        let waits = self.settings.require_call
            && !query.target.identity.is_empty()
            && query.quality.urgency != Urgency::NoDelay;
        let until = (arrival.instant + self.settings.call_wait).min(arrival.deadline(query));
        loop {
            let began = self.calls.began.notified();
            match self.calls.find(&query.target, clock::now()) {
                Found::Nothing if waits => {}
                found => return found,
            }
            if timeout_at(until, began).await.is_err() {
                let _ = timeout_at(arrival.deadline(query), self.consult_mate(&query.target)).await;
                return self.calls.find(&query.target, clock::now());
            }
        }
    }

    /// Chooses again at every change to the caller, until the wait is over.
    pub(super) async fn follow(self: &Arc<Self>, caller: &Arc<Caller>, query: &Query, arrival: Arrival) -> Finding {
        let deadline = arrival.deadline(query);
        let mut asking = Asking::new(self, caller, query, deadline);
        loop {
            let changed = caller.bell.notified();
            let now = clock::now();
            let call = caller.state().call.clone();
            let coverage = self.coverage(&call, &query.target);
            let patience = Patience::new(&self.settings, query, arrival.time, &call);
            let serving = coverage.as_ref().map(|(coverage, seen)| ServingArea {
                area: coverage.sector.area,
                seen: *seen,
                fix: coverage.fix(if call.is_announced() { *seen } else { arrival.time }),
            });
            let choice = choose(
                &Situation { now, oldest: patience.oldest(now), serving: serving.as_ref(), fixes: &call.fixes },
                &self.rules,
            );
            let Some(answered) = asking.advance(&call, patience.is_satisfied(&choice)) else { continue };

            // With no call record, an old report may be from an earlier call.
            let of_this_call = |fix: &&Fix| fix.arrived + self.settings.max_age >= call.began;
            let handset_reported = call.fixes.iter().filter(of_this_call).any(|fix| fix.source == Source::Handset);
            let stop =
                patience.stop_at(&choice, answered, handset_reported).map_or(deadline, clock::instant_of).min(deadline);
            if stop <= Instant::now() {
                let early = serving.is_some_and(|serving| now.since(serving.seen) <= EARLY);
                let finding = self.conclude(choice, asking.failure());
                return Finding {
                    coverage: coverage.map(|(coverage, _)| coverage),
                    call: self.facts(&call),
                    own_fault: asking.met_own_fault(),
                    early,
                    ..finding
                };
            }
            // Thousands may be waiting, and need hold none of this while they do.
            drop((call, choice, serving));
            let _ = timeout_at(stop, changed).await;
        }
    }

    /// `failure` is why the backends gave nothing usable, should that be so.
    pub(super) fn conclude(&self, choice: Choice, failure: Failure) -> Finding {
        let unmeasured = choice.usable().next().is_none();
        let no_fix = (unmeasured && choice.chosen.is_some()).then_some(failure);
        Finding {
            losers: choice.losers,
            no_fix,
            ..Finding::of(choice.chosen.map_or(Outcome::Failed(failure), Outcome::Located))
        }
    }

    /// The serving sector, and when the caller was seen in it.
    pub(super) fn coverage(&self, call: &Call, target: &Target) -> Option<(Coverage, Time)> {
        let by_cell = || call.cell.as_ref().and_then(|(cell, seen)| Some((self.cells.by_cell(cell)?, *seen)));
        let by_esrd = || {
            [call.reported_esrd(), target.esrd, call.cell_esrd]
                .into_iter()
                .flatten()
                .find_map(|esrd| self.cells.by_esrd(esrd))
        };
        // A cell is at least as recent as the ESRD, which is that of the call's start.
        by_cell().or_else(|| Some((by_esrd()?, call.began)))
    }

    pub(super) fn facts(&self, call: &Call) -> Option<CallFacts> {
        let first = call.handles.first()?;
        Some(CallFacts {
            id: first.id,
            uri_token: first.uri_token,
            began: call.began,
            identity: call.identity,
            min: call.min,
            esrd: call.esrd.or(call.cell_esrd),
            esrk: call.handles.iter().find_map(|handle| handle.esrk),
            released: call.released.is_some(),
        })
    }

    fn ended(&self, caller: &Caller) -> Finding {
        Finding { call: self.facts(&caller.state().call), ..Finding::of(Outcome::Failed(Failure::CallEnded)) }
    }

    fn sector_only(&self, target: &Target, now: Time, why: Failure) -> Finding {
        let coverage = target.esrd.and_then(|esrd| self.cells.by_esrd(esrd));
        let choice = Choice { chosen: coverage.as_ref().map(|coverage| coverage.fix(now)), losers: Vec::new() };
        Finding { coverage, ..self.conclude(choice, why) }
    }
}
