use std::net::Ipv4Addr;
use std::process::Command;

use gmlc::harness::esp::{ErrorCode, Key, PositionResult, Problem, Report, Request, RequestType, Response};
use gmlc::harness::{E2Host, Failure};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::rig::*;

const POOL: &str = "esrk_first,esrk_last,psap,esrk_default\n6135118000,6135118003,Ottawa,6135118099\n";

fn ali_host() -> (TcpListener, String) {
    let listener = wait(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
    let config = format!(
        "[[e2.ali]]\nname = 'host'\naddress = 'localhost:{}'\nsource_address = '127.0.0.7'\n",
        listener.local_addr().unwrap().port()
    );
    (listener, config)
}

fn accept(listener: &TcpListener) -> E2Host {
    let (stream, from) = wait(listener.accept()).unwrap();
    assert_eq!(from.ip().to_string(), "127.0.0.7");
    E2Host::new(stream)
}

fn request(request_type: RequestType, key: Key) -> Request {
    Request { esme_id: "10".into(), request_type, key }
}

fn by_key(call: &Value) -> Key {
    Key { esrk: call["esrk"].as_str().unwrap().parse().ok(), ..Key::default() }
}

fn by_number() -> Key {
    Key { callback: NUMBER.parse().ok(), esrd: EAST.parse().ok(), ..Key::default() }
}

fn report(host: &mut E2Host, request_type: RequestType, key: Key) -> Report {
    match wait(host.ask(&request(request_type, key))).unwrap().0 {
        Response::Result(report) => *report,
        other => panic!("{other}"),
    }
}

#[test]
fn a_call_is_followed_by_its_key_from_start_to_release() {
    let (site, (listener, link)) = (Site::new(), ali_host());
    let node = site
        .node("a", &format!("[e2]\ncompany_id = 'WSP01'\naltitude = true\nsector_zero_uncertainty = true\n{link}"))
        .provisioned();
    node.cli(&format!("esrk import {}", site.write("pool.csv", POOL)));
    let node = node.started();
    let host = &mut accept(&listener);
    let call = node
        .tell(
            "POST /v1/calls",
            json!({"callback": "+447700900123", "imsi": "001010000000001", "min": "6135550999", "esrd": EAST}),
        )
        .json();

    let first = report(host, RequestType::Initial, by_key(&call));
    assert_eq!(first.position.map(|position| (position.source, position.radius_m)), Some((6, 0.0)));
    assert_eq!(
        [first.callback, first.esrd, first.imsi, first.min].map(|digits| digits.unwrap().to_string()),
        ["447700900123", EAST, "001010000000001", "6135550999"]
    );
    assert!(first.international && !report(host, RequestType::Initial, by_number()).international);
    assert_eq!(
        [first.company_id, first.description].map(Option::unwrap),
        ["WSP01", "<MCN>Ottawa</MCN><STA>ON</STA><LOC>Centretown east</LOC>"]
    );
    let with_zeros = Key { esrd: "0000000000".parse().ok(), ..by_key(&call) };
    assert_eq!(report(host, RequestType::Initial, with_zeros).esrd, first.esrd);

    node.handset("%2B447700900123", CALLER, 12, "&location_altitude=70&location_vertical_accuracy=4");
    let position = report(host, RequestType::Updated, by_key(&call)).position.unwrap();
    assert_eq!(
        (position.source, position.radius_m.ceil(), position.height.map(|height| height.metres)),
        (0x10, 14.0, Some(70.0))
    );
    let by_mlp = node.cli(&format!("query {} --id ali --esrk {} --raw", node.url(), call["esrk"].as_str().unwrap()));
    assert!(
        by_mlp.contains(">447700900123</msid>")
            && by_mlp.contains("</pd><esrd>6135110001</esrd><esrk>6135118000</esrk>"),
        "{by_mlp}"
    );

    node.release(&call);
    let after = [RequestType::Updated, RequestType::Initial, RequestType::UpdatedOrLastKnown]
        .map(|each| report(host, each, by_key(&call)));
    let expected = [
        (PositionResult::CallerDisconnected, false),
        (PositionResult::Initial, true),
        (PositionResult::LastKnown, true),
    ];
    assert_eq!(after.map(|report| (report.result, report.position.is_some())), expected);
}

#[test]
fn no_key_is_issued_twice_by_a_pair_and_either_node_answers_for_it() {
    let (site, (listener, link)) = (Site::new(), ali_host());
    let [mut a, b] = site.pair(["", &link]);
    a.cli(&format!("esrk import {}", site.write("pool.csv", POOL)));
    [&a, &b].iter().for_each(|node| node.await_metric("gmlc_esrk_keys", &[], 2.0));
    eventually("the snapshot is written", || a.state_dir.join("key_pool.2.jsonl").exists());
    let first = a.begin_call(&number(0));
    // It restarts with no database and no mate to remind it.
    a.variables = vec![
        ("GMLC_DATABASE__URL", format!("postgres://127.0.0.1:{}/x", free_port())),
        ("GMLC_PAIR__MATE_URL", format!("http://127.0.0.1:{}", free_port())),
    ];
    a.start();
    let calls = [first, a.begin_call(&number(1)), a.begin_call(&number(2)), b.begin_call(&number(3))];
    assert_eq!(
        calls.each_ref().map(|call| call["esrk"].as_str().unwrap()),
        ["6135118000", "6135118001", "6135118099", "6135118002"]
    );
    assert_eq!(a.metric("gmlc_esrk_exhausted_total", &["OTTAWA"]), 1.0);

    b.await_metric("gmlc_mate_up", &[], 1.0);
    let host = &mut accept(&listener);
    assert_eq!(report(host, RequestType::Initial, by_key(&calls[1])).callback.unwrap().to_string(), number(1));
    assert_eq!(
        wait(host.ask(&request(RequestType::Initial, by_key(&calls[2])))).unwrap().0,
        Response::Error(ErrorCode::UnrecognizedKey)
    );
}

#[test]
fn answers_come_as_they_finish_and_faults_leave_the_link_up() {
    let (site, (listener, link), server) =
        (Site::new(), ali_host(), upstream(0, script(1500, Err(Failure::AbsentSubscriber))));
    let test_key = "[[e2.test_key]]\nesrk = '6135119999'\nlatitude = 45.42\nlongitude = -75.7\nradius_m = 100\n";
    let node = site.serving(&format!("[e2]\nesme_ids = ['10']\n{link}{test_key}{}", backend(server.url())));
    let host = &mut accept(&listener);
    let slow = request(RequestType::Initial, Key { esrd: None, ..by_number() });
    let stranger = Request { esme_id: "11".into(), ..slow.clone() };
    let test = request(RequestType::Test, Key { esrk: "6135119999".parse().ok(), ..Key::default() });
    let stream =
        [slow.write(1, 1), slow.write(1, 1), b"noise".to_vec(), stranger.write(2, 1), test.write(3, 1)].concat();
    wait(host.stream.write_all(&stream)).unwrap();
    let mut responses: Vec<(u8, String)> = (0..4)
        .map(|_| wait(host.receive()).unwrap())
        .map(|(to, response, _)| (to.transaction[3], response.to_string()))
        .collect();
    assert_eq!(responses.pop(), Some((1, "result 7 (Inactive)".to_owned())));
    responses.sort();
    let expected = [
        Response::Reject(Problem::DuplicateInvoke).to_string(),
        Response::Error(ErrorCode::Unauthorized).to_string(),
        "result 1 (Initial)".to_owned(),
    ];
    assert_eq!(responses, (1..).zip(expected).collect::<Vec<_>>());
    let as_esrd = report(host, RequestType::Test, Key { esrd: "6135119999".parse().ok(), ..by_number() });
    assert_eq!(as_esrd.position.map(|position| position.centre.longitude.round()), Some(-76.0));
    assert_eq!((server.positionings(), node.metric("gmlc_requests_total", &["e2", "emergency"])), (1, 1.0));
}

#[test]
fn a_silent_link_is_dropped_and_dialled_again() {
    let (site, (listener, link)) = (Site::new(), ali_host());
    let node = site.serving(&format!("[e2]\nheartbeat = '100ms'\nredial = '100ms'\n{link}"));
    assert_eq!(wait(accept(&listener).stream.read(&mut [0])).unwrap(), 0);
    assert_eq!(report(&mut accept(&listener), RequestType::Test, Key::default()).result, PositionResult::Test);
    drop(listener);
    node.await_metric("gmlc_e2_link_up", &["host"], 0.0);
    assert!(node.log().contains("5 heartbeats were missed"));
}

#[test]
fn the_query_command_plays_a_host_either_way_round_and_a_listening_link_takes_only_its_peers() {
    let (site, dialled, listening) = (Site::new(), free_port(), free_port());
    let node = site.serving(&format!("[e2]\nredial = '100ms'\n[[e2.ali]]\naddress = '127.0.0.1:{dialled}'\n[[e2.ali]]\nlisten = '127.0.0.1:{listening}'\npeers = ['127.0.0.1']"));
    for place in [dialled.to_string(), format!("{listening} --dial")] {
        let shown: Value = serde_json::from_str(
            &node.cli(&format!("query e2://127.0.0.1:{place} --number {NUMBER} --esrd {EAST} --json")),
        )
        .unwrap();
        assert_eq!(
            (&shown["phase"], &shown["radius_m"], &shown["callback"]),
            (&json!(1), &json!(1411), &json!(NUMBER))
        );
    }
    assert_eq!(connect(2, listening).unwrap().peek(&mut [0]).unwrap(), 0);
}

/// What tshark makes of `packets`: the `fields` of each, on a line.
pub fn dissect(site: &Site, packets: &[Vec<u8>], protocol: &str, fields: &[&str]) -> Vec<String> {
    let dump =
        |packet: &Vec<u8>| format!("000000 {}\n", packet.iter().map(|byte| format!("{byte:02x} ")).collect::<String>());
    run(Command::new("text2pcap").args([
        "-l",
        "147",
        &site.write("dump.txt", packets.iter().map(dump).collect::<String>()),
        &site.path("dump.pcap"),
    ]));
    let mapping = format!(r#"uat:user_dlts:"User 0 (DLT=147)","{protocol}","0","","0","""#);
    let mut tshark = Command::new("tshark");
    tshark
        .args(["-n", "-r", &site.path("dump.pcap"), "-o", &mapping, "-T", "fields", "-E", "separator=|"])
        .args(fields.iter().flat_map(|field| ["-e", field]));
    run(&mut tshark).lines().map(str::to_owned).collect()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_our_envelopes() {
    let (site, (listener, link)) = (Site::new(), ali_host());
    let _node = site.serving(&link);
    let host = &mut accept(&listener);
    let query = request(RequestType::Initial, by_number()).write(0x0102_0304, 7);
    let unknown = request(RequestType::Initial, Key { esrk: "6135118777".parse().ok(), ..Key::default() }).write(5, 8);
    let mut wrong_operation = request(RequestType::Initial, by_number()).write(6, 9);
    wrong_operation[18] = 9;
    let mut packets = vec![query.clone()];
    for message in [query, unknown, wrong_operation] {
        wait(host.stream.write_all(&message)).unwrap();
        packets.push(wait(host.receive()).unwrap().2);
    }
    let fields = [
        "ansi_tcap.identifier",
        "ansi_tcap.ComponentPDU",
        "ansi_tcap.componentIDs",
        "ansi_tcap.componentID",
        "ansi_tcap.rejectProblem",
    ];
    assert_eq!(
        dissect(&site, &packets, "ansi_tcap", &fields),
        ["01020304|9|07||", "01020304|10||07|", "00000005|11||08|", "00000006|12||09|514"]
    );
}
