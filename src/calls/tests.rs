use super::*;
use crate::geo::{Circle, Confidence, Point, Shape};
use crate::model::{LocType, Reporter};

const NUMBER: &str = "6135550123";
const SUBSTITUTE: &str = "9115550100";
const EAST: &str = "6135110001";
const WEST: &str = "6135110002";

fn at(seconds: u64) -> Time {
    thread_local!(static START: Time = crate::host::clock::now());
    START.with(|start| *start + Duration::from_secs(seconds))
}

fn node(name: &str, half: Half) -> Arc<Calls> {
    let calls = Calls::new(name.into(), half, Settings { max: 20, ..Settings::default() }, Numbering::default());
    let key = |text: &str| text.parse().unwrap();
    calls.install_pools(
        &[Arc::new(KeyPool {
            psap: "Ottawa".into(),
            first: key("6135118000"),
            last: key("6135118003"),
            default_key: Some(key("6135118099")),
        })],
        &[],
    );
    Arc::new(calls)
}

fn who(number: &str, imei: u8) -> Identity {
    Identity {
        number: Numbering::default().number(number),
        imsi: None,
        imei: (imei > 0).then(|| format!("490154203237{imei:02}").parse().unwrap()),
    }
}

fn origination(identity: Identity, esrd: &str, seconds: u64) -> Call {
    Call {
        identity,
        esrd: esrd.parse().ok(),
        began: at(seconds),
        active: at(seconds),
        reporters: vec![(Reporter::Feed, at(seconds))],
        ..Call::default()
    }
}

fn begin(calls: &Calls, identity: Identity, esrd: &str, seconds: u64) -> Begun {
    calls.begin(origination(identity, esrd, seconds), None, Some("OTTAWA"))
}

fn report(calls: &Calls, identity: Identity, radius_m: f64, seconds: u64) -> Filed {
    let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m });
    calls.report(
        identity,
        Fix::new(Source::Handset, shape, Confidence::NINETY, at(seconds), at(seconds)).unwrap(),
        at(seconds),
    )
}

fn target(number: &str, esrd: &str) -> Target {
    Target {
        identity: who(number, 0),
        maybe_cut: Target::may_be_cut(number),
        esrd: esrd.parse().ok(),
        ..Target::default()
    }
}

/// The radii of the fixes that a query would be given.
fn found(calls: &Calls, target: Target, seconds: u64) -> Result<Vec<f64>, &'static str> {
    match calls.find(&target, at(seconds)) {
        Found::Call(caller) => Ok(radii(&caller)),
        Found::Ended(_) => Err("ended"),
        Found::Ambiguous => Err("ambiguous"),
        Found::Nothing => Err("nothing"),
    }
}

fn radii(caller: &Caller) -> Vec<f64> {
    caller.state().call.fixes.iter().map(|fix| fix.circle.radius_m).collect()
}

fn sync(from: &Calls, to: &Calls, seconds: u64) {
    from.take_unshared(100).into_iter().rev().for_each(|shared| to.merge(shared.event, at(seconds)));
}

#[test]
fn a_repeated_origination_is_harmless_and_a_later_one_starts_afresh() {
    let calls = node("a", Half::Both);
    let first = begin(&calls, who(NUMBER, 0), EAST, 0);
    report(&calls, who(NUMBER, 0), 10.0, 3);
    report(&calls, who(NUMBER, 0), 10.0, 3);
    let again = begin(&calls, who(NUMBER, 1), EAST, 10);
    assert_eq!(
        (again.repeated, again.handle, found(&calls, target(NUMBER, EAST), 10)),
        (true, first.handle.clone(), Ok(vec![10.0]))
    );

    assert!(!begin(&calls, who(NUMBER, 0), EAST, 11).repeated);
    assert_eq!(found(&calls, target(NUMBER, EAST), 11), Ok(vec![]));
    assert_eq!(found(&calls, Target { token: Some(first.handle.uri_token), ..Target::default() }, 11), Err("ended"));
}

