//! The server's transactions and subscriptions, on a paused clock.

mod ending;
mod following;
mod notifier;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::stream::Stream;
use super::*;
use crate::audit::Audit;
use crate::calls::{Calls, Found, Half};
use crate::cells::{Cells, read_sectors};
use crate::gateway::{Arrival, Gateway, Parts, Recorder};
use crate::geo::{Circle, Confidence, Point, Shape};
use crate::host::{Machine, Metrics, clock};
use crate::model::{
    Asker, CoreEvent, Fix, Hop, Identity, KeyPool, LocType, Numbering, Progress, Protocol, Query, Sighting, Source,
    Target,
};
use crate::psaps::file::read_psap_file;
use crate::wire::sip::{Message, Start, respond};

const LTE: &str = "3GPP-E-UTRAN;utran-cell-id-3gpp=0010100010000101";
/// Across the boundary from the tower, and in its sector.
const ACROSS: Point = Point { latitude: 45.4215, longitude: -75.674 };

/// A peer on UDP, which keeps what it is sent with the second at which it came.
struct Peer {
    itself: std::sync::Weak<Self>,
    began: Instant,
    heard: Mutex<Vec<(f64, Message)>>,
    last_request_to: AtomicU16,
}

impl Link for Peer {
    fn peer(&self) -> SocketAddr {
        ([127, 0, 0, 1], 5060).into()
    }

    fn own(&self) -> &str {
        "gmlc.example:5060"
    }

    fn is_stream(&self) -> bool {
        false
    }

    fn towards(&self, _: Hop) -> Option<Arc<dyn Link>> {
        Some(self.itself.upgrade()?)
    }

    fn send(&self, port: u16, message: &[u8]) -> bool {
        if message.starts_with(b"SUBSCRIBE") {
            self.last_request_to.store(port, Ordering::Relaxed);
        }
        self.heard
            .lock()
            .push(((self.began.elapsed().as_secs_f64() * 10.0).round() / 10.0, Message::parse(message).unwrap()));
        true
    }
}

struct Rig {
    server: Arc<Server>,
    gateway: Arc<Gateway>,
    peer: Arc<Peer>,
    metrics: Metrics,
}

impl Rig {
    fn new(text: &str) -> Self {
        let settings = settings(text);
        let (metrics, machine, cells) = (Metrics::default(), Arc::new(Machine::real()), Cells::default());
        let calls = Calls::new("a".into(), Half::Both, Default::default(), Numbering::default(), Arc::clone(&machine));
        let pool = |psap: &str, first: u64| {
            let [first, last] = [first, first + 9].map(|key| key.to_string().parse().unwrap());
            Arc::new(KeyPool { psap: psap.into(), first, last, default_key: None })
        };
        calls.install_pools(&[pool("Ottawa", 6_135_118_000), pool("Gatineau", 8_195_118_000)], &[]);
        cells.install(&Vec::from_iter(
            read_sectors(include_bytes!("../../../../config/cells.csv")).unwrap().0.into_iter().map(Arc::new),
        ));
        let parts = Parts {
            settings: Default::default(),
            rules: Default::default(),
            queue: Default::default(),
            numbering: Numbering::default(),
            routing: settings.routing(),
            recorder: Recorder::new(Arc::new(Audit::new("a".into(), &metrics)), &metrics),
            backends: Vec::new(),
            mate: None,
            cells: cells.into(),
            calls: calls.into(),
            machine,
        };
        let gateway = Gateway::new(parts, &metrics);
        let psaps =
            read_psap_file(include_bytes!("../../../../config/psaps.geojson"), &Default::default(), clock::now())
                .unwrap()
                .psaps;
        gateway.psaps.install(&Vec::from_iter(psaps.into_iter().map(Arc::new)));
        let peer = Arc::new_cyclic(|itself| Peer {
            itself: itself.clone(),
            began: Instant::now(),
            heard: Mutex::default(),
            last_request_to: 0.into(),
        });
        Self { server: Server::new(settings, &gateway, None, &metrics), gateway, peer, metrics }
    }

