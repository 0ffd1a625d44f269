//! `emerep`, out and in.

use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use serde_json::json;

use crate::rig::*;

/// A receiver that fails its first `failures` requests. Gives its URL, and the reports that it took.
fn receiver(failures: usize) -> (String, Arc<Mutex<Vec<String>>>) {
    let (taken, attempts) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(0)));
    let shared = Arc::clone(&taken);
    let router = axum::Router::new().fallback(async move |body: String| {
        let mut attempts = attempts.lock().unwrap();
        *attempts += 1;
        if *attempts <= failures {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        shared.lock().unwrap().push(body);
        StatusCode::OK
    });
    let listener = wait(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    RUNTIME.spawn(axum::serve(listener, router).into_future());
    (url, taken)
}

fn triggers(reports: &Mutex<Vec<String>>) -> Vec<String> {
    reports.lock().unwrap().iter().map(|body| body.split("eme_trigger=\"").nth(1).unwrap()[..7].to_owned()).collect()
}

#[test]
fn one_node_of_a_pair_pushes_in_order_through_retries_and_by_psap() {
    let (site, (flaky, all), (picky, gatineau)) = (Site::new(), receiver(2), receiver(0));
    let dead = free_port();
    let config = format!(
        "[[report_to]]\nurl = 'http://127.0.0.1:{dead}/'\n[[report_to]]\nurl = '{flaky}'\n[[report_to]]\nurl = '{picky}'\npsaps = ['Gatineau']\nprofile = 'canada'"
    );
    let [a, b] = site.pair([&config, &config]);
    [&a, &b].iter().for_each(|node| node.await_metric("gmlc_mate_up", &[], 1.0));
    a.begin_call(NUMBER);
    b.release(&b.begin_call(NUMBER));
    eventually("both reports arrive", || triggers(&all).len() >= 2);
    assert!(all.lock().unwrap()[0].contains(">16135550123</msid><pd>"));

    b.tell("POST /v1/calls", json!({"callback": "8195550100", "esrd": "8195110001"}));
    eventually("the third arrives", || triggers(&all).len() >= 3 && !triggers(&gatineau).is_empty());
    assert_eq!(
        (triggers(&all), triggers(&gatineau).len()),
        (["EME_ORG", "EME_REL", "EME_ORG"].map(String::from).to_vec(), 1)
    );
    assert!(gatineau.lock().unwrap()[0].contains("</pd><esrd>8195110001</esrd>"));
    assert_eq!(a.metric("gmlc_report_receiver_up", &[&dead.to_string()]), 0.0);
}

#[test]
fn an_upstream_servers_report_begins_and_ends_a_call() {
    let site = Site::new();
    let node = site.serving("[locate]\nrequire_call = true");
    let report = |trigger: &str| {
        let position = "<pd><shape><CircularArea><coord><X>45.4215</X><Y>-75.685</Y></coord><radius>40</radius></CircularArea></shape><lev_conf>90</lev_conf></pd>";
        format!(
            "<svc_result><emerep><eme_event eme_trigger='{trigger}'><eme_pos><msid>1{NUMBER}</msid>{position}<esrd>{EAST}</esrd></eme_pos></eme_event></emerep></svc_result>"
        )
    };
    assert_eq!((node.tell("POST /v1/emerep", report("EME_ORG")).status, node.ask(NUMBER)), (200, Ok(40)));
    assert_eq!(
        [node.tell("POST /", report("EME_REL")).status, node.tell("POST /", report("EME_HO")).status],
        [200, 400]
    );
    assert_eq!(node.metric("gmlc_call_events_total", &["release"]), 1.0);
}

#[test]
fn a_release_reaches_whoever_heard_the_origination_under_the_same_name() {
    let (site, (url, reports)) = (Site::new(), receiver(0));
    let node = site.serving(&format!("[[report_to]]\nurl = '{url}'\npsaps = ['Gatineau']"));
    let call = node.tell("POST /v1/calls", json!({"imsi": "001010000000001", "esrd": "8195110001"})).json();
    eventually("the origination arrives", || !triggers(&reports).is_empty());
    let in_ottawa = json!({
        "locationEvent": "EMERGENCY_CALL_HANDOVER", "supi": "imsi-001010000000001", "gpsi": format!("msisdn-1{NUMBER}"),
        "ncgi": {"plmnId": {"mcc": "001", "mnc": "01"}, "nrCellId": "000000101"},
    });
    assert_eq!(node.tell("POST /v1/namf/notify", in_ottawa).status, 204);
    node.release(&call);
    eventually("the release arrives", || triggers(&reports) == ["EME_ORG", "EME_REL"]);
    assert!(reports.lock().unwrap()[1].contains(">001010000000001</msid>"));
}

#[test]
fn a_release_told_to_either_node_is_pushed_once_even_if_the_first_has_died() {
    let (site, (url, reports)) = (Site::new(), receiver(0));
    let push = format!("[[report_to]]\nurl = '{url}'");
    let mut nodes = site.pair([&push, &push]);
    nodes.iter().for_each(|node| node.await_metric("gmlc_mate_up", &[], 1.0));
    let arrive = |count| eventually("the report arrives", || triggers(&reports).len() >= count);
    for (round, told) in [0, 1, 1].into_iter().enumerate() {
        let call = nodes[0].begin_call(&number(round));
        arrive(2 * round + 1);
        if round == 2 {
            // So that its mate has heard that the origination went.
            eventually("the push is shared", || {
                let journal = std::fs::read_to_string(nodes[1].state_dir.join("calls.2.jsonl")).unwrap();
                journal.matches("\"release\":false").count() == 3
            });
            nodes[0].kill();
        }
        nodes[told].release(&call);
        arrive(2 * round + 2);
    }
    assert_eq!(triggers(&reports), ["EME_ORG", "EME_REL"].repeat(3));
}

#[test]
fn a_release_that_came_while_its_node_was_restarting_is_pushed() {
    let (site, (url, reports)) = (Site::new(), receiver(0));
    let push = format!("[[report_to]]\nurl = '{url}'");
    // The mate has no receiver, so only the first node can push.
    let [mut a, b] = site.pair([&push, ""]);
    let call = a.begin_call(NUMBER);
    eventually("the push is on disk", || {
        std::fs::read_to_string(a.state_dir.join("calls.2.jsonl")).is_ok_and(|journal| journal.contains("pushed"))
    });
    a.stop();
    b.release(&call);
    a.start();
    eventually("the release arrives", || triggers(&reports) == ["EME_ORG", "EME_REL"]);
}
