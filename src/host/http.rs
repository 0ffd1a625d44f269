//! Outgoing HTTP. It follows no redirect and uses no proxy: it goes only where the configuration says.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::describe;
use super::setting::{Secret, Url};
use super::streams::Streams;
use super::tls::{Certificates, ClientSettings};

const MAX_ANSWER: usize = 1 << 20;
/// Long enough for one lost SYN to be sent again.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);

pub const XML: &str = "text/xml; charset=utf-8";
pub const FORM: &str = "application/x-www-form-urlencoded";
pub const JSON: &str = "application/json";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Version {
    Http1,
    /// As an ALI speaks it: a new connection for each request, and no second try.
    Http1Once,
    /// On one connection. It is spoken by prior knowledge in cleartext, and by ALPN over TLS.
    Http2,
    /// On as many connections as the requests in flight need.
    Http2Backend,
    /// The same as the 5G core speaks it, which allows a PING only once a minute (TS 29.500 5.2.6).
    Sbi,
}

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("the exchange broke off: {0}")]
    Broken(String),
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

struct Pool {
    carrier: Carrier,
    connector: HttpsConnector<HttpConnector>,
}

enum Carrier {
    Client(Box<Client<HttpsConnector<HttpConnector>, Full<Bytes>>>),
    Streams(Box<Streams>),
}

#[derive(Clone)]
pub struct HttpClient {
    pool: Arc<ArcSwap<Pool>>,
    /// Sent with every request.
    headers: HeaderMap,
    version: Version,
    is_emergency: bool,
}

impl HttpClient {
    pub fn new(
        name: &str,
        version: Version,
        tls: &ClientSettings,
        certificates: &Certificates,
    ) -> anyhow::Result<Self> {
        let files = [tls.ca.as_ref(), tls.certificate.as_ref(), tls.key.as_ref()];
        let tls = tls.clone();
        Ok(Self {
            pool: certificates.watch(name, files, move || pool(version, &tls))?,
            headers: HeaderMap::new(),
            version,
            is_emergency: false,
        })
    }

    /// For commands and simulators, which do not run long enough to reload certificates.
    pub fn simple(version: Version, tls: &ClientSettings) -> anyhow::Result<Self> {
        Self::new("the connection", version, tls, &Certificates::default())
    }

    pub fn with_bearer(self, token: Option<&Secret>) -> anyhow::Result<Self> {
        token.map_or(Ok(self.clone()), |token| self.with_authorization(&format!("Bearer {}", token.expose())))
    }

    pub fn with_authorization(self, value: &str) -> anyhow::Result<Self> {
        let mut value =
            HeaderValue::from_str(value).map_err(|_| anyhow::anyhow!("a token cannot hold control characters"))?;
        value.set_sensitive(true);
        Ok(self.with_header(AUTHORIZATION, value))
    }

    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    /// An emergency's request to a backend shares its HTTP/2 connection with no other kind.
    pub fn for_emergency(self, is_emergency: bool) -> Self {
        Self { is_emergency, ..self }
    }

    /// Makes a connection to `url`, with its TLS handshake. No request is sent.
    pub async fn connect(&self, url: &Url) -> Result<(), String> {
        let connector = self.pool.load().connector.clone();
        let connected = tower::ServiceExt::oneshot(connector, url.uri().clone()).await;
        connected.map(drop).map_err(|error| HttpError::Connect(with_hint(describe(&*error))).to_string())
    }

    pub async fn post(
        &self,
        url: &Url,
        content_type: &'static str,
        body: impl Into<Bytes>,
    ) -> Result<Reply, HttpError> {
        self.send(Method::POST, url, content_type, body.into()).await
    }

    /// Tries twice, as a server may close an idle connection just as it is reused. The caller sets the time limit.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        content_type: &'static str,
        body: Bytes,
    ) -> Result<Reply, HttpError> {
        let attempt = async || {
            let mut request = Request::new(Full::new(body.clone()));
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), url.uri().clone());
            request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            request.headers_mut().extend(self.headers.clone());
            match &self.pool.load_full().carrier {
                Carrier::Client(client) => match client.request(request).await {
                    Ok(response) => Ok((response, None)),
                    Err(error) => {
                        let cause = with_hint(std::error::Error::source(&error).map_or(error.to_string(), describe));
                        Err(if error.is_connect() { HttpError::Connect(cause) } else { HttpError::Broken(cause) })
                    }
                },
                Carrier::Streams(streams) => {
                    let stream = streams.take(url.uri(), self.is_emergency).await;
                    let stream = stream.map_err(|cause| HttpError::Connect(with_hint(cause)))?;
                    let response = stream.sender().send_request(request).await;
                    Ok((response.map_err(|error| HttpError::Broken(describe(&error)))?, Some(stream)))
                }
            }
        };
        let (response, _stream) = match attempt().await {
            Err(HttpError::Broken(_)) if self.version != Version::Http1Once => attempt().await?,
            first => first?,
        };
        read(response).await
    }
}

async fn read(response: Response<Incoming>) -> Result<Reply, HttpError> {
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| HttpError::Broken(describe(&*error)))?;
    Ok(Reply { status: head.status, headers: head.headers, body: body.to_bytes() })
}

/// Says what the libraries' terse errors usually mean.
fn with_hint(cause: String) -> String {
    const HINTS: [(&str, &str); 4] = [
        ("InvalidContentType", "the port does not speak TLS, so try http://"),
        ("invalid HTTP version", "the port may speak TLS, so try https://"),
        ("CaUsedAsEndEntity", "the server's certificate is an authority's, and must have CA:FALSE"),
        ("UnknownIssuer", "name the authority that signed the server's certificate"),
    ];
    HINTS.iter().find(|(sign, _)| cause.contains(sign)).map_or(cause.clone(), |(_, hint)| format!("{cause} ({hint})"))
}

fn pool(version: Version, tls: &ClientSettings) -> anyhow::Result<Pool> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let is_sbi = version == Version::Sbi;
    if is_sbi {
        // In place of pings, TCP itself notices a path that has died, with a request waiting or not.
        tcp.set_keepalive(Some(Duration::from_secs(1)));
        tcp.set_keepalive_interval(Some(Duration::from_secs(1)));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(Duration::from_secs(4)));
    }
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls.build()?).https_or_http();
    let connector = match version {
        Version::Http1 | Version::Http1Once => connector.enable_http1().wrap_connector(tcp),
        Version::Http2 | Version::Http2Backend | Version::Sbi => connector.enable_http2().wrap_connector(tcp),
    };
    // Without pings, one connection that a firewall has forgotten would swallow every request.
    let (ping_every, ping_limit) = (Duration::from_secs(if is_sbi { 60 } else { 1 }), Duration::from_secs(3));
    if matches!(version, Version::Http2Backend | Version::Sbi) {
        let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(ping_every).keep_alive_timeout(ping_limit);
        return Ok(Pool { carrier: Carrier::Streams(Streams::new(connector.clone(), builder).into()), connector });
    }
    let client = Client::builder(TokioExecutor::new())
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(Duration::from_secs(5))
        .pool_max_idle_per_host(if version == Version::Http1Once { 0 } else { 256 })
        .http1_title_case_headers(true)
        .http2_only(version == Version::Http2)
        .http2_keep_alive_interval(ping_every)
        .http2_keep_alive_timeout(ping_limit)
        .build(connector.clone());
    Ok(Pool { carrier: Carrier::Client(client.into()), connector })
}
