//! No request to the core follows an emergency's while that is in flight.

use super::*;
use crate::model::LocType::{Current, Initial};

async fn pair(plans: [(u64, Result<f64, Failure>); 2]) -> [Rig; 2] {
    Rig::pair(Standby::Watch, plans).await.map(Rig::on_core)
}

async fn ask_alone(rig: &Rig) -> Seen {
    rig.ask_with(Initial, |query| query.sent_to_both = false).await
}

async fn ask_commercially(rig: &Rig) -> Seen {
    rig.ask_with(Current, |query| (query.class, query.target.esrd) = (Class::Commercial, None)).await
}

#[tokio::test(start_paused = true)]
async fn a_second_opinion_does_not_go_to_a_core_that_is_working_on_it() {
    let nodes = pair([(25_000, Ok(100.0)), (10, Ok(200.0))]).await;
    assert_eq!((ask_alone(&nodes[0]).await, nodes[1].asked()), ((Ok(100), 25_000), 0));
}

#[tokio::test(start_paused = true)]
async fn the_mate_shares_a_positioning_in_flight_and_sends_its_own_only_if_that_fails() {
    for (first, expected, sent) in [(Ok(100.0), (Ok(100), 4000), 0), (Err(Failure::SystemFailure), (Ok(200), 4010), 1)]
    {
        let nodes = pair([(5000, first), (10, Ok(200.0))]).await;
        nodes[0].begin(target().identity);
        sleep(ms(1000)).await;
        assert_eq!((ask_alone(&nodes[1]).await, nodes[1].asked()), (expected, sent));
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_nodes_that_start_at_once_one_sends() {
    for (is_announced, order) in [(true, [0, 1]), (true, [1, 0]), (false, [0, 1]), (false, [1, 0])] {
        let nodes = pair([(3000, Ok(100.0)); 2]).await;
        order.iter().filter(|_| is_announced).for_each(|&node| nodes[node].begin(target().identity));
        let seen = tokio::join!(biased; ask_alone(&nodes[order[0]]), ask_alone(&nodes[order[1]]));
        assert_eq!((seen, nodes[0].asked() + nodes[1].asked()), (((Ok(100), 3000), (Ok(100), 3000)), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_mate_that_falls_silent_holds_a_request_up_for_a_second_at_most() {
    let nodes = pair([(60_000, Ok(100.0)), (10, Ok(200.0))]).await;
    nodes[0].begin(target().identity);
    let cut = async {
        sleep(ms(2000)).await;
        nodes[1].wire.cut.store(true, Ordering::Relaxed);
    };
    let ((radius, took), ()) = tokio::join!(ask_alone(&nodes[1]), cut);
    assert!(radius == Ok(200) && (2000..3100).contains(&took), "{radius:?} {took}");
}

#[tokio::test(start_paused = true)]
async fn during_a_call_a_commercial_query_is_answered_like_one_about_a_handset_that_is_off() {
    let nodes = pair([(6000, Err(Failure::AbsentSubscriber)); 2]).await;
    for node in &nodes {
        assert_eq!(ask_commercially(node).await, (Err("absent_subscriber"), 6000));
        node.plan(100, Ok(100.0));
    }
    let sighting = Sighting { identity: target().identity, ..Sighting::default() };
    nodes[0].gateway.events.hear_from_core(CoreEvent::Origination, sighting.clone(), None);
    sleep(ms(1000)).await;
    for node in &nodes {
        let (before, (result, took)) = (node.asked(), ask_commercially(node).await);
        assert!(
            result == Err("withheld") && (4500..=7500).contains(&took) && node.asked() == before,
            "{result:?} {took}"
        );
    }
    nodes[0].gateway.events.hear_from_core(CoreEvent::Release, sighting, None);
    sleep(ms(10)).await;
    assert_eq!(ask_commercially(&nodes[0]).await, (Ok(100), 100));
}

#[tokio::test(start_paused = true)]
async fn a_positioning_for_a_call_that_nobody_reported_is_protected_at_both_nodes() {
    let nodes = pair([(5000, Ok(100.0)); 2]).await;
    let commercial = async {
        sleep(ms(500)).await;
        tokio::join!(ask_commercially(&nodes[0]), ask_commercially(&nodes[1]))
    };
    let (emergency, (here, there)) = tokio::join!(ask_alone(&nodes[0]), commercial);
    assert_eq!([emergency.0, here.0, there.0], [Ok(100), Err("withheld"), Err("withheld")]);
    assert_eq!([nodes[0].asked(), nodes[1].asked()], [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_commercial_query_that_waits_for_a_slot_is_not_sent_once_a_call_has_begun() {
    let rig = Rig::new(Settings::default(), &[(5000, Ok(100.0))]).on_core();
    let ahead = rig.ask_with(Current, |query| {
        (query.class, query.target.identity.number) = (Class::Commercial, "16135550124".parse().ok());
    });
    let call = async {
        sleep(ms(1000)).await;
        rig.begin(target().identity);
    };
    let (_, behind, ()) = tokio::join!(biased; ahead, ask_commercially(&rig), call);
    assert_eq!((behind.0, rig.asked()), (Err("withheld"), 2));
}

#[tokio::test(start_paused = true)]
async fn queries_about_one_number_from_two_sectors_share_one_request() {
    let rig = Rig::new(Settings::default(), &[(5000, Ok(100.0))]).on_core();
    let elsewhere = async {
        sleep(ms(1000)).await;
        rig.ask_with(Initial, |query| query.target.esrd = "6135110002".parse().ok()).await
    };
    assert_eq!((tokio::join!(ask_alone(&rig), elsewhere), rig.asked()), (((Ok(100), 5000), (Ok(100), 4000)), 1));
}

#[tokio::test(start_paused = true)]
async fn a_handover_from_an_amf_with_no_name_moves_the_positioning() {
    let rig = Rig::new(Settings::default(), &[(600_000, Ok(9.0))]).on_core();
    let tell = |event, id: Option<&str>| {
        let mut sighting = Sighting { identity: target().identity, ..Sighting::default() };
        sighting.movement.serving = Some(ServingNode::Amf { id: id.map(Into::into) });
        rig.gateway.events.hear_from_core(event, sighting, None);
    };
    tell(CoreEvent::Origination, None);
    let handover = async {
        sleep(ms(500)).await;
        rig.plan(100, Ok(100.0));
        tell(CoreEvent::Handover, Some("new"));
    };
    assert_eq!(tokio::join!(ask_alone(&rig), handover).0, (Ok(100), 600));
}

fn report_from(rig: &Rig, host: &str, number: usize) {
    let identity = Identity::of_number(format!("161355501{number}").parse().unwrap());
    let mut sighting = Sighting { identity, ..Sighting::default() };
    sighting.movement.serving = Some(ServingNode::Mme { host: host.into(), realm: "test".into() });
    rig.gateway.events.hear_from_core(CoreEvent::Origination, sighting, None);
}

#[tokio::test(start_paused = true)]
async fn a_hung_node_is_judged_alone_and_costs_no_other_nodes_caller_a_fix() {
    let rig = Rig::new(Settings::default(), &[(600_000, Ok(9.0))]).on_core();
    for number in 50..53 {
        report_from(&rig, "hung", number);
        sleep(ms(30_000)).await;
    }
    let failing = Vec::from_iter(rig.gateway.backends[0].parts().into_iter().filter(|part| part.fault.is_some()));
    assert!(failing.len() == 1 && failing[0].name.contains("hung") && rig.gateway.backends[0].outage().is_none());
    rig.plan(1000, Ok(100.0));
    report_from(&rig, "sound", 23);
    assert_eq!(ask_alone(&rig).await, (Ok(100), 1000));
}

#[tokio::test(start_paused = true)]
async fn a_report_to_either_node_frees_a_caller_from_a_hung_default() {
    for told in [0, 1] {
        let nodes = pair([(600_000, Ok(9.0)); 2]).await;
        nodes[0].begin(target().identity);
        sleep(ms(500)).await;
        nodes.iter().for_each(|node| node.plan(100, Ok(100.0)));
        report_from(&nodes[told], "sound", 23);
        assert_eq!((ask_alone(&nodes[told]).await, nodes[0].asked() + nodes[1].asked()), ((Ok(100), 100), 2));
    }
}