#[test]
fn a_call_lingers_after_release_and_expires_without_one() {
    let calls = node("a", Half::Both);
    let begun = begin(&calls, who(NUMBER, 0), EAST, 0);
    calls.touch(&begun.caller, at(1000));
    assert_eq!([2799, 2800].map(|seconds| found(&calls, target(NUMBER, EAST), seconds)), [Ok(vec![]), Err("nothing")]);
    assert_eq!([calls.release(&begun.caller, at(1100)), calls.release(&begun.caller, at(1150))], [true, false]);
    assert_eq!([1159, 1160].map(|seconds| found(&calls, target(NUMBER, EAST), seconds)), [Ok(vec![]), Err("nothing")]);
    calls.sweep(at(1190));
    assert_eq!(calls.census(), (0, 0));
}

#[test]
fn callers_who_share_a_number_never_share_a_position() {
    for number in [SUBSTITUTE, NUMBER] {
        let calls = node("a", Half::Both);
        begin(&calls, who(number, 1), EAST, 0);
        begin(&calls, who(number, 2), WEST, 1);
        assert_eq!(
            [1, 2, 0].map(|imei| report(&calls, who(number, imei), 10.0 + f64::from(imei), 2)),
            [Filed::WithCall, Filed::WithCall, Filed::Ambiguous]
        );
        assert_eq!(
            [EAST, WEST, ""].map(|esrd| found(&calls, target(number, esrd), 3)),
            [Ok(vec![11.0]), Ok(vec![12.0]), Err("ambiguous")]
        );

        let third = begin(&calls, who(number, 3), EAST, 4);
        calls.release(&third.caller, at(5));
        assert_eq!(found(&calls, target(number, EAST), 6), Err("ambiguous"));
        assert!(calls.is_shared(&who(number, 1), at(6)));
    }
}

#[test]
fn a_roamers_cut_number_matches_only_in_its_sector() {
    let calls = node("a", Half::Both);
    begin(&calls, who("+447700900123", 0), EAST, 0);
    assert_eq!(found(&calls, target("7700900123", EAST), 1), Ok(vec![]));
    assert_eq!(
        [target("7700900123", WEST), target("+17700900123", EAST)].map(|target| found(&calls, target, 1)),
        [Err("nothing"), Err("nothing")]
    );
    begin(&calls, who("7700900123", 0), EAST, 2);
    assert_eq!(found(&calls, target("7700900123", EAST), 3), Err("ambiguous"));
}

#[test]
fn an_early_report_waits_ten_seconds_for_its_call() {
    for (began, expected) in [(10, vec![10.0]), (11, vec![])] {
        let calls = node("a", Half::Both);
        assert_eq!(report(&calls, who("", 1), 10.0, 0), Filed::Kept);
        begin(&calls, who(NUMBER, 1), EAST, began);
        assert_eq!(found(&calls, target(NUMBER, EAST), 12), Ok(expected));
    }
}

#[test]
fn a_query_with_no_call_gets_the_handsets_report_and_later_the_call() {
    let calls = node("a", Half::Both);
    report(&calls, who(NUMBER, 1), 10.0, 0);
    let stand_in = calls.stand_in(&target(NUMBER, EAST), LocType::Initial, at(1));
    let began = stand_in.state().call.began;
    assert_eq!((radii(&stand_in), began), (vec![10.0], at(1)));
    assert!(Arc::ptr_eq(&begin(&calls, who(NUMBER, 0), EAST, 2).caller, &stand_in));

    report(&calls, who(SUBSTITUTE, 2), 20.0, 0);
    assert!(radii(&calls.stand_in(&target(SUBSTITUTE, EAST), LocType::Initial, at(1))).is_empty());
}

#[test]
fn the_core_and_the_feed_make_one_call_in_either_order() {
    for core_first in [true, false] {
        let calls = node("a", Half::Both);
        let core = Call {
            reporters: vec![(Reporter::Core, at(if core_first { 0 } else { 20 }))],
            ..origination(who(NUMBER, 1), "", if core_first { 0 } else { 20 })
        };
        let feed = origination(who(NUMBER, 0), EAST, if core_first { 20 } else { 0 });
        // The later of the two is then sent again.
        for call in if core_first { [core, feed.clone(), feed] } else { [feed, core.clone(), core] } {
            calls.begin(call, None, None);
        }
        assert_eq!((report(&calls, who("", 1), 10.0, 21), calls.census().0), (Filed::WithCall, 1));
        assert_eq!(found(&calls, target(NUMBER, EAST), 22), Ok(vec![10.0]));
    }
}

