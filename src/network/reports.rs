//! Pushing `emerep` to those who want to hear of each call's origination and release.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use prometheus::IntCounterVec;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, broadcast};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::calls::News;
use crate::gateway::Gateway;
use crate::geo::Confidence;
use crate::host::http::{self, HttpClient, XML};
use crate::host::setting::{Secret, Url, duration};
use crate::host::tls::{Certificates, ClientSettings};
use crate::host::{Health, TaskGroup, Trouble, Troubles, clock, start_at_zero};
use crate::model::{Call, Digits, Identity, Name, Outcome, Profile, Psap, Push, Target};
use crate::wire::mlp::{Item, Msid, Resid, Style, Subject, Trigger, Version, write_report};

/// Each holds about 2 KiB.
const MAX_PENDING: usize = 10_000;
const MAX_CONNECTIONS: usize = 32;
const ATTEMPT_LIMIT: Duration = Duration::from_secs(5);
/// Older news is a call restored from the database, which was reported in its day.
const NEWS_AGE: Duration = Duration::from_secs(30);
const SETTLE: Duration = Duration::from_millis(200);
/// How long a mate that cannot be asked is given to say through the database that it has pushed a report.
const MATES_GRACE: Duration = Duration::from_secs(1);

/// One `[[report_to]]`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(skip_serializing)]
    pub url: Url,
    /// Only calls in these PSAPs' sectors. Empty is every call.
    #[serde(default)]
    pub psaps: Vec<Name>,
    #[serde(default = "etsi")]
    pub profile: Profile,
    #[serde(default)]
    pub circle: bool,
    #[serde(default)]
    pub caller_location: bool,
    /// How long an origination waits for a first fix before it goes with the sector.
    #[serde(default = "two_seconds", deserialize_with = "duration")]
    pub wait: Duration,
    #[serde(default = "one_minute", deserialize_with = "duration")]
    pub retry_for: Duration,
    #[serde(skip_serializing)]
    pub token: Option<Secret>,
    #[serde(default, skip_serializing)]
    pub tls: ClientSettings,
}

fn etsi() -> Profile {
    Profile::Etsi
}

fn two_seconds() -> Duration {
    Duration::from_secs(2)
}

fn one_minute() -> Duration {
    Duration::from_secs(60)
}

pub struct Receiver {
    /// Its place in the configuration and its host: a URL's path can hold a secret.
    pub name: String,
    place: usize,
    pub health: Arc<Health>,
    settings: Settings,
    client: HttpClient,
    connections: Semaphore,
    pending: Arc<Semaphore>,
    results: IntCounterVec,
    troubles: Arc<Troubles>,
}

impl Receiver {
    pub fn new(
        place: usize,
        settings: Settings,
        certificates: &Certificates,
        results: IntCounterVec,
        troubles: Arc<Troubles>,
    ) -> anyhow::Result<Self> {
        let name = format!("{place}:{}", settings.url.endpoint());
        let client =
            HttpClient::new(&format!("report receiver {name}"), http::Version::Http1, &settings.tls, certificates)?;
        start_at_zero(&results, &[&[&name], &["delivered", "given_up", "dropped"]]);
        Ok(Self {
            health: Health::new(format!("report receiver {name}"), "it is not told of calls").into(),
            client: client.with_bearer(settings.token.as_ref())?,
            name,
            place,
            settings,
            connections: Semaphore::new(MAX_CONNECTIONS),
            pending: Arc::new(Semaphore::new(MAX_PENDING)),
            results,
            troubles,
        })
    }

    /// Connects, and sends nothing: any report would be about a caller.
    pub async fn examine(&self) -> Result<(), String> {
        self.client.connect(&self.settings.url).await
    }

    /// Reports about one handset go in order. Those about different handsets do not wait for each other.
    pub async fn run(self: Arc<Self>, gateway: Arc<Gateway>, mut news: broadcast::Receiver<News>, group: TaskGroup) {
        // Under each of its identities, as a call gains them. A token is cancelled when its report is done with.
        let mut latest: HashMap<Digits, CancellationToken> = HashMap::new();
        loop {
            let news = match news.recv().await {
                Ok(news) => news,
                Err(broadcast::error::RecvError::Lagged(missed)) => {
                    self.count("dropped", missed);
                    continue;
                }
                Err(broadcast::error::RecvError::Closed) => return,
            };
            let Ok(place) = Arc::clone(&self.pending).try_acquire_owned() else {
                self.count("dropped", 1);
                continue;
            };
            if latest.len() > 6 * (MAX_PENDING - self.pending.available_permits()) {
                latest.retain(|_, done| !done.is_cancelled());
            }
            let (Identity { number, imsi, imei }, done) = (news.call.caller.identity, CancellationToken::new());
            let mut earlier: Vec<_> = [number, imsi, imei]
                .into_iter()
                .flatten()
                .filter_map(|digits| latest.insert(digits, done.clone()))
                .collect();
            earlier.retain(|earlier| *earlier != done);
            let (receiver, gateway, done) = (Arc::clone(&self), Arc::clone(&gateway), done.drop_guard());
            group.spawn(async move {
                // A release waits for its origination first, to name the caller as that did.
                let wait_for_earlier = || join_all(earlier.iter().map(CancellationToken::cancelled));
                let happened = news.call.released.filter(|_| news.released).unwrap_or(news.call.caller.began);
                let is_recent = gateway.machine.clock.now().since(happened) <= NEWS_AGE;
                if news.released {
                    wait_for_earlier().await;
                }
                let report = if is_recent { receiver.compose(&gateway, &news).await } else { None };
                wait_for_earlier().await;
                if let Some((body, named)) = report.filter(|_| receiver.unpushed(&gateway, &news).is_some()) {
                    receiver.deliver(body).await;
                    let push = Push { receiver: receiver.place, release: news.released, named };
                    news.call.caller.anchors.iter().take(1).for_each(|&anchor| gateway.calls.pushed(anchor, push));
                }
                drop((place, done));
            });
        }
    }