    async fn send(&self, message: impl AsRef<[u8]>) {
        self.server.receive(message.as_ref(), &(Arc::clone(&self.peer) as _));
        pass(0.001).await;
    }

    async fn request(&self, method: &str, branch: u32, rest: &str) {
        let rest = if rest.contains("\n\n") { rest.to_owned() } else { format!("{rest}\n\n") };
        let head = format!(
            "{method} urn:service:sos SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.1;branch={branch}\nFrom: <sip:a@ims.example>;tag=t\n\
             To: <urn:service:sos>\nCall-ID: c@ue\nCSeq: 1 {method}\n"
        );
        self.send((head + &rest).replace('\n', "\r\n")).await;
    }

    async fn invite(&self, branch: u32) {
        self.request(
            "INVITE",
            branch,
            &format!("P-Asserted-Identity: <tel:+16135550123>\nP-Access-Network-Info: {LTE}"),
        )
        .await;
    }

    fn take(&self, is_wanted: impl Fn(&Start) -> bool) -> Vec<(f64, Message)> {
        self.peer.heard.lock().extract_if(.., |(_, message)| is_wanted(&message.start)).collect()
    }

    fn subscribes(&self) -> Vec<(f64, Message)> {
        self.take(|start| matches!(start, Start::Request(_)))
    }

    /// Each with its time, its status and its first Contact.
    fn responses(&self) -> Vec<String> {
        let brief = |(at, message): (f64, Message)| {
            let Start::Response(status) = message.start else { unreachable!() };
            let contact = message.header("Contact").unwrap_or_default().replace("Geolocation-Routing=yes", "");
            format!("{at} {status} {}", contact.replace("&P-Asserted-Identity=%3Ctel:", "")).trim().to_owned()
        };
        self.take(|start| matches!(start, Start::Response(_))).into_iter().map(brief).collect()
    }

    fn report(&self, centre: Point, radius_m: f64) {
        let fix = Fix::new(
            Source::Handset,
            Shape::Circle(Circle { centre, radius_m }),
            Confidence::NINETY,
            clock::now(),
            clock::now(),
        );
        self.gateway.events.report_handset(caller(), false, fix.unwrap());
    }
}

fn caller() -> Identity {
    Identity::of_number("16135550123".parse().unwrap())
}

fn settings(text: &str) -> Settings {
    toml::from_str(&format!("default_uri = 'sip:default@gw.example'\npeers = ['127.0.0.1']\n{text}")).unwrap()
}

async fn pass(seconds: f64) {
    sleep(Duration::from_secs_f64(seconds)).await;
}

const OTTAWA: &str = "300 <sip:ottawa@esrp.example?+16135118000%3E>;q=1.0";
const GATINEAU: &str = "300 <sip:gatineau@esrp.example?+18195118000%3E>;q=1.0";

