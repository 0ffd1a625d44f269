//! A handset's life, and all that the feed, the core, the upstream server and the handset itself report of it.

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};

use super::askers::{self, Routing};
use super::backends;
use super::history::Heard;
use super::ims::{self, Carried, Try};
use super::judge;
use super::site::{Site, Sites};
use super::stage::{Measured, Stage};
use super::world::{CallId, Millis, Weather, mme};
use crate::calls::{Found, Routed};
use crate::gateway::{Gateway, Message};
use crate::host::Signal;
use crate::model::{CoreEvent, Digits, Identity, Movement, Numbering, Reporter, Sighting, Source, Step, Target, Token};
use crate::sim::Dial;

/// What the reporter of a call learns of it, by SIP or from the feed.
struct Leg {
    id: Token,
    esrk: Option<Digits>,
    uri_token: Token,
}

#[derive(Clone, Copy)]
enum Origination<'a> {
    Feed(&'a Message),
    Sip(&'a Carried<'a>, Try),
}

impl Origination<'_> {
    async fn send(self, site: &Site, gateway: Arc<Gateway>) -> Option<Leg> {
        let redirect = match self {
            Self::Sip(carried, attempt) => carried.invite(&site.sip()?, site.place, attempt).await?,
            Self::Feed(message) => {
                let Routed { id, esrk, uri_token, .. } =
                    gateway.events.begin_call(message.clone(), &Default::default()).await;
                return Some(Leg { id, esrk, uri_token });
            }
        };
        let uri_token = redirect.location_uri?.rsplit('/').next()?.parse().ok()?;
        let target = Target { token: Some(uri_token), ..Target::default() };
        let (Found::Call(call) | Found::Ended(call)) = gateway.calls.lookup().find(&target, &|_, _| None) else {
            return None;
        };
        let id = call.handles.iter().find(|handle| handle.uri_token == uri_token)?.id;
        Some(Leg { id, esrk: redirect.esrk, uri_token })
    }
}

struct Caller {
    stage: Arc<Stage>,
    sites: Sites,
    /// Counts down to the one message that goes astray, under `OneMishap`.
    until_mishap: parking_lot::Mutex<i32>,
}

pub(super) async fn live(stage: Arc<Stage>, sites: Sites, handset: usize) {
    let (calls, until_mishap) = (stage.world.handsets[handset].calls.len(), stage.pick(0..16).into());
    let caller = Caller { stage, sites, until_mishap };
    join_all((0..calls).map(|call| caller.make(CallId(handset, call)))).await;
}

impl Caller {
    async fn make(&self, id: CallId) {
        let (stage, call, routing) = (&self.stage, self.stage.world.call(id), Signal::default());
        let announce = async {
            stage.until(call.began).await;
            stage.tell(|| format!("{id} dials from sector {}: {}", call.sector, call.sim));
            stage.until(call.ended).await;
            stage.tell(|| format!("{id} hangs up"));
        };
        let carrier = &stage.world.carrier;
        let mut parts: Vec<BoxFuture<'_, ()>> =
            vec![Box::pin(announce), Box::pin(askers::bid(stage, &self.sites, id, &routing))];
        parts.extend(carrier.feed.then(|| Box::pin(self.feed(id, &routing)) as _));
        parts.extend(carrier.core.then(|| Box::pin(self.core(id)) as _));
        parts.extend(carrier.upstream_reports.then(|| Box::pin(self.upstream(id, &routing)) as _));
        parts.extend(stage.world.handsets[id.0].reports.then(|| Box::pin(self.handset(id)) as _));
        join_all(parts).await;
    }

    async fn feed(&self, id: CallId, routing: &Signal<Routing>) {
        let (stage, carrier, call) = (&self.stage, &self.stage.world.carrier, self.stage.world.call(id));
        let sector = &stage.world.sectors[call.sector];
        let identity = Identity { imsi: None, imei: call.sim.imei.filter(|_| carrier.feed_gives_imei), ..call.sim };
        let movement = Movement {
            address: None,
            cell_id: sector.cell_id.clone().filter(|_| carrier.feed_gives_cell),
            serving: None,
        };
        let message = Message {
            reporter: Reporter::Feed,
            reference: carrier.feed_gives_id.then(|| id.to_string()),
            sighting: Sighting { identity, movement, ..Sighting::default() },
            esrd: sector.esrd.filter(|_| !carrier.feed_gives_cell),
            ..Message::default()
        };
        stage.until(call.began).await;
        if carrier.sip {
            let cell = Some(257 + call.sector as u32);
            return self
                .sip(id, &Dial { call_id: format!("{}-{}", id.0, id.1), identity, cell, fix: None }, routing)
                .await;
        }
        let (message, leg) = (&message, &Signal::default());
        let release = async {
            stage.until(call.ended).await;
            let Some(leg) = leg.until(Option::is_some).await.flatten() else { return };
            self.deliver(id, "feed release", |site| {
                site.visit(move |gateway| async move { gateway.events.release_call(leg).await })
            })
            .await;
        };
        tokio::join!(biased; self.originate(id, Origination::Feed(message), leg, routing), release);
    }

