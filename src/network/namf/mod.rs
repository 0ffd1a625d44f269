//! The 5G core as a backend, over HTTP/2: its AMFs, and the UDM and the NRF that lead to them.

mod client;
mod nrf;
mod settings;
mod token;
mod udm;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, join_all};
use hyper::Method;
use tokio::time::timeout;

use self::client::{AMF, Call, Client, Target, UDM};
use self::nrf::{Listed, Nrf};
pub use self::settings::Settings;
use self::token::Tokens;
use self::udm::Udms;
use super::{Configured, Surroundings, Trial, http_fault};
use crate::gateway::{Backend, BackendNode, Gateway, Listing, Outage, Part, PartKind, Request};
use crate::host::http::{self, HttpError};
use crate::host::setting::Url;
use crate::host::{Dependency, DependencyKind, Health, TaskGroup, clock};
use crate::model::{Assumptions, Failure, Identity, LocType, Name, Numbering, Quality, Reply, Requester, ServingNode};
use crate::wire::{namf, sbi};

/// Well within a look-up's time, so that what the UDM has said is not lost to a silent NRF.
const FIND_LIMIT: Duration = Duration::from_millis(800);

pub struct NamfBackend {
    settings: Settings,
    assumptions: Assumptions,
    numbering: Numbering,
    listener: Option<(SocketAddr, bool)>,
    /// Only the AMFs' has the fixed token.
    amf_client: Client,
    udm_client: Client,
    amf_tokens: Option<Arc<Tokens>>,
    udm_tokens: Option<Arc<Tokens>>,
    nrf: Option<Nrf>,
    amfs: Listed,
    udms: Listed,
    registration: Health,
}

impl NamfBackend {
    pub fn new(settings: Settings, assumptions: Assumptions, surroundings: &Surroundings<'_>) -> anyhow::Result<Self> {
        let (name, certificates) = (&settings.name, surroundings.certificates);
        let client = Client::new(&format!("backend {name}"), settings.scp.as_ref(), &settings.tls, certificates)?;
        let mut amf_client = client.clone();
        amf_client.http = amf_client.http.with_bearer(settings.token.as_ref())?;
        let nrfs = Vec::from_iter(settings.nrf.iter().flat_map(|nrf| nrf.others.iter().chain([&nrf.url])).cloned());
        let tokens = |service, is_needed: bool| {
            let oauth = settings.oauth.as_ref().filter(|_| is_needed);
            oauth.map(|oauth| Tokens::new(name, service, oauth, &nrfs, certificates).map(Arc::new)).transpose()
        };
        let configured = Vec::from_iter(settings.url.iter().chain(settings.amfs.values()).cloned());
        Ok(Self {
            amf_tokens: tokens(AMF, true)?,
            udm_tokens: tokens(UDM, settings.udm.is_some() || settings.nrf.is_some())?,
            nrf: settings.nrf.clone().map(|nrf| Nrf::new(nrf, client.clone(), configured)),
            amfs: Listed::new(AMF),
            udms: Listed::new(UDM),
            registration: Health::new(format!("the registration of backend {name}"), "the core cannot find this node"),
            numbering: surroundings.numbering.clone(),
            listener: surroundings.listener,
            amf_client,
            udm_client: client,
            settings,
            assumptions,
        })
    }

    /// The default first.
    fn roots(&self) -> Vec<Url> {
        let configured = self.settings.url.iter().chain(self.settings.amfs.values()).cloned();
        configured.chain(self.amfs.all().into_iter().map(|(_, root)| root)).collect()
    }

    fn udm_roots(&self) -> Vec<Url> {
        self.settings
            .udm
            .clone()
            .map_or_else(|| self.udms.all().into_iter().map(|(_, root)| root).collect(), |it| vec![it])
    }

    /// The AMF with this id, with nobody asked.
    fn amf(&self, id: &str) -> Option<BackendNode> {
        let configured = self.settings.amfs.iter().find(|(known, _)| known.eq_ignore_ascii_case(id));
        let listed = || self.amfs.all().into_iter().find(|(known, _)| known.eq_ignore_ascii_case(id));
        match configured.map(|(_, root)| root.clone()).or_else(|| Some(listed()?.1)) {
            Some(root) => Some(node_at(&root)),
            None if self.settings.scp.is_some() && sbi::is_instance_id(id) => {
                Some(BackendNode { name: id.into(), at: id.into() })
            }
            None => None,
        }
    }

    /// The same, with the NRF asked if need be. One that is known to be away is not waited for.
    async fn find_amf(&self, id: &str) -> Result<BackendNode, Box<Reply>> {
        if let Some(node) = self.amf(id) {
            return Ok(node);
        }
        let nrf = self.nrf.as_ref().filter(|_| self.amfs.health.is_up() || self.amfs.all().is_empty());
        let found = timeout(FIND_LIMIT, OptionFuture::from(nrf.map(|nrf| nrf.find(&self.amfs, id)))).await;
        // The default AMF need not be listed under its id, so this is no fault.
        found.ok().flatten().flatten().map(|root| node_at(&root)).ok_or(Box::new(Err(Failure::NoBackend).into()))
    }

