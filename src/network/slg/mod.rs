//! The LTE core's MMEs as a backend, and as a source of calls, over Diameter SLg.

mod link;
mod peering;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use ipnet::IpNet;
use parking_lot::Mutex;
use serde::Deserialize;

use self::link::Link;
pub use self::link::{read_message, write_message};
use crate::gateway::{Backend, Gateway, Outage, Reply, Request};
use crate::geo::Confidence;
use crate::host::setting::{Endpoint, networks, period};
use crate::host::{Health, Trouble, clock};
use crate::model::{Assumptions, Failure, Name, ServingNode};
use crate::wire::diameter::{self, Avps, Message, Peer, command, flag, result};
use crate::wire::slg;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    pub origin_host: Name,
    pub origin_realm: Name,
    /// Dialled, and tried in this order.
    #[serde(default)]
    pub peers: Vec<Endpoint>,
    pub listen: Option<SocketAddr>,
    /// Who may connect to `listen`, beside the hosts in `peers`.
    #[serde(default)]
    pub accept: Vec<Accepted>,
    /// The MME to ask when no call names one. Without it, those connected directly are asked in turn.
    pub default_host: Option<Name>,
    pub default_realm: Option<Name>,
    #[serde(default = "ten_seconds", deserialize_with = "period")]
    pub watchdog: Duration,
    #[serde(default = "two_seconds", deserialize_with = "period")]
    pub reconnect: Duration,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Accepted {
    #[serde(deserialize_with = "networks")]
    pub addresses: Vec<IpNet>,
    /// The Origin-Host that it must state.
    pub host: Option<Name>,
}

fn ten_seconds() -> Duration {
    Duration::from_secs(10)
}

fn two_seconds() -> Duration {
    Duration::from_secs(2)
}

pub struct SlgBackend {
    settings: Settings,
    assumptions: Assumptions,
    local: Peer,
    /// Open ones, in order of preference.
    links: Mutex<Vec<Arc<Link>>>,
    /// By place in `settings.peers`.
    pub dialled: Vec<(Endpoint, Arc<Health>)>,
    /// With the start time, this makes session ids and end-to-end ids unique across restarts.
    sequence: AtomicU32,
    started: i64,
}

impl SlgBackend {
    pub fn new(settings: Settings, assumptions: Assumptions) -> Self {
        let local =
            Peer { host: settings.origin_host.to_ascii_lowercase(), realm: settings.origin_realm.to_ascii_lowercase() };
        let health = |peer: &Endpoint| {
            (
                peer.clone(),
                Health::until_reached(
                    format!("Diameter peer {}", peer.as_str()),
                    "its calls go by another peer, if one can carry them",
                )
                .into(),
            )
        };
        let started = clock::now().millis() / 1000;
        let sequence = AtomicU32::new((started as u32) << 20 | rand::random_range(0..1 << 20));
        Self {
            dialled: settings.peers.iter().map(health).collect(),
            settings,
            assumptions,
            local,
            links: Mutex::default(),
            sequence,
            started,
        }
    }

    fn destination(&self, request: &Request) -> Option<Peer> {
        if let Some(ServingNode::Mme { host, realm }) = &request.serving {
            return Some(Peer { host: host.clone(), realm: realm.clone() });
        }
        let realm = self.settings.default_realm.as_ref().unwrap_or(&self.local.realm);
        Some(Peer { host: self.settings.default_host.as_ref()?.to_ascii_lowercase(), realm: realm.clone() })
    }

    /// The links to try, each with the MME to name: direct first, then relays, then any peer that may be a proxy.
    fn routes(&self, request: &Request) -> Vec<(Arc<Link>, Peer)> {
        let mut links = self.links.lock().clone();
        let Some(to) = self.destination(request) else {
            links.sort_by_key(|link| link.is_suspect());
            return links
                .into_iter()
                .filter(|link| !link.is_relay)
                .map(|link| (Arc::clone(&link), link.peer.clone()))
                .collect();
        };
        links.sort_by_key(|link| (link.is_suspect(), link.peer.host != to.host, !link.is_relay));
        links.into_iter().map(|link| (link, to.clone())).collect()
    }

