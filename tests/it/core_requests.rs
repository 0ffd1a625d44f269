//! What an MME or an AMF is sent: names, priority, the privacy action and the token.

use std::sync::atomic::Ordering;

use gmlc::harness::{Amf, Bid, CoreEvent, Failure, Nrf, Script, diameter, mlp, slg};
use serde_json::{Value, json};

use crate::core_network::{lte, mme, rebid, report, requests};
use crate::rig::*;

fn amf(script: Script) -> Amf {
    wait(async { Amf::start(script).unwrap() })
}

fn nr(amf: &Amf, more: &str) -> String {
    format!("[[backend]]\nname = 'nr'\nkind = 'namf'\nurl = '{}'\n{more}\n", amf.url())
}

fn commercial(node: &Node, number: &str) -> Result<u32, u16> {
    node.ask_as("fleet", PASSWORD, &Bid { service: mlp::Service::Standard, ..Bid::initial(number, "") })
}

#[test]
fn a_commercial_request_carries_its_clients_name_and_privacy_action_and_no_priority() {
    let (site, mme, amf) =
        (Site::new(), mme("MME1.Test", script(0, Err(Failure::Denied))), amf(script(0, Err(Failure::Denied))));
    let server = upstream(0, script(0, Ok(100.0)));
    let node = site.node("a", &(lte(&[&mme], "default_host = 'mme1.test'") + &nr(&amf, "") + &backend(server.url())));
    let node = node.provisioned();
    assert!(node.cli("client list").contains("privacy silent"));
    assert!(node.attempt("client update fleet --privacy ask-or-refuse").err.contains("no MLP backend serves"));
    assert!(node.cli("client list --json").contains("\"ask-or-refuse\""));
    let node = node.started();
    node.await_metric("gmlc_diameter_peer_up", &[], 1.0);
    assert_eq!((commercial(&node, NUMBER), server.positionings()), (Err(202), 0));
    assert_eq!(node.ask(NUMBER), Ok(100));
    eventually("both are asked", || requests(&mme, slg::PROVIDE_LOCATION).len() + amf.requests.lock().len() == 4);

    let by_slg = requests(&mme, slg::PROVIDE_LOCATION).into_iter().map(|request| {
        let avps = request.avps.read();
        assert_eq!(avps.text(diameter::DESTINATION_HOST), Some("MME1.Test"));
        (avps.number(diameter::DRMP), avps.group(slg::PRIVACY_NON_SESSION).and_then(|it| it.number(slg::PRIVACY_CHECK)))
    });
    assert_eq!(Vec::from_iter(by_slg), [(None, Some(3)), (Some(0), None)]);
    let by_namf = Vec::from_iter(amf.requests.lock().iter().map(|asked| {
        assert!(asked.header("user-agent").unwrap().starts_with("GMLC-"));
        let privacy = &asked.body["uePrivacyRequirements"]["lcsServiceAuthInfo"];
        json!([asked.header("3gpp-sbi-message-priority"), asked.body["externalClientIdentification"], privacy])
    }));
    assert_eq!(by_namf, [json!([null, "fleet", "LOCATION_RESTRICTED_WITHOUT_RESPONSE"]), json!(["0", null, null])]);
}

#[test]
fn a_commercial_query_about_a_caller_is_not_sent_and_looks_like_any_absent_subscriber() {
    let (site, mme) = (Site::new(), mme("mme.test", script(0, Ok(57.0))));
    let node = site.serving(&lte(&[&mme], ""));
    report(&mme, CoreEvent::Origination, None);
    assert_eq!((rebid(&node), commercial(&node, NUMBER), commercial(&node, "6135550124")), (Ok(58), Err(5), Ok(58)));
    let types = requests(&mme, slg::PROVIDE_LOCATION).into_iter().map(|it| it.avps.read().number(slg::CLIENT_TYPE));
    assert_eq!(types.filter(|&it| it == Some(1)).count(), 1);
    report(&mme, CoreEvent::Release, None);
    assert_eq!(commercial(&node, NUMBER), Ok(58));

    report(&mme, CoreEvent::Origination, None);
    drop(mme);
    node.await_metric("gmlc_diameter_peer_up", &[], 0.0);
    assert_eq!([commercial(&node, NUMBER), commercial(&node, "6135550124")], [Err(1), Err(1)]);
}