    async fn ask_udm(&self, subscriber: Identity, is_emergency: bool) -> Listing {
        let udms = Udms {
            client: &self.udm_client,
            tokens: self.udm_tokens.as_deref(),
            roots: self.udm_roots(),
            is_emergency,
        };
        let (amf, imsi) = udms.look_up(&subscriber).await;
        match amf {
            Ok(id) => Listing { node: self.find_amf(&id).await, imsi },
            Err(miss) => Listing { node: Err(miss), imsi },
        }
    }

    async fn send(&self, node: &BackendNode, call: &Call) -> Result<http::Reply, HttpError> {
        token::send(&self.amf_client, self.amf_tokens.as_deref(), &target_of(node), call, &self.roots()).await
    }

    async fn position(
        &self,
        node: &BackendNode,
        (path, body): (String, serde_json::Value),
        request: Option<&Request>,
    ) -> Reply {
        let mut call = Call::new(Method::POST, path).with_body(body);
        if let Some(request) = request {
            (call.is_emergency, call.detours) = (request.requester.is_emergency(), Arc::clone(&request.detours));
        }
        if node.at.parse().is_ok_and(|root: Url| call.detours.lock().contains(&root.endpoint())) {
            return Err(Failure::UnknownSubscriber).into();
        }
        match self.send(node, &call).await {
            Ok(reply) => namf::read_answer(reply.status.as_u16(), &reply.body, &self.assumptions, clock::now()),
            Err(error) => http_fault(&error),
        }
    }

    /// Asks for its options. A refusal may be an AMF's that has none, or a proxy's that forwards nothing, so it is
    /// followed by a request about a handset that cannot exist.
    async fn try_amf(&self, node: &BackendNode) -> Result<(), String> {
        let reply = self.send(node, &Call::new(Method::OPTIONS, "")).await.map_err(|error| error.to_string())?;
        match reply.status.as_u16() {
            401 => return Err("it refuses this node's token, with HTTP 401".to_owned()),
            200..300 | 404 | 405 | 501 => return Ok(()),
            _ => {}
        }
        let nobody = Identity { imsi: "000000000000000".parse().ok(), ..Identity::default() };
        let requester = Requester::Commercial { client: "gmlc".into(), privacy: Default::default() };
        let request = namf::request((&nobody, None), &requester, LocType::Current, &Quality::default());
        let reply = self.position(node, request, None).await;
        let hint = if self.settings.scp.is_none() { ". If that is a service proxy, name it in `scp`" } else { "" };
        match reply.result {
            Err(failure @ (Failure::SystemFailure | Failure::Unreachable | Failure::Congested)) => {
                Err(format!("{}{hint}", reply.cause.unwrap_or(failure.explain().to_owned())))
            }
            _ => Ok(()),
        }
    }

    /// With `udm` set, the NRF is not asked for one.
    fn lists(&self) -> impl Iterator<Item = &Listed> {
        [&self.amfs].into_iter().chain(self.settings.udm.is_none().then_some(&self.udms))
    }

    fn all_tokens(&self) -> impl Iterator<Item = &Arc<Tokens>> {
        self.amf_tokens.iter().chain(&self.udm_tokens)
    }

    async fn keep_in_touch(&self, nrf: &Nrf) {
        let on_registered = || self.all_tokens().for_each(|tokens| tokens.retry());
        let registration =
            nrf.settings.register.then(|| nrf.keep_registered(self.listener, &self.registration, on_registered));
        tokio::join!(join_all(self.lists().map(|listed| nrf.keep_fresh(listed))), OptionFuture::from(registration));
    }
}

fn node_at(root: &Url) -> BackendNode {
    let name = format!("{}{}", root.endpoint(), root.uri().path().trim_end_matches('/'));
    BackendNode { name: name.into(), at: root.to_string().into() }
}

/// A node's `at` is its root, or else the id by which the SCP is to find it.
fn target_of(node: &BackendNode) -> Target {
    node.at.parse().map_or_else(|_| Target::AmfById(Some(node.at.clone()).filter(|id| !id.is_empty())), Target::Root)
}

impl Backend for NamfBackend {
    fn serves(&self, request: &Request) -> bool {
        matches!(request.serving, None | Some(ServingNode::Amf { .. }))
    }

    fn asks_serving_node(&self) -> bool {
        true
    }

    fn reported(&self, serving: &ServingNode) -> Option<BackendNode> {
        let ServingNode::Amf { id: Some(id) } = serving else { return None };
        self.amf(id)
    }