#[tokio::test(start_paused = true)]
async fn a_300_is_repeated_until_its_ack_and_for_32_seconds_at_most() {
    let rig = Rig::new("subscribe = false");
    rig.invite(1).await;
    pass(60.0).await;
    let times = [0.0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5];
    assert_eq!(rig.responses(), times.map(|at| format!("{at} {OTTAWA}")));

    // Sent anew after a better fix has come, it keeps its route and its key.
    rig.report(ACROSS, 20.0);
    rig.invite(2).await;
    rig.invite(2).await;
    rig.request("ACK", 2, "").await;
    pass(60.0).await;
    assert_eq!(rig.responses(), [format!("60 {OTTAWA}"), format!("60 {OTTAWA}")]);
    assert!(rig.subscribes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_only_for_a_fix_that_can_route() {
    for (fixes, expected) in [(&[400.0, 165.0][..], format!("0.8 {GATINEAU}")), (&[166.0], format!("2 {OTTAWA}"))] {
        let rig = Rig::new("wait = '2s'");
        rig.invite(1).await;
        for &radius_m in fixes {
            pass(0.4).await;
            rig.report(ACROSS, radius_m);
        }
        pass(1.7).await;
        assert_eq!(rig.responses()[..2], ["0.1 100".to_owned(), expected]);
    }
    let rig = Rig::new("wait = '2s'");
    rig.request("INVITE", 1, &format!("P-Access-Network-Info: {}", LTE.replace("0000101", "0000102"))).await;
    assert_eq!(rig.responses(), [format!("0 {OTTAWA}")], "that sector crosses no boundary");
}

#[tokio::test(start_paused = true)]
async fn an_invite_that_a_redial_overtakes_still_gets_a_key() {
    let rig = Rig::new("wait = '2s'");
    rig.invite(1).await;
    pass(0.3).await;
    let redial = format!(
        "INVITE urn:service:sos SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.1;branch=2\nFrom: <sip:a@ims.example>;tag=u\n\
         To: <urn:service:sos>\nCall-ID: d@ue\nCSeq: 1 INVITE\nP-Asserted-Identity: <tel:+16135550123>\n\
         P-Access-Network-Info: {LTE}\n\n"
    );
    rig.send(redial.replace('\n', "\r\n")).await;
    pass(2.1).await;
    let second = OTTAWA.replace("8000", "8001");
    assert_eq!(rig.responses()[2..], [format!("2 {OTTAWA}"), format!("2.3 {second}")]);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_invite_takes_no_key_and_its_call_can_still_be_routed() {
    let rig = Rig::new("wait = '2s'");
    rig.request("CANCEL", 1, "").await;
    rig.invite(1).await;
    pass(0.3).await;
    rig.request("CANCEL", 1, "").await;
    rig.request("ACK", 1, "").await;
    assert_eq!(rig.responses(), ["0 481", "0.1 100", "0.3 200", "0.3 487"]);
    assert!(rig.gateway.calls.pool_use().iter().all(|pool| pool.free == 10));
    rig.report(ACROSS, 20.0);
    rig.invite(2).await;
    assert_eq!(rig.responses(), [format!("0.3 {GATINEAU}")]);
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_request_is_routed_by_what_it_may_be_routed_on() {
    let pidf = |time: &str| {
        format!(
            "\n\n<presence><tuple><geopriv><location-info><Circle><pos>45.55 -75.35</pos><radius>30</radius></Circle></location-info></geopriv>{time}</tuple></presence>"
        )
    };
    let (wifi, stale) =
        (format!("Cellular-Network-Info: {LTE};cell-info-age=9"), "<timestamp>2020-01-01T00:00:00Z</timestamp>");
    let (honour, forbidden) = ("honour_geolocation_routing = true", &*OTTAWA.replace('?', "?Geolocation-Routing=no"));
    for (settings, method, rest, expected, calls) in [
        ("", "INVITE", wifi.clone(), OTTAWA, 1),
        ("", "INVITE", wifi.clone() + &pidf(""), GATINEAU, 1),
        ("", "INVITE", wifi.clone() + &pidf(stale), OTTAWA, 1),
        ("", "INVITE", format!("P-Access-Network-Info: {LTE}{}", pidf("")), OTTAWA, 1),
        (honour, "INVITE", wifi.clone() + &pidf(""), forbidden, 1),
        (honour, "INVITE", format!("Geolocation-Routing: no\n{wifi}"), forbidden, 1),
        (honour, "INVITE", wifi.clone(), OTTAWA, 1),
        (honour, "INVITE", format!("Geolocation-Routing: yes{}", pidf("")), GATINEAU, 1),
        (
            "psap.ottawa.embed = { X = '{esrd};{esrk}' }",
            "INVITE",
            wifi.clone(),
            "300 <sip:ottawa@esrp.example?X=6135110001%3B6135118000>;q=1.0",
            1,
        ),
        ("", "INVITE", "X: y".to_owned(), "300 <sip:default@gw.example?>;q=1.0", 1),
        ("", "MESSAGE", wifi.clone() + &pidf(""), "300 <sip:gatineau@esrp.example?>;q=1.0", 0),
        ("", "OPTIONS", "X: y".to_owned(), "200", 0),
        ("", "REGISTER", "X: y".to_owned(), "405", 0),
        ("", "NOTIFY", "X: y".to_owned(), "481", 0),
    ] {
        let rig = Rig::new(settings);
        for branch in [1, 2] {
            rig.request(method, branch, &rest).await;
            assert_eq!(
                (rig.responses(), rig.gateway.calls.census().calls),
                (vec![format!("0 {expected}")], calls),
                "{rest}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_sector_any_recent_position_routes_and_is_given() {
    let (last_cell, default) =
        (format!("Cellular-Network-Info: {LTE};cell-info-age=9"), "300 <sip:default@gw.example?>;q=1.0");
    let (far, near) = ("45.55 -75.35", "45.4215 -75.674");
    for (settings, access, position, radius_m, age, expected) in [
        ("", "X: y", far, 2000, 0, GATINEAU),
        ("", "X: y", far, 30, 1790, GATINEAU),
        ("", "X: y", far, 30, 1810, default),
        ("coarse_max_age = '1m'", "X: y", far, 30, 80, default),
        ("", &last_cell, far, 400, 0, GATINEAU),
        ("", &last_cell, near, 400, 0, OTTAWA),
        ("", &last_cell, far, 30, 80, OTTAWA),
        (
            "honour_geolocation_routing = true",
            "X: y",
            far,
            400,
            0,
            "300 <sip:default@gw.example?Geolocation-Routing=no>;q=1.0",
        ),
    ] {
        let (rig, time) = (Rig::new(settings), clock::now().shifted(-1000 * age));
        let pidf = format!(
            "<presence><tuple><geopriv><location-info><Circle><pos>{position}</pos><radius>{radius_m}</radius></Circle>\
             </location-info></geopriv><timestamp>{time}</timestamp></tuple></presence>"
        );
        rig.request("INVITE", 1, &format!("P-Asserted-Identity: <tel:+16135550123>\n{access}\n\n{pidf}")).await;
        assert_eq!(rig.responses(), [format!("0 {expected}")], "{access} {radius_m} m, {age} s");
        let target = Target { identity: caller(), ..Target::default() };
        let query = Query::emergency(Protocol::Mlp, Asker::default(), target, LocType::Current, Duration::from_secs(1));
        let given = rig.gateway.answer(&query, Arrival::now()).await.outcome.fix().cloned().unwrap();
        assert!(access != "X: y" || given.measured == time, "{radius_m} m, {age} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_300_that_is_never_acknowledged_is_counted() {
    let rig = Rig::new("subscribe = false");
    rig.invite(1).await;
    rig.invite(2).await;
    rig.request("ACK", 2, "").await;
    pass(33.0).await;
    assert!(rig.metrics.text().contains("gmlc_troubles_total{kind=\"redirect_lost\"} 1"));
}

#[test]
fn a_stream_gives_each_message_however_it_is_cut_and_passes_over_a_huge_body() {
    let message = |length: usize| format!("OPTIONS sip:a SIP/2.0\r\nl: {length}\r\n\r\n{}", "x".repeat(length));
    let bytes = ["\r\n".to_owned(), message(5), message(300_000), message(0)].concat();
    for step in [1, 7, 1_000_000] {
        let (mut stream, mut bodies) = (Stream::default(), Vec::new());
        for part in bytes.as_bytes().chunks(step) {
            stream.buffer.extend_from_slice(part);
            stream.take(|message| bodies.push(Message::parse(message).unwrap().body.len()), || ()).unwrap();
        }
        assert_eq!(bodies, [5, 0, 0]);
    }
}
