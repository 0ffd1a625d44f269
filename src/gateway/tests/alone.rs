//! One node.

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
    rig.plan(1000, Ok(30.0));
    assert_eq!((tokio::join!(rig.ask(Current), rig.ask(Current)), rig.asked()), (((Ok(30), 1000), (Ok(30), 1000)), 2));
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
        rig().ask_with(Current, |query| (query.quality.urgency, query.target.esrd) = (Urgency::Fastest, None)).await,
        (Ok(300), 200)
    );
    assert_eq!(rig().ask_with(Current, |query| query.quality.accuracy_m = Some(500.0)).await, (Ok(300), 200));
}

#[tokio::test(start_paused = true)]
async fn a_positioning_outlives_the_query_that_began_it() {
    let rig = Rig::new(Settings::default(), &[(3000, Ok(100.0))]);
    let seen = tokio::join!(rig.ask_with(Current, |query| query.timer = ms(2500)), rig.ask(Current));
    assert_eq!((seen, rig.asked()), (((Ok(SECTOR_M), 2000), (Ok(100), 3000)), 1));
}

#[tokio::test(start_paused = true)]
async fn a_fix_that_is_too_slow_for_one_bid_answers_the_next_and_is_not_called_fresh() {
    let rig = Rig::new(Settings::default(), &[(9000, Ok(100.0))]);
    let bid = async || {
        let query = Query::emergency(Protocol::E2, Asker::default(), target(), Current, ms(8000));
        let answer = rig.gateway.answer(&query, Arrival::now()).await;
        (answer.outcome.word(), answer.fresh)
    };
    assert_eq!(bid().await, ("sector", false));
    sleep(ms(20_000)).await;
    assert_eq!([bid().await, bid().await], [("located", false), ("located", true)]);
}

#[tokio::test(start_paused = true)]
async fn a_new_fix_is_fresh_though_the_same_circle_came_in_the_moment_of_the_bid() {
    let rig = Rig::new(Settings::default(), &[(10, Ok(100.0))]);
    let query = Query::emergency(Protocol::E2, Asker::default(), target(), Current, ms(8000));
    for _ in 0..2 {
        assert!(rig.gateway.answer(&query, Arrival::now()).await.fresh);
    }
}

#[tokio::test(start_paused = true)]
async fn a_calls_positioning_takes_the_place_of_the_earliest_deadline_that_waits_for_it() {
    let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
    for n in 0..10 {
        rig.begin(Identity::of_number(format!("161355501{n:02}").parse().unwrap()));
    }
    rig.begin(target().identity);
    assert_eq!(rig.ask_with(Initial, |query| query.timer = ms(4000)).await, (Ok(100), 2000));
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
    for imsi in ["001010000000001", "001010000000002"] {
        rig.begin(Identity { imsi: imsi.parse().ok(), ..target().identity });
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
        sleep(ms(30_000)).await;
        assert!(rig.gateway.backends[0].outage().is_none());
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
    for old_node_ms in [800, 600_000] {
        let rig = Rig::new(Settings::default(), &[(old_node_ms, Err(Failure::PositioningFailed))]).on_core();
        let tell = async |event, host: &str| {
            let mut sighting = Sighting { identity: target().identity, ..Sighting::default() };
            sighting.movement.serving = Some(ServingNode::Mme { host: host.into(), realm: "test".into() });
            rig.gateway.events.hear_from_core(event, sighting, None);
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
        assert_eq!(tokio::join!(rig.ask(Initial), handover).0, (Ok(100), 600));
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
    assert_eq!(seen, ((Ok(100), 20_000), (Ok(100), 20_000), (Ok(SECTOR_M), 4000), (Err("overloaded"), 3500)));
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

#[tokio::test(start_paused = true)]
async fn a_backends_fix_has_its_own_record_only_if_no_query_delivered_it() {
    for (patience_ms, expected) in [(5000, [1, 0]), (10, [1, 1])] {
        let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
        let _ = tokio::time::timeout(ms(patience_ms), rig.ask(Initial)).await;
        tokio::time::sleep(ms(5000)).await;
        let records = rig.audit.take();
        let fixes = records.iter().filter(|record| matches!(record.entry, Entry::Fix(_))).count();
        assert_eq!([records.len() - fixes, fixes], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_fix_that_is_better_than_the_sector_starts_the_wait_for_a_better_one() {
    for (handset_m, expected) in [(2500.0, (Ok(15), 8000)), (500.0, (Ok(500), 5001))] {
        let rig = Rig::new(Settings::default(), &[(8000, Ok(15.0))]);
        rig.begin(target().identity);
        assert_eq!(tokio::join!(rig.ask(Initial), rig.handset_at(1, handset_m)).0, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fix_that_was_asked_for_by_a_label_must_lie_in_the_sector() {
    let identity = Identity::of_number("19115550100".parse().unwrap());
    for (azimuth, expected) in [(90.0, 100), (270.0, SECTOR_M)] {
        let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
        let area = Wedge { origin: TOWER, inner_m: 0.0, outer_m: 2000.0, azimuth, opening: 120.0 };
        rig.gateway.locator.cells.install(&[Arc::new(Sector { esrd: target().esrd, ..Sector::bare(area) })]);
        rig.begin(identity);
        assert_eq!(rig.ask_with(LocType::Initial, |query| query.target.identity = identity).await.0, Ok(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_bid_from_another_sector_than_the_calls_first_cell_waits_for_a_new_fix() {
    let (rig, neighbour) = (Rig::new(Settings::default(), &[(1000, Ok(100.0))]), "6135110002".parse().ok());
    let area = Wedge { origin: TOWER, inner_m: 0.0, outer_m: 2000.0, azimuth: 90.0, opening: 120.0 };
    let cell_id = "001-01-257".parse().ok();
    let sectors = [(target().esrd, cell_id.clone()), (neighbour, None)];
    let cells = &rig.gateway.locator.cells;
    cells.install(&sectors.map(|(esrd, cell_id)| Arc::new(Sector { esrd, cell_id, ..Sector::bare(area) })));
    let movement = crate::model::Movement { address: None, cell_id, serving: None };
    let sighting = Sighting { identity: target().identity, movement, ..Sighting::default() };
    rig.gateway.events.begin_call(Message { sighting, ..Message::default() }, &Default::default()).await;
    sleep(ms(200_000)).await;
    rig.plan(1000, Ok(60.0));
    assert_eq!(rig.ask(LocType::Initial).await, (Ok(100), 0));
    assert_eq!(rig.ask_with(LocType::Initial, |query| query.target.esrd = neighbour).await, (Ok(60), 1000));
}

#[tokio::test(start_paused = true)]
async fn a_roamer_whose_ten_digits_were_first_taken_for_a_subscribers_is_asked_about_again() {
    let rig = Rig::new(Settings::default(), &[(1000, Ok(100.0))]);
    let [domestic, foreign] = ["14745550123", "4745550123"].map(|number| Identity::of_number(number.parse().unwrap()));
    let (sighting, esrk) = (Sighting { identity: domestic, ..Sighting::default() }, "6135119000".parse().ok());
    let reporter = crate::model::Reporter::Upstream;
    let message = Message { reporter, sighting, bare: true, esrd: target().esrd, esrk, ..Message::default() };
    rig.gateway.events.hear_from_upstream(crate::model::Step::Origination, message).await;
    sleep(ms(10)).await;
    rig.plan(1000, Ok(60.0));
    rig.begin(foreign);
    let by_key = |query: &mut Query| query.target = Target { esrk, ..Target::default() };
    assert_eq!(rig.ask_with(LocType::Initial, by_key).await, (Ok(60), 1000));
}