#[test]
fn two_nodes_agree_whatever_the_order_of_news() {
    let (a, b) = (node("a", Half::Lower), node("b", Half::Upper));
    let (at_a, at_b) = (begin(&a, who(NUMBER, 0), EAST, 0), begin(&b, who(NUMBER, 0), EAST, 1));
    report(&b, who(NUMBER, 0), 10.0, 2);
    sync(&a, &b, 3);
    sync(&b, &a, 3);
    assert_eq!(at_a.caller.state().call, at_b.caller.state().call);
    assert_eq!(found(&a, Target { esrk: at_b.esrk, ..Target::default() }, 3), Ok(vec![10.0]));

    // A hang-up and a redial, which the mate hears of newest first.
    a.release(&at_a.caller, at(4));
    begin(&a, who(NUMBER, 0), EAST, 6);
    sync(&a, &b, 7);
    assert_eq!((found(&b, target(NUMBER, EAST), 80), b.census().0), (Ok(vec![]), 2));
}

#[test]
fn keys_come_from_the_nodes_own_half_rest_and_go_out_least_recently_used_first() {
    let calls = node("b", Half::Upper);
    let key = |n: u64, seconds| {
        calls.sweep(at(seconds));
        let begun = begin(&calls, who(&format!("61355501{n:02}"), 0), EAST, seconds);
        (begun.esrk.unwrap().value() % 100, begun)
    };
    let (first, second, third) = (key(1, 0), key(2, 0), key(3, 0));
    assert_eq!(([first.0, second.0, third.0], third.1.pool_exhausted), ([2, 3, 99], true));
    assert_eq!(found(&calls, Target { esrk: third.1.esrk, ..Target::default() }, 1), Err("nothing"));

    calls.release(&second.1.caller, at(10));
    calls.release(&first.1.caller, at(20));
    assert_eq!(found(&calls, Target { esrk: first.1.esrk, ..Target::default() }, 90), Err("ended"));
    assert_eq!([key(4, 99).0, key(5, 120).0, key(6, 120).0], [99, 3, 2]);
}

#[test]
fn the_journal_brings_back_calls_reports_and_keys() {
    let folder = tempfile::tempdir().unwrap();
    let before = node("a", Half::Both);
    let mut journal = journal::Journal::open(folder.path(), Arc::clone(&before));
    let first = begin(&before, who(NUMBER, 0), EAST, 0);
    journal.write().unwrap();
    report(&before, who(NUMBER, 0), 10.0, 0);
    report(&before, who("6135550124", 0), 20.0, 0);
    journal.write().unwrap();

    let after = node("a", Half::Both);
    journal::Journal::open(folder.path(), Arc::clone(&after));
    assert_eq!(found(&after, target(NUMBER, EAST), 1), Ok(vec![10.0]));
    let second = begin(&after, who("6135550124", 0), EAST, 1);
    assert_eq!((radii(&second.caller), second.esrk == first.esrk), (vec![20.0], false));
}

#[test]
fn the_oldest_call_makes_room_for_a_new_one() {
    let calls = node("a", Half::Both);
    for n in 0..25 {
        begin(&calls, who(&format!("61355501{n:02}"), 0), EAST, n);
    }
    assert_eq!(calls.census(), (20, 5));
    assert_eq!(
        ["6135550104", "6135550105"].map(|number| found(&calls, target(number, EAST), 30)),
        [Err("nothing"), Ok(vec![])]
    );
}

#[test]
fn a_node_that_missed_a_release_does_not_bring_the_call_back() {
    let (a, b) = (node("a", Half::Lower), node("b", Half::Upper));
    let begun = begin(&a, who(NUMBER, 0), EAST, 0);
    sync(&a, &b, 1);
    a.release(&begun.caller, at(10));
    assert_eq!(a.take_unshared(1)[0].expires, at(1810));
    a.sweep(at(200));
    b.share_all_again();
    sync(&b, &a, 201);
    sync(&a, &b, 201);
    assert_eq!([&a, &b].map(|calls| found(calls, target(NUMBER, EAST), 202)), [Err("nothing"), Err("nothing")]);
}

