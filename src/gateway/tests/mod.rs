//! The gateway with scripted backends and a scripted way to the mate, on a paused clock.

mod alone;
mod core;
mod paired;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::mate::{Transport, half};
use super::*;
use crate::audit::Audit;
use crate::calls::{self, Half};
use crate::geo::{Circle, Confidence, Point, Shape, Wedge};
use crate::host::clock;
use crate::model::{
    Asker, CoreEvent, Digits, Entry, Fix, Identity, LocType, Protocol, Reply, Sector, ServingNode, Sighting, Source,
    Target, Urgency,
};

const TOWER: Point = Point { latitude: 45.4215, longitude: -75.6972 };
const SECTOR_M: u32 = 1290;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn fix(source: Source, radius_m: f64) -> Fix {
    let shape = Shape::Circle(Circle { centre: TOWER.travel(90.0, 1000.0), radius_m });
    Fix::new(source, shape, Confidence::NINETY, clock::now(), clock::now()).unwrap()
}

/// Answers after `plan.0` milliseconds with a fix of that radius, or that failure.
struct Scripted {
    name: &'static str,
    plan: Mutex<(u64, Result<f64, Failure>)>,
    asked: Mutex<Vec<Request>>,
    /// It stands for the MMEs, and not for an upstream server.
    is_core: AtomicBool,
}

impl Backend for Scripted {
    fn asks_serving_node(&self) -> bool {
        self.is_core.load(Ordering::Relaxed)
    }

    fn reported(&self, serving: &ServingNode) -> Option<BackendNode> {
        self.asks_serving_node().then(|| BackendNode { name: format!("{serving:?}").into(), at: "".into() })
    }

    fn nodes(&self) -> Vec<BackendNode> {
        vec![BackendNode { name: self.name.into(), at: "".into() }]
    }

    fn ask<'a>(&'a self, _: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            self.asked.lock().push(request.clone());
            let (delay, result) = *self.plan.lock();
            sleep(ms(delay)).await;
            result.map(|radius| fix(Source::Network(self.name.into()), radius)).into()
        })
    }

    fn probe<'a>(&'a self, _: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool> {
        let (delay, result) = *self.plan.lock();
        Box::pin(
            async move { result != Err(Failure::Unreachable) && (outage == Outage::Unreachable || delay < 10_000) },
        )
    }
}

#[derive(Default)]
struct Wire {
    to: OnceLock<Arc<Gateway>>,
    cut: AtomicBool,
}

impl Transport for Arc<Wire> {
    fn ask<'a>(&'a self, envelope: &'a Envelope) -> BoxFuture<'a, Result<Response, String>> {
        Box::pin(async move {
            let pass = async || {
                if self.cut.load(Ordering::Relaxed) {
                    std::future::pending::<()>().await;
                }
            };
            pass().await;
            let response = self
                .to
                .get()
                .unwrap()
                .answer_mate(serde_json::from_slice(&serde_json::to_vec(envelope).unwrap()).unwrap())
                .await;
            pass().await;
            Ok(response)
        })
    }
}

struct Rig {
    gateway: Arc<Gateway>,
    backends: Vec<Arc<Scripted>>,
    audit: Arc<Audit>,
    wire: Arc<Wire>,
}

