//! The desk's searches and the yearly reports, on a year's audit trail.

use std::time::{Duration, Instant};

use gmlc::harness::{AuditRow, Digits, Entry, Name, Record, Store, Time, Token};

use crate::rig::*;
use crate::traffic::await_shipping;

const RECORDS: usize = 10_000_000;
const YEAR: Duration = Duration::from_secs(365 * 86_400);
const CALLERS: usize = 1_000_000;
const PSAPS: usize = 200;
const KEYS: usize = 10_000;

fn caller_of(call: usize) -> String {
    let n = call % CALLERS;
    format!("1{}555{:04}", 200 + n / 10_000, n % 10_000)
}

fn key_of(call: usize) -> String {
    format!("613511{:04}", call % KEYS)
}

/// The records of one real call: its origination, route, fix, bid and release.
fn one_call(site: &Site) -> (Node, Vec<Record>) {
    let mut node = site.node("a", "").provisioned().routing().started();
    let call = node.begin_call(NUMBER);
    node.handset(NUMBER, CALLER, 20, "");
    assert_eq!(node.ask(NUMBER), Ok(20));
    node.release(&call);
    await_shipping(&node);
    node.stop();
    let records = node.audit(&format!("--number {NUMBER}")).into_iter().map(serde_json::from_value);
    (node, records.collect::<Result<_, _>>().unwrap())
}

/// Gives a record to another call, with its own caller, key and PSAP.
fn reassign(entry: &mut Entry, call: usize) {
    let id: Token = format!("{:032x}", (call as u128 + 1).wrapping_mul(u128::MAX / 0x9e37_79b9)).parse().unwrap();
    let [number, esrk] = [caller_of(call), key_of(call)].map(|digits| digits.parse::<Digits>().ok());
    let psap = Some(Name::from(format!("PSAP-{}", call % PSAPS)));
    match entry {
        Entry::Call(event) => (event.id, event.identity.number, event.esrk, event.psap) = (id, number, esrk, psap),
        Entry::Route(route) => {
            (route.id, route.identity.number, route.esrk, route.route.psap) = (id, number, esrk, psap)
        }
        Entry::Fix(fix) => (fix.call, fix.identity.number) = (Some(id), number),
        Entry::Query(query) => (query.call, query.target.identity.number, query.routed_to) = (Some(id), number, psap),
        other => panic!("{other:?} is no part of a call"),
    }
}

fn fill(site: &Site, mut records: Vec<Record>, start: Time) -> usize {
    let (mut db, calls) = (wait(Store::at(&site.database).unwrap().connect()).unwrap(), RECORDS / records.len());
    let mut rows = Vec::new();
    for call in 0..calls {
        let began = start + YEAR.mul_f64(call as f64 / calls as f64);
        for (place, record) in records.iter_mut().enumerate() {
            (record.id, record.at) = (call as i64, began + Duration::from_secs(2 * place as u64));
            reassign(&mut record.entry, call);
            rows.push(AuditRow::of(record).unwrap());
        }
        if rows.len() >= 250_000 || call + 1 == calls {
            wait(db.add_audit(&std::mem::take(&mut rows))).unwrap();
        }
    }
    calls
}

pub fn ten_million_records() {
    let site = Site::new();
    let (node, records) = one_call(&site);
    let (end, began) = (records[0].at - Duration::from_secs(86_400), Instant::now());
    let calls = fill(&site, records, end - YEAR);
    println!("{RECORDS} records of {calls} calls were written in {:.0?}", began.elapsed());

    let day = format!("--since {} --until {}", end - YEAR / 2, end - YEAR / 2 + Duration::from_secs(86_400));
    let year = format!("--since {} --until {end}", end - YEAR);
    for line in [
        format!("calls --json --number +{}", caller_of(calls / 3)),
        format!("calls --json --esrk {}", key_of(calls / 3)),
        format!("calls --json --psap PSAP-7 {day}"),
        format!("report calls --csv {year}"),
        format!("report accuracy --csv {year}"),
        format!("report routing --csv {year}"),
        format!("report outages --csv {year}"),
    ] {
        let (began, output) = (Instant::now(), node.cli(&line));
        let gist = if line.starts_with("report") { output.lines().nth(1).unwrap_or_default() } else { "" };
        println!("{line}: {:.2?}, {} lines {gist}", began.elapsed(), output.lines().count());
    }
}
