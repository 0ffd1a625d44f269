//! Calling a function of the 5G core: directly or through a service proxy (SCP), and through its redirects.

use std::sync::Arc;

use bytes::Bytes;
use hyper::Method;
use hyper::header::{HeaderName, HeaderValue, LOCATION, USER_AGENT};
use parking_lot::Mutex;
use serde_json::Value;

use crate::host::http::{HttpClient, HttpError, JSON, Reply, Version};
use crate::host::setting::Url;
use crate::host::tls::{Certificates, ClientSettings};
use crate::model::Name;

const MAX_REDIRECTS: usize = 3;
/// From 0, the highest, to 31. A request with none has 24 (TS 29.500 6.8).
const PRIORITY: HeaderName = HeaderName::from_static("3gpp-sbi-message-priority");

/// A kind of function, the service that it is found by, and those that a token must cover.
#[derive(Clone, Copy)]
pub(super) struct Service {
    pub(super) kind: &'static str,
    pub(super) name: &'static str,
    pub(super) scope: &'static str,
}

pub(super) const AMF: Service = Service { kind: "AMF", name: "namf-loc", scope: "namf-loc" };
pub(super) const UDM: Service = Service { kind: "UDM", name: "nudm-uecm", scope: "nudm-uecm nudm-sdm" };

#[derive(Clone)]
pub(super) enum Target {
    Root(Url),
    /// The SCP is to find an AMF: the one with this id, or any.
    AmfById(Option<Name>),
}

#[derive(Clone)]
pub(super) struct Call {
    pub(super) method: Method,
    pub(super) path: String,
    pub(super) content_type: &'static str,
    pub(super) body: Bytes,
    pub(super) is_emergency: bool,
    pub(super) headers: Vec<(HeaderName, HeaderValue)>,
    /// Where it has been redirected to.
    pub(super) detours: Arc<Mutex<Vec<String>>>,
}

impl Call {
    pub(super) fn new(method: Method, path: impl Into<String>) -> Self {
        Self {
            method,
            path: path.into(),
            content_type: JSON,
            body: Bytes::new(),
            is_emergency: false,
            headers: Vec::new(),
            detours: Arc::default(),
        }
    }

    pub(super) fn with_body(self, body: impl ToString) -> Self {
        Self { body: body.to_string().into(), ..self }
    }
}

#[derive(Clone)]
pub(super) struct Client {
    pub(super) http: HttpClient,
    scp: Option<Url>,
}

impl Client {
    pub(super) fn new(
        name: &str,
        scp: Option<&Url>,
        tls: &ClientSettings,
        certificates: &Certificates,
    ) -> anyhow::Result<Self> {
        // A proxy refuses a request whose User-Agent does not begin with the kind of its sender (TS 29.500 5.2.2.2).
        let agent = HeaderValue::from_static(concat!("GMLC-gmlc/", env!("CARGO_PKG_VERSION")));
        let http = HttpClient::new(name, Version::Sbi, tls, certificates)?.with_header(USER_AGENT, agent);
        Ok(Self { http, scp: scp.cloned() })
    }

    /// Where the connection goes.
    pub(super) fn first_hop<'a>(&'a self, target: &'a Target) -> Option<&'a Url> {
        match target {
            Target::Root(root) => self.scp.as_ref().or(Some(root)),
            Target::AmfById(_) => self.scp.as_ref(),
        }
    }

    /// A caller's identity, and our token, follow a redirect only on the same host or to a `known` one, and never away from TLS.
    pub(super) async fn send(&self, target: &Target, call: &Call, known: &[Url]) -> Result<Reply, HttpError> {
        let (mut target, mut path) = (target.clone(), call.path.clone());
        for _ in 0..=MAX_REDIRECTS {
            let reply = self.send_once(&target, &path, call).await?;
            if !matches!(reply.status.as_u16(), 307 | 308) {
                return Ok(reply);
            }
            let from = match &target {
                Target::Root(root) => Some(root),
                Target::AmfById(_) => self.scp.as_ref(),
            };
            let location = reply.headers.get(LOCATION).and_then(|location| location.to_str().ok());
            let (origin, rest) =
                from.zip(location).and_then(|(from, to)| redirect(from, to, known)).ok_or_else(|| {
                    HttpError::Broken(
                        "it redirects to a host that the backend does not know, or away from TLS".to_owned(),
                    )
                })?;
            call.detours.lock().push(origin.endpoint());
            (target, path) = (Target::Root(origin), rest);
        }
        Err(HttpError::Broken("it redirects in circles".to_owned()))
    }

    async fn send_once(&self, target: &Target, path: &str, call: &Call) -> Result<Reply, HttpError> {
        let hop = self.first_hop(target).ok_or_else(|| HttpError::Connect("its address is not known".to_owned()))?;
        let routing = match target {
            Target::Root(_) if self.scp.is_none() => Vec::new(),
            Target::Root(root) => vec![("3gpp-sbi-target-apiroot", root.to_string().trim_end_matches('/').to_owned())],
            Target::AmfById(id) => [
                ("3gpp-sbi-discovery-target-nf-type", Some(AMF.kind)),
                ("3gpp-sbi-discovery-requester-nf-type", Some("GMLC")),
                ("3gpp-sbi-discovery-service-names", Some(AMF.name)),
                ("3gpp-sbi-discovery-target-nf-instance-id", id.as_deref()),
            ]
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?.to_owned())))
            .collect(),
        };
        let routing =
            routing.into_iter().filter_map(|(name, value)| Some((HeaderName::from_static(name), value.parse().ok()?)));
        let priority = call.is_emergency.then(|| (PRIORITY, HeaderValue::from_static("0")));
        let headers = routing.chain(priority).chain(call.headers.iter().cloned());
        let http = headers.fold(self.http.clone(), |http, (name, value)| http.with_header(name, value));
        let url = if path.is_empty() { hop.clone() } else { hop.join(path) };
        http.for_emergency(call.is_emergency)
            .send(call.method.clone(), &url, call.content_type, call.body.clone())
            .await
    }
}

/// The origin and the path that a Location leads to, if it may be followed.
fn redirect(from: &Url, location: &str, known: &[Url]) -> Option<(Url, String)> {
    let origin = |url: &Url| Some(format!("{}://{}", url.uri().scheme_str()?, url.uri().authority()?));
    let to: Url =
        if location.starts_with('/') { origin(from)? + location } else { location.to_owned() }.parse().ok()?;
    let is_known = known.iter().chain([from]).any(|url| url.uri().host() == to.uri().host());
    (is_known && to.is_tls() >= from.is_tls())
        .then_some((origin(&to)?.parse().ok()?, to.uri().path_and_query()?.to_string()))
}

/// An answer's JSON, or null.
pub(super) fn json_of(reply: &Reply) -> Value {
    serde_json::from_slice(&reply.body).unwrap_or_default()
}
