//! RFC 3261's server transactions. Only an INVITE needs one: every other request gets the same answer each time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{Histogram, IntCounterVec};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::following::Following;
use super::link::{Link, TRANSACTION_TIME, hop_of, pause_after};
use super::redirect::{self, Emergency};
use super::settings::Settings;
use crate::gateway::Gateway;
use crate::host::setting::Url;
use crate::host::{Metrics, Trouble, start_at_zero};
use crate::wire::sip::{Message, Start, respond};

/// Each holds a kilobyte or two. Beyond this an INVITE is still answered, but only once for each time that it comes.
const MAX_TRANSACTIONS: usize = 50_000;
const TRYING_AFTER: Duration = Duration::from_millis(100);
/// RFC 3261's T4, for which a message may still be on its way.
const STRAGGLERS: Duration = Duration::from_secs(5);
const ALLOW: &str = "Allow: INVITE, ACK, CANCEL, OPTIONS, MESSAGE, NOTIFY";
const METHODS: [&str; 6] = ["INVITE", "ACK", "CANCEL", "OPTIONS", "MESSAGE", "NOTIFY"];

pub struct Server {
    pub(super) settings: Settings,
    pub(super) gateway: Arc<Gateway>,
    held_url: Option<Url>,
    transactions: Mutex<HashMap<String, Arc<Transaction>>>,
    following: Arc<Following>,
    requests: IntCounterVec,
    durations: Histogram,
}

#[derive(Default)]
struct Transaction {
    /// The final response, once there is one.
    response: Mutex<Option<Arc<[u8]>>>,
    acknowledged: CancellationToken,
    cancelled: CancellationToken,
}

/// A request, and the way back to its sender.
struct Exchange {
    request: Message,
    link: Arc<dyn Link>,
}

impl Exchange {
    fn port(&self) -> u16 {
        let to_source = self.request.wants_source_port() && !self.link.is_stream();
        if to_source { self.link.peer().port() } else { self.request.via_port() }
    }

    fn write(&self, status: u16, headers: &[String]) -> Vec<u8> {
        respond(&self.request, self.link.peer(), status, headers)
    }

    fn respond(&self, status: u16, headers: &[String]) {
        self.link.send(self.port(), &self.write(status, headers));
    }
}

impl Server {
    pub fn new(settings: Settings, gateway: &Arc<Gateway>, held_url: Option<Url>, metrics: &Metrics) -> Arc<Self> {
        let durations = metrics.timings("gmlc_sip_redirect_duration_seconds", "Time from an INVITE to its 300.", &[]);
        let requests =
            metrics.counters("gmlc_sip_requests_total", "SIP requests from peers, repeats included.", &["method"]);
        start_at_zero(&requests, &[&[&METHODS[..], &["other"]].concat()]);
        Arc::new(Self {
            following: Following::new(&settings, gateway, metrics),
            settings,
            gateway: Arc::clone(gateway),
            held_url,
            transactions: Mutex::default(),
            requests,
            durations: durations.with_label_values::<&str>(&[]),
        })
    }

    /// Follows the calls that nobody does: this node's from before it started, and the mate's while that is down.
    /// There is a link for each listener. It never ends.
    pub async fn take_up_calls(self: Arc<Self>, listeners: Vec<Arc<dyn Link>>) {
        if self.settings.subscribe {
            self.following.take_up_calls(&listeners).await;
        }
        std::future::pending().await
    }

    /// Takes one message from a peer. It never waits.
    pub fn receive(self: &Arc<Self>, bytes: &[u8], link: &Arc<dyn Link>) {
        let Some(request) = Message::parse(bytes) else {
            // Some peers keep a path open with empty lines, or with four zeros.
            return if bytes.iter().any(u8::is_ascii_graphic) {
                self.refuse(link, "it is not SIP")
            };
        };
        let Start::Request(method) = request.start.clone() else { return self.following.take_response(&request) };
        self.requests.with_label_values(&[METHODS.into_iter().find(|&known| known == method).unwrap_or("other")]).inc();
        let name = request.transaction();
        let transaction = self.transactions.lock().get(&name).cloned();
        let exchange = Exchange { request, link: Arc::clone(link) };
        let in_dialog = || exchange.request.to().tag.is_some();
        match (method.as_str(), transaction) {
            ("ACK", transaction) => transaction.iter().for_each(|it| it.acknowledged.cancel()),
            _ if let Some(header) = exchange.request.lacks() => {
                self.refuse(link, &format!("it has no {header} that can be read"));
                if header != "Via" {
                    exchange.respond(400, &[]);
                }
            }
            ("INVITE", Some(transaction)) => match transaction.response.lock().clone() {
                Some(response) => _ = link.send(exchange.port(), &response),
                None => exchange.respond(100, &[]),
            },
            ("INVITE", None) if !in_dialog() => self.begin(name, exchange),
            ("CANCEL", Some(transaction)) => {
                exchange.respond(200, &[]);
                transaction.cancelled.cancel();
            }
            ("OPTIONS", _) => {
                self.following.note_peer(hop_of(&exchange.request, &**link));
                exchange.respond(200, &[ALLOW.to_owned()]);
            }
            ("MESSAGE", _) if !in_dialog() => {
                exchange.respond(300, &redirect::for_text(&exchange.request, &**link, &self.settings, &self.gateway))
            }
            ("NOTIFY", _) => {
                exchange.respond(if self.following.take_notify(&exchange.request, link) { 200 } else { 481 }, &[])
            }
            ("CANCEL" | "BYE", _) => exchange.respond(481, &[]),
            _ if in_dialog() => exchange.respond(481, &[]),
            _ => exchange.respond(405, &[ALLOW.to_owned()]),
        }
    }

