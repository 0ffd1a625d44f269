//! The one path of a query, whatever its protocol: own, locate, choose, record.

mod answer;
mod asking;
mod backend;
pub mod choice;
mod commercial;
mod completion;
mod conduct;
mod desk;
mod events;
mod growth;
mod hunt;
mod locate;
pub mod mate;
mod next_step;
mod nodes;
pub mod pair;
mod patience;
mod positioning;
mod queue;
mod recorder;
pub mod routing;
mod turns;
mod watched;

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub use answer::{Arrival, CallDetails};
pub use backend::{Backend, BackendNode, Listing, Outage, Part, PartKind, Request};
pub use events::{Events, Message};
pub use patience::Settings;
pub use queue::{Depth, Settings as QueueSettings};
pub use recorder::Recorder;
pub use watched::Watched;

use self::answer::Finding;
use self::choice::Rules;
use self::locate::Locator;
use self::mate::{Envelope, Mate, Response, Standby};
use self::next_step::Help;
use self::pair::{Pair, Receipt};
use self::positioning::{OnFix, Positioner};
use self::queue::Queue;
use crate::calls::Calls;
use crate::cells::Cells;
use crate::host::{Machine, Metrics};
use crate::model::{Asker, Civic, Class, Coverage, Failure, Identity, Numbering, Outcome, Query, Record, Token};
use crate::psaps::Psaps;

/// What a gateway is built from.
pub struct Parts {
    pub settings: Settings,
    pub rules: Rules,
    pub queue: QueueSettings,
    pub numbering: Numbering,
    pub machine: Arc<Machine>,
    pub routing: routing::Settings,
    pub cells: Arc<Cells>,
    pub calls: Arc<Calls>,
    pub recorder: Recorder,
    pub backends: Vec<Arc<Watched>>,
    pub mate: Option<(Mate, Standby)>,
}

pub struct Gateway {
    pub numbering: Numbering,
    pub machine: Arc<Machine>,
    pub cells: Arc<Cells>,
    pub psaps: Arc<Psaps>,
    pub calls: Arc<Calls>,
    pub recorder: Arc<Recorder>,
    pub backends: Vec<Arc<Watched>>,
    pub events: Events,
    pub pair: Option<Pair>,
    locator: Arc<Locator>,
    emergencies: TaskTracker,
    /// Backends' fixes that are recorded shortly, unless a query delivers them first.
    unrecorded_fixes: TaskTracker,
    leaving: CancellationToken,
}

/// What a protocol needs to write its answer.
pub struct Answer {
    pub outcome: Outcome,
    pub coverage: Option<Coverage>,
    pub call: Option<CallDetails>,
    /// One that came with no fix.
    lone_address: Option<Arc<Civic>>,
    /// The position was obtained for this query, and was not held from before it.
    pub fresh: bool,
    /// To be confirmed once the answer has been written to the asker. The mate waits for that.
    pub receipt: Option<Receipt>,
}

impl Answer {
    /// An outcome that involved no call and no sector.
    pub fn of(outcome: Outcome) -> Self {
        Self { outcome, coverage: None, call: None, lone_address: None, fresh: true, receipt: None }
    }

    fn of_finding(finding: &Finding, receipt: Option<Receipt>) -> Self {
        let Finding { outcome, coverage, call, address, fresh, .. } = finding;
        Self {
            outcome: outcome.clone(),
            coverage: coverage.clone(),
            call: *call,
            lone_address: address.clone(),
            fresh: *fresh,
            receipt,
        }
    }

    /// The caller's address, with their floor. Failing one of their own, it is that of an indoor cell that they have not left.
    pub fn address(&self) -> Option<Civic> {
        let fix = self.outcome.fix();
        let own = fix.and_then(|fix| fix.address.as_ref()).or(self.lone_address.as_ref());
        let of_cell = || {
            let (Coverage { sector, area, .. }, circle) = (self.coverage.as_ref()?, fix?.circle);
            let is_inside = sector.indoor && area.metres_from(circle.centre) <= circle.radius_m;
            is_inside.then(|| Civic::of_indoor_cell(&sector.address))?
        };
        let address = own.map(|own| Civic::clone(own)).or_else(of_cell)?;
        Some(address.with_floor(fix.and_then(|fix| fix.floor.as_ref())))
    }
}

impl Gateway {
    pub fn new(parts: Parts, metrics: &Metrics) -> Arc<Self> {
        let Parts { settings, rules, queue, numbering, machine, routing, cells, calls, recorder, backends, mate } =
            parts;
        let (recorder, mate) = (Arc::new(recorder), mate.map(|(mate, standby)| (Arc::new(mate), standby)));
        let other = mate.as_ref().map(|(mate, _)| Arc::clone(mate));
        let unrecorded_fixes = TaskTracker::new();
        let locator = Arc::new_cyclic(|locator: &Weak<Locator>| Locator {
            positioner: Positioner::new(
                backends.clone(),
                (&settings, Queue::new(queue, metrics)),
                (other.clone(), fix_recorder(locator, &recorder, &unrecorded_fixes)),
                &numbering,
                &machine,
                &cells,
                &calls,
            ),
            settings,
            rules,
            machine: Arc::clone(&machine),
            cells: Arc::clone(&cells),
            calls: Arc::clone(&calls),
            mate: other,
        });
        let psaps = Arc::<Psaps>::default();
        let router = routing::Router { settings: routing, psaps: Arc::clone(&psaps), locator: Arc::clone(&locator) };
        Arc::new(Self {
            events: Events::new(router, Arc::clone(&recorder)),
            psaps,
            pair: mate.map(|(mate, standby)| Pair::new(mate, standby, Arc::clone(&locator))),
            numbering,
            machine,
            cells,
            calls,
            recorder,
            backends,
            locator,
            emergencies: TaskTracker::new(),
            unrecorded_fixes,
            leaving: CancellationToken::new(),
        })
    }

