use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use gmlc::harness::{Bid, Failure, Time};

use crate::rig::*;

pub fn slir(id: &str, numbers: impl IntoIterator<Item = String>) -> String {
    let msids: String = numbers.into_iter().map(|number| format!("<msid>{number}</msid>")).collect();
    format!(
        "<svc_init><hdr><client><id>{id}</id><pwd>{PASSWORD}</pwd></client></hdr><slir><msids>{msids}</msids></slir></svc_init>"
    )
}

pub fn elir() -> String {
    ali("ali", PASSWORD).write(&Bid::initial(NUMBER, EAST))
}

/// A paused clock cannot show this, as it stands still between two readings.
#[test]
fn a_query_with_nothing_to_wait_for_does_not_wait_out_its_timer() {
    let site = Site::new();
    let node = site.serving("");
    let (bid, asked) = (Bid::initial(NUMBER, EAST), std::time::Instant::now());
    assert_eq!(node.ask_as("ali", PASSWORD, &bid), Ok(SECTOR_M));
    assert!(asked.elapsed().as_secs() + 2 < bid.timer.as_secs());
}

#[test]
fn a_backend_that_comes_and_goes_gives_its_fix_or_the_sector() {
    let (site, port) = (Site::new(), free_port());
    let node = site.serving(&backend(format!("http://127.0.0.1:{port}/")));
    assert_eq!((node.ask("6135550101"), node.metric("gmlc_backend_up", &[])), (Ok(SECTOR_M), 0.0));
    assert_eq!(node.ask_as("ali", PASSWORD, &Bid::initial("6135550102", "6135110099")), Err(1));

    let server = upstream(port, script(0, Ok(100.0)));
    node.await_metric("gmlc_backend_up", &[], 1.0);
    assert_eq!(
        (node.ask("6135550103"), node.ask_as("ali", PASSWORD, &Bid::heartbeat()), server.positionings()),
        (Ok(100), Err(4), 1)
    );
    let results = ["located", "sector", "failed"].map(|result| node.metric("gmlc_requests_total", &[result]));
    assert_eq!((results, node.metric("gmlc_heartbeats_total", &["ali"])), ([1.0; 3], 1.0));
    for secret in [PASSWORD, "upstream-password", "555010", "45.42"] {
        assert!(!(node.log() + &node.metrics()).contains(secret), "{secret}");
    }
}