#[test]
fn a_substitute_number_alone_does_not_make_two_calls_one() {
    let calls = node("a", Half::Both);
    let repeated = [1, 0, 0].map(|imei| begin(&calls, who(SUBSTITUTE, imei), EAST, 0).repeated);
    assert_eq!((repeated, found(&calls, target(SUBSTITUTE, EAST), 1)), ([false, false, true], Err("ambiguous")));
}

#[test]
fn a_report_filed_in_doubt_moves_to_the_call_that_it_fits() {
    let other = "6135550124";
    for (first, second, numbers) in [
        (who(SUBSTITUTE, 0), who(SUBSTITUTE, 2), [SUBSTITUTE, SUBSTITUTE]),
        (who(NUMBER, 1), who(other, 1), [NUMBER, other]),
    ] {
        for report_first in [false, true] {
            let (a, b) = (node("a", Half::Lower), node("b", Half::Upper));
            for is_report in [report_first, !report_first] {
                if is_report {
                    report(&a, second, 10.0, 1);
                } else {
                    begin(&a, first, EAST, 1);
                }
            }
            assert_eq!(found(&a, target(numbers[0], EAST), 1), Ok(vec![10.0]));
            sync(&a, &b, 1);
            begin(&a, second, WEST, 2);
            b.share_all_again();
            sync(&b, &a, 3);
            sync(&a, &b, 3);
            for calls in [&a, &b] {
                let answers =
                    [target(numbers[0], EAST), target(numbers[1], WEST)].map(|target| found(calls, target, 3));
                assert_eq!(answers, [Ok(vec![]), Ok(vec![10.0])]);
            }
        }
    }
}

#[test]
fn a_handset_heard_of_by_imei_and_then_by_number_keeps_its_reports() {
    let calls = node("a", Half::Both);
    report(&calls, who("", 1), 30.0, 0);
    let asked = calls.stand_in(&target(NUMBER, EAST), LocType::Initial, at(1));
    report(&calls, who(NUMBER, 1), 20.0, 2);
    report(&calls, who("", 1), 10.0, 3);
    assert_eq!(radii(&asked), [20.0, 10.0]);
    assert!(Arc::ptr_eq(&begin(&calls, who(NUMBER, 1), EAST, 4).caller, &asked));
}

#[test]
fn with_no_call_record_a_first_bid_after_a_minute_marks_a_new_start() {
    let calls = node("a", Half::Both);
    let began = |(loc_type, seconds)| calls.stand_in(&target(NUMBER, EAST), loc_type, at(seconds)).state().call.began;
    let bids = [(LocType::Initial, 0), (LocType::Initial, 60), (LocType::Current, 100), (LocType::Initial, 101)];
    assert_eq!(bids.map(began), [0, 0, 0, 101].map(at));
}

#[test]
fn a_redial_is_asked_of_the_same_serving_node() {
    let (calls, serving) = (node("a", Half::Both), Some((crate::model::ServingNode::Amf { id: None }, at(0))));
    calls.begin(Call { serving: serving.clone(), ..origination(who(NUMBER, 1), EAST, 0) }, None, None);
    assert_eq!(begin(&calls, who(NUMBER, 0), EAST, 20).caller.state().call.serving, serving);
}

#[test]
fn a_reserved_key_is_never_issued() {
    let (calls, key) = (node("a", Half::Both), |text: &str| text.parse::<Digits>().unwrap());
    let pool = KeyPool { psap: "Ottawa".into(), first: key("6135118000"), last: key("6135118001"), default_key: None };
    calls.install_pools(&[Arc::new(pool)], &[key("6135118000")]);
    let issued = [NUMBER, SUBSTITUTE].map(|number| begin(&calls, who(number, 0), EAST, 0).esrk);
    assert_eq!(issued, [Some(key("6135118001")), None]);
}

#[test]
fn reports_are_ordered_by_a_wrong_clock_only_among_themselves() {
    let mut call = Call::default();
    for (radius_m, stated, arrived) in [(2.0, 3610, 10), (1.0, 3600, 12), (3.0, 20, 20)] {
        let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m });
        add_fix(&mut call, Fix::new(Source::Handset, shape, Confidence::NINETY, at(stated), at(arrived)).unwrap());
    }
    assert_eq!(call.fixes.iter().map(|fix| fix.circle.radius_m).collect::<Vec<_>>(), [1.0, 2.0, 3.0]);
}
