//! One node's calls, or two nodes', on a paused clock.

mod any_order;
mod bearers;
mod keys;
mod legs;
mod limits;
mod matching;
mod storage;
mod strays;
mod ten_digits;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::advance;

use super::*;
use crate::geo::{Circle, Confidence, Point, Shape};
use crate::host::{Machine, clock};
use crate::model::{
    Account, Call, Digits, Fix, Identity, KeyPool, Numbering, Place, Reporter, Route, ServingNode, Sought, Source,
    Step, Target, Token,
};

const NUMBER: &str = "6135550123";
const SUBSTITUTE: &str = "9115550100";
/// The first two are neighbours, and the third is far from both.
const EAST: &str = "6135110001";
const WEST: &str = "6135110002";
const FAR: &str = "6135110009";

fn node_with(name: &str, half: Half, settings: Settings) -> Arc<Calls> {
    node_on(name, half, settings, Machine::real())
}

fn node_on(name: &str, half: Half, settings: Settings, machine: Machine) -> Arc<Calls> {
    let calls = Calls::new(name.into(), half, settings, Numbering::default(), Arc::new(machine));
    let pool = KeyPool { psap: "Ottawa".into(), first: key(0), last: key(3), default_key: Some(key(99)) };
    calls.install_pools(&[Arc::new(pool)], &[]);
    calls.exchange().meet(Some(Token::default()));
    Arc::new(calls)
}

fn alone() -> Arc<Calls> {
    node_with("a", Half::Both, Settings::default())
}

fn pair() -> [Arc<Calls>; 2] {
    [("a", Half::Lower), ("b", Half::Upper)].map(|(name, half)| node_with(name, half, Settings::default()))
}

fn key(n: u64) -> Digits {
    Digits::new(6_135_118_000 + n, 10).unwrap()
}

fn who(number: &str, imei: u32) -> Identity {
    let imei = (imei > 0).then(|| Digits::new(49_015_420_000_000 + u64::from(imei), 14).unwrap());
    Identity { number: Numbering::default().number(number), imsi: None, imei }
}

fn feed(identity: Identity, esrd: &str) -> Account {
    let place = Place { psap: Some("OTTAWA".into()), ..Place::of_esrd(esrd.parse().ok()) };
    Account { reporter: Reporter::Feed, identity, place, ..Account::default() }
}

fn with_id(id: &str, account: Account) -> Account {
    Account { reference: Some(Token::of_text(id)), ..account }
}

/// A SIP call from one of the devices that have `NUMBER`.
fn from_device(device: u32) -> Account {
    with_id(&device.to_string(), Account { reporter: Reporter::Sip, ..feed(who(NUMBER, device), EAST) })
}

fn core(identity: Identity, mme: &str) -> Account {
    let serving = Some(ServingNode::Mme { host: mme.into(), realm: "test".into() });
    Account { reporter: Reporter::Core, identity, serving, ..Account::default() }
}

fn upstream(identity: Identity, esrd: &str, esrk: u64) -> Account {
    Account { reporter: Reporter::Upstream, esrk: Some(key(esrk)), ..feed(identity, esrd) }
}

fn begin(calls: &Calls, account: Account) -> Routed {
    let (takes_key, told) = (account.reporter.takes_key(), calls.tell(Step::Origination, account));
    let route = Route { psap: told.call.as_ref().and_then(|call| call.caller.origin.psap.clone()), ..Route::default() };
    if takes_key {
        calls.route(&told, route, false)
    } else {
        Routed { id: told.id, uri_token: told.uri_token, call: told.call, ..Routed::default() }
    }
}

fn fix(source: Source, radius_m: f64) -> Fix {
    let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m });
    Fix::new(source, shape, Confidence::NINETY, clock::now(), clock::now()).unwrap()
}

fn report(calls: &Calls, identity: Identity, radius_m: f64) -> Filed {
    calls.report(identity, false, fix(Source::Handset, radius_m))
}

fn by_number(number: &str, esrd: &str) -> Target {
    Target {
        identity: who(number, 0),
        maybe_cut: Target::may_be_cut(number),
        esrd: esrd.parse().ok(),
        ..Target::default()
    }
}

fn by_key(esrk: Option<Digits>) -> Target {
    Target { esrk, ..Target::default() }
}

fn call_of(calls: &Calls, target: Target) -> Result<Call, &'static str> {
    let is_far = |esrd: Digits| esrd.to_string() == FAR;
    match calls.lookup().find(&target, &|call, esrd| Some(is_far(call.caller.origin.sector()?) == is_far(esrd))) {
        Found::Call(call) => Ok(call),
        Found::Ended(_) => Err("ended"),
        Found::Ambiguous => Err("ambiguous"),
        Found::Nothing => Err("nothing"),
    }
}

/// The radii of the fixes that a query would be given.
fn found(calls: &Calls, target: Target) -> Result<Vec<u32>, &'static str> {
    call_of(calls, target).map(|call| radii(&call))
}

fn radii(call: &Call) -> Vec<u32> {
    call.caller.fixes.iter().chain(&call.caller.unproven).map(|fix| fix.circle.radius_m as u32).collect()
}

fn is_live(calls: &Calls, target: Target) -> bool {
    call_of(calls, target).is_ok_and(|call| call.released.is_none())
}

/// Lets time go by, with the sweeps that a node does.
async fn pass(seconds: u64, nodes: &[&Calls]) {
    for _ in 0..seconds {
        advance(Duration::from_secs(1)).await;
        nodes.iter().for_each(|calls| calls.sweep());
    }
}

/// Does what the mate link does, in both directions.
fn sync(a: &Calls, b: &Calls) {
    for (from, to) in [(a, b), (b, a)] {
        while from.exchange().backlog().is_some() {
            let parcel = from.exchange().next_parcel();
            let ids = parcel.ids();
            from.exchange().acknowledged(Token::default(), &ids, &to.exchange().receive(parcel));
        }
        to.exchange().catch_up(to.now());
    }
}
