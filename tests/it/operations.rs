//! What an operator is told, by the console, the log and `gmlc doctor`, and how a node stops.

use std::io::Write;

use gmlc::harness::Bid;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::*;
use crate::tls::Authority;

/// From 127.0.0.`host`.
fn send(host: u8, port: u16, text: &str) -> Response {
    let mut stream = connect(host, port).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    Response::read(stream)
}

fn post(id: &str, password: &str, service: &str) -> String {
    let body = format!("<svc_init><hdr><client><id>{id}</id><pwd>{password}</pwd></client></hdr>{service}</svc_init>");
    request("POST /", &[], &body)
}

fn elir(id: &str, password: &str) -> String {
    post(id, password, &format!("<eme_lir><msid>{NUMBER}</msid><esrd>{EAST}</esrd></eme_lir>"))
}

fn troubles(node: &Node, kind: &str) -> f64 {
    node.metric("gmlc_troubles_total", &[&format!("\"{kind}\"")])
}

#[test]
fn only_the_ali_itself_can_be_the_cause_of_a_page() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    node.cli("client update ali --allow 127.0.0.1");
    let node = node.started();
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    for text in
        [elir("nobody", "guess"), elir("fleet", "guess"), request("GET /", &[], ""), "\x16\x03junk\r\n\r\n".to_owned()]
    {
        send(9, node.ali, &text);
    }
    node.await_metric("gmlc_troubles_total", &["stranger_refused"], 4.0);
    assert!(node.status().contains("All is well"));
    send(9, node.ali, &elir("ali", "guess"));
    assert!(node.status().contains("Working, with 1 to look at") && troubles(&node, "ali_refused") == 0.0);

    send(1, node.ali, &request("POST /", &[], "<svc_init"));
    assert_eq!([troubles(&node, "message_refused"), troubles(&node, "login_refused")], [1.0, 1.0]);

    // The ALI with a wrong password, and then with the right one from a new address.
    send(1, node.ali, &elir("ali", "retired"));
    send(8, node.ali, &elir("ali", PASSWORD));
    assert!(troubles(&node, "ali_refused") == 2.0 && node.status().contains("1 problem"));
    eventually("the log has the causes", || {
        node.log().contains("of client ali from 127.0.0.8 by MLP: the client may not ask")
    });
    assert!(node.refusal("doctor").contains("callers would suffer") && !node.log().contains("retired"));
}

