//! A light client: one connection a request, from an address of choice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use gmlc::harness::{Bid, percentile};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::task::JoinSet;

use crate::rig::*;

/// An ALI's request, with `@` for the number.
pub fn elir(id: &str, password: &str, esrd: &str) -> String {
    ali(id, password).write(&Bid::initial("@", esrd))
}

pub fn slir() -> String {
    ali("fleet", PASSWORD).write(&Bid { service: gmlc::harness::mlp::Service::Standard, ..Bid::initial("@", "") })
}

pub fn post(template: &str, number: &str) -> String {
    request("POST /", &[], &template.replace('@', number))
}

/// The whole response, or nothing if the connection failed. The source is 127.0.0.`host`.
pub async fn exchange(host: u8, port: u16, request: String) -> String {
    let attempt = async {
        let socket = TcpSocket::new_v4()?;
        // Binding costs a search for a free port, so the usual source is left to the kernel.
        if host != 1 {
            socket.set_reuseaddr(true)?;
            socket.bind(([127, 0, 0, host], 0).into())?;
        }
        let mut stream = socket.connect(([127, 0, 0, 1], port).into()).await?;
        stream.write_all(request.as_bytes()).await?;
        let mut response = String::with_capacity(1024);
        stream.read_to_string(&mut response).await.map(|_| response)
    };
    tokio::time::timeout(Duration::from_secs(40), attempt).await.ok().and_then(Result::ok).unwrap_or_default()
}

#[derive(Default)]
pub struct Tally {
    pub sent: usize,
    /// In milliseconds, of the responses that held what was expected.
    pub latencies: Vec<f64>,
}

impl Tally {
    pub fn at(&mut self, share: f64) -> f64 {
        self.latencies.sort_by(f64::total_cmp);
        percentile(&self.latencies, share).unwrap_or(f64::NAN)
    }

    pub fn add(&mut self, other: Self) {
        self.sent += other.sent;
        self.latencies.extend(other.latencies);
    }
}

/// Sends `count` requests at `per_second`, whether or not earlier ones have been answered.
/// `make` gives the source host, the port and the text of each.
pub async fn offer(
    count: usize,
    per_second: f64,
    expected: &'static str,
    make: impl Fn(usize) -> (u8, u16, String) + Send + Sync + 'static,
) -> Tally {
    let (start, make, mut pending, mut tally) =
        (tokio::time::Instant::now(), Arc::new(make), JoinSet::new(), Tally { sent: count, ..Tally::default() });
    for n in 0..count {
        tokio::time::sleep_until(start + Duration::from_secs_f64(n as f64 / per_second)).await;
        let make = Arc::clone(&make);
        pending.spawn(async move {
            let ((host, port, request), began) = (make(n), Instant::now());
            exchange(host, port, request).await.contains(expected).then(|| began.elapsed().as_secs_f64() * 1000.0)
        });
        tally.latencies.extend(std::iter::from_fn(|| pending.try_join_next()).filter_map(Result::unwrap));
    }
    tally.latencies.extend(pending.join_all().await.into_iter().flatten());
    tally
}

/// A figure of `/proc/PID/status`, such as `VmRSS`, in megabytes.
pub fn memory_mb(node: &Node, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Waits until the database has every audit record.
pub fn await_shipping(node: &Node) {
    for _ in 0..1200 {
        std::thread::sleep(Duration::from_millis(250));
        if node.metric("gmlc_audit_backlog_bytes", &[]) == 0.0 {
            return;
        }
    }
    panic!("the audit backlog never cleared");
}
