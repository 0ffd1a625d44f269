//! The gateway with scripted backends and a scripted way to the mate, on a paused clock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::pair::{Envelope, Mate, Response, Standby, Transport, half};
use super::*;
use crate::audit::Audit;
use crate::calls::{self, Half};
use crate::geo::{Circle, Confidence, Point, Shape, Wedge};
use crate::model::{
    Asker, CoreEvent, Entry, Fix, LocType, Protocol, Reporter, Sector, ServingNode, Sighting, Source, Target, Urgency,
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
}

impl Backend for Scripted {
    fn asks_serving_node(&self) -> bool {
        true
    }

    fn locate<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            self.asked.lock().push(request.clone());
            let (delay, result) = *self.plan.lock();
            sleep(ms(delay)).await;
            result.map(|radius| fix(Source::Network(self.name.into()), radius)).into()
        })
    }

    fn probe(&self, outage: Outage) -> BoxFuture<'_, bool> {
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
        cells.install(&[Arc::new(Sector {
            esrd: target().esrd,
            cell_id: None,
            area,
            psap: None,
            indoor: false,
            address: Address::default(),
        })]);
        let script = |(&plan, name)| Arc::new(Scripted { name, plan: Mutex::new(plan), asked: Mutex::default() });
        let backends: Vec<_> = plans.iter().zip(["one", "two"]).map(script).collect();
        let audit = Arc::new(Audit::new(name.into(), &metrics));
        let parts = Parts {
            settings,
            rules: Rules::default(),
            queue: QueueSettings { slots: 2, commercial_slots: 1, ..QueueSettings::default() },
            numbering: Numbering::default(),
            cells,
            calls: Arc::new(Calls::new(
                name.into(),
                mate.map_or(Half::Both, |(mate, _)| half(name, mate)),
                calls::Settings::default(),
                Numbering::default(),
            )),
            recorder: Recorder::new(Arc::clone(&audit), &metrics),
            backends: Watched::all(
                backends.iter().map(|each| (each.name.into(), Arc::clone(each) as _)).collect(),
                &metrics,
            ),
            pair: mate.map(|(mate, standby)| {
                Pair::new(Mate::new(name.into(), mate.into(), Vec::new(), Box::new(Arc::clone(&wire))), standby)
            }),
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

    fn asked(&self) -> usize {
        self.backends[0].asked.lock().len()
    }

    fn begin(&self, identity: Identity) {
        let sighting = Sighting { identity, ..Sighting::default() };
        self.gateway.begin_call(Origination {
            reporter: Reporter::Feed,
            sighting,
            esrd: target().esrd,
            esrk: None,
            min: None,
        });
    }

    async fn handset_at(&self, millis: u64, radius_m: f64) {
        sleep(ms(millis)).await;
        self.gateway.report_handset(target().identity, fix(Source::Handset, radius_m));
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

mod alone {
    use super::LocType::{Current, CurrentOrLast, Initial, Last};
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_rule_ends_the_wait_at_its_time() {
        let slow = (60_000, Ok(10.0));
        for (plans, expected) in [
            ([(200, Ok(300.0)), (900, Ok(100.0))], (Ok(100), 900)),
            ([(200, Ok(50.0)), slow], (Ok(50), 200)),
            ([(200, Ok(300.0)), slow], (Ok(300), 5200)),
            ([(200, Err(Failure::AbsentSubscriber)), slow], (Ok(SECTOR_M), 29_000)),
            ([(200, Err(Failure::AbsentSubscriber)), (0, Err(Failure::Unreachable))], (Ok(SECTOR_M), 200)),
        ] {
            assert_eq!(Rig::new(Settings::default(), &plans).ask(Initial).await, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_sector_the_most_telling_failure_is_given() {
        let rig =
            Rig::new(Settings::default(), &[(0, Err(Failure::UnknownSubscriber)), (9, Err(Failure::AbsentSubscriber))]);
        assert_eq!(rig.ask_with(Initial, |query| query.target.esrd = None).await.0, Err("absent_subscriber"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_coarse_answer_waits_for_the_handset_and_a_good_one_for_the_cross_check() {
        let settings = || Settings { handset_wait: ms(6000), ..Settings::default() };
        for (backend_ms, handset_ms, expected) in
            [(2000, 4000, (Ok(12), 4000)), (2000, 7000, (Ok(300), 6000)), (20_000, 1000, (Ok(12), 4000))]
        {
            let rig = Rig::new(settings(), &[(backend_ms, Ok(300.0))]);
            rig.begin(target().identity);
            assert_eq!(tokio::join!(rig.ask(Initial), rig.handset_at(handset_ms, 12.0)).0, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_first_bid_uses_the_calls_positioning_and_rebids_share_a_new_one() {
        let rig = Rig::new(Settings::default(), &[(1000, Ok(40.0))]);
        rig.begin(target().identity);
        sleep(ms(400)).await;
        assert_eq!((rig.ask(Initial).await, rig.ask(Initial).await, rig.asked()), ((Ok(40), 600), (Ok(40), 0), 1));
        rig.plan(1000, Ok(80.0));
        assert_eq!(
            (tokio::join!(rig.ask(Current), rig.ask(Current)), rig.asked()),
            (((Ok(80), 1000), (Ok(80), 1000)), 2)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_last_known_types_take_an_old_fix() {
        let rig = Rig::new(Settings::default(), &[(10, Ok(100.0))]);
        rig.begin(target().identity);
        sleep(ms(30_000)).await;
        let within = |seconds| move |query: &mut Query| query.quality.max_age = Some(Duration::from_secs(seconds));
        rig.plan(10, Err(Failure::PositioningFailed));
        assert_eq!(
            [rig.ask_with(Current, within(60)).await, rig.ask_with(Current, within(5)).await],
            [(Ok(100), 0), (Ok(SECTOR_M), 10)]
        );
        sleep(ms(100_000)).await;
        assert_eq!(
            [rig.ask(Current).await, rig.ask(CurrentOrLast).await, rig.ask(Last).await],
            [(Ok(SECTOR_M), 10), (Ok(100), 10), (Ok(100), 0)]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn the_asker_can_trade_accuracy_for_time() {
        let rig = || Rig::new(Settings::default(), &[(200, Ok(300.0)), (900, Ok(40.0))]);
        let urgency = |urgency| move |query: &mut Query| query.quality.urgency = urgency;
        assert_eq!(rig().ask_with(Current, urgency(Urgency::NoDelay)).await, (Ok(SECTOR_M), 0));
        assert_eq!(rig().ask_with(Current, urgency(Urgency::LowDelay)).await, (Ok(300), 200));
        assert_eq!(
            rig()
                .ask_with(Current, |query| (query.quality.urgency, query.target.esrd) = (Urgency::Fastest, None))
                .await,
            (Ok(300), 200)
        );
        assert_eq!(rig().ask_with(Current, |query| query.quality.accuracy_m = Some(500.0)).await, (Ok(300), 200));
    }

    #[tokio::test(start_paused = true)]
    async fn a_query_outlives_the_short_one_whose_positioning_it_shared() {
        let rig = Rig::new(Settings::default(), &[(3000, Ok(100.0))]);
        let seen = tokio::join!(rig.ask_with(Current, |query| query.timer = ms(2500)), rig.ask(Current));
        assert!(matches!(seen, ((Ok(SECTOR_M), 2000), (Ok(100), 5000))), "{seen:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn require_call_waits_two_seconds_for_the_call() {
        let rig = Rig::new(Settings { require_call: true, ..Settings::default() }, &[(100, Ok(100.0))]);
        assert_eq!((rig.ask(Initial).await, rig.asked()), ((Ok(SECTOR_M), 2000), 0));
        let late_call = async {
            sleep(ms(1500)).await;
            rig.begin(target().identity);
        };
        assert_eq!((tokio::join!(rig.ask(Initial), late_call).0, rig.asked()), ((Ok(100), 1600), 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_shared_number_gets_the_sector_and_is_not_trusted_upstream() {
        let rig = Rig::new(Settings::default(), &[(0, Ok(100.0))]);
        for imei in ["49015420323701", "49015420323702"] {
            rig.begin(Identity { imei: imei.parse().ok(), ..target().identity });
        }
        sleep(ms(1)).await;
        assert_eq!(rig.ask(Initial).await, (Ok(SECTOR_M), 0));
        assert_eq!(
            rig.backends[0].asked.lock().iter().map(|request| request.number_is_shared).collect::<Vec<_>>(),
            [false, true]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_hung_backend_stops_costing_time_until_it_returns() {
        let rig = Rig::new(Settings::default(), &[(600_000, Ok(100.0))]);
        for _ in 0..3 {
            assert_eq!(rig.ask(Current).await, (Ok(SECTOR_M), 29_000));
            sleep(ms(1)).await;
        }
        assert_eq!(rig.ask(Current).await, (Ok(SECTOR_M), 150));
        rig.plan(2000, Ok(100.0));
        assert_eq!(rig.ask(Current).await, (Ok(100), 2000));
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_cannot_wait_do_not_rule_out_a_slow_backend_for_those_who_can() {
        for class in [Class::Commercial, Class::Emergency] {
            let rig = Rig::new(Settings::default(), &[(12_000, Ok(100.0))]);
            for _ in 0..3 {
                rig.ask_with(Current, |query| (query.class, query.timer) = (class, ms(6000))).await.0.ok();
                sleep(ms(1)).await;
            }
            assert_eq!(rig.gateway.backends[0].health.is_up(), class == Class::Commercial);
            assert_eq!(rig.ask(Current).await, (Ok(100), 12_000));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_event_does_not_cost_a_waiting_query_its_fix() {
        let rig = Rig::new(Settings { handset_wait: ms(3000), ..Settings::default() }, &[(100, Ok(100.0))]);
        let late_call = async {
            sleep(ms(1000)).await;
            rig.plan(60_000, Ok(10.0));
            rig.begin(target().identity);
        };
        assert_eq!(tokio::join!(rig.ask(Initial), late_call).0, (Ok(100), 4000));
    }

    #[tokio::test(start_paused = true)]
    async fn a_handover_moves_a_positioning_and_only_the_new_node_can_end_the_call() {
        for (old_node_ms, expected_ms) in [(800, 900), (600_000, 1600)] {
            let rig = Rig::new(Settings::default(), &[(old_node_ms, Err(Failure::PositioningFailed))]);
            let tell = async |event, host: &str| {
                let mut sighting = Sighting { identity: target().identity, ..Sighting::default() };
                sighting.movement.serving = Some(ServingNode::Mme { host: host.into(), realm: "test".into() });
                rig.gateway.hear_from_core(event, sighting).await;
                rig.gateway
                    .answer(&Query::emergency(Protocol::Mlp, Asker::default(), target(), Last, ms(0)), Arrival::now())
                    .await
                    .call
                    .unwrap()
                    .released
            };
            tell(CoreEvent::Origination, "old").await;
            let handover = async {
                sleep(ms(500)).await;
                rig.plan(100, Ok(100.0));
                tell(CoreEvent::Handover, "new").await;
            };
            assert_eq!(tokio::join!(rig.ask(Initial), handover).0, (Ok(100), expected_ms));
            assert_eq!([tell(CoreEvent::Release, "old").await, tell(CoreEvent::Release, "new").await], [false, true]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_slot_an_emergency_gets_its_sector_and_a_commercial_query_congestion() {
        let rig = Rig::new(Settings::default(), &[(20_000, Ok(100.0))]);
        let other = |number: &'static str, class, timer| {
            move |query: &mut Query| {
                (query.target.identity.number, query.class, query.timer) = (number.parse().ok(), class, ms(timer));
            }
        };
        let seen = tokio::join!(
            biased;
            rig.ask_with(Initial, other("16135550101", Class::Commercial, 30_000)),
            rig.ask_with(Initial, other("16135550102", Class::Emergency, 30_000)),
            rig.ask_with(Initial, other("16135550103", Class::Emergency, 5000)),
            rig.ask_with(Initial, other("16135550104", Class::Commercial, 5000)),
        );
        assert_eq!(seen, ((Ok(100), 20_000), (Ok(100), 20_000), (Ok(SECTOR_M), 3500), (Err("overloaded"), 3500)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_commercial_query_shares_nothing_with_an_emergency() {
        let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
        rig.begin(target().identity);
        rig.handset_at(1, 12.0).await;
        rig.plan(10, Err(Failure::Denied));
        assert_eq!(rig.ask_with(Last, |query| query.class = Class::Commercial).await, (Err("denied"), 10));
    }

    #[tokio::test(start_paused = true)]
    async fn a_query_that_is_dropped_is_still_audited() {
        let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
        assert!(tokio::time::timeout(ms(10), rig.ask(Initial)).await.is_err());
        let [record] = &rig.audit.take()[..] else { panic!() };
        assert!(matches!(&record.entry, Entry::Query(query) if query.outcome == Outcome::Failed(Failure::Abandoned)));
    }
}

mod paired {
    use super::LocType::Initial;
    use super::Standby::{Decline, Repeat, Watch};
    use super::*;

    const WELL: (u64, Result<f64, Failure>) = (3000, Ok(100.0));
    const LOST: (u64, Result<f64, Failure>) = (0, Err(Failure::Unreachable));

    #[tokio::test(start_paused = true)]
    async fn each_standby_setting_costs_one_positioning() {
        for (setting, standby) in [(Watch, (Err("mate"), 3000)), (Repeat, (Ok(100), 3000)), (Decline, (Err("mate"), 0))]
        {
            let nodes = Rig::pair(setting, [WELL, WELL]).await;
            assert_eq!(
                (ask_both(&nodes).await, nodes[0].asked(), nodes[1].asked()),
                ([(Ok(100), 3000), standby], 1, 0)
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_node_that_was_told_of_the_call_owns_it_even_with_no_database() {
        let nodes = Rig::pair(Watch, [WELL, WELL]).await;
        nodes[1].begin(target().identity);
        assert_eq!((ask_both(&nodes).await, nodes[0].asked()), ([(Err("mate"), 3000), (Ok(100), 3000)], 0));
    }

    #[tokio::test(start_paused = true)]
    async fn the_standby_steps_in_for_a_query_not_received_or_an_owner_gone_silent() {
        let [_owner, standby] = Rig::pair(Watch, [WELL, WELL]).await;
        assert_eq!(standby.ask(Initial).await, (Ok(100), 3500));

        let nodes = Rig::pair(Watch, [WELL, WELL]).await;
        nodes[1].wire.cut.store(true, Ordering::Relaxed);
        assert!(matches!(ask_both(&nodes).await, [(Ok(100), 3000), (Ok(100), 3990..=4000)]));
        assert_eq!(nodes[1].ask(Initial).await, (Ok(100), 3150));
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_that_was_never_written_does_not_release_the_standby() {
        let [owner, standby] = Rig::pair(Watch, [WELL, WELL]).await;
        let query = Query {
            sent_to_both: true,
            ..Query::emergency(Protocol::Mlp, Asker::default(), target(), Initial, ms(30_000))
        };
        let lost = async { drop(owner.gateway.answer(&query, Arrival::now()).await) };
        assert_eq!(tokio::join!(lost, standby.ask(Initial)).1, (Ok(100), 6000));
    }

    #[tokio::test(start_paused = true)]
    async fn one_answer_releases_one_waiting_query() {
        let [owner, standby] = Rig::pair(Watch, [WELL, WELL]).await;
        let (_, first, second) = tokio::join!(biased; owner.ask(Initial), standby.ask(Initial), standby.ask(Initial));
        assert_eq!([first, second], [(Err("mate"), 3000), (Ok(100), 3500)]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_owner_without_its_backend_never_beats_the_mates_fix_with_a_sector() {
        for (setting, expected) in
            [(Watch, [(Err("mate"), 3000), (Ok(100), 3000)]), (Decline, [(Ok(100), 3000), (Err("mate"), 0)])]
        {
            assert_eq!(ask_both(&Rig::pair(setting, [LOST, WELL]).await).await, expected);
        }
        assert_eq!(ask_both(&Rig::pair(Watch, [LOST, LOST]).await).await, [(Ok(SECTOR_M), 0); 2]);

        let nodes = Rig::pair(Watch, [LOST, WELL]).await;
        assert_eq!(nodes[0].ask(Initial).await, (Ok(100), 3500));
        nodes[0].wire.cut.store(true, Ordering::Relaxed);
        assert_eq!(nodes[0].ask(Initial).await, (Ok(SECTOR_M), 5000));
    }

    #[tokio::test(start_paused = true)]
    async fn an_owner_whose_backend_hangs_answers_with_its_mates_fix() {
        let nodes = Rig::pair(Watch, [(600_000, Ok(100.0)), WELL]).await;
        assert_eq!(ask_both(&nodes).await, [(Ok(100), 27_000), (Err("mate"), 27_000)]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_backend_that_answers_others_is_not_asked_twice() {
        let nodes = Rig::pair(Watch, [(25_000, Ok(100.0)), WELL]).await;
        let other = async {
            sleep(ms(10)).await;
            nodes[0].plan(10, Ok(100.0));
            nodes[0].ask_with(Initial, |query| query.class = Class::Commercial).await
        };
        assert_eq!((tokio::join!(ask_both(&nodes), other).0[0], nodes[1].asked()), ((Ok(100), 25_000), 0));
    }

    #[tokio::test(start_paused = true)]
    async fn both_nodes_answer_in_time_when_the_backend_never_does() {
        let slow = (60_000, Ok(100.0));
        assert_eq!(
            ask_both(&Rig::pair(Watch, [slow, slow]).await).await,
            [(Ok(SECTOR_M), 29_000), (Err("mate"), 29_000)]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_mate_with_the_wrong_name_is_reported_and_costs_no_answer() {
        let [node, stranger] = [("a", "b"), ("c", "a")]
            .map(|(name, mate)| Rig::node(name, Some((mate, Decline)), Settings::default(), &[WELL]));
        let _ = node.wire.to.set(Arc::clone(&stranger.gateway));
        let pair = node.gateway.pair.as_ref().unwrap();
        tokio::select! {
            () = pair.run() => unreachable!(),
            seen = node.ask(Initial) => assert_eq!(seen, (Ok(100), 3000)),
        }
        assert!(pair.mate.health.fault().unwrap().starts_with("it is c with mate a, not b with mate a"));
    }
}
