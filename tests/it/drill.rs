//! The fault drill: an ALI queries a pair of real processes without pause while one thing at a time goes wrong.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gmlc::harness::{
    Ali, Bid, Circle, ClientSettings, HttpClient, HttpVersion, Plan, Point, Reply, Script, Url, acted_on,
};
use rustix::process::Signal;

use crate::rig::*;

const WORKERS: usize = 24;
/// Queries before each fault, during it and after it.
const PER_STAGE: usize = 260;

/// Callers are at least 8 m apart, so that one given another's position shows.
fn place(number: u64) -> Point {
    let n = (number / 10_000_000 % 1000 - 200) * 100 + number % 100;
    CALLER.offset((n % 200) as f64 * 8.0 - 800.0, (n / 200 % 200) as f64 * 8.0 - 400.0)
}

fn network() -> Script {
    Arc::new(|identity| {
        let number = identity.number.unwrap().value();
        Plan {
            delay: Duration::from_millis(20 + number % 60),
            result: Ok(Circle { centre: place(number), radius_m: 100.0 }),
        }
    })
}

struct Traffic {
    ali: Mutex<Ali>,
    /// The nodes that the ALI can reach.
    reachable: Mutex<Vec<Url>>,
    feeds: [Url; 2],
    started: AtomicUsize,
    finished: AtomicUsize,
    running: AtomicBool,
    wrong: Mutex<Vec<String>>,
    slowest: Mutex<Duration>,
}

