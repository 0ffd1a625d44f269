//! The LTE core as a backend, and as a source of calls, over Diameter: SLg to the MMEs and SLh to the HSS.

mod link;
mod peering;
mod serving;
mod settings;
mod transport;
mod ways;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use self::link::Link;
pub use self::settings::Settings;
pub use self::transport::{Remote, read_message, write_message};
use self::ways::Addressee;
use super::{Configured, Surroundings, Trial};
use crate::gateway::{Backend, BackendNode, Gateway, Listing, Outage, Part, PartKind, Request};
use crate::host::{Dependency, DependencyKind, Health, TaskGroup, clock};
use crate::model::{Assumptions, Failure, Identity, LocType, Name, Numbering, Quality, Reply, Requester, ServingNode};
use crate::wire::diameter::{Avps, Message, Peer, command};
use crate::wire::{slg, slh};

const PROBE_LIMIT: Duration = Duration::from_secs(2);
/// How often a link that loses requests is tried, as no caller's request goes by it.
const RETRY_WAY: Duration = Duration::from_secs(30);
const NO_WAY_TO_HSS: &str = "no connected peer offers SLh or relaying";

pub struct SlgBackend {
    settings: Settings,
    assumptions: Assumptions,
    numbering: Numbering,
    local: Peer,
    /// Open ones, in order of preference.
    links: Mutex<Vec<Arc<Link>>>,
    /// By place in `settings.peers`.
    dialled: Vec<(Remote, Arc<Health>)>,
    /// Down while the kernel has no SCTP.
    sctp_listener: Option<(String, Arc<Health>)>,
    /// Whether a relay has ever exchanged capabilities.
    has_met_relay: AtomicBool,
    /// With the start time, this makes session ids and end-to-end ids unique across restarts.
    sequence: AtomicU32,
    started: i64,
}

