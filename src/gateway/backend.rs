//! What the gateway needs of anything that can position a handset, and how it copes with one that is down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prometheus::{Histogram, HistogramVec, IntCounterVec};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::warn;

use crate::host::{Health, Metrics, Signal, Throttle, start_at_zero};
use crate::model::{AmfNames, Digits, Failure, Identity, LocType, Name, Quality, Reply, Requester, ServingNode};

/// How long a query waits for a backend that is down to show that it is back.
const REVIVAL_GRACE: Duration = Duration::from_millis(150);
const PROBE_EVERY: Duration = Duration::from_millis(500);
const PROBE_LIMIT: Duration = Duration::from_secs(10);
/// This many emergencies' long waits in a row, with no answer to anyone in between, mean a backend that has hung.
const SILENCES: u32 = 3;
const LONG_WAIT: Duration = Duration::from_secs(4);

#[derive(Debug, Clone)]
pub struct Request {
    pub requester: Requester,
    pub identity: Identity,
    pub amf_names: Option<Box<AmfNames>>,
    /// The number may be another handset's too, so an IMSI or IMEI is the safer name.
    pub number_is_shared: bool,
    /// The number as an upstream server wrote it, which is how to ask one.
    pub spelling: Option<Digits>,
    pub esrd: Option<Digits>,
    pub serving: Option<ServingNode>,
    /// Never `Initial`: only the gateway knows when a call began.
    pub loc_type: LocType,
    pub quality: Quality,
    pub deadline: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outage {
    Unreachable,
    /// It takes requests and answers none, so only an answer shows that it is back.
    Silent,
}

pub trait Backend: Send + Sync {
    /// Whether this is a backend to ask about such a handset.
    fn serves(&self, _request: &Request) -> bool {
        true
    }

    /// Whether a request goes to the node that serves the handset. It is then left behind by a handover, and it may
    /// abort another request about that handset.
    fn asks_serving_node(&self) -> bool {
        false
    }

    /// Is dropped at the request's deadline.
    fn locate<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Reply>;

    /// Whether the backend is free of `outage`.
    fn probe(&self, outage: Outage) -> BoxFuture<'_, bool>;
}

/// A backend with its health and its figures.
pub struct Watched {
    pub name: Name,
    pub health: Health,
    backend: Arc<dyn Backend>,
    outage: Signal<Option<Outage>>,
    answers: Mutex<Answers>,
    silences: AtomicU32,
    /// The longest of them, in seconds.
    longest_silence: AtomicU64,
    probe_now: Notify,
    requests: IntCounterVec,
    duration: Histogram,
    log: Throttle,
}

/// What a backend's answers so far say of it.
#[derive(Clone, Copy, Default)]
struct Answers {
    /// When the latest request that it has answered was sent, and when it last answered any.
    last: Option<(Instant, Instant)>,
    /// How long its last answer took, and its last that found a subscriber absent.
    took: Option<Duration>,
    took_for_absence: Option<Duration>,
    /// Its last answer, if that was a fault that is no one subscriber's.
    general_fault: Option<Failure>,
}

impl Answers {
    fn add(&mut self, failure: Option<Failure>, took: Duration) {
        let now = Instant::now();
        self.last = Some((self.last.map_or(now - took, |(asked, _)| asked.max(now - took)), now));
        self.took = Some(took);
        if failure == Some(Failure::AbsentSubscriber) {
            self.took_for_absence = Some(took);
        }
        self.general_fault = failure.filter(|failure| matches!(failure, Failure::Congested | Failure::SystemFailure));
    }
}

impl Watched {
    pub fn all(backends: Vec<(Name, Arc<dyn Backend>)>, metrics: &Metrics) -> Vec<Arc<Self>> {
        let requests = metrics.counters(
            "gmlc_backend_requests_total",
            "Positionings asked of each backend.",
            &["backend", "result"],
        );
        let durations: HistogramVec =
            metrics.timings("gmlc_backend_duration_seconds", "Time for a backend to answer.", &["backend"]);
        let watch = |(name, backend): (Name, _)| {
            start_at_zero(&requests, &[&[&name], &[&["fix"], Failure::WORDS].concat()]);
            Arc::new(Self {
                health: Health::new(
                    format!("backend {name}"),
                    "its callers get another source's fix, the mate's, or the sector",
                ),
                backend,
                outage: Signal::default(),
                answers: Mutex::default(),
                silences: AtomicU32::new(0),
                longest_silence: AtomicU64::new(0),
                probe_now: Notify::new(),
                requests: requests.clone(),
                duration: durations.with_label_values(&[name.as_str()]),
                log: Throttle::default(),
                name,
            })
        };
        backends.into_iter().map(watch).collect()
    }

    pub(super) fn serves(&self, request: &Request) -> bool {
        self.backend.serves(request)
    }

    pub(super) fn last_answer(&self) -> Option<(Instant, Instant)> {
        self.answers.lock().last
    }

    /// Ends once the backend is known to be down.
    pub(super) async fn is_down(&self) {
        self.outage.until(Option::is_some).await;
    }

