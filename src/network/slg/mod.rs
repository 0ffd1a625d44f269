//! The LTE core's MMEs as a backend, and as a source of calls, over Diameter SLg.

mod link;
mod peering;
mod transport;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use ipnet::IpNet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::link::Link;
pub use self::transport::{Remote, read_message, write_message};
use crate::gateway::{Backend, Gateway, Outage, Request};
use crate::geo::Confidence;
use crate::host::setting::{Addresses, networks, period};
use crate::host::{Health, Trouble, clock};
use crate::model::{Assumptions, CoreEvent, Failure, Name, Reply, ServingNode};
use crate::wire::diameter::{self, Avps, Message, Peer, command, flag, result};
use crate::wire::slg;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    #[serde(skip_serializing)]
    pub origin_host: Name,
    #[serde(skip_serializing)]
    pub origin_realm: Name,
    /// Dialled, and tried in this order.
    #[serde(default, skip_serializing)]
    pub peers: Vec<Remote>,
    /// For TCP.
    #[serde(skip_serializing)]
    pub listen: Option<SocketAddr>,
    /// The addresses of one SCTP endpoint, which share a port.
    #[serde(default, skip_serializing)]
    pub sctp_listen: Addresses,
    /// The addresses to dial SCTP peers from.
    #[serde(default, skip_serializing)]
    pub sctp_source: Vec<IpAddr>,
    /// Who may connect, beside the hosts in `peers`.
    #[serde(default, skip_serializing)]
    pub accept: Vec<Accepted>,
    /// The MME to ask when no call names one. Without it, those connected directly are asked in turn.
    #[serde(skip_serializing)]
    pub default_host: Option<Name>,
    #[serde(skip_serializing)]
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

impl Settings {
    pub fn listens(&self) -> bool {
        self.listen.is_some() || !self.sctp_listen.0.is_empty()
    }

    pub fn uses_sctp(&self) -> bool {
        !self.sctp_listen.0.is_empty() || self.peers.iter().any(|peer| peer.is_sctp)
    }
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
    pub dialled: Vec<(Remote, Arc<Health>)>,
    /// Down while the kernel has no SCTP.
    pub sctp_listener: Option<(String, Arc<Health>)>,
    /// With the start time, this makes session ids and end-to-end ids unique across restarts.
    sequence: AtomicU32,
    started: i64,
}

impl SlgBackend {
    pub fn new(settings: Settings, assumptions: Assumptions) -> Self {
        let local = Peer { host: settings.origin_host.clone(), realm: settings.origin_realm.clone() };
        let health = |peer: &Remote| {
            (
                peer.clone(),
                Health::until_reached(
                    format!("Diameter peer {}", peer.as_str()),
                    "its calls go by another peer, if one can carry them",
                )
                .into(),
            )
        };
        let sctp_listener = settings.sctp_listen.0.first().map(|address| {
            let name = format!("sctp_listen {address}");
            (name.clone(), Health::new(name, "no Diameter peer can connect by SCTP").into())
        });
        let started = clock::now().millis() / 1000;
        let sequence = AtomicU32::new((started as u32) << 20 | rand::random_range(0..1 << 20));
        Self {
            dialled: settings.peers.iter().map(health).collect(),
            sctp_listener,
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
        Some(Peer { host: self.settings.default_host.clone()?, realm: realm.clone() })
    }

    /// The links to try, each with the MME to name: direct first, then relays, then any peer that may be a proxy.
    fn routes(&self, request: &Request) -> Vec<(Arc<Link>, Peer)> {
        // Each key is read once: a link can turn suspect in mid-sort, and a sort may panic if the order changes under it.
        let mut links = self.links.lock().clone();
        let Some(to) = self.destination(request) else {
            links.sort_by_cached_key(|link| link.is_suspect());
            return links
                .into_iter()
                .filter(|link| !link.is_relay)
                .map(|link| (Arc::clone(&link), link.peer.clone()))
                .collect();
        };
        links.sort_by_cached_key(|link| (link.is_suspect(), !link.peer.is_named(&to.host), !link.is_relay));
        // A node's own spelling of its name beats another's, or the configuration's.
        let to = links.iter().find(|link| link.peer.is_named(&to.host)).map_or(to, |link| link.peer.clone());
        links.into_iter().map(|link| (link, to.clone())).collect()
    }

    async fn ask(&self, request: &Request) -> Reply {
        let mut reply = Reply::fault(Failure::Unreachable, "no Diameter peer is connected");
        let mut unanswered: Option<(Peer, Message)> = None;
        let routes = self.routes(request);
        for (place, (link, to)) in routes.iter().enumerate() {
            // After a failover the same request goes again, marked so that the MME can tell if it has seen it.
            let message = match unanswered.take().filter(|(before, _)| before.is_named(&to.host)) {
                Some((_, sent)) => Message { flags: sent.flags | flag::RETRANSMITTED, ..sent },
                None => self.provide_location(request, to),
            };
            let other_way = |(other, same): &(Arc<Link>, Peer)| {
                same.is_named(&to.host) && !other.is_suspect() && (other.is_relay || other.peer.is_named(&to.host))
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
            reply = slg::read_answer(&answer, &self.assumptions, clock::now());
            reply.cause = reply.cause.map(|cause| format!("in an answer from {}, {cause}", link.peer.host));
            let undelivered =
                matches!(code, Some((result::UNABLE_TO_DELIVER | result::REALM_NOT_SERVED | result::TOO_BUSY, false)));
            // A relay may hand a request for an MME that it has lost to another, which knows nothing of the call. A
            // position is good under any name, though: a pool's blades can answer for each other.
            if !undelivered && reply.result.is_err() && from.is_none_or(|from| !from.is_named(&to.host)) {
                reply = Reply::fault(
                    Failure::SystemFailure,
                    format!("the answer through {} did not come from {}", link.peer.host, to.host),
                );
                continue;
            }
            let try_next =
                undelivered || (reply.result == Err(Failure::UnknownSubscriber) && self.destination(request).is_none());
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
        let head = slg::request_head(&session, request.requester.is_emergency(), &self.local, to, &identity);
        Message {
            end_to_end,
            ..slg::provide_location(head, &request.requester, request.loc_type, &request.quality, &self.assumptions)
        }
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
                let origin = request
                    .avps
                    .read()
                    .origin()
                    .map(|origin| format!("{} {}", origin.host.to_ascii_lowercase(), request.end_to_end));
                gateway.events.hear_from_core(event, sighting, origin);
                let priority = if event == CoreEvent::Other { std::convert::identity } else { slg::urgent };
                request.answer(&self.local, Some(result::SUCCESS), |avps| slg::stateless(priority(avps)))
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
