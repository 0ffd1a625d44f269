//! The network repository (NRF): the lists of AMFs and UDMs, and this node's registration.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::client::{Call, Client, Service, Target, json_of};
use crate::host::Health;
use crate::host::http::Reply;
use crate::host::setting::Url;
use crate::model::Name;
use crate::wire::sbi;

const ANSWER_LIMIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// For an NRF that states none.
const HEARTBEAT_TIMER: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub url: Url,
    /// Needed to register.
    pub nf_instance_id: Option<String>,
    #[serde(default)]
    pub register: bool,
    /// This node's name or address, as the core reaches it. By default, the address from which it reaches the NRF.
    pub host: Option<Name>,
    /// Other NRFs, to which it may redirect.
    #[serde(default)]
    pub others: Vec<Url>,
}

pub(super) struct Nrf {
    pub(super) settings: Settings,
    client: Client,
    /// A function that is found is sent callers' identities and our token, so it must be as safe as the rest.
    needs_tls: bool,
    /// The AMFs that the configuration names.
    configured: Vec<Url>,
}

/// The functions of one kind, as the NRF last listed any. The list serves on while the NRF is away.
pub(super) struct Listed {
    service: Service,
    instances: Mutex<Vec<(Name, Url)>>,
    pub(super) health: Health,
}

impl Listed {
    pub(super) fn new(service: Service) -> Self {
        let health = Health::new(format!("the NRF's list of {}s", service.kind), "the last list is used");
        Self { service, instances: Mutex::default(), health }
    }

    pub(super) fn all(&self) -> Vec<(Name, Url)> {
        self.instances.lock().clone()
    }
}

impl Nrf {
    pub(super) fn new(settings: Settings, client: Client, configured: Vec<Url>) -> Self {
        let needs_tls = settings.url.is_tls() || configured.iter().any(Url::is_tls);
        Self { needs_tls, settings, client, configured }
    }

    /// The configured AMF that a listed root leads to, or else that root. Under two names it would be asked twice at once.
    async fn as_configured(&self, root: Url) -> Url {
        let resolve = async |url: &Url| {
            let found = timeout(Duration::from_secs(1), tokio::net::lookup_host(url.endpoint())).await;
            Vec::from_iter(found.into_iter().flatten().flatten())
        };
        let path = |url: &Url| url.uri().path().trim_end_matches('/').to_owned();
        for known in
            self.configured.iter().filter(|known| path(known) == path(&root) && known.uri().port() == root.uri().port())
        {
            let (ours, theirs) = tokio::join!(resolve(known), resolve(&root));
            if ours.iter().any(|address| theirs.contains(address)) {
                return known.clone();
            }
        }
        root
    }

    async fn call(&self, call: Call) -> Result<Reply, String> {
        let target = Target::Root(self.settings.url.clone());
        match timeout(ANSWER_LIMIT, self.client.send(&target, &call, &self.settings.others)).await {
            Ok(reply) => reply.map_err(|error| error.to_string()),
            Err(_) => Err("it does not answer".to_owned()),
        }
    }

    async fn search(&self, service: Service, id: Option<&str>) -> Result<(Vec<(Name, Url)>, Duration), String> {
        let reply = self.call(Call::new(Method::GET, sbi::discovery_path((service.kind, service.name), id))).await?;
        let body = json_of(&reply);
        let (found, life) = match reply.status {
            StatusCode::OK => sbi::read_instances(&body, service.name).ok_or("its answer has no nfInstances")?,
            status => return Err(sbi::explain_refusal(status.as_u16(), &body)),
        };
        let usable = |it: &sbi::Instance| {
            Some((it.id.clone(), it.root.parse::<Url>().ok().filter(|root| root.is_tls() || !self.needs_tls)?))
        };
        match Vec::from_iter(found.iter().filter_map(usable)) {
            usable if !usable.is_empty() => {
                let named = usable.into_iter().map(|(id, root)| self.as_configured(root).map(|root| (id, root)));
                Ok((join_all(named).await, life))
            }
            _ if found.is_empty() => {
                Err(format!("it lists no {} that offers {} to a GMLC", service.kind, service.name))
            }
            _ => Err(format!("it lists no {} that can be reached by TLS", service.kind)),
        }
    }

