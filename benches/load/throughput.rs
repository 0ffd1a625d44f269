use std::process::Command;
use std::time::Instant;

use serde_json::Value;

use crate::rig::*;
use crate::traffic::*;

const ROUNDS: usize = 5;

/// wrk against a node with no backend, and against nginx returning the same bytes, turn and turn about.
pub fn against_nginx() {
    let (site, port) = (Site::new(), free_port());
    let node = site.serving("");
    let template = elir("ali", PASSWORD, EAST);
    let answer = http(node.ali, "POST /", &[], &template.replace('@', NUMBER)).body;
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {};", site.path(kind)))
        .concat();
    let config = format!(
        "daemon off; worker_processes auto; pid {}; events {{ worker_connections 4096; }}
         http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port} backlog=4096; default_type text/xml; return 200 '{answer}'; }} }}",
        site.path("nginx.pid")
    );
    let nginx = Process::spawn(
        Command::new("nginx").args(["-e", "stderr", "-c", &site.write("nginx.conf", config)]),
        site.path("nginx.log"),
    );
    eventually("nginx answers", || http(port, "POST /", &[], "").body == answer);
    // There are more callers than a node remembers, so each is new to it.
    let script = format!(
        r#"local requests, n = {{}}, 0
        function init()
          for i = 0, 69999 do
            local body = string.gsub([[{template}]], "@", string.format("%d55501%02d", 200 + math.floor(i / 100), i % 100))
            requests[i] = wrk.format("POST", "/", {{Connection = "close"}}, body)
          end
        end
        function request() n = (n + 1) % 70000 return requests[n] end"#
    );
    let script = site.write("callers.lua", script);
    let rate = |port: u16| {
        let report =
            run(Command::new("wrk").args(["-t1", "-c64", "-d8s", "-s", &script, &format!("http://127.0.0.1:{port}/")]));
        assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
        report.split("Requests/sec:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<f64>().unwrap()
    };
    let mut shares = Vec::new();
    for _ in 0..ROUNDS {
        let (theirs, ours, began) = (rate(port), rate(node.ali), Instant::now());
        await_shipping(&node);
        println!(
            "nginx {theirs:.0}/s, gmlc {ours:.0}/s: {:.2}; the database caught up {:.1?} later",
            ours / theirs,
            began.elapsed()
        );
        shares.push(ours / theirs);
    }
    nginx.terminate();
    shares.sort_by(f64::total_cmp);
    let (answered, report) = (
        node.metric("gmlc_requests_total", &["sector"]),
        serde_json::from_str::<Value>(&node.cli("report accuracy --json")).unwrap(),
    );
    assert_eq!(
        (answered, node.metric("gmlc_audit_dropped_total", &[])),
        (node.metric("gmlc_requests_total", &[]), 0.0)
    );
    assert_eq!(report["queries"].as_f64(), Some(answered), "every answer has its audit record");
    println!(
        "median share {:.2}; {answered} answers, all in the audit table; peak memory {:.0} MB",
        shares[ROUNDS / 2],
        memory_mb(&node, "VmHWM")
    );
}

/// The time to the first position, from one node and from a pair, with a backend that answers at once.
pub fn pair_against_one_node() {
    let (server, sites) = (upstream(0, script(0, Ok(100.0))), [Site::new(), Site::new()]);
    let config = backend(server.url());
    let (single, pair) = (sites[0].serving(&config), sites[1].pair([&config, &config]));
    pair.iter().for_each(|node| node.await_metric("gmlc_mate_up", &[], 1.0));
    let (template, mut tallies) = (elir("ali", PASSWORD, EAST), <[Tally; 2]>::default());
    for n in 0..10_000 {
        let ports = if n % 2 == 0 { vec![single.ali] } else { pair.each_ref().map(|node| node.ali).to_vec() };
        let (text, began) = (post(&template, &number(n)), Instant::now());
        let ask = async |port: u16| {
            exchange(1, port, text.clone())
                .await
                .contains("<radius>100<")
                .then(|| began.elapsed().as_secs_f64() * 1000.0)
        };
        let times = wait(futures_util::future::join_all(ports.into_iter().map(ask)));
        tallies[n % 2].latencies.push(times.into_iter().flatten().reduce(f64::min).unwrap());
    }
    let [one, two] = tallies.map(|mut tally| tally.at(0.5));
    println!(
        "median: one node {one:.2} ms, a pair {two:.2} ms, {:.2} ms later; {} positionings for 10000 queries",
        two - one,
        server.positionings()
    );
}
