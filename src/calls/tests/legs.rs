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
