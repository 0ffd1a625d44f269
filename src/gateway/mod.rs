//! The one path of a query, whatever its protocol: own, locate, choose, record.

mod backend;
pub mod choice;
mod commercial;
mod events;
mod locate;
pub mod pair;
mod patience;
mod positioning;
mod queue;
mod recorder;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::Instant;

pub use backend::{Backend, Outage, Reply, Request, Watched};
pub use events::Origination;
pub use queue::{Depth, Settings as QueueSettings};
pub use recorder::Recorder;

use self::choice::Rules;
use self::pair::{Pair, Receipt};
use self::queue::Queue;
use crate::calls::Calls;
use crate::cells::{Cells, Coverage};
use crate::host::setting::{amount, duration};
use crate::host::{Metrics, clock};
use crate::model::{
    Address, Candidate, Class, Digits, Failure, Identity, Numbering, Outcome, Query, Role, Time, Token,
};

/// The `[locate]` settings.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// With no live emergency call, no backend is asked.
    pub require_call: bool,
    /// How long a query waits for its call under `require_call`.
    #[serde(deserialize_with = "duration")]
    pub call_wait: Duration,
    /// How long into a call a coarse answer waits for the handset.
    #[serde(deserialize_with = "duration")]
    pub handset_wait: Duration,
    /// The oldest fix that is current.
    #[serde(deserialize_with = "duration")]
    pub max_age: Duration,
    /// A checked fix this good ends the wait.
    #[serde(deserialize_with = "amount")]
    pub good_radius_m: f64,
    /// How long the network gets to contradict a good handset fix.
    #[serde(deserialize_with = "duration")]
    pub cross_check_wait: Duration,
    /// How long a query waits for better after its first usable fix.
    #[serde(deserialize_with = "duration")]
    pub improve_wait: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            require_call: false,
            call_wait: seconds(2),
            handset_wait: Duration::ZERO,
            // A handset reports once a minute.
            max_age: seconds(75),
            good_radius_m: 50.0,
            cross_check_wait: seconds(3),
            improve_wait: seconds(5),
        }
    }
}

/// What a gateway is built from.
pub struct Parts {
    pub settings: Settings,
    pub rules: Rules,
    pub queue: QueueSettings,
    pub numbering: Numbering,
    pub cells: Arc<Cells>,
    pub calls: Arc<Calls>,
    pub recorder: Recorder,
    pub backends: Vec<Arc<Watched>>,
    pub pair: Option<Pair>,
}

pub struct Gateway {
    settings: Settings,
    rules: Rules,
    queue: Arc<Queue>,
    pub numbering: Numbering,
    pub cells: Arc<Cells>,
    pub calls: Arc<Calls>,
    pub recorder: Recorder,
    pub backends: Vec<Arc<Watched>>,
    pub pair: Option<Pair>,
}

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

    fn earlier(self, by: Duration) -> Self {
        Self { instant: self.instant.checked_sub(by).unwrap_or(self.instant), time: self.time - by }
    }

    fn deadline(self, query: &Query) -> Instant {
        self.instant + query.time_allowed()
    }
}

/// What a protocol needs to write its answer.
pub struct Answer {
    pub outcome: Outcome,
    pub coverage: Option<Coverage>,
    pub call: Option<CallFacts>,
    /// To be confirmed once the answer has been written to the asker. The mate waits for that.
    pub receipt: Option<Receipt>,
}

impl Answer {
    /// An outcome that involved no call and no sector.
    pub fn of(outcome: Outcome) -> Self {
        Self { outcome, coverage: None, call: None, receipt: None }
    }

    /// The address of an indoor cell, which is the caller's unless their position says that they have left.
    pub fn indoor_address(&self) -> Option<&Address> {
        let (sector, circle) = (&self.coverage.as_ref()?.sector, self.outcome.fix()?.circle);
        (sector.indoor && !sector.address.is_empty() && sector.area.metres_from(circle.centre) <= circle.radius_m)
            .then_some(&sector.address)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CallFacts {
    pub id: Token,
    pub uri_token: Token,
    pub began: Time,
    pub identity: Identity,
    pub min: Option<Digits>,
    pub esrd: Option<Digits>,
    pub esrk: Option<Digits>,
    pub released: bool,
}

/// An answer with its reasons.
struct Finding {
    outcome: Outcome,
    coverage: Option<Coverage>,
    call: Option<CallFacts>,
    losers: Vec<Candidate>,
    /// Why the outcome is only the sector.
    no_fix: Option<Failure>,
    /// A backend was unreachable or broken, so the mate may do better.
    own_fault: bool,
    /// The caller was seen in the sector only moments before.
    early: bool,
    role: Role,
}

impl Finding {
    fn of(outcome: Outcome) -> Self {
        Self {
            outcome,
            coverage: None,
            call: None,
            losers: Vec::new(),
            no_fix: None,
            own_fault: false,
            early: false,
            role: Role::Owner,
        }
    }
}

impl Gateway {
    pub fn new(parts: Parts, metrics: &Metrics) -> Arc<Self> {
        let Parts { settings, rules, queue, numbering, cells, calls, recorder, backends, pair } = parts;
        Arc::new(Self {
            settings,
            rules,
            queue: Arc::new(Queue::new(queue, metrics)),
            numbering,
            cells,
            calls,
            recorder,
            backends,
            pair,
        })
    }

    pub fn queue_depth(&self) -> Depth {
        self.queue.depth()
    }

    /// Answers before the query's deadline, whatever else happens.
    pub async fn answer(self: &Arc<Self>, query: &Query, arrival: Arrival) -> Answer {
        let exit = Exit { recorder: &self.recorder, query, arrival, taken: false };
        let (finding, receipt) = match (&self.pair, query.class) {
            (Some(pair), Class::Emergency) if query.sent_to_both => {
                Box::pin(self.answer_as_pair(pair, query, arrival)).await
            }
            (_, Class::Emergency) => {
                self.consult_mate(&query.target).await;
                (self.locate(query, arrival).await, None)
            }
            _ => (Box::pin(self.locate_commercially(query, arrival)).await, None),
        };
        let answer = Answer {
            outcome: finding.outcome.clone(),
            coverage: finding.coverage.clone(),
            call: finding.call,
            receipt,
        };
        exit.take(finding);
        answer
    }
}

/// The only way out of a query, so that counters and audit records always agree,
/// even when the asker's connection closes and the query is dropped.
struct Exit<'a> {
    recorder: &'a Recorder,
    query: &'a Query,
    arrival: Arrival,
    taken: bool,
}

impl Exit<'_> {
    fn take(mut self, finding: Finding) {
        self.taken = true;
        self.recorder.finish(self.query, self.arrival, finding);
    }
}

impl Drop for Exit<'_> {
    fn drop(&mut self) {
        if !self.taken {
            self.recorder.finish(self.query, self.arrival, Finding::of(Outcome::Failed(Failure::Abandoned)));
        }
    }
}

#[cfg(test)]
mod tests;
