//! Whether ten digits are a subscriber's or a roamer's.

use super::*;

#[tokio::test(start_paused = true)]
async fn ten_digits_lead_to_the_one_call_nearby_that_they_fit_and_any_tie_gets_the_sector() {
    for (roamer, ten) in [("+447700900123", "7700900123"), ("+4745550123", "4745550123")] {
        let (calls, subscriber, third) = (alone(), &format!("+1{ten}"), "6135110003");
        let seen = |esrd| call_of(&calls, by_number(ten, esrd)).map(|call| call.caller.identity);
        let [theirs, ours] = [roamer, subscriber].map(|number| Ok(who(number, 0)));
        begin(&calls, feed(who(roamer, 0), EAST));
        assert_eq!([EAST, WEST, "", FAR].map(seen), [theirs, theirs, theirs, Err("nothing")]);
        assert_eq!(found(&calls, by_number(subscriber, EAST)), Err("nothing"));

        begin(&calls, feed(who(subscriber, 0), WEST));
        assert_eq!([EAST, WEST, third, ""].map(seen), [theirs, ours, Err("ambiguous"), Err("ambiguous")]);
        begin(&calls, feed(who(subscriber, 0), EAST));
        assert_eq!(seen(EAST), Err("ambiguous"));
    }
}

#[tokio::test(start_paused = true)]
async fn ten_digits_that_are_said_to_be_a_whole_number_find_that_number_first() {
    let (calls, target) = (alone(), Target { likely_whole: true, ..by_number("4745550123", "") });
    for number in ["+14745550123", "+4745550123"] {
        begin(&calls, feed(who(number, 0), EAST));
        assert_eq!(call_of(&calls, target).map(|call| call.caller.identity), Ok(who(number, 0)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_roamer_whose_start_nobody_saw_ties_with_the_subscriber_in_any_sector_nearby() {
    let calls = alone();
    begin(&calls, feed(who("+17700900123", 0), WEST));
    calls.tell(Step::Handover, core(who("+447700900123", 0), "mme"));
    assert_eq!(
        [EAST, WEST].map(|esrd| found(&calls, by_number("7700900123", esrd))),
        [Err("ambiguous"), Err("ambiguous")]
    );
}

#[tokio::test(start_paused = true)]
async fn an_upstream_servers_ten_digits_are_not_a_subscriber_who_is_elsewhere() {
    let calls = alone();
    begin(&calls, feed(who("+14745550123", 0), FAR));
    report(&calls, who("+14745550123", 0), 10.0);
    let roamer = begin(&calls, Account { bare: true, ..upstream(who("4745550123", 0), EAST, 500) }).call.unwrap();
    assert_eq!((radii(&roamer), roamer.caller.spelling, calls.census().calls), (vec![], "4745550123".parse().ok(), 2));
    assert!(is_live(&calls, by_number("4745550123", FAR)));
}

#[tokio::test(start_paused = true)]
async fn ten_digits_are_the_caller_who_began_in_the_sector_and_not_one_who_drove_into_it() {
    let calls = alone();
    let in_cell = |esrd: &str, account| {
        let cell = Some(format!("001-01-{}", &esrd[7..]).parse().unwrap());
        Account { place: Place { cell, cell_esrd: esrd.parse().ok(), ..Place::default() }, ..account }
    };
    begin(&calls, in_cell(WEST, feed(who("+4745550123", 0), "")));
    begin(&calls, in_cell(EAST, feed(who("+14745550123", 0), "")));
    pass(30, &[&calls]).await;
    calls.tell(Step::Handover, in_cell(EAST, core(who("+4745550123", 0), "mme")));
    let number_in = |esrd| call_of(&calls, by_number("4745550123", esrd)).map(|call| call.caller.identity.number);
    assert_eq!([EAST, WEST].map(number_in), ["+14745550123", "+4745550123"].map(|number| Ok(who(number, 0).number)));
}

#[tokio::test(start_paused = true)]
async fn a_report_with_ten_bare_digits_that_a_roamer_has_too_goes_by_its_imei_or_nowhere() {
    let calls = alone();
    let report_bare = |imei, radius_m| calls.report(who("4745550123", imei), true, fix(Source::Handset, radius_m));
    let subscriber = begin(&calls, feed(who("+14745550123", 1), WEST)).esrk;
    let roamer = begin(&calls, feed(who("+4745550123", 2), EAST)).esrk;
    for (imei, radius_m) in [(1, 10.0), (2, 20.0), (0, 30.0)] {
        report_bare(imei, radius_m);
    }
    assert_eq!([subscriber, roamer].map(|esrk| found(&calls, by_key(esrk))), [Ok(vec![10]), Ok(vec![20])]);
}

#[tokio::test(start_paused = true)]
async fn a_release_from_another_sector_counts_by_its_key_in_either_form_of_the_number() {
    let said = |number: &str, esrd| Account { bare: number.len() == 10, ..upstream(who(number, 0), esrd, 50) };
    for forms in [["+16135550103", "6135550103"], ["+447700900123", "7700900123"]] {
        for [first, last] in [forms, [forms[1], forms[0]]] {
            let calls = alone();
            begin(&calls, said(first, EAST));
            pass(12, &[&calls]).await;
            calls.tell(Step::Release, said(last, WEST));
            assert!(call_of(&calls, by_key(Some(key(50)))).unwrap().released.is_some(), "{first}, then {last}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_roamers_repeated_release_spares_the_subscriber_who_has_the_key_next() {
    let (calls, roamer) = (alone(), Account { bare: true, ..upstream(who("7700900123", 0), WEST, 50) });
    for step in [Step::Origination, Step::Release] {
        calls.tell(step, roamer.clone());
    }
    pass(12, &[&calls]).await;
    begin(&calls, upstream(who("+17700900123", 0), EAST, 50));
    pass(12, &[&calls]).await;
    calls.tell(Step::Release, roamer);
    assert!(is_live(&calls, by_key(Some(key(50)))));
}

#[tokio::test(start_paused = true)]
async fn a_late_or_repeated_release_from_where_its_caller_drove_spares_the_next_holder_of_those_digits() {
    for is_repeat in [true, false] {
        let (calls, release) = (alone(), Account { bare: true, ..upstream(who("7700900123", 0), FAR, 50) });
        begin(&calls, upstream(who("+447700900123", 0), WEST, 50));
        if is_repeat {
            calls.tell(Step::Release, release.clone());
        }
        pass(12, &[&calls]).await;
        begin(&calls, upstream(who("+17700900123", 0), EAST, 50));
        pass(12, &[&calls]).await;
        calls.tell(Step::Release, release);
        assert!(is_live(&calls, by_key(Some(key(50)))), "{is_repeat}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_upstream_servers_ten_digits_are_the_caller_whom_another_reporter_names_at_that_moment() {
    let calls = alone();
    begin(&calls, feed(who("+14745550123", 0), EAST));
    pass(30, &[&calls]).await;
    let roamer = begin(&calls, feed(who("+4745550123", 0), EAST));
    let told = begin(&calls, Account { bare: true, ..upstream(who("4745550123", 0), EAST, 500) });
    assert!(told.call.unwrap().has_leg(roamer.id));
}

#[tokio::test(start_paused = true)]
async fn ten_digits_are_never_a_number_that_their_reporter_writes_in_full() {
    for (has_feed, has_keys, gap) in [(false, true, 1), (false, true, 11), (true, true, 1), (true, false, 1)] {
        let calls = alone();
        let said = |number: &str, esrk, radius_m| Account {
            bare: number.len() == 10,
            esrk: has_keys.then(|| key(esrk)),
            fix: Some(Box::new(fix(Source::Network("mpc".into()), radius_m))),
            ..upstream(who(number, 0), EAST, 0)
        };
        has_feed.then(|| begin(&calls, feed(who("+14745550123", 0), EAST)));
        let subscriber = begin(&calls, said("+14745550123", 50, 10.0));
        pass(gap, &[&calls]).await;
        let roamer = begin(&calls, said("4745550123", 51, 20.0));
        assert_eq!(found(&calls, by_number("4745550123", EAST)), Err("ambiguous"));
        calls.tell(Step::Release, Account { fix: None, ..said("4745550123", 51, 20.0) });
        let seen = [subscriber, roamer].map(|told| calls.lookup().latest(&told.call.unwrap()));
        assert_eq!(seen.map(|call| (radii(&call), call.released.is_some())), [(vec![10], false), (vec![20], true)]);
    }
}
