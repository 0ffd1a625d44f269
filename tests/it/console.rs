use gmlc::harness::{Bid, Point};
use serde_json::{Value, json};

use crate::rig::*;

fn page(node: &Node, path: &str) -> Response {
    http(node.ops, &format!("GET {path}"), &[&basic("operator")], "")
}

/// A node that has served one call with three candidates, and the path of that call's page.
fn with_a_call(site: &Site, server: &gmlc::harness::LocationServer) -> (Node, String) {
    let node = site.serving(&backend(server.url()));
    node.begin_call(NUMBER);
    eventually("the network's fix is in", || node.audit(&format!("--number {NUMBER}")).len() == 2);
    node.handset(NUMBER, CALLER.travel(0.0, 700.0), 12, "&location_floor=%3Cscript%3Ealert(1)");
    assert_eq!(node.ask(NUMBER), Ok(100));
    eventually("the query is audited", || node.audit(&format!("--number {NUMBER}")).len() == 4);
    let found = page(&node, "/calls?number=613-555-0123&esrd=&since=1h").body;
    let path = format!("/calls/{}", found.split("href=\"/calls/").nth(1).unwrap().split('"').next().unwrap());
    (node, path)
}

#[test]
fn only_an_operator_sees_a_call_and_each_look_is_audited() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let (node, path) = with_a_call(&site, &server);
    for path in ["/", "/calls", "/reports", "/sectors", "/pools", &path, &format!("{path}/geojson")] {
        let statuses = [vec![], vec![basic("ali")], vec![basic("operator")]].map(|login| {
            http(node.ops, &format!("GET {path}"), &login.iter().map(String::as_str).collect::<Vec<_>>(), "").status
        });
        assert_eq!(statuses, [401, 401, 200], "{path}");
    }
    let shown = page(&node, &path).body;
    assert!(
        shown.contains("does not overlap the network's fix")
            && shown.contains("floor &lt;script&gt;")
            && !shown.contains("<script"),
        "{shown}"
    );
    let features = page(&node, &format!("{path}/geojson")).json()["features"].take();
    let kinds: Vec<&Value> =
        features.as_array().unwrap().iter().map(|feature| &feature["properties"]["kind"]).collect();
    assert_eq!(kinds, ["sector", "delivered", "candidate", "candidate"]);
    let corner = &features[1]["geometry"]["coordinates"][0][9];
    assert_eq!(
        CALLER
            .metres_to(Point { latitude: corner[1].as_f64().unwrap(), longitude: corner[0].as_f64().unwrap() })
            .round(),
        100.0
    );

    assert_eq!(["/calls?since=soon", "/calls/1-1"].map(|path| page(&node, path).status), [400, 404]);
    assert!(page(&node, "/calls?esrd=6135110002").body.contains("No call matches"));
    eventually("the looks are audited", || {
        node.cli(&format!("audit --client operator --number {NUMBER}")).matches("looked at the call").count() == 4
    });
    assert_eq!(node.ask_as("operator", PASSWORD, &Bid::heartbeat()), Err(3));
}

#[test]
fn the_first_page_names_each_problem_and_what_to_do() {
    let (site, port) = (Site::new(), free_port());
    let server = upstream(port, script(0, Ok(100.0)));
    let node = site.serving(&backend(server.url()));
    assert!(page(&node, "/").body.contains("All is well"));
    drop(server);
    node.cli("client rotate fleet");
    eventually("both show", || {
        let _ = node.ask(NUMBER);
        let status = page(&node, "/").body;
        status.contains("Down: ")
            && status.contains("Check the server")
            && status.contains("<code>gmlc client retire fleet</code>")
    });
}

