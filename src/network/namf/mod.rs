//! The 5G core's AMFs as a backend, over HTTP/2.

use std::collections::BTreeMap;

use futures_util::future::{BoxFuture, join_all};
use hyper::header::LOCATION;
use serde::Deserialize;

use super::http_fault;
use crate::gateway::{Backend, Outage, Reply, Request};
use crate::geo::Confidence;
use crate::host::clock;
use crate::host::http::{HttpClient, HttpError, JSON, Version};
use crate::host::setting::{Secret, Url};
use crate::host::tls::{Certificates, ClientSettings};
use crate::model::{Assumptions, Failure, Name, ServingNode};
use crate::wire::namf;

const MAX_REDIRECTS: usize = 3;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    /// The API root of the default AMF.
    pub url: Url,
    /// API roots by NF instance id, which is all that a notification says of its AMF.
    #[serde(default)]
    pub amfs: BTreeMap<String, Url>,
    /// Sent as a bearer token.
    pub token: Option<Secret>,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
    #[serde(default)]
    pub tls: ClientSettings,
}

pub struct NamfBackend {
    settings: Settings,
    assumptions: Assumptions,
    client: HttpClient,
}

impl NamfBackend {
    pub fn new(settings: Settings, assumptions: Assumptions, certificates: &Certificates) -> anyhow::Result<Self> {
        let client =
            HttpClient::new(&format!("backend {}", settings.name), Version::Http2, &settings.tls, certificates)?;
        Ok(Self { client: client.with_bearer(settings.token.as_ref())?, settings, assumptions })
    }

    /// Asks an AMF for its options, which names no subscriber.
    pub async fn examine(&self, root: &Url) -> Result<(), String> {
        match self.client.send(hyper::Method::OPTIONS, root, JSON, bytes::Bytes::new()).await {
            Ok(reply) if reply.status.as_u16() == 401 => Err("it refuses this node's token, with HTTP 401".to_owned()),
            reply => reply.map(drop).map_err(|error| error.to_string()),
        }
    }

    pub fn roots(&self) -> impl Iterator<Item = &Url> {
        std::iter::once(&self.settings.url).chain(self.settings.amfs.values())
    }

    async fn ask(&self, request: &Request) -> Reply {
        let listed = match &request.serving {
            Some(ServingNode::Amf { id: Some(id) }) => {
                self.settings.amfs.iter().find(|(known, _)| known.eq_ignore_ascii_case(id))
            }
            _ => None,
        };
        let (path, body) = namf::request(&request.identity, request.class, request.loc_type, &request.quality);
        let mut url = listed.map_or(&self.settings.url, |(_, root)| root).join(&path);
        for _ in 0..=MAX_REDIRECTS {
            let reply = match self.client.post(&url, JSON, body.to_string()).await {
                Ok(reply) => reply,
                // One AMF of several being away does not make the backend down.
                Err(error @ HttpError::Connect(_)) if !self.settings.amfs.is_empty() => {
                    return Reply::fault(Failure::SystemFailure, format!("{}: {error}", url.endpoint()));
                }
                Err(error) => return http_fault(&error),
            };
            let status = reply.status.as_u16();
            if !matches!(status, 307 | 308) {
                let (result, movement) = namf::read_answer(status, &reply.body, &self.assumptions, clock::now());
                let cause = matches!(result, Err(Failure::SystemFailure | Failure::Unusable))
                    .then(|| format!("HTTP {status}, with no usable position"));
                return Reply { result, movement, cause };
            }
            match reply.headers.get(LOCATION).and_then(|location| self.redirected(&url, location.to_str().ok()?)) {
                Some(next) => url = next,
                None => {
                    return Reply::fault(
                        Failure::SystemFailure,
                        "it redirects to a host that is not among the AMFs, or away from TLS",
                    );
                }
            }
        }
        Reply::fault(Failure::SystemFailure, "it redirects in circles")
    }

    /// A caller's identity, and our token, go only to hosts that the configuration names.
    fn redirected(&self, from: &Url, location: &str) -> Option<Url> {
        let origin = || format!("{}://{}", from.uri().scheme_str().unwrap_or_default(), from.endpoint());
        let to: Url = if location.starts_with('/') { origin() + location } else { location.to_owned() }.parse().ok()?;
        (to.is_tls() >= from.is_tls() && self.roots().any(|root| root.uri().host() == to.uri().host())).then_some(to)
    }
}

impl Backend for NamfBackend {
    fn serves(&self, request: &Request) -> bool {
        matches!(request.serving, None | Some(ServingNode::Amf { .. }))
    }

    fn asks_serving_node(&self) -> bool {
        true
    }

    fn locate<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(self.ask(request))
    }

    fn probe(&self, outage: Outage) -> BoxFuture<'_, bool> {
        let probe = move |root| async move {
            match outage {
                Outage::Unreachable => self.client.connect(root).await.is_ok(),
                Outage::Silent => {
                    self.client.send(hyper::Method::OPTIONS, root, JSON, bytes::Bytes::new()).await.is_ok()
                }
            }
        };
        Box::pin(async move { join_all(self.roots().map(probe)).await.contains(&true) })
    }
}
