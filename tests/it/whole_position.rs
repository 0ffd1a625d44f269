//! A caller's height, floor and address, from the core to each protocol.

use gmlc::harness::{Amf, Failure};
use serde_json::{Value, json};

use crate::rig::*;

fn held(node: &Node, types: &str) -> String {
    let body = format!(
        "<locationRequest xmlns='urn:ietf:params:xml:ns:geopriv:held' responseTime='emergencyDispatch'><locationType>{types}\
         </locationType><device xmlns='urn:ietf:params:xml:ns:geopriv:held:id'><uri>tel:+1{NUMBER}</uri></device></locationRequest>"
    );
    http(node.ali, "POST /held", &[&basic("ali")], &body).body
}

fn originate(node: &Node, more: Value) {
    let mut body = Amf::notification("ORIGINATION", &caller());
    body["civicAddress"] = json!({"country": "CA", "HNO": "100", "RD": "<b>Example & Co", "FLR": "7", "UNIT": "704"});
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    assert_eq!(node.tell("POST /v1/namf/notify", body).status, 204);
}

#[test]
fn the_cores_height_and_address_go_with_the_handsets_smaller_circle_and_stay_text() {
    let (site, port) = (Site::new(), free_port());
    let e2 = format!(
        "[e2]\naltitude = true\naddress_source = 33\n[[e2.ali]]\nlisten = '127.0.0.1:{port}'\npeers = ['127.0.0.1']"
    );
    let node = site.node("a", &e2).provisioned();
    node.add_client("centre --class emergency --profile etsi --caller-location");
    let node = node.started();
    let estimate = json!({
        "shape": "POINT_ALTITUDE_UNCERTAINTY", "point": {"lat": CALLER.latitude, "lon": CALLER.longitude}, "confidence": 90,
        "uncertaintyEllipse": {"semiMajor": 60, "semiMinor": 60}, "altitude": 92, "uncertaintyAltitude": 3,
    });
    originate(&node, json!({"locationEstimate": estimate, "barometricPressure": 100_210}));
    node.handset(NUMBER, CALLER, 12, "");

    let answer = held(&node, "any");
    for part in [" 92.0</gml:pos>", "<RD>&lt;b&gt;Example &amp; Co</RD><HNO>100</HNO><FLR>7</FLR><UNIT>704</UNIT>"] {
        assert!(answer.contains(part), "{answer}");
    }
    let by_e2 = node.cli(&format!("query e2://127.0.0.1:{port} --dial --number {NUMBER} --json"));
    for part in ["<HNO>100</HNO><STN>b Example + Co</STN><LOC>FL 7 APT 704</LOC>", "\"altitude_m\": 92", ": 33"] {
        assert!(by_e2.contains(part), "{by_e2}");
    }
    let by_mlp = |id: &str| {
        let body = format!(
            "<svc_init ver='3.2.0'><hdr ver='3.2.0'><client><id>{id}</id><pwd>{PASSWORD}</pwd></client></hdr>\
             <eme_lir ver='3.2.0'><msids><msid>1{NUMBER}</msid></msids></eme_lir></svc_init>"
        );
        http(node.ali, "POST /", &[], &body).body
    };
    assert!(by_mlp("centre").contains("<alt>92</alt>") && by_mlp("centre").contains("floor 7, unit 704"));
    assert!(!by_mlp("ali").contains("<alt>") && !by_mlp("ali").contains("704<"));
    eventually("the trail names each part's source", || {
        let trail = node.cli(&format!("audit --number {NUMBER}"));
        trail.contains("height 92 m ±3 m (from the network") && trail.contains("pressure 100210 Pa")
    });
}

#[test]
fn an_address_that_came_alone_is_given_with_or_without_a_circle_but_not_on_e2_by_default() {
    let (site, port, server) = (Site::new(), free_port(), upstream(0, script(0, Err(Failure::PositioningFailed))));
    let node = site
        .serving(&format!("[[e2.ali]]\nlisten = '127.0.0.1:{port}'\npeers = ['127.0.0.1']\n{}", backend(server.url())));
    originate(&node, json!({}));
    let alone = held(&node, "geodetic");
    assert!(alone.contains("<HNO>100</HNO>") && !alone.contains("<gml:pos>"), "{alone}");
    node.handset(NUMBER, CALLER, 12, "");
    let both = held(&node, "any");
    assert!(both.contains("<HNO>100</HNO>") && both.contains("<gml:pos>"), "{both}");
    assert!(!node.cli(&format!("query e2://127.0.0.1:{port} --dial --number {NUMBER} --json")).contains("704"));
}

#[test]
fn a_floor_that_the_caller_has_left_does_not_come_back_as_more_reports_come() {
    let site = Site::new();
    let node = site.node("a", "").provisioned().started();
    let point = json!({"lat": CALLER.latitude, "lon": CALLER.longitude});
    originate(
        &node,
        json!({"locationEstimate": {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": point, "uncertainty": 60}}),
    );
    let report = |metres: f64| {
        node.handset(NUMBER, CALLER, 12, &format!("&location_altitude={metres}&location_vertical_accuracy=2"));
        held(&node, "civic")
    };
    assert!(report(92.0).contains("<UNIT>704</UNIT>"));
    for step in 0..7 {
        let answer = report(65.0 - 0.1 * f64::from(step));
        assert!(answer.contains("<HNO>100</HNO>") && !answer.contains("<UNIT>"), "{step}: {answer}");
    }
}
