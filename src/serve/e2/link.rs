//! Keeping a connection to each ALI host, and answering its requests as they finish.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::{Ali, Settings, answer::answer};
use crate::gateway::{Arrival, Gateway};
use crate::host::socket::{accept, bind, dial};
use crate::host::{Health, Metrics, TaskGroup, Trouble, clock, start_at_zero};
use crate::model::{Asker, Name, Outcome, Protocol, QueryRecord, Refusal, Time};
use crate::wire::esp::{Correlation, Framed, Incoming, Problem, Response, next_message, read_request};

const MAX_IN_HAND: usize = 10_000;
const MAX_LISTENED_PEERS: usize = 32;
const WRITE_LIMIT: Duration = Duration::from_secs(10);

pub struct Link {
    pub name: Name,
    pub health: Health,
    pub last_contact: Mutex<Option<Time>>,
    connections: AtomicUsize,
    messages: IntCounterVec,
    gateway: Arc<Gateway>,
    settings: Arc<Settings>,
}

/// Starts every configured link. They finish the requests in hand when `group` ends.
pub fn start(
    settings: &Settings,
    gateway: &Arc<Gateway>,
    metrics: &Metrics,
    group: &TaskGroup,
) -> anyhow::Result<Vec<Arc<Link>>> {
    let messages = metrics.counters(
        "gmlc_e2_messages_total",
        "What each E2 link has brought, and its connections.",
        &["link", "kind"],
    );
    let shared = Arc::new(settings.clone());
    let start = |ali: &Ali| {
        let name = ali.label();
        let kinds = ["connection", "connection_refused", "heartbeat", "request", "faulty", "unanswerable", "garbage"];
        start_at_zero(&messages, &[&[&name], &kinds]);
        let link = Arc::new(Link {
            health: Health::until_reached(format!("E2 link {name}"), "that ALI host can ask only the mate"),
            name,
            last_contact: Mutex::new(None),
            connections: AtomicUsize::new(0),
            messages: messages.clone(),
            gateway: Arc::clone(gateway),
            settings: Arc::clone(&shared),
        });
        match ali.listen {
            Some(address) => {
                let socket = bind(address).with_context(|| format!("cannot listen on {address} for E2"))?;
                group.keep_running("an E2 listener", Arc::clone(&link).listen(socket, ali.clone(), group.clone()));
            }
            None => group.spawn_vital("an E2 link", Arc::clone(&link).keep_dialled(ali.clone(), group.over.clone())),
        }
        Ok(link)
    };
    settings.ali.iter().map(start).collect()
}

impl Link {
    async fn keep_dialled(self: Arc<Self>, ali: Ali, over: CancellationToken) {
        let Some(address) = &ali.address else { return };
        while !over.is_cancelled() {
            let next = Instant::now() + self.settings.redial;
            match over.run_until_cancelled(dial(address, ali.source_address.or(self.settings.source_address))).await {
                Some(Ok(stream)) => {
                    let peer = stream.peer_addr().ok().map(|peer| peer.ip());
                    self.converse(stream, peer, &over).await;
                }
                Some(Err(error)) => self.health.down(format!("cannot connect: {error}")),
                None => {}
            }
            over.run_until_cancelled(sleep_until(next)).await;
        }
    }

    async fn listen(self: Arc<Self>, socket: TcpListener, ali: Ali, group: TaskGroup) {
        loop {
            let (stream, address) = accept(&socket).await;
            let is_peer = ali.peers.iter().any(|net| net.contains(&address));
            if !is_peer || self.connections.load(Ordering::Relaxed) >= MAX_LISTENED_PEERS {
                let (trouble, why) = if is_peer {
                    (Trouble::ConnectionLimit, "it has too many")
                } else {
                    (Trouble::StrangerRefused, "it is not in `peers`")
                };
                self.refuse("connection_refused", trouble, &format!("a connection from {address}, as {why}"));
                continue;
            }
            let (link, over) = (Arc::clone(&self), group.over.clone());
            group.spawn(async move { link.converse(stream, Some(address), &over).await });
        }
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: Option<IpAddr>,
        over: &CancellationToken,
    ) {
        self.count("connection");
        self.connections.fetch_add(1, Ordering::Relaxed);
        self.health.up();
        let result =
            self.exchange(stream, &Asker { client: self.name.clone(), service_id: None, address: peer }, over).await;
        if let (1, Err(error)) = (self.connections.fetch_sub(1, Ordering::Relaxed), result) {
            self.health.down(error);
        }
    }

