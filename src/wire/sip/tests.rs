use std::collections::BTreeMap;

use super::invite::Invite;
use super::*;
use crate::geo::whole_metres;
use crate::model::{Numbering, Time};

const HEAD: &str = "INVITE urn:service:sos;phone-context=x@x;user=phone SIP/2.0\r\n\
    v: SIP/2.0/UDP ecscf.example:5070;rport;branch=z9hG4bK1, SIP/2.0/TCP [2001:db8::1];branch=z9hG4bK0\r\n\
    f: \"A, B\" <sip:anonymous@anonymous.invalid>\r\n ;tag=77\r\nt: <urn:service:sos>\r\ni: a\"b@ue.example\r\nCSeq: 4 INVITE\r\n";

fn now() -> Time {
    "2026-03-01T12:00:00Z".parse().unwrap()
}

fn request(headers: &str, body: &str) -> Message {
    Message::parse(format!("{HEAD}{}\r\n\r\n{body}", headers.replace('\n', "\r\n")).as_bytes()).unwrap()
}

fn invite(headers: &str, body: &str) -> Invite {
    read_invite(&request(headers, body), &Numbering::default(), false, now())
}

fn pidf(shape: &str, confidence: &str, time: &str) -> String {
    let shape = shape.replace('@', "<gml:pos>45.4215 -75.685 70</gml:pos>");
    format!(
        "--other\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--other\r\n\r\n<?xml version='1.0'?>\
         <p:presence xmlns:p='pidf' xmlns:dm='dm' xmlns:gp='gp' xmlns:gml='gml' xmlns='gs'><dm:device><gp:geopriv>\
         <gp:location-info>{shape}{confidence}</gp:location-info><gp:method>DBH</gp:method></gp:geopriv>{time}\
         </dm:device></p:presence>\r\n--other--"
    )
}

#[test]
fn a_response_copies_what_it_must_and_says_where_the_request_came_from() {
    let source = "[::ffff:192.0.2.1]:4000".parse().unwrap();
    let text =
        String::from_utf8(respond(&request("X: y", ""), source, 300, &["Contact: <sip:a@b>".to_owned()])).unwrap();
    let (before, tag) = text.split_once("<urn:service:sos>;tag=").unwrap();
    assert_eq!(
        format!("{before}{}", &tag[16..]),
        "SIP/2.0 300 Multiple Choices\r\nVia: SIP/2.0/UDP ecscf.example:5070;branch=z9hG4bK1;received=192.0.2.1;rport=4000\r\n\
         Via: SIP/2.0/TCP [2001:db8::1];branch=z9hG4bK0\r\nFrom: \"A, B\" <sip:anonymous@anonymous.invalid> ;tag=77\r\nTo: \r\n\
         Call-ID: a\"b@ue.example\r\nCSeq: 4 INVITE\r\nContact: <sip:a@b>\r\nContent-Length: 0\r\n\r\n"
    );
    assert_eq!((request("X: y", "").via_port(), request("X: y", "").leg()), (5070, "a\"b@ue.example 77".to_owned()));
}