#[test]
fn each_thing_that_is_refused_or_missing_shows_on_the_console_and_in_the_log() {
    let (site, port) = (Site::new(), free_port());
    let [certificate, key] = Authority::new(&site, "ca").issue(&site, "node", 2099);
    let config = format!("[aml]\nhmac_key = 'key'\n[tls.ali]\ncertificate = '{certificate}'\nkey = '{key}'");
    let node =
        site.node("a", &config).with("GMLC_LISTEN__ALI_TLS", format!("127.0.0.1:{port}")).provisioned().started();
    drop(connect(1, port));
    let tell = |line: &str, body: String| drop(node.tell(line, body));
    let causes: [(&str, &str, &dyn Fn()); 7] = [
        ("unlisted_sector", "the sector 001-01-999", &|| {
            tell("POST /v1/calls", json!({"imei": "49015420323751", "cell_id": "001-01-999"}).to_string())
        }),
        ("no_position", "the cell table lacks the sector", &|| {
            assert!(node.ask_as("ali", PASSWORD, &Bid::initial(NUMBER, "6135110099")).is_err())
        }),
        ("tls_refused", "is it speaking plain HTTP?", &|| drop(send(1, port, &elir("ali", PASSWORD)))),
        ("bad_signature", "does not match aml.hmac_key", &|| node.handset(NUMBER, CALLER, 12, "")),
        ("handset_report_unusable", "it cannot be read", &|| {
            tell("POST /v1/aml/sms", json!({"text": "hello"}).to_string())
        }),
        ("message_refused", "a call needs a callback", &|| tell("POST /v1/calls", json!({NUMBER: 1}).to_string())),
        ("field_ignored", "ignored imsi: expected", &|| {
            tell("POST /v1/calls", json!({"callback": NUMBER, "imsi": "x"}).to_string())
        }),
    ];
    for (kind, cause, bring_about) in causes {
        assert_eq!(troubles(&node, kind), 0.0, "{kind}");
        bring_about();
        eventually(kind, || {
            troubles(&node, kind) == 1.0 && node.status().contains(cause) && node.log().contains(cause)
        });
    }
    assert!(!node.log().contains(NUMBER) && !node.status().contains("All is well"));
    let manual = std::fs::read_to_string(project_file("docs/monitoring.md")).unwrap();
    let metrics = node.metrics();
    let kinds = metrics.split("gmlc_troubles_total{kind=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
    assert_eq!(Vec::from_iter(kinds.filter(|kind| !manual.contains(&format!("`{kind}`")))), [""; 0]);
}

#[test]
fn the_doctor_tries_everything_locates_nobody_and_fails_only_if_a_caller_would_suffer() {
    let (site, server) = (Site::new(), upstream(0, script(0, Ok(100.0))));
    let findings = |node: &Node| {
        let done = node.attempt("doctor --json");
        let report: Value = serde_json::from_str(&done.out).unwrap();
        assert_eq!(report["callers_suffer"], !done.ok);
        let line = |each: &Value| ["level", "topic", "state"].map(|field| each[field].as_str().unwrap()).join(" | ");
        (done.ok, report["findings"].as_array().unwrap().iter().map(line).collect::<Vec<_>>().join("\n"))
    };
    let has = |(ok, text): (bool, String), expected: bool, lines: &[&str]| {
        assert!(ok == expected && lines.iter().all(|line| text.contains(line)), "{text}");
    };
    has(
        findings(&site.node("a", "")),
        false,
        &["harm | ALI", "harm | Cell table", "notice | Database", "never been started"],
    );
    assert!(!std::path::Path::new(&site.path("gmlc.db")).exists());
    has(findings(&site.node("a", "[oops]")), false, &["harm | Configuration"]);

    let config = format!("{}[[report_to]]\nurl = 'http://127.0.0.1:{}/'\n", backend(server.url()), free_port());
    let [mut a, mut b] = site.pair([&config, &format!("{config}[calls]\nlinger = '50s'")]);
    a.await_metric("gmlc_mate_up", &[], 1.0);
    let well = [
        "ok | Backend | It answers a heartbeat",
        "ok | Mate | Answering, release",
        "ok | Clock",
        "ok | This node | Running",
    ];
    has(findings(&a), true, &well);
    has(
        findings(&a),
        true,
        &[
            "problem | Mate | Settings differ: calls.linger",
            "problem | Report receiver | Down: cannot connect",
            "Disk",
            "Descriptors",
        ],
    );
    assert_eq!((server.positionings(), b.metric("gmlc_mate_up", &[])), (0, 1.0));
    a.stop();
    has(findings(&a), true, &["problem | This node | It is not running"]);
    b.kill();
    drop(server);
    has(findings(&a), false, &["harm | This node", "harm | Backend | Down: cannot connect", "problem | Mate | Down"]);
}

#[test]
fn doctor_does_not_take_a_database_that_is_down_for_an_empty_one() {
    let site = Site { database: format!("postgres://gmlc@127.0.0.1:{}/gmlc", free_port()), ..Site::on(None) };
    let said = site.node("a", &sip(free_port())).attempt("doctor").out;
    assert_eq!(said.matches("bring back the database").count(), 3, "{said}");
    assert!(!said.contains("import") && !said.contains("client add"), "{said}");
}

#[test]
fn a_stop_finishes_the_emergency_and_waits_for_nobody_else() {
    let slow = |identity: &gmlc::harness::Identity| identity.number != caller().number;
    let script = std::sync::Arc::new(move |identity: &_| {
        script(if slow(identity) { 110_000 } else { 2500 }, Ok(100.0))(identity)
    });
    let (site, server) = (Site::new(), upstream(0, script));
    let mut node = site.serving(&backend(server.url()));
    let mut dawdler = connect(9, node.ali).unwrap();
    dawdler.write_all(b"POST / HTTP/1.1\r\nContent-Length: 99\r\n\r\n").unwrap();
    let slir = post(
        "fleet",
        PASSWORD,
        "<slir><msids><msid>16135550177</msid></msids><eqop><resp_timer>120</resp_timer></eqop></slir>",
    );
    let port = node.ali;
    let [commercial, emergency] =
        [slir, elir("ali", PASSWORD)].map(|text| std::thread::spawn(move || send(1, port, &text).body));
    eventually("both are in hand", || server.positionings() == 2);
    node.signal(Signal::HUP);
    eventually("SIGHUP is answered", || node.log().contains("SIGHUP changes nothing"));
    node.stop();
    assert!(
        commercial.join().unwrap().contains("resid=\"101\"")
            && emergency.join().unwrap().contains("<radius>100</radius>")
    );
}

#[test]
fn a_stop_ends_though_the_logs_reader_has_stalled() {
    let site = Site::new();
    let mut node = site.node("a", "[log]\nlevel = 'debug'").provisioned();
    let (_reader, writer) = std::io::pipe().unwrap();
    node.process =
        Some(Process(node.command().arg("serve").stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap()));
    node.await_ready();
    let many =
        post("fleet", PASSWORD, &format!("<slir><msids>{}</msids></slir>", "<msid>16135550177</msid>".repeat(100)));
    (0..15).for_each(|_| drop(send(1, node.ali, &many)));
    node.signal(Signal::TERM);
    eventually("it has stopped", || {
        node.process.as_mut().unwrap().0.try_wait().unwrap().is_some_and(|status| status.success())
    });
}

#[test]
fn a_log_whose_reader_comes_back_says_how_many_lines_it_dropped() {
    use std::io::BufRead;
    let site = Site::new();
    let mut node = site.node("a", "[log]\nlevel = 'debug'\n[limits]\ncommercial_rate = 100000").provisioned();
    let (reader, writer) = std::io::pipe().unwrap();
    node.process = Some(Process(node.command().arg("serve").stderr(writer).spawn().unwrap()));
    node.await_ready();
    let many =
        post("fleet", PASSWORD, &format!("<slir><msids>{}</msids></slir>", "<msid>16135550177</msid>".repeat(100)));
    (0..60).for_each(|_| drop(send(1, node.ali, &many)));
    let mut lines = std::io::BufReader::new(reader).lines().map(Result::unwrap);
    let notice = std::thread::spawn(move || lines.find(|line| line.contains("log lines were dropped")));
    eventually("the log has said so", || notice.is_finished());
    let notice = notice.join().unwrap().unwrap();
    let dropped: usize = notice.split("lines=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!((1..=6000 - 4096).contains(&dropped), "{notice}");
}

#[test]
fn the_journal_is_given_each_lines_priority() {
    use std::os::unix::fs::MetadataExt;
    let site = Site::new();
    let stream = std::fs::metadata(site.write("a.log", "")).unwrap();
    let mut node = site.node("a", "").with("JOURNAL_STREAM", format!("{}:{}", stream.dev(), stream.ino())).started();
    node.stop();
    let priorities: std::collections::BTreeSet<String> = node.log().lines().map(|line| line[..3].to_owned()).collect();
    assert_eq!(Vec::from_iter(priorities), ["<4>", "<6>"]);

    let (log, broken) = (site.write("failed.log", ""), site.write("broken.toml", "bogus = [1"));
    let stream = std::fs::metadata(&log).unwrap();
    let mut serve = node.command();
    serve.env("JOURNAL_STREAM", format!("{}:{}", stream.dev(), stream.ino())).args(["serve", "--config", &broken]);
    assert!(!serve.stderr(std::fs::File::create(&log).unwrap()).status().unwrap().success());
    let failure = std::fs::read_to_string(log).unwrap();
    assert!(failure.contains("broken.toml") && failure.lines().all(|line| line.starts_with("<3>")), "{failure}");
}

#[test]
#[expect(deprecated, reason = "the one provider that the gateway has")]
fn a_certificate_that_cannot_log_in_is_warned_of_and_http_1_0_works_over_tls() {
    let (site, port) = (Site::new(), free_port());
    let (ca, other) = (Authority::new(&site, "ca"), Authority::new(&site, "other"));
    let [certificate, key] = ca.issue(&site, "node", 2099);
    let config = format!("[tls.ali]\ncertificate = '{certificate}'\nkey = '{key}'\nclient_ca = '{}'", ca.path);
    let node = site.node("a", &config).with("GMLC_LISTEN__ALI_TLS", format!("127.0.0.1:{port}")).provisioned();
    for (client, [file, _], warning) in [
        ("ali", ca.issue(&site, "good", 2099), None),
        ("ali", ca.issue(&site, "expired", 2020), Some("expired")),
        ("ali", other.issue(&site, "foreign", 2099), Some("UnknownIssuer")),
        ("operator", ca.issue(&site, "noc", 2099), Some("tls.ops.client_ca is not set")),
        ("fleet", ca.issue(&site, "fleet", 2099), Some("always needs its password")),
    ] {
        let said = node.attempt(&format!("client update {client} --certificate {file}")).err;
        assert!(warning.map_or(!said.contains("warning"), |warning| said.contains(warning)), "{said}");
    }
    let both = site.write("both.pem", std::fs::read_to_string(&certificate).unwrap().repeat(2));
    assert!(node.attempt(&format!("client update ali --certificate {both}")).err.contains("only the first"));

    let _node = node.started();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(rustls::pki_types::pem::PemObject::from_pem_file(&ca.path).unwrap()).unwrap();
    let mut config = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.0".to_vec()];
    let client = rustls::ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap();
    let mut stream = rustls::StreamOwned::new(client, connect(1, port).unwrap());
    stream.write_all(elir("ali", PASSWORD).as_bytes()).unwrap();
    assert!(Response::read(stream).body.contains("<radius>1290</radius>"));
}
