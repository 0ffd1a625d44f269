mod kamailio;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use gmlc::harness::sip::{Message, Start, respond};
use gmlc::harness::{Circle, Cscf, Dial, Point, Redirect};
use serde_json::Value;

use crate::e2::dissect;
use crate::rig::*;

/// In the sector `EAST`, which is Ottawa's, and across the boundary.
const OVER_THE_LINE: Point = Point { latitude: 45.4215, longitude: -75.675 };

fn dial(call_id: &str, fix: Option<(Point, f64)>) -> Dial {
    let fix = fix.map(|(centre, radius_m)| Circle { centre, radius_m });
    Dial { call_id: call_id.to_owned(), identity: caller(), cell: Some(257), fix }
}

fn lrf(site: &Site, extra: &str) -> (Node, SocketAddr) {
    let port = free_port();
    let node = site.node("a", &(sip(port) + extra)).provisioned().routing().started();
    (node, ([127, 0, 0, 1], port).into())
}

fn dereference(node: &Node, redirect: &Redirect) -> Response {
    let token = redirect.location_uri.as_ref().unwrap().rsplit('/').next().unwrap();
    http(node.ali, &format!("GET /held/{token}"), &["Accept: application/pidf+xml"], "")
}

#[test]
fn a_call_is_routed_by_its_fix_once_for_the_pair_and_either_node_finds_and_releases_it() {
    let (site, ports, link) = (Site::new(), [free_port(), free_port()], free_port());
    let e2 = format!("[[e2.ali]]\nlisten = '127.0.0.1:{link}'\npeers = ['127.0.0.1']\n");
    let [a, b] = site.pair([&sip(ports[0]), &(sip(ports[1]) + &e2)]);
    let a = a.routing();
    for node in [&a, &b] {
        node.await_metric("gmlc_psaps", &[], 2.0);
        node.await_metric("gmlc_mate_up", &[], 1.0);
    }
    let [at_a, at_b] = ports.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    let (cscf, call) = (wait(Cscf::new()).unwrap(), dial("over-the-line", Some((OVER_THE_LINE, 20.0))));
    let (redirect, subscribe) = wait(cscf.route(at_a, &call)).unwrap();
    assert_eq!((&*redirect.uri, redirect.esrk), ("sip:gatineau@esrp.example", "8195118000".parse().ok()));
    eventually("the mate has the call", || dereference(&b, &redirect).body.contains(">20</gs:radius>"));
    let again = wait(cscf.route(at_b, &call)).unwrap().0;
    assert_eq!((again.uri, again.esrk), (redirect.uri.clone(), redirect.esrk));
    let by_key = b.cli(&format!("query e2://127.0.0.1:{link} --dial --esrk 8195118000"));
    assert!(by_key.contains("-75.67") && by_key.contains(NUMBER), "{by_key}");

    assert_eq!(wait(cscf.hang_up(at_a, &call, &subscribe)).unwrap(), 200);
    a.await_metric("gmlc_sip_subscriptions_total", &["released"], 1.0);
    let coarse = wait(cscf.route(at_a, &dial("coarse", Some((OVER_THE_LINE, 166.0))))).unwrap().0;
    assert_eq!((&*coarse.uri, coarse.esrk), ("sip:ottawa@esrp.example", "6135118000".parse().ok()));
    let nowhere = wait(cscf.route(at_a, &Dial { call_id: "nowhere".to_owned(), ..Dial::default() })).unwrap().0;
    assert_eq!((&*nowhere.uri, nowhere.esrk), ("sip:default@esrp.example", None));

    let counts = || {
        let report: Value = serde_json::from_str(&a.cli("report routing --json")).unwrap();
        ["calls", "fix", "sector", "default", "sector_elsewhere", "fix_unused"].map(|it| report["all"][it].as_u64())
    };
    eventually("the routes are audited", || counts() == [3, 1, 1, 1, 1, 1].map(Some));
    let page = |path: &str| http(a.ops, &format!("GET {path}"), &[&basic("operator")], "").body;
    let list = page(&format!("/calls?number={NUMBER}"));
    let mut paths = list.split("href=\"/calls/").skip(1).map(|rest| rest.split('"').next().unwrap());
    let shows_it = |shown: String| shown.contains("The tower alone would have chosen OTTAWA") && shown.contains("<svg");
    assert!(paths.any(|path| shows_it(page(&format!("/calls/{path}")))), "{list}");
    assert_eq!(a.metric("gmlc_troubles_total", &["default_route"]), 1.0);
}

/// The first whole message on a stream, for one with no body.
fn read_head(stream: &mut TcpStream) -> Message {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        bytes.extend(byte);
    }
    Message::parse(&bytes).unwrap()
}

