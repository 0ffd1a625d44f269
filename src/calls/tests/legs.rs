//! A call's life.

use super::*;

#[tokio::test(start_paused = true)]
async fn with_no_id_a_repeat_is_one_call_for_ten_seconds() {
    let calls = alone();
    let first = begin(&calls, feed(who(NUMBER, 0), EAST));
    report(&calls, who(NUMBER, 0), 10.0);
    pass(10, &[&calls]).await;
    let again = begin(&calls, feed(who(NUMBER, 1), EAST));
    assert_eq!((again.id, again.esrk, found(&calls, by_number(NUMBER, EAST))), (first.id, first.esrk, Ok(vec![10])));

    pass(1, &[&calls]).await;
    let third = begin(&calls, feed(who(NUMBER, 0), EAST));
    assert_eq!((third.id == first.id, found(&calls, by_number(NUMBER, EAST))), (false, Ok(vec![])));
    // It may be only a late repeat, so the key that routed the call still leads to the caller.
    pass(600, &[&calls]).await;
    report(&calls, who(NUMBER, 0), 20.0);
    assert_eq!((is_live(&calls, by_key(first.esrk)), found(&calls, by_key(first.esrk))), (true, Ok(vec![10, 20])));
}

#[tokio::test(start_paused = true)]
async fn an_id_makes_a_late_repeat_one_call_and_a_quick_redial_two() {
    let calls = alone();
    let first = begin(&calls, with_id("1", feed(who(NUMBER, 0), EAST)));
    pass(300, &[&calls]).await;
    assert_eq!(begin(&calls, with_id("1", feed(who(NUMBER, 0), EAST))).id, first.id);
    let [second, third] = ["2", "3"].map(|id| begin(&calls, with_id(id, feed(who(NUMBER, 0), EAST))));
    calls.delete(second.id, None);
    assert_eq!([&first, &second, &third].map(|told| is_live(&calls, by_key(told.esrk))), [true, false, true]);
    assert_ne!(begin(&calls, with_id("3", feed(who("6135550124", 0), EAST))).id, third.id);
}

#[tokio::test(start_paused = true)]
async fn a_call_lingers_after_release_and_expires_without_one() {
    let calls = alone();
    let [kept, released] = [NUMBER, "6135550124"].map(|number| begin(&calls, feed(who(number, 0), EAST)));
    pass(1000, &[&calls]).await;
    calls.lookup().bid(kept.call.as_ref(), None);
    assert_eq!([calls.delete(released.id, None).len(), calls.delete(released.id, None).len()], [1, 0]);
    pass(59, &[&calls]).await;
    assert_eq!(found(&calls, by_key(released.esrk)), Ok(vec![]));
    pass(2, &[&calls]).await;
    assert_eq!(
        [by_key(released.esrk), by_number("6135550124", EAST)].map(|t| found(&calls, t)),
        [Err("ended"), Err("nothing")]
    );
    pass(1738, &[&calls]).await;
    assert!(is_live(&calls, by_number(NUMBER, EAST)));
    pass(1, &[&calls]).await;
    assert_eq!(found(&calls, by_number(NUMBER, EAST)), Err("nothing"));
    pass(100, &[&calls]).await;
    assert_eq!((calls.census(), calls.state.lock().table.held.len()), (Census::default(), 0));
}