    pub(super) fn asks_serving_node(&self) -> bool {
        self.backend.asks_serving_node()
    }

    /// A backend that is down is asked all the same, but it has only a moment to show that it is back.
    pub(super) async fn ask(&self, request: &Request) -> Reply {
        let began = Instant::now();
        let still_down = async {
            let outage = self.outage.get();
            if outage.is_some() {
                self.probe_now.notify_one();
            }
            // A backend that kept silent for those who could not wait long may only be slow.
            let can_wait_longer = outage == Some(Outage::Silent)
                && (request.deadline - began).as_secs() > self.longest_silence.load(Ordering::Relaxed) + 1;
            if can_wait_longer || timeout(REVIVAL_GRACE, self.outage.until(Option::is_none)).await.is_ok() {
                std::future::pending::<()>().await;
            }
        };
        let reply = tokio::select! {
            biased;
            reply = timeout_at(request.deadline, self.backend.locate(request)) => {
                let reply = reply.unwrap_or_else(|_| Err(Failure::TimedOut).into());
                self.learn(&reply, request.requester.is_emergency(), began.elapsed());
                reply
            }
            () = still_down => Err(Failure::Unreachable).into(),
        };
        let result = reply.result.as_ref().map_or_else(|failure| failure.word(), |_| "fix");
        self.requests.with_label_values(&[self.name.as_str(), result]).inc();
        reply
    }

    /// What it would say of a handset that is switched off, and about when, with nothing sent. A backend in trouble
    /// says the same of everyone. `chance` is from 0 to 1.
    pub(super) async fn feign_absence(&self, since: Instant, chance: f64) -> Reply {
        let can_connect = timeout(REVIVAL_GRACE, self.backend.probe(Outage::Unreachable)).await.unwrap_or(true);
        let answers = *self.answers.lock();
        let usual = answers.took_for_absence.or(answers.took).unwrap_or(Duration::from_secs(1));
        let (took, failure) = match (self.outage.get(), answers.took.zip(answers.general_fault)) {
            _ if !can_connect => (Duration::ZERO, Failure::Unreachable),
            (Some(_), _) => (REVIVAL_GRACE, Failure::Unreachable),
            (None, Some(fault)) => fault,
            (None, None) => (usual.mul_f64(0.75 + chance / 2.0), Failure::Withheld),
        };
        tokio::time::sleep_until(since + took).await;
        Err(failure).into()
    }

    fn learn(&self, reply: &Reply, is_emergency: bool, took: Duration) {
        let cause = reply.cause.as_deref();
        match reply.result {
            Err(Failure::Unreachable) => self.set(Some(Outage::Unreachable), cause.unwrap_or("unreachable")),
            Err(Failure::TimedOut) if took >= LONG_WAIT && is_emergency => {
                self.longest_silence.fetch_max(took.as_secs(), Ordering::Relaxed);
                if self.silences.fetch_add(1, Ordering::Relaxed) + 1 >= SILENCES {
                    self.set(Some(Outage::Silent), "it takes requests and answers none");
                }
            }
            Err(Failure::TimedOut) => {}
            _ => {
                self.duration.observe(took.as_secs_f64());
                self.answers.lock().add(reply.result.as_ref().err().copied(), took);
                self.set(None, "");
                if let Some(cause) = cause.filter(|_| self.log.may_log()) {
                    warn!(cause, "backend {} answered with a fault", self.name);
                }
            }
        }
    }

    fn set(&self, outage: Option<Outage>, cause: &str) {
        if self.outage.get() != outage {
            self.outage.set(outage);
        }
        if outage.is_some() {
            self.health.down(cause);
        } else {
            self.silences.store(0, Ordering::Relaxed);
            self.longest_silence.store(0, Ordering::Relaxed);
            self.health.up();
        }
    }

    /// Probes a backend that is down until it returns, and an idle one now and then,
    /// so that an operator learns of a failure before a caller does.
    pub async fn keep_watch(self: Arc<Self>) {
        const IDLE_CHECK: Duration = Duration::from_secs(15);
        // A backend that dials out needs a moment before its first check.
        let mut quiet = Duration::from_secs(2);
        loop {
            let outage = self.outage.get();
            tokio::select! {
                biased;
                () = sleep(if outage.is_some() { PROBE_EVERY } else { quiet }) => quiet = IDLE_CHECK,
                () = self.probe_now.notified() => {}
                _ = self.outage.until(|now| *now != outage) => continue,
            }
            let alive =
                timeout(PROBE_LIMIT, self.backend.probe(outage.unwrap_or(Outage::Unreachable))).await.unwrap_or(false);
            match (outage, alive) {
                _ if self.outage.get() != outage => {}
                (Some(_), true) => self.set(None, ""),
                (None, false) => self.set(Some(Outage::Unreachable), "it does not accept connections"),
                // Queries must not turn into a storm of probes.
                _ => sleep(REVIVAL_GRACE / 3).await,
            }
        }
    }
}
