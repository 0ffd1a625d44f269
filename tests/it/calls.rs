use std::os::unix::fs::PermissionsExt;

use gmlc::harness::Bid;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;

use crate::rig::*;

#[test]
fn each_sender_may_post_only_its_own_kind() {
    let site = Site::new();
    let node = site.serving(
        "[[network.sender]]\nname = 'els'\ntoken = 'els-token'\nmay_post = ['aml']\n\
         [[network.sender]]\nname = 'ims'\ntoken = 'ims-token'\naddresses = ['192.0.2.1']\nmay_post = ['calls']",
    );
    let status = |line, token| http(node.network, line, &[&format!("Authorization: bearer {token}")], "{}").status;
    assert_eq!(
        ["POST /v1/aml", "POST /v1/calls", "POST /v1/namf/notify", "POST /v1/mate"]
            .map(|line| status(line, "els-token")),
        [204, 403, 403, 403]
    );
    assert_eq!(["ims-token", "wrong", TOKEN].map(|token| status("POST /v1/calls", token)), [401, 401, 400]);
}

#[test]
fn a_bad_field_is_named_and_loses_no_call() {
    let site = Site::new();
    let node = site.serving("");
    let created =
        node.tell("POST /v1/calls", json!({"callback": 6_135_550_123_u64, "imei": "12", "esdr": EAST})).json();
    assert_eq!(created["ignored"], json!(["imei: expected 14 to 16 digits", "esdr: no such field"]));
    assert_eq!(node.begin_call(NUMBER)["id"], created["id"]);
    assert!(
        node.tell("POST /v1/calls", json!({"callback": "call me"})).json()["detail"]
            .as_str()
            .unwrap()
            .ends_with("callback: expected 3 to 15 digits")
    );
    node.release(&created);
    node.release(&created);
    assert_eq!(node.metric("gmlc_call_events_total", &[]), 2.0);
}

#[test]
fn the_feeds_own_id_tells_a_repeat_from_a_redial() {
    let site = Site::new();
    let node = site.serving("");
    let begin = |id: serde_json::Value| {
        node.tell("POST /v1/calls", json!({"callback": NUMBER, "esrd": EAST, "call_id": id})).json()
    };
    let [first, again, redial] = [json!("7"), json!(7), json!("8")].map(begin);
    assert!(first["id"] == again["id"] && first["id"] != redial["id"] && first["ignored"].is_null());
    assert_eq!(begin(json!("x".repeat(257)))["ignored"], json!(["call_id: expected at most 256 characters"]));
}

#[test]
fn only_signed_forms_count_when_there_is_a_key() {
    let site = Site::new();
    let node = site.serving("[aml]\nhmac_key = 'key'\nassume_confidence = 90");
    let form = |radius| {
        format!(
            "device_number=%2B1{NUMBER}&location_latitude=45.4215&location_longitude=-75.685&location_accuracy={radius}"
        )
    };
    let signature =
        hex::encode(Hmac::<sha1::Sha1>::new_from_slice(b"key").unwrap().chain_update(form(20)).finalize().into_bytes());
    for radius in [20, 5] {
        assert_eq!(node.tell("POST /v1/aml", format!("{}&hmac={signature}", form(radius))).status, 204);
    }
    assert_eq!((node.ask(NUMBER), node.metric("gmlc_handset_reports_total", &["bad_signature"])), (Ok(20), 1.0));
}

#[test]
fn a_roamer_and_a_handset_with_no_subscription_are_located() {
    let site = Site::new();
    let node = site.serving("");
    node.begin_call("+447700900123");
    node.handset("%2B447700900123", CALLER, 11, "");
    node.tell("POST /v1/calls", json!({"callback": "9115550100", "imei": "490154203237518", "cell_id": "001-01-257"}));
    node.handset("", CALLER, 12, "&device_imei=490154203237510");
    assert_eq!([node.ask("7700900123"), node.ask("9115550100"), node.ask(NUMBER)], [Ok(11), Ok(12), Ok(SECTOR_M)]);
    assert_eq!(node.metric("gmlc_queries_without_call_total", &[]), 1.0);
}