#[tokio::test(start_paused = true)]
async fn the_core_the_feed_and_an_upstream_server_make_one_call_in_any_order() {
    for first in 0..3 {
        let calls = alone();
        let mut accounts =
            [core(who(NUMBER, 1), "mme"), feed(who(NUMBER, 0), EAST), upstream(who(NUMBER, 0), EAST, 500)];
        accounts.rotate_left(first);
        let mut news = 0;
        for account in accounts {
            news += calls.tell(Step::Origination, account.clone()).news.len();
            begin(&calls, account);
            pass(20, &[&calls]).await;
        }
        assert_eq!((report(&calls, who("", 1), 10.0), calls.census().calls, news), (Filed::WithCall, 1, 1));
        assert_eq!([key(0), key(500)].map(|esrk| found(&calls, by_key(Some(esrk)))), [Ok(vec![10]), Ok(vec![10])]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_cores_originations_never_end_a_call_that_has_a_call_leg() {
    for id in [None, Some(Token::of_text("mme 1"))] {
        let calls = alone();
        let origination = Account { reference: id, ..core(who(NUMBER, 1), "mme") };
        begin(&calls, origination.clone());
        let esrk = begin(&calls, feed(who(NUMBER, 0), EAST)).esrk;
        report(&calls, who(NUMBER, 0), 10.0);
        pass(31, &[&calls]).await;
        begin(&calls, origination);
        assert_eq!((is_live(&calls, by_key(esrk)), found(&calls, by_key(esrk))), (true, Ok(vec![10])));
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_comes_again_after_its_call_is_forgotten_begins_nothing() {
    let calls = alone();
    let origination = with_id("mme 1", core(who(NUMBER, 1), "mme"));
    begin(&calls, origination.clone());
    calls.tell(Step::Release, core(who(NUMBER, 1), "mme"));
    pass(200, &[&calls]).await;
    assert!(begin(&calls, origination).call.is_none());
}

#[tokio::test(start_paused = true)]
async fn only_the_serving_nodes_release_ends_a_call_and_a_handover_takes_it_back() {
    let calls = alone();
    let tell = |step, mme| {
        calls.tell(step, core(who(NUMBER, 1), mme));
        is_live(&calls, by_number(NUMBER, EAST))
    };
    begin(&calls, feed(who(NUMBER, 0), EAST));
    let steps = [
        (Step::Origination, "old"),
        (Step::Release, "old"),
        (Step::Handover, "new"),
        (Step::Release, "old"),
        (Step::Release, "new"),
    ];
    assert_eq!(steps.map(|(step, mme)| tell(step, mme)), [true, false, true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_bearer_lends_its_names_and_its_node_to_a_redial_and_none_of_its_fixes() {
    let calls = alone();
    let bearer =
        Account { fix: Some(Box::new(fix(Source::Network("lte".into()), 80.0))), ..core(who(NUMBER, 1), "mme") };
    begin(&calls, bearer.clone());
    let first = begin(&calls, feed(who(NUMBER, 0), EAST));
    calls.delete(first.id, None);
    pass(15, &[&calls]).await;
    let redial = begin(&calls, feed(who(NUMBER, 0), EAST)).call.unwrap();
    assert_eq!(
        (redial.caller.identity, redial.caller.serving.first(), radii(&redial)),
        (bearer.identity, bearer.serving.as_ref(), vec![])
    );
    assert_eq!(found(&calls, by_key(first.esrk)), Ok(vec![80]));
}

#[tokio::test(start_paused = true)]
async fn an_upstream_release_closes_the_leg_that_its_key_names() {
    let calls = alone();
    for esrk in [500, 501, 502] {
        begin(&calls, upstream(who(SUBSTITUTE, 0), EAST, esrk));
    }
    calls.tell(Step::Release, upstream(who(SUBSTITUTE, 0), EAST, 500));
    calls.tell(Step::Release, upstream(Identity::default(), "", 502));
    calls.tell(Step::Release, upstream(who(SUBSTITUTE, 0), EAST, 777));
    assert_eq!([500, 501, 502].map(|esrk| is_live(&calls, by_key(Some(key(esrk))))), [false, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_release_under_another_number_does_not_join_the_last_holder_of_its_key() {
    let calls = alone();
    begin(&calls, upstream(who(SUBSTITUTE, 0), EAST, 50));
    begin(&calls, core(who(NUMBER, 1), "mme"));
    calls.tell(Step::Release, upstream(who(NUMBER, 0), EAST, 50));
    let holder = call_of(&calls, by_key(Some(key(50)))).unwrap();
    assert_eq!((holder.caller.identity, holder.released), (who(SUBSTITUTE, 0), None));
}

#[tokio::test(start_paused = true)]
async fn an_earlier_calls_report_keeps_tying_the_legs_of_a_live_call() {
    let calls = alone();
    let first = begin(&calls, feed(who(NUMBER, 0), EAST));
    report(&calls, who(NUMBER, 1), 9.0);
    pass(100, &[&calls]).await;
    calls.delete(first.id, None);
    pass(30, &[&calls]).await;
    begin(&calls, core(who("", 1), "mme"));
    let redial = begin(&calls, feed(who(NUMBER, 0), EAST));
    pass(200, &[&calls]).await;
    assert_eq!(call_of(&calls, by_key(redial.esrk)).map(|call| call.caller.identity), Ok(who(NUMBER, 1)));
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
async fn an_origination_that_comes_again_does_not_take_its_key_from_the_next_caller() {
    let (calls, first, next) = (alone(), upstream(who(NUMBER, 0), EAST, 50), upstream(who("6135550124", 0), EAST, 50));
    for (step, account) in
        [(Step::Origination, &first), (Step::Release, &first), (Step::Origination, &next), (Step::Origination, &first)]
    {
        calls.tell(step, account.clone());
        pass(12, &[&calls]).await;
    }
    assert_eq!(call_of(&calls, by_key(Some(key(50)))).map(|call| call.caller.identity), Ok(next.identity));
}

#[tokio::test(start_paused = true)]
async fn an_upstream_key_never_leads_back_to_a_caller_whose_release_was_lost() {
    let calls = alone();
    begin(&calls, upstream(who(NUMBER, 0), EAST, 50));
    pass(100, &[&calls]).await;
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, upstream(who("6135550124", 0), EAST, 50));
    }
    pass(300, &[&calls]).await;
    assert_eq!(found(&calls, by_key(Some(key(50)))), Err("nothing"));
}

#[tokio::test(start_paused = true)]
async fn a_key_passes_to_a_caller_in_another_sector_though_an_earlier_holder_had_that_substitute_number() {
    let calls = alone();
    for (number, esrd) in [(SUBSTITUTE, EAST), (NUMBER, EAST), (SUBSTITUTE, FAR)] {
        pass(100, &[&calls]).await;
        begin(&calls, upstream(who(number, 0), esrd, 50));
    }
    assert_eq!(call_of(&calls, by_key(Some(key(50)))).map(|call| call.caller.origin.esrd), Ok(FAR.parse().ok()));
}

#[tokio::test(start_paused = true)]
async fn an_origination_that_comes_again_is_known_though_the_core_gave_its_call_more_names() {
    let (calls, first, next) = (alone(), upstream(who(NUMBER, 0), EAST, 50), upstream(who("6135550124", 0), EAST, 50));
    let bearer = core(who(NUMBER, 1), "mme");
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, bearer.clone());
        calls.tell(step, first.clone());
        pass(12, &[&calls]).await;
    }
    for account in [&next, &first] {
        begin(&calls, account.clone());
        pass(12, &[&calls]).await;
    }
    assert_eq!(call_of(&calls, by_key(Some(key(50)))).map(|call| call.caller.identity), Ok(next.identity));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_comes_again_after_a_minute_may_be_the_next_callers_under_the_same_substitute_number() {
    for (number, gap, expected) in [(SUBSTITUTE, 60, vec![10]), (SUBSTITUTE, 61, vec![]), (NUMBER, 61, vec![10])] {
        let (calls, account) = (alone(), upstream(who(number, 0), EAST, 50));
        begin(&calls, Account { fix: Some(Box::new(fix(Source::Network("mpc".into()), 10.0))), ..account.clone() });
        pass(gap, &[&calls]).await;
        begin(&calls, account);
        pass(11, &[&calls]).await;
        let call = call_of(&calls, by_key(Some(key(50)))).unwrap();
        assert_eq!(radii(&call), expected, "{number} after {gap} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_release_that_was_heard_during_a_cut_still_closes_the_leg_that_the_mate_was_told_of() {
    let ([a, b], leg) = (pair(), upstream(who(NUMBER, 0), EAST, 50));
    let told = begin(&b, feed(who(NUMBER, 0), EAST));
    begin(&a, leg.clone());
    pass(15, &[&a, &b]).await;
    b.tell(Step::Release, leg);
    b.delete(told.id, None);
    pass(200, &[&a, &b]).await;
    sync(&a, &b);
    assert_eq!([&a, &b].map(|node| found(node, by_number(NUMBER, EAST))), [Err("nothing"), Err("nothing")]);
}

#[tokio::test(start_paused = true)]
async fn a_release_that_comes_again_does_not_end_the_call_in_another_sector_that_has_its_key_and_number_now() {
    let (calls, [first, next]) = (alone(), [EAST, WEST].map(|esrd| upstream(who(SUBSTITUTE, 0), esrd, 50)));
    for (step, account) in
        [(Step::Origination, &first), (Step::Release, &first), (Step::Origination, &next), (Step::Release, &first)]
    {
        calls.tell(step, account.clone());
        pass(12, &[&calls]).await;
    }
    assert!(is_live(&calls, by_key(Some(key(50)))));
    // A caller who has moved is released from a sector in which the call did not begin.
    pass(90, &[&calls]).await;
    calls.tell(Step::Release, upstream(who(SUBSTITUTE, 0), "6135110003", 50));
    assert!(!is_live(&calls, by_key(Some(key(50)))));
}

#[tokio::test(start_paused = true)]
async fn a_release_under_the_callers_own_number_counts_from_the_sector_of_the_keys_last_holder() {
    let calls = alone();
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, upstream(who(NUMBER, 1), EAST, 50));
    }
    // The IMEI puts both calls in one dossier.
    for (step, esrd) in [(Step::Origination, WEST), (Step::Release, EAST)] {
        pass(12, &[&calls]).await;
        calls.tell(step, upstream(who("6135550124", 1), esrd, 50));
    }
    assert!(!is_live(&calls, by_key(Some(key(50)))));
}

#[tokio::test(start_paused = true)]
async fn a_late_release_that_names_its_caller_spares_a_next_holder_who_has_no_such_name() {
    let by_imsi = Identity { imsi: "001010000000001".parse().ok(), ..Identity::default() };
    for [first, next] in [[who(NUMBER, 0), by_imsi], [who(NUMBER, 0), Identity::default()], [by_imsi, who(NUMBER, 0)]] {
        let calls = alone();
        for (step, identity, esrd) in
            [(Step::Origination, first, EAST), (Step::Origination, next, WEST), (Step::Release, first, EAST)]
        {
            calls.tell(step, upstream(identity, esrd, 50));
            pass(12, &[&calls]).await;
        }
        let holder = call_of(&calls, by_key(Some(key(50)))).unwrap();
        assert_eq!((holder.caller.identity, holder.released), (next, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_copy_of_the_earlier_calls_origination_leaves_the_redial_up_with_the_handsets_fixes() {
    let calls = alone();
    let earlier = upstream(who(NUMBER, 0), EAST, 50);
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, earlier.clone());
    }
    pass(5, &[&calls]).await;
    begin(&calls, upstream(who(NUMBER, 0), EAST, 51));
    for (step, radius_m) in [(Step::Origination, 10.0), (Step::Release, 20.0)] {
        pass(12, &[&calls]).await;
        calls.tell(step, earlier.clone());
        report(&calls, who(NUMBER, 0), radius_m);
    }
    pass(200, &[&calls]).await;
    for target in [by_key(Some(key(51))), by_number(NUMBER, EAST)] {
        assert_eq!((is_live(&calls, target), found(&calls, target)), (true, Ok(vec![10, 20])));
    }
}

#[tokio::test(start_paused = true)]
async fn an_upstream_release_that_could_be_the_earlier_calls_leaves_the_redial_up() {
    for (number, esrk) in [(NUMBER, Some(key(50))), (NUMBER, None), (SUBSTITUTE, Some(key(50))), (SUBSTITUTE, None)] {
        let (calls, account) = (alone(), Account { esrk, ..upstream(who(number, 0), EAST, 0) });
        let say = async |step, after| {
            pass(after, &[&calls]).await;
            calls.tell(step, account.clone());
            calls.lookup().find(&Target { esrk, ..by_number(number, EAST) }, &|_, _| None)
        };
        say(Step::Origination, 0).await;
        assert!(
            matches!(say(Step::Release, 5).await, Found::Call(call) if call.released.is_some()),
            "{number} {esrk:?}"
        );
        say(Step::Origination, 65).await;
        assert!(
            matches!(say(Step::Release, 5).await, Found::Call(call) if call.released.is_none()),
            "{number} {esrk:?}"
        );
        assert!(
            matches!(say(Step::Release, 60).await, Found::Call(call) if call.released.is_some()),
            "{number} {esrk:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_reporter_that_lags_by_a_whole_call_does_not_end_the_redial() {
    let calls = alone();
    calls.delete(begin(&calls, with_id("1", feed(who(NUMBER, 0), EAST))).id, None);
    pass(2, &[&calls]).await;
    let redial = begin(&calls, with_id("2", feed(who(NUMBER, 0), EAST)));
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, upstream(who(NUMBER, 0), EAST, 50));
    }
    assert!(is_live(&calls, by_key(redial.esrk)));
    calls.delete(redial.id, None);
    assert!(!is_live(&calls, by_key(redial.esrk)));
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

#[tokio::test(start_paused = true)]
async fn a_reporter_that_repeats_a_whole_call_does_not_end_the_redial() {
    for reference in [None, Some(Token::of_text("1"))] {
        let (calls, first) = (alone(), Account { reference, ..feed(who(NUMBER, 0), EAST) });
        begin(&calls, upstream(who(NUMBER, 0), EAST, 50));
        calls.delete(begin(&calls, first.clone()).id, None);
        calls.tell(Step::Release, upstream(who(NUMBER, 0), EAST, 50));
        pass(65, &[&calls]).await;
        begin(&calls, upstream(who(NUMBER, 0), EAST, 51));
        calls.delete(begin(&calls, first).id, None);
        assert!(is_live(&calls, by_key(Some(key(51)))));
        calls.tell(Step::Release, upstream(who(NUMBER, 0), EAST, 51));
        assert!(!is_live(&calls, by_key(Some(key(51)))));
    }
}
