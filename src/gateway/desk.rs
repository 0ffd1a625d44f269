//! What the gateway does for the 9-1-1 desk: it puts every fix on record, tells of the calls that it holds, and locates.

use std::time::Duration;

use super::answer::{Arrival, CallDetails, Finding};
use super::commercial;
use super::locate::Locator;
use crate::calls::Found;
use crate::model::{
    Asker, Call, CallEvent, Class, Entry, Failure, Fix, FixRecord, Identity, LocType, Outcome, Protocol, Query, Record,
    Sought, Target, Token, Verdict,
};

const TIMER: Duration = Duration::from_secs(30);
/// A fix that was measured this soon before a look says where its caller is now.
const RECENT: Duration = Duration::from_secs(5);

impl Locator {
    /// The record of a call's start or release, with what would be answered at that moment.
    pub(super) fn call_event(&self, call: &Call, released: bool) -> Option<CallEvent> {
        let CallDetails { id, identity, esrd, esrk, .. } = self.details(call)?;
        let Finding { outcome, coverage, address, .. } = self.held(&Sought::Call(call.clone()));
        Some(CallEvent {
            id,
            released,
            identity,
            esrd,
            esrk,
            sector: coverage.filter(|_| esrd.is_none()).map(|coverage| coverage.sector.name()),
            psap: call.routed_to().or(call.caller.origin.psap.clone()),
            no_key: None,
            best: outcome.fix().cloned(),
            address,
            test: self.positioner.numbering.is_test(&identity),
        })
    }

    /// The record of a fix that has just been filed under this anchor or identity.
    pub(super) fn fix_record(&self, anchor: Option<Token>, identity: Identity, fix: Fix) -> FixRecord {
        let is_it = |held: &Fix| held.source == fix.source && held.circle.centre == fix.circle.centre;
        let holds_it = |sought: &&Sought| sought.caller().fixes.iter().chain(&sought.caller().unproven).any(is_it);
        let all = self.calls.lookup().about(anchor, &identity);
        let Some(sought) = all.iter().filter(holds_it).max_by_key(|it| (it.call().is_some(), it.caller().began)) else {
            return FixRecord { call: None, identity, esrd: None, fix: fix.unshifted(), verdict: None, best: None };
        };
        let (Finding { outcome, losers, call, .. }, caller) = (self.held(sought), sought.caller());
        let lost = losers.iter().rfind(|loser| is_it(&loser.fix)).map(|loser| loser.verdict);
        let verdict = outcome.fix().filter(|best| is_it(best)).map(|_| Verdict::Chosen).or(lost);
        let fix = fix.unshifted();
        FixRecord {
            call: call.map(|call| call.id),
            identity: caller.identity.joined(identity),
            esrd: caller.origin.sector(),
            best: outcome.fix().filter(|&best| *best != fix).cloned(),
            verdict,
            fix,
        }
    }

    /// A call that is held, as the records that would say where it stands now.
    pub(super) fn as_records(&self, sought: &Sought) -> Option<[Record; 2]> {
        let (call, clock) = (sought.call()?, &self.machine.clock);
        let latest = self.call_event(call, call.released.is_some())?;
        let start = CallEvent { released: false, best: None, ..latest.clone() };
        let record = |at, event: CallEvent| Record { at, id: 0, node: "".into(), entry: Entry::Call(event.into()) };
        let [began, now] =
            [call.caller.began, call.released.unwrap_or(clock.now())].map(|at| at.shifted(clock.step_ms()));
        Some([record(began, start), record(now, latest)])
    }

    /// A live call shares its positioning, as a rebid would. Any other look leaves the calls alone, and gives way to them.
    pub(super) async fn locate_for_desk(&self, asker: Asker, identity: Identity) -> Outcome {
        let (target, arrival) = (Target { identity, ..Target::default() }, Arrival::now());
        let query = Query::emergency(Protocol::Mlp, asker, target, LocType::Current, TIMER);
        let is_live = matches!(self.find(&target), Found::Call(call) if call.released.is_none());
        if !is_live {
            if self.positioner.numbering.is_nameless(&identity) {
                return Outcome::Failed(Failure::Ambiguous);
            }
            let own = Query { class: Class::Operator, ..query.clone() };
            match commercial::locate(self.commercial(), &own, arrival).await.outcome {
                Outcome::Failed(Failure::Withheld) => {}
                outcome => return outcome,
            }
        }
        let Found::Call(call) = self.find(&target) else { return Outcome::Failed(Failure::Congested) };
        // A bid is given what is held when nothing new comes. The desk has that already.
        match self.locate_again(call, &query, arrival).await {
            Finding { outcome: Outcome::Located(fix), .. }
                if fix.is_measured() && fix.measured + RECENT >= arrival.time =>
            {
                Outcome::Located(fix)
            }
            Finding { outcome: Outcome::Failed(failure), .. } | Finding { no_fix: Some(failure), .. } => {
                Outcome::Failed(failure)
            }
            _ => Outcome::Failed(Failure::PositioningFailed),
        }
    }
}