#[test]
fn reports_count_each_emergency_query_once_and_find_a_turned_sector() {
    let site = Site::new();
    let [a, b] = site.pair(["standby = 'repeat'"; 2]);
    let ask_both = |number: &str, esrd| {
        wait(ali("ali", PASSWORD).ask(
            &[a.url(), b.url()],
            &Bid::initial(number, esrd),
            std::time::Duration::from_secs(30),
        ))
    };
    for n in 0..8 {
        a.begin_call(&number(n));
        a.handset(
            &number(n),
            Point { latitude: 45.4215, longitude: -75.6972 }.travel(252.0 + 5.0 * n as f64, 800.0),
            20,
            "",
        );
        ask_both(&number(n), EAST);
    }
    ask_both(NUMBER, "8195110001");
    ask_both("6135550124", "6135110099");
    assert_eq!(
        [a.ask_as("ali", PASSWORD, &Bid::heartbeat()), a.ask_as("ali", "wrong", &Bid::initial(NUMBER, EAST))],
        [Err(4), Err(3)]
    );
    eventually("both nodes' records are in", || a.audit("--client ali").len() == 22);

    let report: Value = serde_json::from_str(&b.cli("report accuracy --json --radius 20,5000")).unwrap();
    assert_eq!(
        (&report["queries"], &report["yield"], &report["within"][1]["share"]),
        (&json!(10), &json!(0.8), &json!(0.9))
    );
    assert!(b.cli("report accuracy --csv").contains("\nOTTAWA,8,100.0,100.0,100.0,100.0,8,0,0,0,"));
    let cells = b.cli("report cells");
    assert!(
        cells.contains("8 of 8 callers")
            && cells.contains("azimuth 267")
            && cells.contains("6135110099  not in the table"),
        "{cells}"
    );
    assert!(page(&a, "/reports").body.contains("azimuth 267"));
    assert_eq!(report["sector_check"], json!({"fixes": 8, "inside": 0.0}));
    assert_eq!([&a, &b].map(|node| node.metric("gmlc_sector_checks_total", &["outside"])), [8.0, 0.0]);
}

#[test]
fn a_sectors_page_draws_its_callers_and_the_report_names_a_cell_that_the_table_lacks() {
    let site = Site::new();
    let node = site.serving("");
    for (n, metres) in [0.0, 300.0, 2500.0].into_iter().enumerate() {
        node.tell("POST /v1/calls", json!({"callback": number(n), "esrd": EAST, "cell_id": "001-01-999"}));
        node.handset(&number(n), CALLER.travel(90.0, metres), 20, "");
        assert_eq!(node.ask(&number(n)), Ok(20));
    }
    let path = format!("/sectors?name={EAST}");
    eventually("all three are drawn", || page(&node, &path).body.contains("2 of 3 callers were inside"));
    // The legend has one more of each mark.
    let body = page(&node, &path).body;
    assert_eq!([body.matches("class=\"missed\"").count(), body.matches("r=\"2.5\"").count()], [2, 3]);
    eventually("the look is audited", || node.cli("audit --client operator").contains("the positions of 3 callers"));
    let unknown = page(&node, "/sectors?name=%3Cb%3Ex");
    assert!(unknown.status == 404 && unknown.body.contains("no sector “&lt;b&gt;x”"), "{unknown:?}");

    let report: Value = serde_json::from_str(&node.cli("report cells --json")).unwrap();
    assert_eq!(
        [&report["missing_cells"][0]["cell_id"], &report["sectors"][0]["inside"]],
        [&json!("001-01-999"), &json!(2)]
    );
    assert!(node.cli("report cells --shares --csv").ends_with(&format!("\n{EAST},3,2,66.7,{SECTOR_M},by range\n")));
}

#[test]
fn calls_are_found_by_key_and_by_psap_and_an_error_keeps_its_form() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    node.cli(&format!("esrk import {}", site.write("pool.csv", "first,last,psap\n6135118000,6135118003,Ottawa")));
    let node = node.started();
    let key = node.begin_call(NUMBER)["esrk"].as_str().unwrap().to_owned();
    assert!(node.ask(NUMBER).and(node.ask_as("ali", PASSWORD, &Bid::initial("8195550100", "8195110001"))).is_ok());
    let found = |query: &str| {
        let body = page(&node, &format!("/calls?{query}")).body;
        ["6135550123</a></td><td>1290 m", "8195550100</a>"].map(|caller| body.contains(caller))
    };
    eventually("both are audited", || found("") == [true, true]);
    let searches = [&format!("esrk={key}"), "esrk=6135118003", "psap=gatineau", "psap=%25"];
    assert_eq!(searches.map(found), [[true, false], [false, false], [false, true], [false, false]]);
    assert!(page(&node, "/pools").body.contains("<td>3 of 4</td>"));
    for (path, kept) in [
        ("/calls?number=613&since=soon", "value=\"613\""),
        ("/reports?since=x", "value=\"x\""),
        ("/calls/1-1", "name=\"esrk\""),
    ] {
        let response = page(&node, path);
        assert!(response.status >= 400 && response.body.contains(kept), "{response:?}");
    }
}