    pub(super) fn refuse(&self, link: &Arc<dyn Link>, why: &str) {
        let cause = format!("refused a SIP message from {}: {why}", link.peer().ip().to_canonical());
        self.gateway.recorder.troubles.note(Trouble::MessageRefused, cause);
    }

    fn note_lost(&self, link: &dyn Link, why: &str) {
        let cause = format!("the answer to an INVITE may not have reached {}: {why}", link.peer().ip().to_canonical());
        self.gateway.recorder.troubles.note(Trouble::RedirectLost, cause);
    }

    fn begin(self: &Arc<Self>, name: String, exchange: Exchange) {
        let (server, transaction) = (Arc::clone(self), Arc::<Transaction>::default());
        let mut transactions = self.transactions.lock();
        let is_kept = transactions.len() < MAX_TRANSACTIONS;
        transactions.extend(is_kept.then(|| (name.clone(), Arc::clone(&transaction))));
        let (arrived, in_hand) = (Instant::now(), self.gateway.take_in_hand());
        self.gateway.machine.spawn(async move {
            let (response, was_sent) = Box::pin(server.answer(&exchange, &transaction, arrived)).await;
            let (port, Exchange { link, request }) = (exchange.port(), exchange);
            drop((request, in_hand));
            if is_kept {
                let repeat = async {
                    for tries in (1..).take_while(|_| !link.is_stream()) {
                        sleep(pause_after(tries)).await;
                        link.send(port, &response);
                    }
                    std::future::pending::<()>().await;
                };
                if timeout(TRANSACTION_TIME, transaction.acknowledged.run_until_cancelled(repeat)).await.is_err()
                    && was_sent
                {
                    server.note_lost(&*link, "no ACK came in 32 s");
                }
                sleep(STRAGGLERS).await;
                server.transactions.lock().remove(&name);
            }
        });
    }

    /// Sends the final response to an INVITE, and gives it. Says too whether it went, or will be sent again.
    async fn answer(&self, exchange: &Exchange, transaction: &Transaction, arrived: Instant) -> (Arc<[u8]>, bool) {
        let (Self { settings, gateway, held_url, .. }, request) = (self, &exchange.request);
        let Emergency { message, terms, attempt, forbids_routing } =
            redirect::read(request, &*exchange.link, settings, gateway, transaction.cancelled.clone());
        let mut routing = std::pin::pin!(gateway.events.begin_call(message, &terms));
        let routed = match timeout(TRYING_AFTER, &mut routing).await {
            Ok(routed) => routed,
            Err(_) => {
                exchange.respond(100, &[]);
                routing.await
            }
        };
        let response: Arc<[u8]> = match transaction.cancelled.is_cancelled() {
            true => exchange.write(487, &[]),
            false => exchange.write(
                300,
                &redirect::for_call(request, &routed, forbids_routing, settings, gateway, held_url.as_ref()),
            ),
        }
        .into();
        *transaction.response.lock() = Some(Arc::clone(&response));
        let was_sent = exchange.link.send(exchange.port(), &response) || !exchange.link.is_stream();
        if !was_sent {
            self.note_lost(&*exchange.link, "its connection is full or cannot be made");
        }
        self.durations.observe(arrived.elapsed().as_secs_f64());
        // A CANCEL may only mean that the core has given up on us, and sent the call on by itself.
        self.following.follow(routed.id, &attempt, &exchange.link);
        (response, was_sent)
    }
}
