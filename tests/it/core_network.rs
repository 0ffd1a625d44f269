use std::process::Command;

use gmlc::harness::diameter::{self, Avps, Message, Peer, command};
use gmlc::harness::{Amf, Bid, CoreEvent, Failure, Identity, LocType, Mme, Script, read_message, slg, write_message};
use serde_json::json;

use crate::e2::dissect;
use crate::rig::*;

pub const ECGI: [u8; 7] = [0x00, 0xF1, 0x10, 0, 0, 1, 1];

pub fn mme(host: &str, script: Script) -> Mme {
    wait(async { Mme::start(host, script).unwrap() })
}

pub fn lte(mmes: &[&Mme], more: &str) -> String {
    let peers: Vec<String> = mmes.iter().map(|mme| mme.address.to_string()).collect();
    format!(
        "[[backend]]\nname = 'lte'\nkind = 'slg'\norigin_host = 'gmlc.test'\norigin_realm = 'test'\npeers = {peers:?}\n{more}\n"
    )
}

pub fn report(mme: &Mme, event: CoreEvent, target: Option<&str>) {
    assert_eq!(wait(mme.report("gmlc.test", event, &caller(), Some(ECGI), target)), Some(2001));
}

/// With no ESRD, so that a sector can come only from the serving cell.
pub fn rebid(node: &Node) -> Result<u32, u16> {
    node.ask_as("ali", PASSWORD, &Bid { loc_type: LocType::Current, ..Bid::initial(NUMBER, "") })
}

pub fn requests(mme: &Mme, command: u32) -> Vec<Message> {
    mme.received().into_iter().filter(|message| message.command == command && message.is_request()).collect()
}

#[test]
fn an_lte_call_is_asked_of_its_serving_mme_through_a_handover() {
    let (site, first, second) = (
        Site::new(),
        mme("mme1.test", script(0, Ok(57.0))),
        mme("mme2.test", script(0, Err(Failure::AbsentSubscriber))),
    );
    let mut node = site.serving(&lte(&[&second, &first], ""));
    node.await_metric("gmlc_diameter_peer_up", &[], 2.0);
    report(&first, CoreEvent::Origination, None);
    node.begin_call(NUMBER);
    assert_eq!(
        (rebid(&node), node.metric("gmlc_calls", &[]), requests(&second, slg::PROVIDE_LOCATION).len()),
        (Ok(58), 1.0, 0)
    );

    report(&first, CoreEvent::Handover, Some("mme2.test"));
    assert_eq!((rebid(&node), requests(&second, slg::PROVIDE_LOCATION).len()), (Ok(58), 1));

    report(&second, CoreEvent::Release, None);
    assert_eq!(node.metric("gmlc_call_events_total", &["release"]), 1.0);
    node.stop();
    assert_eq!(requests(&first, command::DISCONNECT).len(), 1);
}

#[test]
fn a_request_fails_over_to_the_next_peer_and_idle_peers_are_watched() {
    let (site, stuck, spare) =
        (Site::new(), mme("mme.test", script(600_000, Ok(9.0))), mme("mme.test", script(0, Ok(57.0))));
    let node = site.serving(&lte(&[&stuck, &spare], "default_host = 'mme.test'\nwatchdog = '2s'"));
    node.await_metric("gmlc_diameter_peer_up", &[], 2.0);
    std::thread::scope(|scope| {
        let asked = scope.spawn(|| node.ask(NUMBER));
        eventually("the first peer has the request", || !requests(&stuck, slg::PROVIDE_LOCATION).is_empty());
        let sent = requests(&stuck, slg::PROVIDE_LOCATION).remove(0);
        drop(stuck);
        assert_eq!(asked.join().unwrap(), Ok(58));
        let again = requests(&spare, slg::PROVIDE_LOCATION).remove(0);
        assert_eq!((again.end_to_end, again.flags & diameter::flag::RETRANSMITTED != 0), (sent.end_to_end, true));
    });
    eventually("a watchdog comes", || !requests(&spare, command::WATCHDOG).is_empty());
}