    /// Gives the time for which the new list is good.
    pub(super) async fn refresh(&self, listed: &Listed) -> Result<Duration, String> {
        let found = self.search(listed.service, None).await;
        found.as_ref().map_or_else(|cause| listed.health.down(cause), |_| listed.health.up());
        found.map(|(instances, life)| {
            *listed.instances.lock() = instances;
            life
        })
    }

    pub(super) async fn keep_fresh(&self, listed: &Listed) {
        loop {
            sleep(self.refresh(listed).await.unwrap_or(RETRY_AFTER)).await;
        }
    }

    /// One that has come since the list was fetched.
    pub(super) async fn find(&self, listed: &Listed, id: &str) -> Option<Url> {
        let (found, _) = self.search(listed.service, Some(id)).await.ok()?;
        let (id, root) = found.into_iter().find(|(other, _)| other.eq_ignore_ascii_case(id))?;
        let mut instances = listed.instances.lock();
        instances.retain(|(other, _)| *other != id);
        instances.push((id, root.clone()));
        Some(root)
    }

    fn own_path(&self) -> String {
        format!("/nnrf-nfm/v1/nf-instances/{}", self.settings.nf_instance_id.as_deref().unwrap_or_default())
    }

    /// Registers, and does so again whenever the NRF has forgotten this node. `listener` takes the AMFs' reports.
    pub(super) async fn keep_registered(
        &self,
        listener: Option<(SocketAddr, bool)>,
        health: &Health,
        on_registered: impl Fn(),
    ) {
        let mut timer = None;
        loop {
            let outcome = match timer {
                None => self.register(listener).await.inspect(|_| on_registered()).map(Some),
                Some(timer) => self.beat(timer).await,
            };
            outcome.as_ref().map_or_else(|cause| health.down(cause), |_| health.up());
            let pause = match outcome {
                Ok(renewed) => {
                    timer = renewed;
                    renewed.map_or(Duration::ZERO, |timer| timer / 2)
                }
                Err(_) => RETRY_AFTER,
            };
            sleep(pause).await;
        }
    }

    async fn register(&self, listener: Option<(SocketAddr, bool)>) -> Result<Duration, String> {
        let host = match (&self.settings.host, listener) {
            (Some(host), _) => host.to_string(),
            (None, Some((address, _))) if !address.ip().is_unspecified() => address.ip().to_string(),
            (None, _) => self.own_address().await.map_err(|error| format!("{error}: set nrf.host"))?.to_string(),
        };
        let callback = listener.map(|(address, is_tls)| {
            let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
            format!("{}://{host}:{}/v1/namf/notify", if is_tls { "https" } else { "http" }, address.port())
        });
        let id = self.settings.nf_instance_id.as_deref().unwrap_or_default();
        let profile = sbi::profile(id, &host, callback.as_deref());
        let reply = self.call(Call::new(Method::PUT, self.own_path()).with_body(profile)).await?;
        match reply.status {
            status if status.is_success() => Ok(sbi::read_heartbeat_timer(&json_of(&reply)).unwrap_or(HEARTBEAT_TIMER)),
            status => Err(sbi::explain_refusal(status.as_u16(), &json_of(&reply))),
        }
    }

    /// `None` if the NRF has forgotten this node.
    async fn beat(&self, timer: Duration) -> Result<Option<Duration>, String> {
        let call = Call::new(Method::PATCH, self.own_path()).with_body(sbi::HEARTBEAT);
        let reply = self.call(Call { content_type: "application/json-patch+json", ..call }).await?;
        match reply.status {
            StatusCode::NOT_FOUND => Ok(None),
            status if status.is_success() => Ok(Some(sbi::read_heartbeat_timer(&json_of(&reply)).unwrap_or(timer))),
            status => Err(sbi::explain_refusal(status.as_u16(), &json_of(&reply))),
        }
    }

    pub(super) async fn deregister(&self) {
        let _ = timeout(Duration::from_secs(1), self.call(Call::new(Method::DELETE, self.own_path()))).await;
    }

    /// Connecting a UDP socket sends nothing, and has the kernel pick the address.
    async fn own_address(&self) -> std::io::Result<IpAddr> {
        let target = Target::Root(self.settings.url.clone());
        let endpoint = self.client.first_hop(&target).unwrap_or(&self.settings.url).endpoint();
        let remote = tokio::net::lookup_host(endpoint).await?.next().ok_or(std::io::ErrorKind::NotFound)?;
        let socket = tokio::net::UdpSocket::bind(if remote.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect(remote).await?;
        Ok(socket.local_addr()?.ip())
    }
}
