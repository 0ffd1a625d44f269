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
    let east = call_of(&calls, by_number(SUBSTITUTE, EAST)).unwrap();
    assert_eq!((east.fixes.len(), east.rivals.len()), (1, 1));
    calls.delete(begin(&calls, feed(who(SUBSTITUTE, 3), EAST)).id);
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
    assert_eq!(accounts.map(|account| begin(&calls, account).esrk), [0, 1, 2, 2].map(|n| Some(key(n))));
}

#[tokio::test(start_paused = true)]
async fn two_imsis_under_one_number_are_two_handsets_and_two_imeis_are_one() {
    let (calls, with_imsi) = (alone(), |imsi: &str| Identity { imsi: imsi.parse().ok(), ..who(NUMBER, 0) });
    let first = begin(&calls, feed(with_imsi("001011"), EAST)).call.unwrap();
    assert!(!calls.shares_number(&first));
    begin(&calls, feed(with_imsi("001012"), EAST));
    assert_eq!((found(&calls, by_number(NUMBER, EAST)), calls.shares_number(&first)), (Err("ambiguous"), true));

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
    assert_eq!((call.identity, radii(&call), calls.census().calls), (who(NUMBER, 1), vec![10], 1));
}

#[tokio::test(start_paused = true)]
async fn a_query_from_far_away_is_about_another_call() {
    let calls = alone();
    begin(&calls, feed(who(NUMBER, 0), EAST));
    report(&calls, who(NUMBER, 0), 10.0);
    assert_eq!([WEST, FAR].map(|esrd| found(&calls, by_number(NUMBER, esrd))), [Ok(vec![10]), Err("nothing")]);
    assert_eq!(calls.stand_in(&by_number(NUMBER, FAR), LocType::Current).fixes, []);
}