#[test]
fn an_opt_out_stops_commercial_queries_and_no_emergency_and_outlasts_the_database() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let mut node = site.serving(&backend(server.url()));
    for short in ["5550123", "613555012", "+1613555012", "call-me", "0016135550131"] {
        assert!(
            node.refusal(&format!("opt-out add {NUMBER} {short}")).contains("not a whole telephone number"),
            "{short}"
        );
    }
    let file = site.write("opt-outs.csv", "Name,MSISDN\nA,(613) 555-0123\nB,+447700900123\nC,6135550123.0");
    assert!(node.cli(&format!("opt-out import {file}")).contains("2 added"));
    eventually("it takes effect", || commercial(&node, NUMBER) == Err(202));
    assert_eq!((node.ask(NUMBER), commercial(&node, "6135550124")), (Ok(100), Ok(100)));

    node.stop();
    node.variables.push(("GMLC_DATABASE__URL", format!("postgres://127.0.0.1:{}/none", free_port())));
    node.start();
    assert_eq!(commercial(&node, NUMBER), Err(202));
    node.variables.clear();
    node.stop();
    node.start();
    assert!(node.refusal("opt-out remove 6135550124").contains("has not opted out"));
    node.cli(&format!("opt-out remove {NUMBER}"));
    eventually("it is lifted", || commercial(&node, NUMBER) == Ok(100));
    let listed: Value = serde_json::from_str(&node.cli("opt-out list --json")).unwrap();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["number"]), (1, &json!("447700900123")));
    assert!(!node.log().contains(NUMBER));
}

#[test]
fn a_call_with_no_amf_named_is_sought_at_each_and_by_the_name_that_its_amf_gave() {
    let (site, default, own) = (Site::new(), amf(script(0, Err(Failure::UnknownSubscriber))), amf(script(0, Ok(70.0))));
    let faulty = amf(script(0, Err(Failure::SystemFailure)));
    let others = format!(
        "amfs = {{ a = 'http://127.0.0.1:{}', b = '{}', c = '{}', d = '{}' }}",
        free_port(),
        default.url(),
        faulty.url(),
        own.url()
    );
    let node = site.serving(&nr(&default, &others));
    let body = json!({"locationEvent": "EMERGENCY_CALL_ORIGINATION", "gpsi": format!("msisdn-1{NUMBER}"), "pei": "imeisv-4901542032375107"});
    assert_eq!(node.tell("POST /v1/namf/notify", body).status, 204);
    assert_eq!(node.ask(NUMBER), Ok(70));
    assert_eq!((default.requests.lock().len(), &*own.requests.lock()[0].context), (1, "imeisv-4901542032375107"));
}

#[test]
fn a_token_is_fetched_replaced_when_refused_and_kept_while_its_server_is_down() {
    let (site, amf, nrf) = (Site::new(), amf(script(0, Ok(70.0))), wait(async { Nrf::start(3600).unwrap() }));
    let instance = "6f1b9c52-0000-4000-8000-00000000000a";
    let node = site.serving(&nr(&amf, &format!("oauth = {{ url = '{}', nf_instance_id = '{instance}' }}", nrf.url())));
    for (call, token) in ["token-1", "token-2"].into_iter().enumerate() {
        *amf.token.lock() = Some(token.to_owned());
        assert_eq!(node.ask(&number(call)), Ok(70));
    }
    let form =
        format!("grant_type=client_credentials&nfInstanceId={instance}&nfType=GMLC&targetNfType=AMF&scope=namf-loc");
    assert_eq!(*nrf.forms.lock(), [form.clone(), form]);

    nrf.is_down.store(true, Ordering::Relaxed);
    *amf.token.lock() = Some("another".to_owned());
    assert_eq!(node.ask(&number(2)), Ok(SECTOR_M));
    node.await_metric("gmlc_token_server_up", &[], 0.0);
    *amf.token.lock() = Some("token-2".to_owned());
    assert_eq!(node.ask(&number(3)), Ok(70));
    assert!(node.attempt("doctor").out.contains("HTTP 503") && !node.log().contains("token-2"));
}

#[test]
fn a_token_is_renewed_before_it_expires() {
    let (site, amf, nrf) = (Site::new(), amf(script(0, Ok(70.0))), wait(async { Nrf::start(2).unwrap() }));
    let oauth = format!("oauth = {{ url = '{}', nf_instance_id = '6f1b9c52-0000-4000-8000-00000000000a' }}", nrf.url());
    let node = site.serving(&nr(&amf, &oauth));
    eventually("a third token is asked for", || nrf.forms.lock().len() > 2);
    assert_eq!(node.ask(NUMBER), Ok(70));
    assert_ne!(amf.requests.lock()[0].header("authorization").unwrap(), "Bearer token-1");
}
