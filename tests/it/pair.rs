use std::time::Duration;

use gmlc::harness::Bid;
use rustix::process::Signal;

use crate::rig::*;
use crate::tls::Authority;

fn ask_both(nodes: &[Node; 2], number: &str) -> [Result<u32, u16>; 2] {
    let mut heard = wait(ali("ali", PASSWORD).ask(
        &nodes.each_ref().map(Node::url),
        &Bid::initial(number, EAST),
        Duration::from_secs(30),
    ));
    heard.sort_by_key(|each| each.node);
    [0, 1].map(|node| gist(&heard[node].reply))
}

#[test]
fn the_node_that_was_told_answers_and_its_mate_has_the_call_when_it_dies() {
    let site = Site::new();
    let mut nodes = site.pair(["", ""]);
    nodes.iter().for_each(|node| node.await_metric("gmlc_mate_up", &[], 1.0));
    for (owner, expected) in [(0, [Ok(12), Err(4)]), (1, [Err(4), Ok(12)])] {
        nodes[owner].begin_call(&number(owner));
        nodes[1 - owner].handset(&number(owner), CALLER, 12, "");
        assert_eq!(ask_both(&nodes, &number(owner)), expected);
    }
    let shown = nodes[0].cli(&format!(
        "query {} {} --id ali --number {} --esrd {EAST}",
        nodes[0].url(),
        nodes[1].url(),
        number(0)
    ));
    assert!(shown.contains("The call centre sees: within 12 m"), "{shown}");

    nodes[0].handset(NUMBER, CALLER, 13, "");
    nodes[0].begin_call(NUMBER);
    nodes[1].await_metric("gmlc_calls", &[], 3.0);
    nodes[0].kill();
    assert_eq!(ask_both(&nodes, NUMBER), [Err(0), Ok(13)]);
}

#[test]
fn a_mate_with_the_wrong_token_or_settings_is_reported_and_costs_no_answer() {
    let site = Site::new();
    let [a, mut b] = site.pair(["", "standby = 'repeat'"]);
    eventually("the difference is logged", || a.log().contains("pair.standby is watch here and repeat there"));
    assert_eq!(a.metric("gmlc_mate_settings_agree", &[]), 0.0);

    b.variables.push(("GMLC_NETWORK__TOKEN", "another-token-0123456789".to_owned()));
    b.start();
    eventually("the token is named", || {
        http(a.ops, "GET /", &[&basic("operator")], "").body.contains("network.token must be the same on both")
    });
    assert_eq!(http(a.ops, "GET /readyz", &[], "").body, "ready, degraded: mate\n");
    assert_eq!(ask_both(&[a, b], NUMBER), [Ok(SECTOR_M); 2]);
}

#[test]
fn retiring_goes_by_both_nodes() {
    let site = Site::new();
    let [a, mut b] = site.pair(["", ""]);
    for client in ["ali", "fleet"] {
        a.cli(&format!("client rotate {client}"));
    }
    assert_eq!(b.ask_as("ali", PASSWORD, &Bid::heartbeat()), Err(4));
    assert!(a.refusal("client retire ali").contains("at node b"));
    b.kill();
    assert!(a.refusal("client retire fleet").contains("node b is not reporting"));
    b.start();
    a.cli("client retire fleet");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_outlives_its_database_and_catches_up() {
    let site = Site::on(Some(Postgres::new()));
    let (database, mut node) = (site.postgres.as_ref().unwrap(), site.serving(""));
    for (round, frozen) in [false, true].into_iter().enumerate() {
        if frozen {
            database.signal(Signal::STOP)
        } else {
            database.stop()
        }
        node.await_metric("gmlc_database_up", &[], 0.0);
        node.handset(&number(round), CALLER, 12, "");
        node.begin_call(&number(round));
        assert_eq!(node.ask(&number(round)), Ok(12));
        node.stop();
        node.start();
        assert_eq!(
            (node.ask(&number(round)), http(node.ops, "GET /readyz", &[], "").body.as_str()),
            (Ok(12), "ready, degraded: database\n")
        );

        if frozen {
            database.signal(Signal::CONT)
        } else {
            database.start()
        }
        node.await_metric("gmlc_database_up", &[], 1.0);
        node.await_metric("gmlc_audit_backlog_bytes", &[], 0.0);
        eventually("the handset's fix, the call and both queries are audited once", || {
            let records = node.audit(&format!("--number {}", number(round)));
            let count = |kind: &str| records.iter().filter(|record| record[kind].is_object()).count();
            records.len() == 4 && ["fix", "call", "query"].map(count) == [1, 1, 2]
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_can_be_reached_by_verified_tls() {
    let site = Site::on(Some(Postgres::new()));
    let (authority, stranger) = (Authority::new(&site, "ca"), Authority::new(&site, "other"));
    let [certificate, key] = authority.issue(&site, "db", 2099).map(|path| std::fs::read_to_string(path).unwrap());
    site.postgres.as_ref().unwrap().require_tls(&certificate, &key);
    let trusting = |authority: &Authority| {
        let url = format!("{}?sslmode=verify-full&sslrootcert={}", site.database, authority.path);
        site.node("a", "").with("GMLC_DATABASE__URL", url)
    };
    assert!(trusting(&stranger).refusal("client list").contains("certificate"));
    // The host trusts the server's authority, and the URL names another.
    for mode in ["require", "verify-ca", "verify-full"] {
        let url = format!("{}?sslmode={mode}&sslrootcert={}", site.database, stranger.path);
        let node = site.node("a", "").with("GMLC_DATABASE__URL", url).with("SSL_CERT_FILE", &authority.path);
        assert!(node.refusal("client list").contains("certificate"), "{mode}");
    }
    for query in [
        format!("sslmode=require&sslrootcert={}", authority.path),
        "sslrootcert=system".to_owned(),
        "sslmode=allow".to_owned(),
    ] {
        let node = site.node("a", "").with("GMLC_DATABASE__URL", format!("{}?{query}", site.database));
        node.with("SSL_CERT_FILE", &authority.path).cli("client list");
    }
    assert!(trusting(&authority).with("PGSSLCRL", "revoked.pem").refusal("client list").contains("PGSSLCRL"));
    let keyless = || trusting(&authority).with("PGSSLCERT", &authority.path).with("PGSSLKEY", "missing.key");
    assert!(keyless().refusal("client list").contains("missing.key"));
    assert!(keyless().attempt("config check").err.contains("missing.key"));
    assert_eq!(trusting(&authority).provisioned().started().ask(NUMBER), Ok(SECTOR_M));
}
