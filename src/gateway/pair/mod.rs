//! Two nodes, each sent the same query. The ALI acts on the first position and discards a 4,
//! so a 4 sent too early loses a caller, and a quick sector beats a slower good fix.

mod open_queries;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::{sleep, sleep_until, timeout_at};

pub use open_queries::Receipt;

use self::open_queries::{OpenQueries, Progress, Wish};
use super::answer::{Arrival, Finding};
use super::locate::Locator;
use super::mate::{Envelope, Mate, Question, Response, Standby, half};
use super::next_step::Help;
use crate::calls::{Found, Half};
use crate::model::{Caller, Failure, LocType, Outcome, Query, Role, Sought, Target, Urgency, printable};

/// The owner may answer at its very deadline, and the standby's sector must not overtake that.
/// This is within the margin that every timer leaves.
const STANDBY_LEEWAY: Duration = Duration::from_millis(100);
/// With the mate out of reach, its good fix gets this long to reach the ALI before our sector does.
const SECTOR_DELAY: Duration = Duration::from_secs(5);

pub struct Pair {
    pub mate: Arc<Mate>,
    standby: Standby,
    locator: Arc<Locator>,
    queries: OpenQueries,
    /// The node is stopping, and takes no more queries.
    leaving: AtomicBool,
}

/// This node's part in a query that was sent to both.
impl Pair {
    pub(super) fn new(mate: Arc<Mate>, standby: Standby, locator: Arc<Locator>) -> Self {
        Self { mate, standby, locator, queries: OpenQueries::default(), leaving: AtomicBool::new(false) }
    }

    pub fn leave(&self) {
        self.leaving.store(true, Ordering::Relaxed);
    }

    /// Keeps in touch with the mate, and forgets old queries.
    pub async fn run(&self) {
        let sweep = async {
            loop {
                sleep(Duration::from_secs(1)).await;
                self.queries.sweep();
            }
        };
        tokio::join!(biased; self.mate.run(), sweep);
    }

    pub(super) async fn answer(&self, query: &Query, arrival: Arrival) -> (Finding, Receipt) {
        let receipt = self.queries.post(query, arrival.instant);
        let finding = self.play_part(query, arrival, &receipt).await;
        receipt.set(match &finding.outcome {
            Outcome::Located(fix) => Progress::Located(Arc::new(fix.clone())),
            Outcome::LeftToMate => Progress::Unanswered,
            Outcome::Failed(_) | Outcome::Refused(_) => Progress::Failed,
        });
        (finding, receipt)
    }

    /// The node that the network told of the call owns it. If neither or both, a hash of the number decides.
    fn owns(&self, target: &Target) -> bool {
        let Mate { own_name, name, .. } = &*self.mate;
        if let Found::Call(call) = self.locator.find(target)
            && call.was_told_to(own_name) != call.was_told_to(name)
        {
            return call.was_told_to(own_name);
        }
        let digits = target.identity.best().or(target.esrk).map_or(0, |digits| digits.last(10).value());
        // Both nodes must agree on this in every release. The top bit of a Fibonacci hash spreads runs of numbers evenly.
        let lower = digits.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 0;
        lower == (half(own_name, name) == Half::Lower)
    }

    async fn play_part(&self, query: &Query, arrival: Arrival, receipt: &Receipt) -> Finding {
        let consulted = self.owns(&query.target);
        if consulted {
            // The mate may have been told of a call that would make it the owner.
            self.mate.consult_for(query, arrival).await;
        }
        if (consulted && self.owns(&query.target)) || !self.queries.stand_by(query, receipt) {
            return self.locate_or_hand_over(query, arrival, receipt, Role::Owner).await;
        }
        let watch = Question::Watch { query: query.clone(), age: arrival.instant.elapsed(), standby: self.standby };
        match timeout_at(arrival.deadline(query) + STANDBY_LEEWAY, self.mate.ask(watch)).await {
            Ok(Some(Response::Answered)) => self.by_mate(query, Outcome::LeftToMate),
            Ok(Some(Response::Position(fix))) => self.by_mate(query, Outcome::Located(*fix)),
            response => {
                receipt.set(Progress::Locating);
                if matches!(response, Ok(Some(_))) {
                    self.mate.consult_for(query, arrival).await;
                }
                self.locate_or_hand_over(query, arrival, receipt, Role::TookOver).await
            }
        }
    }

    /// If both nodes have lost their backends, each finds the other handing over, and both send the sector.
    async fn locate_or_hand_over(&self, query: &Query, arrival: Arrival, receipt: &Receipt, role: Role) -> Finding {
        let finding = self.locator.locate(query, arrival, Help::WhileWaiting).await;
        // A node that is cut off may lack what its mate knows. If it is the mate that is cut off, the call that stands
        // in this one's way may have been released there.
        let is_in_the_dark = match finding.no_fix {
            Some(Failure::Ambiguous) if query.quality.urgency != Urgency::NoDelay => self.mate.is_down(),
            no_fix => no_fix.is_some() && self.mate.cut_off_for().is_some(),
        };
        if !finding.own_fault && !is_in_the_dark {
            return Finding { role: if finding.role == Role::Owner { role } else { finding.role }, ..finding };
        }
        receipt.set(Progress::HandingOver);
        let (deadline, role) = (arrival.deadline(query), Role::HandedOver);
        let take_over = async {
            self.mate.deliver().await;
            self.mate.ask(Question::TakeOver { query: query.clone(), age: arrival.instant.elapsed() }).await
        };
        match timeout_at(deadline, take_over).await {
            Ok(Some(Response::Answered)) => Finding { role, outcome: Outcome::LeftToMate, no_fix: None, ..finding },
            Ok(Some(Response::Position(fix))) => {
                Finding { role, outcome: Outcome::Located(*fix), no_fix: None, ..finding }
            }
            Ok(Some(_)) | Err(_) => Finding { role, ..finding },
            Ok(None) => {
                sleep_until(deadline.min(arrival.instant + SECTOR_DELAY)).await;
                // By now the handset may have reported, or the backend come back.
                Finding { role, ..self.locator.locate(query, arrival, Help::WhileWaiting).await }
            }
        }
    }

