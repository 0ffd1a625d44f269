//! Two nodes.

use super::LocType::Initial;
use super::Standby::{Decline, Repeat, Watch};
use super::*;

const WELL: (u64, Result<f64, Failure>) = (3000, Ok(100.0));
const LOST: (u64, Result<f64, Failure>) = (0, Err(Failure::Unreachable));

#[tokio::test(start_paused = true)]
async fn each_standby_setting_costs_one_positioning() {
    for (setting, standby) in [(Watch, (Err("mate"), 3000)), (Repeat, (Ok(100), 3000)), (Decline, (Err("mate"), 0))] {
        let nodes = Rig::pair(setting, [WELL, WELL]).await;
        assert_eq!((ask_both(&nodes).await, nodes[0].asked(), nodes[1].asked()), ([(Ok(100), 3000), standby], 1, 0));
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
    assert_eq!(tokio::join!(lost, standby.ask(Initial)).1, (Ok(100), 3000));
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
    assert_eq!(ask_both(&nodes).await, [(Ok(100), 22_000), (Err("mate"), 22_000)]);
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
    assert_eq!(ask_both(&Rig::pair(Watch, [slow, slow]).await).await, [(Ok(SECTOR_M), 29_000), (Err("mate"), 29_000)]);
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

#[tokio::test(start_paused = true)]
async fn a_query_to_one_node_gets_the_mates_fix_when_its_backend_is_down_or_hung_or_has_no_slot() {
    let to_one = |query: &mut Query| (query.sent_to_both, query.timer) = (false, ms(8000));
    for (plan, expected_ms) in [(LOST, 3000), ((600_000, Ok(100.0)), 6500)] {
        let nodes = Rig::pair(Watch, [plan, WELL]).await;
        assert_eq!(nodes[0].ask_with(Initial, to_one).await, (Ok(100), expected_ms));
    }
    let nodes = Rig::pair(Watch, [(20_000, Ok(100.0)), WELL]).await;
    for number in ["16135550101", "16135550102"] {
        nodes[0].begin(Identity::of_number(number.parse().unwrap()));
    }
    assert_eq!(nodes[0].ask_with(Initial, to_one).await, (Ok(100), 3200));
}

#[tokio::test(start_paused = true)]
async fn a_waiting_query_gets_the_mates_fix_once_the_backend_is_known_to_be_down() {
    let nodes = Rig::pair(Watch, [(600_000, Ok(100.0)), WELL]).await;
    let discovery = async {
        sleep(ms(1000)).await;
        nodes[0].plan(0, Err(Failure::Unreachable));
        nodes[0].begin(Identity::of_number("16135550101".parse().unwrap()));
    };
    assert_eq!(tokio::join!(ask_both(&nodes), discovery).0[0], (Ok(100), 4000));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_confirmed_a_query_answers_it_whatever_it_learns_afterwards() {
    let [owner, standby] = Rig::pair(Decline, [WELL, WELL]).await;
    assert_eq!(standby.ask(Initial).await, (Err("mate"), 0));
    standby.begin(target().identity);
    sleep(ms(100)).await;
    assert_eq!(owner.ask(Initial).await.0, Ok(100));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_takes_a_first_bid_about_the_mates_call_for_a_rebid() {
    let [told, other] = Rig::pair(Watch, [WELL, (1000, Ok(60.0))]).await;
    told.begin(target().identity);
    sleep(ms(4000)).await;
    let to_one = |query: &mut Query| query.sent_to_both = false;
    assert_eq!((other.ask_with(Initial, to_one).await, other.asked()), ((Ok(100), 0), 0));
    other.wire.cut.store(true, Ordering::Relaxed);
    sleep(ms(2000)).await;
    assert_eq!((other.ask_with(Initial, to_one).await, other.asked()), ((Ok(60), 1000), 1));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_missed_a_release_while_its_mate_was_cut_off_does_not_beat_the_mates_fix_with_a_sector() {
    let [owner, _mate] = Rig::pair(Watch, [WELL, WELL]).await;
    let number = Identity::of_number("19115550100".parse().unwrap());
    for imei in ["49015420000001", "49015420000002"] {
        owner.begin(Identity { imei: imei.parse().ok(), ..number });
    }
    let ask = async |urgency| {
        owner.gateway.calls.exchange().note_database_read();
        owner.ask_with(Initial, |query| (query.target.identity, query.quality.urgency) = (number, urgency)).await
    };
    assert!(matches!(ask(Urgency::DelayTolerant).await, (Ok(SECTOR_M), ..=500)));
    owner.wire.cut.store(true, Ordering::Relaxed);
    sleep(ms(2000)).await;
    assert_eq!(ask(Urgency::DelayTolerant).await, (Ok(SECTOR_M), 5000));
    assert!(matches!(ask(Urgency::NoDelay).await, (Ok(SECTOR_M), ..=500)));
}
