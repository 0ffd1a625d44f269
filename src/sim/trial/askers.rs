//! The ALIs that bid for each call, and a commercial client that asks about the same people.

use std::time::Duration;

use futures_util::future::join_all;

use super::judge::{self, Bid, Reply, Way};
use super::site::{Site, Sites};
use super::stage::Stage;
use super::world::CallId;
use crate::gateway::Arrival;
use crate::host::Signal;
use crate::model::{Asker, Class, Digits, Identity, LocType, Numbering, Protocol, Query, Target, Token};

/// What came with the call to the call centre.
#[derive(Clone, Copy, Default)]
pub(super) struct Routing {
    pub(super) key: Option<Digits>,
    pub(super) upstream_key: Option<Digits>,
    pub(super) uri: Option<Token>,
}

/// Bids soon after the call begins, rebids until it ends, and sometimes once more after that.
pub(super) async fn bid(stage: &Stage, sites: &Sites, id: CallId, routing: &Signal<Routing>) {
    let call = stage.world.call(id);
    let mut moments = vec![call.began + stage.pick(700..3000)];
    loop {
        let gap = if stage.chance(0.05) { stage.pick(100_000..200_000) } else { stage.pick(5000..30_000) };
        let next = moments[moments.len() - 1] + gap;
        if next >= call.ended {
            break;
        }
        moments.push(next);
    }
    moments.extend(stage.chance(0.3).then(|| call.ended + stage.pick(0..15_000)));
    let ways = [
        Way::BothByNumber,
        Way::BothByNumber,
        Way::Key,
        Way::Key,
        Way::UpstreamKey,
        Way::Number,
        Way::Uri,
        Way::NumberAlone,
    ];
    let way = ways[stage.pick(0..ways.len())];
    join_all(moments.into_iter().enumerate().map(|(place, at)| async move {
        stage.until(at).await;
        let (way, query) = compose(stage, id, way, routing.get(), place == 0);
        let bid = Bid { call: id, way, asked: at, query };
        tokio::join!(biased; ask(stage, sites, &bid), snoop(stage, sites, id));
    }))
    .await;
}

/// A call that came with no key or URI is asked for by its number.
fn compose(stage: &Stage, id: CallId, way: Way, routing: Routing, first: bool) -> (Way, Query) {
    let (call, none) = (stage.world.call(id), Target::default());
    let number = call.ten_digits().and_then(|ten| Numbering::default().number(&ten.to_string()));
    let esrd = stage.world.sectors[call.sector].esrd;
    let by_number = Target { identity: Identity { number, ..Identity::default() }, maybe_cut: true, esrd, ..none };
    let (way, target) = match way {
        Way::Key if routing.key.is_some() => (way, Target { esrk: routing.key, ..none }),
        Way::UpstreamKey if routing.upstream_key.is_some() => (way, Target { esrk: routing.upstream_key, ..none }),
        Way::Uri if routing.uri.is_some() => (way, Target { token: routing.uri, ..none }),
        Way::NumberAlone => (way, Target { identity: Identity { imsi: None, imei: None, ..call.sim }, ..none }),
        Way::BothByNumber => (way, by_number),
        _ => (Way::Number, by_number),
    };
    let rebid = if stage.chance(0.5) { LocType::Current } else { LocType::CurrentOrLast };
    let (protocol, loc_type, seconds) = match way {
        Way::BothByNumber => (Protocol::Mlp, if first { LocType::Initial } else { LocType::Current }, 30),
        Way::Uri | Way::NumberAlone => (Protocol::Held, LocType::CurrentOrLast, 15),
        Way::Key | Way::UpstreamKey | Way::Number => (Protocol::E2, if first { LocType::Initial } else { rebid }, 8),
    };
    let query = Query {
        sent_to_both: way == Way::BothByNumber,
        only_while_live: protocol == Protocol::E2 && loc_type == LocType::Current,
        ..Query::emergency(protocol, Asker::default(), target, loc_type, Duration::from_secs(seconds))
    };
    (way, query)
}

/// An ALI that asks one node turns to the other if that one is down.
async fn ask(stage: &Stage, sites: &Sites, bid: &Bid) {
    let first = stage.pick(0..2);
    stage.tell(|| format!("{} is bid for: {:?} {}", bid.call, bid.way, bid.query.loc_type));
    let mut replies: Vec<Reply> = if bid.way == Way::BothByNumber {
        join_all(sites.iter().map(|site| put(stage, site, &bid.query))).await.into_iter().flatten().collect()
    } else {
        match put(stage, &sites[first], &bid.query).await {
            Some(reply) => vec![reply],
            None => Vec::from_iter(put(stage, &sites[1 - first], &bid.query).await),
        }
    };
    replies.sort_by_key(|reply| reply.at);
    judge::emergency(stage, bid, &replies);
}

async fn snoop(stage: &Stage, sites: &Sites, id: CallId) {
    let sim = stage.world.call(id).sim;
    if sim.imsi.is_some() && stage.chance(0.1) {
        let target = Target { identity: Identity { imsi: None, imei: None, ..sim }, ..Target::default() };
        let loc_type = LocType::ALL[stage.pick(0..LocType::ALL.len())];
        let query = Query::emergency(Protocol::Mlp, Asker::default(), target, loc_type, Duration::from_secs(10));
        if let Some(reply) = put(stage, &sites[stage.pick(0..2)], &Query { class: Class::Commercial, ..query }).await {
            judge::commercial(stage, id, &reply);
        }
    }
}

async fn put(stage: &Stage, site: &Site, query: &Query) -> Option<Reply> {
    stage.pause(if stage.chance(0.05) { 50..400 } else { 1..30 }).await;
    let asked = stage.now();
    site.visit(|gateway| async move {
        let mut answer =
            gateway.answer(query, Arrival { instant: tokio::time::Instant::now(), time: site.wall() }).await;
        stage.pause(1..3).await;
        answer.receipt.take().into_iter().for_each(|receipt| receipt.confirm());
        Reply { site: site.place, asked, at: stage.now(), outcome: answer.outcome, call: answer.call }
    })
    .await
}
