//! What a call's messages and a bid cost once many callers have had its key or number. No socket or disk is involved.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "this is a benchmark, and its inputs are literals")]

use std::hint::black_box;
use std::time::{Duration, Instant};

use gmlc::harness::*;

const SAMPLES: u64 = 300;

/// What the `n`th caller's reporter says.
type Story = fn(u64) -> Account;

fn digits(value: u64) -> Option<Digits> {
    Digits::parse(&value.to_string())
}

fn account(reporter: Reporter, number: u64) -> Account {
    let (identity, place) =
        (Identity { number: digits(number), ..Identity::default() }, Place::of_esrd(digits(6_135_110_001)));
    Account { reporter, identity, place, ..Account::default() }
}

fn default_key(n: u64) -> Account {
    Account {
        esrk: digits(6_135_550_190),
        ..account(Reporter::Upstream, 12_005_550_100 + n / 100 * 10_000_000 + n % 100)
    }
}

fn label(n: u64) -> Account {
    let account = account(Reporter::Feed, 19_115_550_100);
    Account { identity: Identity { imei: digits(49_015_420_000_000 + n), ..account.identity }, ..account }
}

fn label_alone(_: u64) -> Account {
    account(Reporter::Feed, 19_115_550_100)
}

fn redial(n: u64) -> Account {
    Account { reference: Some(Token::of_text(&n.to_string())), ..account(Reporter::Feed, 16_135_550_123) }
}

/// Plays one call, and gives the time of its origination and release, and that of a bid between them.
fn play(calls: &Calls, account: Account) -> [Duration; 2] {
    let target = match account.esrk {
        Some(_) => gmlc::harness::Target { esrk: account.esrk, ..Default::default() },
        None => gmlc::harness::Target {
            identity: Identity { imei: None, ..account.identity },
            esrd: account.place.esrd,
            ..Default::default()
        },
    };
    let began = Instant::now();
    let leg = calls.tell(Step::Origination, account.clone()).id;
    let asked = Instant::now();
    black_box(calls.lookup().find(&target, &|_, _| None));
    let bid = asked.elapsed();
    match account.reporter {
        Reporter::Upstream => drop(calls.tell(Step::Release, account)),
        _ => drop(calls.delete(leg, None)),
    }
    [began.elapsed() - bid, bid]
}

fn after(holders: u64, story: Story) -> Calls {
    let calls = Calls::new("a".into(), Half::Both, Default::default(), Numbering::default(), Machine::real().into());
    for n in 0..holders {
        play(&calls, story(n));
    }
    calls
}

fn medians(samples: impl Iterator<Item = [Duration; 2]>) -> [Duration; 2] {
    let mut samples = Vec::from_iter(samples);
    [0, 1].map(|part| {
        samples.sort_by_key(|sample| sample[part]);
        samples[samples.len() / 2][part]
    })
}

fn main() {
    println!("{:32} {:>24} {:>24}", "after 10, and 10,000, holders of", "origination and release", "bid");
    let stories: [(&str, Story); 4] = [
        ("an upstream key", default_key),
        ("a label, with IMEIs", label),
        ("a label alone", label_alone),
        ("one real number", redial),
    ];
    for (name, story) in stories {
        let few = medians((0..SAMPLES).map(|_| play(&after(10, story), story(10))));
        let busy = after(10_000, story);
        let many = medians((0..SAMPLES).map(|n| play(&busy, story(10_000 + n))));
        println!("{name:32} {:>11.1?} {:>12.1?} {:>11.1?} {:>12.1?}", few[0], many[0], few[1], many[1]);
    }
}
