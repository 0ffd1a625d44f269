//! Whose position is whose.

use super::*;
use crate::model::LocType;

#[tokio::test(start_paused = true)]
async fn callers_who_share_a_substitute_number_never_share_a_position() {
    let calls = alone();
    begin(&calls, feed(who(SUBSTITUTE, 1), EAST));
    begin(&calls, feed(who(SUBSTITUTE, 2), WEST));
    let filed = [1, 2].map(|imei| report(&calls, who(SUBSTITUTE, imei), 10.0 + f64::from(imei)));
    assert_eq!(filed, [Filed::WithCall; 2]);
    assert_eq!(
        [EAST, WEST, FAR, ""].map(|esrd| found(&calls, by_number(SUBSTITUTE, esrd))),
        [Ok(vec![11]), Ok(vec![12]), Err("nothing"), Err("ambiguous")]
    );
    assert_eq!(report(&calls, who(SUBSTITUTE, 0), 10.0), Filed::Ambiguous);
    assert_eq!(found(&calls, by_number(SUBSTITUTE, EAST)), Ok(vec![11]));
    calls.delete(begin(&calls, feed(who(SUBSTITUTE, 3), EAST)).id, None);
    assert_eq!(found(&calls, by_number(SUBSTITUTE, EAST)), Err("ambiguous"));
}

#[tokio::test(start_paused = true)]
async fn a_substitute_number_alone_does_not_make_two_calls_one() {
    let calls = alone();
    let in_cell = |cell: &str| Account {
        place: Place { cell: cell.parse().ok(), ..feed(who(SUBSTITUTE, 0), "").place },
        ..feed(who(SUBSTITUTE, 0), "")
    };
    let accounts = [feed(who(SUBSTITUTE, 1), ""), in_cell("001-01-1"), in_cell("001-01-2"), in_cell("001-01-2")];
    assert_eq!(accounts.map(|account| begin(&calls, account).esrk), [0, 1, 2, 3].map(|n| Some(key(n))));
}

#[tokio::test(start_paused = true)]
async fn two_imsis_under_one_number_are_two_handsets_and_two_imeis_are_one() {
    let (calls, with_imsi) = (alone(), |imsi: &str| Identity { imsi: imsi.parse().ok(), ..who(NUMBER, 0) });
    let first = begin(&calls, feed(with_imsi("001011"), EAST)).call.unwrap();
    assert!(!calls.lookup().shares_number(&first.caller));
    begin(&calls, feed(with_imsi("001012"), EAST));
    assert_eq!(
        (found(&calls, by_number(NUMBER, EAST)), calls.lookup().shares_number(&first.caller)),
        (Err("ambiguous"), true)
    );

    begin(&calls, feed(who("6135550124", 1), EAST));
    report(&calls, who("6135550124", 2), 10.0);
    report(&calls, who("6135550125", 1), 20.0);
    assert_eq!(found(&calls, by_number("6135550124", EAST)), Ok(vec![10]));
}

#[tokio::test(start_paused = true)]
async fn a_report_that_names_two_legs_ties_them_together() {
    let calls = alone();
    begin(&calls, feed(who(NUMBER, 0), EAST));
    begin(&calls, core(who("", 1), "mme"));
    assert_eq!(calls.census().calls, 2);
    report(&calls, who(NUMBER, 1), 10.0);
    let call = call_of(&calls, by_number(NUMBER, EAST)).unwrap();
    assert_eq!((call.caller.identity, radii(&call), calls.census().calls), (who(NUMBER, 1), vec![10], 1));
}

#[tokio::test(start_paused = true)]
async fn a_query_from_far_away_is_about_another_call() {
    let calls = alone();
    begin(&calls, feed(who(NUMBER, 0), EAST));
    report(&calls, who(NUMBER, 0), 10.0);
    assert_eq!([WEST, FAR].map(|esrd| found(&calls, by_number(NUMBER, esrd))), [Ok(vec![10]), Err("nothing")]);
    assert_eq!(calls.lookup().stand_in(&by_number(NUMBER, FAR), LocType::Current).fixes, []);
}