    async fn sip(&self, id: CallId, dial: &Dial, routing: &Signal<Routing>) {
        let (stage, leg) = (&*self.stage, &Signal::default());
        let (carried, inbox) = Carried::new(stage, dial);
        let (carried, ended) = (&carried, stage.world.call(id).ended);
        let invite = |attempt: Try| self.originate(id, Origination::Sip(carried, attempt), leg, routing);
        let life = async {
            leg.until(Option::is_some).await;
            tokio::select! {
                biased;
                () = stage.until(ended) => {}
                () = carried.connect(invite) => stage.until(ended).await,
            }
            for (_, notify) in &carried.hang_up() {
                self.deliver(id, "NOTIFY of the end", |site| {
                    site.visit(move |_| async move { ims::send(stage, site, notify.as_bytes()) })
                })
                .await;
            }
            stage.pause(20_000..20_001).await;
        };
        tokio::select! {
            biased;
            () = carried.serve(inbox, &self.sites) => {}
            _ = futures_util::future::join(invite(Try::FIRST), life) => {}
        }
    }

    /// Takes an origination to the nodes. `leg` is then the id that the first answer gave, if there was one.
    async fn originate(
        &self,
        id: CallId,
        origination: Origination<'_>,
        leg: &Signal<Option<Option<Token>>>,
        routing: &Signal<Routing>,
    ) {
        let stage = &self.stage;
        let what = if let Origination::Sip(..) = origination { "INVITE" } else { "feed origination" };
        self.deliver(id, what, |site| async move {
            let at = stage.now();
            *stage.history.lock().arrived.entry(id).or_default() += 1;
            let told = site.visit(|gateway| origination.send(site, gateway)).await??;
            stage.history.lock().hear(id, Heard { reporter: Reporter::Feed, site: site.place, at, leg: Some(told.id) });
            stage.tell(|| {
                format!("{id} is leg {:.4} with key {}", told.id.to_string(), told.esrk.map_or(0, Digits::value))
            });
            // The call is routed by the first answer, if the caller is still there.
            if leg.get().is_none() {
                leg.set(Some(Some(told.id)));
                if stage.now() < stage.world.call(id).ended {
                    told.esrk.into_iter().for_each(|esrk| judge::key_given(stage, id, esrk));
                    routing.update(|routing| (routing.key, routing.uri) = (told.esrk, Some(told.uri_token)));
                }
            }
            Some(())
        })
        .await;
        leg.update(|leg| *leg = leg.or(Some(None)));
    }

    /// The bearer comes up a little before the call. A handover is reported, and then the old MME may release its part.
    async fn core(&self, id: CallId) {
        let (stage, carrier, call) = (&self.stage, &self.stage.world.carrier, self.stage.world.call(id));
        let next = stage.world.handsets[id.0].calls.get(id.1 + 1);
        let mut steps = Vec::new();
        steps.extend(
            (!call.keeps_bearer).then(|| (call.began - stage.pick(0..1000), CoreEvent::Origination, call.sector)),
        );
        if let Some((at, sector)) = call.handover() {
            steps.push((at, CoreEvent::Handover, sector));
            steps.extend(stage.chance(0.3).then(|| (at - 30 + stage.pick(0..200), CoreEvent::Release, call.sector)));
        }
        // The release is optional.
        if !next.is_some_and(|next| next.keeps_bearer) && stage.chance(0.85) {
            steps.push((call.ended + stage.pick(0..1500), CoreEvent::Release, call.sector_at(call.ended)));
        }
        let number = call.sim.number.filter(|_| carrier.core_gives_number && call.sim.imsi.is_some());
        join_all(steps.into_iter().map(|(at, event, sector)| async move {
            stage.until(at).await;
            let movement = &Movement {
                address: None,
                cell_id: stage.world.sectors[sector].cell_id.clone(),
                serving: Some(mme(sector)),
            };
            let reference = &carrier.core_gives_id.then(|| format!("{id} {at}"));
            self.deliver(id, &format!("core {event:?} from mme{sector}"), |site| {
                site.visit(move |gateway| async move {
                    let sighting = Sighting {
                        identity: Identity { number, ..call.sim },
                        movement: movement.clone(),
                        ..Sighting::default()
                    };
                    gateway.events.hear_from_core(event, sighting, reference.clone());
                    match event {
                        CoreEvent::Release => stage.history.lock().hear_release(id.0, at, stage.now()),
                        _ => stage.history.lock().hear_of_mme(id, sector, site.place, stage.now()),
                    }
                })
            })
            .await;
        }))
        .await;
    }

