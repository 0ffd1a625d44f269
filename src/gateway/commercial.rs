//! Locating for a commercial client. Nothing here reads or writes the table of calls,
//! which is what keeps emergency positions from such a client.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout_at;

use super::choice::{Choice, Situation, choose};
use super::patience::Patience;
use super::{Arrival, Finding, Gateway, Request};
use crate::host::clock;
use crate::model::{Call, Failure, LocType, Outcome, Query};

impl Gateway {
    pub(super) async fn locate_commercially(&self, query: &Query, arrival: Arrival) -> Finding {
        let deadline = arrival.deadline(query);
        let request = Request {
            class: query.class,
            identity: query.target.identity,
            number_is_shared: false,
            esrd: None,
            serving: None,
            // An upstream server's initial position is that of an emergency call.
            loc_type: if query.loc_type == LocType::Initial { LocType::Current } else { query.loc_type },
            quality: query.quality,
            deadline,
        };
        let serving = self.backends.iter().filter(|backend| backend.serves(&request));
        let mut replies: FuturesUnordered<_> = serving.map(|backend| backend.ask(&request)).collect();
        if replies.is_empty() {
            return Finding::of(Outcome::Failed(Failure::NoBackend));
        }
        let Some(_slot) = self.queue.acquire(query.class, deadline).await else {
            return Finding::of(Outcome::Failed(Failure::Overloaded));
        };
        let patience = Patience::new(&self.settings, query, arrival.time, &Call::default());
        let (mut fixes, mut failures, mut choice, mut stop) = (Vec::new(), Vec::new(), Choice::default(), deadline);
        while let Ok(Some(reply)) = timeout_at(stop, replies.next()).await {
            failures.push(reply.result.map(|fix| fixes.push(fix)).err().unwrap_or(Failure::Unusable));
            let now = clock::now();
            choice =
                choose(&Situation { now, oldest: patience.oldest(now), serving: None, fixes: &fixes }, &self.rules);
            stop = patience.stop_at(&choice, false, true).map_or(deadline, clock::instant_of).min(deadline);
        }
        self.conclude(choice, failures.into_iter().min().unwrap_or(Failure::TimedOut))
    }
}