    fn directory(&self) -> Option<&'static str> {
        (!self.udm_roots().is_empty()).then_some("UDM")
    }

    fn look_up<'a>(&'a self, request: &'a Request) -> Option<BoxFuture<'a, Listing>> {
        match &request.serving {
            None => {
                let subscriber = request.subscriber(&self.numbering).filter(|_| self.directory().is_some())?;
                Some(Box::pin(self.ask_udm(subscriber, request.requester.is_emergency())))
            }
            Some(ServingNode::Amf { id: Some(id) }) if self.nrf.is_some() => {
                Some(Box::pin(async { Listing { node: self.find_amf(id).await, imsi: None } }))
            }
            Some(_) => None,
        }
    }

    fn nodes(&self) -> Vec<BackendNode> {
        let mut nodes = Vec::new();
        for node in self.roots().iter().map(node_at) {
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        if nodes.is_empty() && self.settings.scp.is_some() {
            nodes.push(BackendNode { name: "any AMF behind the SCP".into(), at: Name::default() });
        }
        nodes
    }

    fn ask<'a>(&'a self, node: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply> {
        let handset = (&request.identity, request.amf_names.as_deref());
        let written = namf::request(handset, &request.requester, request.loc_type, &request.quality);
        Box::pin(self.position(node, written, Some(request)))
    }

    fn probe<'a>(&'a self, node: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let (client, target) = (&self.amf_client, target_of(node));
            match (outage, client.first_hop(&target)) {
                (Outage::Unreachable, Some(hop)) => client.http.connect(hop).await.is_ok(),
                _ => client.send(&target, &Call::new(Method::OPTIONS, ""), &[]).await.is_ok(),
            }
        })
    }

    fn cut_off(&self) -> Option<&'static str> {
        (!self.amfs.health.is_up() && self.nodes().is_empty()).then_some("no AMF is known, as the NRF has listed none")
    }

    fn parts(&self) -> Vec<Part> {
        // A core may well hide its UDM from a GMLC, which the log tells.
        let part = |nrf: &Nrf| Part {
            kind: PartKind::Nrf,
            name: format!("NRF {}", nrf.settings.url.endpoint()).into(),
            fault: self.amfs.health.fault().or(self.registration.fault().map(|it| format!("in registering, {it}"))),
        };
        self.nrf.iter().map(part).collect()
    }
}

impl Configured for NamfBackend {
    fn start(self: Arc<Self>, _: &Arc<Gateway>, group: &TaskGroup) -> anyhow::Result<Vec<Dependency>> {
        for tokens in self.all_tokens() {
            group.keep_running("the renewal of tokens", Arc::clone(tokens).keep_fresh());
        }
        let (backend, over) = (Arc::clone(&self), group.over.clone());
        group.spawn_vital("the link to the NRF", async move {
            let Some(nrf) = &backend.nrf else { return over.cancelled().await };
            over.run_until_cancelled(backend.keep_in_touch(nrf)).await;
            OptionFuture::from(nrf.settings.register.then(|| nrf.deregister())).await;
        });
        let dependency = |tokens: &Arc<Tokens>| Dependency {
            kind: DependencyKind::TokenServer,
            name: tokens.url.endpoint(),
            health: Arc::clone(&tokens.health),
        };
        Ok(self.amf_tokens.iter().map(dependency).collect())
    }

    fn examine(&self, is_running: bool) -> BoxFuture<'_, Vec<Trial>> {
        Box::pin(async move {
            let (name, mut trials) = (&self.settings.name, Vec::new());
            if let Some(tokens) = &self.amf_tokens {
                let fault = tokens.renew().await.err();
                let action = "Check the server, and that it knows this node's nf_instance_id.";
                let trial = Trial::of_backend(tokens.url.endpoint(), "It gives a token", fault);
                trials.push(Trial { topic: "Token server", harms: !is_running, action, ..trial });
                // A running node may hold a token that this command cannot get, and speaks for itself.
                if is_running && !tokens.health.is_up() {
                    return trials;
                }
            }
            if let Some(nrf) = &self.nrf {
                let fault = nrf.refresh(&self.amfs).await.err();
                let trial =
                    Trial::of_backend(format!("{name}, NRF {}", nrf.settings.url.endpoint()), "It lists AMFs", fault);
                let action = "Check the NRF, and that the AMFs' allowedNfTypes has GMLC.";
                trials.push(Trial { harms: !is_running && self.nodes().is_empty(), action, ..trial });
            }
            if let Some(udm) = &self.settings.udm {
                let target = Target::Root(udm.clone());
                let fault =
                    Trial::fault_of(self.udm_client.http.connect(self.udm_client.first_hop(&target).unwrap_or(udm)));
                trials.push(Trial::of_backend(format!("{name}, UDM"), "It takes connections", fault.await));
            }
            let nodes = self.nodes();
            let try_amf = async |node: &BackendNode| {
                Some(format!("{}: {}", node.name, Trial::fault_of(self.try_amf(node)).await?))
            };
            let faults = Vec::from_iter(join_all(nodes.iter().map(try_amf)).await.into_iter().flatten());
            let fault = (!faults.is_empty()).then(|| faults.join("; "));
            trials.extend((!nodes.is_empty()).then(|| Trial::of_backend(name, "Each AMF answers", fault)));
            trials
        })
    }
}
