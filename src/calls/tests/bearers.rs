//! Which call the core's leg joins, and when its release is believed.

use super::*;

#[tokio::test(start_paused = true)]
async fn a_number_made_from_the_imei_finds_the_cores_call() {
    let calls = alone();
    begin(&calls, core(Identity { imei: Identity::parse_imei("490154203237518"), ..Identity::default() }, "mme"));
    let numbers = ["9110323751", "9113237518", "9113237517"];
    assert_eq!(numbers.map(|number| call_of(&calls, by_number(number, EAST)).is_ok()), [true, true, false]);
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
    calls.delete(begin(&calls, feed(who(NUMBER, 0), EAST)).id, None);
    let dial = |id: &str| begin(&calls, with_id(id, feed(who(NUMBER, 0), EAST)));
    pass(15, &[&calls]).await;
    let long = dial("long");
    for _ in 0..2 {
        pass(1000, &[&calls]).await;
        calls.lookup().bid(call_of(&calls, by_key(long.esrk)).ok().as_ref(), long.esrk);
    }
    calls.delete(long.id, None);
    pass(15, &[&calls]).await;
    assert_eq!(
        dial("next").call.map(|call| (call.caller.identity, call.caller.serving.len())),
        Some((who(NUMBER, 1), 1))
    );
}

#[tokio::test(start_paused = true)]
async fn a_number_made_from_the_imei_joins_its_bearer_in_one_sector_and_a_label_joins_none() {
    for (number, esrd, joins) in [("9110000001", EAST, true), ("9110000001", WEST, false), (SUBSTITUTE, EAST, false)] {
        let calls = alone();
        begin(&calls, Account { place: Place::of_esrd(EAST.parse().ok()), ..core(who("", 1), "mme") });
        let key = by_key(begin(&calls, feed(who(number, 0), esrd)).esrk);
        report(&calls, who(number, 1), 10.0);
        let seen = call_of(&calls, key).map(|call| (call.caller.identity, radii(&call)));
        assert_eq!(seen, Ok((who(number, joins.into()), if joins { vec![10] } else { vec![] })), "{number} in {esrd}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_cores_release_ends_a_redial_only_when_it_cannot_be_the_earlier_calls() {
    for (gap, is_up) in [(1, true), (80, true), (100, false)] {
        let (calls, bearer) = (alone(), core(who(NUMBER, 1), "mme"));
        begin(&calls, bearer.clone());
        calls.delete(begin(&calls, with_id("first", feed(who(NUMBER, 0), EAST))).id, None);
        calls.tell(Step::Release, bearer.clone());
        pass(1, &[&calls]).await;
        begin(&calls, bearer.clone());
        let redial = begin(&calls, with_id("next", feed(who(NUMBER, 0), EAST)));
        pass(gap, &[&calls]).await;
        calls.tell(Step::Release, bearer);
        assert_eq!(is_live(&calls, by_key(redial.esrk)), is_up, "{gap} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bearer_that_begins_after_the_core_ended_a_call_is_a_new_call_though_the_feed_released_nothing() {
    let (calls, bearer) = (alone(), core(who(NUMBER, 1), "mme"));
    begin(&calls, bearer.clone());
    let first = begin(&calls, feed(who(NUMBER, 0), EAST));
    pass(5, &[&calls]).await;
    calls.tell(Step::Release, bearer.clone());
    pass(70, &[&calls]).await;
    begin(&calls, bearer);
    assert_eq!((is_live(&calls, by_number(NUMBER, EAST)), found(&calls, by_key(first.esrk))), (true, Err("ended")));
}
