//! The desk's jobs: finding a call, looking a caller up, and the reports.

use gmlc::harness::Bid;
use serde_json::{Value, json};

use crate::rig::*;

fn calls(node: &Node, flags: &str) -> Vec<Value> {
    let lines = node.cli(format!("calls --json {flags}").trim());
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn json_of(node: &Node, line: &str) -> Value {
    serde_json::from_str(&node.cli(line)).unwrap()
}

fn page(node: &Node, path: &str) -> Response {
    http(node.ops, &format!("GET {path}"), &[&basic("operator")], "")
}

#[test]
fn a_dropped_call_is_found_by_each_of_its_names_and_by_no_other_callers() {
    let site = Site::new();
    let node = site.serving("");
    let keys = site.write("keys.csv", "psap,first,last\nOTTAWA,6135119900,6135119900\n");
    node.cli(&format!("esrk import {keys}"));
    eventually("the pool is loaded", || page(&node, "/pools").body.contains("1 of 1"));
    let names = json!({"callback": NUMBER, "imsi": "001010000000123", "imei": "490154203237518", "esrd": EAST});
    let call = node.tell("POST /v1/calls", names).json();
    node.handset(NUMBER, CALLER, 12, "&location_altitude=92&location_vertical_accuracy=2&location_floor=7");
    node.release(&call);
    let abroad = node.begin_call(&format!("+44{NUMBER}"));
    eventually("both are on record", || calls(&node, "").len() == 2);

    for flags in
        [&format!("--number {NUMBER}"), "--imsi 001010000000123", "--imei 490154203237518", "--esrk 6135119900"]
    {
        let [found] = &calls(&node, flags)[..] else { panic!("{flags}") };
        assert_eq!([&found["id"], &found["psap"], &found["bids"]], [&call["id"], &json!("OTTAWA"), &json!(0)]);
        assert_eq!([&found["best"]["radius_m"], &found["best"]["floor"]], [&json!(12), &json!("7")]);
    }
    assert!(!node.cli(&format!("audit --number +1{NUMBER}")).contains("+44"));
    assert_eq!(node.cli(&format!("audit --looks --number {NUMBER}")).matches("On the command line").count(), 5);
    assert!(page(&node, "/calls?number=(%2B1)+613/555-0123").body.contains("12 m, handset"));
    assert!(page(&node, &format!("/calls/{}", abroad["id"].as_str().unwrap())).body.contains("no free key"));
    assert!(page(&node, "/pools").body.contains("empty"));
}

#[test]
fn a_look_needs_its_permission_is_recorded_with_its_reason_and_counts_for_nothing() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let mut node = site.serving(&backend(server.url()));
    node.add_client("desk --class operator --may-locate callers");
    let call = node.begin_call(NUMBER);
    node.handset(NUMBER, CALLER, 12, "");
    node.release(&call);
    let look = |number: &str, rest: &str| format!("locate {number} --reason case-42 --json --id {rest}");
    eventually("the desk is known", || node.attempt(&look(NUMBER, "desk")).ok);
    assert_eq!(json_of(&node, &look(NUMBER, "desk"))["radius_m"], 12);
    assert!(node.refusal(&look(NUMBER, "operator")).contains("may locate nobody"));
    assert!(node.refusal(&look(NUMBER, "ali")).contains("login was refused"));
    assert!(node.refusal(&look(&number(7), "desk --now")).contains("last 24 hours"));
    node.cli("client update desk --may-locate anyone");
    eventually("the network is asked", || {
        node.attempt(&look(&number(7), "desk --now")).out.contains("\"radius_m\": 100")
    });

    node.stop();
    assert_eq!(json_of(&node, &look(NUMBER, "desk"))["radius_m"], 12);
    assert!(node.refusal(&look(NUMBER, "desk --now")).contains("cannot ask the node"));
    assert_eq!(node.cli(&format!("audit --number {NUMBER}")).matches("case-42").count(), 4);
    assert_eq!(
        [&json_of(&node, "report calls --json")[0]["calls"], &json_of(&node, "report accuracy --json")["queries"]],
        [1, 0]
    );
}

#[test]
fn reports_go_by_call_leave_tests_out_and_say_what_an_outage_cost() {
    let (site, port) = (Site::new(), free_port());
    let server = upstream(port, script(0, Ok(100.0)));
    let mut node = site.serving(&format!("[numbering]\ntest_numbers = ['{}']\n{}", number(9), backend(server.url())));
    node.cli(&format!("cells import {}", site.write("kinds.csv", format!("esrd,morphology\n{EAST},Dense Urban\n"))));
    node.begin_call(NUMBER);
    assert_eq!([NUMBER, NUMBER, &number(9)].map(|number| node.ask(number)), [Ok(100); 3]);
    assert_eq!(
        node.ask_as(
            "fleet",
            PASSWORD,
            &Bid { service: gmlc::harness::mlp::Service::Standard, ..Bid::initial(NUMBER, EAST) }
        ),
        Ok(100)
    );
    drop(server);
    eventually("the outage is on record", || {
        node.ask(&number(9)).is_ok() && node.cli("report outages").contains("backend")
    });
    assert!(node.ask(&number(1)).unwrap() > 1000);
    node.stop();

    let report = json_of(&node, "report calls --by morphology --json");
    assert_eq!([&report[0]["calls"], &report[0]["located"], &report[0]["within"][1]["calls"]], [2, 1, 1]);
    assert_eq!(report[1]["group"], "dense urban");
    assert_eq!(json_of(&node, "report accuracy --json")["queries"], 3);
    assert_eq!(calls(&node, &format!("--number {}", number(9)))[0]["test"], true);
    node.start();
    eventually("the node's own outage is on record", || node.cli("report outages").contains("it was not running"));
    let outages = json_of(&node, "report outages --json");
    assert_eq!([&outages[0]["what"], &outages[1]["what"]], ["backend", "node"]);
    assert_eq!((&outages[0]["got_less"], &outages[0]["until"]), (&json!(1), &outages[1]["since"]));
    assert!(page(&node, "/reports/calls.csv?by=morphology").body.contains("\ndense urban,2,1,50.0,"));
    assert_eq!(
        ["/reports?since=2026-02-01&until=2026-01-01", "/nowhere"].map(|path| page(&node, path).status),
        [400, 404]
    );
}
