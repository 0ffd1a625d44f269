//! Whether ten digits are a subscriber's or a roamer's.

use super::*;

#[tokio::test(start_paused = true)]
async fn ten_digits_go_by_the_sector_and_then_by_the_exact_number() {
    let calls = alone();
    let number_of = |target| call_of(&calls, target).map(|call| call.identity.number.unwrap().value());
    begin(&calls, feed(who("+447700900123", 0), EAST));
    let targets = [by_number("7700900123", EAST), by_number("7700900123", WEST), by_number("+17700900123", EAST)];
    assert_eq!(targets.map(number_of), [Ok(447_700_900_123), Err("nothing"), Err("nothing")]);
    begin(&calls, feed(who("7700900123", 0), EAST));
    assert_eq!(number_of(by_number("7700900123", EAST)), Err("ambiguous"));

    begin(&calls, feed(who("+4745550123", 0), EAST));
    begin(&calls, feed(who("+14745550123", 0), WEST));
    let by_sector = [EAST, WEST, ""].map(|esrd| number_of(by_number("4745550123", esrd)));
    assert_eq!(by_sector, [Ok(4_745_550_123), Ok(14_745_550_123), Ok(4_745_550_123)]);
}

#[tokio::test(start_paused = true)]
async fn ten_digits_from_another_sector_may_be_a_roamer_whose_origination_was_missed() {
    let calls = alone();
    begin(&calls, feed(who("+17700900123", 0), WEST));
    assert!(is_live(&calls, by_number("7700900123", EAST)));
    calls.tell(Step::Handover, core(who("+447700900123", 0), "mme"));
    assert_eq!(found(&calls, by_number("7700900123", EAST)), Err("ambiguous"));
    assert!(is_live(&calls, by_number("7700900123", WEST)));
}

#[tokio::test(start_paused = true)]
async fn ten_digits_from_a_sector_that_a_roamer_drove_into_are_not_a_subscriber_who_began_in_another() {
    let (calls, third) = (alone(), "6135110003");
    begin(&calls, feed(who("+17700900123", 0), WEST));
    begin(&calls, feed(who("+447700900123", 0), EAST));
    assert!(is_live(&calls, by_number("7700900123", third)));
    let place = Place { cell: "259".parse().ok(), cell_esrd: third.parse().ok(), ..Place::default() };
    calls.tell(Step::Handover, Account { place, ..core(who("+447700900123", 0), "mme") });
    assert_eq!(found(&calls, by_number("7700900123", third)), Err("ambiguous"));
    assert!(is_live(&calls, by_number("7700900123", WEST)));
}

#[tokio::test(start_paused = true)]
async fn an_upstream_servers_ten_digits_are_not_a_subscriber_who_is_elsewhere() {
    let calls = alone();
    begin(&calls, feed(who("+14745550123", 0), FAR));
    report(&calls, who("+14745550123", 0), 10.0);
    let roamer = begin(&calls, Account { bare: true, ..upstream(who("4745550123", 0), EAST, 500) }).call.unwrap();
    assert_eq!((radii(&roamer), roamer.spelling, calls.census().calls), (vec![], "4745550123".parse().ok(), 2));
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
    let number_in = |esrd| call_of(&calls, by_number("4745550123", esrd)).map(|call| call.identity.number);
    assert_eq!([EAST, WEST].map(number_in), ["+14745550123", "+4745550123"].map(|number| Ok(who(number, 0).number)));
}

#[tokio::test(start_paused = true)]
async fn a_roamer_wins_a_tie_only_in_the_sector_in_which_that_call_began() {
    let calls = alone();
    begin(&calls, feed(who("+14745550123", 0), EAST));
    let place = Place { cell: "257".parse().ok(), cell_esrd: EAST.parse().ok(), ..Place::default() };
    calls.tell(Step::Handover, Account { place, ..core(who("+4745550123", 0), "mme") });
    assert_eq!(found(&calls, by_number("4745550123", EAST)), Err("ambiguous"));

    begin(&calls, feed(who("+14745550124", 0), EAST));
    begin(&calls, feed(who("+4745550124", 0), WEST));
    assert_eq!(found(&calls, by_number("4745550124", "6135110003")), Err("ambiguous"));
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
async fn ten_digits_that_may_be_a_roamers_are_not_taken_for_a_call_that_nobody_reported() {
    let calls = alone();
    let place = Place { cell: "258".parse().ok(), cell_esrd: WEST.parse().ok(), ..Place::default() };
    calls.tell(Step::Handover, Account { place, ..core(who("+447700900123", 0), "mme") });
    assert_eq!(
        [EAST, FAR].map(|esrd| found(&calls, by_number("7700900123", esrd))),
        [Err("ambiguous"), Err("nothing")]
    );
}

#[tokio::test(start_paused = true)]
async fn a_roamers_bearer_that_is_still_up_may_carry_a_redial_that_nobody_reported() {
    for (number, ten) in [("+447700900123", "7700900123"), ("+4745550123", "4745550123")] {
        let (calls, bearer) = (alone(), core(who(number, 0), "mme"));
        begin(&calls, bearer.clone());
        calls.delete(begin(&calls, feed(who(number, 0), EAST)).id);
        pass(100, &[&calls]).await;
        assert_eq!([EAST, FAR].map(|esrd| found(&calls, by_number(ten, esrd))), [Err("ambiguous"), Err("nothing")]);
        calls.tell(Step::Release, bearer);
        assert_eq!(found(&calls, by_number(ten, EAST)), Err("nothing"));
    }
}

#[tokio::test(start_paused = true)]
async fn ten_digits_with_no_sector_may_be_any_roamers_who_is_on_a_call() {
    let calls = alone();
    begin(&calls, feed(who("+447700900123", 0), EAST));
    let targets = ["7700900123", "+17700900123"].map(|number| by_number(number, ""));
    assert_eq!(targets.map(|target| found(&calls, target)), [Err("ambiguous"), Err("nothing")]);
    begin(&calls, feed(who("+17700900123", 0), WEST));
    assert!(is_live(&calls, by_number("7700900123", "")));
}

#[tokio::test(start_paused = true)]
async fn ten_digits_with_no_sector_may_be_a_roamers_whose_call_lingers() {
    let calls = alone();
    calls.delete(begin(&calls, feed(who("+447700900123", 0), EAST)).id);
    assert_eq!(found(&calls, by_number("7700900123", "")), Err("ambiguous"));
    pass(100, &[&calls]).await;
    assert_eq!(found(&calls, by_number("7700900123", "")), Err("nothing"));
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