    /// It writes numbers with no plus, and gives each call a key of its own.
    async fn upstream(&self, id: CallId, routing: &Signal<Routing>) {
        let (stage, call) = (&self.stage, self.stage.world.call(id));
        stage.until(call.began + stage.pick(0..500)).await;
        let esrk = stage.history.lock().upstream_key(&stage.world, id);
        routing.update(|routing| routing.upstream_key = Some(esrk));
        let number = call.sim.number.and_then(|number| Numbering::default().number(&number.to_string()));
        let message = &Message {
            reporter: Reporter::Upstream,
            sighting: Sighting { identity: Identity { number, ..Identity::default() }, ..Sighting::default() },
            bare: number != call.sim.number,
            esrd: stage.world.sectors[call.sector].esrd,
            esrk: Some(esrk),
            ..Message::default()
        };
        let report = |step, measured: Option<Measured>| async move {
            let measured = &measured;
            self.deliver(id, &format!("upstream {step:?} with key {esrk}"), |site| {
                site.visit(move |gateway| async move {
                    let mut message = message.clone();
                    message.sighting.fix = measured.as_ref().and_then(|measured| measured.arriving(site.wall()));
                    gateway.events.hear_from_upstream(step, message).await;
                    if step == Step::Origination {
                        let heard =
                            Heard { reporter: Reporter::Upstream, site: site.place, at: stage.now(), leg: None };
                        stage.history.lock().hear(id, heard);
                    }
                })
            })
            .await;
        };
        let first =
            stage.chance(0.5).then(|| stage.measure(id.0, Source::Network(backends::name(false)), 400.0, false));
        let release = async {
            stage.until(call.ended).await;
            report(Step::Release, None).await;
        };
        tokio::join!(biased; report(Step::Origination, first), release);
    }

    /// It reports a few seconds in and then each minute, by any of its names, or with the other slot's IMEI.
    async fn handset(&self, id: CallId) {
        let (stage, call, sims) = (&self.stage, self.stage.world.call(id), &self.stage.world.handsets[id.0].sims);
        let imei = sims[stage.pick(0..sims.len())].imei;
        let identity = match stage.pick(0..4) {
            _ if call.sim.imsi.is_none() => {
                Identity { number: call.sim.number.filter(|_| stage.chance(0.5)), ..call.sim }
            }
            0 => Identity { number: None, imsi: None, imei },
            1 => Identity { imsi: None, imei: None, ..call.sim },
            _ => Identity { imsi: None, imei, ..call.sim },
        };
        let moments = (call.began + stage.pick(3000..6000)..call.ended).step_by(60_000);
        join_all(moments.map(|at| async move {
            stage.until(at).await;
            let measured = &stage.measure(id.0, Source::Handset, stage.pick(10.0..60.0), false);
            self.deliver(id, &format!("handset report as {identity}"), |site| {
                site.visit(move |gateway| async move {
                    measured.arriving(site.wall()).map(|fix| gateway.events.report_handset(identity, false, fix));
                })
            })
            .await;
        }))
        .await;
    }

    /// Takes a message to either node, and to the other if that one is down. It may be late, come twice or be lost.
    async fn deliver<'a, F: Future<Output = Option<()>>>(
        &'a self,
        id: CallId,
        what: &str,
        send: impl Fn(&'a Site) -> F,
    ) {
        let stage = &self.stage;
        let goes_astray = match stage.world.carrier.weather {
            Weather::Storm => stage.chance(0.2),
            Weather::OneMishap => {
                let mut left = self.until_mishap.lock();
                *left -= 1;
                *left == -1
            }
            Weather::Calm | Weather::OneFault => false,
        };
        let late = || if stage.chance(0.5) { stage.pick(100..3000) } else { stage.pick(3000..35_000) };
        let (delays, mishap): (Vec<Millis>, _) = match goes_astray.then(|| stage.pick(0..3)) {
            None => (vec![0], ""),
            Some(0) => (vec![late()], " (late)"),
            Some(1) => (vec![0, late()], " (twice)"),
            Some(_) => (Vec::new(), ""),
        };
        if delays.is_empty() {
            stage.tell(|| format!("{id} {what} is lost"));
        }
        join_all(delays.into_iter().map(async |delay| {
            stage.pause(delay + 5..delay + 50).await;
            let first = stage.pick(0..2);
            for site in [&self.sites[first], &self.sites[1 - first]].into_iter().filter(|site| site.is_running()) {
                stage.tell(|| format!("{id} {what} reaches {}{mishap}", site.name()));
                if send(site).await.is_some() {
                    return;
                }
            }
        }))
        .await;
    }
}
