//! A backend with its health and metrics. It sends the requests of each [`Hunt`], and records how the nodes answer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{OptionFuture, join_all};
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounterVec};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use super::backend::{Backend, BackendNode, Listing, Outage, Part, PartKind, Request};
use super::conduct::{Conduct, Evidence};
use super::hunt::{Hunt, Step, TURN};
use super::nodes::Nodes;
use super::turns::Turns;
use crate::host::{Metrics, Signal, Throttle, start_at_zero};
use crate::model::{Digits, Failure, Name, Reply};

/// How long a request waits for a node that is down to show that it is back.
const REVIVAL_GRACE: Duration = Duration::from_millis(150);
/// A request waits at least this long before it reports that its nodes are down, after which the mate may be asked.
pub(super) const HINDERED_AFTER: Duration = Duration::from_millis(200);
const LOOK_UP_LIMIT: Duration = Duration::from_secs(2);
/// A request that times out sooner than this does not count as a silence of its node.
const LONG_WAIT: Duration = Duration::from_secs(4);

pub struct Watched {
    pub name: Name,
    backend: Arc<dyn Backend>,
    nodes: Nodes,
    directory: Mutex<Conduct>,
    answers: Mutex<Answers>,
    requests: IntCounterVec,
    duration: Histogram,
    log: Throttle,
}

/// The backend's latest answers, which `feign_absence` imitates.
#[derive(Clone, Copy, Default)]
struct Answers {
    /// How long its last answer took, and its last that found a subscriber absent.
    took: Option<Duration>,
    took_for_absence: Option<Duration>,
    /// Its last answer, if that was a fault that is no one subscriber's.
    general_fault: Option<Failure>,
}

impl Watched {
    pub fn all(backends: Vec<(Name, Arc<dyn Backend>)>, metrics: &Metrics) -> Vec<Arc<Self>> {
        let requests = metrics.counters(
            "gmlc_backend_requests_total",
            "Positionings asked of each backend.",
            &["backend", "result"],
        );
        let durations = metrics.timings("gmlc_backend_duration_seconds", "Time for a backend to answer.", &["backend"]);
        let watch = |(name, backend): (Name, _)| {
            start_at_zero(&requests, &[&[&name], &[&["fix"], Failure::WORDS].concat()]);
            Arc::new(Self {
                backend,
                nodes: Nodes::new(name.clone()),
                directory: Mutex::default(),
                answers: Mutex::default(),
                requests: requests.clone(),
                duration: durations.with_label_values(&[name.as_str()]),
                log: Throttle::default(),
                name,
            })
        };
        backends.into_iter().map(watch).collect()
    }

    /// Why none of its nodes can be reached, if that is so.
    pub fn outage(&self) -> Option<String> {
        self.backend.cut_off().map(str::to_owned).or_else(|| self.nodes.common_outage(&self.backend.nodes()))
    }

    pub fn parts(&self) -> Vec<Part> {
        let mut parts = [self.nodes.parts(&self.backend.nodes()), self.backend.parts()].concat();
        if let Some(name) = self.backend.directory().filter(|&name| parts.iter().all(|part| part.name != name)) {
            parts.push(Part { kind: PartKind::Directory, name: name.into(), fault: self.directory.lock().fault() });
        }
        parts
    }

