use std::net::UdpSocket;
use std::process::Command;

use gmlc::harness::Failure;
use serde_json::json;

use crate::rig::*;

pub fn location_request(attributes: &str, types: &str, number: &str) -> String {
    let device = format!("<device xmlns='urn:ietf:params:xml:ns:geopriv:held:id'><uri>tel:+1{number}</uri></device>");
    format!(
        "<locationRequest xmlns='urn:ietf:params:xml:ns:geopriv:held' {attributes}>{types}{device}</locationRequest>"
    )
}

fn held(node: &Node, attributes: &str, types: &str, number: &str) -> String {
    let response = http(node.ali, "POST /held", &[&basic("ali")], &location_request(attributes, types, number));
    assert!(
        response.status == 200
            && response.head.contains("application/held+xml;charset=utf-8")
            && !response.body.contains('\n'),
        "{response:?}"
    );
    response.body
}

fn exactly(types: &str) -> String {
    format!("<locationType exact='true'>{types}</locationType>")
}

#[test]
fn routing_answers_with_what_is_held_and_dispatch_waits_for_the_best() {
    let (site, server) = (Site::new(), upstream(0, script(2000, Ok(100.0))));
    let node = site.serving(&backend(server.url()));
    let call = node.begin_call(NUMBER);
    let routing = held(&node, "responseTime='emergencyRouting'", "", NUMBER);
    assert!(
        routing.contains(">1290</gs:radius>")
            && routing.contains("<gp:method>Cell<")
            && routing.contains(call["location_uri"].as_str().unwrap()),
        "{routing}"
    );
    assert!(held(&node, "responseTime='emergencyRouting'", "", "6135550199").contains(r#"code="locationUnknown""#));
    assert!(held(&node, "responseTime='200'", "", "6135550198").contains(r#"code="timeout""#));
    let dispatch = held(&node, "responseTime='emergencyDispatch'", &exactly("geodetic"), NUMBER);
    assert!(
        dispatch.contains(">100</gs:radius>")
            && dispatch.contains("<uri>tel:+16135550123</uri>")
            && !dispatch.contains("locationURI"),
        "{dispatch}"
    );
    for client in ["fleet", "operator", "nobody"] {
        assert_eq!(http(node.ali, "POST /held", &[&basic(client)], &location_request("", "", NUMBER)).status, 401);
    }
}

#[test]
fn routing_and_a_client_set_to_flat_shapes_get_a_circle_though_the_height_is_known() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    node.add_client("router --class emergency --flat-shapes");
    let node = node.started();
    node.begin_call(NUMBER);
    node.handset(NUMBER, CALLER, 17, "&location_altitude=41.5&location_vertical_accuracy=2");
    for (client, time, shape) in
        [("ali", "emergencyRouting", "Circle"), ("ali", "0", "Ellipsoid"), ("router", "emergencyDispatch", "Circle")]
    {
        let request = location_request(&format!("responseTime='{time}'"), "", NUMBER);
        let answer = http(node.ali, "POST /held", &[&basic(client)], &request).body;
        assert!(answer.contains(&format!("<gs:{shape} ")), "{answer}");
        assert_eq!(answer.contains(">17</gs:radius>"), shape == "Circle", "{answer}");
    }
}

#[test]
fn only_an_indoor_cell_gives_an_address() {
    let (site, server) = (Site::new(), upstream(0, script(0, Err(Failure::PositioningFailed))));
    let node = site.node("a", &backend(server.url())).provisioned();
    let indoor = "esrd,lat,lon,range_m,indoor,site,street,postcode,country\n6135110005,45.4215,-75.685,60,yes,Mall <B&B>,Rideau St,K1N 9J7,ca";
    node.cli(&format!("cells import {}", site.write("indoor.csv", indoor)));
    node.add_client("112 --class emergency --profile etsi --caller-location --confidence 67");
    let node = node.started();
    node.begin_call(NUMBER);
    node.tell("POST /v1/calls", json!({"callback": "6135550124", "esrd": "6135110005"}));

    assert!(held(&node, "", &exactly("civic"), NUMBER).contains("cannotProvideLiType"));
    assert!(held(&node, "", "<locationType>civic</locationType>", NUMBER).contains("<gs:Circle"));
    let civic = held(&node, "", &exactly("civic"), "6135550124");
    assert!(
        civic.contains("<country>CA</country><RD>Rideau St</RD><NAM>Mall &lt;B&amp;B&gt;</NAM>")
            && !civic.contains("gs:Circle"),
        "{civic}"
    );

    let etsi = |number: &str| {
        let request = format!(
            "<svc_init ver='3.0.0'><hdr><client><id>112</id><pwd>{PASSWORD}</pwd></client></hdr><eme_lir><msids><msid>1{number}</msid></msids></eme_lir></svc_init>"
        );
        http(node.ali, "POST /", &[], &request).body
    };
    let inside = etsi("6135550124");
    assert!(
        inside.contains("<semiMajor>50</semiMajor>")
            && inside.contains("<lev_conf>67<")
            && inside.contains("<postcode>K1N 9J7</postcode>"),
        "{inside}"
    );
    assert!(!etsi(NUMBER).contains("caller_location"));
}

#[test]
fn a_location_uri_works_on_either_node_and_belongs_to_one_call() {
    let site = Site::new();
    let [a, b] = site.pair(["", ""]);
    b.await_metric("gmlc_mate_up", &[], 1.0);
    let call = a.begin_call(NUMBER);
    let path = call["location_uri"].as_str().unwrap().split_once(&a.ali.to_string()).unwrap().1;
    a.handset(NUMBER, CALLER, 12, "&location_altitude=70&location_vertical_accuracy=4&location_floor=3");

    let got = http(b.ali, &format!("GET {path}"), &["Accept: application/pidf+xml,application/held+xml;q=0.5"], "");
    assert!(
        got.head.contains("application/pidf+xml")
            && got.body.contains("<gs:Ellipsoid")
            && got.body.contains("<FLR>3</FLR>"),
        "{got:?}"
    );
    let posted =
        http(a.ali, &format!("POST {path}"), &[], "<locationRequest xmlns='urn:ietf:params:xml:ns:geopriv:held'/>")
            .body;
    assert!(
        posted.contains("<locationResponse")
            && posted.contains("<gs:Ellipsoid")
            && !posted.contains("locationUriSet")
            && !posted.contains("5550123"),
        "{posted}"
    );
    assert_eq!(http(a.ali, &format!("GET /held/{}", call["id"].as_str().unwrap()), &[], "").status, 404);

    b.release(&call);
    b.begin_call(NUMBER);
    b.handset(NUMBER, CALLER, 13, "");
    let lingering = http(b.ali, &format!("GET {path}"), &[], "").body;
    assert!(lingering.contains("<FLR>3</FLR>"), "{lingering}");
    eventually("all four are audited", || {
        a.audit("").iter().filter(|record| record["query"]["protocol"] == "held").count() == 4
    });
    assert!(!a.cli("audit --json").contains(path.trim_start_matches("/held/")));
}

#[test]
fn a_location_uri_expires_and_can_need_a_login() {
    let site = Site::new();
    let node =
        site.serving("[held]\nuri_lifetime = '3s'\nauthenticate_uris = true\npublic_url = 'https://lis.example'");
    let get = format!(
        "GET {}",
        node.begin_call(NUMBER)["location_uri"].as_str().unwrap().strip_prefix("https://lis.example").unwrap()
    );
    assert_eq!([http(node.ali, &get, &[&basic("ali")], "").status, http(node.ali, &get, &[], "").status], [200, 401]);
    eventually("it expires", || http(node.ali, &get, &[&basic("ali")], "").status == 404);
}

#[test]
#[ignore = "needs Kamailio"]
fn kamailio_queries_and_dereferences() {
    let (site, port) = (Site::new(), free_port());
    let node = site.serving("");
    let uri = node.begin_call(NUMBER)["location_uri"].as_str().unwrap().to_owned();
    node.handset(NUMBER, CALLER, 12, "");
    let modules: String =
        ["pv", "xlog", "sl", "http_client", "lost"].map(|name| format!("loadmodule \"{name}.so\"\n")).concat();
    let config = format!(
        r#"listen=udp:127.0.0.1:{port}
dns=no
rev_dns=no
auto_aliases=no
disable_tcp=yes
children=1
log_stderror=yes
{modules}
modparam("http_client", "httpcon", "lis=>http://ali:{PASSWORD}@127.0.0.1:{ali}/held")
modparam("http_client", "authmethod", 1)
modparam("lost", "location_type", "geodetic locationURI")
request_route {{
    $var(asked) = lost_held_query("lis", "tel:+1{NUMBER}", "$var(pidf)", "$var(uri)", "$var(error)");
    xlog("L_ERR", "QUERY $var(asked) $var(uri) $var(pidf)\n");
    $var(fetched) = lost_held_dereference("$var(uri)", "emergencyDispatch", "geodetic", "$var(pidf)", "$var(error)");
    xlog("L_ERR", "DEREFERENCE $var(fetched) $var(pidf)\n");
    sl_send_reply("200", "OK");
}}
"#,
        ali = node.ali
    );
    let arguments = ["-DD", "-E", "-f", &site.write("kamailio.cfg", config), "-Y", &site.path("")];
    let kamailio = Process::spawn(Command::new("kamailio").args(arguments), site.path("kamailio.log"));
    let phone = UdpSocket::bind("127.0.0.1:0").unwrap();
    phone.set_read_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let here = phone.local_addr().unwrap();
    let options = format!(
        "OPTIONS sip:sos@127.0.0.1 SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bK1\r\nFrom: <sip:a@127.0.0.1>;tag=1\r\nTo: <sip:sos@127.0.0.1>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
    );
    let answered = (0..60)
        .any(|_| phone.send_to(options.as_bytes(), ("127.0.0.1", port)).is_ok() && phone.recv(&mut [0; 999]).is_ok());
    kamailio.terminate();
    let log = std::fs::read_to_string(site.path("kamailio.log")).unwrap();
    let holds = |start: &str| {
        log.split(start)
            .nth(1)
            .is_some_and(|rest| rest.lines().next().unwrap().contains("<gml:pos>45.421500 -75.685000</gml:pos>"))
    };
    assert!(answered && holds(&format!("QUERY 200 {uri} ")) && holds("DEREFERENCE 202 "), "{log}");
}
