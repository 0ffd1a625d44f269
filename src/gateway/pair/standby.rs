//! This node's part in a query that was sent to both.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep_until, timeout, timeout_at};

use super::board::Progress;
use super::{Pair, Question, Receipt, Response};
use crate::calls::Found;
use crate::gateway::{Arrival, Finding, Gateway};
use crate::host::clock;
use crate::model::{Call, Outcome, Query, Role, Target};

/// The longest that a query waits to hear what the mate knows of its caller.
const CONSULT_LIMIT: Duration = Duration::from_millis(250);
/// The owner may answer at its very deadline, and the standby's sector must not overtake that.
/// This is within the margin that every timer leaves.
const STANDBY_LEEWAY: Duration = Duration::from_millis(100);
/// With the mate out of reach, its good fix gets this long to reach the ALI before our sector does.
const SECTOR_DELAY: Duration = Duration::from_secs(5);

impl Gateway {
    /// Learns what the mate knows of a caller. The database brings the same, but later, and not while it is away.
    pub async fn consult_mate(&self, target: &Target) {
        let Some(Pair { mate, .. }) = &self.pair else { return };
        if !mate.health.is_up() {
            return mate.check_if_down();
        }
        if let Ok(Some(Response::Knowledge(events))) =
            Box::pin(timeout(CONSULT_LIMIT, mate.ask(Question::Knowledge(*target)))).await
        {
            let now = clock::now();
            events.into_iter().for_each(|event| self.calls.merge(event, now));
        }
    }

    /// Whether this node is the one to push a call's reports: the first that was told of it, or the only one alive.
    pub fn speaks_for(&self, call: &Call) -> bool {
        self.pair.as_ref().is_none_or(|pair| {
            !pair.mate.health.is_up() || call.handles.first().is_none_or(|first| first.node != pair.mate.name)
        })
    }

    pub(in crate::gateway) async fn answer_as_pair(
        self: &Arc<Self>,
        pair: &Pair,
        query: &Query,
        arrival: Arrival,
    ) -> (Finding, Option<Receipt>) {
        let receipt = pair.board.post(query, arrival.instant);
        let finding = self.play_part(pair, query, arrival, &receipt).await;
        self.recorder.count_role(finding.role);
        receipt.set(match &finding.outcome {
            Outcome::Located(fix) => Progress::Located(Arc::new(fix.clone())),
            Outcome::LeftToMate => Progress::Unanswered,
            Outcome::Failed(_) | Outcome::Refused(_) => Progress::Failed,
        });
        (finding, Some(receipt))
    }

    async fn play_part(self: &Arc<Self>, pair: &Pair, query: &Query, arrival: Arrival, receipt: &Receipt) -> Finding {
        if pair.owns(&self.calls, &query.target) {
            // The mate may have been told of a call that would make it the owner.
            self.consult_mate(&query.target).await;
            if pair.owns(&self.calls, &query.target) {
                return self.locate_or_hand_over(pair, query, arrival, receipt, Role::Owner).await;
            }
        }
        receipt.set(Progress::StandingBy);
        let watch = Question::Watch { query: query.clone(), age: arrival.instant.elapsed(), standby: pair.standby };
        match timeout_at(arrival.deadline(query) + STANDBY_LEEWAY, pair.mate.ask(watch)).await {
            Ok(Some(Response::Answered)) => self.by_mate(query, Outcome::LeftToMate),
            Ok(Some(Response::Position(fix))) => self.by_mate(query, Outcome::Located(*fix)),
            response => {
                receipt.set(Progress::Locating);
                if matches!(response, Ok(Some(_))) {
                    let _ = timeout_at(arrival.deadline(query), self.consult_mate(&query.target)).await;
                }
                self.locate_or_hand_over(pair, query, arrival, receipt, Role::TookOver).await
            }
        }
    }

    /// If both nodes have lost their backends, each finds the other handing over, and both send the sector.
    async fn locate_or_hand_over(
        self: &Arc<Self>,
        pair: &Pair,
        query: &Query,
        arrival: Arrival,
        receipt: &Receipt,
        role: Role,
    ) -> Finding {
        let finding = Finding { role, ..self.locate(query, arrival).await };
        let unmeasured = finding.no_fix.is_some() || matches!(finding.outcome, Outcome::Failed(_));
        if !(finding.own_fault && unmeasured) {
            return finding;
        }
        receipt.set(Progress::HandingOver);
        let (deadline, role) = (arrival.deadline(query), Role::HandedOver);
        let take_over = Question::TakeOver { query: query.clone(), age: arrival.instant.elapsed() };
        match timeout_at(deadline, pair.mate.ask(take_over)).await {
            Ok(Some(Response::Answered)) => Finding { role, outcome: Outcome::LeftToMate, no_fix: None, ..finding },
            Ok(Some(Response::Position(fix))) => {
                Finding { role, outcome: Outcome::Located(*fix), no_fix: None, ..finding }
            }
            Ok(Some(_)) | Err(_) => Finding { role, ..finding },
            Ok(None) => {
                sleep_until(deadline.min(arrival.instant + SECTOR_DELAY)).await;
                // By now the handset may have reported, or the backend come back.
                Finding { role, ..self.locate(query, arrival).await }
            }
        }
    }

    fn by_mate(&self, query: &Query, outcome: Outcome) -> Finding {
        let call = match self.calls.find(&query.target, clock::now()) {
            Found::Call(caller) => caller.state().call.clone(),
            _ => Call::default(),
        };
        let coverage = self.coverage(&call, &query.target).map(|(coverage, _)| coverage);
        Finding { role: Role::Standby, call: self.facts(&call), coverage, ..Finding::of(outcome) }
    }
}