#[test]
fn a_request_leaves_a_peer_that_has_fallen_silent() {
    let (site, port, spare) = (Site::new(), free_port(), mme("mme.test", script(0, Ok(57.0))));
    let listener = wait(tokio::net::TcpListener::bind(("127.0.0.1", port))).unwrap();
    let config = lte(&[&spare], "default_host = 'mme.test'\nwatchdog = '1h'");
    let node = site.serving(&config.replace("peers = [", &format!("peers = ['127.0.0.1:{port}', ")));
    let (mut silent, _) = wait(listener.accept()).unwrap();
    let own = Peer { host: "mme.test".into(), realm: "test".into() };
    let offer = |avps| diameter::capabilities(avps, &[[127, 0, 0, 1].into()], &[slg::APPLICATION]);
    let answer = wait(read_message(&mut silent)).unwrap().answer(&own, Some(2001), offer);
    wait(write_message(&mut silent, &answer)).unwrap();
    node.await_metric("gmlc_diameter_peer_up", &[], 2.0);
    assert_eq!(node.ask(NUMBER), Ok(58));
    assert_eq!(
        [(); 2].map(|()| wait(read_message(&mut silent)).unwrap().command),
        [slg::PROVIDE_LOCATION, command::WATCHDOG]
    );
}

#[test]
fn only_configured_peers_are_admitted_and_a_silent_one_is_dropped() {
    let (site, port) = (Site::new(), free_port());
    let _node = site.serving(&lte(&[], &format!("listen = '127.0.0.1:{port}'\naccept = [{{ addresses = ['127.0.0.1'], host = 'mme.test' }}]\nwatchdog = '1s'")));
    let exchange = |stream: &mut tokio::net::TcpStream, request: &Message| {
        wait(write_message(stream, request)).unwrap();
        wait(read_message(stream)).unwrap().avps.read().number(diameter::RESULT_CODE).unwrap()
    };
    let greet = |from: u8, host: &str, application| {
        let stream = connect(from, port).unwrap();
        stream.set_nonblocking(true).unwrap();
        let mut stream = wait(async { tokio::net::TcpStream::from_std(stream).unwrap() });
        let avps = diameter::capabilities(
            Avps::default().origin(&Peer { host: host.into(), realm: "test".into() }),
            &[[127, 0, 0, from].into()],
            &[application],
        );
        (exchange(&mut stream, &Message::request(command::CAPABILITIES, 0, avps)), stream)
    };
    assert_eq!(
        [
            greet(2, "mme.test", slg::APPLICATION).0,
            greet(1, "other.test", slg::APPLICATION).0,
            greet(1, "mme.test", 4).0
        ],
        [3010, 3010, 5010]
    );
    let (code, mut stream) = greet(1, "MME.test", slg::APPLICATION);
    let faults = [(slg::LOCATION_REPORT, slg::APPLICATION), (999, slg::APPLICATION), (999, 4)];
    let codes = faults
        .map(|(command, application)| exchange(&mut stream, &Message::request(command, application, Avps::default())));
    assert_eq!((code, codes), (2001, [5005, 3001, 3007]));
    assert_eq!(wait(read_message(&mut stream)).unwrap().command, command::WATCHDOG);
    assert!(wait(read_message(&mut stream)).is_err());
}