#[tokio::test(start_paused = true)]
async fn a_report_goes_to_the_live_call_or_the_next_or_the_lingering_one() {
    for (gap, expected) in [(10, [vec![1], vec![2]]), (11, [vec![1, 2], vec![]])] {
        let calls = alone();
        assert_eq!(report(&calls, who("", 1), 1.0), Filed::Kept);
        pass(10, &[&calls]).await;
        let first = begin(&calls, feed(who(NUMBER, 1), EAST));
        calls.delete(first.id, None);
        pass(1, &[&calls]).await;
        report(&calls, who(NUMBER, 0), 2.0);
        pass(gap, &[&calls]).await;
        let second = begin(&calls, feed(who(NUMBER, 0), EAST));
        assert_eq!([first.esrk, second.esrk].map(|esrk| found(&calls, by_key(esrk)).unwrap()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn queries_with_no_call_share_reports_and_hand_their_fix_to_the_call() {
    let calls = alone();
    report(&calls, who("", 1), 30.0);
    report(&calls, who(NUMBER, 1), 20.0);
    let stand_in = calls.lookup().stand_in(&by_number(NUMBER, EAST), LocType::Initial);
    let fix = Some(Box::new(fix(Source::Network("smlc".into()), 100.0)));
    calls.located(stand_in.anchors[0], Account { identity: stand_in.identity, fix, ..Account::default() });
    let mut held = radii(&begin(&calls, feed(who(NUMBER, 0), EAST)).call.unwrap());
    held.sort_unstable();
    assert_eq!((stand_in.fixes.len(), held), (2, vec![20, 30, 100]));

    report(&calls, who(SUBSTITUTE, 2), 20.0);
    assert!(calls.lookup().stand_in(&by_number(SUBSTITUTE, EAST), LocType::Initial).fixes.is_empty());
}

#[tokio::test(start_paused = true)]
async fn with_no_call_record_another_first_bid_is_a_transfer() {
    let (calls, mut starts) = (alone(), Vec::new());
    let first = calls.now();
    for (wait, loc_type) in
        [(0, LocType::Initial), (60, LocType::Initial), (40, LocType::Current), (1, LocType::Initial)]
    {
        pass(wait, &[&calls]).await;
        starts.push(calls.lookup().stand_in(&by_number(NUMBER, EAST), loc_type).began.since(first).as_secs());
    }
    assert_eq!(starts, [0, 0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_late_report_whose_call_time_is_the_earlier_calls_is_not_the_redials() {
    for clock_ahead_ms in [0, -240_000] {
        let (calls, dialled) = (alone(), clock::now().shifted(clock_ahead_ms));
        let taken = |radius_m, millis| Fix {
            handset_time: Some(dialled.shifted(millis)),
            call_time: Some(dialled),
            ..fix(Source::Handset, radius_m)
        };
        let first = begin(&calls, feed(who(NUMBER, 0), EAST));
        calls.report(who(NUMBER, 0), false, taken(1.0, 0));
        pass(20, &[&calls]).await;
        calls.delete(first.id, None);
        let redial = begin(&calls, feed(who(NUMBER, 0), EAST));
        pass(3, &[&calls]).await;
        calls.report(who(NUMBER, 0), false, taken(2.0, 15_000));
        assert_eq!([first.esrk, redial.esrk].map(|esrk| found(&calls, by_key(esrk))), [Ok(vec![1, 2]), Ok(vec![])]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_quick_redial_keeps_its_own_reports_whatever_the_handsets_clock() {
    for (clock_ahead_ms, gap) in [(240_000, 6), (-240_000, 9), (-8000, 8), (-30_000, 30)] {
        let calls = alone();
        let dial = |id: &str, radius_m| {
            let (told, now) =
                (begin(&calls, with_id(id, feed(who(NUMBER, 0), EAST))), Some(clock::now().shifted(clock_ahead_ms)));
            calls.report(
                who(NUMBER, 0),
                false,
                Fix { handset_time: now, call_time: now, ..fix(Source::Handset, radius_m) },
            );
            told
        };
        let first = dial("first", 1.0);
        pass(gap, &[&calls]).await;
        calls.delete(first.id, None);
        pass(1, &[&calls]).await;
        assert_eq!(found(&calls, by_key(dial("second", 2.0).esrk)), Ok(vec![2]), "{clock_ahead_ms}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_number_of_zeros_is_shared_and_does_not_contradict_a_key() {
    let (calls, zeros) = (alone(), "0000000000");
    begin(&calls, feed(who(zeros, 0), EAST));
    assert_eq!(found(&calls, by_number(zeros, WEST)), Err("nothing"));
    begin(&calls, upstream(who(NUMBER, 0), WEST, 50));
    let target = Target { esrk: Some(key(50)), ..by_number(zeros, "") };
    assert_eq!(call_of(&calls, target).map(|call| call.caller.identity), Ok(who(NUMBER, 0)));
    calls.tell(Step::Release, upstream(who(zeros, 0), WEST, 50));
    assert_eq!([is_live(&calls, target), is_live(&calls, by_number(zeros, EAST))], [false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_label_finds_a_call_only_in_its_sector_and_files_no_report() {
    let calls = alone();
    begin(&calls, feed(who(SUBSTITUTE, 0), EAST));
    assert_eq!([0, 1].map(|imei| report(&calls, who(SUBSTITUTE, imei), 10.0)), [Filed::Ambiguous, Filed::Kept]);
    let seen = [EAST, WEST, ""].map(|esrd| found(&calls, by_number(SUBSTITUTE, esrd)));
    assert_eq!(seen, [Ok(vec![]), Err("nothing"), Err("ambiguous")]);
    // A call in no known sector may be in this one.
    begin(&calls, feed(who(SUBSTITUTE, 0), ""));
    assert_eq!(found(&calls, by_number(SUBSTITUTE, EAST)), Err("ambiguous"));
}

#[tokio::test(start_paused = true)]
async fn what_a_backend_said_of_a_label_is_dropped_when_another_caller_there_turns_out_to_have_it() {
    for (esrd, expected) in [(WEST, (vec![50], false)), (EAST, (vec![], true))] {
        let (calls, identity) = (alone(), who(SUBSTITUTE, 0));
        let told = begin(&calls, feed(identity, EAST));
        let fix = Some(Box::new(fix(Source::Network("smlc".into()), 50.0)));
        calls.located(told.id, Account { identity, fix, ..Account::default() });
        pass(20, &[&calls]).await;
        begin(&calls, feed(identity, esrd));
        let call = call_of(&calls, by_key(told.esrk)).unwrap();
        assert_eq!((radii(&call), calls.lookup().is_contested(&Sought::Call(call))), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_report_by_an_imei_that_two_numbers_have_goes_to_the_only_live_call_or_nowhere() {
    for (hangs_up, expected) in [(true, [vec![], vec![10]]), (false, [vec![], vec![]])] {
        let calls = alone();
        let first = begin(&calls, feed(who(NUMBER, 1), EAST));
        hangs_up.then(|| calls.delete(first.id, None));
        let both = [first, begin(&calls, feed(who("6135550124", 1), EAST))];
        report(&calls, who("", 1), 10.0);
        assert_eq!(both.map(|told| found(&calls, by_key(told.esrk)).unwrap()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_given_as_the_number_too_names_nobody_else() {
    let calls = alone();
    let esrk = begin(&calls, feed(who(NUMBER, 0), EAST)).esrk;
    let is_found = |number: &str| is_live(&calls, Target { esrk, ..by_number(number, "") });
    assert_eq!([is_found(&key(0).to_string()), is_found("6135550124")], [true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_bearer_does_not_make_one_handset_of_two_numbers_that_share_an_imei() {
    let bearer = core(Identity { imsi: "001010000000001".parse().ok(), ..who("", 1) }, "mme");
    let [first, second] = [NUMBER, "6135550124"].map(|number| feed(who(number, 1), EAST));
    for order in [[&bearer, &first, &second], [&first, &second, &bearer]] {
        let calls = alone();
        let keys: Vec<_> = order
            .into_iter()
            .filter_map(|account| begin(&calls, account.clone()).esrk.filter(|_| *account != bearer))
            .collect();
        let seen = |call: Call| (call.caller.identity.number, call.released.or(call.redialled));
        let holders = keys.iter().map(|&key| call_of(&calls, by_key(Some(key))).map(seen));
        assert_eq!(Vec::from_iter(holders), [Ok((first.identity.number, None)), Ok((second.identity.number, None))]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_imei_that_two_subscribers_have_ties_a_third_caller_to_neither() {
    let calls = alone();
    for number in [NUMBER, "6135550124"] {
        begin(&calls, feed(who(number, 1), EAST));
        report(&calls, who(number, 1), 10.0);
    }
    let third = call_of(&calls, by_key(begin(&calls, feed(who(SUBSTITUTE, 1), EAST)).esrk)).unwrap();
    assert_eq!((third.caller.identity, radii(&third)), (who(SUBSTITUTE, 1), vec![]));
}

#[tokio::test(start_paused = true)]
async fn two_devices_with_one_number_are_two_callers_while_both_are_on_the_line() {
    let calls = alone();
    let [phone, watch] = [1, 2].map(|device| begin(&calls, from_device(device)));
    assert!(calls.lookup().shares_number(&watch.call.as_ref().unwrap().caller));
    assert_eq!(report(&calls, who(NUMBER, 0), 5.0), Filed::Ambiguous);
    report(&calls, who(NUMBER, 1), 10.0);
    report(&calls, who(NUMBER, 2), 20.0);
    assert_eq!([&phone, &watch].map(|told| found(&calls, by_key(told.esrk))), [Ok(vec![10]), Ok(vec![20])]);
    assert_eq!(found(&calls, by_number(NUMBER, EAST)), Err("ambiguous"));
    calls.delete(watch.id, None);
    pass(120, &[&calls]).await;
    assert_eq!(found(&calls, by_number(NUMBER, EAST)), Ok(vec![10]));
}

#[tokio::test(start_paused = true)]
async fn a_leg_with_only_a_number_that_two_devices_have_keeps_its_own_fix_and_is_not_asked_about() {
    let calls = alone();
    for device in [1, 2] {
        begin(&calls, from_device(device));
        let fix = Some(Box::new(fix(Source::Network("mpc".into()), device.into())));
        begin(&calls, Account { fix, ..upstream(who(NUMBER, 0), EAST, 50 + u64::from(device)) });
        pass(12, &[&calls]).await;
    }
    let call = call_of(&calls, by_key(Some(key(51)))).unwrap();
    assert_eq!((radii(&call), calls.lookup().is_contested(&Sought::Call(call))), (vec![1], true));
}
