use std::io::{Read, Write};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::mlp::{elir, slir};
use crate::rig::*;

fn cap(node: &Node, resource: Resource, limit: u64) {
    prlimit(Pid::from_raw(node.pid() as i32), resource, Rlimit { current: Some(limit), maximum: Some(limit) }).unwrap();
}

#[test]
fn each_limit_on_a_request_is_refused_by_name_and_costs_little_memory() {
    let site = Site::new();
    let node = site.serving("");
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    let resident = || node.metric("process_resident_memory_bytes", &[]);
    let before = resident();

    let padded = |size: usize| elir() + &" ".repeat(size - elir().len());
    let laughs = (1..30).fold("<!DOCTYPE a [<!ENTITY e0 'lol'>".to_owned(), |text, n| {
        text + &format!("<!ENTITY e{n} '&e{0};&e{0};'>", n - 1)
    });
    for (body, status, expected) in [
        (padded(65_536), 200, "<radius>"),
        (padded(65_537), 413, "larger than 64 KiB"),
        (padded(3 << 20), 413, "larger than 64 KiB"),
        ("<a>".repeat(20_000), 200, "nested more than 32 levels"),
        (laughs + "]><svc_init>&e29;</svc_init>", 200, "uses an entity"),
        (elir().replace("</msid>", "</msid><msid type='MSISDN'>6135550124</msid>"), 200, r#"resid="104""#),
    ] {
        let response = http(node.ali, "POST /", &[], &body);
        assert!(response.status == status && response.body.contains(expected), "{expected}: {response:?}");
    }
    let mut endless = connect(1, node.ali).unwrap();
    endless.write_all(b"POST / HTTP/1.0\r\nContent-Length: 9000000000\r\n\r\n").unwrap();
    assert_eq!(Response::read(endless).status, 413);
    assert_eq!(http(node.ali, "POST /", &[&format!("X: {}", "x".repeat(70_000))], "").status, 431);
    assert_eq!(node.tell("POST /v1/calls", " ".repeat(65_537)).status, 413);
    assert!(resident() - before < 30e6);
}

#[test]
fn stalled_strangers_cannot_keep_an_ali_out() {
    let site = Site::new();
    let node = site.node("a", "[limits]\nconnections = 20\nconnections_per_source = 5").provisioned();
    node.cli("client update ali --allow 127.0.0.1");
    let node = node.started();
    let stalled: Vec<_> = (2..12).flat_map(|host| [host; 8]).map(|host| connect(host, node.ali).unwrap()).collect();
    node.await_metric("gmlc_connections_refused_total", &["ali"], 60.0);
    assert_eq!(stalled.last().unwrap().read(&mut [0]).unwrap(), 0);
    let _more_than_a_stranger_gets: Vec<_> = (0..30).map(|_| connect(1, node.ali).unwrap()).collect();
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    assert!(node.log().matches("refused a connection").count() <= 7);
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let site = Site::new();
    let node = site.serving("");
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    cap(&node, Resource::Nofile, 100);
    let hogs: Vec<_> = (0..150).map(|_| connect(1, node.ali).unwrap()).collect();
    eventually("the node has run out", || node.log().contains("cannot accept connections"));
    drop(hogs);
    assert_eq!(node.ask("6135550124"), Ok(SECTOR_M));
    eventually("the query is audited", || node.audit("--number 6135550124").len() == 1);
}

#[test]
fn a_flood_of_refusals_is_counted_and_fills_neither_log_nor_audit_trail() {
    let site = Site::new();
    let mut node = site.serving("");
    for _ in 0..2000 {
        assert!(http(node.ali, "POST /", &[], "not XML").body.contains(r#"resid="106""#));
    }
    let unaudited = node.metric("gmlc_refusals_unaudited_total", &[]) as usize;
    node.stop();
    let audited = node.audit("").iter().filter(|record| record["query"]["outcome"]["refused"] == "malformed").count();
    assert!(
        audited + unaudited == 2000 && audited < 700 && node.log().matches("refused a request").count() < 30,
        "{audited} and {unaudited}"
    );
}

#[test]
fn commercial_clients_keep_to_their_rate_and_their_listener() {
    let (site, port) = (Site::new(), free_port());
    let node = site.node("a", "").with("GMLC_LISTEN__COMMERCIAL", format!("127.0.0.1:{port}")).provisioned();
    node.cli("client update fleet --rate 1");
    let node = node.started();
    let hundred = slir("fleet", (0..100).map(|n| format!("161355501{n:02}")));
    assert!(http(node.ali, "POST /", &[], &hundred).body.contains(r#"resid="3""#));
    assert!(http(port, "POST /", &[], &elir()).body.contains(r#"resid="3""#));
    let shed = || http(port, "POST /", &[], &hundred).body.matches(r#"resid="101""#).count();
    assert!(matches!((shed(), shed()), (0, 50..)));
}