    /// The call as it now stands, if the news still holds and neither node has pushed it.
    fn unpushed(&self, gateway: &Gateway, news: &News) -> Option<Call> {
        let call = gateway.calls.lookup().latest(&news.call);
        let is_this = |push: &Push| (push.receiver, push.release) == (self.place, news.released);
        // A receiver knows a call by its number, so it would take a release that follows the redial for the redial's.
        let is_over =
            call.released.is_some_and(|released| call.redialled.is_none_or(|redialled| released <= redialled));
        (!call.pushes.iter().any(is_this) && (is_over || !news.released)).then_some(call)
    }

    /// The node that was first told of a call pushes its reports. The other does so only if that one has been out of
    /// reach for as long as a report takes, and has not said by any way that it pushed.
    async fn await_turn(&self, gateway: &Gateway, news: &News) -> Option<Call> {
        // The network may be telling both nodes at once, or be about to hand a released bearer over.
        if gateway.pair.is_some() || news.released {
            sleep(SETTLE).await;
        }
        let Some(mate) = gateway.pair.as_ref().map(|pair| &pair.mate) else { return self.unpushed(gateway, news) };
        mate.consult(&Target { identity: news.call.caller.identity, ..Target::default() }).await;
        let grace = if news.released { Duration::ZERO } else { self.settings.wait } + MATES_GRACE;
        let (began, mut last_up) = (Instant::now(), Instant::now());
        loop {
            let call = self.unpushed(gateway, news)?;
            if call.handles.first().is_none_or(|first| first.node != mate.name) || last_up.elapsed() >= grace {
                return Some(call);
            }
            if mate.is_first_release() || began.elapsed() > grace + self.settings.retry_for {
                return None;
            }
            sleep(MATES_GRACE / 4).await;
            if !mate.is_down() {
                last_up = Instant::now();
            }
        }
    }

    /// The report, and how it names the caller. `None` if it is not this node's to send, or not this receiver's to get.
    async fn compose(&self, gateway: &Arc<Gateway>, news: &News) -> Option<(Bytes, Identity)> {
        let settings = &self.settings;
        let call = self.await_turn(gateway, news).await?;
        // Whoever heard of the origination hears of the release under the same name, wherever the caller has gone.
        let first_name = call.pushes.iter().find(|push| push.receiver == self.place).map(|push| push.named);
        let first_psap = call.caller.origin.psap.clone();
        let attempted = clock::now();
        let answer = gateway.position_to_push(call, if news.released { Duration::ZERO } else { settings.wait }).await;
        let psap = first_psap.as_ref().or(answer.coverage.as_ref().and_then(|coverage| coverage.sector.psap.as_ref()));
        if !settings.psaps.is_empty()
            && !psap.is_some_and(|psap| settings.psaps.iter().any(|wanted| Psap::key(wanted) == Psap::key(psap)))
        {
            return None;
        }
        let call = answer.call?;
        let named = first_name.unwrap_or(call.identity);
        let mut subject = Subject { msid: Msid::of(&named)?, ..Subject::default() };
        let (version, style) = match settings.profile {
            Profile::Etsi => (Version::V300, Style::Etsi { confidence: Confidence::NINETY, circle: settings.circle }),
            Profile::Canada => {
                [subject.esrd, subject.esrk] = [call.esrd, call.esrk].map(|key| key.map(|key| key.to_string().into()));
                (Version::V320, Style::Canada)
            }
        };
        let result = match &answer.outcome {
            Outcome::Located(fix) => Ok(fix),
            _ => Err(Resid::POSITION_METHOD_FAILURE),
        };
        let trigger = if news.released { Trigger::Release } else { Trigger::Origination };
        let address = answer.address().filter(|_| settings.caller_location);
        let body =
            write_report(trigger, version, style, &Item { subject: &subject, result }, address.as_ref(), attempted);
        Some((body.into(), named))
    }

    async fn deliver(&self, body: Bytes) {
        let attempts = async {
            for attempt in 0.. {
                let connection = self.connections.acquire().await;
                match timeout(ATTEMPT_LIMIT, self.client.post(&self.settings.url, XML, body.clone())).await {
                    Ok(Ok(reply)) if reply.status.is_success() => return self.health.up(),
                    Ok(Ok(reply)) => self.health.down(format!("it answers HTTP {}", reply.status.as_u16())),
                    Ok(Err(error)) => self.health.down(error),
                    Err(_) => self.health.down("it does not answer"),
                }
                drop(connection);
                sleep(Duration::from_millis(250 << attempt.min(4))).await;
            }
        };
        self.count(
            if timeout(self.settings.retry_for.max(ATTEMPT_LIMIT), attempts).await.is_ok() {
                "delivered"
            } else {
                "given_up"
            },
            1,
        );
    }

    fn count(&self, result: &str, reports: u64) {
        self.results.with_label_values(&[self.name.as_str(), result]).inc_by(reports);
        if result != "delivered" {
            let why = self.health.fault().unwrap_or("too many were waiting".to_owned());
            self.troubles
                .note(Trouble::PushLost, format!("{reports} reports for receiver {} are lost: {why}", self.name));
        }
    }
}
