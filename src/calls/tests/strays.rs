//! Originations and releases that come late, twice or never.

use super::*;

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