    fn by_mate(&self, query: &Query, outcome: Outcome) -> Finding {
        let sought = match self.locator.find(&query.target) {
            Found::Call(call) => Sought::Call(call),
            _ => Sought::StandIn(Caller::default()),
        };
        let coverage = self.locator.coverage(&sought, &query.target).map(|(coverage, _)| coverage);
        let call = sought.call().and_then(|call| self.locator.details(call));
        Finding { role: Role::Standby, call, coverage, ..Finding::of(outcome) }
    }
}

/// Answering the mate's questions.
impl Pair {
    pub(super) async fn answer_mate(&self, envelope: Envelope) -> Response {
        let Mate { own_name, name: mate_name, .. } = &*self.mate;
        if (&envelope.to, &envelope.from) != (own_name, mate_name) {
            let (to, from) = (printable(&envelope.to, 64), printable(&envelope.from, 64));
            return Response::Stranger(format!(
                "it is {own_name} with mate {mate_name}, not {to} with mate {from}: check node.name, pair.mate_name and pair.mate_url"
            ));
        }
        let arrival = |age: Duration| Arrival::now().earlier(age.min(Query::MAX_TIMER));
        match envelope.question {
            Question::Ping => self.mate.answer_ping(envelope.run),
            Question::Describe => self.mate.describe(),
            Question::Facts { run, parcel } => self.mate.keep_facts(run, parcel).await,
            Question::Lacking(target) => self.mate.give_facts(envelope.run, &target),
            Question::Knowledge(target) => {
                Response::Knowledge(self.locator.calls.version_1().version_1_knowledge(&target))
            }
            Question::Watch { query, standby: Standby::Decline, .. } => {
                let willing = !self.leaving.load(Ordering::Relaxed) && self.owns(&query.target);
                if willing && self.queries.promise(&query) { Response::Answered } else { Response::Unable }
            }
            Question::Watch { query, age, standby } => {
                self.watch(&query, arrival(age), standby).await.unwrap_or(Response::Unable)
            }
            Question::Claim(claim) => {
                let fix = self.locator.positioner.give_way(&claim).await;
                fix.map_or(Response::Unable, |fix| Response::Position(Box::new(fix)))
            }
            Question::InEmergency(identity) => {
                Response::InEmergency(self.locator.positioner.turns.knows_emergency(identity))
            }
            Question::TakeOver { query, age } => self.take_over(&query, arrival(age)).await,
            Question::Locate { query, age } => {
                // To a rebid, a fix that was held would pass for a new one.
                let takes_held = matches!(query.loc_type, LocType::Initial | LocType::Last);
                self.locate_for_mate(&query, arrival(age), takes_held).await
            }
        }
    }

    async fn watch(&self, query: &Query, arrival: Arrival, standby: Standby) -> Option<Response> {
        let twin = self.queries.claim(query, arrival.instant, Wish::Watch).await?;
        let repeat = standby == Standby::Repeat;
        let settled = twin.progress.until(|progress| match progress {
            Progress::Locating => false,
            Progress::Located(_) => repeat,
            _ => true,
        });
        match settled.await {
            Progress::Located(fix) | Progress::Sent(fix) if repeat => {
                Some(Response::Position(Box::new((*fix).clone())))
            }
            Progress::Sent(_) => Some(Response::Answered),
            _ => None,
        }
    }

    async fn take_over(&self, query: &Query, arrival: Arrival) -> Response {
        if let Some(twin) = self.queries.claim(query, arrival.instant, Wish::TakeOver).await {
            let settled = twin.progress.until(|progress| {
                !matches!(progress, Progress::Locating | Progress::StandingBy | Progress::Located(_))
            });
            match settled.await {
                Progress::Sent(fix) if fix.is_measured() => return Response::Answered,
                Progress::Unanswered => {}
                _ => return Response::Unable,
            }
        }
        // The query is not, or no longer, in hand here, so the fix goes back through the mate.
        self.locate_for_mate(query, arrival, true).await
    }

    async fn locate_for_mate(&self, query: &Query, arrival: Arrival, takes_held: bool) -> Response {
        let finding = self.locator.locate(query, arrival, Help::Never).await;
        match finding.outcome {
            Outcome::Located(fix) if fix.is_measured() && (takes_held || finding.fresh) => {
                Response::Position(Box::new(fix))
            }
            _ => Response::Unable,
        }
    }
}
