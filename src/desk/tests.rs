use super::collator::{Collator, collate};
use super::locate::{Denial, admit};
use super::*;
use crate::geo::{Circle, Confidence, Point, Shape};
use crate::model::{
    Asker, CallEvent, Class, Client, Entry, Failure, Fix, FixRecord, Identity, MayLocate, Numbering, Outcome, Password,
    Protocol, QueryRecord, Record, Source, Target, Time, Token, Verdict,
};
use crate::store::Mark;

const NUMBER: &str = "6135550123";

fn at(seconds: i64) -> Time {
    Time::from_millis(1_800_000_000_000 + seconds * 1000)
}

fn who(number: &str) -> Identity {
    Identity::of_number(Numbering::default().number(number).unwrap())
}

fn id(n: u8) -> Option<Token> {
    (n > 0).then_some(Token([n; 16]))
}

fn fix(source: Source, radius_m: f64) -> Fix {
    let shape = Shape::Circle(Circle { centre: Point { latitude: 45.0, longitude: -75.0 }, radius_m });
    Fix::new(source, shape, Confidence::NINETY, at(0), at(0)).unwrap()
}

fn event(call: u8, released: bool, number: &str) -> Entry {
    let best = Some(fix(Source::Sector, 2000.0));
    Entry::Call(CallEvent { id: Token([call; 16]), released, identity: who(number), best, ..Default::default() }.into())
}

fn query(class: Class, call: u8, outcome: Outcome) -> QueryRecord {
    let target = Target { identity: who(NUMBER), ..Target::default() };
    QueryRecord { call: id(call), target, ..QueryRecord::new(Protocol::Mlp, Some(class), Asker::default(), outcome) }
}

fn bid(call: u8) -> Entry {
    Entry::Query(query(Class::Emergency, call, Outcome::Failed(Failure::TimedOut)).into())
}

fn report(call: u8, radius_m: f64, verdict: Option<Verdict>) -> Entry {
    let fix = fix(Source::Handset, radius_m);
    Entry::Fix(FixRecord { call: id(call), identity: who(NUMBER), esrd: None, fix, verdict, best: None }.into())
}

fn records(entries: Vec<(i64, &str, Entry)>) -> Vec<Record> {
    let record = |((seconds, node, entry), id): ((i64, &str, Entry), i64)| Record {
        at: at(seconds),
        id,
        node: node.into(),
        entry,
    };
    entries.into_iter().zip(1..).map(record).collect()
}

/// The bids and the best radius of each call.
fn calls(entries: Vec<(i64, &str, Entry)>) -> Vec<(usize, u32)> {
    let calls = Search::default().among(records(entries), &Numbering::default());
    calls.iter().map(|call| (call.bids.len(), call.position().map_or(0, |best| best.radius_m))).collect()
}

#[test]
fn a_failover_is_one_call_and_a_redial_is_two() {
    let start = |call| event(call, false, NUMBER);
    assert_eq!(calls(vec![(0, "a", start(1)), (5, "b", start(2)), (9, "b", bid(2))]), [(1, 2000)]);
    assert_eq!(calls(vec![(0, "a", start(1)), (600, "b", bid(0))]), [(1, 2000)]);
    assert_eq!(calls(vec![(0, "a", bid(0)), (1, "a", start(1))]), [(1, 2000)]);
    assert_eq!(calls(vec![(0, "a", start(1)), (5, "a", start(2)), (9, "b", bid(2))]), [(0, 2000), (1, 2000)]);
    assert_eq!(calls(vec![(0, "a", start(1)), (3, "a", event(1, true, NUMBER)), (5, "b", start(2))]).len(), 2);
    assert_eq!(calls(vec![(0, "a", bid(0)), (1700, "a", bid(0)), (3600, "a", bid(0))]), [(2, 0), (1, 0)]);
}

#[test]
fn a_bid_to_both_nodes_is_one_and_other_queries_are_none() {
    assert_eq!(calls(vec![(0, "a", bid(1)), (0, "b", bid(1)), (1, "a", bid(1)), (1, "a", bid(1))]), [(3, 0)]);
    let located = || Outcome::Located(fix(Source::Handset, 9.0));
    let (commercial, test) =
        (query(Class::Commercial, 0, located()), QueryRecord { test: true, ..query(Class::Emergency, 0, located()) });
    assert_eq!(calls(vec![(0, "a", Entry::Query(commercial.into())), (1, "a", Entry::Query(test.into()))]), []);
}

#[test]
fn the_best_position_is_the_last_that_passed_the_checks_and_outlasts_the_sector() {
    let (start, end) = (|| event(1, false, NUMBER), || event(1, true, NUMBER));
    let (good, wild) = (report(1, 9.0, Some(Verdict::Chosen)), report(1, 5.0, Some(Verdict::OutsideServingArea)));
    assert_eq!(calls(vec![(0, "a", start()), (1, "a", good), (2, "a", wild), (900, "a", end())]), [(0, 9)]);
    assert_eq!(
        calls(vec![(0, "a", report(0, 5.0, None)), (1, "a", start()), (2, "a", report(0, 6.0, None))]),
        [(0, 2000)]
    );
}

#[test]
fn a_lone_handset_report_is_found_by_its_number_and_counts_as_no_call() {
    let lone = || records(vec![(0, "a", report(0, 9.0, None))]);
    let [call] = &Search::by(Mark::Number(who(NUMBER).number.unwrap())).among(lone(), &Numbering::default())[..] else {
        panic!()
    };
    assert!(!call.confirmed && call.is_located() && Search::default().among(lone(), &Numbering::default()).is_empty());
}

#[test]
fn calls_come_out_as_they_close_and_leave_nothing_behind() {
    let all = records((0..200).map(|n| (n * 600, "a", event(1 + (n / 2) as u8, n % 2 == 1, NUMBER))).collect());
    let (mut collator, mut closed) = (Collator::new(Numbering::default()), 0);
    for record in all {
        collator.push(record);
        closed += std::iter::from_fn(|| collator.pop(false)).count();
    }
    assert_eq!((closed, std::iter::from_fn(|| collator.pop(true)).count()), (98, 2));
}

#[test]
fn an_operator_locates_only_whom_it_may() {
    let (numbering, password) =
        (Numbering::default(), Password { id: "".into(), hash: String::new(), created: at(0), ends: None });
    let look = |may_locate, number: &str, count: u8, hours: i64| {
        let client = Client { may_locate, ..Client::new("desk".into(), Class::Operator, password.clone()) };
        let calls =
            collate(records((1..=count).map(|call| (0, "a", event(call, false, number))).collect()), &numbering);
        admit(&client, (who(number).number.unwrap(), &numbering), &calls, at(hours * 3600)).map(|()| !calls.is_empty())
    };
    assert_eq!(look(MayLocate::Nobody, NUMBER, 1, 1), Err(Denial::NotAllowed));
    assert_eq!([1, 25].map(|hours| look(MayLocate::Callers, NUMBER, 2, hours)), [Ok(true), Err(Denial::NoCaller)]);
    assert_eq!([0, 1].map(|count| look(MayLocate::Anyone, NUMBER, count, 25)), [Ok(false), Ok(true)]);
    assert_eq!([1, 2].map(|count| look(MayLocate::Callers, "9115550100", count, 1)), [Ok(true), Err(Denial::Shared)]);
}