#[test]
fn tcp_takes_a_request_in_pieces_and_a_stranger_gets_nothing() {
    let site = Site::new();
    let (node, address) = lrf(&site, "");
    let invite = dial("by-tcp", Some((OVER_THE_LINE, 20.0))).invite("TCP 127.0.0.1:5060", 1);
    let mut stranger = connect(2, address.port()).unwrap();
    let _ = stranger.write_all(invite.as_bytes());
    assert!(!matches!(stranger.read(&mut [0]), Ok(1)));
    let by_udp = UdpSocket::bind("127.0.0.2:0").unwrap();
    by_udp.send_to(invite.as_bytes(), address).unwrap();
    node.await_metric("gmlc_troubles_total", &["stranger_refused"], 2.0);
    assert_eq!(node.metric("gmlc_calls", &[]), 0.0);

    let mut peer = connect(1, address.port()).unwrap();
    peer.set_nodelay(true).unwrap();
    invite.as_bytes().chunks(97).for_each(|piece| peer.write_all(piece).unwrap());
    let redirect = std::iter::repeat_with(|| read_head(&mut peer)).find_map(|it| Redirect::read(&it)).unwrap();
    assert_eq!(redirect.uri, "sip:gatineau@esrp.example");
    assert_eq!(read_head(&mut peer).start, Start::Request("SUBSCRIBE".to_owned()));
}

#[test]
fn a_location_uri_can_outlive_its_call_and_names_the_carrier() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let settings = "[calls]\nlinger = '0s'\n[held]\nuri_outlives_call = true\n\
        [held.provider]\nname = 'A&B <Wireless>'\nid = 'WSP01'\ncontact = 'tel:+16135550100'\n";
    let (node, address) = lrf(&site, &(backend(server.url()) + settings));
    let (cscf, call) = (wait(Cscf::new()).unwrap(), dial("outlived", None));
    let (redirect, subscribe) = wait(cscf.route(address, &call)).unwrap();
    assert!(dereference(&node, &redirect).body.contains(">100</gs:radius>"));
    wait(cscf.hang_up(address, &call, &subscribe)).unwrap();
    node.await_metric("gmlc_sip_subscriptions_total", &["released"], 1.0);
    let (before, late) = (server.positionings(), dereference(&node, &redirect).body);
    assert!(late.contains(">100</gs:radius>") && late.contains(">A&amp;B &lt;Wireless&gt;<"), "{late}");
    assert_eq!(server.positionings(), before);
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_all_that_we_send() {
    let site = Site::new();
    let (_node, address) = lrf(&site, "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let (via, call) = (format!("UDP {}", socket.local_addr().unwrap()), dial("seen@ue.example", None));
    let mut packets = Vec::new();
    let mut exchange = |request: &[u8], awaited: &str| {
        socket.send_to(request, address).unwrap();
        let receive = || {
            let mut buffer = vec![0; 4096];
            let length = socket.recv(&mut buffer).unwrap();
            buffer[..length].to_vec()
        };
        packets.extend(std::iter::repeat_with(receive).find(|packet| packet.starts_with(awaited.as_bytes())));
        Message::parse(packets.last().unwrap()).unwrap()
    };
    exchange(call.request("OPTIONS", &via, 2, "", "").as_bytes(), "SIP/2.0 200");
    exchange(call.request("REGISTER", &via, 3, "", "").as_bytes(), "SIP/2.0 405");
    exchange(call.invite(&via, 1).as_bytes(), "SIP/2.0 300");
    let subscribe = exchange(call.request("ACK", &via, 1, "", "").as_bytes(), "SUBSCRIBE");
    socket.send_to(&respond(&subscribe, address, 200, &[]), address).unwrap();
    exchange(call.notify(&subscribe, &via, 0, &[(1, "<state>terminated</state>")]).as_bytes(), "SIP/2.0 200");
    let fields = ["sip.Status-Code", "sip.CSeq.method", "sip.contact.user", "_ws.malformed", "_ws.expert"];
    assert_eq!(
        dissect(&site, &packets, "sip", &fields),
        ["200|OPTIONS|||", "405|REGISTER|||", "300|INVITE|ottawa,default||", "|SUBSCRIBE|lrf||", "200|NOTIFY|||"]
    );
}

#[test]
fn a_wildcard_listener_answers_from_the_address_that_was_asked() {
    for wildcard in ["0.0.0.0", "[::]"] {
        let (site, port) = (Site::new(), free_port());
        let settings = sip(port).replace("127.0.0.1:", &format!("{wildcard}:")) + "advertise = '127.0.0.2:5060'\n";
        let (_node, core) = (site.serving(&settings), UdpSocket::bind("127.0.0.1:0").unwrap());
        core.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let options = dial("probe", None).request("OPTIONS", &format!("UDP {}", core.local_addr().unwrap()), 1, "", "");
        let asked = SocketAddr::from(([127, 0, 0, 2], port));
        core.send_to(options.as_bytes(), asked).unwrap();
        assert_eq!(core.recv_from(&mut [0; 2048]).unwrap().1, asked);
    }
}