impl SlgBackend {
    pub fn new(settings: Settings, assumptions: Assumptions, surroundings: &Surroundings<'_>) -> Self {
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
            numbering: surroundings.numbering.clone(),
            local,
            links: Mutex::default(),
            has_met_relay: AtomicBool::new(false),
            sequence,
            started,
        }
    }

    fn default_realm(&self) -> &Name {
        self.settings.default_realm.as_ref().unwrap_or(&self.local.realm)
    }

    /// A new request, with its own session and end-to-end id.
    fn new_request(&self, write: impl FnOnce(&str) -> Message) -> Message {
        let end_to_end = self.sequence.fetch_add(1, Ordering::Relaxed);
        Message { end_to_end, ..write(&format!("{};{};{end_to_end}", self.local.host, self.started)) }
    }

    fn watchdog_request(&self) -> Message {
        self.new_request(|_| Message::request(command::WATCHDOG, 0, Avps::default().origin(&self.local)))
    }

    fn provide_location(&self, to: &Peer, identity: &Identity, asked: (&Requester, LocType, &Quality)) -> Message {
        let (requester, loc_type, quality) = asked;
        self.new_request(|session| {
            let head = slg::request_head(session, requester.is_emergency(), &self.local, to, identity);
            slg::provide_location(head, requester, loc_type, quality, &self.assumptions)
        })
    }

    async fn ask_mme(&self, node: &BackendNode, request: &Request) -> Reply {
        let links = self.links.lock().clone();
        // A node's own spelling of its name beats another's, or the configuration's.
        let own = links.iter().find(|link| link.peer.is_named(&node.name)).map(|link| link.peer.clone());
        let to = own.unwrap_or_else(|| Peer { host: node.name.clone(), realm: node.at.clone() });
        let number = request.identity.number.filter(|_| !request.number_is_shared);
        let asked = (&request.requester, request.loc_type, &request.quality);
        let message = self.provide_location(&to, &Identity { number, ..request.identity }, asked);
        match ways::exchange(&links, Addressee::Mme(&to), message).await {
            Ok((answer, through)) => {
                let reply = slg::read_answer(&answer, &self.assumptions, clock::now());
                Reply { cause: reply.cause.map(|cause| format!("in an answer from {through}, {cause}")), ..reply }
            }
            // It was a proxy, which was asked as if it were an MME.
            Err(fault) if fault.result == Err(Failure::SystemFailure) && self.is_guess(node, request) => {
                Err(Failure::UnknownSubscriber).into()
            }
            Err(fault) => fault,
        }
    }

    /// Whether the configuration names MMEs, or has them looked up. Its peers may then be proxies.
    fn looks_beyond_peers(&self) -> bool {
        self.settings.hss || self.settings.listed().next().is_some()
    }

    /// Whether a node is asked only because it is a peer.
    fn is_guess(&self, node: &BackendNode, request: &Request) -> bool {
        request.serving.is_none()
            && self.looks_beyond_peers()
            && self.settings.listed().all(|host| !host.eq_ignore_ascii_case(&node.name))
            && self.links.lock().iter().any(|link| link.peer.is_named(&node.name))
    }

    async fn ask_hss(&self, subscriber: Identity, is_emergency: bool) -> Listing {
        let (links, Settings { hss_host, hss_realm, .. }) = (self.links.lock().clone(), &self.settings);
        let direct = links.iter().find(|link| link.offers.slh && !link.offers.slg && !link.offers.relay);
        let realm = hss_realm.as_ref().or(direct.map(|link| &link.peer.realm)).unwrap_or(self.default_realm());
        let to = (hss_host.as_deref(), realm.as_str());
        let message = self.new_request(|session| slh::request(session, is_emergency, &self.local, to, &subscriber));
        let answer = match ways::exchange(&links, Addressee::Hss, message).await {
            Ok((answer, _)) => answer,
            Err(fault) => return fault.into(),
        };
        match slh::read_answer(&answer) {
            Ok((Peer { host, realm }, imsi)) => Listing { node: Ok(BackendNode { name: host, at: realm }), imsi },
            Err(Failure::SystemFailure) => Reply::fault(Failure::SystemFailure, answer.explain_refusal()).into(),
            Err(failure) => Reply::from(Err(failure)).into(),
        }
    }

    /// Any answer to a request about nobody shows that the link delivers again.
    async fn retry_failing_ways(self: Arc<Self>) {
        loop {
            sleep(RETRY_WAY).await;
            let (links, nobody) = (self.links.lock().clone(), Identity::default());
            let requester = Requester::Commercial { client: "gmlc".into(), privacy: Default::default() };
            let retry = async |(link, to): (&Arc<Link>, Peer)| {
                let message = self.provide_location(&to, &nobody, (&requester, LocType::Current, &Quality::default()));
                if let Ok(Some(_)) = timeout(PROBE_LIMIT, link.ask(message)).await {
                    link.settle(&to);
                }
            };
            let mut retries = Vec::new();
            for link in &links {
                retries.extend(link.fails().into_iter().map(|to| retry((link, to))));
            }
            join_all(retries).await;
        }
    }
}

impl Backend for SlgBackend {
    fn serves(&self, request: &Request) -> bool {
        match request.serving {
            Some(ServingNode::Mme { .. }) => true,
            // Behind relays alone there may be nobody to name.
            None => self.settings.hss || self.cut_off().is_some() || !self.nodes().is_empty(),
            Some(ServingNode::Amf { .. } | ServingNode::Legacy) => false,
        }
    }

    fn asks_serving_node(&self) -> bool {
        true
    }

    fn reported(&self, serving: &ServingNode) -> Option<BackendNode> {
        let ServingNode::Mme { host, realm } = serving else { return None };
        Some(BackendNode { name: host.clone(), at: realm.clone() })
    }

