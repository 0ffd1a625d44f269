//! The 5G core's AMFs as a backend, over HTTP/2.

pub mod token;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue, LOCATION, USER_AGENT};
use hyper::{Method, StatusCode};
use serde::{Deserialize, Serialize};

use self::token::Tokens;
use super::http_fault;
use crate::gateway::{Backend, Outage, Request};
use crate::geo::Confidence;
use crate::host::clock;
use crate::host::http::{self, HttpClient, HttpError, JSON, Version};
use crate::host::setting::{Secret, Url};
use crate::host::tls::{Certificates, ClientSettings};
use crate::model::{Assumptions, Failure, Name, Reply, ServingNode};
use crate::wire::namf;

const MAX_REDIRECTS: usize = 3;
/// From 0, the highest, to 31. A request with none has 24 (TS 29.500 6.8).
const PRIORITY: HeaderName = HeaderName::from_static("3gpp-sbi-message-priority");

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    /// The API root of the default AMF.
    #[serde(skip_serializing)]
    pub url: Url,
    /// API roots by NF instance id, which is all that a notification says of its AMF.
    #[serde(default, skip_serializing)]
    pub amfs: BTreeMap<String, Url>,
    /// A fixed bearer token.
    #[serde(skip_serializing)]
    pub token: Option<Secret>,
    #[serde(skip_serializing)]
    pub oauth: Option<token::Settings>,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
    #[serde(default, skip_serializing)]
    pub tls: ClientSettings,
}

pub struct NamfBackend {
    settings: Settings,
    assumptions: Assumptions,
    client: HttpClient,
    pub tokens: Option<Arc<Tokens>>,
}

/// A service proxy refuses a request whose User-Agent does not begin with the kind of its sender (TS 29.500 5.2.2.2).
fn sbi_client(name: &str, tls: &ClientSettings, certificates: &Certificates) -> anyhow::Result<HttpClient> {
    let agent = HeaderValue::from_static(concat!("GMLC-gmlc/", env!("CARGO_PKG_VERSION")));
    Ok(HttpClient::new(name, Version::Sbi, tls, certificates)?.with_header(USER_AGENT, agent))
}

impl NamfBackend {
    pub fn new(settings: Settings, assumptions: Assumptions, certificates: &Certificates) -> anyhow::Result<Self> {
        let client = sbi_client(&format!("backend {}", settings.name), &settings.tls, certificates)?;
        let tokens =
            settings.oauth.as_ref().map(|oauth| Tokens::new(&settings.name, oauth, certificates)).transpose()?;
        Ok(Self {
            client: client.with_bearer(settings.token.as_ref())?,
            tokens: tokens.map(Arc::new),
            settings,
            assumptions,
        })
    }

    /// Asks an AMF for its options, which names no subscriber.
    pub async fn examine(&self, root: &Url) -> Result<(), String> {
        match self.send(Method::OPTIONS, root, Bytes::new(), false).await {
            Ok(reply) if reply.status == StatusCode::UNAUTHORIZED => {
                Err("it refuses this node's token, with HTTP 401".to_owned())
            }
            reply => reply.map(drop).map_err(|error| error.to_string()),
        }
    }

    /// The default first, and each once.
    pub fn roots(&self) -> Vec<&Url> {
        let mut roots = vec![&self.settings.url];
        for root in self.settings.amfs.values() {
            roots.extend(roots.iter().all(|known| known.uri() != root.uri()).then_some(root));
        }
        roots
    }

    /// With no AMF named, each is asked in turn until one knows the handset. Two at once could abort each other.
    async fn ask(&self, request: &Request) -> Reply {
        let listed = match &request.serving {
            Some(ServingNode::Amf { id: Some(id) }) => {
                self.settings.amfs.iter().find(|(known, _)| known.eq_ignore_ascii_case(id))
            }
            _ => None,
        };
        let handset = (&request.identity, request.amf_names.as_deref());
        let (path, body) = namf::request(handset, &request.requester, request.loc_type, &request.quality);
        let (body, is_emergency) = (Bytes::from(body.to_string()), request.requester.is_emergency());
        let mut outcome: Reply = Err(Failure::UnknownSubscriber).into();
        for root in listed.map_or_else(|| self.roots(), |(_, root)| vec![root]) {
            match self.ask_at(root.join(&path), &body, is_emergency).await {
                Ok(reply) if reply.result == Err(Failure::UnknownSubscriber) => {}
                Ok(reply) if matches!(reply.result, Err(Failure::Congested | Failure::SystemFailure)) => {
                    outcome = reply
                }
                Ok(reply) => return reply,
                // One AMF of several being away does not make the backend down.
                Err(error @ HttpError::Connect(_)) if !self.settings.amfs.is_empty() => {
                    outcome = Reply::fault(Failure::SystemFailure, format!("{}: {error}", root.endpoint()));
                }
                Err(error) => outcome = http_fault(&error),
            }
        }
        outcome
    }

    async fn ask_at(&self, mut url: Url, body: &Bytes, is_emergency: bool) -> Result<Reply, HttpError> {
        for _ in 0..=MAX_REDIRECTS {
            let reply = self.send(Method::POST, &url, body.clone(), is_emergency).await?;
            let status = reply.status.as_u16();
            if !matches!(status, 307 | 308) {
                return Ok(namf::read_answer(status, &reply.body, &self.assumptions, clock::now()));
            }
            match reply.headers.get(LOCATION).and_then(|location| self.redirected(&url, location.to_str().ok()?)) {
                Some(next) => url = next,
                None => {
                    let cause = "it redirects to a host that is not among the AMFs, or away from TLS";
                    return Ok(Reply::fault(Failure::SystemFailure, cause));
                }
            }
        }
        Ok(Reply::fault(Failure::SystemFailure, "it redirects in circles"))
    }

    /// A request whose token is refused goes once more, with a new one.
    async fn send(&self, method: Method, url: &Url, body: Bytes, is_emergency: bool) -> Result<http::Reply, HttpError> {
        let attempt = async |bearer: Option<HeaderValue>| {
            let priority = is_emergency.then(|| (PRIORITY, HeaderValue::from_static("0")));
            let headers = priority.into_iter().chain(bearer.map(|bearer| (AUTHORIZATION, bearer)));
            let client = headers.fold(self.client.clone().for_emergency(is_emergency), |client, (name, value)| {
                client.with_header(name, value)
            });
            client.send(method.clone(), url, JSON, body.clone()).await
        };
        let Some(tokens) = &self.tokens else { return attempt(None).await };
        let bearer = tokens.current().await;
        let reply = attempt(bearer.clone()).await?;
        if reply.status != StatusCode::UNAUTHORIZED {
            return Ok(reply);
        }
        match tokens.other_than(bearer.as_ref()).await {
            Some(other) => attempt(Some(other)).await,
            None => Ok(reply),
        }
    }

    /// A caller's identity, and our token, go only to hosts that the configuration names.
    fn redirected(&self, from: &Url, location: &str) -> Option<Url> {
        let origin = || format!("{}://{}", from.uri().scheme_str().unwrap_or_default(), from.endpoint());
        let to: Url = if location.starts_with('/') { origin() + location } else { location.to_owned() }.parse().ok()?;
        (to.is_tls() >= from.is_tls() && self.roots().iter().any(|root| root.uri().host() == to.uri().host()))
            .then_some(to)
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
                Outage::Silent => self.client.send(Method::OPTIONS, root, JSON, Bytes::new()).await.is_ok(),
            }
        };
        Box::pin(async move { join_all(self.roots().into_iter().map(probe)).await.contains(&true) })
    }
}