impl Traffic {
    async fn work(self: Arc<Self>) {
        let feed = HttpClient::simple(HttpVersion::Http1Once, &ClientSettings::default())
            .unwrap()
            .with_authorization(&format!("Bearer {TOKEN}"))
            .unwrap();
        while self.running.load(SeqCst) {
            let n = self.started.fetch_add(1, SeqCst);
            // A third of the calls are reported to each node, and a third to neither.
            if let Some(url) = self.feeds.get(n % 3) {
                let event = format!(r#"{{"callback": "{}", "esrd": "{EAST}"}}"#, number(n));
                let _ =
                    tokio::time::timeout(Duration::from_millis(700), feed.post(url, "application/json", event)).await;
            }
            let (ali, urls) = (self.ali.lock().unwrap().clone(), self.reachable.lock().unwrap().clone());
            let heard = ali.ask(&urls, &Bid::initial(&number(n), EAST), Duration::ZERO).await;
            let chosen = acted_on(&heard).unwrap();
            let right = |circle: Circle| {
                circle.radius_m == 100.0 && circle.centre.metres_to(place(number(n).parse().unwrap())) < 1.0
            };
            if !matches!(&chosen.reply, Reply::Position(fix) if right(fix.circle)) {
                self.wrong.lock().unwrap().push(format!(
                    "{}: {:?}",
                    number(n),
                    heard.iter().map(|each| (each.node, each.after, gist(&each.reply))).collect::<Vec<_>>()
                ));
            }
            let mut slowest = self.slowest.lock().unwrap();
            *slowest = chosen.after.max(*slowest);
            self.finished.fetch_add(1, SeqCst);
        }
    }

    /// Lets a stage's worth of queries finish, and at least `least` go by.
    fn pass(&self, least: Duration) {
        let (from, began) = (self.finished.load(SeqCst), std::time::Instant::now());
        eventually("queries are being answered", || {
            self.finished.load(SeqCst) >= from + PER_STAGE && began.elapsed() >= least
        });
    }

    /// Long enough for every timer that notices a fault.
    fn endure(&self) {
        self.pass(Duration::from_secs(4));
    }

    /// Runs queries before, during and after `fault`, and gives their numbers.
    fn during(self: &Arc<Self>, name: &str, fault: impl FnOnce()) -> Range<usize> {
        let first = self.started.load(SeqCst);
        self.running.store(true, SeqCst);
        let workers: Vec<_> = (0..WORKERS).map(|_| RUNTIME.spawn(Arc::clone(self).work())).collect();
        self.pass(Duration::ZERO);
        fault();
        self.pass(Duration::ZERO);
        self.running.store(false, SeqCst);
        workers.into_iter().for_each(|worker| wait(worker).unwrap());
        let (queries, wrong) = (first..self.started.load(SeqCst), self.wrong.lock().unwrap().clone());
        println!(
            "{name}: {} queries, {} wrong, the slowest {:.2?}",
            queries.len(),
            wrong.len(),
            std::mem::take(&mut *self.slowest.lock().unwrap())
        );
        assert!(wrong.is_empty(), "{name}: {wrong:#?}");
        queries
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_single_fault_loses_a_caller() {
    let (mut site, lagging) = (Site::on(Some(Postgres::new())), Arc::new(AtomicBool::new(false)));
    let standby = site.add_standby(&lagging);
    let (database, cut, ports) =
        (site.postgres.as_ref().unwrap(), Arc::new(AtomicBool::new(false)), [free_port(), free_port()]);
    let mut servers = ports.map(|port| Some(upstream(port, network())));
    let (a, b) = (Node::new(&site, "a"), Node::new(&site, "b"));
    let extra = |name, port, node: usize| {
        mate(name, cable(port, Arc::clone(&cut))) + &backend(format!("http://127.0.0.1:{}/", ports[node]))
    };
    let (for_a, for_b) = (extra("b", b.network, 0), extra("a", a.network, 1));
    let mut nodes = [a.configured(&for_a).provisioned().started(), b.configured(&for_b).started()];
    let urls = nodes.each_ref().map(Node::url);
    let traffic = Arc::new(Traffic {
        ali: Mutex::new(ali("ali", PASSWORD)),
        reachable: Mutex::new(urls.to_vec()),
        feeds: nodes.each_ref().map(|node| format!("http://127.0.0.1:{}/v1/calls", node.network).parse().unwrap()),
        started: 0.into(),
        finished: 0.into(),
        running: false.into(),
        wrong: Mutex::default(),
        slowest: Mutex::default(),
    });
    let recover = |nodes: &[Node; 2]| {
        for (node, gauge) in nodes
            .iter()
            .flat_map(|node| ["gmlc_mate_up", "gmlc_database_up", "gmlc_backend_up"].map(|gauge| (node, gauge)))
        {
            node.await_metric(gauge, &[], 1.0);
        }
    };
    recover(&nodes);

    // A real ALI sends heartbeats, so its password has been checked before its first query.
    nodes.iter().for_each(|node| assert_eq!(node.ask_as("ali", PASSWORD, &Bid::heartbeat()), Err(4)));
    let calm = traffic.during("all is well", || traffic.endure());
    // On a slow machine a node can tire of waiting for its mate. It then locates too, and must have counted that.
    let impatience =
        |node: &Node| node.metric("gmlc_mate_late_total", &[]) + node.metric("gmlc_pair_queries_total", &["took_over"]);
    let (queries, waited_out) = (calm.len() as u64, nodes.iter().map(impatience).sum::<f64>() as u64);
    let positionings: u64 = servers.iter().flatten().map(|server| server.positionings()).sum();
    println!("{positionings} positionings; the mate was waited out {waited_out} times");
    assert!((queries..=queries + waited_out).contains(&positionings), "{positionings} positionings");

    for (node, name) in [(0, "a"), (1, "b")] {
        traffic.during(&format!("{name} is killed"), || {
            nodes[node].kill();
            traffic.endure();
            nodes[node].start();
            recover(&nodes);
        });
        traffic.during(&format!("{name} is frozen"), || {
            nodes[node].signal(Signal::STOP);
            traffic.endure();
            nodes[node].signal(Signal::CONT);
            recover(&nodes);
        });
        traffic.during(&format!("{name} is restarted"), || {
            nodes[node].stop();
            nodes[node].start();
            recover(&nodes);
        });
        traffic.during(&format!("the ALI reaches only {name}"), || {
            *traffic.reachable.lock().unwrap() = vec![urls[node].clone()];
            traffic.endure();
            *traffic.reachable.lock().unwrap() = urls.to_vec();
        });
        traffic.during(&format!("{name} loses its backend"), || {
            servers[node] = None;
            traffic.endure();
            servers[node] = Some(upstream(ports[node], network()));
            recover(&nodes);
        });
    }
    traffic.during("the mate link is cut", || {
        cut.store(true, SeqCst);
        traffic.endure();
        cut.store(false, SeqCst);
        recover(&nodes);
    });
    let stopped = traffic.during("the database stops", || {
        database.stop();
        traffic.endure();
        database.start();
        recover(&nodes);
    });
    let frozen = traffic.during("the database freezes", || {
        database.signal(Signal::STOP);
        traffic.endure();
        database.signal(Signal::CONT);
        recover(&nodes);
    });
    let disk_full = traffic.during("a's disk is full", || {
        nodes[0].fill_disk(true);
        traffic.endure();
        nodes[0].await_metric("gmlc_local_file_ok", &["audit spool"], 0.0);
        nodes[0].fill_disk(false);
        nodes[0].await_metric("gmlc_local_file_ok", &["audit spool"], 1.0);
    });
    let failover =
        traffic.during("the password is rotated, and the database fails over to a replica that missed it", || {
            let written = database.sql("postgres", "SELECT pg_current_wal_lsn()");
            eventually("the replica has caught up", || {
                standby.sql("postgres", &format!("SELECT pg_last_wal_replay_lsn() >= '{written}'")) == "t"
            });
            lagging.store(true, SeqCst);
            let new = nodes[0].cli("client rotate ali").trim().to_owned();
            nodes.iter().for_each(|node| {
                eventually("the new password works", || node.ask_as("ali", &new, &Bid::heartbeat()) == Err(4))
            });
            *traffic.ali.lock().unwrap() = ali("ali", &new);
            traffic.pass(Duration::ZERO);
            nodes[1].cli("client retire ali --force");
            nodes.iter().for_each(|node| eventually("the old password ends", || node.ask(NUMBER) == Err(3)));
            database.stop();
            standby.promote();
            traffic.endure();
            recover(&nodes);
        });
    assert!(nodes.iter().all(|node| node.ask(NUMBER) == Err(3)));
    assert_audited_once(&nodes, stopped.chain(frozen).chain(disk_full).chain(failover));

    let emptied = traffic.during("the database is emptied", || {
        standby.empty_it();
        traffic.endure();
        eventually("the node says so", || nodes[0].status().contains("gmlc database refill"));
        nodes[0].cli("database refill");
        recover(&nodes);
    });
    assert!((10_000..70_000).contains(&emptied.end), "{} queries", emptied.end);
    println!("{} queries in all", emptied.end);
    assert_audited_once(&nodes, emptied);
}

/// By each node that located the caller.
fn assert_audited_once(nodes: &[Node; 2], queries: impl Iterator<Item = usize> + Clone) {
    eventually("every query is in the audit trail", || {
        nodes.iter().for_each(|node| node.await_metric("gmlc_audit_backlog_bytes", &[], 0.0));
        let mut records: HashMap<String, Vec<String>> = HashMap::new();
        for record in
            nodes[0].audit("--client ali").iter().filter(|record| record["query"]["outcome"]["located"].is_object())
        {
            let number = record["query"]["target"]["number"].as_str().unwrap().to_owned();
            records.entry(number).or_default().push(record["node"].to_string());
        }
        queries.clone().all(|n| match records.get(&format!("1{}", number(n))).map(Vec::as_slice) {
            Some([_]) => true,
            Some([one, other]) if one != other => true,
            None => false,
            by => panic!("query {n} was audited by {by:?}"),
        })
    });
}
