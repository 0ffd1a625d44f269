//! Which call the core's leg joins, when a substitute number is all that ties them.

use super::*;

#[tokio::test(start_paused = true)]
async fn a_number_made_from_the_imei_finds_the_cores_call() {
    let calls = alone();
    begin(&calls, core(Identity { imei: Identity::parse_imei("490154203237518"), ..Identity::default() }, "mme"));
    let numbers = ["9110323751", "9113237518", "9113237517"];
    assert_eq!(numbers.map(|number| call_of(&calls, by_number(number, EAST)).is_ok()), [true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn an_old_bearer_is_not_taken_for_a_new_callers_by_a_shared_number() {
    let calls = alone();
    begin(&calls, core(who("", 1), "mme"));
    report(&calls, who(SUBSTITUTE, 1), 10.0);
    pass(100, &[&calls]).await;
    assert_eq!(begin(&calls, feed(who(SUBSTITUTE, 0), EAST)).call.unwrap().identity, who(SUBSTITUTE, 0));
}

#[tokio::test(start_paused = true)]
async fn a_shared_number_from_an_earlier_call_does_not_tie_a_bearer_to_a_new_one() {
    let calls = alone();
    let first = begin(&calls, feed(who(SUBSTITUTE, 0), EAST));
    report(&calls, who(SUBSTITUTE, 1), 10.0);
    calls.delete(first.id);
    pass(20, &[&calls]).await;
    for imei in [1, 2] {
        begin(&calls, core(who("", imei), "mme"));
    }
    let second = by_key(begin(&calls, feed(who(SUBSTITUTE, 0), EAST)).esrk);
    let call = call_of(&calls, second).unwrap();
    assert_eq!((call.identity, calls.is_contested(&call)), (who(SUBSTITUTE, 0), false));
    report(&calls, who(SUBSTITUTE, 2), 20.0);
    assert_eq!(call_of(&calls, second).unwrap().identity, who(SUBSTITUTE, 2));
}

#[tokio::test(start_paused = true)]
async fn a_bearer_that_outlasts_a_short_call_does_not_carry_the_next_under_its_substitute_number() {
    let calls = alone();
    let dial = |id: &str, imei| {
        begin(&calls, core(who("", imei), "mme"));
        begin(&calls, with_id(id, feed(who(SUBSTITUTE, 0), EAST)))
    };
    let first = dial("first", 1);
    pass(5, &[&calls]).await;
    report(&calls, who(SUBSTITUTE, 1), 10.0);
    calls.delete(first.id);
    pass(2, &[&calls]).await;
    let next = dial("next", 2);
    let seen = |told: &Routed| call_of(&calls, by_key(told.esrk)).map(|call| (call.identity, radii(&call)));
    assert_eq!(seen(&next), Ok((who(SUBSTITUTE, 0), vec![])));
    pass(4, &[&calls]).await;
    report(&calls, who(SUBSTITUTE, 2), 20.0);
    assert_eq!([&first, &next].map(seen), [Ok((who(SUBSTITUTE, 1), vec![10])), Ok((who(SUBSTITUTE, 2), vec![20]))]);
}

#[tokio::test(start_paused = true)]
async fn a_bearer_that_is_heard_of_late_is_not_a_new_callers_by_its_substitute_number() {
    for (step, first_sector, gap) in [(Step::Handover, WEST, 100), (Step::Origination, EAST, 12)] {
        let calls = alone();
        begin(&calls, with_id("first", feed(who(SUBSTITUTE, 0), first_sector)));
        pass(gap, &[&calls]).await;
        calls.tell(step, Account { place: Place::of_esrd(EAST.parse().ok()), ..core(who("", 1), "mme") });
        report(&calls, who(SUBSTITUTE, 1), 10.0);
        pass(3, &[&calls]).await;
        let next = begin(&calls, with_id("next", feed(who(SUBSTITUTE, 0), EAST))).call.unwrap();
        assert_eq!((next.identity, radii(&next)), (who(SUBSTITUTE, 0), vec![]), "{step:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_drives_into_anothers_sector_under_one_substitute_number_keeps_their_bearer() {
    let calls = alone();
    let bearer = |imei, esrd: &str| Account { place: Place::of_esrd(esrd.parse().ok()), ..core(who("", imei), "mme") };
    let keys = [(1, EAST), (2, WEST)].map(|(imei, esrd)| {
        begin(&calls, bearer(imei, esrd));
        let told = begin(&calls, feed(who(SUBSTITUTE, 0), esrd));
        report(&calls, who(SUBSTITUTE, imei), imei.into());
        by_key(told.esrk)
    });
    pass(60, &[&calls]).await;
    calls.tell(Step::Handover, bearer(1, WEST));
    assert_eq!(keys.map(|key| found(&calls, key)), [Ok(vec![1]), Ok(vec![2])]);
}

#[tokio::test(start_paused = true)]
async fn a_late_bearer_of_a_short_call_that_is_over_is_not_the_next_callers() {
    let calls = alone();
    let first = begin(&calls, with_id("first", feed(who(SUBSTITUTE, 0), EAST)));
    report(&calls, who(SUBSTITUTE, 1), 10.0);
    calls.delete(first.id);
    pass(5, &[&calls]).await;
    let next = by_key(begin(&calls, with_id("next", feed(who(SUBSTITUTE, 0), EAST))).esrk);
    begin(&calls, core(who("", 1), "mme"));
    assert_eq!(call_of(&calls, next).map(|call| (call.identity, radii(&call))), Ok((who(SUBSTITUTE, 0), vec![])));
}

#[tokio::test(start_paused = true)]
async fn a_redial_under_a_number_made_from_the_imei_has_its_bearer_though_only_the_core_ended_the_first_call() {
    let (calls, made, bearer) = (alone(), "9110000001", core(who("", 1), "mme"));
    begin(&calls, bearer.clone());
    begin(&calls, with_id("first", feed(who(made, 0), EAST)));
    pass(3, &[&calls]).await;
    calls.tell(Step::Release, bearer.clone());
    pass(12, &[&calls]).await;
    begin(&calls, bearer);
    let redial = by_key(begin(&calls, with_id("next", feed(who(made, 0), EAST))).esrk);
    report(&calls, who("", 1), 10.0);
    assert_eq!([redial, by_number(made, EAST)].map(|target| found(&calls, target)), [Ok(vec![10]), Ok(vec![10])]);
}

#[tokio::test(start_paused = true)]
async fn bids_for_a_redial_keep_the_bearer_of_the_call_before_from_expiring() {
    let calls = alone();
    begin(&calls, core(who(NUMBER, 1), "mme"));
    calls.delete(begin(&calls, feed(who(NUMBER, 0), EAST)).id);
    let dial = |id: &str| begin(&calls, with_id(id, feed(who(NUMBER, 0), EAST)));
    pass(15, &[&calls]).await;
    let long = dial("long");
    for _ in 0..2 {
        pass(1000, &[&calls]).await;
        calls.bid(call_of(&calls, by_key(long.esrk)).ok().as_ref(), long.esrk);
    }
    calls.delete(long.id);
    pass(15, &[&calls]).await;
    assert_eq!(dial("next").call.map(|call| (call.identity, call.serving.len())), Some((who(NUMBER, 1), 1)));
}

#[tokio::test(start_paused = true)]
async fn a_redial_under_a_number_made_from_the_imei_keeps_its_bearer_though_nobody_ended_the_first_call() {
    // Two that begin together are more likely to be two callers.
    for (gap, expected) in [(20, Ok(vec![10])), (5, Ok(vec![]))] {
        let (calls, made) = (alone(), "9110000001");
        begin(&calls, core(who("", 1), "mme"));
        begin(&calls, with_id("first", feed(who(made, 0), EAST)));
        pass(gap, &[&calls]).await;
        let redial = by_key(begin(&calls, with_id("next", feed(who(made, 0), EAST))).esrk);
        pass(3, &[&calls]).await;
        report(&calls, who(made, 1), 10.0);
        assert_eq!(found(&calls, redial), expected, "{gap} s");
    }
}