    async fn ask(&self, request: &Request) -> Reply {
        let mut reply = Reply::fault(Failure::Unreachable, "no Diameter peer is connected");
        let mut unanswered: Option<(Peer, Message)> = None;
        let routes = self.routes(request);
        for (place, (link, to)) in routes.iter().enumerate() {
            // After a failover the same request goes again, marked so that the MME can tell if it has seen it.
            let message = match unanswered.take().filter(|(before, _)| before == to) {
                Some((_, sent)) => Message { flags: sent.flags | flag::RETRANSMITTED, ..sent },
                None => self.provide_location(request, to),
            };
            let other_way = |(other, same): &(Arc<Link>, Peer)| {
                same == to && !other.is_suspect() && (other.is_relay || other.peer.host == to.host)
            };
            let answer = tokio::select! {
                answer = link.ask(message.clone()) => answer,
                () = link.proves_silent(), if routes[place + 1..].iter().any(other_way) => None,
            };
            let Some(answer) = answer else {
                reply = Reply::fault(
                    Failure::SystemFailure,
                    format!("the connection to {} was lost before the answer", link.peer.host),
                );
                unanswered = Some((to.clone(), message));
                continue;
            };
            let (code, from) = (slg::read_result(&answer), answer.avps.read().origin());
            let (result, movement) = slg::read_answer(&answer, &self.assumptions, clock::now());
            let cause = (result == Err(Failure::SystemFailure))
                .then(|| format!("{} answered with result {}", link.peer.host, code.map_or(0, |(code, _)| code)));
            let undelivered =
                matches!(code, Some((result::UNABLE_TO_DELIVER | result::REALM_NOT_SERVED | result::TOO_BUSY, false)));
            // A relay may hand a request for an MME that it has lost to another, which knows nothing of the call.
            if !undelivered && from.is_none_or(|from| from.host != to.host) {
                reply = Reply::fault(
                    Failure::SystemFailure,
                    format!("the answer through {} did not come from {}", link.peer.host, to.host),
                );
                continue;
            }
            let try_next =
                undelivered || (result == Err(Failure::UnknownSubscriber) && self.destination(request).is_none());
            reply = Reply { result, movement, cause };
            if !try_next {
                break;
            }
        }
        reply
    }

    fn provide_location(&self, request: &Request, to: &Peer) -> Message {
        let end_to_end = self.sequence.fetch_add(1, Ordering::Relaxed);
        let session = format!("{};{};{end_to_end}", self.local.host, self.started);
        let mut identity = request.identity;
        identity.number = identity.number.filter(|_| !request.number_is_shared);
        let head = slg::request_head(&session, &self.local, to, &identity);
        Message { end_to_end, ..slg::provide_location(head, request.class, request.loc_type, &request.quality) }
    }

    fn own_request(&self, message: Message) -> Message {
        Message { end_to_end: self.sequence.fetch_add(1, Ordering::Relaxed), ..message }
    }

    fn watchdog_request(&self) -> Message {
        self.own_request(Message::request(command::WATCHDOG, 0, Avps::default().origin(&self.local)))
    }

    /// Answers a peer's request other than the base protocol's.
    fn serve(&self, gateway: &Arc<Gateway>, from: &Peer, request: &Message) -> Message {
        let answer = self.answer(gateway, request);
        if let Some((code, _)) = slg::read_result(&answer).filter(|&(code, _)| code != result::SUCCESS) {
            let cause =
                format!("refused the Diameter command {} from {} with result {code}", request.command, from.host);
            gateway.recorder.troubles.note(Trouble::MessageRefused, cause);
        }
        answer
    }

    fn answer(&self, gateway: &Arc<Gateway>, request: &Message) -> Message {
        let answer = |code| request.answer(&self.local, Some(code), slg::stateless);
        if request.application != slg::APPLICATION {
            return answer(if request.application == 0 {
                result::COMMAND_UNSUPPORTED
            } else {
                result::APPLICATION_UNSUPPORTED
            });
        }
        if request.command != slg::LOCATION_REPORT {
            return answer(result::COMMAND_UNSUPPORTED);
        }
        match slg::read_report(request, &self.assumptions, clock::now()) {
            Ok((event, sighting)) => {
                // A retransmission has the same Origin-Host and End-to-End id, whichever way it comes (RFC 6733, 3).
                let origin =
                    request.avps.read().origin().map(|origin| format!("{} {}", origin.host, request.end_to_end));
                gateway.events.hear_from_core(event, sighting, origin);
                answer(result::SUCCESS)
            }
            Err(_) if !request.avps.read().is_well_formed() => answer(result::INVALID_AVP_LENGTH),
            Err(missing) => request.answer(&self.local, Some(result::MISSING_AVP), |avps| {
                slg::stateless(avps).group(diameter::FAILED_AVP, &Avps::default().number(missing, 0))
            }),
        }
    }
}

impl Backend for SlgBackend {
    fn serves(&self, request: &Request) -> bool {
        match request.serving {
            Some(ServingNode::Mme { .. }) => true,
            // Behind relays alone, with no default, there is nobody to name.
            None => {
                self.settings.default_host.is_some()
                    || self.links.lock().iter().map(|link| link.is_relay).min() != Some(true)
            }
            Some(ServingNode::Amf { .. } | ServingNode::Legacy) => false,
        }
    }

    fn asks_serving_node(&self) -> bool {
        true
    }

    fn locate<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(self.ask(request))
    }

    fn probe(&self, outage: Outage) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let links = self.links.lock().clone();
            match outage {
                Outage::Unreachable => !links.is_empty(),
                Outage::Silent => {
                    let answers = links
                        .iter()
                        .map(|link| tokio::time::timeout(Duration::from_secs(2), link.ask(self.watchdog_request())));
                    join_all(answers).await.iter().any(|answer| matches!(answer, Ok(Some(_))))
                }
            }
        })
    }
}
