//! What the network and the handset tell the gateway.

use std::sync::Arc;
use std::time::Duration;

use super::{Answer, Arrival, Gateway};
use crate::calls::{Begun, Caller, Filed, Found, add_fix, apply_movement};
use crate::host::clock;
use crate::model::{
    Asker, Call, CoreEvent, Digits, Entry, Fix, Identity, LocType, Protocol, Quality, Query, Reporter, Sighting,
    Source, Target, Time, Token, Urgency,
};

pub struct Origination {
    pub reporter: Reporter,
    pub sighting: Sighting,
    pub esrd: Option<Digits>,
    /// A key that another server has given the call.
    pub esrk: Option<Digits>,
    pub min: Option<Digits>,
}

impl Gateway {
    pub fn begin_call(self: &Arc<Self>, origination: Origination) -> Begun {
        let Origination { reporter, sighting: Sighting { identity, movement, fix }, esrd, esrk, min } = origination;
        let now = clock::now();
        let cell_esrd = movement.cell_id.as_ref().and_then(|cell| self.cells.by_cell(cell)?.sector.esrd);
        let good_fix = fix.as_ref().is_some_and(|fix| {
            fix.circle.radius_m <= self.settings.good_radius_m && now.since(fix.measured) < self.settings.max_age
        });
        let mut call = Call {
            reporters: vec![(reporter, now)],
            identity,
            min,
            esrd,
            cell_esrd,
            began: now,
            active: now,
            fixes: Vec::from_iter(fix),
            ..Call::default()
        };
        apply_movement(&mut call, movement, now);
        let coverage = self.coverage(&call, &Target { esrd, ..Target::default() });
        call.psap = coverage.and_then(|(coverage, _)| coverage.sector.psap.clone());
        // Only the feed can be told a key, so no other reporter's call takes one.
        let psap = call.psap.clone().filter(|_| reporter == Reporter::Feed);
        let begun = self.calls.begin(call, esrk, psap.as_deref());

        // The core's report can be what first says which MME or AMF to ask.
        let unlocated = || {
            reporter == Reporter::Core
                && begun.caller.state().call.fixes.iter().all(|fix| fix.source == Source::Handset)
        };
        if !good_fix && (!begun.repeated || unlocated()) {
            self.position_new_call(&begun.caller);
        }
        if let Some(psap) = psap.filter(|_| begun.pool_exhausted) {
            self.recorder.pool_exhausted(&psap);
        }
        if !begun.repeated {
            self.record_call(&begun.caller);
        }
        begun
    }

    /// A repeated or unknown release is harmless.
    pub async fn release_call(&self, id: Token) {
        // The secret in a location URI finds the call too, but gives no right to end it.
        let named = |caller: &Arc<Caller>| caller.state().call.handles.iter().any(|handle| handle.id == id);
        if let Some(caller) = self.call_by_token(id).await.filter(named) {
            self.release(&caller);
        }
    }

    /// Takes in a handover, a late position or a release. Says whether the call is known.
    pub async fn follow_call(&self, sighting: Sighting, released: bool) -> bool {
        if matches!(self.calls.of_handset(&sighting.identity, clock::now()), Found::Nothing) {
            self.consult_mate(&Target { identity: sighting.identity, ..Target::default() }).await;
        }
        let now = clock::now();
        let Found::Call(caller) = self.calls.of_handset(&sighting.identity, now) else { return false };
        // The node that a call has left releases its own part, and the call goes on.
        if released && caller.state().call.has_left(sighting.movement.serving.as_ref()) {
            return true;
        }
        self.calls.update(&caller, |call| {
            apply_movement(call, sighting.movement, now) | sighting.fix.is_some_and(|fix| add_fix(call, fix))
        });
        if released {
            self.release(&caller);
        }
        true
    }

    /// Takes in an MME's or an AMF's report.
    pub async fn hear_from_core(self: &Arc<Self>, event: CoreEvent, sighting: Sighting) {
        let begin = |sighting| {
            drop(self.begin_call(Origination { reporter: Reporter::Core, sighting, esrd: None, esrk: None, min: None }))
        };
        match event {
            CoreEvent::Origination => begin(sighting),
            // A handover shows that a call is up, even if its origination was missed.
            CoreEvent::Handover if !self.follow_call(sighting.clone(), false).await => begin(sighting),
            CoreEvent::Release => drop(self.follow_call(sighting, true).await),
            CoreEvent::Handover | CoreEvent::Other => {}
        }
    }

    /// The live or lingering call whose location URI holds `token`, and when it began.
    pub async fn call_by_uri(&self, token: Token) -> Option<Time> {
        let caller = self.call_by_token(token).await?;
        let call = &caller.state().call;
        // A call's id finds it too, but is no secret.
        call.handles.iter().any(|handle| handle.uri_token == token).then_some(call.began)
    }

    async fn call_by_token(&self, token: Token) -> Option<Arc<Caller>> {
        let target = Target { token: Some(token), ..Target::default() };
        if matches!(self.calls.find(&target, clock::now()), Found::Nothing) {
            self.consult_mate(&target).await;
        }
        let Found::Call(caller) = self.calls.find(&target, clock::now()) else { return None };
        Some(caller)
    }

    pub fn report_handset(&self, identity: Identity, fix: Fix) -> Filed {
        self.calls.report(identity, fix, clock::now())
    }

    /// The position to push for a call: the first usable fix within `wait`, or else what is held.
    pub async fn position_to_push(self: &Arc<Self>, caller: &Arc<Caller>, wait: Duration) -> Answer {
        // With no time allowed, no backend is asked.
        let mut query = Query::emergency(Protocol::Mlp, Asker::default(), Target::default(), LocType::Initial, wait);
        query.quality = Quality { urgency: Urgency::LowDelay, ..Quality::default() };
        let finding = self.follow(caller, &query, Arrival::now()).await;
        Answer { outcome: finding.outcome, coverage: finding.coverage, call: finding.call, receipt: None }
    }

    fn release(&self, caller: &Arc<Caller>) {
        if self.calls.release(caller, clock::now()) {
            self.record_call(caller);
        }
    }

    fn record_call(&self, caller: &Caller) {
        let Some(call) = self.facts(&caller.state().call) else { return };
        let entry = Entry::Call {
            id: call.id,
            released: call.released,
            identity: call.identity,
            esrd: call.esrd,
            esrk: call.esrk,
        };
        self.recorder.call_event(call.released, entry);
    }
}
