//! The time from a SIP INVITE to its 300.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use gmlc::harness::sip::{Message, Start, respond};
use gmlc::harness::{Circle, Dial, Identity, Redirect};

use crate::rig::*;
use crate::traffic::Tally;

const PER_SECOND: usize = 500;
const CALLS: usize = 20 * PER_SECOND;
const SURGE: usize = 5000;

pub fn at_500_a_second() {
    let (sites, ports) = ([Site::new(), Site::new()], [free_port(), free_port(), free_port()]);
    let alone = sites[0].serving(&sip(ports[0]));
    measure("one node", &sites[0], alone, ports[0]);
    let [first, _mate] = sites[1].pair([&sip(ports[1]), &sip(ports[2])]);
    first.await_metric("gmlc_mate_up", &[], 1.0);
    measure("a pair", &sites[1], first, ports[1]);
}

fn give_pools_and_psaps(site: &Site, node: &Node) {
    let pools =
        "first,last,psap\n6135110100,6135119999,OTTAWA\n6132110000,6132119999,OTTAWA\n6134110000,6134119999,OTTAWA";
    node.cli(&format!("esrk import {}", site.write("pools.csv", pools)));
    node.cli(&format!("psap import {}", project_file("config/psaps.geojson").display()));
    node.await_metric("gmlc_psaps", &[], 2.0);
}

fn dial(n: usize) -> Dial {
    Dial {
        call_id: n.to_string(),
        identity: Identity { number: format!("1{}", number(n)).parse().ok(), ..Identity::default() },
        cell: Some(257),
        fix: Some(Circle { centre: CALLER, radius_m: 20.0 }),
    }
}

/// An earthquake: every INVITE comes at once, on one connection.
pub fn all_at_once() {
    for (name, is_pair, more) in
        [("one node", false, "subscribe = false"), ("with subscriptions", false, ""), ("a pair", true, "")]
    {
        let turns = [(); 3].map(|()| {
            let (site, ports) = (Site::new(), [free_port(), free_port()]);
            let [first, second] = ports.map(|port| sip(port) + more);
            let nodes = if is_pair { site.pair([&first, &second]).into() } else { vec![site.serving(&first)] };
            give_pools_and_psaps(&site, &nodes[0]);
            if is_pair {
                nodes[0].await_metric("gmlc_mate_up", &[], 1.0);
            }
            let (seconds, heard) = surge(ports[0]);
            assert_eq!(heard.matches("tel:+1613").count(), SURGE, "a call got no key");
            drop(nodes);
            (seconds, surge_at_kamailio(&site))
        });
        println!("{name}: seconds to the last 300, ours and Kamailio's: {turns:.2?}");
    }
}

/// The seconds until the last 300, and all that was heard.
fn surge(port: u16) -> (f64, String) {
    let mut link = TcpStream::connect(("127.0.0.1", port)).unwrap();
    link.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let via = format!("TCP {}", link.local_addr().unwrap());
    let (invites, mut sending) =
        (String::from_iter((0..SURGE).map(|n| dial(n).invite(&via, 1))), link.try_clone().unwrap());
    let (began, mut heard, mut answered, mut buffer) = (Instant::now(), String::new(), 0, vec![0; 1 << 20]);
    std::thread::spawn(move || sending.write_all(invites.as_bytes()));
    while answered < SURGE {
        let (seen, length) = (heard.len().saturating_sub("SIP/2.0 300".len() - 1), link.read(&mut buffer).unwrap());
        assert!(length > 0, "the connection closed after {answered} answers");
        heard += str::from_utf8(&buffer[..length]).unwrap();
        answered += heard[seen..].matches("SIP/2.0 300").count();
    }
    (began.elapsed().as_secs_f64(), heard)
}

/// It answers statefully, with a fixed Contact.
fn surge_at_kamailio(site: &Site) -> f64 {
    let port = free_port();
    let config = format!(
        "listen=tcp:127.0.0.1:{port}\ntcp_children=2\ntcp_conn_wq_max=33554432\ntcp_wq_max=67108864\nauto_aliases=no\n\
         loadmodule \"tm.so\"\nloadmodule \"corex.so\"\n\
         request_route {{ t_newtran(); append_branch(\"sip:psap@esrp.example\"); t_reply(\"300\", \"Multiple Choices\"); }}\n"
    );
    let arguments = ["-DD", "-m", "512", "-Y", &site.path(""), "-f", &site.write("kamailio.cfg", config)];
    let kamailio = Process::spawn(Command::new("kamailio").args(arguments), site.path("kamailio.log"));
    eventually("Kamailio listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    std::thread::sleep(Duration::from_millis(500));
    let (seconds, _) = surge(port);
    kamailio.terminate();
    seconds
}

/// Each call has a fix in its body, takes a key, and is subscribed to.
fn measure(name: &str, site: &Site, node: Node, port: u16) {
    give_pools_and_psaps(site, &node);
    let (socket, gateway) = (UdpSocket::bind("127.0.0.1:0").unwrap(), SocketAddr::from(([127, 0, 0, 1], port)));
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let via = format!("UDP {}", socket.local_addr().unwrap());
    let (sent, answered) = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let start = Instant::now();
            Vec::from_iter((0..CALLS).map(|n| {
                let due = start + Duration::from_secs_f64(n as f64 / PER_SECOND as f64);
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let (invite, at) = (dial(n).invite(&via, 1), Instant::now());
                socket.send_to(invite.as_bytes(), gateway).unwrap();
                at
            }))
        });
        let (mut answered, mut buffer) = (HashMap::new(), [0; 4096]);
        while let (true, Ok(length)) = (answered.len() < CALLS, socket.recv(&mut buffer)) {
            let (at, message) = (Instant::now(), Message::parse(&buffer[..length]).unwrap());
            if Redirect::read(&message).is_some_and(|redirect| redirect.esrk.is_some()) {
                let n: usize = message.call_id().parse().unwrap();
                answered.entry(n).or_insert(at);
                socket.send_to(dial(n).request("ACK", &via, 1, "", "").as_bytes(), gateway).unwrap();
            } else if matches!(message.start, Start::Request(_)) {
                socket.send_to(&respond(&message, gateway, 200, &[]), gateway).unwrap();
            }
        }
        (sender.join().unwrap(), answered)
    });
    let latencies = answered.iter().map(|(&n, &at)| (at - sent[n]).as_secs_f64() * 1000.0).collect();
    let mut tally = Tally { sent: CALLS, latencies };
    let [median, p99, slowest] = [0.5, 0.99, 1.0].map(|share| tally.at(share));
    println!(
        "{name}: {} of {CALLS} got a key; median {median:.2} ms, p99 {p99:.2} ms, slowest {slowest:.1} ms",
        answered.len()
    );
}