#[test]
fn a_commercial_client_gets_a_hundred_of_its_own_subscribers_and_no_emergency() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let node = site.serving(&backend(server.url()));
    let numbers = (0..99).map(|n| format!("161355501{n:02}")).chain(["14165550100".to_owned()]);
    let answer = http(node.ali, "POST /", &[], &slir("fleet", numbers)).body;
    assert_eq!(
        (answer.matches("<pd>").count(), answer.matches(r#"resid="202""#).count(), server.positionings()),
        (99, 1, 99)
    );
    assert!(
        http(node.ali, "POST /", &[], &slir("fleet", (0..101).map(number)))
            .body
            .contains(r#"<slia ver="3.2.0"><result resid="104">"#)
    );
    assert!(http(node.ali, "POST /", &[], &slir("operator", [NUMBER.to_owned()])).body.contains(r#"resid="3""#));
    assert_eq!(node.ask_as("fleet", PASSWORD, &Bid::initial(NUMBER, EAST)), Err(3));
}

#[test]
fn a_client_that_half_closes_is_answered_over_both_ip_versions() {
    let (site, port, server) = (Site::new(), free_port(), upstream(0, script(100, Ok(100.0))));
    let node = site
        .node("a", &backend(server.url()))
        .with("GMLC_LISTEN__ALI", format!("['127.0.0.1:{port}', '[::1]:{port}']"));
    let _node = node.provisioned().started();
    for address in ["127.0.0.1", "::1"] {
        let mut stream = TcpStream::connect((address, port)).unwrap();
        stream
            .write_all(
                request("POST /any/path", &["Content-Type: application/x-www-form-urlencoded"], &elir()).as_bytes(),
            )
            .unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        assert!(Response::read(stream).body.contains("<radius>100</radius>"), "{address}");
    }
}

#[test]
fn a_canadian_answer_closes_the_connection_unless_the_ali_asks_to_keep_it() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    node.add_client("112 --class emergency --profile etsi");
    let node = node.started();
    let post =
        |header: &str, body: &str| format!("POST / HTTP/1.1\r\n{header}Content-Length: {}\r\n\r\n{body}", body.len());
    for (header, body, answers) in [
        ("", elir(), 1),
        ("", elir().replace(PASSWORD, "wrong"), 1),
        ("Connection: TE, Keep-Alive\r\n", elir(), 2),
        ("", elir().replace("<id>ali<", "<id>112<"), 2),
        ("", slir("fleet", [NUMBER.to_owned()]), 2),
    ] {
        let (mut stream, mut text) = (connect(1, node.ali).unwrap(), String::new());
        stream.write_all((post(header, &body) + &post("Connection: close\r\n", &body)).as_bytes()).unwrap();
        stream.read_to_string(&mut text).unwrap();
        assert_eq!(text.matches("</svc_result>").count(), answers, "{header}{body}");
    }
}

#[test]
fn an_error_carries_the_time_of_the_attempt() {
    let (site, server) = (Site::new(), upstream(0, script(2000, Err(Failure::AbsentSubscriber))));
    let node = site.serving(&backend(server.url()));
    let answer = http(node.ali, "POST /", &[], &elir().replace(EAST, "6135110099")).body;
    let answered = Time::from_millis(jiff::Timestamp::now().as_millisecond());
    let stated = answer.split_once("</time></poserr>").map(|(before, _)| &before[before.len() - 14..]).unwrap();
    assert!(answered.since(Time::from_compact(stated, 0).unwrap()).as_secs() >= 2, "{answer}");
}

#[test]
fn a_stop_finishes_the_query_in_hand_and_audits_it() {
    let (site, server) = (Site::new(), upstream(0, script(1000, Ok(100.0))));
    let mut node = site.serving(&backend(server.url()));
    let port = node.ali;
    let asked = std::thread::spawn(move || http(port, "POST /", &[], &elir()));
    eventually("the query is in hand", || server.positionings() == 1);
    node.stop();
    assert!(asked.join().unwrap().body.contains("<radius>100</radius>"));
    let records = node.audit(&format!("--number {NUMBER}"));
    assert!(
        matches!(&records[..], [only] if only["query"]["outcome"]["located"]["circle"]["radius_m"] == 100.0),
        "{records:?}"
    );
}

#[test]
fn a_stop_audits_the_backends_last_fix_though_no_query_delivered_it() {
    let (site, server) = (Site::new(), upstream(0, script(2000, Ok(100.0))));
    let mut node = site.serving(&backend(server.url()));
    let port = node.ali;
    let asked = std::thread::spawn(move || http(port, "POST /", &[], &elir()));
    eventually("the query is in hand", || server.positionings() == 1);
    node.handset(NUMBER, CALLER, 12, "");
    asked.join().unwrap();
    eventually("the fix is in", || node.metric("gmlc_backend_requests_total", &["fix"]) == 1.0);
    node.stop();
    let records = node.audit(&format!("--number {NUMBER}"));
    let fixes = records.iter().flat_map(|record| [&record["fix"]["fix"], &record["query"]["outcome"]["located"]]);
    assert_eq!(fixes.filter(|fix| fix["source"]["network"] == "smlc").count(), 1, "{records:?}");
}

#[test]
fn the_query_command_shows_the_answer_and_fails_without_a_position() {
    let (site, server) = (Site::new(), upstream(0, script(0, Err(Failure::AbsentSubscriber))));
    let node = site.serving(&backend(server.url()));
    let query = format!("query {} --id ali --number {NUMBER}", node.url());
    assert!(
        node.cli(&format!("{query} --esrd {EAST}"))
            .contains("The call centre sees: within 1290 m of 45.42150, -75.68311")
    );
    assert!(node.cli(&format!("{query} --esrd {EAST} --raw")).starts_with("<?xml"));
    let failed = node.attempt(&query);
    assert!(!failed.ok && failed.out.contains("result 5, ABSENT SUBSCRIBER"), "{failed:?}");
}

#[test]
fn the_demo_plays_every_scene_outside_the_checkout() {
    let folder = tempfile::tempdir().unwrap();
    let shown =
        run(std::process::Command::new(env!("CARGO_BIN_EXE_gmlc")).args(["demo", "--once"]).current_dir(&folder));
    let radii: Vec<&str> =
        shown.split("The call centre sees: within ").skip(1).map(|rest| rest.split(' ').next().unwrap()).collect();
    assert_eq!(radii, ["131", "12", "273", "1290", "182", "77", "30", "246"], "{shown}");
    assert!(shown.contains("300, send it to sip:gatineau@esrp.example"), "{shown}");
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}