#[test]
fn what_a_caller_wrote_never_becomes_a_header() {
    let text = HEAD.replace("A, B", "A\nP-Asserted-Identity: <tel:+16135550199>\rContact: x\0") + "\r\n";
    let message = Message::parse(text.as_bytes()).unwrap();
    assert_eq!(read_invite(&message, &Numbering::default(), false, now()).identity.number, None);
    let subscribe =
        Subscribe { dialog: Some((message.call_id().to_owned(), "7;x".to_owned())), ..Subscribe::default() };
    let sent = String::from_utf8(
        [respond(&message, "127.0.0.1:1".parse().unwrap(), 300, &[]), subscribe.write("h", false, 1)].concat(),
    )
    .unwrap();
    assert!(!sent.replace("\r\n", "").contains(char::is_control) && !sent.contains("\nP-Asserted"), "{sent}");
    assert!(sent.contains(r#"Event: dialog;call-id="a\"b@ue.example";to-tag="7;x""#), "{sent}");
}

#[test]
fn the_caller_is_read_in_each_spelling() {
    let (number, imsi, imei) = (Some("16135550123"), Some("001010000000001"), Some("49015420323751"));
    for (headers, expected) in [
        ("P-Asserted-Identity: <tel:+1-613-555-0123>", [number, None, None]),
        (
            "p-asserted-identity: \"A, <tel:1>\" <sip:%2B16135550123@ims.example;user=phone>, <tel:+16135550123>",
            [number, None, None],
        ),
        ("P-Asserted-Identity: sip:6135550123;phone-context=ims.example@ims.example", [number, None, None]),
        (
            "P-Asserted-Identity: <sip:001010000000001@ims.example>\nP-Asserted-Identity: <tel:6135550123;phone-context=+1>",
            [number, imsi, None],
        ),
        ("P-Asserted-Identity: <sip:49015420-323751-0@ims.example>", [None, None, imei]),
        ("P-Asserted-Identity: <sip:49015420323751@ims.example>", [None, None, imei]),
        (
            "P-Asserted-Identity: <sip:490154203237518@h>\nm: <sip:ue>;+sip.instance=\"<urn:gsma:imei:49015420-323751-0>\"",
            [None, None, imei],
        ),
        (
            "P-Asserted-Identity: <tel:+490154203237518>\nm: <sip:ue>;+sip.instance=\"<urn:gsma:imei:49015420-323751-0>\"",
            [None, None, imei],
        ),
        ("P-Asserted-Identity: <tel:490154203237518>", [None, None, imei]),
        ("P-Asserted-Identity: <tel:4901542032375101>", [None, None, imei]),
        ("P-Asserted-Identity: <sip:490154203237518@h;user=phone>", [None, None, imei]),
        ("P-Asserted-Identity: <sip:49015420323751@phones.example>", [None, None, imei]),
        ("P-Asserted-Identity: <sip:01015420323751@h>", [None, None, Some("01015420323751")]),
        ("P-Asserted-Identity: <tel:010154203237518>", [None, None, Some("01015420323751")]),
        ("P-Asserted-Identity: <sips:001010000000001@h>", [None, imsi, None]),
        ("P-Asserted-Identity: <sip:01133199001234@h;user=phone>", [Some("33199001234"), None, None]),
        ("P-Asserted-Identity: <sip:0114915155550125@h>", [Some("4915155550125"), None, None]),
        ("P-Asserted-Identity: <sip:01130000123454@h>", [None, None, Some("01130000123454")]),
        ("P-Asserted-Identity: <tel:011447700900123>", [Some("447700900123"), None, None]),
        ("P-Asserted-Identity: <tel:+49305550123456>", [Some("49305550123456"), None, None]),
        ("P-Asserted-Identity: <sip:alice@ims.example>", [None, None, None]),
        ("P-Asserted-Identity: <tel:9114203237>", [Some("19114203237"), None, None]),
        ("m: <sip:[::1]>;+sip.instance=\"<urn:gsma:imei:49015420-323751-0>\";audio", [None, None, imei]),
        ("Contact: <sip:ue>;+sip.instance=\"<urn:gsma:imei:490154203237518;svn=01>\"", [None, None, imei]),
        ("Contact: <sip:ue>;+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-000a95a0e128>\"", [None, None, None]),
    ] {
        let read = invite(headers, "").identity;
        assert_eq!(
            [read.number, read.imsi, read.imei],
            expected.map(|text| text.map(|it| it.parse().unwrap())),
            "{headers}"
        );
    }
    for (user, trust_from, is_taken) in [
        ("+16135550123", false, false),
        ("+16135550123", true, true),
        ("9114203237", false, true),
        ("001010000000001", false, false),
        ("001010000000001", true, true),
    ] {
        let message =
            Message::parse((HEAD.replace("sip:anonymous", &format!("sip:{user}")) + "\r\n").as_bytes()).unwrap();
        assert_eq!(read_invite(&message, &Numbering::default(), trust_from, now()).identity.is_empty(), !is_taken);
    }
}

#[test]
fn the_cell_is_read_for_each_kind_of_access() {
    let (lte, wifi) =
        ("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101", "P-Access-Network-Info: IEEE-802.11;i-wlan-node-id=0");
    let [recent, old] = [20_000, 400_000].map(|millis| format!("{:.0}", now().shifted(-millis)));
    for (headers, expected) in [
        (format!("#{lte}"), "001-01-257"),
        ("#3gpp-e-utran; utran-cell-id-3gpp=\"302720000a0000aBc\"".to_owned(), "302-720-2748"),
        ("#3GPP-NR-TDD;utran-cell-id-3gpp=00101000001100000101".to_owned(), "001-01-4294967553"),
        ("#3GPP-UTRAN-FDD;utran-cell-id-3gpp=0010101F500103E9".to_owned(), "001-01-501-66537 001-01-501-1001"),
        ("#3GPP-GERAN;cgi-3gpp=0010101F503E9".to_owned(), "001-01-501-1001"),
        (format!("#{lte}, 3GPP-E-UTRAN;utran-cell-id-3gpp=0010100010000102;network-provided"), "001-01-258 001-01-257"),
        (format!("#3GPP-E-UTRAN;network-provided\n#{lte}"), "001-01-257"),
        (format!("#{lte}\n{wifi};network-provided"), ""),
        (format!("{wifi}\nCellular-Network-Info: {lte};cell-info-age=300"), "last 001-01-257"),
        (format!("{wifi}\nCellular-Network-Info: {lte};cell-info-age=301"), ""),
        (format!("{wifi}\nCellular-Network-Info: {lte}"), "ignored"),
        (format!("{wifi}\nP-Cellular-Network-Info: {lte};cell-info-age=9"), "last 001-01-257"),
        (format!("{wifi}\nP-Cellular-Network-Info: {lte};reg-time={old};cell-time={recent}"), "last 001-01-257"),
        (format!("{wifi}\nP-Cellular-Network-Info: {lte};cell-time={old};reg-time={recent}"), ""),
        (
            format!("{wifi}\nP-Last-Access-Network-Info: {lte};\"{}\";\"{old}\"", recent.replace(':', "%3A")),
            "last 001-01-257",
        ),
        (format!("{wifi}\nP-Last-Access-Network-Info: {lte};network-provided;\"{recent}\""), "last 001-01-257"),
        (format!("{wifi}\nP-Last-Access-Network-Info: {lte};\"{old}\";\"{recent}\""), ""),
        ("#3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001010000010000101".to_owned(), "001-01-257"),
        ("#3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=3027200000010000101".to_owned(), "302-720-257"),
        ("#3GPP-NR-TDD;utran-cell-id-3gpp=00101000001000000301000007ED9D5".to_owned(), "001-01-769"),
        (format!("#{lte}é"), "ignored"),
    ] {
        let read = invite(&headers.replace('#', "P-Access-Network-Info: "), "");
        let words = (read.access.is_last_cell.then(|| "last".to_owned()).into_iter())
            .chain(read.access.cells.iter().map(ToString::to_string))
            .chain(read.ignored.iter().map(|_| "ignored".to_owned()));
        assert_eq!(Vec::from_iter(words).join(" "), expected, "{headers}");
    }
}

#[test]
fn a_pidf_lo_is_read_at_its_own_confidence_and_time() {
    let (circle, ninety) = ("<Circle>@<radius>100</radius></Circle>", "<confidence pdf='normal'>90</confidence>");
    let solid = "<Ellipsoid>@<semiMajorAxis>30</semiMajorAxis><semiMinorAxis>30</semiMinorAxis><verticalAxis>5</verticalAxis></Ellipsoid>";
    let ring = "<gml:Polygon><gml:exterior><gml:LinearRing><gml:posList>45 -75 45.001 -75 45.001 -75.001 45 -75</gml:posList></gml:LinearRing></gml:exterior></gml:Polygon>";
    for (shape, confidence, time, expected) in [
        (circle, ninety, "", (100, 0, None)),
        (circle, "", "2026-03-01T12:00:09Z", (88, 0, None)),
        (circle, "<confidence>unknown</confidence>", "2026-03-01T03:00:00.000-05:00", (143, 14_400, None)),
        (solid, ninety, "2026-03-01T11:59:58", (30, 2, Some(5.0))),
        (
            "<gml:location><Sphere>@<radius uom='urn:ogc:def:uom:EPSG::9001'>9</radius></Sphere></gml:location>",
            ninety,
            "",
            (9, 0, Some(9.0)),
        ),
        (ring, ninety, "", (49, 0, None)),
    ] {
        let fix =
            invite("X: y", &pidf(shape, confidence, &format!("<dm:timestamp>{time}</dm:timestamp>"))).fix.unwrap();
        let read = (
            whole_metres(fix.circle.radius_m),
            now().since(fix.measured).as_secs(),
            fix.height.and_then(|it| it.uncertainty_m),
        );
        assert_eq!(read, expected, "{shape}");
    }
    let civic = pidf("<civicAddress><country>CA</country></civicAddress>", "", "");
    assert!(invite("X: y", &(civic.clone() + &pidf(circle, "", ""))).fix.is_some());
    for (body, complaints) in [
        (civic, 0),
        (
            "Content-Type: application/PIDF+xml\r\nContent-Transfer-Encoding: base64\r\n\r\nPHByZXNlbmNlLz4="
                .to_owned(),
            1,
        ),
        (pidf("<gml:Point>@</gml:Point>", "", ""), 1),
        (pidf(&circle.replacen('>', " srsName='urn:ogc:def:crs:EPSG::4267'>", 1), "", ""), 1),
        (pidf(circle, "", "<dm:timestamp>yesterday</dm:timestamp>"), 1),
        (pidf(circle, "", "")[..250].to_owned(), 1),
    ] {
        let read = invite("X: y", &body);
        assert_eq!((read.fix, read.ignored.len()), (None, complaints), "{body}");
    }
}

#[test]
fn a_contact_embeds_only_the_headers_whose_fields_are_known() {
    let fields = Fields { esrk: "6135118000".parse().ok(), country_code: "1".parse().ok(), ..Fields::default() };
    assert_eq!(
        contact("sip:a@b;user=phone", &Template::default(), &fields, "1.0"),
        "Contact: <sip:a@b;user=phone?Geolocation-Routing=yes&P-Asserted-Identity=%3Ctel:+16135118000%3E>;q=1.0"
    );
    let template = |name: &str, value: &str| Template::try_from(BTreeMap::from([(name.to_owned(), value.to_owned())]));
    assert_eq!(contact("sip:a@b", &template("X", "{esrd}").unwrap(), &fields, "0.5"), "Contact: <sip:a@b>;q=0.5");
    assert!([template("X", "{key}"), template("X Y", ""), template("X", "a\r\nY: b")].iter().all(Result::is_err));
    assert_eq!(
        ["sips:a@[::1]:5061;lr", "tel:911", "sip:a@b?x=y", "sip:a b@c", "a@b", "sip:"]
            .map(|uri| check_route_uri(uri).is_ok()),
        [true, false, false, false, false, false]
    );
}

#[test]
fn a_stream_is_cut_by_its_content_lengths() {
    let whole = format!("{HEAD}l: 3\r\n\r\nabcINVITE");
    assert_eq!(frame(whole.as_bytes()), Frame::Message { head: whole.len() - 9, body: 3 });
    assert_eq!([frame(HEAD.as_bytes()), frame(&[b'a'; 70_000])], [Frame::Incomplete, Frame::TooLong]);
    assert_eq!(Message::parse(format!("a=rest of a body\r\n{whole}").as_bytes()).unwrap().body, b"abc");
}

#[test]
fn a_dialog_is_over_only_when_it_has_terminated() {
    for (state, expected) in [
        ("<state>early</state>", DialogState::Early),
        ("<state>terminated</state>", DialogState::Ended),
        ("<state event='replaced'>terminated</state>", DialogState::Replaced),
        ("<state event='rejected' code='503'>terminated</state>", DialogState::Refused),
        ("<state event='cancelled' code='487'> Terminated </state>", DialogState::Refused),
    ] {
        let body = format!("<dialog-info xmlns='urn:x' state='partial'><dialog id='1'>{state}</dialog></dialog-info>");
        assert_eq!(
            read_dialog_info(body.as_bytes()).unwrap().dialogs,
            [Dialog { id: "1".to_owned(), call_id: None, state: expected }]
        );
    }
}