/// What an ALI sees: the radius or the error, and the milliseconds that it took.
type Seen = (Result<u32, &'static str>, u64);

impl Rig {
    fn new(settings: Settings, plans: &[(u64, Result<f64, Failure>)]) -> Self {
        Self::node("a", None, settings, plans)
    }

    fn node(
        name: &str,
        mate: Option<(&str, Standby)>,
        settings: Settings,
        plans: &[(u64, Result<f64, Failure>)],
    ) -> Self {
        let (metrics, cells, wire) = (Metrics::default(), Arc::new(Cells::default()), Arc::new(Wire::default()));
        let area = Wedge { origin: TOWER, inner_m: 0.0, outer_m: 2000.0, azimuth: 90.0, opening: 120.0 };
        cells.install(&[Arc::new(Sector { esrd: target().esrd, ..Sector::bare(area) })]);
        let script = |(&plan, name)| {
            Arc::new(Scripted { name, plan: Mutex::new(plan), asked: Mutex::default(), is_core: false.into() })
        };
        let backends: Vec<_> = plans.iter().zip(["one", "two"]).map(script).collect();
        let audit = Arc::new(Audit::new(name.into(), &metrics));
        let (machine, share) = (Arc::new(Machine::real()), mate.map_or(Half::Both, |(mate, _)| half(name, mate)));
        let calls =
            Calls::new(name.into(), share, calls::Settings::default(), Numbering::default(), Arc::clone(&machine));
        let calls = Arc::new(calls);
        let parts = Parts {
            routing: Default::default(),
            settings,
            rules: Rules::default(),
            queue: QueueSettings { slots: 2, commercial_slots: 1, ..QueueSettings::default() },
            numbering: Numbering::default(),
            cells,
            recorder: Recorder::new(Arc::clone(&audit), &metrics),
            backends: Watched::all(
                backends.iter().map(|each| (each.name.into(), Arc::clone(each) as _)).collect(),
                &metrics,
            ),
            mate: mate.map(|(mate, standby)| {
                let (names, link) = ([name.into(), mate.into()], Box::new(Arc::clone(&wire)));
                (Mate::new(names, Vec::new(), link, Arc::clone(&calls), Arc::clone(&machine), &metrics), standby)
            }),
            calls,
            machine,
        };
        let gateway = Gateway::new(parts, &metrics);
        for backend in &gateway.backends {
            tokio::spawn(Arc::clone(backend).keep_watch());
        }
        Self { gateway, backends, audit, wire }
    }

    /// The owner of `target()` by its hash, and then the standby.
    async fn pair(standby: Standby, plans: [(u64, Result<f64, Failure>); 2]) -> [Self; 2] {
        let nodes = [("b", "a", plans[0]), ("a", "b", plans[1])]
            .map(|(name, mate, plan)| Self::node(name, Some((mate, standby)), Settings::default(), &[plan]));
        for (from, to) in [(0, 1), (1, 0)] {
            let _ = nodes[from].wire.to.set(Arc::clone(&nodes[to].gateway));
            let gateway = Arc::clone(&nodes[from].gateway);
            tokio::spawn(async move { gateway.pair.as_ref().unwrap().run().await });
        }
        sleep(ms(1)).await;
        nodes
    }

    fn plan(&self, delay: u64, result: Result<f64, Failure>) {
        *self.backends[0].plan.lock() = (delay, result);
    }

    fn on_core(self) -> Self {
        self.backends[0].is_core.store(true, Ordering::Relaxed);
        self
    }

    fn asked(&self) -> usize {
        self.backends[0].asked.lock().len()
    }

    fn begin(&self, identity: Identity) {
        self.begin_in(target().esrd, identity);
    }

    fn begin_in(&self, esrd: Option<Digits>, identity: Identity) {
        let sighting = Sighting { identity, ..Sighting::default() };
        let message = Message { sighting, esrd, ..Message::default() };
        // It has taken the call in by its first wait, which is for the mate to acknowledge it.
        drop(self.gateway.events.begin_call(message, &Default::default()).now_or_never());
    }

    async fn handset_at(&self, millis: u64, radius_m: f64) {
        sleep(ms(millis)).await;
        self.gateway.events.report_handset(target().identity, false, fix(Source::Handset, radius_m));
    }

    async fn ask(&self, loc_type: LocType) -> Seen {
        self.ask_with(loc_type, |_| ()).await
    }

    async fn ask_with(&self, loc_type: LocType, edit: impl FnOnce(&mut Query)) -> Seen {
        let mut query = Query {
            sent_to_both: true,
            ..Query::emergency(Protocol::Mlp, Asker::default(), target(), loc_type, ms(30_000))
        };
        edit(&mut query);
        let arrival = Arrival::now();
        let answer = self.gateway.answer(&query, arrival).await;
        answer.receipt.into_iter().for_each(Receipt::confirm);
        let result = match answer.outcome {
            Outcome::Located(fix) => Ok(crate::geo::whole_metres(fix.circle.radius_m)),
            Outcome::Failed(failure) => Err(failure.word()),
            other => Err(other.word()),
        };
        (result, arrival.instant.elapsed().as_millis() as u64)
    }
}

fn target() -> Target {
    Target {
        identity: Identity::of_number("16135550123".parse().unwrap()),
        esrd: "6135110001".parse().ok(),
        ..Target::default()
    }
}

async fn ask_both([owner, standby]: &[Rig; 2]) -> [Seen; 2] {
    tokio::join!(owner.ask(LocType::Initial), standby.ask(LocType::Initial)).into()
}