    async fn exchange(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        asker: &Asker,
        over: &CancellationToken,
    ) -> io::Result<()> {
        // Half an interval more, so that the last of the heartbeats is missed and not merely late.
        let patience = self
            .settings
            .heartbeat
            .min(Duration::from_secs(86_400))
            .mul_f64(f64::from(self.settings.missed_heartbeats) + 0.5);
        let (mut buffer, mut heard) = (Vec::with_capacity(4096), Instant::now());
        let (mut in_hand, mut answers) = (HashSet::<Correlation>::new(), FuturesUnordered::new());
        let mut ending = None;
        while ending.is_none() || !answers.is_empty() {
            let mut out = Vec::new();
            buffer.reserve(4096);
            tokio::select! {
                biased;
                Some((to, response)) = answers.next() => {
                    in_hand.remove(&to);
                    out = Response::write(&response, &to);
                }
                () = over.cancelled(), if ending.is_none() => ending = Some(Ok(())),
                read = stream.read_buf(&mut buffer), if ending.is_none() => {
                    if read? == 0 {
                        ending = Some(Err(io::Error::other("the ALI closed the connection")));
                    }
                    while let Some(incoming) = self.take_message(&mut buffer) {
                        let arrival = Arrival::now();
                        let (to, response) = match incoming {
                            Incoming::Request(to, _) if in_hand.contains(&to) => (to, Response::Reject(Problem::DuplicateInvoke)),
                            Incoming::Request(to, _) if in_hand.len() >= MAX_IN_HAND => (to, Response::Reject(Problem::ResourceUnavailable)),
                            Incoming::Request(to, request) => {
                                self.count(if request.is_heartbeat() { "heartbeat" } else { "request" });
                                (heard, *self.last_contact.lock()) = (arrival.instant, Some(clock::now()));
                                in_hand.insert(to.clone());
                                answers.push(async move { (to, answer(&self.gateway, &self.settings, asker.clone(), request, arrival).await) });
                                continue;
                            }
                            Incoming::Faulty(to, response) => (to, response),
                            Incoming::Unanswerable => {
                                self.refuse("unanswerable", Trouble::MessageRefused, "a message that cannot be answered");
                                continue;
                            }
                        };
                        self.record_fault(asker, arrival, &response);
                        out.extend(response.write(&to));
                    }
                }
                () = sleep_until(heard + patience), if ending.is_none() => {
                    return Err(io::Error::other(format!("{} heartbeats were missed", self.settings.missed_heartbeats)));
                }
            }
            timeout(WRITE_LIMIT, stream.write_all(&out))
                .await
                .map_err(|_| io::Error::other("the ALI has stopped reading"))??;
        }
        ending.unwrap_or(Ok(()))
    }

    fn take_message(&self, buffer: &mut Vec<u8>) -> Option<Incoming> {
        loop {
            match next_message(buffer) {
                Framed::Message(length) => return Some(read_request(buffer.drain(..length).as_slice())),
                Framed::Garbage(length) => {
                    self.refuse("garbage", Trouble::MessageRefused, "bytes that are no message");
                    buffer.drain(..length);
                }
                Framed::Incomplete => return None,
            }
        }
    }

    fn record_fault(&self, asker: &Asker, arrival: Arrival, response: &Response) {
        self.refuse("faulty", Trouble::AliRefused, &format!("a request, with {response}"));
        // With no class, as a broken peer can send these without end.
        let record = QueryRecord::new(Protocol::E2, None, asker.clone(), Outcome::Refused(Refusal::Malformed));
        self.gateway.recorder.record(arrival, QueryRecord { detail: Some(response.to_string()), ..record });
    }

    fn refuse(&self, kind: &str, trouble: Trouble, what: &str) {
        self.count(kind);
        self.gateway.recorder.troubles.note(trouble, format!("E2 link {} refused {what}", self.name));
    }

    fn count(&self, kind: &str) {
        self.messages.with_label_values(&[self.name.as_str(), kind]).inc();
    }
}
