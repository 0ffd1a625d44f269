use std::collections::BTreeSet;
use std::process::Command;

use gmlc::harness::{Cscf, Dial};
use serde_json::Value;

use crate::rig::*;
use crate::tls::Authority;

fn read(path: &str) -> String {
    std::fs::read_to_string(project_file(path)).unwrap()
}

fn metric_names(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("gmlc_"));
    words
        .map(|word| {
            ["_bucket", "_count", "_sum"].iter().find_map(|suffix| word.strip_suffix(suffix)).unwrap_or(word).to_owned()
        })
        .collect()
}

/// A node with everything configured, after enough traffic for every metric to have a value.
fn busy_node(site: &Site) -> (Node, impl Sized + use<>) {
    let (server, nowhere, link, port) = (upstream(0, script(0, Ok(100.0))), free_port(), free_port(), free_port());
    let [certificate, key] = Authority::new(site, "ca").issue(site, "node", 2099);
    let config = format!(
        "{}{}[[backend]]\nname = 'lte'\nkind = 'slg'\norigin_host = 'gmlc.test'\norigin_realm = 'test'\npeers = ['127.0.0.1:{nowhere}']\n\
         [[e2.ali]]\nlisten = '127.0.0.1:{link}'\npeers = ['127.0.0.1']\n[[report_to]]\nurl = '{}'\n[tls.ali]\ncertificate = '{certificate}'\nkey = '{key}'",
        mate("b", nowhere),
        backend(server.url()),
        server.url()
    );
    let config = config
        + &format!(
            "\n[[backend]]\nname = 'nr'\nkind = 'namf'\nurl = 'http://127.0.0.1:{nowhere}'\n\
         oauth = {{ url = 'http://127.0.0.1:{nowhere}', nf_instance_id = '6f1b9c52-0000-4000-8000-00000000000a' }}"
        );
    let sip_port = free_port();
    let node = site
        .node("a", &(sip(sip_port) + &config))
        .with("GMLC_LISTEN__ALI_TLS", format!("127.0.0.1:{port}"))
        .provisioned();
    node.cli(&format!("esrk import {}", site.write("pool.csv", "first,last,psap\n6135118000,6135118001,OTTAWA")));
    node.cli("client rotate ali");
    let node = node.started();
    for number in [NUMBER, "6135550124"] {
        node.begin_call(number);
    }
    node.handset(NUMBER, CALLER.travel(0.0, 900.0), 12, "");
    assert_eq!(node.ask(NUMBER), Ok(100));
    node.cli(&format!("query {} --id ali --heartbeat", node.url()));
    node.refusal(&format!("query e2://127.0.0.1:{link} --dial --esrk 6135118777"));
    node.refusal(&format!("query {} --id nobody --heartbeat", node.url()));
    node.await_metric("gmlc_reports_total", &["delivered"], 2.0);
    let dial = Dial { call_id: "busy".to_owned(), ..Dial::default() };
    wait(async { Cscf::new().await?.route(([127, 0, 0, 1], sip_port).into(), &dial).await }).unwrap();
    (node, server)
}

#[test]
fn the_manual_lists_exactly_the_metrics_and_the_rules_use_no_other() {
    let site = Site::new();
    // Clocks are compared only with a mate that is up.
    let (other, node) = (Site::new(), busy_node(&site));
    let pair = other.pair(["", ""]);
    eventually("the clocks are compared", || pair[1].metrics().contains("against=\"mate\""));
    let served = metric_names(&(node.0.metrics() + &pair[1].metrics()));
    assert_eq!(metric_names(&read("docs/monitoring.md")), served);
    let used =
        metric_names(&(read("deploy/prometheus/alerts.yml") + &read("deploy/grafana.json") + &read("docs/runbook.md")));
    assert_eq!(used.difference(&served).collect::<Vec<_>>(), Vec::<&String>::new());
}