    pub fn gap(&self) -> Option<&'static str> {
        self.backend.gap()
    }

    pub async fn keep_watch(self: Arc<Self>) {
        self.nodes.keep_probing(&*self.backend).await;
    }

    pub(super) fn serves(&self, request: &Request) -> bool {
        self.backend.serves(request)
    }

    pub(super) fn asks_serving_node(&self) -> bool {
        self.backend.asks_serving_node()
    }

    /// `Conduct::last_answer` of the node that reported the call, or else the latest of any listed node.
    pub(super) fn last_answer(&self, request: &Request) -> Option<(Instant, Instant)> {
        let nodes = self.reported(request).map_or_else(|| self.backend.nodes(), |node| vec![node]);
        nodes.iter().filter_map(|node| self.nodes.read(node, |conduct| conduct.last_answer)).max()
    }

    fn reported(&self, request: &Request) -> Option<BackendNode> {
        self.backend.reported(request.serving.as_ref()?)
    }

    /// Finds the serving node and asks it. `wanted` is replaced if the core reports the call meanwhile. `on_hindered`
    /// is called if the nodes that are being waited for go down. A commercial query gives way to the `emergencies`.
    pub(super) async fn ask(
        &self,
        wanted: &Signal<Arc<Request>>,
        emergencies: Option<&Turns>,
        on_hindered: impl Fn(),
    ) -> Reply {
        let began = Instant::now();
        let reply = self.hunt(wanted, emergencies, on_hindered).await;
        let failure = reply.result.as_ref().err().copied();
        if !matches!(failure, Some(Failure::Unreachable | Failure::TimedOut | Failure::NoBackend | Failure::Withheld)) {
            let (took, answers) = (began.elapsed(), &mut *self.answers.lock());
            self.duration.observe(took.as_secs_f64());
            answers.took = Some(took);
            answers.general_fault = failure.filter(|it| matches!(it, Failure::Congested | Failure::SystemFailure));
            if failure == Some(Failure::AbsentSubscriber) {
                answers.took_for_absence = Some(took);
            }
        }
        self.requests.with_label_values(&[self.name.as_str(), failure.map_or("fix", Failure::word)]).inc();
        reply
    }

    async fn hunt(&self, wanted: &Signal<Arc<Request>>, emergencies: Option<&Turns>, on_hindered: impl Fn()) -> Reply {
        let (mut given, mut hunt, mut is_hindered) = (wanted.get(), Hunt::default(), false);
        let (mut request, mut look_up) = (Arc::clone(&given), None);
        let (mut flights, mut out) = (FuturesUnordered::new(), Vec::new());
        let deadline = request.deadline;
        hunt.begin(self.reported(&request), self.line());
        let (reply, long_silence) = loop {
            let until = match hunt.step(Instant::now()) {
                Step::LookUp => {
                    look_up = Some(Box::pin(self.look_up(Arc::clone(&request))));
                    None
                }
                Step::Ask(node) => {
                    out.push((node.clone(), Instant::now()));
                    flights.push(self.ask_node(node, Arc::clone(&request)));
                    continue;
                }
                Step::Wait(until) => until,
                Step::GiveUp => return hunt.failure(),
            };
            let hopes = hunt.hopes().filter(|_| !is_hindered);
            tokio::select! {
                biased;
                Some((node, reply)) = flights.next() => {
                    out.retain(|(other, _)| *other != node);
                    if let Some(reply) = hunt.answered(&node, reply) {
                        break (reply, TURN);
                    }
                }
                news = wanted.until(|now| !Arc::ptr_eq(now, &given)) => {
                    if !self.serves(&news) {
                        return Err(Failure::NoBackend).into();
                    }
                    // The directory named another SIM with this number, whose position is not the caller's.
                    if request.identity.imsi.zip(news.identity.imsi).is_some_and(|(asked, told)| asked != told) {
                        (flights, out, hunt) = Default::default();
                    }
                    (request, look_up, given) = (Arc::clone(&news), None, news);
                    hunt.begin(self.reported(&request), self.line());
                }
                Some(listing) = OptionFuture::from(look_up.as_mut()) => {
                    look_up = None;
                    if let Some(imsi) = listing.as_ref().and_then(|listing| listing.imsi) {
                        Arc::make_mut(&mut request).identity.imsi.get_or_insert(imsi);
                        // The core may have reported a call under that IMSI alone.
                        let is_caller = emergencies.map(|turns| turns.is_in_emergency(request.identity));
                        if OptionFuture::from(is_caller).await == Some(true) {
                            return Err(Failure::Withheld).into();
                        }
                    }
                    match listing.map(|listing| listing.node) {
                        // Only an emergency justifies asking every node.
                        Some(Err(miss)) if is_nowhere(&miss) && !request.requester.is_emergency() => return *miss,
                        node => hunt.looked_up(node),
                    }
                }
                () = sleep_until(deadline) => break (Err(Failure::TimedOut).into(), LONG_WAIT),
                Some(()) = OptionFuture::from(until.map(sleep_until)) => {}
                Some(()) = OptionFuture::from(hopes.map(|nodes| self.until_down(nodes))) => {
                    is_hindered = true;
                    on_hindered();
                }
            }
        };
        for (node, asked) in out.iter().filter(|(_, asked)| asked.elapsed() >= long_silence) {
            self.nodes.update(node, |it| it.learn(Evidence::Silence, caller(&request), *asked, Instant::now()));
        }
        reply
    }

    /// The nodes to ask in turn. One that let its last caller down goes to the back.
    fn line(&self) -> Vec<BackendNode> {
        let mut nodes = self.backend.nodes();
        nodes.sort_by_cached_key(|node| self.nodes.read(node, Conduct::is_suspect));
        nodes
    }

    async fn until_down(&self, nodes: Vec<BackendNode>) {
        sleep(HINDERED_AFTER).await;
        self.nodes.until(|| nodes.iter().all(|node| self.nodes.read(node, Conduct::outage).is_some())).await;
    }

    async fn look_up(&self, request: Arc<Request>) -> Option<Listing> {
        let (asked, name) = (Instant::now(), self.backend.directory().unwrap_or("directory"));
        let listing = timeout(LOOK_UP_LIMIT, self.backend.look_up(&request)?).await;
        let listing =
            listing.unwrap_or_else(|_| Reply::fault(Failure::SystemFailure, "it does not answer within 2 s").into());
        let fault = listing.node.as_ref().err().and_then(|miss| miss.cause.clone());
        if let Some(cause) = fault.as_ref().filter(|_| self.log.may_log()) {
            warn!(cause, "the {name} of backend {} named no node", self.name);
        }
        // A reported call is looked up only for its node's address.
        if request.serving.is_none() {
            let evidence = fault.map_or(Evidence::Answer, Evidence::Fault);
            self.directory.lock().learn(evidence, caller(&request), asked, Instant::now());
        }
        Some(listing)
    }

    /// A node that is down is asked all the same, but it has only a moment to show that it is back.
    async fn ask_node(&self, node: BackendNode, request: Arc<Request>) -> (BackendNode, Reply) {
        let asked = Instant::now();
        let still_down = async {
            if self.nodes.read(&node, Conduct::outage).is_some() {
                self.nodes.hurry_probes();
            }
            let wait = request.deadline.saturating_duration_since(asked);
            let is_worth_it = || self.nodes.read(&node, |conduct| conduct.is_worth(wait));
            if timeout(REVIVAL_GRACE, self.nodes.until(is_worth_it)).await.is_ok() {
                std::future::pending::<()>().await;
            }
        };
        let reply = tokio::select! {
            biased;
            reply = self.backend.ask(&node, &request) => reply,
            () = still_down => return (node.clone(), Err(Failure::Unreachable).into()),
        };
        let is_guess = self.asks_serving_node() && self.reported(&request).as_ref() != Some(&node);
        let evidence = if is_guess && is_nowhere(&reply) { Evidence::Stranger } else { Evidence::of(&reply) };
        if let Evidence::Fault(cause) = &evidence
            && self.log.may_log()
        {
            warn!(cause, node = %node.name, "backend {} answered with a fault", self.name);
        }
        self.nodes.update(&node, |conduct| conduct.learn(evidence, caller(&request), asked, Instant::now()));
        (node, reply)
    }

    /// Answers a withheld commercial query without asking about the handset. It imitates the delay of an absent
    /// subscriber, or the backend's current fault, so that the client cannot tell that there is an emergency call.
    /// `chance`, from 0 to 1, varies the delay.
    pub(super) async fn feign_absence(&self, since: Instant, chance: f64) -> Reply {
        let nodes = self.backend.nodes();
        let probes = join_all(nodes.iter().map(|node| self.backend.probe(node, Outage::Unreachable)));
        let probes = timeout(REVIVAL_GRACE, probes).await.unwrap_or_default();
        let can_connect = self.backend.cut_off().is_none() && (probes.is_empty() || probes.contains(&true));
        let answers = *self.answers.lock();
        let usual = answers.took_for_absence.or(answers.took).unwrap_or(Duration::from_secs(1));
        let (took, failure) = match (self.outage(), answers.took.zip(answers.general_fault)) {
            _ if !can_connect => (Duration::ZERO, Failure::Unreachable),
            (Some(_), _) => (REVIVAL_GRACE, Failure::Unreachable),
            (None, Some(fault)) => fault,
            (None, None) => (usual.mul_f64(0.75 + chance / 2.0), Failure::Withheld),
        };
        sleep_until(since + took).await;
        Err(failure).into()
    }
}

fn is_nowhere(miss: &Reply) -> bool {
    matches!(miss.result, Err(Failure::UnknownSubscriber | Failure::AbsentSubscriber))
}

fn caller(request: &Request) -> Option<Digits> {
    request.identity.best().filter(|_| request.requester.is_emergency())
}
