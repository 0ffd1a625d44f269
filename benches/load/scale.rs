use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use gmlc::harness::{AuditRow, Entry, Record, Store};

use crate::rig::*;
use crate::traffic::*;

pub const SLOW_SERVER: &str = "slow-server";

/// A 20 s backend in a process of its own, which has its own allowance of descriptors.
pub fn slow_server(port: u16) {
    let _server = upstream(port, script(20_000, Ok(100.0)));
    std::thread::sleep(Duration::from_secs(120));
}

/// Ten thousand emergencies at once.
pub fn surge() {
    // Over HTTP/1.1 each takes two descriptors.
    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX);
    for (http2, count) in [(true, 10_000), (false, (descriptors / 2 - 100).min(10_000) as usize)] {
        let (site, port) = (Site::new(), free_port());
        let _server = Process::spawn(
            Command::new(std::env::current_exe().unwrap()).args([SLOW_SERVER, &port.to_string()]),
            site.path("server.log"),
        );
        eventually("the server listens", || connect(1, port).is_ok());
        let node = site
            .node(
                "a",
                &format!("[queue]\nslots = 10000\n{}http2 = {http2}", backend(format!("http://127.0.0.1:{port}/"))),
            )
            .provisioned();
        node.cli("client update ali --allow 127.0.0.1");
        let node = node.started();
        let (template, port) = (elir("ali", PASSWORD, EAST), node.ali);
        let mut tally = wait(offer(count, 1e9, "<radius>100<", move |n| (1, port, post(&template, &number(n)))));
        let (fixed, version) = (tally.latencies.len(), if http2 { "HTTP/2" } else { "HTTP/1.1" });
        println!(
            "{version} upstream: {fixed} of {count} got the fix, the last after {:.1} s; peak memory {:.0} MB",
            tally.at(1.0) / 1000.0,
            memory_mb(&node, "VmHWM")
        );
    }
}

/// All in the 511 exchange, which no subscriber has.
fn esrd(n: usize) -> String {
    format!("{}511{:04}", 200 + n / 10_000, n % 10_000)
}

/// A node with this many sectors, a tenth as many live calls and twice as many audit records.
fn grown(site: &Site, sectors: usize) -> Node {
    let mut file =
        "esrd,cell_id,latitude,longitude,azimuth,beamwidth,range_m,psap,site,street,community,state\n".to_owned();
    for n in 0..sectors {
        let (north, east) = (43.0 + (n / 3 % 400) as f64 / 100.0, -80.0 + (n / 1200) as f64 / 100.0);
        writeln!(
            file,
            "{},001-01-{},{north:.4},{east:.4},{},120,2000,PSAP-{},Site {},{} Main Street,Ottawa,ON",
            esrd(n),
            1000 + n,
            n % 3 * 120,
            n % 200,
            n / 3,
            n % 999
        )
        .unwrap();
    }
    let (node, file) = (site.node("a", "").provisioned(), site.write("cells.csv", file));
    let began = Instant::now();
    node.cli(&format!("cells import {file}"));
    let imported = began.elapsed();
    let (node, began) = (node.started(), Instant::now());
    node.await_metric("gmlc_sectors", &[], (sectors + 5) as f64);
    std::thread::sleep(Duration::from_secs(3).saturating_sub(began.elapsed()));
    println!(
        "{sectors} sectors: imported in {imported:.1?}, served in {:.0} MB (peak {:.0} MB)",
        memory_mb(&node, "VmRSS"),
        memory_mb(&node, "VmHWM")
    );

    let (port, login) = (node.network, format!("Authorization: Bearer {TOKEN}"));
    let event = move |n| {
        (
            1,
            port,
            request(
                "POST /v1/calls",
                &[&login],
                &format!(r#"{{"callback": "{}", "esrd": "{}"}}"#, number(n), esrd(n * 7 % sectors)),
            ),
        )
    };
    assert_eq!(wait(offer(sectors / 10, 4000.0, "201", event)).latencies.len(), sectors / 10);

    // One real record, copied across the last month for many callers and PSAPs.
    assert_eq!(node.ask("9995550100"), Ok(SECTOR_M));
    await_shipping(&node);
    let mut record: Record = serde_json::from_value(node.audit("--number 9995550100").remove(0)).unwrap();
    let (mut db, end) = (wait(Store::at(&site.database).unwrap().connect()).unwrap(), record.at);
    for batch in (0..2 * sectors).step_by(10_000) {
        let mut row = |n: usize| {
            let Entry::Query(query) = &mut record.entry else { panic!() };
            (query.target.identity.number, query.sector.as_mut().unwrap().psap) =
                (format!("1{}", number(n)).parse().ok(), Some(format!("PSAP-{}", n % 200).into()));
            (record.id, record.at) = (n as i64, end - Duration::from_secs(2 * (2 * sectors - n) as u64));
            AuditRow::of(&record).unwrap()
        };
        wait(db.add_audit(&(batch..batch + 10_000).map(&mut row).collect::<Vec<_>>())).unwrap();
    }
    let began = Instant::now();
    let report: serde_json::Value = serde_json::from_str(&node.cli("report accuracy --json")).unwrap();
    println!("report accuracy over {} queries took {:.1?}", report["queries"], began.elapsed());
    node
}

pub fn ten_times() {
    let (sites, sizes) = ([Site::new(), Site::new()], [50_000, 500_000]);
    let nodes = [0, 1].map(|place| grown(&sites[place], sizes[place]));
    let (template, mut tallies) = (elir("ali", PASSWORD, "#"), <[Tally; 2]>::default());
    // Each node is asked about 5,000 of its live calls, twice: the first time for a sector includes working out its circle.
    for (place, n) in (0..10_000).flat_map(|n| [(0, n % 5000), (1, n % 5000 * 10)]) {
        let (text, began) = (post(&template.replace('#', &esrd(n * 7 % sizes[place])), &number(n)), Instant::now());
        assert!(wait(exchange(1, nodes[place].ali, text)).contains("<radius>1290<"));
        tallies[place].latencies.push(began.elapsed().as_secs_f64() * 1000.0);
    }
    for ((node, mut tally), size) in nodes.iter().zip(tallies).zip(sizes) {
        let calls = node.metric("gmlc_calls", &[]);
        println!(
            "{size} sectors, {calls} calls: median {:.3} ms, p99 {:.3} ms, {:.0} MB",
            tally.at(0.5),
            tally.at(0.99),
            memory_mb(node, "VmRSS")
        );
    }
}