#[test]
fn a_5g_call_goes_to_its_own_amf_and_continues_over_lte() {
    let amf = |script| wait(async { Amf::start(script).unwrap() });
    let (site, default, own, mme) = (
        Site::new(),
        amf(script(0, Err(Failure::PositioningFailed))),
        amf(script(0, Ok(70.0))),
        mme("mme.test", script(0, Ok(15.0))),
    );
    let nr = format!(
        "[[backend]]\nname = 'nr'\nkind = 'namf'\nurl = '{}'\namfs = {{ amf-2 = '{}moved' }}\n",
        default.url(),
        own.url()
    );
    let node = site.serving(&(lte(&[&mme], "") + &nr));
    node.await_metric("gmlc_diameter_peer_up", &[], 1.0);
    let notify = |event, identity: &Identity, field: &str, value| {
        let mut body = Amf::notification(event, identity);
        (body[field], body["ncgi"]) =
            (json!(value), json!({"plmnId": {"mcc": "001", "mnc": "01"}, "nrCellId": "000000101"}));
        assert_eq!(node.tell("POST /v1/namf/notify", body).status, 204);
    };
    let other = Identity::of_number("16135550124".parse().unwrap());
    notify("ORIGINATION", &other, "servingNode", "unlisted");
    assert_eq!(node.ask_as("ali", PASSWORD, &Bid::initial("6135550124", "")), Ok(SECTOR_M));

    notify("ORIGINATION", &caller(), "servingNode", "AMF-2");
    assert_eq!((rebid(&node), requests(&mme, slg::PROVIDE_LOCATION).len()), (Ok(70), 0));
    let asked = own.requests.lock()[0].clone();
    assert_eq!(
        (asked.context.as_str(), &asked.body["lcsClientType"], &asked.body["priority"]),
        ("imsi-001010000000001", &json!("EMERGENCY_SERVICES"), &json!("HIGHEST_PRIORITY"))
    );

    notify("HANDOVER", &Identity { number: None, imsi: None, ..caller() }, "targetMmeName", "mme.test");
    assert_eq!(rebid(&node), Ok(16));
    notify("RELEASE", &caller(), "servingNode", "amf-2");
    assert_eq!(node.metric("gmlc_call_events_total", &["release"]), 0.0);
    report(&mme, CoreEvent::Release, None);
    assert_eq!(
        (node.metric("gmlc_call_events_total", &["release"]), node.tell("POST /v1/namf/notify", "{}").status),
        (1.0, 400)
    );
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_our_diameter_with_nothing_malformed() {
    let (site, mme) = (Site::new(), mme("mme.test", script(0, Ok(57.0))));
    let mut node = site.serving(&lte(&[&mme], "watchdog = '1s'"));
    report(&mme, CoreEvent::Origination, None);
    eventually("a watchdog comes", || !requests(&mme, command::WATCHDOG).is_empty());
    node.stop();
    let mut messages = mme.received();
    messages.sort_by_key(|message| message.command);
    messages.dedup_by_key(|message| message.command);
    let packets: Vec<Vec<u8>> = messages.iter().map(|message| message.write().to_vec()).collect();
    let fields = [
        "cmd.code",
        "Origin-Host",
        "Auth-Application-Id",
        "Destination-Host",
        "User-Name",
        "IMEI",
        "LCS-Client-Type",
        "LCS-Priority",
        "Result-Code",
        "DRMP",
    ];
    let fields: Vec<String> = fields
        .iter()
        .map(|field| format!("diameter.{field}"))
        .chain(["e164.msisdn", "_ws.malformed", "_ws.expert.message"].map(String::from))
        .collect();
    assert_eq!(
        dissect(&site, &packets, "diameter", &fields.iter().map(String::as_str).collect::<Vec<_>>()),
        [
            "257|gmlc.test|16777255||||||||||",
            "280|gmlc.test|||||||||||",
            "282|gmlc.test|||||||||||",
            "8388620|gmlc.test||mme.test|001010000000001|49015420323751|0|0||0|16135550123||",
            "8388621|gmlc.test|||||||2001|0|||",
        ]
    );
}

#[test]
#[ignore = "needs freeDiameter"]
fn a_whole_call_passes_through_a_freediameter_relay() {
    let (site, port, mme) = (Site::new(), free_port(), mme("mme.test", script(0, Ok(57.0))));
    let node = site.serving(&lte(
        &[],
        &format!("listen = '127.0.0.1:{port}'\naccept = [{{ addresses = ['127.0.0.1'], host = 'dra.test' }}]"),
    ));
    // It binds every interface if it listens, so it only dials. It will not start without an address to advertise.
    let peer =
        |host, port| format!("ConnectPeer = \"{host}\" {{ ConnectTo = \"127.0.0.1\"; Port = {port}; No_TLS; }};\n");
    let own = "Identity = \"dra.test\"; Realm = \"test\"; Port = 0; SecPort = 0; No_SCTP; No_IPv6; ListenOn = \"192.0.2.1\";\n";
    let config =
        site.write("relay.conf", own.to_owned() + &peer("gmlc.test", port) + &peer("mme.test", mme.address.port()));
    let _relay = Process::spawn(Command::new("freeDiameterd").args(["-c", &config]), site.path("relay.log"));
    eventually("the relay carries the origination", || {
        wait(mme.report("gmlc.test", CoreEvent::Origination, &caller(), Some(ECGI), None)) == Some(2001)
    });
    assert_eq!(rebid(&node), Ok(58));
    report(&mme, CoreEvent::Release, None);
    assert_eq!(node.metric("gmlc_call_events_total", &[]), 2.0);
    assert_eq!(requests(&mme, command::CAPABILITIES)[0].avps.read().origin().unwrap().host, "dra.test");
}