    fn directory(&self) -> Option<&'static str> {
        self.settings.hss.then_some("HSS")
    }

    fn look_up<'a>(&'a self, request: &'a Request) -> Option<BoxFuture<'a, Listing>> {
        let subscriber = request.subscriber(&self.numbering).filter(|_| self.settings.hss)?;
        Some(Box::pin(self.ask_hss(subscriber, request.requester.is_emergency())))
    }

    fn nodes(&self) -> Vec<BackendNode> {
        let listed =
            self.settings.listed().map(|host| BackendNode { name: host.clone(), at: self.default_realm().clone() });
        let links = self.links.lock();
        let is_agent = |link: &Link| {
            link.offers.relay || link.offers.slh || (link.has_carried_others() && self.looks_beyond_peers())
        };
        let direct = links.iter().filter(|link| !is_agent(link));
        let mut nodes = Vec::new();
        for node in listed.chain(direct.map(|it| BackendNode { name: it.peer.host.clone(), at: it.peer.realm.clone() }))
        {
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        nodes
    }

    fn ask<'a>(&'a self, node: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(self.ask_mme(node, request))
    }

    fn probe<'a>(&'a self, node: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool> {
        let to = Peer { host: node.name.clone(), realm: node.at.clone() };
        let links = ways::in_order(&self.links.lock(), Addressee::Mme(&to));
        Box::pin(async move {
            if outage == Outage::Unreachable {
                return !links.is_empty();
            }
            let answers = links.iter().map(|link| timeout(PROBE_LIMIT, link.ask(self.watchdog_request())));
            join_all(answers).await.iter().any(|answer| matches!(answer, Ok(Some(_))))
        })
    }

    fn cut_off(&self) -> Option<&'static str> {
        let has_way = self.links.lock().iter().any(|link| link.offers.slg || link.offers.relay);
        (!has_way).then_some("no Diameter peer is connected")
    }

    fn parts(&self) -> Vec<Part> {
        let (links, mut parts) = (self.links.lock(), Vec::<Part>::new());
        for link in links.iter() {
            if parts.iter().all(|part| part.name != link.peer.host) {
                parts.push(Part { kind: PartKind::Way, name: link.peer.host.clone(), fault: link.health.fault() });
            }
        }
        if self.settings.hss && ways::in_order(&links, Addressee::Hss).is_empty() {
            parts.push(Part { kind: PartKind::Directory, name: "HSS".into(), fault: Some(NO_WAY_TO_HSS.to_owned()) });
        }
        parts
    }

    fn gap(&self) -> Option<&'static str> {
        (self.has_met_relay.load(Ordering::Relaxed) && !self.settings.hss && self.settings.mmes.is_empty())
            .then_some("Behind a relay, with neither `hss` nor `mmes`, a call that no MME reports may get no position")
    }
}

impl Configured for SlgBackend {
    fn start(self: Arc<Self>, gateway: &Arc<Gateway>, group: &TaskGroup) -> anyhow::Result<Vec<Dependency>> {
        self.connect(gateway, group)?;
        group.keep_running("the retrying of Diameter links", Arc::clone(&self).retry_failing_ways());
        let dialled = self.dialled.iter().map(|(peer, health)| (peer.as_str().to_owned(), Arc::clone(health)));
        let dependency = |(name, health)| Dependency { kind: DependencyKind::DiameterPeer, name, health };
        Ok(dialled.chain(self.sctp_listener.clone()).map(dependency).collect())
    }

    /// A peer may take a second connection under one name for the first one's replacement.
    fn examine(&self, is_running: bool) -> BoxFuture<'_, Vec<Trial>> {
        Box::pin(async move {
            let peers = if is_running { &[][..] } else { &self.settings.peers };
            let has_hss = AtomicBool::new(false);
            let greet = async |peer| {
                let offers = self.try_peer(peer).await.map_err(|error| error.to_string())?;
                has_hss.fetch_or(offers.slh || offers.relay, Ordering::Relaxed);
                Ok(())
            };
            let faults = join_all(peers.iter().map(|peer| Trial::fault_of(greet(peer)))).await;
            let has_no_other = !is_running && !self.settings.listens();
            let harms = has_no_other && faults.iter().all(Option::is_some);
            let mut trials = Vec::from_iter(peers.iter().zip(faults).map(|(peer, fault)| Trial {
                topic: "Diameter peer",
                name: peer.as_str().to_owned(),
                fault,
                harms,
                passed: "It accepts this node's capabilities",
                action: "Check the peer, and that it admits this node's origin_host.",
            }));
            if self.settings.hss && has_no_other && !harms {
                let fault = (!has_hss.into_inner()).then(|| NO_WAY_TO_HSS.to_owned());
                trials.push(Trial::of_backend(format!("{}, HSS", self.settings.name), "A peer leads to it", fault));
            }
            trials
        })
    }
}
