//! Answering the mate's questions.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::board::{Claim, Progress};
use super::{Envelope, Pair, Question, Response, Standby};
use crate::gateway::{Arrival, Gateway};
use crate::model::{Outcome, Query, printable};

impl Gateway {
    pub async fn answer_mate(self: &Arc<Self>, envelope: Envelope) -> Response {
        let Some(pair) = &self.pair else {
            return Response::Stranger("it has no [pair] section".to_owned());
        };
        let (own_name, mate_name) = (&pair.mate.own_name, &pair.mate.name);
        if (&envelope.to, &envelope.from) != (own_name, mate_name) {
            let (to, from) = (printable(&envelope.to, 64), printable(&envelope.from, 64));
            return Response::Stranger(format!(
                "it is {own_name} with mate {mate_name}, not {to} with mate {from}: check node.name, pair.mate_name and pair.mate_url"
            ));
        }
        let arrival = |age: std::time::Duration| Arrival::now().earlier(age.min(Query::MAX_TIMER));
        match envelope.question {
            Question::Ping => {
                pair.mate.check_if_down();
                Response::Pong(pair.mate.terms.clone())
            }
            Question::Knowledge(target) => Response::Knowledge(self.calls.knowledge(&target)),
            Question::Watch { query, standby: Standby::Decline, .. } => {
                let will_answer = !pair.leaving.load(Ordering::Relaxed) && pair.owns(&self.calls, &query.target);
                if will_answer { Response::Answered } else { Response::Unable }
            }
            Question::Watch { query, age, standby } => {
                watch(pair, &query, arrival(age), standby).await.unwrap_or(Response::Unable)
            }
            Question::TakeOver { query, age } => self.take_over(pair, &query, arrival(age)).await,
            Question::Locate { query, age } => self.locate_for_mate(&query, arrival(age)).await,
        }
    }

    async fn take_over(self: &Arc<Self>, pair: &Pair, query: &Query, arrival: Arrival) -> Response {
        if let Some(mut progress) = pair.board.claim(query, arrival.instant, Claim::TakeOver).await {
            let settled = progress.wait_for(|progress| {
                !matches!(progress, Progress::Locating | Progress::StandingBy | Progress::Located(_))
            });
            match settled.await.as_deref() {
                Ok(Progress::Sent(fix)) if fix.is_measured() => return Response::Answered,
                Ok(Progress::Unanswered) | Err(_) => {}
                Ok(_) => return Response::Unable,
            }
        }
        // The query is not, or no longer, in hand here, so the fix goes back through the mate.
        self.locate_for_mate(query, arrival).await
    }

    async fn locate_for_mate(self: &Arc<Self>, query: &Query, arrival: Arrival) -> Response {
        match self.locate(query, arrival).await.outcome {
            Outcome::Located(fix) if fix.is_measured() => Response::Position(Box::new(fix)),
            _ => Response::Unable,
        }
    }
}

async fn watch(pair: &Pair, query: &Query, arrival: Arrival, standby: Standby) -> Option<Response> {
    let mut progress = pair.board.claim(query, arrival.instant, Claim::Watch).await?;
    let repeat = standby == Standby::Repeat;
    let settled = progress.wait_for(|progress| match progress {
        Progress::Locating => false,
        Progress::Located(_) => repeat,
        _ => true,
    });
    match &*settled.await.ok()? {
        Progress::Located(fix) | Progress::Sent(fix) if repeat => Some(Response::Position(Box::new((**fix).clone()))),
        Progress::Sent(_) => Some(Response::Answered),
        _ => None,
    }
}