    pub fn is_mate_down(&self) -> bool {
        self.locator.mate.as_ref().is_some_and(|mate| mate.is_down())
    }

    pub fn queue_depth(&self) -> Depth {
        self.locator.positioner.queue.depth()
    }

    /// The node is stopping. Commercial queries are told at once to try again.
    pub fn leave(&self) {
        self.leaving.cancel();
        self.pair.iter().for_each(Pair::leave);
    }

    /// Waits until every fix that has come is in the audit trail's queue.
    pub async fn finish_recording(&self) {
        self.unrecorded_fixes.close();
        self.unrecorded_fixes.wait().await;
    }

    pub fn emergencies_in_hand(&self) -> usize {
        self.emergencies.len()
    }

    /// Keeps the node from stopping until the token is dropped.
    pub fn take_in_hand(&self) -> TaskTrackerToken {
        self.emergencies.token()
    }

    /// Answers before the query's deadline, whatever else happens.
    pub async fn answer(&self, query: &Query, arrival: Arrival) -> Answer {
        let exit = Exit { gateway: self, query, arrival, taken: false };
        let _in_hand = (query.class == Class::Emergency).then(|| self.emergencies.token());
        let (finding, receipt) = match (&self.pair, query.class) {
            (Some(pair), Class::Emergency) if query.sent_to_both => {
                let (finding, receipt) = Box::pin(pair.answer(query, arrival)).await;
                self.recorder.count_role(finding.role);
                (finding, Some(receipt))
            }
            (pair, Class::Emergency) => {
                if let Some(pair) = pair {
                    Box::pin(pair.mate.consult_for(query, arrival)).await;
                }
                (self.locator.locate(query, arrival, Help::Always).await, None)
            }
            _ => {
                let located = Box::pin(self.leaving.run_until_cancelled(commercial::locate(
                    self.locator.commercial(),
                    query,
                    arrival,
                )));
                (located.await.unwrap_or_else(|| Finding::of(Outcome::Failed(Failure::Overloaded))), None)
            }
        };
        let answer = Answer::of_finding(&finding, receipt);
        exit.take(finding);
        answer
    }

    /// Asks the network where a subscriber is now. It is no bid, and no figure counts it.
    pub async fn locate_for_desk(&self, asker: Asker, identity: Identity) -> Outcome {
        let located = self.leaving.run_until_cancelled(self.locator.locate_for_desk(asker, identity)).await;
        located.unwrap_or(Outcome::Failed(Failure::Overloaded))
    }

    /// The calls in memory that have this anchor or identity, as records of where each stands now.
    pub fn held_calls(&self, anchor: Option<Token>, identity: &Identity) -> Vec<Record> {
        self.calls
            .lookup()
            .about(anchor, identity)
            .iter()
            .filter_map(|sought| self.locator.as_records(sought))
            .flatten()
            .collect()
    }

    pub async fn answer_mate(&self, envelope: Envelope) -> Response {
        match &self.pair {
            Some(pair) => pair.answer_mate(envelope).await,
            None => Response::Stranger("it has no [pair] section".to_owned()),
        }
    }

    /// The position to push for a call: the first usable fix within `wait`, or else what is held.
    pub async fn position_to_push(&self, call: crate::model::Call, wait: Duration) -> Answer {
        Answer::of_finding(&self.locator.first_fix(call, wait).await, None)
    }
}

/// Records each backend's fix once: a query that was waiting for it does so with its answer.
/// The locator owns the positioner, so the reference back is weak.
fn fix_recorder(locator: &Weak<Locator>, recorder: &Arc<Recorder>, unrecorded: &TaskTracker) -> OnFix {
    const ANSWERED_WITHIN: Duration = Duration::from_secs(1);
    let (locator, recorder, unrecorded) = (Weak::clone(locator), Arc::clone(recorder), unrecorded.clone());
    Box::new(move |run, fix| {
        let Some(locator) = locator.upgrade() else { return };
        let (anchor, identity, fix) = (run.positioning.anchor, run.positioning.request.identity, fix.clone());
        if !run.has_been_joined() {
            return recorder.fix(identity, || locator.fix_record(Some(anchor), identity, fix));
        }
        let recorder = Arc::clone(&recorder);
        Arc::clone(&locator.machine).spawn(unrecorded.track_future(async move {
            tokio::time::sleep(ANSWERED_WITHIN).await;
            if !recorder.has_delivered(identity, &fix) {
                recorder.fix(identity, || locator.fix_record(Some(anchor), identity, fix));
            }
        }));
    })
}

/// The only way out of a query, so that counters and audit records always agree,
/// even when the asker's connection closes and the query is dropped.
struct Exit<'a> {
    gateway: &'a Gateway,
    query: &'a Query,
    arrival: Arrival,
    taken: bool,
}

impl Exit<'_> {
    fn take(mut self, finding: Finding) {
        self.taken = true;
        self.record(finding);
    }

    fn record(&self, finding: Finding) {
        self.gateway.recorder.finish(self.query, self.arrival, finding, &self.gateway.numbering);
    }
}

impl Drop for Exit<'_> {
    fn drop(&mut self) {
        if !self.taken {
            self.record(Finding::of(Outcome::Failed(Failure::Abandoned)));
        }
    }
}

#[cfg(test)]
mod tests;
