//! When a key is issued again.

use super::*;

fn issue(calls: &Calls, n: u64) -> Routed {
    begin(calls, feed(who(&format!("61355501{n:02}"), 0), EAST))
}

fn free(calls: &Calls) -> usize {
    calls.pool_use()[0].free
}

#[tokio::test(start_paused = true)]
async fn keys_rest_and_go_out_least_recently_used_first() {
    let calls = alone();
    let told = [0, 1, 2, 3, 4].map(|n| issue(&calls, n));
    assert_eq!(
        told.each_ref().map(|told| (told.esrk, told.pool_exhausted)),
        [0, 1, 2, 3, 99].map(|n| (Some(key(n)), n == 99))
    );
    assert_eq!(found(&calls, by_key(Some(key(99)))), Err("nothing"));
    calls.delete(told[2].id, None);
    pass(10, &[&calls]).await;
    calls.delete(told[1].id, None);
    pass(79, &[&calls]).await;
    assert_eq!(free(&calls), 0);
    pass(13, &[&calls]).await;
    assert_eq!([5, 6].map(|n| issue(&calls, n).esrk), [Some(key(2)), Some(key(1))]);
}

#[tokio::test(start_paused = true)]
async fn a_key_rests_from_its_last_bid_even_after_its_call_is_forgotten() {
    let calls = alone();
    let told = issue(&calls, 0);
    calls.delete(told.id, None);
    for _ in 0..5 {
        pass(80, &[&calls]).await;
        assert_eq!(free(&calls), 3);
        calls.lookup().bid(None, told.esrk);
    }
    assert_eq!(found(&calls, by_key(told.esrk)), Err("nothing"));
    pass(95, &[&calls]).await;
    assert_eq!(free(&calls), 4);
}

#[tokio::test(start_paused = true)]
async fn a_key_stays_out_while_its_caller_may_be_on_the_line() {
    type Step = fn(&Calls, Token);
    let cases: [(Step, usize); 4] = [
        // The core's release is believed, unless it can be an earlier bearer's.
        (|calls, _| drop(calls.tell(super::Step::Release, core(who("6135550100", 1), "mme"))), 4),
        (
            |calls, _| {
                drop(
                    [super::Step::Origination, super::Step::Release]
                        .map(|step| calls.tell(step, core(who("6135550100", 1), "mme"))),
                )
            },
            3,
        ),
        (|calls, _| calls.delete(issue(calls, 0).id, None).clear(), 3),
        (|calls, first| drop([calls.delete(issue(calls, 0).id, None), calls.delete(first, None)]), 4),
    ];
    for (place, (step, expected)) in cases.into_iter().enumerate() {
        let calls = alone();
        begin(&calls, core(who("6135550100", 1), "mme"));
        let first = issue(&calls, 0).id;
        pass(20, &[&calls]).await;
        step(&calls, first);
        pass(100, &[&calls]).await;
        assert_eq!(free(&calls), expected, "case {place}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quick_repeat_with_no_id_may_be_a_redial_so_it_takes_two_releases() {
    for releases in [1, 2] {
        let calls = alone();
        let id = issue(&calls, 0).id;
        pass(5, &[&calls]).await;
        assert_eq!(issue(&calls, 0).id, id);
        (0..releases).for_each(|_| drop(calls.delete(id, None)));
        pass(100, &[&calls]).await;
        assert_eq!(free(&calls), 2 + releases);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cut_costs_the_keys_that_were_in_use_and_no_more() {
    let [a, b] = pair();
    let known = issue(&a, 0);
    assert_eq!((known.esrk, issue(&b, 9).esrk), (Some(key(0)), Some(key(2))));
    sync(&a, &b);
    a.delete(known.id, None);
    for n in 1..4 {
        let unknown = issue(&a, n);
        assert_eq!(unknown.esrk, Some(key(1)));
        a.delete(unknown.id, None);
        pass(1000, &[&a, &b]).await;
    }
    assert_eq!(free(&a), 1);
    sync(&a, &b);
    pass(1, &[&a, &b]).await;
    sync(&a, &b);
    pass(2, &[&a, &b]).await;
    assert_eq!((free(&a), found(&b, by_key(known.esrk))), (2, Err("nothing")));
}

#[tokio::test(start_paused = true)]
async fn bids_at_a_mate_that_is_cut_off_keep_a_call_from_expiring() {
    let [a, b] = pair();
    let told = issue(&a, 0);
    sync(&a, &b);
    for _ in 0..3 {
        pass(1000, &[&a, &b]).await;
        b.lookup().bid(call_of(&b, by_key(told.esrk)).ok().as_ref(), told.esrk);
    }
    assert_eq!((free(&a), found(&a, by_key(told.esrk))), (1, Err("nothing")));
    sync(&a, &b);
    assert!(is_live(&a, by_key(told.esrk)));
}

#[tokio::test(start_paused = true)]
async fn a_reserved_key_is_never_issued() {
    let calls = alone();
    let pool = KeyPool { psap: "Ottawa".into(), first: key(0), last: key(1), default_key: None };
    calls.install_pools(&[Arc::new(pool)], &[key(0)]);
    assert_eq!([0, 1].map(|n| issue(&calls, n).esrk), [Some(key(1)), None]);
}