#[test]
fn an_esrd_or_esrk_of_zeros_names_nothing() {
    let site = Site::new();
    let node = site.serving("");
    let ask = |number: &str| node.ask_as("ali", PASSWORD, &Bid::initial(number, "0000000000"));
    node.begin_call(NUMBER);
    node.handset(NUMBER, CALLER, 11, "");
    let call = json!({"callback": "6135550124", "esrd": "0000000000", "cell_id": "001-01-257"});
    assert_eq!(node.tell("POST /v1/calls", call).json()["esrd"], EAST);
    assert_eq!([ask(NUMBER), ask("6135550124")], [Ok(11), Ok(SECTOR_M)]);
    for number in ["16135550125", "16135550126"] {
        let position = format!("<eme_pos><msid>{number}</msid><esrd>{EAST}</esrd><esrk>0000000000</esrk></eme_pos>");
        let report = format!("<emerep><eme_event eme_trigger='EME_ORG'>{position}</eme_event></emerep>");
        node.tell("POST /v1/emerep", format!("<svc_result>{report}</svc_result>"));
    }
    let mut by_zeros = Bid::initial("6135550199", "0000000000");
    by_zeros.subject.esrk = Some("0000000000".into());
    assert!(node.ask_as("ali", PASSWORD, &by_zeros).is_err());
    assert_eq!(node.metric("gmlc_troubles_total", &["unlisted_sector"]), 0.0);
}

#[test]
fn a_call_survives_a_kill_and_the_audit_trail_explains_it() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let mut node = site.serving(&format!("[locate]\nrequire_call = true\n{}", backend(server.url())));
    node.handset(NUMBER, CALLER.travel(0.0, 800.0), 12, "");
    node.begin_call(NUMBER);
    assert_eq!(node.ask(NUMBER), Ok(100));
    eventually("the fix is in the journal", || {
        std::fs::read_to_string(node.state_dir.join("calls.2.jsonl")).unwrap().contains("smlc")
    });
    eventually("the query is audited", || node.audit("--number +1-613-555-0123").len() == 4);
    node.start();
    assert_eq!((node.ask(NUMBER), server.positionings()), (Ok(100), 1));

    node.stop();
    let story = node.cli(&format!("audit --number {NUMBER} --since 1h"));
    assert_eq!(story.matches("with the network's fix (smlc), 100 m around 45.42150, -75.68500").count(), 2, "{story}");
    assert!(
        story.contains("A call from +16135550123 began in sector 6135110001")
            && story.contains("does not overlap the network's fix"),
        "{story}"
    );
    assert_eq!((node.audit("--until 1h").len(), node.audit("--client fleet").len()), (0, 1));
    for entry in
        std::fs::read_dir(&node.state_dir).unwrap().chain(std::fs::read_dir(node.state_dir.join("audit")).unwrap())
    {
        assert_eq!(entry.as_ref().unwrap().metadata().unwrap().permissions().mode() & 0o077, 0, "{entry:?}");
    }
}

#[test]
fn records_past_their_retention_are_deleted() {
    let site = Site::new();
    let node = site.node("a", "[audit]\nretention = '1s'").provisioned();
    assert_eq!(node.audit("").len(), 4);
    let node = node.started();
    eventually("the records are gone", || node.audit("").is_empty());
}

#[test]
fn a_clock_that_has_leapt_since_the_last_record_deletes_nothing_from_an_embedded_database() {
    let site = Site::on(None);
    let node = site.node("a", "[audit]\nretention = '1h'").provisioned();
    // To the node this is the same as its clock being a year fast.
    crate::stored::sql(&site, "UPDATE audit SET at = at - 31536000000".to_owned());
    let mut node = node.started();
    node.stop();
    assert_eq!(node.audit("").len(), 4);
}

#[test]
fn a_spool_that_cannot_be_written_delays_no_answer_and_loses_nothing() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    std::fs::create_dir(&node.state_dir).unwrap();
    std::fs::write(node.state_dir.join("audit"), "in the way").unwrap();
    let node = node.started();
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    node.await_metric("gmlc_local_file_ok", &["audit spool"], 0.0);
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    std::fs::remove_file(node.state_dir.join("audit")).unwrap();
    eventually("both are audited", || node.audit(&format!("--number {NUMBER}")).len() == 2);
}

#[test]
fn a_report_that_gives_only_a_substitute_number_is_nobodys_and_the_operator_is_told() {
    let (site, substitute) = (Site::new(), "9115550100");
    let node = site.serving("");
    node.tell("POST /v1/calls", json!({"callback": substitute, "imei": "490154203237518", "esrd": EAST}));
    node.handset(substitute, CALLER, 20, "");
    assert_eq!((node.ask(substitute), node.metric("gmlc_handset_reports_total", &["ambiguous"])), (Ok(SECTOR_M), 1.0));
    node.handset(substitute, CALLER, 12, "&device_imei=490154203237518");
    assert_eq!(node.ask(substitute), Ok(12));
}