#[tokio::test(start_paused = true)]
async fn a_report_goes_to_the_live_call_or_the_next_or_the_lingering_one() {
    for (gap, expected) in [(10, [vec![1], vec![2]]), (11, [vec![1, 2], vec![]])] {
        let calls = alone();
        assert_eq!(report(&calls, who("", 1), 1.0), Filed::Kept);
        pass(10, &[&calls]).await;
        let first = begin(&calls, feed(who(NUMBER, 1), EAST));
        calls.delete(first.id);
        pass(1, &[&calls]).await;
        report(&calls, who(NUMBER, 0), 2.0);
        pass(gap, &[&calls]).await;
        let second = begin(&calls, feed(who(NUMBER, 0), EAST));
        assert_eq!([first.esrk, second.esrk].map(|esrk| found(&calls, by_key(esrk)).unwrap()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_report_filed_by_a_substitute_number_moves_to_the_call_that_it_fits() {
    let calls = alone();
    begin(&calls, feed(who(SUBSTITUTE, 0), EAST));
    report(&calls, who(SUBSTITUTE, 2), 10.0);
    assert_eq!(call_of(&calls, by_number(SUBSTITUTE, EAST)).unwrap().unproven.len(), 1);
    pass(1, &[&calls]).await;
    begin(&calls, feed(who(SUBSTITUTE, 2), WEST));
    assert_eq!([EAST, WEST].map(|esrd| found(&calls, by_number(SUBSTITUTE, esrd))), [Ok(vec![]), Ok(vec![10])]);
}

#[tokio::test(start_paused = true)]
async fn queries_with_no_call_share_reports_and_hand_their_fix_to_the_call() {
    let calls = alone();
    report(&calls, who("", 1), 30.0);
    report(&calls, who(NUMBER, 1), 20.0);
    let stand_in = calls.stand_in(&by_number(NUMBER, EAST), LocType::Initial);
    let fix = Some(Box::new(fix(Source::Network("smlc".into()), 100.0)));
    calls.located(stand_in.anchors[0], Account { identity: stand_in.identity, fix, ..Account::default() });
    let mut held = radii(&begin(&calls, feed(who(NUMBER, 0), EAST)).call.unwrap());
    held.sort_unstable();
    assert_eq!((radii(&stand_in).len(), held), (2, vec![20, 30, 100]));

    report(&calls, who(SUBSTITUTE, 2), 20.0);
    assert!(radii(&calls.stand_in(&by_number(SUBSTITUTE, EAST), LocType::Initial)).is_empty());
}

#[tokio::test(start_paused = true)]
async fn with_no_call_record_another_first_bid_is_a_transfer() {
    let (calls, mut starts) = (alone(), Vec::new());
    let first = calls.now();
    for (wait, loc_type) in
        [(0, LocType::Initial), (60, LocType::Initial), (40, LocType::Current), (1, LocType::Initial)]
    {
        pass(wait, &[&calls]).await;
        starts.push(calls.stand_in(&by_number(NUMBER, EAST), loc_type).began.since(first).as_secs());
    }
    assert_eq!(starts, [0, 0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn thousands_of_calls_under_one_substitute_number_each_keep_a_small_dossier() {
    let calls = alone();
    let ids: Vec<Token> =
        (0..2000).map(|n| begin(&calls, with_id(&n.to_string(), feed(who(SUBSTITUTE, n % 2 * n), EAST))).id).collect();
    begin(&calls, feed(who(SUBSTITUTE, 0), WEST));
    begin(&calls, upstream(who(SUBSTITUTE, 0), WEST, 500));
    assert_eq!(report(&calls, who(SUBSTITUTE, 7), 10.0), Filed::WithCall);
    assert_eq!([EAST, WEST].map(|esrd| found(&calls, by_number(SUBSTITUTE, esrd))), [Err("ambiguous"), Ok(vec![])]);
    assert_eq!(calls.census().calls, 2001);
    // All work is done a dossier at a time, so this is what keeps it linear.
    let index = &calls.state.lock().table.index;
    let size = |&id: &Token| index.dossier(index.get(super::super::index::Key::Anchor(id))).0.facts().len();
    assert!(ids.iter().all(|id| size(id) <= 4));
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
        calls.delete(first.id);
        let redial = begin(&calls, feed(who(NUMBER, 0), EAST));
        pass(3, &[&calls]).await;
        calls.report(who(NUMBER, 0), false, taken(2.0, 15_000));
        assert_eq!([first.esrk, redial.esrk].map(|esrk| found(&calls, by_key(esrk))), [Ok(vec![1, 2]), Ok(vec![])]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_report_with_the_other_slots_imei_does_not_make_that_slots_last_call_a_rival() {
    let calls = alone();
    let slot = |slot: u32| Identity { imsi: format!("00101000000000{slot}").parse().ok(), ..who("", slot) };
    begin(&calls, core(slot(1), "mme"));
    calls.tell(Step::Release, core(slot(1), "mme"));
    pass(5, &[&calls]).await;
    begin(&calls, core(slot(2), "mme"));
    for imei in [2, 1] {
        report(&calls, who(NUMBER, imei), imei.into());
    }
    assert_eq!(call_of(&calls, by_number(NUMBER, EAST)).map(|call| call.identity), Ok(slot(2)));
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
        calls.delete(first.id);
        pass(1, &[&calls]).await;
        assert_eq!(found(&calls, by_key(dial("second", 2.0).esrk)), Ok(vec![2]), "{clock_ahead_ms}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_report_with_an_earlier_callers_call_time_is_not_the_next_callers() {
    let (calls, dialled) = (alone(), Some(clock::now()));
    calls.delete(begin(&calls, feed(who(SUBSTITUTE, 0), EAST)).id);
    pass(62, &[&calls]).await;
    let next = by_key(begin(&calls, feed(who(SUBSTITUTE, 0), EAST)).esrk);
    for (call_time, radius_m) in [(dialled, 10.0), (Some(clock::now()), 20.0)] {
        calls.report(who(SUBSTITUTE, 0), false, Fix { call_time, ..fix(Source::Handset, radius_m) });
    }
    assert_eq!(found(&calls, next), Ok(vec![20]));
}

#[tokio::test(start_paused = true)]
async fn a_live_call_under_its_own_number_is_chosen_over_the_other_slots_bearer_that_nobody_released() {
    let calls = alone();
    let slot = |slot: u32| Identity { imsi: format!("00101000000000{slot}").parse().ok(), ..who("", slot) };
    report(&calls, who(NUMBER, 1), 1.0);
    begin(&calls, core(slot(1), "mme"));
    pass(70, &[&calls]).await;
    let own = Identity { number: who(NUMBER, 0).number, ..slot(2) };
    begin(&calls, feed(own, ""));
    assert_eq!(call_of(&calls, by_number(NUMBER, EAST)).map(|call| call.identity), Ok(own));
}

#[tokio::test(start_paused = true)]
async fn a_handset_that_dials_again_on_its_other_sim_is_found_by_its_imei() {
    const OTHER: &str = "6135550124";
    // How the report names the handset, which call's time it states, and where the second call begins.
    for (number, stated, sector, expected) in [
        ("", None, EAST, [vec![], vec![10]]),
        ("", Some(0), EAST, [vec![10], vec![]]),
        ("", None, WEST, [vec![], vec![]]),
        ("", None, "", [vec![], vec![]]),
        (NUMBER, Some(1), EAST, [vec![], vec![10]]),
        (NUMBER, Some(1), WEST, [vec![10], vec![]]),
        (NUMBER, None, EAST, [vec![10], vec![]]),
    ] {
        let calls = alone();
        let first = begin(&calls, feed(who(NUMBER, 1), EAST));
        pass(20, &[&calls]).await;
        calls.delete(first.id);
        pass(2, &[&calls]).await;
        let both = [first, begin(&calls, feed(who(OTHER, 1), sector))];
        pass(3, &[&calls]).await;
        let call_time = stated.map(|call: usize| both[call].call.as_ref().unwrap().began);
        calls.report(who(number, 1), false, Fix { call_time, ..fix(Source::Handset, 10.0) });
        let seen = both.map(|told| found(&calls, by_key(told.esrk)).unwrap());
        assert_eq!(seen, expected, "{number:?} {stated:?} {sector}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_clock_does_not_move_a_report_to_a_later_call_with_its_imei() {
    let calls = alone();
    let first = begin(&calls, feed(who(NUMBER, 1), EAST));
    let call_time = Some(clock::now().shifted(15_000));
    calls.report(who(NUMBER, 1), false, Fix { call_time, ..fix(Source::Handset, 10.0) });
    pass(5, &[&calls]).await;
    calls.delete(first.id);
    pass(10, &[&calls]).await;
    let both = [first, begin(&calls, feed(who("6135550124", 1), EAST))];
    assert_eq!(both.map(|told| found(&calls, by_key(told.esrk))), [Ok(vec![10]), Ok(vec![])]);
}

#[tokio::test(start_paused = true)]
async fn a_number_of_zeros_is_shared_and_does_not_contradict_a_key() {
    let (calls, zeros) = (alone(), "0000000000");
    begin(&calls, feed(who(zeros, 0), EAST));
    assert_eq!(found(&calls, by_number(zeros, WEST)), Err("nothing"));
    begin(&calls, upstream(who(NUMBER, 0), WEST, 50));
    let target = Target { esrk: Some(key(50)), ..by_number(zeros, "") };
    assert_eq!(call_of(&calls, target).map(|call| call.identity), Ok(who(NUMBER, 0)));
    calls.tell(Step::Release, upstream(who(zeros, 0), WEST, 50));
    assert_eq!([is_live(&calls, target), is_live(&calls, by_number(zeros, EAST))], [false, true]);
}
