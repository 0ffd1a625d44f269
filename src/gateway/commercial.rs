//! Locating for a commercial client, or for the desk. Nothing here is given the calls, which keeps emergency positions out.
//! It learns only whether the core may be asked.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::answer::{Arrival, Finding};
use super::backend::Request;
use super::choice::{Choice, Rules, Situation, choose};
use super::patience::{Patience, Settings};
use super::queue::Queue;
use super::turns::Turns;
use super::watched::Watched;
use crate::host::{Machine, Signal};
use crate::model::{Caller, Class, Failure, LocType, Outcome, Query, Reply, Requester, Sought};

/// All that a commercial query may use.
pub(super) struct Means<'a> {
    pub(super) settings: &'a Settings,
    pub(super) rules: &'a Rules,
    pub(super) machine: &'a Machine,
    pub(super) turns: &'a Turns,
    pub(super) backends: &'a [Arc<Watched>],
    pub(super) queue: &'a Arc<Queue>,
}

pub(super) async fn locate(means: Means<'_>, query: &Query, arrival: Arrival) -> Finding {
    let Means { settings, rules, machine: Machine { clock, .. }, backends, queue, .. } = means;
    let deadline = arrival.deadline(query);
    let request = Request {
        requester: match query.class {
            // The desk looks for somebody in danger, whom the core must neither ask nor hide.
            Class::Operator => Requester::Emergency,
            _ => Requester::Commercial { client: query.asker.client.clone(), privacy: query.privacy },
        },
        identity: query.target.identity,
        amf_names: None,
        number_is_shared: false,
        spelling: None,
        esrd: None,
        serving: None,
        detours: Arc::default(),
        // An upstream server's initial position is that of an emergency call.
        loc_type: if query.loc_type == LocType::Initial { LocType::Current } else { query.loc_type },
        quality: query.quality,
        deadline,
    };
    let serving = backends.iter().filter(|backend| backend.serves(&request));
    let mut replies: FuturesUnordered<_> = serving.map(|backend| ask(&means, backend, &request)).collect();
    if replies.is_empty() {
        return Finding::of(Outcome::Failed(Failure::NoBackend));
    }
    let Some(_slot) = queue.acquire(query.class, deadline).await else {
        return Finding::of(Outcome::Failed(Failure::Overloaded));
    };
    let patience = Patience::new(settings, query, clock.time_of(arrival.instant), &Sought::StandIn(Caller::default()));
    let (mut fixes, mut failures, mut choice, mut stop) = (Vec::new(), Vec::new(), Choice::default(), deadline);
    while let Ok(Some(reply)) = timeout_at(stop, replies.next()).await {
        let now = clock.now();
        match reply.result.map(|fix| clock.redate(fix)) {
            Ok(fix) => {
                let by = now.ahead_of(fix.arrived);
                fixes.push(fix.shifted(by));
                failures.push(Failure::Unusable);
            }
            Err(failure) => failures.push(failure),
        }
        choice = choose(&Situation { now, oldest: patience.oldest(now), serving: None, fixes: &fixes }, rules);
        stop = patience.stop_at(&choice, false, true).map_or(deadline, |stop| clock.instant_of(stop)).min(deadline);
    }
    Finding::of_choice(choice, failures.into_iter().min().unwrap_or(Failure::TimedOut))
}

/// The core is not asked about a subscriber who is in an emergency. Neither the answer nor its timing may show that.
async fn ask(means: &Means<'_>, backend: &Watched, request: &Request) -> Reply {
    let wanted = Signal::new(Arc::new(request.clone()));
    if !backend.asks_serving_node() {
        return backend.ask(&wanted, None, || ()).await;
    }
    let began = Instant::now();
    if !means.turns.is_in_emergency(request.identity).await {
        tokio::select! {
            biased;
            () = means.turns.until_emergency(request.identity) => {}
            reply = backend.ask(&wanted, Some(means.turns), || ()) => if reply.result != Err(Failure::Withheld) {
                return reply;
            },
        }
    }
    backend.feign_absence(began, f64::from(means.machine.token().0[0]) / 255.0).await
}
