//! What goes when there is no room, and what a busy number or key costs.

use super::super::index::Key;
use super::*;

fn number(n: u64) -> Identity {
    who(&format!("{}55501{:02}", 200 + n / 100, n % 100), 0)
}

/// How many facts the rules are run on for the call of this leg.
fn dossier_size(calls: &Calls, id: Token) -> usize {
    let index = &calls.state.lock().table.index;
    index.dossier(index.get(Key::Anchor(id))).0.facts().len()
}

#[tokio::test(start_paused = true)]
async fn calls_that_are_over_make_room_first_and_are_not_counted() {
    let calls = node_with("a", Half::Both, Settings { max: 3, ..Settings::default() });
    let long = begin(&calls, feed(who(NUMBER, 0), EAST));
    report(&calls, who(NUMBER, 0), 10.0);
    for n in 0..100 {
        calls.delete(begin(&calls, feed(number(n), EAST)).id, None);
        report(&calls, number(n + 100), 20.0);
        calls.tell(Step::Release, core(number(n + 200), "mme"));
    }
    assert_eq!((found(&calls, by_key(long.esrk)), calls.census().calls, calls.census().dropped), (Ok(vec![10]), 3, 0));
    // The keys of the calls that went still rest, and then come back.
    assert_eq!(calls.pool_use()[0].free, 0);
    pass(95, &[&calls]).await;
    assert_eq!(calls.pool_use()[0].free, 3);
}

#[tokio::test(start_paused = true)]
async fn the_live_call_that_was_silent_longest_goes_last_is_counted_and_keeps_its_key_out_of_use() {
    let calls = node_with("a", Half::Both, Settings { max: 3, ..Settings::default() });
    let first = by_key(begin(&calls, feed(number(0), EAST)).esrk);
    for n in 1..5 {
        pass(10, &[&calls]).await;
        begin(&calls, feed(number(n), EAST));
        pass(1, &[&calls]).await;
        calls.lookup().bid(call_of(&calls, first).ok().as_ref(), first.esrk);
    }
    pass(600, &[&calls]).await;
    assert_eq!((calls.census().calls, calls.census().dropped, calls.pool_use()[0].free), (3, 2, 0));
    assert_eq!([0, 1, 2, 3].map(|n| is_live(&calls, by_key(Some(key(n))))), [true, false, false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_redialler_keeps_the_bearer_and_pushes_out_nobody_else() {
    for (shared, own) in [(who(SUBSTITUTE, 1), who(SUBSTITUTE, 2)), (who(NUMBER, 1), who("6135550124", 1))] {
        let calls = alone();
        let long = begin(&calls, feed(shared, EAST));
        pass(100, &[&calls]).await;
        begin(&calls, core(own, "mme"));
        let dial = |n: u32| begin(&calls, with_id(&n.to_string(), feed(own, EAST)));
        for n in 0..100 {
            calls.delete(dial(n).id, None);
            pass(1, &[&calls]).await;
        }
        let last = dial(100);
        assert!(is_live(&calls, by_key(long.esrk)) && dossier_size(&calls, last.id) < 40);
        assert_eq!((last.call.unwrap().caller.serving.len(), calls.census().dropped), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn one_handsets_facts_are_bounded_whatever_it_sends() {
    let calls = alone();
    let bid_on = by_key(begin(&calls, with_id("first", feed(who(NUMBER, 0), EAST))).esrk);
    for n in 0..180 {
        begin(&calls, with_id(&n.to_string(), feed(who(NUMBER, 0), EAST)));
        report(&calls, who(NUMBER, n + 1), f64::from(n + 1));
        for step in [Step::Origination, Step::Release, Step::Release] {
            calls.tell(step, core(who(NUMBER, 0), "mme"));
        }
        pass(1, &[&calls]).await;
        calls.lookup().bid(call_of(&calls, bid_on).ok().as_ref(), bid_on.esrk);
    }
    assert!(calls.state.lock().table.held.len() < 100);
    assert!(is_live(&calls, by_number(NUMBER, EAST)) && is_live(&calls, bid_on));
    assert_eq!(calls.census().dropped, 171);
}

#[tokio::test(start_paused = true)]
async fn a_long_call_outlasts_any_number_of_bearers() {
    let calls = alone();
    let told = begin(&calls, feed(who(NUMBER, 0), EAST));
    for n in 0..50 {
        pass(11, &[&calls]).await;
        begin(&calls, core(who(NUMBER, 1), &format!("mme{n}")));
    }
    let serving = call_of(&calls, by_key(told.esrk)).unwrap().caller.serving;
    assert_eq!(serving.first(), core(who(NUMBER, 1), "mme49").serving.as_ref());
    assert!(dossier_size(&calls, told.id) < 20);
}

#[tokio::test(start_paused = true)]
async fn a_label_or_a_key_that_hundreds_have_had_ties_none_of_them_together() {
    let (calls, mut ids) = (alone(), Vec::new());
    for n in 0..300 {
        ids.push(begin(&calls, feed(who(SUBSTITUTE, n % 2 * n), EAST)).id);
        for account in [upstream(number(n.into()), EAST, 50), upstream(who(SUBSTITUTE, 0), EAST, 51)] {
            ids.push(begin(&calls, account.clone()).id);
            calls.tell(Step::Release, account);
        }
        pass(1, &[&calls]).await;
    }
    begin(&calls, feed(who(SUBSTITUTE, 0), WEST));
    assert_eq!(report(&calls, who(SUBSTITUTE, 7), 10.0), Filed::WithCall);
    assert_eq!([EAST, WEST].map(|esrd| found(&calls, by_number(SUBSTITUTE, esrd))), [Err("ambiguous"), Ok(vec![])]);
    assert_eq!(call_of(&calls, by_key(Some(key(50)))).map(|call| call.caller.identity), Ok(number(299)));
    assert!(ids.iter().all(|&id| dossier_size(&calls, id) <= 26));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_a_redial_stands_on_outlasts_the_others_that_are_over() {
    for keeps_bearer in [true, false] {
        let (calls, bearer) =
            (node_with("a", Half::Both, Settings { max: 5, ..Settings::default() }), core(who(NUMBER, 1), "mme"));
        let dial = |id| begin(&calls, with_id(id, feed(who(NUMBER, 0), EAST))).call.unwrap();
        let crowd_in = async || {
            pass(1, &[&calls]).await;
            (0..30).for_each(|n| drop(calls.delete(begin(&calls, feed(number(n), EAST)).id, None)));
        };
        begin(&calls, bearer.clone());
        calls.delete(dial("first").caller.anchor(), None);
        if keeps_bearer {
            crowd_in().await;
            assert_eq!(dial("next").caller.serving.len(), 1);
        } else {
            calls.tell(Step::Release, bearer.clone());
            begin(&calls, bearer.clone());
            let redial = dial("next");
            crowd_in().await;
            calls.tell(Step::Release, bearer);
            assert_eq!(calls.lookup().latest(&redial).released, None);
        }
        assert_eq!(calls.census().dropped, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_table_full_of_live_calls_keeps_the_ended_one_that_tells_two_devices_apart() {
    let calls = node_with("a", Half::Both, Settings { max: 3, ..Settings::default() });
    let [phone, watch] = [1, 2].map(|device| begin(&calls, from_device(device)));
    report(&calls, who(NUMBER, 2), 20.0);
    calls.delete(watch.id, None);
    (0..2).for_each(|n| drop(begin(&calls, feed(number(n), EAST))));
    assert_eq!((found(&calls, by_key(phone.esrk)), calls.census().dropped), (Ok(vec![]), 0));
}