#[test]
fn every_counter_is_served_at_zero_before_its_first_event() {
    let (site, other) = (Site::new(), Site::new());
    let series = |node: &Node| {
        let names =
            node.metrics().lines().filter_map(|line| Some(line.rsplit_once(' ')?.0.to_owned())).collect::<Vec<_>>();
        Vec::from_iter(names.into_iter().filter(|name| name.starts_with("gmlc_") && name.contains("_total")))
    };
    let (idle, (busy, _server)) =
        (site.node("a", &sip(free_port())).provisioned().routing().started(), busy_node(&other));
    let (at_first, mut later) = (series(&idle), series(&busy));
    // The idle node has no backend, receiver, E2 link or mate.
    later.retain(|name| {
        !at_first.contains(name) && !["backend=", "receiver=", "link=", "_mate_"].iter().any(|it| name.contains(it))
    });
    assert_eq!(later, Vec::<String>::new());
    assert!(at_first.contains(&"gmlc_esrk_exhausted_total{psap=\"OTTAWA\"}".to_owned()));
}

#[test]
fn every_alert_has_a_rule_test_and_a_runbook_entry() {
    let (rules, tests, runbook) =
        (read("deploy/prometheus/alerts.yml"), read("deploy/prometheus/alerts.test.yml"), read("docs/runbook.md"));
    let alerts: Vec<&str> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert_eq!(runbook.lines().filter_map(|line| line.strip_prefix("## ")).collect::<Vec<_>>(), alerts);
    for (alert, entry) in alerts.iter().zip(runbook.split("\n## ").skip(1)) {
        assert!(
            tests.contains(&format!("alertname=\"{alert}\""))
                && ["Cause", "Effect", "Action"].iter().all(|part| entry.contains(part)),
            "{alert}"
        );
    }
}

#[test]
#[ignore = "needs Prometheus"]
fn promtool_passes_the_configuration_the_rules_and_the_metrics() {
    let site = Site::new();
    let promtool = |line: &str| {
        let mut command = Command::new("promtool");
        command.args(line.split(' ')).current_dir(project_file("deploy/prometheus"));
        command
    };
    run(&mut promtool("check config prometheus.yml"));
    run(&mut promtool("test rules alerts.test.yml"));
    run(promtool("check metrics")
        .stdin(std::fs::File::open(site.write("metrics.txt", busy_node(&site).0.metrics())).unwrap()));
}

#[test]
#[ignore = "needs Prometheus"]
fn prometheus_scrapes_a_node_and_answers_every_query_of_the_dashboard() {
    let (site, port) = (Site::new(), free_port());
    let (node, _server) = busy_node(&site);
    site.write("alerts.yml", read("deploy/prometheus/alerts.yml"));
    let config = read("deploy/prometheus/prometheus.yml")
        .replace("15s", "1s")
        .replace("gmlc-a:9213, gmlc-b:9213", &format!("'127.0.0.1:{}'", node.ops));
    let arguments = [
        format!("--config.file={}", site.write("prometheus.yml", config)),
        format!("--storage.tsdb.path={}", site.path("tsdb")),
        format!("--web.listen-address=127.0.0.1:{port}"),
    ];
    let _prometheus = Process::spawn(Command::new("prometheus").args(arguments), site.path("prometheus.log"));
    let has_data = |expression: &str| {
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("query", &expression.replace("$__rate_interval", "1m"))
            .finish();
        let response = http(port, "POST /api/v1/query", &["Content-Type: application/x-www-form-urlencoded"], &form);
        assert_ne!(response.status, 400, "{expression}: {response:?}");
        response.status == 200 && response.json()["data"]["result"].as_array().is_some_and(|series| !series.is_empty())
    };
    eventually("the mate's alert is raised", || has_data(r#"ALERTS{alertname="GmlcMateDown"}"#));
    let dashboard: Value = serde_json::from_str(&read("deploy/grafana.json")).unwrap();
    let targets: Vec<&Value> =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(targets.len() > 10);
    for expression in targets.iter().map(|target| target["expr"].as_str().unwrap()) {
        eventually(expression, || has_data(expression));
    }
}
