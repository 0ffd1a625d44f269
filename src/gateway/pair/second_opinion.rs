//! A backend that has hung for this node alone looks like a slow one, so late in a long wait the mate is asked too.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{Question, Response};
use crate::calls::{Caller, add_fix};
use crate::gateway::{Arrival, Gateway};
use crate::model::Query;

/// What the mate's backend is left, and the least that ours is given.
const SHARE: Duration = Duration::from_secs(10);

impl Gateway {
    /// Runs beside a query's wait, and adds the mate's fix to those from which the query chooses.
    pub(in crate::gateway) async fn seek_second_opinion(
        &self,
        caller: &Arc<Caller>,
        query: &Query,
        arrival: Arrival,
    ) -> Infallible {
        let waited = query.time_allowed().checked_sub(SHARE).filter(|&waited| waited >= SHARE);
        // The mate's own wait begins after this moment, so it never asks back.
        let moment =
            waited.map(|waited| arrival.instant + waited).filter(|&moment| Instant::now() + SHARE / 2 < moment);
        if let Some((pair, moment)) = self.pair.as_ref().zip(moment) {
            let before: Vec<u64> = self.backends.iter().map(|backend| backend.answers()).collect();
            sleep_until(moment).await;
            // One that answers others is slow, perhaps from load, and must not be given twice the work.
            if self.backends.iter().zip(before).all(|(backend, before)| backend.answers() > before) {
                return std::future::pending().await;
            }
            let question = Question::Locate { query: query.clone(), age: arrival.instant.elapsed() };
            if let Some(Response::Position(fix)) = Box::pin(pair.mate.ask(question)).await {
                self.calls.update(caller, |call| add_fix(call, *fix));
            }
        }
        std::future::pending().await
    }
}
